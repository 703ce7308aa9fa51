//! What arrives for a terminated connection (RFC 9293, section 3.10.7.4, and RFC 5961).

use super::connection::{Connection, Context, Fate};
use super::emit::TIMESTAMP_LEN;
use super::{Flags, Segment, Seq, TooBig};
use crate::counters::{DropReason, SwitchReason};
use crate::flow::{Leg, Syn};
use crate::frame::{Frame, Payload};
use crate::stack::Verdict;
use crate::time::{Instant, MILLI, Micros, SECOND};

const CHALLENGE_INTERVAL: Micros = 100 * MILLI;
const DOUBT_TIME: Micros = SECOND;
/// The longest that data waits for more, to reach the guest in one frame.
const MERGE_TIME: Micros = MILLI;
/// After this many time-outs in a row on a leg, nothing more is acknowledged in that end's name, so
/// that an end that has vanished looks it. A guest is more likely just paused.
const SILENT_AFTER: [u8; 2] = [6, 3];

const REFUSED: (Verdict, Fate) = (Verdict::Drop(DropReason::Unacceptable), Fate::Continues);
const TAKEN: (Verdict, Fate) = (Verdict::Consumed, Fate::Continues);

impl Connection {
    pub fn handle(
        &mut self,
        cx: &mut Context,
        leg: Leg,
        segment: &Segment,
        rest: &(impl Payload + ?Sized),
    ) -> (Verdict, Fate) {
        if segment.flags.has(Flags::SYN | Flags::RST) {
            return self.handle_control(cx, leg, segment);
        }
        if !segment.flags.has(Flags::ACK) || cx.record.ledgers[leg].reset != 0 {
            return REFUSED;
        }
        if !self.is_acceptable(cx, leg, segment) {
            self.challenge(cx, leg, segment);
            self.doubt(cx, leg);
            return REFUSED;
        }
        self.hear(cx, leg, segment);
        self.handle_ack(cx, leg, segment);

        let ledger = cx.record.ledgers[leg];
        if cx.record.ledgers.iter().all(|ledger| ledger.fin_delivered()) {
            // The last ACK passes end to end, ahead of any SYN that uses these ports again.
            let last = segment.seq_len() == 0 && self.streams[leg].receiver.acked == ledger.end();
            if last {
                return (Verdict::Forward, Fate::Closed);
            }
        }
        if cx.record.ledgers[leg.other()].reset != 0 {
            return TAKEN;
        }
        if self.is_probe(cx, leg, segment) {
            self.ask_other_end(cx, leg);
        } else if segment.seq_len() > 0 {
            self.handle_data(cx, leg, segment, rest);
        }
        TAKEN
    }

    /// Checks an ICMP message against the flow, and passes it on so that the end believes it.
    pub fn handle_too_big(
        &mut self,
        cx: &mut Context,
        leg: Leg,
        message: &TooBig,
        frame: &mut Frame,
    ) -> Verdict {
        let (stream, ledger) = (&mut self.streams[leg.other()], &cx.record.ledgers[leg.other()]);
        if message.seq - ledger.delivered >= stream.sender.next - ledger.delivered {
            return Verdict::Drop(DropReason::Unacceptable);
        }
        let mss = message.mss - TIMESTAMP_LEN * u16::from(cx.record.timestamps);
        stream.sender.shrink_segments(cx.now, mss, cx.runs);
        // To that end the quoted bytes are acknowledged, and it would ignore news of them.
        message.requote(frame, ledger.ack());
        Verdict::Forward
    }

    fn handle_control(&mut self, cx: &mut Context, leg: Leg, segment: &Segment) -> (Verdict, Fate) {
        let answered =
            self.reopening.filter(|(from, syn)| *from != leg && syn.is_answered_by(segment));
        match (segment.flags.has(Flags::RST), answered) {
            (true, Some((_, syn))) if segment.ack == syn.seq + 1 => {
                (Verdict::Forward, Fate::Closed)
            }
            (true, _) => self.handle_reset(cx, leg, segment),
            (false, Some((_, syn))) if segment.seq != cx.record.ledgers[leg].initial => {
                (Verdict::Forward, Fate::Reopened(syn))
            }
            // Only the other end knows whether this is a duplicate, a forgery or a new connection.
            (false, _) => {
                if segment.flags.is_first_syn() && segment.seq != cx.record.ledgers[leg].initial {
                    self.reopening = Some((leg, Syn::new(cx.now, segment)));
                }
                self.streams[leg].awaits_answer = true;
                (Verdict::Forward, Fate::Continues)
            }
        }
    }

    fn handle_reset(&mut self, cx: &mut Context, leg: Leg, segment: &Segment) -> (Verdict, Fate) {
        let (receiver, ledger) = (&self.streams[leg].receiver, cx.record.ledgers[leg]);
        let exact = [receiver.acked, ledger.received, ledger.end(), receiver.high(&ledger)];
        if !exact.contains(&segment.seq) {
            if segment.seq.is_within(ledger.received, receiver.offered + 1) {
                self.challenge(cx, leg, segment);
            }
            return REFUSED;
        }
        if cx.record.ledgers[leg.other()].reset != 0 {
            return (Verdict::Consumed, Fate::Closed);
        }
        cx.record.ledgers[leg].reset = 1;
        TAKEN
    }

    fn is_acceptable(&mut self, cx: &mut Context, leg: Leg, segment: &Segment) -> bool {
        let (receiver, ledger) = (&self.streams[leg].receiver, &cx.record.ledgers[leg]);
        // A retransmission, or the ACK of a sender that went back to retransmit, still has news.
        let oldest = ledger.received.back(self.streams[leg].sender.max_window.max(65536));
        let in_window =
            segment.seq.is_within(oldest, receiver.offered.max(ledger.edge).max(ledger.end()) + 1);
        let stale = cx.record.timestamps != 0
            && segment.timestamp.is_some_and(|(value, _)| Seq(value) < Seq(receiver.ts_recent));
        if !in_window || stale {
            return false;
        }

        let (stream, ledger) =
            (&mut self.streams[leg.other()], &mut cx.record.ledgers[leg.other()]);
        let next = stream.sender.next;
        stream.passed.take_if(|passed| *passed <= next);
        let may_be = stream.passed.is_some_and(|passed| segment.ack.is_within(next, passed));
        if (self.is_bypassed || may_be) && segment.ack.beyond(next) > 0 {
            stream.sender.next = segment.ack;
            if segment.ack > ledger.end() {
                let received = segment.ack.back(ledger.fin.into());
                ledger.received = stream.receiver.reassembly.advance(cx.islands, received);
            }
        }
        segment.ack.is_within(ledger.delivered.back(stream.sender.max_window), stream.sender.next)
    }

    /// Answers an unacceptable segment with an ACK, at a limited rate (RFC 5961, section 7).
    fn challenge(&mut self, cx: &Context, leg: Leg, segment: &Segment) {
        // A reordered ACK fails PAWS all the time, and needs no answer.
        let harmless = segment.seq_len() == 0 && !segment.flags.has(Flags::RST);
        if !harmless && cx.now >= self.challenge_at {
            self.challenge_at = cx.now + CHALLENGE_INTERVAL;
            self.streams[leg].receiver.ack_by(cx.now);
        }
    }

    /// An end that says nothing acceptable for long may know more than tcps does: segments can have
    /// passed another way, or before a duplicated handshake. The ends are the better judges.
    fn doubt(&mut self, cx: &Context, leg: Leg) {
        let since = &mut self.streams[leg].doubted_since;
        *since = cx.now.min(*since);
        if cx.now >= *since + DOUBT_TIME {
            self.bypassed(cx.now, SwitchReason::Unseen);
        }
    }

    /// Notes that an end is there, and how it speaks.
    fn hear(&mut self, cx: &mut Context, leg: Leg, segment: &Segment) {
        (self.heard, self.streams[leg].doubted_since) = (cx.now, Instant::NEVER);
        let end = &mut cx.record.ends[leg];
        segment.teach(end);
        let receiver = &mut self.streams[leg].receiver;
        if let Some((value, echo)) = segment.timestamp {
            if Seq(value) >= Seq(end.ts_val) {
                (end.ts_val, end.ts_ecr) = (value, echo);
            }
            if segment.seq <= receiver.acked {
                receiver.ts_recent = value;
            }
        }
        let other = &mut self.streams[leg.other()];
        if std::mem::take(&mut other.awaits_answer) {
            other.receiver.ack_by(cx.now);
        }
    }

    fn handle_ack(&mut self, cx: &mut Context, leg: Leg, segment: &Segment) {
        let window = u32::from(segment.window) << cx.record.ends[leg].window_shift;
        let (stream, ledger) =
            (&mut self.streams[leg.other()], &mut cx.record.ledgers[leg.other()]);
        if segment.ack < ledger.delivered {
            return;
        }
        let rtt =
            stream.sender.on_ack(cx.now, ledger, segment, window, cx.record.ecn != 0, cx.runs);
        ledger.urgent &= u8::from(ledger.urgent_end > ledger.delivered);
        if let (Some(rtt), Leg::Wire) = (rtt, leg) {
            cx.counters.rtt.add(rtt);
        }
    }

    /// A keep-alive or a window probe: it carries nothing that could be taken, and wants an answer.
    fn is_probe(&self, cx: &Context, leg: Leg, segment: &Segment) -> bool {
        let (receiver, ledger) = (&self.streams[leg].receiver, &cx.record.ledgers[leg]);
        let behind =
            segment.seq < ledger.ack() && segment.len <= u32::from(segment.seq + 1 == ledger.ack());
        let beyond = segment.len > 0 && segment.seq >= receiver.offered;
        // A sender repeats its FIN until it is acknowledged, and after that if the ACK was lost.
        (behind || beyond) && !segment.flags.has(Flags::FIN)
    }

    fn ask_other_end(&mut self, cx: &Context, leg: Leg) {
        let stream = &mut self.streams[leg];
        if !stream.awaits_answer || cx.now >= self.challenge_at {
            self.challenge_at = cx.now + CHALLENGE_INTERVAL;
            (stream.awaits_answer, stream.question_due) = (true, true);
        }
    }

    fn handle_data(
        &mut self,
        cx: &mut Context,
        leg: Leg,
        segment: &Segment,
        rest: &(impl Payload + ?Sized),
    ) {
        let (stream, before) = (&mut self.streams[leg], cx.record.ledgers[leg]);
        let receiver = &mut stream.receiver;
        if leg == Leg::Guest
            && let Some(slack) = self.patience.on_answer(cx.now)
        {
            receiver.slack = slack;
        }
        if cx.record.ecn != 0 {
            receiver.echo_congestion &= !segment.flags.has(Flags::CWR);
            if segment.is_marked() {
                receiver.echo_congestion = true;
                receiver.ack_by(cx.now);
            }
        }
        if before.fin_delivered() {
            receiver.ack_by(cx.now);
        }
        let limit = if stream.sender.retries >= SILENT_AFTER[leg.other()] {
            before.received
        } else if self.leaving.is_some() {
            receiver.high(&before)
        } else {
            receiver.offered.max(before.received)
        };
        if receiver.accept(cx, leg, &mut stream.buffer, segment, rest, limit).is_err() {
            return self.hand_back(cx.now, SwitchReason::NoMemory);
        }

        let ledger = &cx.record.ledgers[leg];
        if before.is_settled() {
            stream.sender.start_timer(cx.now);
        }
        if stream.sender.next == before.received {
            stream.merge_until = cx.now + MERGE_TIME;
        }
        let size = segment.frame.offload().gso.map_or(stream.sender.mss(), |gso| gso.size.into());
        let more_follows = !segment.flags.has(Flags::PSH | Flags::URG)
            && size >= stream.sender.mss()
            && segment.len.is_multiple_of(size)
            && ledger.received == segment.seq + segment.len;
        stream.pushed =
            if more_follows { stream.pushed.max(ledger.delivered) } else { ledger.received };

        if segment.seq > ledger.received {
            self.hole_seen = self
                .hole_seen
                .filter(|_| leg == Leg::Guest)
                .or((leg == Leg::Wire).then_some(cx.now));
            // The missing bytes may have passed directly, and the news of that been missed.
            if stream.passed.is_some_and(|passed| passed > ledger.received) {
                self.ask_other_end(cx, leg);
            }
        }
    }
}
