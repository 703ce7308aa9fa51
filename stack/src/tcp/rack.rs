//! RACK: a run is lost once one sent after it has been delivered for long enough (RFC 8985).

use super::Seq;
use super::list::Slab;
use super::rtt::Rtt;
use super::scoreboard::{Mark, Run, Scoreboard};
use crate::time::{Instant, Micros};

/// Recoveries without a D-SACK after which the reordering window shrinks back.
const PERSISTENCE: u8 = 16;

pub struct Rack {
    /// When the latest delivered run was sent, where it ends, and how long it took.
    sent_at: Instant,
    end: Seq,
    rtt: Micros,
    /// The highest byte delivered before the present ACK.
    highest: Seq,
    /// The window grows at most once per round trip, which ends here.
    growth_round: Option<Seq>,
    pub deadline: Instant,
    reordering_seen: bool,
    quarters: u8,
    persistence: u8,
}

impl Rack {
    pub fn new(start: Seq) -> Self {
        Self {
            sent_at: Instant(0),
            end: start,
            rtt: 0,
            highest: start,
            growth_round: None,
            deadline: Instant::NEVER,
            reordering_seen: false,
            quarters: 1,
            persistence: 0,
        }
    }

    /// Step 3 of section 6.2, for each run that an ACK delivers.
    pub fn check_order(&mut self, run: &Run) {
        self.reordering_seen |= !run.retransmitted && run.end < self.highest;
    }

    /// Step 2, once for each ACK, which reached `highest`.
    pub fn on_ack(&mut self, now: Instant, ack: Seq, highest: Seq, newest: Option<Run>) {
        self.highest = self.highest.max(highest);
        self.growth_round = self.growth_round.filter(|&end| ack < end);
        if let Some(run) = newest {
            self.rtt = now.since(run.sent_at);
            if !self.is_after(&run) {
                (self.sent_at, self.end) = (run.sent_at, run.end);
            }
        }
    }

    /// A retransmission turned out needless: wait longer next time (step 4).
    pub fn on_needless(&mut self, next: Seq) {
        self.reordering_seen = true;
        self.persistence = PERSISTENCE;
        if self.growth_round.is_none() {
            self.growth_round = Some(next);
            self.quarters = self.quarters.saturating_add(1);
        }
    }

    pub fn on_recovered(&mut self) {
        self.persistence = self.persistence.saturating_sub(1);
        if self.persistence == 0 {
            self.quarters = 1;
        }
    }

    /// Step 5. `eager` says that a recovery is under way, or three segments are SACKed. Returns
    /// whether anything was newly marked lost.
    pub fn detect(
        &mut self,
        now: Instant,
        rtt: &Rtt,
        eager: bool,
        board: &mut Scoreboard,
        runs: &mut Slab<Run>,
    ) -> bool {
        let window = match eager && !self.reordering_seen {
            true => 0,
            false => (rtt.least() / 4).saturating_mul(self.quarters.into()).min(rtt.smoothed()),
        };
        let (lost, mut deadline) = (board.bytes(Mark::Lost), Instant::NEVER);
        board.remark(runs, |run| {
            if run.mark != Mark::InFlight {
                return Some(run.mark);
            }
            if !self.is_after(run) {
                // New data leaves in order, so all that follows an original left later still.
                return run.retransmitted.then_some(run.mark);
            }
            let due = run.sent_at + self.rtt + window;
            if due > now {
                deadline = deadline.min(due);
            }
            Some(if due > now { Mark::InFlight } else { Mark::Lost })
        });
        self.deadline = deadline;
        board.bytes(Mark::Lost) > lost
    }

    fn is_after(&self, run: &Run) -> bool {
        self.sent_at > run.sent_at || (self.sent_at == run.sent_at && self.end > run.end)
    }
}
