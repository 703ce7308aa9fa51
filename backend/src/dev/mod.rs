//! Devices: what a shard receives from and sends to. [`queue`] has their interface.

pub mod af_packet;
pub mod af_xdp;
mod bpf;
mod copying;
pub mod fanout;
pub mod held;
pub mod host_path;
pub mod interface;
pub mod netlink;
pub mod queue;
mod socket_option;
pub mod span;
mod splitter;
pub mod tap;
pub mod virtio;
pub mod vnet_header;
