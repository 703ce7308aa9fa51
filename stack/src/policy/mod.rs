//! From measurements to choices: when to acknowledge, and whether to store, cut through or switch.
//!
//! Nothing here touches a connection. `docs/architecture.md` has what each heuristic earns.

pub mod acks;
pub mod messages;
pub mod storing;

use crate::time::{MILLI, Micros};

/// A path whose round trip is shorter than this is *near*.
const NEAR: Micros = MILLI;
/// A frame is *large* from this much payload on.
pub const LARGE: u32 = 30 << 10;
