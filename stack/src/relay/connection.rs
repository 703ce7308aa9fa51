//! A terminated connection: its parts, the changes of its state, and its memory.

use super::context::{Context, Shared};
use super::direction::{Direction, Way};
use super::handshake::Syn;
use super::peer::Peer;
use super::state::{Moving, State};
use crate::counters::SwitchReason;
use crate::ids::Leg;
use crate::policy::messages::Messages;
use crate::port::{CongestionControl, PortId};
use crate::seq::Seq;
use crate::status::FlowStatus;
use crate::store::pool::Pool;
use crate::store::record::Record;
use crate::tcp::end::End;
use crate::tcp::gaps::Gaps;
use crate::tcp::pipe::{Ledger, Pipe};
use crate::tcp::sender::Sender;
use crate::tcp::timers::Timer;
use crate::time::{Instant, Micros, SECOND};

/// How long a hand-back waits for holes to be filled, before it discards what lies beyond them.
const HAND_BACK_TIMEOUT: Micros = SECOND;
/// After this much silence, a connection may become dormant.
const QUIET_TIME: Micros = 10 * SECOND;
/// Data beyond a hole is discarded after this much silence.
const HOLE_TIMEOUT: Micros = 120 * SECOND;
/// A connection that is silent for longer than the default keep-alive time is handed back, in case
/// both of its peers are gone.
pub const IDLE_SECONDS: u32 = 3 * 3600;

pub struct Connection {
    pub(super) state: State,
    pub moving: Moving,
    pub(super) ends: [End; 2],
    pub(super) directions: [Direction; 2],
    pub(super) peers: [Peer; 2],
    pub(super) control: CongestionControl,
    /// Challenge ACKs and passed-on probes are rate-limited until then.
    pub(super) challenge_at: Instant,
    /// A SYN that may be the start of a new connection, and its leg.
    pub(super) reopening: Option<(Leg, Syn)>,
    pub(super) retransmits: u32,
    /// In what comes from the wire.
    pub(super) gaps: Gaps,
    pub(super) messages: Messages,
    /// When data from the wire last came out of order.
    pub(super) hole_seen: Option<Instant>,
    /// When a guest that is the server got data that it has not answered, and its latest
    /// [slack](crate::policy::acks::slack).
    pub(super) asked_at: Option<Instant>,
    pub(super) slack: Micros,
}

impl Connection {
    /// Stops taking new data. Once all that is owed is delivered, the peers go on directly.
    pub fn hand_back(&mut self, now: Instant, reason: SwitchReason) {
        if self.state == State::Relaying {
            self.state = State::HandingBack { reason, holes_expire: now + HAND_BACK_TIMEOUT };
        }
    }

    /// Lets all segments pass from now on, and steps out once all that is owed is delivered.
    pub fn bypass(&mut self, cx: &mut Context, reason: SwitchReason) {
        if !self.state.is_bypassed() {
            self.state = State::Bypassed(self.state.reason().unwrap_or(reason));
            self.discard_out_of_order(cx);
        }
    }

    /// Bypasses a connection of which tcps does not see every segment.
    pub fn go_round(&mut self, cx: &mut Context) {
        self.bypass(cx, SwitchReason::Bypassed);
        if let State::Bypassed(reason) = self.state {
            self.state = State::GoingRound(reason);
        }
    }

    /// The sender of the bytes that arrive on a leg.
    #[inline]
    pub(super) fn sender_of(&self, from: Leg) -> &Sender {
        &self.ends[from.other()].sender
    }

    /// Whether the peer on a leg has stopped acknowledging what it is sent.
    #[inline]
    pub fn is_stalled(&self, to: Leg) -> bool {
        self.ends[to].sender.is_stalled()
    }

    /// Whether the retransmission timer for a leg has just run out.
    #[inline]
    pub fn times_out(&self, now: Instant, record: &Record, to: Leg) -> bool {
        self.ends[to].sender.times_out(now, &record.ledgers[to.other()])
    }

    /// Whether the ACKs of the peer on a leg may be coming from another port.
    pub fn misses_acks(&self, leg: Leg) -> bool {
        self.state.is_bypassed() || self.is_stalled(leg)
    }

    pub fn has_passed_fin(&self, leg: Leg) -> bool {
        self.directions[leg].has_passed_fin
    }

    pub fn last_heard(&self, leg: Leg) -> Instant {
        self.peers[leg].heard
    }

    /// When either peer last sent something acceptable.
    #[inline]
    pub(super) fn heard(&self) -> Instant {
        self.peers[0].heard.max(self.peers[1].heard)
    }

    /// The furthest that the peer on a leg can have been invited to send, as far as tcps has seen.
    #[inline]
    pub(super) fn invited(&self, leg: Leg, ledger: &Ledger) -> Seq {
        self.ends[leg].receiver.offered.max(ledger.edge).max(ledger.received)
    }

    /// Notes that bytes up to `end` are on their way to the other peer, but not as planned segments.
    #[inline]
    pub(super) fn on_passed(&mut self, now: Instant, from: Leg, end: Seq) {
        self.ends[from.other()].sender.untimed_until = Some(now);
        let passed = &mut self.directions[from].passed;
        *passed = Some(passed.map_or(end, |passed| passed.max(end)));
    }

    /// Frames for the peer on a leg go another way from now on.
    pub fn on_new_path(&mut self, now: Instant, to: Leg) {
        self.ends[to].sender.restart(now);
    }

    /// Makes a port pay for what it holds.
    pub fn charge_to(&mut self, cx: &mut Context, port: PortId) {
        for leg in Leg::BOTH {
            cx.pool.charge_to(&mut self.directions[leg].buffer, port);
            self.ends[leg].charge_to(cx.ranges, port);
        }
    }

    /// Whether the far host has all that it is owed, and the guest has been sent all, with no
    /// sign of a loss.
    pub fn has_sent_all(&self, record: &Record) -> bool {
        let ([from_guest, to_guest], sender) = (&record.ledgers, &self.ends[Leg::Guest].sender);
        let is_sent =
            sender.next >= to_guest.received && sender.sacked() == 0 && !sender.is_repairing();
        from_guest.held() == 0 && (to_guest.held() == 0 || is_sent)
    }

    /// Seals the bytes that have come since the record was `saved`.
    pub fn seal(&self, pool: &mut Pool, saved: Option<&Record>, record: &Record) {
        for leg in Leg::BOTH {
            let ledger = &record.ledgers[leg];
            let sealed = saved
                .filter(|saved| saved.terminated != 0)
                .map(|saved| saved.ledgers[leg].received);
            let from = sealed.map_or(ledger.delivered, |sealed| sealed.max(ledger.delivered));
            pool.seal(&self.directions[leg].buffer, from, ledger.received);
        }
    }

    /// Frees the chunks whose bytes are delivered.
    pub fn trim(&mut self, pool: &mut Pool, record: &Record) {
        for leg in Leg::BOTH {
            let (direction, ledger) = (&mut self.directions[leg], &record.ledgers[leg]);
            let high = direction.kept().unwrap_or(self.ends[leg].receiver.high(ledger));
            pool.trim(&mut direction.buffer, ledger.delivered, high);
        }
    }

    /// Takes on what an earlier process owed. Returns false if there is no room for it.
    pub fn refill(&mut self, cx: &mut Context, owed: &[Vec<&[u8]>; 2]) -> bool {
        for leg in Leg::BOTH {
            let (now, held, mut seq) = (cx.now, cx.ledger(leg).held(), cx.ledger(leg).delivered);
            let (mut pipe, _) = cx.pipe(leg, &mut self.directions);
            for piece in &owed[leg] {
                let fill = |at: usize, to: &mut [u8]| to.copy_from_slice(&piece[at..][..to.len()]);
                if pipe.write(seq, piece.len() as u32, fill).is_err() {
                    return false;
                }
                seq = seq + piece.len() as u32;
            }
            // Whatever was on its way is lost, so each peer is told where things stand, and asked.
            self.directions[leg].holdback.on_received(now, held, held);
            self.ends[leg].sender.start_timer(now);
            self.ends[leg].receiver.ack_now();
            self.peers[leg].probe_due = true;
        }
        true
    }

    pub fn free(&mut self, shared: &mut Shared) {
        for leg in Leg::BOTH {
            self.ends[leg].free(&mut shared.ranges);
            shared.pool.clear(&mut self.directions[leg].buffer);
        }
    }

    /// When it may come to rest, if nothing happens before.
    pub fn rests_at(&self, record: &Record) -> Instant {
        let unused = |leg: Leg| self.directions[leg].seen == record.ledgers[leg].initial + 1;
        let quiet_time = if Leg::BOTH.into_iter().all(unused) { 0 } else { QUIET_TIME };
        self.challenge_at.max(self.heard() + quiet_time)
    }

    /// When its transmission, which has just given `status`, has more to do.
    pub fn deadline(&self, now: Instant, record: &Record, status: &FlowStatus) -> Instant {
        let if_later = |at: Instant| if at > now { at } else { Instant::NEVER };
        let idle_at = self.heard().plus_seconds(IDLE_SECONDS);
        let mut deadline = if_later(self.rests_at(record)).min(idle_at).min(self.holes_expire());
        for to in Leg::BOTH.into_iter().filter(|&to| record.ledgers[to].reset == 0) {
            let (direction, ledger) = (&self.directions[to.other()], &record.ledgers[to.other()]);
            let mut timers = self.ends[to].timers(now, ledger);
            // An ACK that is overdue has found its port full.
            if timers.is_due(Timer::DelayedAck, now) {
                timers.set(Timer::DelayedAck, Instant::NEVER);
            }
            if status.blocked[to].is_some() {
                timers.set(Timer::Pacing, Instant::NEVER);
            } else {
                let sweep_at = direction.sweep.as_ref().map(|sweep| sweep.send_at);
                deadline = deadline.min(sweep_at.map_or(deadline, if_later));
                if to == Leg::Guest && self.ends[to].sender.next < ledger.received {
                    deadline = deadline.min(if_later(direction.merge_until));
                }
            }
            deadline = deadline.min(timers.next());
        }
        deadline
    }

    #[inline]
    fn holes_expire(&self) -> Instant {
        let has_hole = |leg: Leg| {
            self.ends[leg].receiver.holds_out_of_order() || self.directions[leg].kept().is_some()
        };
        match self.state {
            _ if !Leg::BOTH.into_iter().any(has_hole) => Instant::NEVER,
            State::HandingBack { holes_expire, .. } => holes_expire,
            _ => self.heard() + HOLE_TIMEOUT,
        }
    }

    pub(super) fn expire_holes(&mut self, cx: &mut Context) {
        if cx.now >= self.holes_expire() {
            self.discard_out_of_order(cx);
            self.trim(cx.pool, cx.record);
        }
    }

    fn discard_out_of_order(&mut self, cx: &mut Context) {
        self.ends.iter_mut().for_each(|end| end.discard_out_of_order(cx.ranges));
        for direction in self.directions.iter_mut().filter(|it| it.kept().is_some()) {
            direction.way = Way::CuttingThrough;
        }
    }
}
