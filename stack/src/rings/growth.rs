//! How large a receive ring should be: it doubles whenever one ring's worth comes within two round trips.

use crate::seq::Seq;
use crate::time::{Instant, MILLI, Micros};

/// A ring should also last for this long, since its reader does not run all the time.
const LEAST_ROUND_TRIP: Micros = MILLI;

pub struct Growth {
    /// The measurement that is under way ends with this byte.
    end: Seq,
    since: Instant,
    /// The shortest so far. It stands in for a round trip that is not known.
    least: Micros,
}

impl Growth {
    pub fn new(now: Instant, received: Seq, size: u32) -> Self {
        Self { end: received + size, since: now, least: Micros::MAX }
    }

    /// Returns the size to ask for, if that is more than `size`.
    #[inline]
    pub fn on_received(
        &mut self,
        now: Instant,
        received: Seq,
        size: u32,
        round_trip: Micros,
    ) -> Option<u32> {
        if received < self.end {
            return None;
        }
        let time = now.since(self.since);
        *self = Self { least: self.least.min(time), ..Self::new(now, received, size) };
        let round_trip = if round_trip > 0 { round_trip } else { self.least };
        (time / 2 <= round_trip.max(LEAST_ROUND_TRIP)).then_some(size.saturating_mul(2))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ring_grows_until_it_holds_two_round_trips_whether_or_not_those_are_known() {
        for known in [50 * MILLI, 0] {
            let (mut now, mut received, mut size) = (Instant(0), Seq(0), 64 << 10);
            let mut growth = Growth::new(now, received, size);
            for _ in 0..30 {
                // The path carries ten bytes in a microsecond.
                (now, received) = (now + (size / 10).max(50 * MILLI), received + size);
                size = growth.on_received(now, received, size, known).unwrap_or(size);
            }
            assert!((1_000_000..=2_100_000).contains(&size), "{size}");
        }
    }
}
