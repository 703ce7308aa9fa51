//! The control plane: ports and uplinks as the threads outside the PPEs know them.

pub mod blocked;
mod change;
pub mod kept;
pub mod manager;
pub mod member;
mod mirrors;
mod network;
pub mod uplink;
mod uplink_watch;
pub mod uplinks;
