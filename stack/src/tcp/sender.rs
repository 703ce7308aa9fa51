//! The sending half of a stream: what goes next, and what ACKs and silence mean.

use super::congestion::{AckEvent, Congestion, Phase};
use super::delivery::{Delivered, RateMeter};
use super::list::Slab;
use super::rack::Rack;
use super::rtt::Rtt;
use super::scoreboard::{Mark, Run, Scoreboard};
use super::{Flags, Segment, Seq};
use crate::arena::Ledger;
use crate::time::{Instant, MILLI, Micros, SECOND};

const DUPLICATE_THRESHOLD: u32 = 3;
/// Time-outs in a row after which the end is given up, as by Linux: some 15 minutes.
const MAX_RETRIES: u8 = 15;
/// The longest that a receiver delays the ACK of a lone segment.
const DELAYED_ACK: Micros = 200 * MILLI;
/// How long a smaller segment size is kept before the full one is tried again (RFC 1191).
const PATH_LIFETIME: Micros = 600 * SECOND;

/// A segment to send.
#[derive(Clone, Copy)]
pub struct Plan {
    pub seq: Seq,
    /// In sequence numbers: a FIN counts.
    pub len: u32,
    pub again: bool,
}

pub enum Expiry {
    None,
    /// Ask the end for its window.
    ProbeWindow,
    GiveUp,
}

/// The tail loss probe (RFC 8985, section 7).
#[derive(Clone, Copy, PartialEq, Eq)]
enum Probe {
    Armed,
    Due,
    Spent,
}

pub struct Sender {
    /// SND.NXT.
    pub next: Seq,
    /// SND.WL1.
    window_seq: Seq,
    pub max_window: u32,
    /// The payload of a full segment, as agreed and as the path allows.
    full_mss: u16,
    mss: u16,
    path_until: Instant,
    board: Scoreboard,
    pub rtt: Rtt,
    rack: Rack,
    meter: RateMeter,
    pub congestion: Congestion,
    /// When the retransmission timer was last started.
    timer_from: Instant,
    last_sent: Instant,
    backoff: u8,
    /// Time-outs in a row.
    pub retries: u8,
    probe: Probe,
    /// The end of a probe that was a retransmission, until it is known whether it repaired a loss.
    probe_end: Option<Seq>,
    /// The least wait for a probe.
    probe_floor: Micros,
    /// Stands in for SACKs if the ends did not agree on them.
    duplicate_acks: u16,
    sack: bool,
    /// The next new data carries CWR.
    pub cwr_due: bool,
}

impl Sender {
    pub fn new(
        ledger: &Ledger,
        window_seq: Seq,
        mss: u16,
        sack: bool,
        congestion: Congestion,
        probe_floor: Micros,
    ) -> Self {
        Self {
            next: ledger.delivered,
            window_seq,
            max_window: ledger.edge - ledger.delivered,
            full_mss: mss,
            mss,
            path_until: Instant::NEVER,
            board: Scoreboard::default(),
            rtt: Rtt::default(),
            rack: Rack::new(ledger.delivered),
            meter: RateMeter::default(),
            congestion,
            timer_from: Instant(0),
            last_sent: Instant(0),
            backoff: 0,
            retries: 0,
            probe: Probe::Armed,
            probe_end: None,
            probe_floor,
            duplicate_acks: 0,
            sack,
            cwr_due: false,
        }
    }

    pub fn mss(&self) -> u32 {
        self.mss.into()
    }

    pub fn sacked(&self) -> u32 {
        self.board.bytes(Mark::Sacked)
    }

    pub fn in_flight(&self) -> u32 {
        let left_the_network = u32::from(self.duplicate_acks) * self.mss();
        self.board.bytes(Mark::InFlight).saturating_sub(left_the_network)
    }

    /// Something is owed where nothing was.
    pub fn start_timer(&mut self, now: Instant) {
        self.timer_from = now;
    }

    /// Takes the window from a segment, unless a later one has been seen.
    fn on_window(&mut self, ledger: &mut Ledger, segment: &Segment, window: u32) {
        let edge = segment.ack + window;
        let same = segment.seq == self.window_seq && (edge > ledger.edge || window == 0);
        if segment.ack > ledger.delivered || segment.seq > self.window_seq || same {
            (ledger.edge, self.window_seq) = (edge, segment.seq);
            self.max_window = self.max_window.max(window);
        }
    }

    /// `segment.ack` must lie between what was acknowledged and what was sent.
    pub fn on_ack(
        &mut self,
        now: Instant,
        ledger: &mut Ledger,
        segment: &Segment,
        window: u32,
        ecn: bool,
        runs: &mut Slab<Run>,
    ) {
        let (ack, old_edge) = (segment.ack, ledger.edge);
        let advanced = ack - ledger.delivered;
        self.on_window(ledger, segment, window);
        if ledger.edge <= ack {
            // An end that answers with a closed window may keep it closed for ever.
            self.retries = 0;
        } else if old_edge <= ledger.delivered {
            (self.backoff, self.timer_from) = (0, now);
        }
        ledger.delivered = ack;
        let dsack = duplicate_block(segment).filter(|_| self.sack);
        if self.board.is_empty() && dsack.is_none() {
            return;
        }

        let bare = advanced == 0 && segment.seq_len() == 0 && ledger.edge == old_edge;
        let mut acked = self.deliver(now, segment, runs);
        let rtt = acked.rtt(now).filter(|_| self.sack || !acked.retransmitted);
        if let Some(rtt) = rtt {
            self.rtt.sample(now, rtt);
        }
        if advanced > 0 {
            (self.timer_from, self.backoff, self.retries) = (now, 0, 0);
        }
        if acked.bytes > 0 && self.probe == Probe::Spent {
            self.probe = Probe::Armed;
        }
        self.undo_if_needless(dsack, &acked, runs);
        if self.congestion.leave_if_done(ack) {
            self.rack.on_recovered();
        }

        let lost = match self.sack {
            true => self.detect_loss(now, runs),
            false => self.count_duplicates(ack, advanced, bare, &mut acked, runs),
        };
        let probe_repaired = self.judge_probe(ack, dsack.is_some(), bare);
        if lost {
            self.reduce(Phase::Recovery, ack);
        } else if probe_repaired
            || (ecn && segment.flags.has(Flags::ECE) && self.is_past_reduction(ack))
        {
            self.reduce(Phase::Reducing, ack);
        }
        if acked.bytes > 0 || lost {
            let sample = self.meter.sample(now, &acked, self.rtt.least());
            let event = AckEvent {
                bytes: acked.bytes,
                rtt,
                new_round: self.congestion.starts_round(ack, self.next),
                advanced: advanced > 0,
                lost,
                ..self.event(now)
            };
            self.congestion.on_ack(&event, sample);
        }
    }

    /// The next segment, if the windows and the pace allow one. New data stops at `end`.
    pub fn plan(
        &mut self,
        now: Instant,
        ledger: &Ledger,
        end: Seq,
        max_frame: u32,
        runs: &Slab<Run>,
    ) -> Option<Plan> {
        let (mss, in_flight) = (self.mss(), self.in_flight());
        // A FIN needs no room in the window.
        let edge = if ledger.edge >= ledger.received { ledger.end() } else { ledger.edge };
        let repair = (self.board.bytes(Mark::Lost) > 0)
            .then(|| self.board.iter(runs).find(|run| run.mark == Mark::Lost))
            .flatten()
            .map(|run| Plan {
                seq: run.start,
                len: run.end.min(edge).beyond(run.start),
                again: true,
            });
        let fresh = Plan { seq: self.next, len: end.min(edge).beyond(self.next), again: false };
        let wanted =
            repair.or(self.board.has_room(runs).then_some(fresh)).filter(|plan| plan.len > 0);
        if self.probe == Probe::Due {
            return wanted.map(|plan| plan.cut(mss, ledger)).or_else(|| self.tail(edge, runs));
        }
        let Some(wanted) = wanted else {
            if in_flight < self.congestion.cwnd() {
                self.meter.ran_dry(in_flight);
                self.congestion.on_ran_dry(in_flight);
            }
            return None;
        };
        if self.board.is_empty() && self.congestion.phase == Phase::Open {
            self.congestion.on_restart(now.since(self.last_sent), &self.rtt, mss);
            self.last_sent = now;
        }

        let whole = |bytes: u32| bytes - bytes % mss;
        let cwnd = self.congestion.cwnd();
        let quota = if in_flight == 0 { cwnd.max(mss) } else { cwnd.saturating_sub(in_flight) };
        let full = wanted
            .cut(whole(max_frame.min(self.congestion.burst(&self.rtt, mss))).max(mss), ledger);
        let plan = if quota >= full.len { full } else { full.cut(whole(quota), ledger) };
        // While plenty of ACKs are on their way, wait for them rather than send a small frame.
        let defer = plan.len < full.len && quota < cwnd / 4 && self.congestion.phase == Phase::Open;
        if plan.len == 0 || defer {
            self.congestion.on_window_full();
            return None;
        }
        self.congestion.may_send(now).then_some(plan)
    }

    pub fn on_sent(&mut self, now: Instant, plan: Plan, runs: &mut Slab<Run>) {
        let (start, end) = (plan.seq, plan.seq + plan.len);
        if self.board.is_empty() {
            self.timer_from = now;
        }
        let stamp = self.meter.stamp(now, self.board.is_empty());
        let sent = Run {
            start,
            end,
            sent_at: now,
            stamp,
            mark: Mark::InFlight,
            retransmitted: plan.again,
        };
        if plan.again {
            self.board.update(runs, (start, end), false, |run| {
                *run = Run { start: run.start, end: run.end, ..sent };
            });
        } else {
            self.board.push(runs, sent);
            (self.next, self.cwr_due) = (end, false);
        }
        if self.probe == Probe::Due {
            (self.probe, self.timer_from) = (Probe::Spent, now);
            self.probe_end = (plan.again && self.congestion.phase == Phase::Open).then_some(end);
        }
        self.last_sent = now;
        self.congestion.on_sent(now, plan.len, plan.again, self.in_flight(), &self.rtt);
    }

    /// When [`expire`](Self::expire) has something to do.
    pub fn deadline(&self, ledger: &Ledger) -> Instant {
        match ledger.is_settled() {
            true => Instant::NEVER,
            false => self.timeout_at().min(self.probe_at()).min(self.rack.deadline),
        }
    }

    /// When pacing lets the next frame go, if one could be waiting for that.
    pub fn pacing_deadline(&self, now: Instant, ledger: &Ledger) -> Instant {
        let waiting = self.next != ledger.end() || self.board.bytes(Mark::Lost) > 0;
        if waiting && !self.congestion.may_send(now) {
            self.congestion.send_at
        } else {
            Instant::NEVER
        }
    }

    pub fn expire(&mut self, now: Instant, ledger: &Ledger, runs: &mut Slab<Run>) -> Expiry {
        if now >= self.path_until {
            (self.mss, self.path_until) = (self.full_mss, Instant::NEVER);
        }
        if now < self.deadline(ledger) {
            return Expiry::None;
        }
        if now >= self.rack.deadline && self.detect_loss(now, runs) {
            self.reduce(Phase::Recovery, ledger.delivered);
            self.congestion.on_ack(&AckEvent { lost: true, ..self.event(now) }, None);
            self.timer_from = now;
        } else if now >= self.timeout_at() {
            return self.time_out(now, ledger, runs);
        } else if now >= self.probe_at() {
            self.probe = Probe::Due;
        }
        Expiry::None
    }

    /// Makes segments smaller for a while, and sends again what was too large.
    pub fn shrink_segments(&mut self, now: Instant, mss: u16, runs: &mut Slab<Run>) {
        if mss < self.mss {
            (self.mss, self.path_until) = (mss, now + PATH_LIFETIME);
            let too_large = |run: &Run| run.mark == Mark::InFlight && run.len() > mss.into();
            self.board.remark(runs, |run| Some(if too_large(run) { Mark::Lost } else { run.mark }));
        }
    }

    pub fn free(&mut self, runs: &mut Slab<Run>) {
        self.board.clear(runs);
    }

    fn event(&self, now: Instant) -> AckEvent {
        let (mss, srtt) = (self.mss(), self.rtt.smoothed());
        let burst = self.congestion.burst(&self.rtt, mss);
        AckEvent { now, in_flight: self.in_flight(), srtt, mss, burst, ..AckEvent::default() }
    }

    /// Enters an ACK and its SACK blocks in the scoreboard.
    fn deliver(&mut self, now: Instant, segment: &Segment, runs: &mut Slab<Run>) -> Delivered {
        let (mut acked, mut highest) = (Delivered::default(), segment.ack);
        let mut note = |run: &Run| {
            acked.add(now, self.rtt.least(), run);
            self.rack.check_order(run);
        };
        self.board.acknowledge(runs, segment.ack, &mut note);
        for &(start, end) in segment.sacks.iter().flatten().filter(|_| self.sack) {
            let (start, end) = (Seq(start), Seq(end));
            if end.is_within(segment.ack, self.next)
                && start.is_within(segment.ack, end)
                && start != end
            {
                highest = highest.max(end);
                self.board.update(runs, (start, end), true, |run| {
                    note(run);
                    run.mark = Mark::Sacked;
                });
            }
        }
        self.rack.on_ack(now, segment.ack, highest, acked.newest);
        acked
    }

    fn undo_if_needless(
        &mut self,
        dsack: Option<(Seq, Seq)>,
        acked: &Delivered,
        runs: &mut Slab<Run>,
    ) {
        if dsack.is_some() || acked.needless > 0 {
            self.rack.on_needless(self.next);
        }
        // F-RTO (RFC 5682): data that was sent once, before the time-out, has arrived after all.
        let late = self.congestion.phase == Phase::Timeout
            && self.sack
            && acked.first_original.is_some_and(|start| start < self.congestion.phase_end);
        let reordered = self.congestion.has_repaired_nothing() && self.board.bytes(Mark::Lost) == 0;
        let needless = self.congestion.all_needless(dsack, acked.needless);
        if (late || reordered || needless) && self.congestion.undo() {
            let unmark = |run: &Run| if run.mark == Mark::Lost { Mark::InFlight } else { run.mark };
            self.board.remark(runs, |run| Some(unmark(run)));
        }
    }

    fn detect_loss(&mut self, now: Instant, runs: &mut Slab<Run>) -> bool {
        let repairing = self.congestion.phase >= Phase::Recovery;
        if !repairing && self.sacked() == 0 {
            self.rack.deadline = Instant::NEVER;
            return false;
        }
        let eager = repairing || self.sacked() >= DUPLICATE_THRESHOLD * self.mss();
        self.rack.detect(now, &self.rtt, eager, &mut self.board, runs)
    }

    /// NewReno (RFC 6582). Returns whether the first segment is newly thought lost.
    fn count_duplicates(
        &mut self,
        ack: Seq,
        advanced: u32,
        duplicate: bool,
        acked: &mut Delivered,
        runs: &mut Slab<Run>,
    ) -> bool {
        let (mss, recovering) = (self.mss(), self.congestion.phase == Phase::Recovery);
        let lost = if duplicate && self.congestion.phase != Phase::Timeout {
            self.duplicate_acks = self.duplicate_acks.saturating_add(1);
            acked.bytes = mss;
            !recovering && u32::from(self.duplicate_acks) >= DUPLICATE_THRESHOLD
        } else if advanced > 0 {
            let counted = (advanced / mss).saturating_sub(1).min(self.duplicate_acks.into());
            acked.bytes = acked.bytes.saturating_sub(counted * mss);
            self.duplicate_acks = if recovering { self.duplicate_acks - counted as u16 } else { 0 };
            recovering
        } else {
            false
        };
        if lost {
            self.board.update(runs, (ack, ack + mss), false, |run| run.mark = Mark::Lost);
        }
        lost
    }

    /// Whether a probe turns out to have repaired a loss (RFC 8985, section 7.4).
    fn judge_probe(&mut self, ack: Seq, dsack: bool, bare: bool) -> bool {
        let judged =
            self.probe_end.take_if(|&mut end| ack > end || (ack == end && (dsack || bare)));
        judged.is_some_and(|end| ack > end && !dsack)
    }

    /// ECE keeps coming until the data that carries CWR has arrived (RFC 3168, section 6.1.2).
    fn is_past_reduction(&self, ack: Seq) -> bool {
        !self.cwr_due && ack != self.congestion.phase_end
    }

    fn reduce(&mut self, phase: Phase, acked: Seq) {
        self.cwr_due |= self.congestion.phase == Phase::Open;
        self.probe_end = None;
        self.congestion.enter(phase, (acked, self.next), self.in_flight(), self.mss());
    }

    fn timeout_at(&self) -> Instant {
        self.timer_from + self.rtt.timeout(self.backoff)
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
        self.last_sent.max(self.timer_from) + wait
    }

    /// The last segment that is not SACKed, as a probe.
    fn tail(&mut self, edge: Seq, runs: &Slab<Run>) -> Option<Plan> {
        let last = self.board.iter(runs).filter(|run| run.mark != Mark::Sacked).last();
        let plan = last.filter(|run| run.end <= edge).map(|run| {
            let len = run.len().min(self.mss());
            Plan { seq: run.end.back(len), len, again: true }
        });
        if plan.is_none() {
            self.probe = Probe::Spent;
        }
        plan
    }

    fn time_out(&mut self, now: Instant, ledger: &Ledger, runs: &mut Slab<Run>) -> Expiry {
        if self.retries >= MAX_RETRIES {
            return Expiry::GiveUp;
        }
        self.retries += 1;
        (self.backoff, self.timer_from) = (self.backoff.saturating_add(1), now);
        (self.probe, self.duplicate_acks, self.rack.deadline) = (Probe::Spent, 0, Instant::NEVER);
        let closed = ledger.edge <= ledger.delivered && ledger.held() > 0;
        if !closed && !self.board.is_empty() {
            self.reduce(Phase::Timeout, ledger.delivered);
        }
        // A receiver may discard what it has SACKed (RFC 2018, section 8).
        let reneged = self.board.iter(runs).next().is_some_and(|run| run.mark == Mark::Sacked);
        let keep = |run: &Run| run.mark == Mark::Sacked && !reneged;
        self.board.remark(runs, |run| Some(if keep(run) { Mark::Sacked } else { Mark::Lost }));
        if closed { Expiry::ProbeWindow } else { Expiry::None }
    }
}

impl Plan {
    /// At most `bytes` of data. A FIN right behind them stays.
    fn cut(self, bytes: u32, ledger: &Ledger) -> Self {
        let fits = bytes > 0 && ledger.received.beyond(self.seq) <= bytes;
        Self { len: if fits { self.len } else { self.len.min(bytes) }, ..self }
    }
}

/// The first SACK block, if it reports a duplicate (RFC 2883).
fn duplicate_block(segment: &Segment) -> Option<(Seq, Seq)> {
    let [first, second, _] =
        segment.sacks.map(|block| block.map(|(start, end)| (Seq(start), Seq(end))));
    first.filter(|&(start, end)| {
        start < end
            && (end <= segment.ack || second.is_some_and(|(from, to)| from <= start && end <= to))
    })
}
