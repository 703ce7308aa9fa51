//! The control plane: ports and uplinks as the threads outside the PPEs know them.

mod change;
pub mod filters;
pub mod health;
pub mod manager;
pub mod member;
mod network;
mod penalty;
pub mod port;
pub mod port_table;
pub mod uplink;
pub mod uplink_watch;
