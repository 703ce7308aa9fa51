//! The control plane: ports and uplinks as the threads outside the PPEs know them.

mod change;
pub mod manager;
pub mod member;
mod network;
pub mod uplink;
pub mod uplink_watch;
