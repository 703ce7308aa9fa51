//! From measurements to choices: when to acknowledge, and whether to store, cut through or switch.

pub mod acks;
pub mod irq_moderation;
mod last_ack;
pub mod messages;
pub mod small_messages;
mod stretch_ack;
