//! A port's stateful filter.
//!
//! The rules say which connections may be opened, in each direction. A [table](table) remembers in
//! which direction each was opened, and nothing of the verdict. So every packet, a reply too, is
//! judged by today's rule for that direction, and new rules apply to old connections at once. The
//! entry names the rule that matched last, which saves asking the [classifier](classifier).
//!
//! All shards share a port's filter, so it does not matter on which of them a frame arrives.

mod check;
mod classifier;
mod entry;
mod name;
mod packet;
mod rule;
mod table;
mod tuple;

pub use check::{Filter, Tracked};
pub use entry::Progress;
pub use name::Ends;
pub use packet::{ends_of, fragment_of};
pub use rule::{MAX_RULES, Protocol, Rule};
pub use table::{DETAIL_WORDS, MARKED_PLACES, TableMemory, copy_table};
pub use tuple::Direction;
