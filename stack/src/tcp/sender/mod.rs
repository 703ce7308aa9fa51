//! The sending half of a stream: its state, and what its three parts share.

mod ack;
mod plan;
mod timer;

pub use plan::Plan;
pub use timer::Expiry;

use super::Seq;
use super::congestion::{AckEvent, Congestion, Phase};
use super::delivery::RateMeter;
use super::list::Slab;
use super::rack::Rack;
use super::rtt::Rtt;
use super::scoreboard::{Mark, Run, Scoreboard};
use crate::record::Ledger;
use crate::time::{Instant, Micros, SECOND};

const DUPLICATE_THRESHOLD: u32 = 3;
/// How long a smaller segment size is kept before the full one is tried again (RFC 1191).
const PATH_LIFETIME: Micros = 600 * SECOND;

/// The tail loss probe (RFC 8985, section 7).
#[derive(Clone, Copy, PartialEq, Eq)]
enum Probe {
    Armed,
    Due,
    Spent,
}

#[derive(Clone, Copy)]
pub struct RestingSender {
    pub window_seq: Seq,
    pub max_window: u32,
    pub rtt: Rtt,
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
        RestingSender { window_seq, max_window, rtt }: RestingSender,
        mss: u16,
        sack: bool,
        congestion: Congestion,
        probe_floor: Micros,
    ) -> Self {
        Self {
            next: ledger.delivered,
            window_seq,
            max_window,
            full_mss: mss,
            mss,
            path_until: Instant::NEVER,
            board: Scoreboard::default(),
            rtt,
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

    /// What must be kept of it once all is delivered, unless that includes a smaller segment size.
    pub fn rest(&self) -> Option<RestingSender> {
        let Self { window_seq, max_window, rtt, .. } = *self;
        (self.mss == self.full_mss).then_some(RestingSender { window_seq, max_window, rtt })
    }

    pub fn mss(&self) -> u32 {
        self.mss.into()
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

    fn detect_loss(&mut self, now: Instant, runs: &mut Slab<Run>) -> bool {
        let repairing = self.congestion.phase >= Phase::Recovery;
        if !repairing && self.sacked() == 0 {
            self.rack.deadline = Instant::NEVER;
            return false;
        }
        let eager = repairing || self.sacked() >= DUPLICATE_THRESHOLD * self.mss();
        self.rack.detect(now, &self.rtt, eager, &mut self.board, runs)
    }

    fn reduce(&mut self, phase: Phase, acked: Seq) {
        self.cwr_due |= self.congestion.phase == Phase::Open;
        self.probe_end = None;
        self.congestion.enter(phase, (acked, self.next), self.in_flight(), self.mss());
    }
}
