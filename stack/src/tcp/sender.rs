//! The sending half of an end: its state and its timers.
//!
//! [`plan`](super::plan) decides what it sends next, and [`ack`](super::ack) what an ACK means. Here is
//! what silence means: the reordering timer, the tail loss probe, the time-out and the window probe.

use super::congestion::event::AckEvent;
use super::congestion::{Congestion, KnownPath, Phase};
use super::delivery::RateMeter;
use super::list::ListPool;
use super::options::Options;
use super::pipe::Ledger;
use super::pmtu::PathMtu;
use super::rack::Rack;
use super::rtt::Rtt;
use super::scoreboard::{Mark, Scoreboard, SentRange};
use super::timers::{Timer, Timers};
use crate::port::PortId;
use crate::seq::Seq;
use crate::time::{Instant, MILLI, Micros};

pub const DUPLICATE_THRESHOLD: u32 = 3;
/// Time-outs in a row after which the path may be dropping large segments without a word.
const BLACK_HOLE_AFTER: u8 = 3;
/// The least time between two retransmissions that are [hastened](Sender::hasten).
const HASTEN_INTERVAL: Micros = 100 * MILLI;
/// The least time for a further ACK to show that a receiver has kept what it SACKed.
const RENEGING_TIME: Micros = 10 * MILLI;
/// The longest that a receiver delays the ACK of a lone segment.
const DELAYED_ACK: Micros = 200 * MILLI;

#[derive(PartialEq, Eq)]
pub enum Expiry {
    None,
    /// Ask the peer for its window.
    ProbeWindow,
    TimedOut,
}

/// The tail loss probe (RFC 8985, section 7).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Probe {
    Armed,
    Due,
    Spent,
}

#[derive(Clone, Copy)]
pub struct RestingSender {
    pub window_seq: Seq,
    pub max_window: u32,
    pub rtt: Rtt,
    /// The largest segment that the path was found to carry.
    pub path_mss: u16,
    pub known_path: KnownPath,
}

pub struct Sender {
    /// SND.NXT.
    pub next: Seq,
    /// SND.WL1.
    pub(super) window_seq: Seq,
    pub max_window: u32,
    pub path: PathMtu,
    pub(super) board: Scoreboard,
    pub rtt: Rtt,
    pub(super) rack: Rack,
    pub(super) meter: RateMeter,
    pub congestion: Congestion,
    /// When the retransmission timer was last started.
    pub(super) timer_from: Instant,
    pub(super) last_sent: Instant,
    pub(super) backoff: u8,
    /// When bytes last went to the peer by another way. An ACK of what had been sent by then may be
    /// for those, and so says nothing of the path.
    pub untimed_until: Option<Instant>,
    /// Time-outs in a row.
    pub retries: u8,
    pub(super) probe: Probe,
    /// The end of a probe that was a retransmission, until it is known whether it repaired a loss.
    pub(super) probe_end: Option<Seq>,
    /// The least wait for a probe.
    probe_floor: Micros,
    /// Stands in for SACKs if the ends did not agree on them.
    pub(super) duplicate_acks: u16,
    pub(super) sack: bool,
    /// The next new data carries CWR.
    pub cwr_due: bool,
}

impl Sender {
    pub fn new(
        ledger: &Ledger,
        RestingSender { window_seq, max_window, rtt, path_mss, known_path }: RestingSender,
        Options { mss, sack, .. }: Options,
        mut congestion: Congestion,
        probe_floor: Micros,
        payer: PortId,
    ) -> Self {
        congestion.known = known_path;
        Self {
            next: ledger.delivered,
            window_seq,
            max_window,
            path: PathMtu::new(mss, path_mss),
            board: Scoreboard::new(payer),
            rtt,
            rack: Rack::new(ledger.delivered),
            meter: RateMeter::default(),
            congestion,
            timer_from: Instant(0),
            last_sent: Instant(0),
            backoff: 0,
            untimed_until: None,
            retries: 0,
            probe: Probe::Armed,
            probe_end: None,
            probe_floor,
            duplicate_acks: 0,
            sack,
            cwr_due: false,
        }
    }

    /// What must be kept of it once all is delivered.
    pub fn rest(&self) -> RestingSender {
        let Self { window_seq, max_window, rtt, .. } = *self;
        let (path_mss, known_path) = (self.path.working(), self.congestion.known);
        RestingSender { window_seq, max_window, rtt, path_mss, known_path }
    }

    #[inline]
    pub fn mss(&self) -> u32 {
        self.path.mss().into()
    }

    /// Whether it has timed out, and the peer has acknowledged nothing since.
    #[inline]
    pub fn is_stalled(&self) -> bool {
        self.retries > 0
    }

    pub fn sacked(&self) -> u32 {
        self.board.bytes(Mark::Sacked)
    }

    pub fn is_repairing(&self) -> bool {
        self.congestion.phase != Phase::Open
    }

    pub fn in_flight(&self) -> u32 {
        let left_the_network = u32::from(self.duplicate_acks) * self.mss();
        self.board.bytes(Mark::InFlight).saturating_sub(left_the_network)
    }

    /// Makes segments smaller for a while, and sends again what was too large.
    pub fn shrink_segments(
        &mut self,
        now: Instant,
        mss: u16,
        sent_ranges: &mut ListPool<SentRange>,
    ) {
        if self.path.on_too_big(now, mss) {
            let too_large =
                |range: &SentRange| range.mark == Mark::InFlight && range.len() > mss.into();
            self.board.remark(sent_ranges, |range| {
                Some(if too_large(range) { Mark::Lost } else { range.mark })
            });
        }
    }

    pub fn event(&self, now: Instant) -> AckEvent {
        let (mss, srtt) = (self.mss(), self.rtt.smoothed());
        let burst = self.congestion.burst(&self.rtt, mss);
        AckEvent { now, in_flight: self.in_flight(), srtt, mss, burst, ..AckEvent::default() }
    }

    pub fn detect_loss(&mut self, now: Instant, sent_ranges: &mut ListPool<SentRange>) -> bool {
        let repairing = self.congestion.phase >= Phase::Recovery;
        if !repairing && self.sacked() == 0 {
            self.rack.deadline = Instant::NEVER;
            return false;
        }
        let eager = repairing || self.sacked() >= DUPLICATE_THRESHOLD * self.mss();
        self.rack.detect(now, &self.rtt, eager, &mut self.board, sent_ranges)
            && !self.lost_only_probe(sent_ranges)
    }

    /// The loss of a path MTU probe alone is no sign of congestion (RFC 4821, section 7.6.2).
    fn lost_only_probe(&self, sent_ranges: &ListPool<SentRange>) -> bool {
        let first = self.board.iter(sent_ranges).find(|range| range.mark == Mark::Lost);
        first.is_some_and(|range| self.path.is_probe(range.start, self.board.bytes(Mark::Lost)))
    }

    pub fn reduce(&mut self, phase: Phase, acked: Seq) {
        self.cwr_due |= self.congestion.phase == Phase::Open;
        self.probe_end = None;
        self.congestion.enter(phase, (acked, self.next), self.in_flight(), self.mss());
    }

    /// When pacing lets the next frame go, if one could be waiting for that.
    pub(super) fn pacing_deadline(&self, now: Instant, ledger: &Ledger) -> Instant {
        let waiting = self.next != ledger.end() || self.board.bytes(Mark::Lost) > 0;
        if waiting && !self.congestion.is_due(now) {
            self.congestion.send_at
        } else {
            Instant::NEVER
        }
    }

    /// Its pipe has something to send, where it had nothing.
    pub fn resume(&mut self, now: Instant) {
        self.start_timer(now);
        self.restart_window(now);
    }

    /// Sending starts again with nothing in flight.
    pub(super) fn restart_window(&mut self, now: Instant) {
        if self.board.is_empty() && self.congestion.phase == Phase::Open {
            self.congestion.on_restart(now.since(self.last_sent), &self.rtt, self.mss());
            self.last_sent = now;
        }
    }

    /// The writer of its pipe is a TCP too, and has sent so much since a pause without an ACK.
    pub fn on_first_flight(&mut self, bytes: u32) {
        self.congestion.on_first_flight(bytes, self.mss());
    }

    /// Bytes up to `end` are in flight, though they have left by another way.
    pub fn adopt(&mut self, now: Instant, end: Seq, sent_ranges: &mut ListPool<SentRange>) {
        if end > self.next && self.board.has_room(sent_ranges) {
            let (stamp, mark) = (self.meter.stamp(now, true), Mark::InFlight);
            let range = SentRange {
                start: self.next,
                end,
                sent_at: now,
                stamp,
                mark,
                retransmitted: false,
            };
            self.board.push(sent_ranges, range);
            self.congestion.widen(range.len());
            (self.next, self.untimed_until) = (end, Some(now));
            (self.timer_from, self.last_sent) = (now, now);
        }
    }

    pub fn start_timer(&mut self, now: Instant) {
        self.timer_from = now;
    }

    /// Those that [`expire`](Self::expire) runs.
    #[inline]
    pub(super) fn timers(&self, ledger: &Ledger) -> Timers {
        let mut timers = Timers::STOPPED;
        if !ledger.is_settled() {
            timers.set(Timer::Reordering, self.rack.deadline);
            timers.set(Timer::LossProbe, self.probe_at());
            timers.set(Timer::Retransmission, self.timeout_at());
        }
        timers
    }

    pub(super) fn expire(
        &mut self,
        now: Instant,
        ledger: &Ledger,
        sent_ranges: &mut ListPool<SentRange>,
    ) -> Expiry {
        let timers = self.timers(ledger);
        if timers.is_due(Timer::Reordering, now) && self.detect_loss(now, sent_ranges) {
            self.reduce(Phase::Recovery, ledger.delivered);
            self.congestion.on_ack(&AckEvent { lost: true, ..self.event(now) }, None);
            self.timer_from = now;
        } else if timers.is_due(Timer::LossProbe, now) {
            self.probe = Probe::Due;
            if timers.is_due(Timer::Retransmission, now) {
                self.timer_from = now;
            }
        } else if timers.is_due(Timer::Retransmission, now) {
            return self.time_out(now, ledger, sent_ranges);
        }
        Expiry::None
    }

    /// Whether [`expire`](Self::expire) would time out.
    #[inline]
    pub fn times_out(&self, now: Instant, ledger: &Ledger) -> bool {
        !ledger.is_settled() && now >= self.timeout_at()
    }

    /// The time from one time-out to the next.
    pub fn timeout(&self) -> Micros {
        self.rtt.timeout(self.backoff)
    }

    /// Sends the first segment again without waiting for the timer, since the path may be back.
    pub fn hasten(&mut self, now: Instant, sent_ranges: &mut ListPool<SentRange>) {
        if now >= self.last_sent + HASTEN_INTERVAL.max(self.rtt.smoothed()) {
            self.mark_all_lost(sent_ranges);
        }
    }

    /// Times out at once and backs off from the start, as all that is in flight took the wrong way.
    pub fn restart(&mut self, now: Instant) {
        (self.backoff, self.retries, self.probe) = (0, 0, Probe::Spent);
        self.time_out_by(now);
    }

    /// Brings the time-out forward if the peer has discarded data that it had SACKed, since nothing else
    /// repairs that.
    pub fn check_reneging(&mut self, now: Instant, sent_ranges: &ListPool<SentRange>) {
        if self.has_reneged(sent_ranges) {
            self.time_out_by(now + RENEGING_TIME.max(self.rtt.smoothed() / 2));
            self.probe = Probe::Spent;
        }
    }

    /// A receiver may discard what it has SACKed (RFC 2018, section 8).
    fn has_reneged(&self, sent_ranges: &ListPool<SentRange>) -> bool {
        self.board.iter(sent_ranges).next().is_some_and(|range| range.mark == Mark::Sacked)
    }

    fn time_out_by(&mut self, at: Instant) {
        self.timer_from = self.timer_from.min(Instant(at.0.saturating_sub(self.timeout().into())));
    }

    fn timeout_at(&self) -> Instant {
        self.timer_from + self.timeout()
    }

    fn probe_at(&self) -> Instant {
        let (in_flight, srtt) = (self.in_flight(), self.rtt.smoothed());
        let in_order =
            self.congestion.phase != Phase::Timeout && self.rack.deadline == Instant::NEVER;
        if !self.sack || self.probe != Probe::Armed || in_flight == 0 || srtt == 0 || !in_order {
            return Instant::NEVER;
        }
        // A receiver that has a hole does not delay its ACKs.
        let lone = in_flight <= self.mss() && self.sacked() == 0;
        let wait = 2 * srtt + if lone { DELAYED_ACK } else { self.probe_floor };
        // RFC 8985, section 7.2: a probe goes in the place of a time-out that would come sooner.
        (self.last_sent.max(self.timer_from) + wait).min(self.timeout_at())
    }

    fn time_out(
        &mut self,
        now: Instant,
        ledger: &Ledger,
        sent_ranges: &mut ListPool<SentRange>,
    ) -> Expiry {
        self.retries = self.retries.saturating_add(1);
        (self.backoff, self.timer_from) = (self.backoff.saturating_add(1), now);
        (self.probe, self.duplicate_acks, self.rack.deadline) = (Probe::Spent, 0, Instant::NEVER);
        let closed = ledger.edge <= ledger.delivered && ledger.held() > 0;
        if !closed && !self.board.is_empty() {
            self.reduce(Phase::Timeout, ledger.delivered);
        }
        if !closed && self.retries >= BLACK_HOLE_AFTER {
            self.path.on_black_hole(ledger.held());
        }
        self.mark_all_lost(sent_ranges);
        if closed { Expiry::ProbeWindow } else { Expiry::TimedOut }
    }

    fn mark_all_lost(&mut self, sent_ranges: &mut ListPool<SentRange>) {
        let reneged = self.has_reneged(sent_ranges);
        let keep = |range: &SentRange| range.mark == Mark::Sacked && !reneged;
        self.board
            .remark(sent_ranges, |range| Some(if keep(range) { Mark::Sacked } else { Mark::Lost }));
    }
}
