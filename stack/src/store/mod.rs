//! What outlasts a process: the arena, with the flows' records and the bytes that they owe.

pub mod arena;
pub mod pipe;
pub mod pool;
pub mod record;
pub mod saved;
