//! Copies of a port's frames, on their way from a shard to a capture. Those that find no room are
//! counted and left out.

use std::io::Read;

use rtrb::{Consumer, Producer, RingBuffer};
use tcps_stack::Instant;

use super::crossing;
use crate::span::Spans;

const BYTES: usize = 8 << 20;

pub struct Tap {
    ring: Producer<u8>,
    snap_len: usize,
    pub missed: u64,
}

pub struct Captured {
    pub time: Instant,
    /// tcps sent it, rather than received it.
    pub sent: bool,
    pub len: u32,
    pub bytes: Vec<u8>,
}

impl Tap {
    pub fn new(snap_len: usize) -> (Self, Consumer<u8>) {
        let (ring, consumer) = RingBuffer::new(BYTES);
        (Self { ring, snap_len, missed: 0 }, consumer)
    }

    /// The frame is `head` and a part of `body`.
    #[cold]
    pub(super) fn record(
        &mut self,
        now: Instant,
        sent: bool,
        head: &[u8],
        body: Spans,
        part: std::ops::Range<usize>,
    ) {
        let len = head.len() + part.len();
        let (kept, head) = (len.min(self.snap_len), &head[..head.len().min(self.snap_len)]);
        let label = [now.0, sent.into(), len as u64, kept as u64].map(u64::to_ne_bytes);
        let fits = crossing::write(
            &mut self.ring,
            &[label.as_flattened(), head],
            body,
            part.start,
            kept - head.len(),
        );
        self.missed += u64::from(!fits);
    }
}

impl Captured {
    pub fn read(ring: &mut Consumer<u8>) -> Option<Self> {
        // A frame and its label appear at once.
        let mut label = [[0; 8]; 4];
        ring.read_exact(label.as_flattened_mut()).ok()?;
        let [time, sent, len, kept] = label.map(u64::from_ne_bytes);
        let mut bytes = vec![0; kept as usize];
        ring.read_exact(&mut bytes).ok()?;
        Some(Self { time: Instant(time), sent: sent != 0, len: len as u32, bytes })
    }
}
