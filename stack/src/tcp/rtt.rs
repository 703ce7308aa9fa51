//! Round-trip time and the retransmission time-out (RFC 6298).

use crate::time::{Instant, MILLI, Micros, SECOND};

/// As in Linux, this is the least allowance for variation, rather than the least time-out.
const LEAST_MARGIN: Micros = 200 * MILLI;
pub const MAX_TIMEOUT: Micros = 120 * SECOND;
/// The least time is forgotten after this, in case the path has changed.
const LEAST_LIFETIME: Micros = 300 * SECOND;

#[derive(Clone, Copy, Default)]
pub struct Rtt {
    /// Eight times SRTT, or zero before the first sample.
    smoothed8: u32,
    /// Four times RTTVAR.
    variation4: u32,
    least: Micros,
    least_until: Instant,
}

impl Rtt {
    pub fn sample(&mut self, now: Instant, rtt: Micros) {
        let rtt = rtt.clamp(1, MAX_TIMEOUT);
        if self.smoothed8 == 0 {
            (self.smoothed8, self.variation4) = (8 * rtt, 2 * rtt);
        } else {
            self.variation4 = self.variation4 - self.variation4 / 4 + rtt.abs_diff(self.smoothed());
            self.smoothed8 = self.smoothed8 - self.smoothed8 / 8 + rtt;
        }
        if rtt <= self.least || now >= self.least_until {
            (self.least, self.least_until) = (rtt, now + LEAST_LIFETIME);
        }
    }

    /// Zero before the first sample.
    pub fn smoothed(&self) -> Micros {
        self.smoothed8 / 8
    }

    /// Zero before the first sample.
    pub fn least(&self) -> Micros {
        self.least
    }

    pub fn timeout(&self, backoff: u8) -> Micros {
        let base = match self.smoothed8 {
            0 => SECOND,
            _ => self.smoothed() + self.variation4.max(LEAST_MARGIN),
        };
        (u64::from(base) << backoff.min(16)).min(MAX_TIMEOUT.into()) as Micros
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_timeout_follows_rfc_6298_and_backs_off_to_a_limit() {
        let mut rtt = Rtt::default();
        assert_eq!(rtt.timeout(0), SECOND);
        rtt.sample(Instant(0), 400 * MILLI);
        assert_eq!(rtt.timeout(0), 1200 * MILLI);
        rtt.sample(Instant(1), 800 * MILLI);
        assert_eq!((rtt.smoothed(), rtt.least()), (450 * MILLI, 400 * MILLI));
        assert_eq!([0, 1, 200].map(|n| rtt.timeout(n) / MILLI), [1450, 2900, 120_000]);
    }
}
