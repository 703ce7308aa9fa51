//! Real servers under their own load generators, for the benchmark and the demo.

mod client;
mod loads;
mod paced;
mod server;
mod stage;

pub use client::Outcome;
pub use loads::{LOADS, Load, Program, SIX_LOADS};
pub use paced::PacedClient;
pub use stage::{Guest, Stage};
