//! The buffer pool: chunks of the arena, found by stream and sequence number.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::arena::{CHUNK, ChunkName, ChunkTag, Seal, commit};
use crate::ids::{FlowId, Leg};
use crate::port::PortId;
use crate::seq::Seq;
use crate::share::Shares;

/// The most pieces in the body of a frame given to [`Links::send`](crate::Links::send).
pub const MAX_PIECES: usize = 65536 / CHUNK + 1;

/// One direction's chunks. They cover a range of sequence numbers without a gap, so the memory for
/// a hole is there before the bytes beyond it are acknowledged.
pub struct Buffer {
    flow: FlowId,
    leg: Leg,
    start: Seq,
    chunks: u32,
    port: PortId,
}

impl Buffer {
    pub fn new(flow: FlowId, leg: Leg, port: PortId) -> Self {
        Self { flow, leg, start: Seq(0), chunks: 0, port }
    }

    /// Who pays for it.
    pub fn port(&self) -> PortId {
        self.port
    }

    fn end(&self) -> Seq {
        self.start + self.chunks * CHUNK as u32
    }

    fn name(&self, seq: Seq) -> ChunkName {
        chunk_name(self.flow, self.leg, seq)
    }
}

pub fn chunk_name(flow: FlowId, leg: Leg, seq: Seq) -> ChunkName {
    ChunkName { stream: 1 + 2 * flow.0 + leg as u32, start: chunk_start(seq).0 }
}

fn chunk_start(seq: Seq) -> Seq {
    Seq(seq.0 & !(CHUNK as u32 - 1))
}

pub struct Pool<'a> {
    tags: &'a mut [ChunkTag],
    bytes: &'a mut [u8],
    index: HashTable<u32>,
    hasher: DefaultHashBuilder,
    /// Last in, first out, so that few pages are touched and those stay in the cache.
    free: Vec<u32>,
    pub shares: Shares<4>,
}

impl<'a> Pool<'a> {
    pub fn new(tags: &'a mut [ChunkTag], bytes: &'a mut [u8]) -> Self {
        Self {
            // At most half full, a table tidies itself in place and never grows.
            index: HashTable::with_capacity(2 * tags.len() + 2),
            hasher: DefaultHashBuilder::default(),
            free: (0..tags.len() as u32).rev().collect(),
            shares: Shares::new(tags.len() as u32),
            tags,
            bytes,
        }
    }

    pub fn used_bytes(&self) -> u64 {
        (self.index.len() * CHUNK) as u64
    }

    /// Bytes that a port could still take.
    pub fn room(&self, port: PortId) -> u32 {
        self.shares.room(port).saturating_mul(CHUNK as u32)
    }

    /// Makes a buffer cover `from..to`, or returns false and takes nothing. `from` must not lie
    /// before the buffer's start.
    #[must_use]
    pub fn cover(&mut self, buffer: &mut Buffer, from: Seq, to: Seq) -> bool {
        if buffer.chunks == 0 {
            buffer.start = chunk_start(from);
        }
        let needed = to.beyond(buffer.end()).div_ceil(CHUNK as u32);
        if needed == 0 {
            return true;
        }
        if needed > self.shares.room(buffer.port) {
            return false;
        }
        let Self { tags, index, hasher, free, .. } = self;
        for chunk in free.drain(free.len() - needed as usize..).rev() {
            let (name, tag) = (buffer.name(buffer.end()), &mut tags[chunk as usize]);
            (tag.name.start, tag.seal) = (name.start, 0);
            commit();
            tag.name.stream = name.stream;
            commit();
            index.insert_unique(hasher.hash_one(name), chunk, |&c| {
                hasher.hash_one(tags[c as usize].name)
            });
            buffer.chunks += 1;
        }
        self.shares.take(buffer.port, needed);
        true
    }

    /// Frees the chunks that hold nothing of `from..to`.
    pub fn trim(&mut self, buffer: &mut Buffer, from: Seq, to: Seq) {
        while buffer.chunks > 0 && (from >= to || buffer.start + CHUNK as u32 <= from) {
            self.release(buffer, buffer.start);
            buffer.start = buffer.start + CHUNK as u32;
        }
        while buffer.chunks > 0 && buffer.end().back(CHUNK as u32) >= to {
            self.release(buffer, buffer.end().back(1));
        }
    }

    /// Makes another port pay for a buffer.
    pub fn charge_to(&mut self, buffer: &mut Buffer, port: PortId) {
        self.shares.transfer(std::mem::replace(&mut buffer.port, port), port, buffer.chunks);
    }

    pub fn clear(&mut self, buffer: &mut Buffer) {
        self.trim(buffer, buffer.start, buffer.start);
    }

    /// Has `fill` write each piece of a covered range, given the piece's offset in the range.
    pub fn write(
        &mut self,
        buffer: &Buffer,
        seq: Seq,
        len: u32,
        mut fill: impl FnMut(usize, &mut [u8]),
    ) {
        let mut done = 0;
        while done < len {
            let piece = self.piece(buffer, seq + done, len - done);
            let offset = done as usize;
            done += piece.len() as u32;
            fill(offset, &mut self.bytes[piece]);
        }
    }

    /// Extends the chunks' seals over a range that is written for good.
    pub fn seal(&mut self, buffer: &Buffer, mut from: Seq, to: Seq) {
        while from < to {
            let piece = self.piece(buffer, from, to - from);
            let (chunk, offset) = (piece.start / CHUNK, piece.start % CHUNK);
            let mut seal = Seal::unpack(self.tags[chunk].seal);
            if seal.to == 0 {
                (seal.from, seal.to) = (offset, offset);
            }
            let mut hasher = crc32fast::Hasher::new_with_initial(seal.sum);
            hasher.update(&self.bytes[chunk * CHUNK + seal.to..piece.end]);
            self.tags[chunk].seal =
                Seal { to: offset + piece.len(), sum: hasher.finalize(), ..seal }.pack();
            commit();
            from = from + piece.len() as u32;
        }
    }

    /// The pieces of a covered range of up to 64 KB.
    pub fn read<'p, 'o>(
        &'p self,
        buffer: &Buffer,
        seq: Seq,
        len: u32,
        pieces: &'o mut [&'p [u8]],
    ) -> &'o [&'p [u8]] {
        let (mut done, mut count) = (0, 0);
        while done < len {
            pieces[count] = &self.bytes[self.piece(buffer, seq + done, len - done)];
            done += pieces[count].len() as u32;
            count += 1;
        }
        &pieces[..count]
    }

    fn piece(&self, buffer: &Buffer, seq: Seq, len: u32) -> std::ops::Range<usize> {
        let name = buffer.name(seq);
        let found =
            self.index.find(self.hasher.hash_one(name), |&c| self.tags[c as usize].name == name);
        let chunk = *found.expect("a buffer has a chunk for each byte that it covers") as usize;
        let offset = seq.0 as usize % CHUNK;
        chunk * CHUNK + offset..chunk * CHUNK + CHUNK.min(offset + len as usize)
    }

    fn release(&mut self, buffer: &mut Buffer, seq: Seq) {
        let name = buffer.name(seq);
        let entry = self
            .index
            .find_entry(self.hasher.hash_one(name), |&c| self.tags[c as usize].name == name);
        let (chunk, _) = entry.expect("a buffer has a chunk for each byte that it covers").remove();
        self.tags[chunk as usize].name.stream = 0;
        commit();
        self.free.push(chunk);
        self.shares.give_back(buffer.port, 1);
        buffer.chunks -= 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use bytemuck::Zeroable;
    use proptest::prelude::*;

    fn memory(chunks: usize) -> (Vec<ChunkTag>, Vec<u8>) {
        (vec![ChunkTag::zeroed(); chunks], vec![0; chunks * CHUNK])
    }

    #[test]
    fn one_port_cannot_take_the_whole_pool() {
        let (mut tags, mut bytes) = memory(100);
        let mut pool = Pool::new(&mut tags, &mut bytes);
        let mut greedy = Buffer::new(FlowId(0), Leg::Guest, PortId(1));
        assert!(!pool.cover(&mut greedy, Seq(0), Seq(81 * CHUNK as u32)));
        assert!(pool.cover(&mut greedy, Seq(0), Seq(80 * CHUNK as u32)));
        assert_eq!((pool.room(PortId(1)), pool.room(PortId(2))), (0, 16 * CHUNK as u32));
    }

    proptest! {
        #[test]
        fn bytes_come_back_as_written_and_chunks_are_returned(
            start in prop_oneof![any::<u32>(), u32::MAX - 70_000..],
            data in prop::collection::vec(any::<u8>(), 1..65_000),
            consumed in 0.0..1.0,
        ) {
            let (mut tags, mut bytes) = memory(16);
            let mut pool = Pool::new(&mut tags, &mut bytes);
            let mut buffer = Buffer::new(FlowId(3), Leg::Wire, PortId(1));
            let (start, len) = (Seq(start), data.len() as u32);
            prop_assert!(pool.cover(&mut buffer, start, start + len));
            pool.write(&buffer, start, len, |at, to| to.copy_from_slice(&data[at..][..to.len()]));
            let skip = (consumed * f64::from(len)) as u32;
            pool.trim(&mut buffer, start + skip, start + len);
            let read = pool.read(&buffer, start + skip, len - skip, &mut [&[][..]; MAX_PIECES]).concat();
            prop_assert_eq!(&read[..], &data[skip as usize..]);
            pool.trim(&mut buffer, start + len, start + len);
            prop_assert_eq!(pool.used_bytes(), 0);
        }
    }
}
