//! How much may be in flight and how fast it may leave: recovery, its undoing, and pacing.

mod bbr;
mod cubic;
pub mod event;
mod hystart;

use super::delivery::RateSample;
use super::rtt::Rtt;
use crate::port::CongestionControl;
use crate::seq::Seq;
use crate::time::{Instant, MILLI, Micros};
use bbr::Bbr;
use cubic::Cubic;
use event::{AckEvent, Window};

/// For a link that is known to be short and to lose nothing.
const LOCAL_INITIAL_WINDOW: u32 = 1 << 20;
const MAX_WINDOW: u32 = 1 << 29;
/// A frame that is due this soon goes now: a timer would cost more than it gains.
const PACING_HORIZON: Micros = 100;
/// The most lateness that pacing makes up for.
const CATCH_UP: Micros = 10 * MILLI;

/// As in Linux, large segments do not make it fewer, which RFC 6928 would.
fn initial_window(mss: u32) -> u32 {
    10 * mss
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd)]
pub enum Phase {
    Open,
    /// The window is coming down, with nothing to repair: after ECN, or a probe that repaired a loss.
    Reducing,
    Recovery,
    /// After a retransmission time-out.
    Timeout,
}

enum Algorithm {
    Cubic(Cubic),
    Bbr(Bbr),
}

/// Proportional rate reduction (RFC 9937).
#[derive(Default)]
struct Prr {
    start_flight: u32,
    delivered: u32,
    sent: u32,
}

/// What it takes to find that a recovery was needless, and to go back (RFC 3708).
#[derive(Default)]
struct Undo {
    /// The window before, or zero if there is nothing to undo.
    cwnd: u32,
    ssthresh: u32,
    from: Seq,
    retransmitted: u32,
    /// By evidence: D-SACKs, and ACKs that came too soon.
    needless: [u32; 2],
    /// The window may go back on F-RTO's evidence.
    allows_frto: bool,
}

pub struct Congestion {
    algorithm: Algorithm,
    window: Window,
    pub phase: Phase,
    /// The phase ends when this is acknowledged.
    pub phase_end: Seq,
    prr: Prr,
    undo: Undo,
    /// The most in flight in the present round, and whether the window was what limited it.
    peak: u32,
    limited: bool,
    round_end: Seq,
    paced: bool,
    /// Nothing but the pace has stopped the sender since it last did.
    held_back: bool,
    pub send_at: Instant,
    /// The part of a microsecond that `send_at` is early by.
    send_at_fraction: f32,
    /// Bytes that may leave unpaced after a pause, so that a short reply is never spread out.
    unpaced: u32,
    pub known: KnownPath,
}

/// What a pause does not make it forget.
#[derive(Clone, Copy, Default)]
pub struct KnownPath {
    /// The window at the latest ACK.
    window: u32,
    has_been_congested: bool,
}

impl Congestion {
    /// Without a `control`, it is for a local link: CUBIC, unpaced, from a large window.
    pub fn new(control: Option<CongestionControl>, mss: u32, start: Seq) -> Self {
        let cwnd = if control.is_some() { initial_window(mss) } else { LOCAL_INITIAL_WINDOW };
        Self {
            algorithm: match control {
                Some(CongestionControl::Bbr) => Algorithm::Bbr(Bbr::NEW),
                _ => Algorithm::Cubic(Cubic::NEW),
            },
            window: Window { cwnd, ssthresh: u32::MAX },
            phase: Phase::Open,
            phase_end: start,
            prr: Prr::default(),
            undo: Undo::default(),
            peak: 0,
            limited: false,
            round_end: start,
            paced: control.is_some(),
            held_back: false,
            send_at: Instant(0),
            send_at_fraction: 0.0,
            unpaced: 0,
            known: KnownPath::default(),
        }
    }

    /// Another sender has had this much in flight on its path.
    pub fn widen(&mut self, bytes: u32) {
        if self.phase == Phase::Open {
            self.window.cwnd = self.window.cwnd.max(bytes);
        }
    }

    /// Another sender starts with more than the initial window, by its route or by
    /// `tcp_slow_start_after_idle=0`. On this path it would have its old window, all at once. Until
    /// there has been congestion, nothing would have made that smaller than its flight is.
    pub fn on_first_flight(&mut self, bytes: u32, mss: u32) {
        // One segment more may be its probe for a lost tail.
        if bytes > initial_window(mss) + mss {
            let KnownPath { window, has_been_congested } = self.known;
            self.widen(if has_been_congested { window } else { window.max(bytes) });
            if matches!(self.algorithm, Algorithm::Cubic(_)) {
                self.unpaced = self.window.cwnd;
            }
        }
    }

    pub fn cwnd(&self) -> u32 {
        self.window.cwnd
    }

    /// The window that the path is thought to carry, which a recovery does not dip below.
    pub fn path_window(&self) -> u32 {
        match self.window.ssthresh {
            u32::MAX => self.window.cwnd,
            ssthresh => self.window.cwnd.max(ssthresh),
        }
    }

    /// Starts a reduction, a recovery or a time-out. `sent` is what is not yet acknowledged.
    pub fn enter(&mut self, phase: Phase, sent: (Seq, Seq), in_flight: u32, mss: u32) {
        self.unpaced = self.unpaced.min(initial_window(mss));
        self.known.has_been_congested = true;
        if self.phase == Phase::Open {
            let Window { cwnd, ssthresh } = self.window;
            let cwnd_before = if phase == Phase::Reducing { 0 } else { cwnd };
            self.undo = Undo { cwnd: cwnd_before, ssthresh, from: sent.0, ..Undo::default() };
            self.prr = Prr { start_flight: cwnd.min(sent.1 - sent.0).max(1), ..Prr::default() };
            if let Algorithm::Cubic(cubic) = &mut self.algorithm {
                self.window.ssthresh = cubic.on_congestion(cwnd, mss);
                self.window.cwnd = cwnd.min(in_flight + mss);
            }
        }
        if phase == Phase::Timeout {
            // RFC 5682, section 3.1, step 1: during a repair, the late arrival of a segment that was
            // sent once does not show that nothing was lost. A repeated time-out changes nothing.
            self.undo.allows_frto = match self.phase {
                Phase::Timeout => self.undo.allows_frto && self.undo.from == sent.0,
                before => before == Phase::Open,
            };
            self.window.cwnd = mss;
            if let Algorithm::Cubic(cubic) = &mut self.algorithm {
                cubic.on_timeout();
            }
        }
        if phase > self.phase || phase == Phase::Timeout {
            (self.phase, self.phase_end) = (phase, sent.1);
        }
    }

    /// Ends the phase if `ack` has reached its end. Returns whether a repair ended.
    pub fn leave_if_done(&mut self, ack: Seq) -> bool {
        if self.phase == Phase::Open || ack < self.phase_end {
            return false;
        }
        if self.phase != Phase::Timeout && matches!(self.algorithm, Algorithm::Cubic(_)) {
            self.window.cwnd = self.window.ssthresh;
        }
        std::mem::replace(&mut self.phase, Phase::Open) != Phase::Reducing
    }

    /// Counts evidence of needless retransmissions. Returns whether all of them were.
    pub fn all_needless(&mut self, dsack: Option<(Seq, Seq)>, too_soon: u32) -> bool {
        let ours = |&(start, end): &(Seq, Seq)| start >= self.undo.from && end <= self.phase_end;
        let found = [dsack.filter(ours).map_or(0, |(start, end)| end - start), too_soon];
        for (total, more) in self.undo.needless.iter_mut().zip(found) {
            *total = total.saturating_add(more);
        }
        found != [0; 2] && self.undo.needless.iter().any(|&bytes| bytes >= self.undo.retransmitted)
    }

    /// Whether a time-out is spurious if data from `start` on, sent once before it, has arrived.
    pub fn disproves_timeout(&self, start: Seq) -> bool {
        self.phase == Phase::Timeout && self.undo.allows_frto && start < self.phase_end
    }

    /// Whether a recovery has begun that has not yet sent anything again.
    pub fn has_repaired_nothing(&self) -> bool {
        self.phase >= Phase::Recovery && self.undo.retransmitted == 0
    }

    /// Goes back to the window before the latest recovery. Returns whether there was one to undo.
    pub fn undo(&mut self) -> bool {
        let Undo { cwnd, ssthresh, .. } = std::mem::take(&mut self.undo);
        if cwnd > 0 {
            self.window = Window { cwnd: self.window.cwnd.max(cwnd), ssthresh };
            self.phase = Phase::Open;
        }
        cwnd > 0
    }

    /// Whether `ack` starts a round trip, which then lasts until `next` is acknowledged.
    pub fn starts_round(&mut self, ack: Seq, next: Seq) -> bool {
        let starts = ack > self.round_end;
        if starts {
            self.round_end = next;
        }
        starts
    }

    pub fn on_ack(&mut self, ack: &AckEvent, sample: Option<RateSample>) {
        let Window { cwnd, ssthresh } = self.window;
        // A window that is not used does not grow (RFC 7661).
        let limited = self.limited || (cwnd < ssthresh && cwnd / 2 < self.peak);
        match (&mut self.algorithm, self.phase) {
            (Algorithm::Bbr(bbr), _) => bbr.on_ack(&mut self.window, ack, sample),
            (Algorithm::Cubic(cubic), Phase::Open | Phase::Timeout) => {
                cubic.on_ack(&mut self.window, ack, limited);
            }
            (Algorithm::Cubic(_), _) => {
                self.window.cwnd = ack.in_flight + self.prr.allow(ack, ssthresh)
            }
        }
        self.window.cwnd = self.window.cwnd.min(MAX_WINDOW);
        self.known.window = self.window.cwnd;
        if ack.new_round {
            let in_flight = ack.in_flight + ack.bytes;
            (self.peak, self.limited) = (in_flight, self.limited && in_flight >= cwnd / 2);
        }
    }

    pub fn on_window_full(&mut self) {
        (self.limited, self.held_back) = (true, false);
    }

    pub fn on_ran_dry(&mut self, in_flight: u32) {
        self.limited &= in_flight >= self.window.cwnd / 2;
        self.held_back = false;
    }

    /// Sending starts again after `idle` with nothing in flight (RFC 2861, section 3.2).
    pub fn on_restart(&mut self, idle: Micros, rtt: &Rtt, mss: u32) {
        self.unpaced = self.unpaced.max(initial_window(mss));
        let halvings = idle / rtt.timeout(0);
        if self.paced && halvings > 0 && matches!(self.algorithm, Algorithm::Cubic(_)) {
            let Window { cwnd, ssthresh } = self.window;
            let cwnd_after = (cwnd >> halvings.min(31)).max(cwnd.min(initial_window(mss)));
            self.window = Window { cwnd: cwnd_after, ssthresh: ssthresh.max(cwnd / 4 * 3) };
        }
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.unpaced > 0 || self.send_at <= now + PACING_HORIZON
    }

    /// Whether the pace allows a frame that is otherwise ready.
    pub fn may_send(&mut self, now: Instant) -> bool {
        self.held_back |= !self.is_due(now);
        self.is_due(now)
    }

    /// The largest frame: a millisecond's worth, or more on a path too short for bursts to matter.
    pub fn burst(&self, rtt: &Rtt, mss: u32) -> u32 {
        let by_rate = self.pacing_rate(rtt).map_or(u32::MAX, |rate| (rate * MILLI as f32) as u32);
        let by_distance = 65536 >> (rtt.least() / 512).min(31);
        by_rate.saturating_add(by_distance).max(self.unpaced).max(2 * mss).min(65536)
    }

    pub fn on_sent(&mut self, now: Instant, len: u32, again: bool, in_flight: u32, rtt: &Rtt) {
        self.prr.sent = self.prr.sent.saturating_add(len);
        self.peak = self.peak.max(in_flight);
        if again {
            self.undo.retransmitted = self.undo.retransmitted.saturating_add(len);
        }
        let paced = len.saturating_sub(self.unpaced);
        self.unpaced = self.unpaced.saturating_sub(len);
        if let Some(rate) = self.pacing_rate(rtt) {
            let gap =
                (paced as f32 / rate).min(rtt.timeout(0) as f32 / 2.0) + self.send_at_fraction;
            self.send_at_fraction = gap - gap as Micros as f32;
            let gap = gap as Micros;
            // Time lost to a late timer is made up, or BBR would measure it and slow down further.
            let credit = if self.held_back { (rtt.smoothed() / 2).min(CATCH_UP) } else { 0 };
            self.send_at =
                self.send_at.max(Instant(now.0.saturating_sub(credit.max(gap / 2).into()))) + gap;
        }
    }

    /// Bytes per microsecond.
    fn pacing_rate(&self, rtt: &Rtt) -> Option<f32> {
        if !self.paced || rtt.smoothed() == 0 {
            return None;
        }
        let Window { cwnd, ssthresh } = self.window;
        let window_rate = cwnd as f32 / rtt.smoothed() as f32;
        Some(match &self.algorithm {
            Algorithm::Bbr(bbr) => bbr.pacing_rate(window_rate),
            Algorithm::Cubic(_) if cwnd < ssthresh / 2 => 2.5 * window_rate,
            Algorithm::Cubic(_) => 1.25 * self.path_window() as f32 / rtt.smoothed() as f32,
        })
    }
}

impl Prr {
    /// What may be sent for this ACK, in whole segments.
    fn allow(&mut self, ack: &AckEvent, ssthresh: u32) -> u32 {
        self.delivered = self.delivered.saturating_add(ack.bytes);
        let allowed = if ack.in_flight > ssthresh {
            let share =
                u64::from(self.delivered) * u64::from(ssthresh) / u64::from(self.start_flight);
            share.saturating_sub(self.sent.into()).min(MAX_WINDOW.into()) as u32
        } else {
            let extra = if ack.advanced && !ack.lost { ack.mss } else { 0 };
            let limit = self.delivered.saturating_sub(self.sent).max(ack.bytes);
            (ssthresh - ack.in_flight).min(limit.saturating_add(extra))
        };
        allowed.max(u32::from(self.sent == 0)).next_multiple_of(ack.mss)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pacing_keeps_its_rate_when_a_gap_is_no_whole_microsecond() {
        // 2.5 windows of 3 MB in 10 ms are 6 Gbit/s, or 1.93 µs for each segment.
        let (mut congestion, mut rtt) =
            (Congestion::new(Some(CongestionControl::Cubic), 1448, Seq(0)), Rtt::default());
        congestion.window.cwnd = 3_000_000;
        rtt.sample(Instant(0), 10 * MILLI);
        (0..1000).for_each(|_| congestion.on_sent(Instant(0), 1448, false, 0, &rtt));
        assert_eq!(congestion.send_at, Instant(1930));
    }
}
