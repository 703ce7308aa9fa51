//! Socket rings: a connection whose bytes lie in its guest's memory, so that the guest runs no TCP for it.
//!
//! The guest's module names a [channel](channel::Channel), in whose slots tcps offers connections. One that
//! has moved in is a single TCP end towards the wire, between two [pipes](pipe::RingPipe). It carries data
//! and nothing else. For a close, a time-out or anything unusual it moves back, which needs no word
//! from the guest, and the guest's own TCP goes on. `docs/ring-format.md` has the protocol.
//!
//! The guest can take a connection back at any moment, by the positions that it finds. So tcps publishes a
//! position first, and tells the wire of it only if the guest has still not left.

pub mod channel;
pub mod connection;
mod growth;
pub mod input;
pub mod layout;
pub mod output;
mod pipe;
