//! The arena: the one region of memory that holds everything that tcps owes (rule 6).
//!
//! It has a header, the flow records, a tag for each chunk, and the chunks. A chunk's tag names its
//! flow, its direction and the sequence number that it starts at, so the arena holds no pointers
//! or lists that a crash could leave half-written. Whatever can be learned again (round-trip
//! times, congestion windows, indexes, free lists) stays outside. All zeroes is an empty arena.

use std::sync::atomic::{Ordering, compiler_fence};

use bytemuck::{Pod, Zeroable};

use crate::flow::FlowKey;
use crate::tcp::Seq;

pub const CHUNK: usize = 8192;
const PAGE: usize = 4096;
/// The first bytes of an arena.
pub const ARENA_MAGIC: [u8; 8] = *b"tcpsaren";
const VERSION: u32 = 1;

/// The sizes of the stack's tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    /// Connections that can be tracked at once.
    pub flows: u32,
    /// Bytes in the buffer pool.
    pub buffer_bytes: u64,
}

impl Limits {
    /// The size of an arena for these limits.
    pub fn arena_len(self) -> usize {
        self.sections().iter().sum()
    }

    fn sections(self) -> [usize; 4] {
        let chunks = self.buffer_bytes as usize / CHUNK;
        let records = self.flows as usize * size_of::<Record>();
        [size_of::<Header>(), records, chunks * size_of::<ChunkTag>(), chunks * CHUNK]
            .map(|len| len.next_multiple_of(PAGE))
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: u32,
    flows: u32,
    chunks: u32,
}

/// A flow, as far as a new process would have to know it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Record {
    pub key: FlowKey,
    /// The port of each leg.
    pub ports: [u8; 2],
    /// Not zero while the flow is terminated. The fields below count only then.
    pub terminated: u8,
    pub timestamps: u8,
    pub sack: u8,
    pub ecn: u8,
    pub reserved: [u8; 2],
    /// By leg.
    pub ends: [End; 2],
    /// By the leg that the bytes arrive on.
    pub ledgers: [Ledger; 2],
}

/// How one end speaks, so that tcps can speak for it.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct End {
    /// Destination and source, as in its latest frame.
    pub macs: [u8; 12],
    pub flow_label: u32,
    pub ts_val: u32,
    pub ts_ecr: u32,
    /// The largest segment that it accepts, options included.
    pub mss: u16,
    pub window_shift: u8,
    pub hop_limit: u8,
    /// The DSCP, in the upper six bits.
    pub traffic_class: u8,
    pub dont_fragment: u8,
    pub reserved: [u8; 2],
}

/// The account of one direction: the bytes from `delivered` to `received` are owed.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ledger {
    /// What the receiving end has acknowledged. One past `received` once that includes the FIN.
    pub delivered: Seq,
    /// The end of the data that arrived in order.
    pub received: Seq,
    /// The right edge of the receiving end's window.
    pub edge: Seq,
    /// The urgent pointer, if `urgent` is set.
    pub urgent_end: Seq,
    pub urgent: u8,
    /// A FIN follows `received`.
    pub fin: u8,
    /// A reset follows `received`.
    pub reset: u8,
    pub reserved: u8,
}

impl Ledger {
    /// The end of what must be delivered, the FIN included.
    pub fn end(&self) -> Seq {
        self.received + u32::from(self.fin)
    }

    pub fn is_settled(&self) -> bool {
        self.delivered == self.end()
    }

    pub fn fin_delivered(&self) -> bool {
        self.fin != 0 && self.is_settled()
    }

    /// What the sending end may be told: a FIN counts only once it is delivered (rule 3).
    pub fn ack(&self) -> Seq {
        self.received.max(self.delivered)
    }

    pub fn held(&self) -> u32 {
        self.received.beyond(self.delivered)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct ChunkTag {
    /// 1 + 2 × flow + leg, or zero for a free chunk.
    pub stream: u32,
    /// The sequence number of its first byte, a multiple of [`CHUNK`].
    pub start: u32,
}

pub struct Arena<'a> {
    pub records: &'a mut [Record],
    pub tags: &'a mut [ChunkTag],
    pub chunks: &'a mut [u8],
}

impl<'a> Arena<'a> {
    /// Lays an arena out in zeroed memory, touching only its first page.
    pub fn format(memory: &'a mut [u8], limits: Limits) -> Self {
        assert_eq!(memory.len(), limits.arena_len(), "the arena does not fit its limits");
        let [header_len, records_len, tags_len, chunks_len] = limits.sections();
        let (header, rest) = memory.split_at_mut(header_len);
        let (records, rest) = rest.split_at_mut(records_len);
        let (tags, chunks) = rest.split_at_mut(tags_len);
        let count = chunks_len / CHUNK;
        table(header, 1)[0] = Header {
            magic: ARENA_MAGIC,
            version: VERSION,
            flows: limits.flows,
            chunks: count as u32,
        };
        Self { records: table(records, limits.flows as usize), tags: table(tags, count), chunks }
    }
}

fn table<T: Pod>(bytes: &mut [u8], len: usize) -> &mut [T] {
    bytemuck::cast_slice_mut(&mut bytes[..len * size_of::<T>()])
}

/// Keeps earlier writes to the arena ahead of later ones, whichever instruction the process dies at.
pub fn commit() {
    compiler_fence(Ordering::Release);
}
