//! How much of what tcps holds stays unacknowledged, and how much it should hold at all.
//!
//! The last byte always waits for the receiving end's own ACK (rule 7). One byte is not enough on a
//! slow path: the sender would hear nothing while the rest drains, and Linux takes only the ACK of a
//! whole segment for progress. So a share of each new segment is held back too, and is released at
//! the pace at which the receiving end acknowledges. The share is a half until the path has shown
//! that it drains quickly, and an eighth after that, in case its rate falls.

use crate::time::{Instant, MILLI, Micros};

/// The least time over which the rate of delivery is measured.
const PERIOD: Micros = 32 * MILLI;
/// A path is slow if it needs more than this many periods for what is held.
const SLOW_PERIODS: u32 = 8;
/// A quick path that has less than this to drain holds back only the last byte.
const SMALL: u32 = 32 << 10;

#[derive(Default)]
pub struct Holdback {
    bytes: u32,
    is_slow: bool,
    /// What was delivered in the present period and in the one before it.
    delivered: [u32; 2],
    period_end: Instant,
    period: Micros,
}

impl Holdback {
    /// How many of the `held` bytes wait for the receiving end's ACK.
    #[inline]
    pub fn bytes(&self, held: u32) -> u32 {
        self.bytes.max(1).min(held)
    }

    /// Whether so much was held back of the latest data that the sender may be waiting for it.
    pub fn is_slow(&self) -> bool {
        self.is_slow
    }

    /// The bytes that are delivered in one period, of late.
    #[inline]
    pub fn rate(&self, now: Instant) -> u32 {
        match now {
            _ if now < self.period_end => self.delivered[0].max(self.delivered[1]),
            _ if now < self.period_end + self.period => self.delivered[0],
            _ => 0,
        }
    }

    /// `count` more bytes have come in order, which makes `held`.
    #[inline]
    pub fn on_received(&mut self, now: Instant, count: u32, held: u32) {
        self.is_slow = held / SLOW_PERIODS > self.rate(now);
        self.bytes += match held {
            _ if self.is_slow => count / 2,
            SMALL.. => count / 8,
            _ => 0,
        };
    }

    /// `count` more bytes have come that tcps would not have invited. They all wait.
    pub fn on_excess(&mut self, count: u32) {
        self.is_slow = true;
        self.bytes += count;
    }

    /// `count` bytes have been delivered, which leaves `held`. A period lasts at least one
    /// `round_trip` to the sender, whose data may come in one burst for each.
    pub fn on_delivered(&mut self, now: Instant, count: u32, held: u32, round_trip: Micros) {
        let before = u64::from(held) + u64::from(count);
        self.bytes = (u64::from(self.bytes) * u64::from(held) / before.max(1)) as u32;
        if now >= self.period_end {
            self.delivered = [0, self.rate(now)];
            self.period = PERIOD.max(round_trip);
            self.period_end = now + self.period;
        }
        self.delivered[0] = self.delivered[0].saturating_add(count);
    }

    /// An ACK has left only this many bytes unacknowledged.
    #[inline]
    pub fn on_acked(&mut self, unacknowledged: u32) {
        self.bytes = self.bytes.min(unacknowledged);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn half_is_held_back_on_an_unproven_path_and_is_released_evenly() {
        let mut holdback = Holdback::default();
        holdback.on_received(Instant(0), 40_000, 40_000);
        let left = [30_000, 20_000, 10_000, 0].map(|held| {
            holdback.on_delivered(Instant(0), 10_000, held, 0);
            holdback.bytes(held)
        });
        assert_eq!(left, [15_000, 10_000, 5_000, 0]);
    }

    #[test]
    fn a_quick_path_holds_back_little_until_it_has_been_idle() {
        let held_back = |after: Micros, count| {
            let mut holdback = Holdback::default();
            holdback.on_delivered(Instant(0), 1 << 20, 0, 0);
            holdback.on_received(Instant(0) + after, count, count);
            holdback.bytes(count)
        };
        assert_eq!([8000, 64_000].map(|count| held_back(MILLI, count)), [1, 8000]);
        assert_eq!(held_back(100 * MILLI, 8000), 4000);
    }
}
