//! The ring on which a guest receives.
//!
//! A plain frame always has its checksum finished. A guest with an XDP program drops any other, QEMU
//! does not say when it has one, and nothing would show that a datagram was dropped.

use std::os::fd::BorrowedFd;

use tcps_stack::{Instant, Micros, Offload, Offloads};

use super::irq::FrameIrq;
use super::ring::{Buffer, MAX_DESCRIPTORS, MAX_RING_SIZE, Ring};
use crate::dev::queue::{Fault, Outgoing, SendError, TxQueue, Wakeup};
use crate::dev::span::{Span, SpanMut, Spans, prefetch, scatter};
use crate::dev::vnet_header;

/// How many buffers are fetched into the cache at once.
const PREFETCH_BATCH: u16 = 32;

/// A usual driver's buffers for a frame have at most so many descriptors, and one more for so many bytes.
const USUAL_DESCRIPTORS: (usize, usize) = (24, 512);

const MAX_FRAME: usize = 65 << 10;

/// A virtio header with `num_buffers`, in the low bytes of a word.
type Header = u128;

pub struct VirtioTx {
    ring: Ring,
    header_len: usize,
    mergeable: bool,
    is_enabled: bool,
    offloads: Offloads,
    takes_large_datagrams: bool,
    irq: FrameIrq,
    /// The latest send found too few buffers, and none have been added since.
    starved: bool,
    is_strained: bool,
    /// The buffers of the frame at hand, and the head and length of each of its chains.
    buffers: Vec<Buffer>,
    chains: Vec<(u16, usize)>,
    /// Where a checksum is finished.
    copy: Vec<u8>,
}

impl VirtioTx {
    pub fn new(
        ring: Ring,
        header_len: usize,
        mergeable: bool,
        is_enabled: bool,
        (offloads, takes_large_datagrams): (Offloads, bool),
    ) -> Self {
        Self {
            ring,
            header_len,
            mergeable,
            is_enabled,
            offloads,
            takes_large_datagrams,
            irq: FrameIrq::NEW,
            starved: false,
            is_strained: false,
            buffers: Vec::with_capacity(MAX_DESCRIPTORS),
            chains: Vec::with_capacity(MAX_RING_SIZE.into()),
            copy: vec![0; MAX_FRAME],
        }
    }

    #[inline(always)]
    fn header(&self, frame: &Outgoing, buffers: usize) -> Header {
        let mut bytes = [0; 16];
        if frame.offload != Offload::NONE {
            let verified = frame.offload.verified && self.offloads.checksum;
            let header = vnet_header::encode(Offload { verified, ..frame.offload }, frame.head);
            bytes[..vnet_header::LEN].copy_from_slice(&header);
        }
        Header::from_le_bytes(bytes) | (buffers as Header) << (8 * vnet_header::LEN)
    }

    #[inline(always)]
    fn send_as_it_is(&mut self, frame: &Outgoing) -> Result<(), SendError> {
        if !self.send_whole(frame) {
            self.send_in_parts(frame)?;
        }
        self.starved = false;
        Ok(())
    }

    #[inline(never)]
    fn send_finished(&mut self, frame: &Outgoing, place: (u16, u16)) -> Result<(), SendError> {
        let mut copy = std::mem::take(&mut self.copy);
        let outcome = copy.get_mut(..frame.len()).ok_or(SendError::TooLong).and_then(|bytes| {
            scatter(frame.pieces(), [SpanMut::from(&mut *bytes)]);
            let unfinished = Offload { checksum: Some(place), verified: true, gso: None };
            let offload = unfinished.finish_checksum(bytes, &[]);
            self.send_as_it_is(&Outgoing { offload, head: bytes, body: Spans::EMPTY })
        });
        self.copy = copy;
        outcome
    }

    /// Sends a frame that fits into the next buffer, as most do. Returns false for any other.
    #[inline(always)]
    fn send_whole(&mut self, frame: &Outgoing) -> bool {
        let len = self.header_len + frame.len();
        let fits = |next: &(u16, Buffer)| next.1.len >= len.max(size_of::<Header>());
        let Some((head, buffer)) = self.ring.next_single(true).filter(fits) else { return false };
        // SAFETY: the buffer lies in the ring's memory, which is mapped writable. No reference leads there.
        let (old, mut room) = unsafe {
            (Span::new(buffer.start, buffer.len), SpanMut::new(buffer.start, buffer.len))
        };
        let (header, mut bytes) = (self.header(frame, 1), [0; size_of::<Header>()]);
        old.read_once(&mut bytes);
        // A buffer mostly has the same header as last time, and then both cores can keep its line.
        if (Header::from_le_bytes(bytes) ^ header) << 32 == 0 {
            room.skip(self.header_len);
        } else {
            room.put(header.to_le_bytes()[..self.header_len].into());
        }
        room.put(frame.head.into());
        room.put(frame.body.first);
        for &piece in frame.body.rest {
            room.put(piece);
        }
        self.ring.mark(Buffer { len, ..buffer });
        self.ring.take(head, len as u32);
        self.ring.complete(1);
        true
    }

    /// Sends a frame in as many buffers as it needs.
    #[inline(never)]
    fn send_in_parts(&mut self, frame: &Outgoing) -> Result<(), SendError> {
        let mut left = self.header_len + frame.len();
        if self.is_strained {
            return Err(SendError::Full);
        }
        let found = self.gather(left);
        self.is_strained = self.buffers.len() > USUAL_DESCRIPTORS.0 + left / USUAL_DESCRIPTORS.1;
        found.unwrap_or_else(|fault| {
            self.ring.fail(fault);
            Err(SendError::Full)
        })?;
        let header = self.header(frame, self.chains.len()).to_le_bytes();
        // SAFETY: each buffer lies in the ring's memory, which is mapped writable. No reference leads there.
        let rooms = self.buffers.iter().map(|it| unsafe { SpanMut::new(it.start, it.len) });
        scatter([header[..self.header_len].into()].into_iter().chain(frame.pieces()), rooms);
        for &buffer in &self.buffers {
            self.ring.mark(Buffer { len: buffer.len.min(left), ..buffer });
            left = left.saturating_sub(buffer.len);
        }
        for &(head, written) in &self.chains {
            self.ring.take(head, written as u32);
        }
        self.ring.complete(self.chains.len() as u16);
        Ok(())
    }

    /// Finds buffers for `len` bytes, without taking them.
    fn gather(&mut self, len: usize) -> Result<Result<(), SendError>, Fault> {
        self.buffers.clear();
        self.chains.clear();
        let mut room = 0;
        while room < len {
            let count = self.chains.len() as u16;
            if count == self.ring.size() || (count == 1 && !self.mergeable) {
                return Ok(Err(SendError::TooLong));
            }
            if count >= self.ring.waiting() {
                self.ring.refresh()?;
                if count >= self.ring.waiting() {
                    self.starved = true;
                    return Ok(Err(SendError::Full));
                }
            }
            let (head, chain_len) = self.ring.walk(count, true, &mut self.buffers)?;
            self.chains.push((head, chain_len.min(len - room)));
            room += chain_len;
        }
        Ok(Ok(()))
    }

    fn look_ahead(&mut self) {
        let header_len = self.header_len;
        if self.ring.waiting() >= PREFETCH_BATCH || self.ring.refresh().is_ok() {
            self.ring.look_ahead(PREFETCH_BATCH, |start| {
                prefetch(start, false);
                prefetch(start.wrapping_add(header_len), true);
                prefetch(start.wrapping_add(header_len + 63), true);
            });
        }
    }
}

impl TxQueue for VirtioTx {
    fn offloads(&self) -> Offloads {
        self.offloads
    }

    fn takes_large_datagrams(&self) -> bool {
        self.offloads.checksum && self.takes_large_datagrams
    }

    /// Cloud Hypervisor enables pairs that the guest does not use.
    fn is_in_use(&mut self) -> bool {
        self.ring.refresh().is_ok() && self.is_enabled && self.ring.is_in_use()
    }

    #[inline(always)]
    fn send(&mut self, frame: &Outgoing) -> Result<(), SendError> {
        if self.ring.has_failed() {
            return Err(SendError::Full);
        }
        if !self.ring.has_looked_ahead() {
            self.look_ahead();
        }
        match frame.offload {
            Offload { checksum: Some(place), gso: None, .. } => self.send_finished(frame, place),
            _ => self.send_as_it_is(frame),
        }
    }

    fn has_room(&mut self) -> bool {
        let Ok(has_more) = self.ring.refresh() else { return false };
        self.starved &= !has_more;
        !self.starved
    }

    fn flush(&mut self, now: Instant, gap: Option<Micros>) -> bool {
        self.ring.publish();
        if self.irq.is_due(now, gap, self.ring.unannounced(), self.ring.size()) {
            self.ring.announce();
        }
        true
    }

    fn take_strain(&mut self) -> bool {
        std::mem::take(&mut self.is_strained)
    }

    fn has_failed(&self) -> bool {
        self.ring.has_failed()
    }
}

impl Wakeup for VirtioTx {
    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [Some(self.ring.kick()), None]
    }

    fn arm(&mut self) -> bool {
        let has_more = self.ring.ask_for_kick() == Ok(true);
        self.starved &= !has_more;
        !has_more
    }

    fn disarm(&mut self) {
        self.ring.silence_kicks();
    }

    fn deadline(&self) -> Instant {
        if self.ring.has_failed() { Instant::NEVER } else { self.irq.due }
    }
}
