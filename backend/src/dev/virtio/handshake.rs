//! How a guest's module names its channel of socket rings, and proves that it is the kernel.
//!
//! Any process with a raw socket can send these frames. But the answer is the length in the frame's used
//! element, which only the kernel can read, and a channel is taken only with a secret from there.

use std::cell::Cell;
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use tcps_stack::GuestMemory;

use super::memory::Memory;
use crate::dev::span::Spans;

pub const MESSAGE_LEN: usize = 60;
/// The EtherType for local experiments, and the magic.
const MARK: [u8; 6] = *b"\x88\xb5tcps";
const HELLO: u8 = 1;
const REGISTER: u8 = 2;
const WAKE: u8 = 3;
/// An answer has its kind above so many bits.
const ANSWER_BITS: u32 = 30;
const SECRET: u32 = 2 << ANSWER_BITS;
const DONE: u32 = 3 << ANSWER_BITS;

/// What a guest's kernel has said of itself.
#[derive(Clone, Copy)]
pub struct Registration {
    pub mac: [u8; 6],
    pub layout: u8,
    pub release: [u8; 3],
    /// Of its channel, or zero for none.
    pub address: u64,
}

pub struct Handshake {
    memory: Arc<Memory>,
    keys: RandomState,
    /// Each secret counts once.
    used: Cell<u64>,
}

impl Handshake {
    pub fn new(memory: Memory) -> Self {
        Self { memory: memory.into(), keys: RandomState::new(), used: Cell::new(0) }
    }

    /// A share that must be given up before this is, since a PPE frees nothing.
    pub fn memory(&self) -> Arc<dyn GuestMemory> {
        self.memory.clone()
    }

    /// The answer to a frame, if it is a message that has one. `register` returns the layout that it has
    /// agreed to, or zero.
    pub fn answer(&self, frame: Spans, register: impl FnOnce(Registration) -> u8) -> Option<u32> {
        let mut bytes = [0; MESSAGE_LEN];
        (frame.len() == MESSAGE_LEN).then(|| frame.read_once(&mut bytes))?;
        let secret = || self.keys.hash_one(self.used.get()) >> (64 - 2 * ANSWER_BITS);
        let word = |at: usize| u64::from_le_bytes(std::array::from_fn(|byte| bytes[at + byte]));
        match bytes[18..24] {
            _ if bytes[12..18] != MARK => None,
            [HELLO, part @ (0 | 1), ..] => {
                let bits = secret() >> (u32::from(part) * ANSWER_BITS);
                Some(SECRET | bits as u32 & ((1 << ANSWER_BITS) - 1))
            }
            [REGISTER, _, layout, major, minor, patch] if word(24) == secret() => {
                self.used.set(self.used.get() + 1);
                let (mac, release) = (*bytes.first_chunk()?, [major, minor, patch]);
                let agreed = register(Registration { mac, layout, release, address: word(32) });
                Some(DONE | u32::from(agreed))
            }
            _ => None,
        }
    }
}

/// The frame that makes a guest's module look for news.
pub fn wake_frame(mac: [u8; 6]) -> [u8; MESSAGE_LEN] {
    let mut frame = [0; MESSAGE_LEN];
    frame[..6].copy_from_slice(&mac);
    frame[6..12].copy_from_slice(&mac);
    frame[12..18].copy_from_slice(&MARK);
    frame[18] = WAKE;
    frame
}
