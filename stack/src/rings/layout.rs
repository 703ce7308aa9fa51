//! What tcps shares with a guest's module. The guest may change all of it at any time.

use std::net::{IpAddr, SocketAddr};
use std::panic::RefUnwindSafe;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32};

use crate::counters::MoveBackReason;
use crate::seq::Seq;

/// The version of the layout of socket rings.
pub const RING_LAYOUT: u8 = 1;
pub const SLOTS: usize = 960;

const CHANNEL_LEN: usize = 64 << 10;
const FOR_HOST: usize = 2048;
const FOR_GUEST: usize = 3072;
const EVENTS_LEN: usize = 1024;
const FIRST_SLOT: usize = 4096;
const SLOT_LEN: usize = 64;
const GROUP: usize = 32;
const BLOCK_WORDS: usize = 4096;

/// A guest's memory, by its physical addresses. Each call fails for a range that is not all there.
pub trait GuestMemory: Send + Sync + RefUnwindSafe {
    /// A range of bytes.
    fn bytes(&self, address: u64, len: usize) -> Option<&[AtomicU8]>;

    /// A range of words, which must be aligned.
    fn words(&self, address: u64, count: usize) -> Option<&[AtomicU32]>;

    /// Has `fill` write a range. It must not read it.
    fn write(&self, address: u64, len: usize, fill: &mut dyn FnMut(&mut [u8])) -> Option<()>;
}

/// tcps's byte of a slot's owner's word.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HostState {
    Free,
    Offered,
    Invited,
    Running,
    Left,
}

/// The guest's byte, until it leaves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum GuestState {
    None,
    Willing,
    Ready,
}

/// A channel's memory.
#[derive(Clone, Copy)]
pub struct Page<'m>(&'m [AtomicU8; CHANNEL_LEN]);

impl<'m> Page<'m> {
    #[inline]
    pub fn at(memory: &'m dyn GuestMemory, address: u64) -> Option<Self> {
        memory.bytes(address, CHANNEL_LEN)?.first_chunk().map(Self)
    }

    /// Frees all slots, and forgets all news.
    pub fn open(self) {
        self.0[FOR_HOST..].iter().for_each(|byte| byte.store(0, Relaxed));
        self.0[0].store(1, Release);
    }

    pub fn close(self) {
        self.0[0].store(0, Release);
    }

    #[inline]
    pub fn for_host(self) -> Events<'m> {
        Events(&self.0[FOR_HOST..][..EVENTS_LEN])
    }

    #[inline]
    pub fn for_guest(self) -> Events<'m> {
        Events(&self.0[FOR_GUEST..][..EVENTS_LEN])
    }

    #[inline]
    pub fn slot(self, index: u16) -> Slot<'m> {
        Slot(&self.0[FIRST_SLOT + usize::from(index) * SLOT_LEN..][..SLOT_LEN])
    }
}

/// The slots that have news for one side.
#[derive(Clone, Copy)]
pub struct Events<'m>(&'m [AtomicU8]);

impl<'m> Events<'m> {
    #[inline]
    pub fn any(self) -> &'m AtomicU8 {
        &self.0[0]
    }

    /// That side wants to be woken for news.
    #[inline]
    pub fn sleeps(self) -> &'m AtomicU8 {
        &self.0[1]
    }

    #[inline]
    pub fn ping(self) -> &'m AtomicU8 {
        &self.0[2]
    }

    #[inline]
    pub fn groups(self) -> &'m [AtomicU8] {
        &self.0[GROUP..][..SLOTS / GROUP]
    }

    /// A group's slots, each with its index.
    #[inline]
    pub fn slots(self, group: usize) -> impl Iterator<Item = (usize, &'m AtomicU8)> {
        (group * GROUP..).zip(&self.0[2 * GROUP + group * GROUP..][..GROUP])
    }

    #[inline]
    pub fn raise(self, slot: u16) {
        self.0[2 * GROUP + usize::from(slot)].store(1, Release);
        self.groups()[usize::from(slot) / GROUP].store(1, Release);
        self.any().store(1, Release);
    }
}

#[derive(Clone, Copy)]
pub struct Slot<'m>(&'m [AtomicU8]);

impl Slot<'_> {
    pub fn is_free(self) -> bool {
        self.0[0].load(Acquire) == HostState::Free as u8
    }

    pub fn set_host(self, state: HostState) {
        self.0[0].store(state as u8, Release);
    }

    /// Fails once the guest has left.
    #[inline]
    pub fn guest(self) -> Result<GuestState, MoveBackReason> {
        match self.0[1].load(Acquire) {
            0 => Ok(GuestState::None),
            1 => Ok(GuestState::Willing),
            2 => Ok(GuestState::Ready),
            _ => {
                let own = &MoveBackReason::ALL[..=MoveBackReason::HostSilent as usize];
                let reason = own.get(usize::from(self.0[2].load(Relaxed)));
                Err(*reason.unwrap_or(&MoveBackReason::Invalid))
            }
        }
    }

    /// The guest's end and the far one.
    pub fn set_ends(self, ends: [SocketAddr; 2]) {
        let addresses = ends.map(|end| match end.ip() {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        });
        let ports = ends.map(|end| end.port().to_be_bytes());
        let bytes = addresses.as_flattened().iter().chain(ports.as_flattened());
        self.0[4..].iter().zip(bytes).for_each(|(to, &byte)| to.store(byte, Relaxed));
    }

    /// The address of its connection's [`Block`].
    pub fn block(self) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|at| self.0[40 + at].load(Relaxed)))
    }
}

/// The words at the start of a block. The guest writes those below 16.
#[derive(Clone, Copy)]
pub enum Word {
    TxEnd,
    TxCount,
    TxWake,
    Flags,
    Timestamp,
    RxRead,
    RxEnd,
    RxCount,
    Mss,
    TxAcked = 16,
    TxSent,
    TxEdge,
    TxWanted,
    RxReceived,
    RxWanted,
    TsRecent,
    RttMicros,
}

/// The bits of [`Word::Flags`].
pub const NAGLE: u32 = 1;
pub const QUICK_ACK: u32 = 2;

/// A connection's positions and descriptors.
#[derive(Clone, Copy)]
pub struct Block<'m>(&'m [AtomicU32; BLOCK_WORDS]);

impl<'m> Block<'m> {
    #[inline]
    pub fn at(memory: &'m dyn GuestMemory, address: u64) -> Option<Self> {
        memory.words(address, BLOCK_WORDS)?.first_chunk().map(Self)
    }

    #[inline]
    pub fn get(self, word: Word) -> u32 {
        u32::from_le(self.0[word as usize].load(Acquire))
    }

    #[inline]
    pub fn seq(self, word: Word) -> Seq {
        Seq(self.get(word))
    }

    #[inline]
    pub fn set(self, word: Word, value: u32) {
        self.0[word as usize].store(value.to_le(), Release);
    }

    /// The descriptors of the receive ring, as far as they are counted now.
    #[inline]
    pub fn rx(self) -> Table<'m> {
        Table { entries: self.0[1024..2048].as_chunks().0, count: self.get(Word::RxCount) }
    }

    #[inline]
    pub fn tx(self) -> Table<'m> {
        Table { entries: self.0[2048..].as_chunks().0, count: self.get(Word::TxCount) }
    }
}

/// Descriptors are numbered from zero on, modulo 2³².
#[derive(Clone, Copy)]
pub struct Table<'m> {
    entries: &'m [[AtomicU32; 4]],
    count: u32,
}

/// The place of the bytes from `seq` on.
#[derive(Clone, Copy)]
pub struct Descriptor {
    pub address: u64,
    pub seq: Seq,
    pub len: u32,
}

impl Table<'_> {
    /// How many there are from this one on.
    #[inline]
    pub fn len_from(self, number: u32) -> u32 {
        self.count.wrapping_sub(number).min(self.entries.len() as u32)
    }

    #[inline]
    pub fn get(self, number: u32) -> Descriptor {
        let entry = &self.entries[number as usize & (self.entries.len() - 1)];
        let [low, high, seq, len] = entry.each_ref().map(|word| u32::from_le(word.load(Relaxed)));
        Descriptor { address: u64::from(high) << 32 | u64::from(low), seq: Seq(seq), len }
    }
}
