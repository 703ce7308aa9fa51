//! The virtio-net device, as a PPE runs it.

pub mod header;
mod mapping;
mod memory;
mod net;
mod pace;
mod ring;

pub use mapping::Mapping;
pub use memory::Memory;
pub use net::{FEATURES, Net};
pub use ring::{Fault, MAX_RING_SIZE, Ring, RingSetup, used_index};
