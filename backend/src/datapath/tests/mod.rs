//! Tests of a shard. None starts a thread or reads a clock.

mod caps;
mod connection;
mod counter;
pub mod fake;
mod instructions;
mod neighbours;
mod rig;
mod rings;
mod stages;
mod virtio_driver;
mod walker;
