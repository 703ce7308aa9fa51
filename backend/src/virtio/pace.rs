//! When a guest is interrupted. Buffers are published at once, so a guest that looks finds them.

use tcps_stack::{Instant, Micros};

/// How long the news of sent frames may wait. A driver that sends or receives meanwhile reclaims
/// them by itself, and then wants no interrupt.
const COMPLETION_DELAY: Micros = 500;
/// Nothing waits once this part of a ring is used up.
const PART: u16 = 4;

pub struct Pace {
    last_interrupt: Instant,
    frames_due: Instant,
    completions_due: Instant,
    /// The descriptors of the frames whose completion is not announced.
    descriptors: usize,
}

impl Pace {
    pub const NEW: Self = Self {
        last_interrupt: Instant(0),
        frames_due: Instant::NEVER,
        completions_due: Instant::NEVER,
        descriptors: 0,
    };

    #[inline]
    pub fn on_taken(&mut self, descriptors: usize) {
        self.descriptors += descriptors;
    }

    /// Whether to announce `count` buffers of the receive ring now.
    #[inline]
    pub fn frames_are_due(
        &mut self,
        now: Instant,
        gap: Option<Micros>,
        count: u16,
        size: u16,
    ) -> bool {
        if count == 0 {
            return false;
        }
        self.frames_due = self.frames_due.min(self.last_interrupt + gap.unwrap_or(0));
        let is_due = now >= self.frames_due || count >= size / PART;
        if is_due {
            (self.last_interrupt, self.frames_due) = (now, Instant::NEVER);
        }
        is_due
    }

    /// The same for the transmit ring.
    #[inline]
    pub fn completions_are_due(
        &mut self,
        now: Instant,
        may_wait: bool,
        count: u16,
        size: u16,
    ) -> bool {
        if count == 0 {
            return false;
        }
        self.completions_due = self.completions_due.min(now + COMPLETION_DELAY);
        let is_due =
            !may_wait || now >= self.completions_due || self.descriptors >= (size / PART).into();
        if is_due {
            (self.completions_due, self.descriptors) = (Instant::NEVER, 0);
        }
        is_due
    }

    pub fn deadline(&self) -> Instant {
        self.frames_due.min(self.completions_due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_waits_for_its_gap_unless_another_is_urgent_or_the_ring_fills() {
        let mut pace = Pace::NEW;
        let mut is_due = |now, gap, count| pace.frames_are_due(Instant(now), gap, count, 256);
        assert!(is_due(5000, Some(250), 1), "the first after a pause goes at once");
        assert!(!is_due(5100, Some(250), 1) && !is_due(5249, Some(Micros::MAX), 1));
        assert!(is_due(5250, Some(Micros::MAX), 1));
        assert!(!is_due(5260, Some(250), 1) && is_due(5270, Some(0), 2));
        assert!(!is_due(5280, Some(250), 63) && is_due(5290, Some(250), 64));
        assert!(is_due(5300, None, 1));
    }

    #[test]
    fn completions_wait_for_their_deadline_unless_the_ring_fills() {
        let mut pace = Pace::NEW;
        assert!(!pace.completions_are_due(Instant(100), true, 1, 256));
        assert_eq!(pace.deadline(), Instant(600));
        assert!(pace.completions_are_due(Instant(600), true, 2, 256));
        pace.on_taken(64);
        assert!(pace.completions_are_due(Instant(610), true, 4, 256));
        assert_eq!(pace.deadline(), Instant::NEVER);
    }
}
