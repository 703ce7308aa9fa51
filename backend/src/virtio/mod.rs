//! The virtio-net device, as a PPE runs it.

pub mod header;
mod memory;
mod net;
mod ring;

pub use memory::Memory;
pub use net::{FEATURES, Net};
pub use ring::{MAX_RING_SIZE, Ring, RingSetup};
