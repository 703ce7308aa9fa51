//! The size of the segments that an end sends (RFC 1191, RFC 8201 and RFC 4821).
//!
//! The size falls when ICMP says so, or when time-outs suggest a path that drops large segments
//! without a word. It rises again by probes: single segments of new data in a larger size. The
//! first probe has the full size, since most runs of time-outs are plain outages. If that size
//! fails, each further one halves the range that is left. A size has failed when three probes in a
//! row are lost, since congestion loses probes too.

use crate::seq::Seq;
use crate::time::{Instant, Micros, SECOND};

/// How long a size that has failed is not tried again.
const RETRY_INTERVAL: Micros = 600 * SECOND;
/// MAX_PROBES of RFC 8899, section 5.1.2.
const MAX_PROBES: u8 = 3;
/// The search ends when it could gain less than this.
const PRECISION: u16 = 16;
/// The sizes to fall back to. With all headers they fit MTUs of 1280, 576 and 296.
const FALLBACKS: [u16; 3] = [1200, 500, 200];

pub struct PathMtu {
    /// All sizes are of the payload. This one is what the ends agreed on.
    full: u16,
    /// What the writer of its pipe would use now.
    wanted: u16,
    /// What is taken to pass, and the largest size that is not known to fail.
    working: u16,
    ceiling: u16,
    /// Until when the ceiling holds.
    ceiling_until: Instant,
    /// No probe goes before this.
    paused_until: Instant,
    /// Where the probe that is in flight starts, and its size.
    probe: Option<(Seq, u16)>,
    /// Probes that were lost in a row.
    losses: u8,
}

impl PathMtu {
    pub fn new(full: u16, working: u16) -> Self {
        let working = working.min(full);
        Self {
            full,
            wanted: full,
            working,
            ceiling: full,
            ceiling_until: Instant(0),
            paused_until: Instant(0),
            probe: None,
            losses: 0,
        }
    }

    #[inline]
    pub fn mss(&self) -> u16 {
        self.working.min(self.wanted)
    }

    /// What is worth keeping while its end rests.
    pub fn working(&self) -> u16 {
        self.working
    }

    /// Notes a segment of that writer's, or the size that it wants a large frame cut to.
    #[inline]
    pub fn on_writers_segment(&mut self, len: u32, cut_to: Option<u16>) {
        self.wanted = match cut_to {
            Some(size) => size.max(FALLBACKS[2]),
            None => self.wanted.max(len as u16),
        };
    }

    /// ICMP names the largest size. Returns whether that is news.
    pub fn on_too_big(&mut self, now: Instant, size: u16) -> bool {
        let probed = self.probe.take_if(|probe| probe.1 > size).is_some();
        let is_news = probed || size < self.working;
        if is_news {
            (self.working, self.losses) = (size.min(self.full), 0);
            (self.ceiling, self.ceiling_until) = (self.working, now + RETRY_INTERVAL);
        }
        is_news
    }

    /// A segment of up to `len` bytes has timed out again and again.
    pub fn on_black_hole(&mut self, len: u32) {
        let failed = len.min(self.mss().into());
        if let Some(&size) = FALLBACKS.iter().find(|&&size| u32::from(size) < failed) {
            (self.working, self.losses) = (size, 0);
        }
    }

    /// The size of the next probe, if one is due.
    #[inline]
    pub fn probe_size(&mut self, now: Instant) -> Option<u16> {
        if self.working >= self.wanted.min(self.full)
            || self.probe.is_some()
            || now < self.paused_until
        {
            return None;
        }
        if now >= self.ceiling_until {
            self.ceiling = self.full;
        }
        match self.ceiling - self.working {
            _ if self.ceiling >= self.wanted.min(self.full) => Some(self.wanted.min(self.full)),
            range @ PRECISION.. => Some(self.working + range / 2),
            _ => None,
        }
    }

    pub fn on_probe_sent(&mut self, start: Seq, size: u16) {
        self.probe = Some((start, size));
    }

    /// Whether this range is the probe that is in flight.
    pub fn is_probe(&self, start: Seq, len: u32) -> bool {
        self.probe.is_some_and(|probe| probe.0 == start && u32::from(probe.1) == len)
    }

    /// A probe is lost if any of it has to be sent again. The next one then waits for `pause`.
    pub fn on_retransmitted(&mut self, now: Instant, start: Seq, end: Seq, pause: Micros) {
        let overlaps = |probe: &mut (Seq, u16)| probe.0 < end && start < probe.0 + probe.1.into();
        if let Some((_, size)) = self.probe.take_if(overlaps) {
            (self.losses, self.paused_until) = ((self.losses + 1) % MAX_PROBES, now + pause);
            if self.losses == 0 {
                (self.ceiling, self.ceiling_until) = (size - 1, now + RETRY_INTERVAL);
            }
        }
    }

    #[inline]
    pub fn on_ack(&mut self, ack: Seq) {
        if let Some((_, size)) = self.probe.take_if(|probe| ack >= probe.0 + probe.1.into()) {
            (self.working, self.losses) = (size, 0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Probes a path that carries segments of up to `limit`, and returns the sizes tried.
    fn search(path: &mut PathMtu, now: Instant, limit: u16) -> Vec<u16> {
        let probe = || {
            let size = path.probe_size(now)?;
            path.on_probe_sent(Seq(0), size);
            if size > limit {
                path.on_retransmitted(now, Seq(0), Seq(1), 0);
            }
            path.on_ack(Seq(size.into()));
            Some(size)
        };
        std::iter::from_fn(probe).collect()
    }

    #[test]
    fn after_an_outage_one_probe_restores_the_full_size() {
        let mut path = PathMtu::new(1448, 1448);
        (0..5).for_each(|_| path.on_black_hole(100_000));
        assert_eq!(path.mss(), 200);
        assert_eq!((search(&mut path, Instant(0), 1448), path.mss()), (vec![1448], 1448));
    }

    #[test]
    fn the_search_ends_near_the_limit_and_is_repeated_after_ten_minutes() {
        let mut path = PathMtu::new(1448, 1448);
        path.on_black_hole(1448);
        let tried = [&[1448; 3][..], &[1323], &[1385; 3], &[1353; 3], &[1337]].concat();
        assert_eq!(search(&mut path, Instant(0), 1348), tried);
        assert_eq!(search(&mut path, Instant(0) + 599 * SECOND, 1448), []);
        assert_eq!(search(&mut path, Instant(0) + 600 * SECOND, 1448), [1448]);
    }

    #[test]
    fn two_probes_that_congestion_loses_do_not_rule_the_full_size_out() {
        let mut path = PathMtu::new(1448, 1448);
        path.on_black_hole(1448);
        for _ in 0..2 {
            path.on_probe_sent(Seq(0), 1448);
            path.on_retransmitted(Instant(0), Seq(0), Seq(1), 0);
        }
        assert_eq!((search(&mut path, Instant(0), 1448), path.mss()), (vec![1448], 1448));
    }

    #[test]
    fn the_loss_of_a_small_segment_says_nothing_about_large_ones() {
        let mut path = PathMtu::new(1448, 1448);
        path.on_black_hole(7);
        assert_eq!(path.mss(), 1448);
    }
}
