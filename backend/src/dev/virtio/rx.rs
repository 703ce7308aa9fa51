//! The ring on which a guest sends.

use std::os::fd::BorrowedFd;

use arrayvec::ArrayVec;
use tcps_stack::{DropReason, Instant, Offload, Payload};

use super::handshake::Handshake;
use super::irq::CompletionIrq;
use super::ring::{Buffer, MAX_DESCRIPTORS, Ring};
use crate::dev::held::{Held, MAX_SPANS};
use crate::dev::queue::{Fault, RxQueue, Wakeup};
use crate::dev::span::{Span, Spans, prefetch};
use crate::dev::vnet_header;

const BAD_HEADER: Fault = "a virtio header contradicts its frame, or has a segment size of 0";
/// Linux sends no smaller segments. Smaller ones would only multiply the work of one frame.
const LEAST_SEGMENT: u16 = 8;
/// A guest's frames that may wait in the receive queues. The rest wait in its ring.
const WINDOW: usize = 128;
/// Room for the largest frame and its header.
const BOUNCE_LEN: usize = 65 << 10;

pub struct VirtioRx {
    held: Held,
    ring: Ring,
    handshake: Handshake,
    header_len: usize,
    /// Without this, a header says nothing, and its cache line is left alone.
    sends_offloads: bool,
    irq: CompletionIrq,
    /// The buffers of the chain at hand.
    chain: Vec<Buffer>,
    /// A frame of more than [`MAX_SPANS`] pieces is copied here. No other is taken while it is held.
    bounce: Vec<u8>,
    is_bouncing: bool,
}

impl VirtioRx {
    pub fn new(ring: Ring, header_len: usize, sends_offloads: bool) -> Self {
        Self {
            held: Held::new(WINDOW, true),
            handshake: Handshake::new(ring.memory().clone()),
            ring,
            header_len,
            sends_offloads,
            irq: CompletionIrq::NEW,
            chain: Vec::with_capacity(MAX_DESCRIPTORS),
            bounce: Vec::with_capacity(BOUNCE_LEN),
            is_bouncing: false,
        }
    }

    /// How many frames it could take now.
    #[inline]
    fn takeable(&self) -> usize {
        if self.is_bouncing { 0 } else { self.held.room().min(self.ring.waiting().into()) }
    }

    fn take_frames(&mut self, count: usize) -> Result<(), Fault> {
        let (header_len, reads_header) = (self.header_len, self.sends_offloads);
        self.ring.look_ahead(count as u16, |start| {
            if reads_header {
                prefetch(start, false);
            }
            prefetch(start.wrapping_add(header_len), false);
            prefetch(start.wrapping_add(header_len + 63), false);
        });
        // One call walks little more than the longest chain, so that other rings need not wait.
        let mut walked = 0;
        for _ in 0..count {
            if let Some((head, buffer)) = self.ring.next_single(false) {
                self.ring.take(head, 0);
                self.irq.descriptors += 1;
                // SAFETY: the buffer lies in the ring's memory, which stays mapped as long as `held`.
                unsafe { self.hold(Span::new(buffer.start, buffer.len).into()) };
            } else {
                self.take_chain()?;
                walked += self.chain.len();
                if self.is_bouncing || walked >= MAX_DESCRIPTORS {
                    break;
                }
            }
        }
        Ok(())
    }

    fn take_chain(&mut self) -> Result<(), Fault> {
        self.chain.clear();
        let (head, len) = self.ring.walk(0, false, &mut self.chain)?;
        self.ring.take(head, 0);
        self.irq.descriptors += self.chain.len();
        // SAFETY: each buffer lies in the ring's memory, which stays mapped as long as `held`.
        let spans = self.chain.iter().map(|buffer| unsafe { Span::new(buffer.start, buffer.len) });
        if self.chain.len() <= MAX_SPANS {
            let spans: ArrayVec<_, MAX_SPANS> = spans.collect();
            // SAFETY: as above.
            unsafe { self.hold(Spans::new(&spans)) };
        } else if len <= BOUNCE_LEN {
            self.bounce.resize(len, 0);
            spans.fold(0, |done, span| {
                Spans::from(span).read(0, &mut self.bounce[done..][..span.len()]);
                done + span.len()
            });
            self.is_bouncing = true;
            // SAFETY: the copy lives as long as `held`, and is not written again while it is held.
            unsafe { self.hold(Span::new(self.bounce.as_ptr(), len).into()) };
        } else {
            self.held.push_unusable(DropReason::TooLong);
        }
        Ok(())
    }

    /// # Safety
    /// As for [`Held::push`].
    #[inline(always)]
    unsafe fn hold(&mut self, chain: Spans) {
        let offload = match chain.len() < self.header_len {
            true => Err(DropReason::Malformed),
            false if self.sends_offloads => read_header(chain),
            false => Ok(Offload::NONE),
        };
        // SAFETY: as the caller promises.
        unsafe { self.held.push(chain.skip(self.header_len), offload) };
    }
}

#[inline]
fn read_header(chain: Spans) -> Result<Offload, DropReason> {
    // One block is read faster than ten bytes are.
    let mut bytes = [0; 16];
    chain.read_once(&mut bytes);
    let header = bytes.first_chunk().ok_or(DropReason::Malformed)?;
    let offload = Offload { verified: false, ..vnet_header::decode(header)? };
    match offload.gso.map(|gso| gso.size) {
        Some(0) => Err(DropReason::BadOffload),
        // A guest that routes makes these by GRO out of what a remote sender chooses.
        Some(1..LEAST_SEGMENT) => Err(DropReason::Malformed),
        _ => Ok(offload),
    }
}

impl RxQueue for VirtioRx {
    fn is_lossless(&self) -> bool {
        true
    }

    fn receive(&mut self, max: usize) -> Result<usize, Fault> {
        self.ring.refresh()?;
        let (count, before) = (self.takeable().min(max), self.held.len());
        if count > 0
            && let Err(fault) = self.take_frames(count)
        {
            // The frames before the bad one still count. The next call reports the fault.
            self.ring.fail(fault);
        }
        Ok(self.held.len() - before)
    }

    fn held(&self) -> &Held {
        &self.held
    }

    fn handshake(&self) -> Option<&Handshake> {
        Some(&self.handshake)
    }

    fn answer(&self, number: u32, answer: u32) {
        self.ring.rewrite(self.held.end().wrapping_sub(number) as u16, answer);
    }

    fn reject_header(&mut self) {
        self.ring.fail(BAD_HEADER);
    }

    fn release(&mut self, count: usize, now: Instant, coalesce: bool) {
        self.held.release(count);
        self.is_bouncing &= self.held.len() > 0;
        self.ring.complete(count as u16);
        self.ring.publish();
        if self.irq.is_due(now, coalesce, self.ring.unannounced(), self.ring.size()) {
            self.ring.announce();
        }
    }
}

impl Wakeup for VirtioRx {
    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [Some(self.ring.kick()), None]
    }

    /// Frames that were known before count too: the guest will not kick for them again.
    fn arm(&mut self) -> bool {
        self.ring.ask_for_kick().is_err() || self.takeable() == 0
    }

    fn disarm(&mut self) {
        self.ring.silence_kicks();
    }

    fn deadline(&self) -> Instant {
        if self.ring.has_failed() { Instant::NEVER } else { self.irq.due }
    }
}
