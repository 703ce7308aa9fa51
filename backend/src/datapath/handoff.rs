//! The rings on which frames are handed off from one shard to another: one for each way between each two.
//!
//! A frame is copied in whole behind a label, and is read where it lies, like one in any other ring.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use nix::sys::eventfd::EventFd;
use rtrb::{Consumer, Producer, RingBuffer};
use tcps_stack::{Instant, Offload};

use super::shared::doorbell;
use crate::dev::held::Held;
use crate::dev::queue::{Envelope, Fault, Outgoing, RxQueue, Wakeup};
use crate::dev::span::{Span, Spans, scatter};

const BYTES: usize = 512 << 10;
const LARGEST: usize = 68 << 10;
const FRAMES: usize = 1024;
const WINDOW: usize = 256;

#[derive(Clone, Copy)]
struct Label {
    envelope: Envelope,
    offload: Offload,
    tag: u16,
    len: u32,
}

/// Wakes a shard that sleeps.
struct Bell {
    armed: AtomicBool,
    doorbell: EventFd,
}

pub struct Outbox {
    labels: Producer<Label>,
    bytes: Producer<u8>,
    bell: Arc<Bell>,
    has_news: bool,
}

struct Inbox {
    held: Held,
    labels: Consumer<Label>,
    bytes: Consumer<u8>,
    /// The labels of the frames that are held, and their bytes together.
    held_labels: VecDeque<Label>,
    held_bytes: usize,
    bell: Arc<Bell>,
}

/// One shard's outboxes, by shard, and its inboxes.
type Ends = (Vec<Option<Outbox>>, Vec<Box<dyn RxQueue>>);

pub fn mesh(shards: u8) -> nix::Result<Vec<Ends>> {
    let mut ends: Vec<Ends> = (0..shards).map(|_| Ends::default()).collect();
    for (from, to) in (0..shards).flat_map(|from| (0..shards).map(move |to| (from, to))) {
        if from == to {
            ends[usize::from(from)].0.push(None);
            continue;
        }
        let bell = Arc::new(Bell { armed: false.into(), doorbell: doorbell()? });
        let (labels, bytes) = (RingBuffer::new(FRAMES), RingBuffer::new(BYTES));
        let outbox =
            Outbox { labels: labels.0, bytes: bytes.0, bell: bell.clone(), has_news: false };
        let (held, held_labels) = (Held::new(WINDOW, true), VecDeque::with_capacity(WINDOW));
        let inbox =
            Inbox { labels: labels.1, bytes: bytes.1, held, held_labels, held_bytes: 0, bell };
        ends[usize::from(from)].0.push(Some(outbox));
        ends[usize::from(to)].1.push(Box::new(inbox));
    }
    Ok(ends)
}

/// Adds the first `len` bytes of `pieces` to a ring. Returns false, and adds nothing, if there is no room.
pub fn write<'a>(
    ring: &mut Producer<u8>,
    pieces: impl Iterator<Item = Span<'a>>,
    len: usize,
) -> bool {
    let Ok(mut chunk) = ring.write_chunk_uninit(len) else { return false };
    let (rooms, mut offered) = (chunk.as_mut_slices(), 0);
    scatter(pieces.inspect(|piece| offered += piece.len()), [rooms.0.into(), rooms.1.into()]);
    assert!(offered >= len, "the pieces are shorter than their length");
    // SAFETY: all of it is written.
    unsafe { chunk.commit_all() };
    true
}

impl Outbox {
    /// Returns false if there is no room.
    pub fn send(&mut self, envelope: Envelope, tag: u16, frame: &Outgoing) -> bool {
        let label = Label { envelope, offload: frame.offload, tag, len: frame.len() as u32 };
        let is_sent = !self.labels.is_full()
            && write(&mut self.bytes, frame.pieces(), frame.len())
            && self.labels.push(label).is_ok();
        self.has_news |= is_sent;
        is_sent
    }

    pub fn has_room(&self) -> bool {
        !self.labels.is_full() && self.bytes.slots() >= LARGEST
    }

    #[inline]
    pub fn flush(&mut self) {
        if std::mem::take(&mut self.has_news) {
            // The other shard arms its bell and then looks at the ring; this is the other half of that.
            fence(Ordering::SeqCst);
            if self.bell.armed.load(Ordering::Relaxed) {
                let _ = self.bell.doorbell.write(1);
            }
        }
    }
}

impl RxQueue for Inbox {
    fn is_lossless(&self) -> bool {
        true
    }

    fn receive(&mut self, max: usize) -> Result<usize, Fault> {
        let max = max.min(self.held.room());
        for count in 0..max {
            let Ok(label) = self.labels.pop() else { return Ok(count) };
            let (start, end) = (self.held_bytes, self.held_bytes + label.len as usize);
            let chunk = self.bytes.read_chunk(end).expect("a label follows its bytes");
            let (first, second) = chunk.as_slices();
            let spans = [first.into(), second.into()];
            let frame = Spans::new(&spans[..1 + usize::from(!second.is_empty())]).skip(start);
            // SAFETY: the bytes stay in the ring until they are released, and the ring as long as `held`.
            unsafe { self.held.push(frame, Ok(label.offload)) };
            self.held_labels.push_back(label);
            self.held_bytes = end;
        }
        Ok(max)
    }

    fn held(&self) -> &Held {
        &self.held
    }

    fn envelope(&self, number: u32) -> Option<(Envelope, u16)> {
        let label = self.held_labels.get(number.wrapping_sub(self.held.first()) as usize)?;
        Some((label.envelope, label.tag))
    }

    fn release(&mut self, count: usize, _: Instant, _: bool) {
        self.held.release(count);
        let len: usize = self.held_labels.drain(..count).map(|label| label.len as usize).sum();
        self.held_bytes -= len;
        self.bytes.read_chunk(len).expect("what is held is in the ring").commit_all();
    }
}

impl Wakeup for Inbox {
    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [Some(self.bell.doorbell.as_fd()), None]
    }

    fn arm(&mut self) -> bool {
        self.bell.armed.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.labels.is_empty() || self.held.room() == 0
    }

    fn disarm(&mut self) {
        self.bell.armed.store(false, Ordering::Relaxed);
    }
}
