//! Copies of ports' frames, for captures and mirrors. Those that find no room are counted and left out.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rtrb::{Consumer, Producer, RingBuffer};
use tcps_stack::{DropReason, Instant, Offload, PortId, PortSet};

use super::handoff;
use crate::config::MAX_MIRRORS;
use crate::dev::queue::Outgoing;
use crate::dev::span::Spans;
use crate::dev::vnet_header;

const BYTES: usize = 8 << 20;
pub const MAX_CAPTURES: usize = 256;
const LABEL_LEN: usize = 18 + vnet_header::LEN;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Frames,
    Drops,
    /// The copies go to this port.
    Mirror(PortId),
}

/// What has become of a frame at its port.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Fate {
    Received,
    Sent,
    Dropped(DropReason),
}

/// What a copy is of.
#[derive(Clone, Copy)]
pub struct Label {
    pub time: Instant,
    pub port: PortId,
    pub fate: Fate,
    /// Of the whole frame.
    pub len: u32,
}

pub struct Tap {
    pub purpose: Purpose,
    pub ports: PortSet,
    pub missed: u64,
    /// It is set once all its ports are gone, and tells the tap from others.
    pub is_over: Arc<AtomicBool>,
    ring: Producer<u8>,
    snap_len: usize,
}

/// The other end of a tap.
pub struct Copies(Consumer<u8>);

impl Tap {
    pub fn new(purpose: Purpose, ports: PortSet, snap_len: usize) -> (Self, Copies) {
        let (ring, consumer) = RingBuffer::new(BYTES);
        (
            Self { purpose, ports, missed: 0, is_over: Arc::default(), ring, snap_len },
            Copies(consumer),
        )
    }

    fn record(&mut self, Label { time, port, fate, len }: Label, frame: &Outgoing) {
        let (kept, mut label) = (frame.len().min(self.snap_len), [0; LABEL_LEN]);
        label[..8].copy_from_slice(&time.0.to_ne_bytes());
        label[8..16].copy_from_slice([len, kept as u32].map(u32::to_ne_bytes).as_flattened());
        label[16] = port.0;
        label[17] = match fate {
            Fate::Received => 0,
            Fate::Sent => 1,
            Fate::Dropped(reason) => 2 + reason as u8,
        };
        label[18..].copy_from_slice(&vnet_header::encode(frame.offload, frame.head));
        let pieces = [label[..].into()].into_iter().chain(frame.pieces());
        self.missed += u64::from(!handoff::write(&mut self.ring, pieces, LABEL_LEN + kept));
    }
}

impl Copies {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Shows the oldest copy to `take`, and removes it if that says so. Returns whether it has.
    pub fn take(&mut self, take: impl FnOnce(Label, Offload, Spans) -> bool) -> bool {
        // A frame and its label appear at once.
        let (len, mut label) = (self.0.slots(), [0; LABEL_LEN]);
        let Some(chunk) = self.0.read_chunk(len).ok().filter(|_| len > 0) else { return false };
        let (first, second) = chunk.as_slices();
        let read = |from: usize, len: usize| {
            let cut = |at: usize| (at.min(first.len()), at.saturating_sub(first.len()));
            let (start, end) = (cut(from), cut(from + len));
            [first[start.0..end.0].into(), second[start.1..end.1].into()]
        };
        Spans::new(&read(0, LABEL_LEN)).read_once(&mut label);
        let word = |at: usize| u32::from_ne_bytes(std::array::from_fn(|byte| label[at + byte]));
        let (len, kept) = (word(8), word(12) as usize);
        let fate = match label[17] {
            0 => Fate::Received,
            1 => Fate::Sent,
            number => Fate::Dropped(DropReason::ALL[usize::from(number - 2)]),
        };
        let time = Instant(u64::from_ne_bytes(std::array::from_fn(|byte| label[byte])));
        let offload = vnet_header::decode(&std::array::from_fn(|byte| label[18 + byte]));
        let label = Label { time, port: PortId(label[16]), fate, len };
        let is_taken = take(label, offload.unwrap_or_default(), Spans::new(&read(LABEL_LEN, kept)));
        chunk.commit(if is_taken { LABEL_LEN + kept } else { 0 });
        is_taken
    }
}

/// One shard's.
pub struct Taps {
    all: Vec<Tap>,
}

impl Taps {
    pub fn new() -> Self {
        Self { all: Vec::with_capacity(MAX_CAPTURES + MAX_MIRRORS) }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// Whether any wants a port's dropped frames, or else its others.
    pub fn want(&self, port: PortId, drops: bool) -> bool {
        self.all
            .iter()
            .any(|it| it.ports.contains(port.index()) && (it.purpose == Purpose::Drops) == drops)
    }

    /// Gives back one that there is no room for.
    pub fn add(&mut self, tap: Tap) -> Option<Tap> {
        let is_mirror = |tap: &Tap| matches!(tap.purpose, Purpose::Mirror(_));
        let most = if is_mirror(&tap) { MAX_MIRRORS } else { MAX_CAPTURES };
        if self.all.iter().filter(|it| is_mirror(it) == is_mirror(&tap)).count() >= most {
            return Some(tap);
        }
        self.all.push(tap);
        None
    }

    pub fn remove(&mut self, is_it: impl Fn(&Tap) -> bool) -> Option<Tap> {
        Some(self.all.remove(self.all.iter().position(is_it)?))
    }

    pub fn of_mirror(&mut self, port: PortId) -> Option<&mut Tap> {
        self.all.iter_mut().find(|tap| tap.purpose == Purpose::Mirror(port))
    }

    /// Only a tap on all ports goes on to the next port that has this number.
    pub fn forget(&mut self, port: PortId) {
        for tap in self.all.iter_mut().filter(|tap| tap.ports != !PortSet::EMPTY) {
            tap.ports.remove(port.index());
            tap.is_over.store(tap.ports == PortSet::EMPTY, Relaxed);
        }
    }

    /// A mirror gets no second copy of a frame whose `source` it mirrors too. So it gets none of another
    /// mirror's copies, whose source is their own port.
    #[cold]
    pub fn record(&mut self, label: Label, source: PortId, frame: &Outgoing) {
        for tap in self.all.iter_mut().filter(|tap| tap.ports.contains(label.port.index())) {
            let is_wanted = match (tap.purpose, label.fate) {
                (Purpose::Drops, Fate::Dropped(_)) => true,
                (Purpose::Drops, _) | (_, Fate::Dropped(_)) => false,
                (Purpose::Frames, _) => true,
                (Purpose::Mirror(_), _) => !tap.ports.contains(source.index()),
            };
            if is_wanted {
                tap.record(label, frame);
            }
        }
    }
}
