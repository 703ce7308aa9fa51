//! A terminated connection: its state, its hand-back and its end.
//!
//! A stream is *stalled* from its first time-out until the receiving end acknowledges more. tcps
//! then acknowledges nothing new, and passes the sender's segments on as well as keeping them. So
//! whatever the sender does to find a new path reaches the network, and its time-outs are true.
//!
//! A connection is *bypassed* when tcps can no longer stand between its ends. All segments then pass,
//! and tcps only reads their ACKs and sends what it still owes, before it steps out.

use super::context::{Context, Shared};
use super::handshake::Syn;
use super::irq_moderation::IrqModeration;
use super::messages::Messages;
use super::stream::Stream;
use crate::counters::SwitchReason;
use crate::ids::Leg;
use crate::port::{CongestionControl, PortId};
use crate::status::FlowStatus;
use crate::store::pool::Pool;
use crate::store::record::Record;
use crate::time::{Instant, Micros, SECOND};

/// How long a hand-back waits for holes to be filled, before it discards what lies beyond them.
const HAND_BACK_TIMEOUT: Micros = SECOND;
/// By then, what was learned of the congestion window is out of date.
const QUIET_TIME: Micros = 10 * SECOND;
/// Data beyond a hole is discarded after this much silence.
const HOLE_TIMEOUT: Micros = 120 * SECOND;
/// A connection that is silent for longer than the default keep-alive time is handed back, in case
/// both of its ends are gone.
pub const IDLE_SECONDS: u32 = 3 * 3600;

#[derive(Clone, Copy)]
pub enum Fate {
    Continues,
    Closed,
    HandedBack(SwitchReason),
    /// Handed back with bytes that are not known to have arrived.
    GivenUp(SwitchReason),
    /// The ends have begun a new connection on the same ports, with this SYN.
    Reopened(Syn),
}

pub struct Connection {
    /// By the leg that the bytes arrive on.
    pub(super) streams: [Stream; 2],
    /// When either end last sent something acceptable.
    pub(super) heard: Instant,
    pub(super) control: CongestionControl,
    /// Challenge ACKs and passed-on probes are rate-limited until then.
    pub(super) challenge_at: Instant,
    /// Why it is being handed back, and until when holes are waited for.
    pub(super) leaving: Option<(SwitchReason, Instant)>,
    pub(super) is_bypassed: bool,
    /// Some of its segments are known to take a way that tcps does not see.
    pub(super) goes_round: bool,
    /// A SYN that may be the start of a new connection, and its leg.
    pub(super) reopening: Option<(Leg, Syn)>,
    pub(super) retransmits: u32,
    pub(super) messages: Messages,
    /// When data from the wire last came out of order.
    pub(super) hole_seen: Option<Instant>,
    pub(super) moderation: IrqModeration,
}

impl Connection {
    /// Stops taking new data. Once all that is owed is delivered, the ends go on directly.
    pub fn hand_back(&mut self, now: Instant, reason: SwitchReason) {
        self.leaving.get_or_insert((reason, now + HAND_BACK_TIMEOUT));
    }

    /// Lets all segments pass from now on, and steps out once all that is owed is delivered.
    pub fn bypass(&mut self, cx: &mut Context, reason: SwitchReason) {
        self.is_bypassed = true;
        self.hand_back(cx.now, reason);
        self.streams
            .iter_mut()
            .for_each(|stream| stream.receiver.discard_out_of_order(cx.out_of_order));
    }

    /// Bypasses a connection of which tcps does not see every segment.
    pub fn go_round(&mut self, cx: &mut Context) {
        self.goes_round = true;
        if !self.is_bypassed {
            self.bypass(cx, SwitchReason::Bypassed);
        }
    }

    /// Whether the end on a leg has stopped acknowledging what it is sent.
    #[inline]
    pub fn is_stalled(&self, to: Leg) -> bool {
        self.streams[to.other()].sender.is_stalled()
    }

    /// Whether the retransmission timer for a leg has just run out.
    #[inline]
    pub fn times_out(&self, now: Instant, record: &Record, to: Leg) -> bool {
        self.streams[to.other()].sender.times_out(now, &record.ledgers[to.other()])
    }

    /// Whether the ACKs of the end on a leg may be coming from another port.
    pub fn misses_acks(&self, leg: Leg) -> bool {
        self.is_bypassed || self.is_stalled(leg)
    }

    pub fn has_passed_fin(&self, leg: Leg) -> bool {
        self.streams[leg].has_passed_fin
    }

    pub fn last_heard(&self, leg: Leg) -> Instant {
        self.streams[leg].heard
    }

    /// Frames for the end on a leg go another way from now on.
    pub fn on_new_path(&mut self, now: Instant, to: Leg) {
        self.streams[to.other()].sender.restart(now);
    }

    /// Makes a port pay for what it holds.
    pub fn charge_to(&mut self, cx: &mut Context, port: PortId) {
        for stream in &mut self.streams {
            cx.pool.charge_to(&mut stream.buffer, port);
            cx.sent_ranges.charge_to(&mut stream.sender.board.list, port);
            cx.out_of_order.charge_to(&mut stream.receiver.reassembly.list, port);
        }
    }

    /// Whether the far end has all that it is owed, and the guest has been sent all, with no
    /// sign of a loss.
    pub fn has_sent_all(&self, record: &Record) -> bool {
        let ([from_guest, to_guest], sender) = (&record.ledgers, &self.streams[Leg::Wire].sender);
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
            pool.seal(&self.streams[leg].buffer, from, ledger.received);
        }
    }

    /// Frees the chunks whose bytes are delivered.
    pub fn trim(&mut self, pool: &mut Pool, record: &Record) {
        for (stream, ledger) in self.streams.iter_mut().zip(&record.ledgers) {
            pool.trim(&mut stream.buffer, ledger.delivered, stream.receiver.high(ledger));
        }
    }

    /// Takes on what an earlier process owed. Returns false if there is no room for it.
    pub fn refill(&mut self, cx: &mut Context, owed: &[Vec<&[u8]>; 2]) -> bool {
        for leg in Leg::BOTH {
            let (stream, ledger) = (&mut self.streams[leg], &cx.record.ledgers[leg]);
            let mut seq = ledger.delivered;
            if ledger.held() > 0 && !cx.pool.cover(&mut stream.buffer, seq, ledger.received) {
                return false;
            }
            for piece in &owed[leg] {
                let len = piece.len() as u32;
                cx.pool.write(&stream.buffer, seq, len, |_, to| to.copy_from_slice(piece));
                seq = seq + len;
            }
            // Whatever was on its way is lost, so each end is told where things stand, and asked.
            stream.sender.start_timer(cx.now);
            stream.receiver.holdback.on_received(cx.now, ledger.held(), ledger.held());
            stream.receiver.ack_now();
            stream.question_due = true;
        }
        true
    }

    pub fn free(&mut self, shared: &mut Shared) {
        for stream in &mut self.streams {
            stream.receiver.reassembly.clear(&mut shared.out_of_order);
            stream.sender.free(&mut shared.sent_ranges);
            shared.pool.clear(&mut stream.buffer);
        }
    }

    /// When it may come to rest, if nothing happens before.
    pub fn rests_at(&self, record: &Record) -> Instant {
        let unused = |leg: Leg| record.ledgers[leg].end() == record.ledgers[leg].initial + 1;
        let quiet_time = if Leg::BOTH.into_iter().all(unused) { 0 } else { QUIET_TIME };
        self.challenge_at.max(self.heard + quiet_time)
    }

    /// When its transmission, which has just given `status`, has more to do.
    pub fn deadline(&self, now: Instant, record: &Record, status: &FlowStatus) -> Instant {
        let rests_at = Some(self.rests_at(record)).filter(|&at| at > now);
        let mut deadline = rests_at.unwrap_or(self.heard.plus_seconds(IDLE_SECONDS));
        for to in Leg::BOTH.into_iter().filter(|&to| record.ledgers[to].reset == 0) {
            let (stream, ledger) = (&self.streams[to.other()], &record.ledgers[to.other()]);
            deadline = deadline.min(stream.sender.deadline(ledger));
            // An ACK that is overdue has found its port full.
            deadline = deadline.min(
                Some(self.streams[to].receiver.deadline())
                    .filter(|&at| at > now)
                    .unwrap_or(deadline),
            );
            if status.blocked[to].is_none() {
                deadline = deadline.min(stream.sender.pacing_deadline(now, ledger));
                let sweep_at = stream.sweep.as_ref().map(|sweep| sweep.send_at);
                deadline = deadline.min(sweep_at.filter(|&at| at > now).unwrap_or(deadline));
                if to == Leg::Guest
                    && stream.sender.next < ledger.received
                    && stream.merge_until > now
                {
                    deadline = deadline.min(stream.merge_until);
                }
            }
        }
        deadline.min(self.holes_expire())
    }

    fn holes_expire(&self) -> Instant {
        match self.streams.iter().any(|stream| stream.receiver.reassembly.high().is_some()) {
            true => self.leaving.map_or(self.heard + HOLE_TIMEOUT, |(_, until)| until),
            false => Instant::NEVER,
        }
    }

    pub fn expire_holes(&mut self, cx: &mut Context) {
        if cx.now >= self.holes_expire() {
            for stream in &mut self.streams {
                stream.receiver.discard_out_of_order(cx.out_of_order);
            }
            self.trim(cx.pool, cx.record);
        }
    }
}
