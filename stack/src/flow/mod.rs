//! Flows: the connections that the stack knows of, terminated or not.

pub mod candidate;
pub mod connections;
pub mod flows;
pub mod follow;
pub mod input;
pub mod moves;
pub mod recovery;
pub mod resetting;
pub mod review;
pub mod switched;
pub mod table;
pub mod timers;
pub mod transmit;
pub mod view;
