//! TCP for both legs of a terminated connection.
//!
//! A connection is two streams. Each is received on one leg, held in the pool and sent on the
//! other, under the sequence numbers that its end chose. Both legs run the same code: the guest leg
//! differs only in settings (no pacing, a large first window, merged frames). The durable part of
//! a stream is its [`Ledger`](crate::store::record::Ledger) and its bytes; all that is here can be relearned.

mod ack;
mod congestion;
pub mod connection;
pub mod context;
mod delivery;
pub mod diagnose;
pub mod dormant;
pub mod emit;
pub mod handshake;
mod holdback;
pub mod icmp;
pub mod input;
mod irq_moderation;
mod last_ack;
mod list;
pub mod messages;
pub mod output;
mod plan;
mod pmtu;
mod rack;
mod reassembly;
mod receiver;
mod rtt;
mod scoreboard;
pub mod segment;
mod sender;
pub mod small_messages;
mod stream;
mod stretch_ack;
mod sweep;
mod window;
