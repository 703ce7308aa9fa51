//! What arrives for a terminated connection.
//!
//! A segment that does not fit is forwarded, and the peer that it is for judges it as it would behind
//! a bridge. It may be forged, or the peers may have talked by another way. So tcps asks the peer in
//! whose name it came, and steps out if that peer says nothing that fits for a second.

use super::acceptance::Acceptance;
use super::connection::Connection;
use super::context::Context;
use super::handshake::Syn;
use super::state::Fate;
use super::{cut_through, transfer, window};
use crate::counters::{DropReason, SwitchReason};
use crate::frame::{Frame, Payload};
use crate::icmp::IcmpError;
use crate::ids::Leg;
use crate::route::Verdict;
use crate::seq::Seq;
use crate::tcp::emit::TIMESTAMP_LEN;
use crate::tcp::pipe::Pipe;
use crate::tcp::segment::{Flags, Segment};
use crate::time::{Instant, MILLI, Micros};

/// RFC 5961, section 7.
const CHALLENGE_INTERVAL: Micros = 100 * MILLI;

const REFUSED: (Verdict, Fate) = (Verdict::Drop(DropReason::Unacceptable), Fate::Continues);
const TAKEN: (Verdict, Fate) = (Verdict::Consumed, Fate::Continues);
const PASSED: (Verdict, Fate) = (Verdict::Forward, Fate::Continues);

/// A connection while it takes one frame.
pub struct Input<'c, 'a> {
    pub conn: &'c mut Connection,
    pub cx: Context<'c, 'a>,
    /// The window field that the frame must be given, if it is forwarded.
    pub narrowed: Option<u16>,
}

impl<'c, 'a> Input<'c, 'a> {
    #[inline]
    pub fn new(conn: &'c mut Connection, cx: Context<'c, 'a>) -> Self {
        Self { conn, cx, narrowed: None }
    }

    /// A bridge would send it to another port than the other peer's if that `may_have_moved`.
    pub fn handle(
        &mut self,
        leg: Leg,
        (segment, rest): (&Segment, &(impl Payload + ?Sized)),
        may_have_moved: bool,
    ) -> (Verdict, Fate) {
        if segment.flags.has(Flags::SYN | Flags::RST) {
            return self.handle_control(leg, segment);
        }
        if !segment.flags.has(Flags::ACK) || self.cx.ledger(leg).reset != 0 {
            return REFUSED;
        }
        let is_stale = self.conn.ends[leg].is_stale(segment);
        if is_stale || !self.judge(leg).is_acceptable(segment) {
            return self.handle_unacceptable(leg, segment, is_stale);
        }
        // The answer to something that went round tcps, whose sender is waiting for it.
        let (other, window) =
            (*self.cx.ledger(leg.other()), self.conn.ends[leg].peer_window(segment));
        let is_answer = segment.seq_len() == 0
            && other.is_settled()
            && (segment.ack, segment.ack + window) == (other.delivered, other.edge)
            && !self.conn.peers[leg.other()].awaits_answer;
        self.hear(leg, segment);
        transfer::on_ack(self.conn, &mut self.cx, leg, segment);
        if segment.flags.has(Flags::URG) {
            self.conn.bypass(&mut self.cx, SwitchReason::Urgent);
        } else if segment.frame.layout.extended {
            self.conn.bypass(&mut self.cx, SwitchReason::IpOptions);
        }

        let ledger = *self.cx.ledger(leg);
        if self.cx.record.ledgers.iter().all(|ledger| ledger.fin_delivered()) {
            // The last ACK passes end to end, ahead of any SYN that uses these ports again.
            if segment.seq_len() == 0 && self.conn.ends[leg].receiver.acked == ledger.end() {
                return (Verdict::Forward, Fate::Closed);
            }
        }
        if self.cx.ledger(leg.other()).reset != 0 {
            return TAKEN;
        }
        if segment.len > 0 && transfer::ends_takeover(self.conn, &self.cx, leg, segment) {
            return (Verdict::Forward, Fate::HandedBack(SwitchReason::SmallMessages));
        }
        let seen = self.conn.directions[leg].seen;
        self.conn.directions[leg].seen = seen.max(segment.seq + segment.seq_len());
        if leg == Leg::Wire {
            self.conn.gaps.note(self.conn.directions[leg].seen - seen, segment.seq_len());
        }

        let judge = self.judge(leg);
        if judge.overtakes_owed_bytes(segment) {
            return REFUSED;
        }
        let passes = if self.conn.state.is_bypassed() || judge.overshoots(segment) {
            true
        } else if judge.is_probe(segment) {
            match ledger.is_settled() {
                true => self.conn.peers[leg].awaits_answer = true,
                false => self.ask_other_peer(leg),
            }
            ledger.is_settled()
        } else if segment.seq_len() == 0 {
            is_answer || cut_through::ack_passes(self.conn, &self.cx, leg, segment, &other)
        } else {
            transfer::observe(self.conn, &self.cx, leg, segment);
            let (data, path) = ((segment, rest), (seen, may_have_moved));
            cut_through::on_data(self.conn, &mut self.cx, leg, data, path)
                || self.handle_data(leg, segment, rest)
        };
        if !passes {
            return TAKEN;
        }
        if leg == Leg::Wire {
            self.narrowed = window::narrow(self.conn, &self.cx, segment);
        }
        (self.forward(leg, segment), Fate::Continues)
    }

    /// Notes that an acceptable segment reaches the other peer as it is.
    pub fn forward(&mut self, leg: Leg, segment: &Segment) -> Verdict {
        if segment.seq_len() > 0 {
            self.conn.on_passed(self.cx.now, leg, segment.seq + segment.seq_len());
            self.conn.directions[leg].has_passed_fin |= segment.flags.has(Flags::FIN);
        }
        let window = u32::from(self.narrowed.unwrap_or(segment.window));
        let edge = segment.ack + (window << self.conn.ends[leg].options.peer_window_shift);
        let to = leg.other();
        let (receiver, ledger) = (&mut self.conn.ends[to].receiver, self.cx.ledger(to));
        // Only a segment in its place is sure to be taken.
        let own = self.cx.ledger(leg);
        let follows_passed = self.conn.directions[leg].way.passes() && own.held() == 0;
        if (segment.seq == own.delivered || (follows_passed && segment.seq > own.delivered))
            && segment.ack == ledger.delivered
            && segment.ack >= receiver.acked
        {
            receiver.on_told(segment.ack, edge, ledger);
            transfer::on_told(self.conn, ledger, to);
        } else {
            receiver.on_offered(segment.ack, edge);
        }
        Verdict::Forward
    }

    /// Whether a segment may go to a port that has taken the other peer's MAC address. Data may only
    /// once that peer has stopped answering where it was, so it is asked. A probe's one byte may.
    #[cold]
    pub fn may_divert(&mut self, leg: Leg, segment: &Segment) -> bool {
        if segment.len <= 1 || segment.flags.has(Flags::SYN) || self.conn.is_stalled(leg.other()) {
            return true;
        }
        self.ask_other_peer(leg);
        self.suspect(leg.other());
        self.conn.state.is_bypassed()
    }

    /// The first fragment of a segment, which is forwarded. `tcp` is what it has of the TCP header.
    /// Its checksum cannot be checked, but both of its numbers must fit.
    pub fn handle_fragment(&mut self, leg: Leg, tcp: &[u8]) {
        let number = |at: usize| Some(Seq(u32::from_be_bytes(*tcp.get(at..)?.first_chunk()?)));
        if let (Some(seq), Some(ack)) = (number(4), number(8))
            && self.judge(leg).is_in_window(seq)
            && self.judge(leg).has_sent(ack)
        {
            self.conn.bypass(&mut self.cx, SwitchReason::IpOptions);
        }
    }

    /// A segment in the name of the peer on a leg, from another port than that peer's. Only its
    /// acknowledgement counts.
    pub fn overhear(&mut self, leg: Leg, segment: &Segment) {
        if segment.flags.has(Flags::ACK)
            && !segment.flags.has(Flags::SYN | Flags::RST)
            && segment.ack > self.cx.ledger(leg.other()).delivered
            && !self.conn.ends[leg].is_stale(segment)
            && self.judge(leg).is_acceptable(segment)
        {
            self.conn.go_round(&mut self.cx);
            transfer::on_ack(self.conn, &mut self.cx, leg, segment);
        }
    }

    /// A reset in the name of the peer on a leg has gone to the other from another port. It may be
    /// forged, so that other peer is asked. If it has been reset, it answers with a reset of its own.
    pub fn overhear_reset(&mut self, leg: Leg, segment: &Segment) {
        if self.judge(leg).is_in_window(segment.seq) && self.may_challenge() {
            self.conn.peers[leg.other()].probe_due = true;
        }
    }

    /// Checks an ICMP error against the flow, and passes it on so that the sender believes it.
    pub fn handle_icmp(&mut self, leg: Leg, message: &IcmpError, frame: &mut Frame) -> Verdict {
        let (from, sender) = (leg.other(), &mut self.conn.ends[leg].sender);
        let passed = self.conn.directions[from].passed;
        let sent = passed.map_or(sender.next, |passed| passed.max(sender.next));
        let delivered = self.cx.ledger(from).delivered;
        if message.seq - delivered >= sent - delivered {
            return Verdict::Forward;
        }
        if let Some(mss) = message.mss {
            let mss = mss - TIMESTAMP_LEN * u16::from(self.cx.record.timestamps);
            sender.shrink_segments(self.cx.now, mss, &mut self.cx.ranges.sent);
        }
        // The sender would ignore news of bytes that it has an ACK for.
        message.requote(frame, message.seq.max(self.conn.ends[from].receiver.promised));
        Verdict::Forward
    }

    #[inline]
    fn judge(&self, leg: Leg) -> Acceptance<'_> {
        let (record, uplinks) = self.cx.path();
        Acceptance { conn: self.conn, record, uplinks, leg, now: self.cx.now }
    }

    /// Returns whether the segment passes too.
    #[inline]
    fn handle_data(&mut self, leg: Leg, segment: &Segment, rest: &(impl Payload + ?Sized)) -> bool {
        let before = *self.cx.ledger(leg);
        // Data that is delivered comes again if tcps's ACK has not found the sender.
        let lacks_way = self.conn.is_stalled(leg.other())
            || (before.is_settled() && segment.seq < before.delivered);
        self.conn.peers[leg].awaits_answer |= lacks_way;
        let (end, high) = (segment.seq + segment.len, self.conn.ends[leg].receiver.high(&before));
        if transfer::store(self.conn, &mut self.cx, leg, (segment, rest)).is_err() {
            self.conn.hand_back(self.cx.now, SwitchReason::NoMemory);
        } else if segment.seq > self.cx.ledger(leg).received {
            if leg == Leg::Wire {
                self.conn.hole_seen = Some(self.cx.now);
            }
            // The missing bytes may have passed directly, and the news of that been missed.
            let is_repeated = segment.flags.has(Flags::FIN)
                || (end <= high && self.conn.ends[leg].receiver.has_duplicate());
            let passed = self.conn.directions[leg].passed;
            if is_repeated || passed.is_some_and(|passed| passed > self.cx.ledger(leg).received) {
                self.ask_other_peer(leg);
            }
            if is_repeated {
                self.suspect(leg.other());
            }
        }
        // What a hand-back does not take passes, or its sender would have to time out for it.
        let is_left_out = self.conn.state.is_leaving()
            && segment.len > 0
            && end > self.conn.ends[leg].receiver.high(self.cx.ledger(leg));
        lacks_way || is_left_out
    }

    fn handle_control(&mut self, leg: Leg, segment: &Segment) -> (Verdict, Fate) {
        let answered =
            self.conn.reopening.filter(|(from, syn)| *from != leg && syn.is_answered_by(segment));
        let is_new = segment.seq != self.cx.ledger(leg).initial;
        match (segment.flags.has(Flags::RST), answered) {
            (true, Some((_, syn))) if segment.ack == syn.seq + 1 => {
                (Verdict::Forward, Fate::Closed)
            }
            (true, _) => self.handle_reset(leg, segment),
            (false, Some((_, syn))) if is_new => (Verdict::Forward, Fate::Reopened(syn)),
            // Only the other peer knows whether this is a duplicate, a forgery or a new connection.
            (false, _) => {
                if segment.flags.is_first_syn() && is_new {
                    self.conn.reopening = Some((leg, Syn::new(self.cx.now, segment)));
                }
                self.conn.peers[leg].awaits_answer = true;
                PASSED
            }
        }
    }

    fn handle_reset(&mut self, leg: Leg, segment: &Segment) -> (Verdict, Fate) {
        let (receiver, ledger) = (&self.conn.ends[leg].receiver, *self.cx.ledger(leg));
        let (acked, seen) = (receiver.acked, self.conn.directions[leg].seen);
        let is_exact = [acked, ledger.received, ledger.end(), receiver.high(&ledger), seen]
            .contains(&segment.seq);
        // With nothing to wait for, it passes, and so takes the way that a bridge would give it.
        let is_owed = receiver.promised > ledger.delivered;
        if !is_exact && !is_owed {
            self.conn.peers[leg].awaits_answer = true;
            return PASSED;
        }
        if !is_exact {
            if segment.seq.is_within(acked, receiver.offered + 1) {
                self.challenge(leg, segment);
            }
            return REFUSED;
        }
        if self.cx.ledger(leg.other()).reset != 0 {
            return (Verdict::Consumed, Fate::Closed);
        }
        let is_all_sent = self.conn.sender_of(leg).next >= ledger.end();
        let end = if self.conn.directions[leg].way.passes() { seen } else { ledger.end() };
        if is_all_sent && !is_owed && segment.seq == end {
            return (Verdict::Forward, Fate::Closed);
        }
        // The reset must not wait for a delayed ACK. Only the first asks: an answer that goes round
        // tcps brings another.
        self.conn.peers[leg.other()].probe_due |=
            ledger.reset == 0 && is_all_sent && !ledger.is_settled();
        self.learn(leg, segment);
        self.cx.pipe(leg, &mut self.conn.directions).0.abort();
        TAKEN
    }

    #[cold]
    fn handle_unacceptable(
        &mut self,
        leg: Leg,
        segment: &Segment,
        is_stale: bool,
    ) -> (Verdict, Fate) {
        self.suspect(leg);
        let judge = self.judge(leg);
        if judge.has_sent(segment.ack) && judge.overtakes_owed_bytes(segment) {
            return REFUSED;
        }
        if self.conn.state.is_bypassed() {
            if !is_stale && judge.is_in_window(segment.seq) {
                self.learn(leg, segment);
                let seen = &mut self.conn.directions[leg].seen;
                *seen = (*seen).max(segment.seq + segment.seq_len());
                self.conn.peers[leg].unchecked_ack = Some((segment.ack, segment.window));
            }
            if !is_stale && self.judge(leg).proves_delivery(segment) {
                transfer::on_ack(self.conn, &mut self.cx, leg, segment);
            }
            return PASSED;
        }
        if is_stale {
            self.challenge(leg, segment);
            return REFUSED;
        }
        self.conn.peers[leg].awaits_answer = true;
        if self.may_challenge() {
            self.conn.peers.iter_mut().for_each(|peer| peer.probe_due = true);
        }
        PASSED
    }

    /// The peer on a leg may know more than tcps does. An acceptable segment of its own clears it.
    fn suspect(&mut self, leg: Leg) {
        let since = &mut self.conn.peers[leg].unacceptable_since;
        *since = self.cx.now.min(*since);
        if self.judge(leg).has_timed_out() {
            self.conn.go_round(&mut self.cx);
        }
    }

    fn may_challenge(&mut self) -> bool {
        let may = self.cx.now >= self.conn.challenge_at;
        if may {
            self.conn.challenge_at = self.cx.now + CHALLENGE_INTERVAL;
        }
        may
    }

    /// Answers an unacceptable segment with an ACK.
    fn challenge(&mut self, leg: Leg, segment: &Segment) {
        // A reordered ACK fails PAWS all the time, and needs no answer.
        let harmless = segment.seq_len() == 0 && !segment.flags.has(Flags::RST);
        if !harmless && self.may_challenge() {
            self.conn.ends[leg].receiver.ack_now();
        }
    }

    /// The peer on a leg gets an ACK once the other has answered a probe.
    fn ask_other_peer(&mut self, leg: Leg) {
        if !self.conn.peers[leg].awaits_answer || self.cx.now >= self.conn.challenge_at {
            self.conn.challenge_at = self.cx.now + CHALLENGE_INTERVAL;
            self.conn.peers[leg].awaits_answer = true;
            self.conn.peers[leg.other()].probe_due = true;
        }
    }

    /// Notes that a peer is there.
    #[inline]
    fn hear(&mut self, leg: Leg, segment: &Segment) {
        let judge = self.judge(leg);
        if judge.has_timed_out() && !judge.has_sent(segment.ack) {
            self.conn.go_round(&mut self.cx);
        }
        let peer = &mut self.conn.peers[leg];
        peer.heard = self.cx.now;
        peer.unacceptable_since = Instant::NEVER;
        peer.unchecked_ack = None;
        self.learn(leg, segment);
        self.conn.ends[leg].receiver.on_timestamp(segment);
        if std::mem::take(&mut self.conn.peers[leg.other()].awaits_answer) {
            self.conn.ends[leg.other()].receiver.ack_now();
        }
    }

    /// Notes a peer's headers. If it has found a new way for a direction that is stalled, or is still
    /// trying, so does tcps.
    #[inline]
    fn learn(&mut self, leg: Leg, segment: &Segment) {
        let (now, template) = (self.cx.now, &mut self.cx.record.ends[leg]);
        let (peer, sender) = (&mut self.conn.peers[leg], &mut self.conn.ends[leg.other()].sender);
        if sender.is_stalled() {
            if segment.seq_len() > 0 && segment.seq < self.conn.directions[leg].seen {
                peer.retransmitted = Some(now);
                sender.hasten(now, &mut self.cx.ranges.sent);
            }
            if template.macs[..6] != segment.frame.head()[..6] {
                sender.restart(now);
            }
        }
        segment.teach(template);
        if let Some(pair) = segment.timestamp.filter(|pair| Seq(pair.0) >= Seq(template.ts_val)) {
            (template.ts_val, template.ts_ecr) = pair;
            peer.timestamp_at = now;
        }
    }
}
