//! The virtio-net device, as a PPE runs it.

pub mod handshake;
mod irq;
pub mod mapping;
pub mod memory;
pub mod net;
pub mod ring;
mod rx;
mod tx;
