//! Receive queues and the scheduler that serves them: section 3 of the TCPServers paper.
//!
//! The crate knows nothing of packets, I/O or clocks. An item is an index that the caller gave it,
//! and work is measured in units of the caller's choosing. Nothing allocates after
//! [`Scheduler::new`].

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod accept_queue;
mod admission;
mod circle;
mod contest;
mod gr3;
mod queue;
mod scheduler;
mod weight;

pub use accept_queue::AcceptQueue;
pub use admission::{Guard, Window};
pub use queue::{Class, Full, Placement, QueueId};
pub use scheduler::{Limits, Scheduler, Turn};
pub use weight::Demand;
