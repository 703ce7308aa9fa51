//! A guest's port, as the control plane and its VMM's thread share it.

pub mod filters;
pub mod handle;
pub mod health;
mod penalty;
pub mod table;
