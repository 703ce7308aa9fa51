//! Interrupt moderation. Buffers are published at once, so a guest that looks finds them. Only the
//! interrupt waits, and never once a quarter of the ring is used up.

use tcps_stack::{Instant, Micros};

/// How long the news of sent frames may wait. A driver that sends or receives meanwhile reclaims
/// them by itself, and then wants no interrupt.
const COMPLETION_DELAY: Micros = 500;
const PART: u16 = 4;

/// For the frames that a guest receives.
pub struct FrameIrq {
    last: Instant,
    pub due: Instant,
}

impl FrameIrq {
    pub const NEW: Self = Self { last: Instant(0), due: Instant::NEVER };

    /// Whether to announce `count` buffers of a ring of `size` now.
    #[inline]
    pub fn is_due(&mut self, now: Instant, gap: Option<Micros>, count: u16, size: u16) -> bool {
        if count == 0 {
            return false;
        }
        self.due = self.due.min(self.last + gap.unwrap_or(0));
        let is_due = now >= self.due || count >= size / PART;
        if is_due {
            (self.last, self.due) = (now, Instant::NEVER);
        }
        is_due
    }
}

/// For the frames that a guest has sent.
pub struct CompletionIrq {
    pub due: Instant,
    /// The descriptors of the frames whose completion is not announced.
    pub descriptors: usize,
}

impl CompletionIrq {
    pub const NEW: Self = Self { due: Instant::NEVER, descriptors: 0 };

    /// Whether to announce `count` frames of a ring of `size` now.
    #[inline]
    pub fn is_due(&mut self, now: Instant, may_wait: bool, count: u16, size: u16) -> bool {
        if count == 0 {
            return false;
        }
        self.due = self.due.min(now + COMPLETION_DELAY);
        let is_due = !may_wait || now >= self.due || self.descriptors >= (size / PART).into();
        if is_due {
            *self = Self::NEW;
        }
        is_due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_waits_for_its_gap_unless_another_is_urgent_or_the_ring_fills() {
        let mut irq = FrameIrq::NEW;
        let mut is_due = |now, gap, count| irq.is_due(Instant(now), gap, count, 256);
        assert!(is_due(5000, Some(250), 1), "the first after a pause goes at once");
        assert!(!is_due(5100, Some(250), 1) && !is_due(5249, Some(Micros::MAX), 1));
        assert!(is_due(5250, Some(Micros::MAX), 1));
        assert!(!is_due(5260, Some(250), 1) && is_due(5270, Some(0), 2));
        assert!(!is_due(5280, Some(250), 63) && is_due(5290, Some(250), 64));
        assert!(is_due(5300, None, 1));
    }

    #[test]
    fn completions_wait_for_their_deadline_unless_the_ring_fills() {
        let mut irq = CompletionIrq::NEW;
        assert!(!irq.is_due(Instant(100), true, 1, 256));
        assert_eq!(irq.due, Instant(600));
        assert!(irq.is_due(Instant(600), true, 2, 256));
        irq.descriptors = 64;
        assert!(irq.is_due(Instant(610), true, 4, 256));
        assert_eq!(irq.due, Instant::NEVER);
    }
}
