//! A receive queue without a ring, which takes each frame by a system call.

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, BorrowedFd};

use memmap2::{Advice, MmapOptions, MmapRaw};
use tcps_stack::{DropReason, Instant, Offload};

use super::held::Held;
use super::queue::{Fault, RxQueue, Wakeup};
use super::span::Span;

const SLOT: usize = 1033 * 64;
const SLOTS: usize = 128;

/// Where a frame lies in its slot and what is left to do on it, or why it is unusable.
pub type Filled = Result<(Range<usize>, Offload), DropReason>;

/// It is readable when it has a frame.
pub trait FrameSource: AsFd + Send {
    /// Copies the next frame into `slot`, if there is one.
    fn read(&mut self, slot: &mut [u8]) -> Option<Filled>;

    /// The frames that it had no room for, since the last call.
    fn take_overruns(&mut self) -> u64 {
        0
    }
}

pub struct CopyingRx<S> {
    held: Held,
    source: S,
    slots: MmapRaw,
    /// The slot of the oldest frame that is held.
    first: usize,
    /// The latest read found nothing, so the next frame rings the doorbell.
    is_dry: bool,
}

impl<S> CopyingRx<S> {
    pub fn new(source: S) -> io::Result<Self> {
        let slots = MmapRaw::from(MmapOptions::new().len(SLOTS * SLOT).map_anon()?);
        slots.advise(Advice::DontDump)?;
        Ok(Self { held: Held::new(SLOTS, false), source, slots, first: 0, is_dry: false })
    }
}

impl<S: FrameSource> RxQueue for CopyingRx<S> {
    fn receive(&mut self, max: usize) -> Result<usize, Fault> {
        let max = max.min(self.held.room());
        for count in 0..max {
            let offset = (self.first + self.held.len()) % SLOTS * SLOT;
            // SAFETY: the slot is mapped, and nothing leads to it while it is not held.
            let slot = unsafe {
                std::slice::from_raw_parts_mut(self.slots.as_mut_ptr().add(offset), SLOT)
            };
            let filled = self.source.read(slot);
            self.is_dry = filled.is_none();
            match filled {
                // SAFETY: the slots stay mapped for as long as `held`.
                Some(Ok((range, offload))) => unsafe {
                    self.held.push(Span::from(&slot[range]).into(), Ok(offload))
                },
                Some(Err(reason)) => self.held.push_unusable(reason),
                None => return Ok(count),
            }
        }
        Ok(max)
    }

    fn held(&self) -> &Held {
        &self.held
    }

    fn release(&mut self, count: usize, _: Instant, _: bool) {
        self.held.release(count);
        // An empty ring starts again at the slot that is in the cache.
        self.first = if self.held.len() == 0 { 0 } else { (self.first + count) % SLOTS };
    }

    fn collect_drops(&mut self, drops: &mut [u64; DropReason::ALL.len()]) {
        drops[DropReason::Overrun as usize] += self.source.take_overruns();
    }
}

impl<S: FrameSource> Wakeup for CopyingRx<S> {
    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [Some(self.source.as_fd()), None]
    }

    fn arm(&mut self) -> bool {
        self.is_dry
    }
}
