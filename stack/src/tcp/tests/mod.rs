//! An end by itself, with plain buffers for its pipes.

mod plain;
mod scripts;
mod smol;
