//! The protocol core of tcps: it classifies frames, keeps the switch's tables, and takes over the
//! guests' TCP connections.
//!
//! It does no I/O and reads no clock, and nothing allocates after [`Stack::new`]. For each frame
//! the caller asks [`Stack::classify`] for its receive queue, and later passes it to
//! [`Stack::handle`]. After a flow's frames, or when [`Stack::poll_timer`] names the flow,
//! [`Stack::transmit`] sends what the flow has to send.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod arena;
mod classify;
mod counters;
mod flow;
mod frame;
mod pool;
mod port;
mod stack;
mod switch;
mod tcp;
mod time;
mod timers;

pub use arena::{ARENA_MAGIC, Limits};
pub use classify::{Route, SharedQueue, Socket, Target};
pub use counters::{DropReason, PortCounters, SwitchReason, Usage};
pub use flow::{Backlog, FlowId, FlowStatus, Leg};
pub use frame::{Frame, Gso, GsoKind, HEAD_LEN, Offload, Offloads, Payload, Segmenter};
pub use pool::MAX_PIECES;
pub use port::{CongestionControl, Full, Links, MAX_PORTS, PortConfig, PortId};
pub use stack::{Stack, Verdict};
pub use time::Instant;
