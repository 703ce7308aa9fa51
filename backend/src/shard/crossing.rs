//! The rings on which frames cross from one shard to another: one for each way between each two.
//!
//! A frame is copied in whole behind a label, and is read where it lies, like one in any other ring.

use std::collections::VecDeque;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use nix::sys::eventfd::EventFd;
use rtrb::{Consumer, Producer, RingBuffer};
use tcps_stack::{Offload, Offloads};

use super::doorbell;
use super::gates::Gate;
use super::ports::{Attachment, Outgoing};
use crate::device::{Device, Envelope, Receive, Received, SendError};
use crate::span::{Span, Spans};

const BYTES: usize = 512 << 10;
const LARGEST: usize = 68 << 10;
const FRAMES: usize = 1024;
const WINDOW: usize = 256;

#[derive(Clone, Copy)]
struct Label {
    envelope: Envelope,
    offload: Offload,
    vlan: u16,
    len: u32,
}

/// Wakes a shard that sleeps.
struct Bell {
    armed: AtomicBool,
    doorbell: EventFd,
}

pub struct Outbox {
    to: u8,
    labels: Producer<Label>,
    bytes: Producer<u8>,
    bell: Arc<Bell>,
    has_news: bool,
}

struct Inbox {
    labels: Consumer<Label>,
    bytes: Consumer<u8>,
    /// The lengths of the frames that are received and not released, and their sum.
    held: VecDeque<u32>,
    held_bytes: usize,
    bell: Arc<Bell>,
}

/// One shard's outboxes, by shard, and its inboxes.
type Ends = (Vec<Option<Outbox>>, Vec<Attachment>);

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
            Outbox { to, labels: labels.0, bytes: bytes.0, bell: bell.clone(), has_news: false };
        let held = VecDeque::with_capacity(WINDOW);
        let inbox = Inbox { labels: labels.1, bytes: bytes.1, held, held_bytes: 0, bell };
        ends[usize::from(from)].0.push(Some(outbox));
        ends[usize::from(to)].1.push(Attachment::new(Box::new(inbox)));
    }
    Ok(ends)
}

/// Adds `head` and `len` bytes of `body`, from `start` on, to a ring. Returns false, and adds
/// nothing, if there is no room.
pub fn write(
    ring: &mut Producer<u8>,
    head: &[&[u8]],
    body: Spans,
    start: usize,
    len: usize,
) -> bool {
    let head_len: usize = head.iter().map(|piece| piece.len()).sum();
    let Ok(mut chunk) = ring.write_chunk_uninit(head_len + len) else { return false };
    let (first, second) = chunk.as_mut_slices();
    let mut rooms = [first, second].map(|room| (room.as_mut_ptr().cast::<u8>(), room.len()));
    let mut skip = start;
    let body = body.0.iter().map(|span| {
        let rest = span.skip(skip);
        skip = skip.saturating_sub(span.len());
        rest
    });
    for mut piece in head.iter().map(|&piece| Span::from(piece)).chain(body) {
        for (to, room) in &mut rooms {
            // SAFETY: this is the part of the chunk that is not written yet.
            let count = unsafe { piece.copy_to(*to, *room) };
            (piece, *to, *room) = (piece.skip(count), to.wrapping_add(count), *room - count);
        }
    }
    assert_eq!(rooms.map(|room| room.1), [0; 2], "the body is shorter than its length");
    // SAFETY: all of it is written.
    unsafe { chunk.commit_all() };
    true
}

impl Outbox {
    pub fn send(&mut self, envelope: Envelope, frame: Outgoing) -> Result<(), Gate> {
        let Outgoing { offload, vlan, head, body } = frame;
        if self.labels.is_full() || !write(&mut self.bytes, &[head], body, 0, body.len()) {
            return Err(Gate::across(self.to));
        }
        let len = (head.len() + body.len()) as u32;
        self.has_news = self.labels.push(Label { envelope, offload, vlan, len }).is_ok();
        Ok(())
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

impl Device for Inbox {
    fn offloads(&self) -> Offloads {
        Offloads::default()
    }

    fn window(&self) -> usize {
        WINDOW
    }

    fn is_lossless(&self) -> bool {
        true
    }

    fn receive(&mut self, max: usize, each: Receive) {
        for _ in 0..max {
            let Ok(Label { envelope, offload, vlan, len }) = self.labels.pop() else { return };
            let (start, len) = (self.held_bytes, len as usize);
            let chunk = self.bytes.read_chunk(start + len).expect("a label follows its bytes");
            let (first, second) = chunk.as_slices();
            // SAFETY: the bytes stay in the ring, untouched, until they are released.
            let spans = [first, second].map(|part| unsafe { Span::new(part.as_ptr(), part.len()) });
            self.held.push_back(len as u32);
            self.held_bytes += len;
            let _ = each(Ok(Received {
                spans: &spans,
                start,
                len,
                offload,
                envelope: Some((envelope, vlan)),
            }));
        }
    }

    fn release(&mut self, count: usize) {
        let len = self.held.drain(..count).sum::<u32>() as usize;
        self.held_bytes -= len;
        self.bytes.read_chunk(len).expect("what is held is in the ring").commit_all();
    }

    fn can_send(&mut self) -> bool {
        false
    }

    fn send(&mut self, _: Offload, _: &[u8], _: Spans) -> Result<(), SendError> {
        Err(SendError::TooLong)
    }

    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [Some(self.bell.doorbell.as_fd()), None]
    }

    fn arm(&mut self, _room: bool) -> bool {
        self.bell.armed.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.labels.is_empty() || self.held.len() == WINDOW
    }

    fn disarm(&mut self) {
        self.bell.armed.store(false, Ordering::Relaxed);
    }
}
