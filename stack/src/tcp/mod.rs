//! One established TCP end, by the RFCs.
//!
//! An [`End`](end::End) writes what it receives into one [`Pipe`](pipe::Pipe), and sends what another
//! holds. Its owner says how much may be acknowledged, and by when. A pipe's positions and bytes are all
//! that must outlast a process; everything else here can be learned again.

mod ack;
pub mod congestion;
mod delivery;
pub mod emit;
pub mod end;
pub mod gaps;
pub mod list;
pub mod options;
pub mod pipe;
pub mod plan;
mod pmtu;
mod rack;
mod reassembly;
pub mod receiver;
pub mod rtt;
mod scoreboard;
pub mod segment;
pub mod sender;
pub mod template;
pub mod timers;

#[cfg(test)]
mod tests;
