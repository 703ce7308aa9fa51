//! The bridge: ports, the MAC table, VLANs, pins, filters and flooding.

mod aliases;
mod antispoof;
mod barriers;
mod block_cache;
pub mod block_list;
pub mod fdb;
mod filters;
pub mod flaps;
mod flood;
mod igmp;
mod multicast;
mod neighbours;
mod owners;
mod ports;
mod spread;
mod switch;
mod twins;
mod vlan;

pub use spread::spread;
pub use switch::Bridge;
