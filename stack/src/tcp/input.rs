//! What arrives for a terminated connection (RFC 9293, section 3.10.7.4, and RFC 5961).
//!
//! A segment that does not fit is forwarded, and the end that it is for judges it as it would behind
//! a bridge. It may be forged, or the ends may have talked by another way. So tcps asks the end in
//! whose name it came, and steps out if that end says nothing that fits for a second.

use super::ack;
use super::connection::{Connection, Fate};
use super::context::Context;
use super::emit::TIMESTAMP_LEN;
use super::handshake::Syn;
use super::icmp::IcmpError;
use super::segment::{Flags, Segment};
use super::small_messages;
use super::stream::Stream;
use crate::counters::{DropReason, SwitchReason};
use crate::frame::{Frame, Payload};
use crate::ids::Leg;
use crate::port::PortId;
use crate::route::Verdict;
use crate::seq::Seq;
use crate::time::{Instant, MILLI, Micros, SECOND};

const CHALLENGE_INTERVAL: Micros = 100 * MILLI;
const DOUBT_TIME: Micros = SECOND;
/// A blind forger guesses a sequence number this closely once in 65536 tries.
const NEAR: u32 = 1 << 16;

const REFUSED: (Verdict, Fate) = (Verdict::Drop(DropReason::Unacceptable), Fate::Continues);
const TAKEN: (Verdict, Fate) = (Verdict::Consumed, Fate::Continues);
const PASSED: (Verdict, Fate) = (Verdict::Forward, Fate::Continues);

/// A connection while it takes one frame.
pub struct Input<'c, 'a> {
    pub conn: &'c mut Connection,
    pub cx: Context<'c, 'a>,
}

impl Input<'_, '_> {
    pub fn handle(
        &mut self,
        leg: Leg,
        segment: &Segment,
        rest: &(impl Payload + ?Sized),
    ) -> (Verdict, Fate) {
        if segment.flags.has(Flags::SYN | Flags::RST) {
            return self.handle_control(leg, segment);
        }
        if !segment.flags.has(Flags::ACK) || self.cx.record.ledgers[leg].reset != 0 {
            return REFUSED;
        }
        let is_stale = self.is_stale(leg, segment);
        if is_stale || !self.is_acceptable(leg, segment) {
            return self.handle_unacceptable(leg, segment, is_stale);
        }
        // The answer to something that went round tcps, whose sender is waiting for it.
        let other = &self.cx.record.ledgers[leg.other()];
        let window = u32::from(segment.window) << self.cx.record.ends[leg].window_shift;
        let is_answer = segment.seq_len() == 0
            && other.is_settled()
            && (segment.ack, segment.ack + window) == (other.delivered, other.edge)
            && !self.conn.streams[leg.other()].awaits_answer;
        self.hear(leg, segment);
        self.handle_ack(leg, segment);
        if segment.flags.has(Flags::URG) {
            self.conn.bypass(&mut self.cx, SwitchReason::Urgent);
        } else if segment.frame.layout.extended {
            self.conn.bypass(&mut self.cx, SwitchReason::IpOptions);
        }

        let ledger = self.cx.record.ledgers[leg];
        if self.cx.record.ledgers.iter().all(|ledger| ledger.fin_delivered()) {
            // The last ACK passes end to end, ahead of any SYN that uses these ports again.
            let last =
                segment.seq_len() == 0 && self.conn.streams[leg].receiver.acked == ledger.end();
            if last {
                return (Verdict::Forward, Fate::Closed);
            }
        }
        if self.cx.record.ledgers[leg.other()].reset != 0 {
            return TAKEN;
        }
        if segment.len > 0 && small_messages::ends_takeover(self.conn, &mut self.cx, leg, segment) {
            return (Verdict::Forward, Fate::HandedBack(SwitchReason::SmallMessages));
        }
        let stream = &mut self.conn.streams[leg];
        stream.receiver.seen = stream.receiver.seen.max(segment.seq + segment.seq_len());
        // Data that is delivered comes again if tcps's ACK has not found the sender.
        let lacks_way = segment.seq_len() > 0
            && (stream.sender.is_stalled()
                || (ledger.is_settled() && segment.seq < ledger.delivered));

        // More than a window probe's one byte beyond the edge: the sender knows of a later window.
        let overshoots = segment.len > 1 && segment.seq + segment.len > stream.invited(&ledger);
        if self.runs_ahead_of_debt(leg, segment) {
            return REFUSED;
        }
        let passes = if self.conn.is_bypassed || overshoots {
            true
        } else if self.is_probe(leg, segment) {
            self.conn.streams[leg].awaits_answer |= ledger.is_settled();
            if !ledger.is_settled() {
                self.ask_other_end(leg);
            }
            ledger.is_settled()
        } else {
            if segment.seq_len() > 0 {
                self.handle_data(leg, segment, rest);
            }
            // What a hand-back does not take passes, or its sender would have to time out for it.
            let stream = &mut self.conn.streams[leg];
            let is_left_out = self.conn.leaving.is_some()
                && segment.len > 0
                && segment.seq + segment.len > stream.receiver.high(&self.cx.record.ledgers[leg]);
            stream.awaits_answer |= lacks_way;
            lacks_way || is_answer || is_left_out
        };
        if passes { (self.forward(leg, segment), Fate::Continues) } else { TAKEN }
    }

    /// Whether data must wait, because its sender has ACKs that tcps cannot see, and is owed bytes.
    /// Those go with the last ACK number that tcps knows, and an end refuses one that is more than
    /// a window old (RFC 5961, section 5.2).
    #[inline]
    fn runs_ahead_of_debt(&self, leg: Leg, segment: &Segment) -> bool {
        let (own, other) = (&self.conn.streams[leg], &self.conn.streams[leg.other()]);
        segment.len > 1
            && segment.seq + segment.len > own.invited(&self.cx.record.ledgers[leg])
            && other.receiver.promised > self.cx.record.ledgers[leg.other()].delivered
            && segment.ack < other.receiver.promised
            && other.unchecked_ack.is_none()
    }

    /// Notes that an acceptable segment reaches the other end as it is.
    pub fn forward(&mut self, leg: Leg, segment: &Segment) -> Verdict {
        if segment.seq_len() > 0 {
            self.conn.streams[leg].on_passed(self.cx.now, segment.seq + segment.seq_len());
            self.conn.streams[leg].has_passed_fin |= segment.flags.has(Flags::FIN);
        }
        let (receiver, ledger) =
            (&mut self.conn.streams[leg.other()].receiver, &self.cx.record.ledgers[leg.other()]);
        let window = u32::from(segment.window) << self.cx.record.ends[leg].window_shift;
        // Only a segment in its place is sure to be heeded.
        let heeded = segment.seq == self.cx.record.ledgers[leg].delivered
            && segment.ack == ledger.delivered
            && segment.ack >= receiver.acked;
        receiver.on_sent(ledger, segment.ack, segment.ack + window, heeded);
        Verdict::Forward
    }

    /// Whether a segment may go to a port that has taken the other end's MAC address. Data may only
    /// once that end has stopped answering where it was, so it is asked. A probe's one byte may.
    #[cold]
    pub fn may_divert(&mut self, leg: Leg, segment: &Segment) -> bool {
        if segment.len <= 1 || segment.flags.has(Flags::SYN) || self.conn.is_stalled(leg.other()) {
            return true;
        }
        self.ask_other_end(leg);
        self.doubt(leg.other());
        self.conn.is_bypassed
    }

    /// The first fragment of a segment, which is forwarded. `tcp` is what it has of the TCP header.
    /// Its checksum cannot be checked, but both of its numbers must fit.
    pub fn handle_fragment(&mut self, leg: Leg, tcp: &[u8]) {
        let number = |at: usize| Some(Seq(u32::from_be_bytes(*tcp.get(at..)?.first_chunk()?)));
        if let (Some(seq), Some(ack)) = (number(4), number(8))
            && self.is_in_window(leg, seq)
            && self.has_sent(leg, ack)
        {
            self.conn.bypass(&mut self.cx, SwitchReason::IpOptions);
        }
    }

    /// A segment in the name of the end on a leg, from another port than that end's. Only its
    /// acknowledgement counts.
    pub fn overhear(&mut self, leg: Leg, segment: &Segment) {
        if segment.flags.has(Flags::ACK)
            && !segment.flags.has(Flags::SYN | Flags::RST)
            && segment.ack > self.cx.record.ledgers[leg.other()].delivered
            && !self.is_stale(leg, segment)
            && self.is_acceptable(leg, segment)
        {
            self.conn.go_round(&mut self.cx);
            self.handle_ack(leg, segment);
        }
    }

    /// A reset in the name of the end on a leg has gone to the other end from another port. It may be
    /// forged, so that end is asked. If it has been reset, it answers with a reset of its own.
    pub fn overhear_reset(&mut self, leg: Leg, segment: &Segment) {
        if self.is_in_window(leg, segment.seq) && self.cx.now >= self.conn.challenge_at {
            self.conn.challenge_at = self.cx.now + CHALLENGE_INTERVAL;
            self.conn.streams[leg].question_due = true;
        }
    }

    /// Checks an ICMP error against the flow, and passes it on so that the sender believes it.
    pub fn handle_icmp(&mut self, leg: Leg, message: &IcmpError, frame: &mut Frame) -> Verdict {
        let (stream, ledger) =
            (&mut self.conn.streams[leg.other()], &self.cx.record.ledgers[leg.other()]);
        let sent =
            stream.passed.map_or(stream.sender.next, |passed| passed.max(stream.sender.next));
        if message.seq - ledger.delivered >= sent - ledger.delivered {
            return Verdict::Forward;
        }
        if let Some(mss) = message.mss {
            let mss = mss - TIMESTAMP_LEN * u16::from(self.cx.record.timestamps);
            stream.sender.shrink_segments(self.cx.now, mss, self.cx.sent_ranges);
        }
        // The sender would ignore news of bytes that it has an ACK for.
        message.requote(frame, message.seq.max(stream.receiver.promised));
        Verdict::Forward
    }

    fn handle_control(&mut self, leg: Leg, segment: &Segment) -> (Verdict, Fate) {
        let answered =
            self.conn.reopening.filter(|(from, syn)| *from != leg && syn.is_answered_by(segment));
        match (segment.flags.has(Flags::RST), answered) {
            (true, Some((_, syn))) if segment.ack == syn.seq + 1 => {
                (Verdict::Forward, Fate::Closed)
            }
            (true, _) => self.handle_reset(leg, segment),
            (false, Some((_, syn))) if segment.seq != self.cx.record.ledgers[leg].initial => {
                (Verdict::Forward, Fate::Reopened(syn))
            }
            // Only the other end knows whether this is a duplicate, a forgery or a new connection.
            (false, _) => {
                if segment.flags.is_first_syn()
                    && segment.seq != self.cx.record.ledgers[leg].initial
                {
                    self.conn.reopening = Some((leg, Syn::new(self.cx.now, segment)));
                }
                self.conn.streams[leg].awaits_answer = true;
                (Verdict::Forward, Fate::Continues)
            }
        }
    }

    fn handle_reset(&mut self, leg: Leg, segment: &Segment) -> (Verdict, Fate) {
        let (receiver, ledger) = (&self.conn.streams[leg].receiver, self.cx.record.ledgers[leg]);
        let (acked, high) = (receiver.acked, receiver.high(&ledger));
        let is_exact =
            [acked, ledger.received, ledger.end(), high, receiver.seen].contains(&segment.seq);
        // With nothing to wait for, it passes, and so takes the way that a bridge would give it.
        let is_owed = receiver.promised > ledger.delivered;
        if !is_exact && !is_owed {
            self.conn.streams[leg].awaits_answer = true;
            return PASSED;
        }
        if !is_exact {
            if segment.seq.is_within(acked, receiver.offered + 1) {
                self.challenge(leg, segment);
            }
            return REFUSED;
        }
        if self.cx.record.ledgers[leg.other()].reset != 0 {
            return (Verdict::Consumed, Fate::Closed);
        }
        let stream = &mut self.conn.streams[leg];
        let is_all_sent = stream.sender.next >= ledger.end();
        if is_all_sent && !is_owed && segment.seq == ledger.end() {
            return (Verdict::Forward, Fate::Closed);
        }
        // The reset must not wait for a delayed ACK. Only the first asks: an answer that goes round
        // tcps brings another.
        stream.question_due |= ledger.reset == 0 && is_all_sent && !ledger.is_settled();
        stream.on_segment(&mut self.cx, leg, segment);
        self.cx.record.ledgers[leg].reset = 1;
        TAKEN
    }

    /// PAWS (RFC 7323, section 5.3).
    #[inline]
    fn is_stale(&self, leg: Leg, segment: &Segment) -> bool {
        let recent = Seq(self.conn.streams[leg].receiver.ts_recent);
        self.cx.record.timestamps != 0
            && segment.timestamp.is_some_and(|(value, _)| Seq(value) < recent)
    }

    #[inline]
    fn is_in_window(&self, leg: Leg, seq: Seq) -> bool {
        let (stream, ledger) = (&self.conn.streams[leg], &self.cx.record.ledgers[leg]);
        let (invited, window) = (stream.invited(ledger) + 1, stream.sender.max_window.max(65536));
        // A sender that has gone past the edge is followed, a window at a time.
        let newest =
            if stream.receiver.seen > invited { stream.receiver.seen + window } else { invited };
        // A retransmission, or the ACK of a sender that went back to retransmit, still has news.
        seq.is_within(ledger.received.back(window), newest)
    }

    /// Whether the end on a leg can have got all before `ack`, from tcps or directly.
    #[inline]
    fn has_sent(&self, leg: Leg, ack: Seq) -> bool {
        let (stream, ledger) =
            (&self.conn.streams[leg.other()], &self.cx.record.ledgers[leg.other()]);
        let next = stream.sender.next;
        let between = |first: Seq, last: Seq| first < last && ack.is_within(first + 1, last);
        ack.is_within(ledger.delivered.back(stream.sender.max_window), next)
            || stream.passed.is_some_and(|passed| between(next, passed))
            || between(ledger.end(), stream.receiver.seen)
    }

    #[inline]
    fn is_acceptable(&self, leg: Leg, segment: &Segment) -> bool {
        self.is_in_window(leg, segment.seq)
            && (self.has_sent(leg, segment.ack) || self.is_vouched_for(leg, segment))
    }

    /// Whether to believe an ACK of bytes that tcps has never seen, and so discard what it owes.
    /// Both ends must have been asked in vain, and the sequence number be as exact as a reset's.
    #[cold]
    fn is_vouched_for(&self, leg: Leg, segment: &Segment) -> bool {
        let (own, other) = (&self.conn.streams[leg], &self.conn.streams[leg.other()]);
        // Once it is bypassed, segments that do not fit move `seen` too.
        let next = if self.conn.is_bypassed {
            self.cx.record.ledgers[leg].end()
        } else {
            own.receiver.seen
        };
        self.cx.now >= own.doubted_since + DOUBT_TIME
            && other.heard <= own.doubted_since
            && segment.seq == next
            && (1..1 << 30).contains(&(segment.ack - other.receiver.seen))
    }

    /// Whether a segment that does not fit shows all the same that its sender has bytes which tcps
    /// owes it. The ends may have gone on where tcps could not see them. A guest's port proves who is
    /// speaking. On the wire, the sequence number must be near, and both ends have been asked in vain.
    fn has_outrun_debt(&self, leg: Leg, segment: &Segment) -> bool {
        let (own, other) = (&self.conn.streams[leg], &self.conn.streams[leg.other()]);
        let ([sent, owed], port) =
            ([leg, leg.other()].map(|it| &self.cx.record.ledgers[it]), self.cx.record.ports[leg]);
        let is_genuine = !PortId(port).is_uplink()
            || (other.heard <= own.doubted_since && segment.seq - sent.end() <= NEAR);
        self.cx.now >= own.doubted_since + DOUBT_TIME
            && is_genuine
            && !owed.is_settled()
            && (1..1 << 30).contains(&(segment.ack - owed.delivered))
    }

    #[cold]
    fn handle_unacceptable(
        &mut self,
        leg: Leg,
        segment: &Segment,
        is_stale: bool,
    ) -> (Verdict, Fate) {
        self.doubt(leg);
        if self.has_sent(leg, segment.ack) && self.runs_ahead_of_debt(leg, segment) {
            return REFUSED;
        }
        if self.conn.is_bypassed {
            if !is_stale && self.is_in_window(leg, segment.seq) {
                let stream = &mut self.conn.streams[leg];
                stream.on_segment(&mut self.cx, leg, segment);
                stream.receiver.seen = stream.receiver.seen.max(segment.seq + segment.seq_len());
                stream.unchecked_ack = Some((segment.ack, segment.window));
            }
            if !is_stale && self.has_outrun_debt(leg, segment) {
                self.handle_ack(leg, segment);
            }
            return PASSED;
        }
        if is_stale {
            self.challenge(leg, segment);
            return REFUSED;
        }
        self.conn.streams[leg].awaits_answer = true;
        if self.cx.now >= self.conn.challenge_at {
            self.conn.challenge_at = self.cx.now + CHALLENGE_INTERVAL;
            self.conn.streams.iter_mut().for_each(|stream| stream.question_due = true);
        }
        PASSED
    }

    /// The end on a leg may know more than tcps does. Hearing from it ends the doubt.
    fn doubt(&mut self, leg: Leg) {
        let since = &mut self.conn.streams[leg].doubted_since;
        *since = self.cx.now.min(*since);
        if self.cx.now >= *since + DOUBT_TIME {
            self.conn.go_round(&mut self.cx);
        }
    }

    /// Answers an unacceptable segment with an ACK, at a limited rate (RFC 5961, section 7).
    fn challenge(&mut self, leg: Leg, segment: &Segment) {
        // A reordered ACK fails PAWS all the time, and needs no answer.
        let harmless = segment.seq_len() == 0 && !segment.flags.has(Flags::RST);
        if !harmless && self.cx.now >= self.conn.challenge_at {
            self.conn.challenge_at = self.cx.now + CHALLENGE_INTERVAL;
            self.conn.streams[leg].receiver.ack_now();
        }
    }

    /// Notes that an end is there, and how it speaks.
    fn hear(&mut self, leg: Leg, segment: &Segment) {
        if self.cx.now >= self.conn.streams[leg].doubted_since + DOUBT_TIME
            && !self.has_sent(leg, segment.ack)
        {
            self.conn.go_round(&mut self.cx);
        }
        let stream = &mut self.conn.streams[leg];
        (self.conn.heard, stream.heard) = (self.cx.now, self.cx.now);
        (stream.doubted_since, stream.unchecked_ack) = (Instant::NEVER, None);
        stream.on_segment(&mut self.cx, leg, segment);
        if let Some((value, _)) = segment.timestamp {
            stream.receiver.on_timestamp(segment.seq, value);
        }
        let other = &mut self.conn.streams[leg.other()];
        if std::mem::take(&mut other.awaits_answer) {
            other.receiver.ack_now();
        }
    }

    fn handle_ack(&mut self, leg: Leg, segment: &Segment) {
        let window = u32::from(segment.window) << self.cx.record.ends[leg].window_shift;
        let (from, senders_rtt) = (leg.other(), self.conn.streams[leg].sender.rtt.smoothed());
        let (stream, before) = (&mut self.conn.streams[from], self.cx.record.ledgers[from]);
        if segment.ack < before.delivered {
            return;
        }
        if segment.ack > before.end() {
            stream.receiver.skip_to(&mut self.cx, from, segment.ack);
            // What stood behind the hole has waited long enough.
            stream.pushed = self.cx.record.ledgers[from].received;
        }
        let (Stream { sender, receiver, passed, .. }, ledger) =
            (stream, &mut self.cx.record.ledgers[from]);
        sender.next = sender.next.max(segment.ack);
        passed.take_if(|passed| *passed <= sender.next);
        let rtt = ack::on_ack(
            sender,
            self.cx.now,
            ledger,
            segment,
            window,
            self.cx.record.ecn != 0,
            self.cx.sent_ranges,
        );
        ledger.urgent &= u8::from(ledger.urgent_end > ledger.delivered);
        if let (Some(rtt), Leg::Wire) = (rtt, leg) {
            self.cx.counters.rtt.add(rtt);
        }
        if let count @ 1.. = segment.ack - before.delivered {
            receiver.holdback.on_delivered(self.cx.now, count, ledger.held(), senders_rtt);
            receiver.on_delivered(self.cx.now, ledger, sender.rtt.smoothed(), sender.mss());
        } else if sender.is_stalled() && segment.seq_len() == 0 {
            sender.hasten(self.cx.now, self.cx.sent_ranges);
            // If the sender's segments go round tcps, this end may have seen a later timestamp of
            // the sender's, and would refuse an earlier one.
            if let Some((_, echo)) = segment.timestamp {
                let value = &mut self.cx.record.ends[from].ts_val;
                *value = Seq(*value).max(Seq(echo)).0;
                self.conn.streams[from].timestamp_at = self.cx.now;
            }
        } else {
            return;
        }
        (self.conn.streams[from].sweep, self.conn.streams[from].sweeps) = (None, 0);
    }

    /// A keep-alive or a window probe: it carries nothing that could be taken, and wants an answer.
    fn is_probe(&self, leg: Leg, segment: &Segment) -> bool {
        let (stream, ledger) = (&self.conn.streams[leg], &self.cx.record.ledgers[leg]);
        let acked = stream.receiver.acked;
        let behind = segment.seq < acked && segment.len <= u32::from(segment.seq + 1 == acked);
        let beyond = segment.len > 0 && segment.seq >= stream.invited(ledger);
        // A sender repeats its FIN until it is acknowledged, and after that if the ACK was lost.
        (behind || beyond) && !segment.flags.has(Flags::FIN)
    }

    fn ask_other_end(&mut self, leg: Leg) {
        let stream = &mut self.conn.streams[leg];
        if !stream.awaits_answer || self.cx.now >= self.conn.challenge_at {
            self.conn.challenge_at = self.cx.now + CHALLENGE_INTERVAL;
            (stream.awaits_answer, stream.question_due) = (true, true);
        }
    }

    fn handle_data(&mut self, leg: Leg, segment: &Segment, rest: &(impl Payload + ?Sized)) {
        let ack_delay = self.conn.streams[leg.other()].sender.rtt.patience();
        let (stream, before) = (&mut self.conn.streams[leg], self.cx.record.ledgers[leg]);
        stream.receiver.ack_delay = ack_delay;
        let (invited, high) = (stream.invited(&before), stream.receiver.high(&before));
        let receiver = &mut stream.receiver;
        if leg == Leg::Guest
            && let Some(slack) = self.conn.moderation.on_answer(self.cx.now)
        {
            receiver.slack = slack;
        }
        if self.cx.record.ecn != 0 {
            receiver.echo_congestion &= !segment.flags.has(Flags::CWR);
            if segment.is_marked() {
                receiver.echo_congestion = true;
                receiver.ack_now();
            }
        }
        if before.fin_delivered() {
            receiver.ack_now();
        }
        let limit = if self.conn.leaving.is_some() { high } else { invited };
        if receiver.accept(&mut self.cx, leg, &mut stream.buffer, segment, rest, limit).is_err() {
            return self.conn.hand_back(self.cx.now, SwitchReason::NoMemory);
        }

        let ledger = &self.cx.record.ledgers[leg];
        if before.is_settled() {
            stream.sender.start_timer(self.cx.now);
        }
        if stream.sender.next == before.received {
            stream.merge_until = self.cx.now + stream.sender.rtt.patience();
        }
        let cut_to = segment.frame.offload().gso.map(|gso| gso.size);
        if leg == Leg::Guest {
            stream.sender.path.on_senders_segment(segment.len, cut_to);
        }
        let size = cut_to.map_or(stream.sender.mss(), u32::from);
        stream.receiver.ends_message =
            size < stream.sender.mss() || !segment.len.is_multiple_of(size);
        let more_follows = !segment.flags.has(Flags::PSH)
            && !stream.receiver.ends_message
            && ledger.received == segment.seq + segment.len;
        stream.pushed =
            if more_follows { stream.pushed.max(ledger.delivered) } else { ledger.received };

        if segment.seq > ledger.received {
            self.conn.hole_seen = self
                .conn
                .hole_seen
                .filter(|_| leg == Leg::Guest)
                .or((leg == Leg::Wire).then_some(self.cx.now));
            // The missing bytes may have passed directly, and the news of that been missed.
            let is_repeated = segment.flags.has(Flags::FIN)
                || (segment.seq + segment.len <= high && stream.receiver.has_duplicate());
            if is_repeated || stream.passed.is_some_and(|passed| passed > ledger.received) {
                self.ask_other_end(leg);
            }
            if is_repeated {
                self.doubt(leg.other());
            }
        }
    }
}
