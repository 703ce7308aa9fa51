//! A terminated connection: two TCP ends, joined by a pipe each way.
//!
//! The end on a leg talks to that leg's *peer*, which is the guest or the far host, in the name of the
//! other peer and under its sequence numbers. The relay keeps rules 2, 3 and 7 between the two, takes
//! connections over, and steps out of them. Every array here is by leg: ends and peers by the leg
//! that they are on, and pipes by the leg that their bytes arrive on.

mod acceptance;
pub mod connection;
pub mod context;
mod cut_through;
pub mod diagnose;
mod direction;
pub mod dormant;
pub mod handshake;
mod holdback;
pub mod input;
pub mod moving;
pub mod output;
mod peer;
pub mod send;
pub mod stall;
pub mod state;
mod sweep;
mod transfer;
mod window;
