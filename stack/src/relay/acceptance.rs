//! Whether a segment fits its connection (RFC 9293, section 3.10.7.4, and RFC 5961).
//!
//! More fits than at a plain end, since bytes and ACKs can pass directly, or go round tcps.

use super::connection::Connection;
use crate::ids::Leg;
use crate::port::{PortId, Uplinks};
use crate::seq::Seq;
use crate::store::record::Record;
use crate::tcp::segment::{Flags, Segment};
use crate::time::{Instant, Micros, SECOND};

/// A peer whose segments have been unacceptable for this long knows more than tcps does.
pub const UNACCEPTABLE_TIMEOUT: Micros = SECOND;
/// A blind forger guesses a sequence number this closely once in 65536 tries.
const NEAR: u32 = 1 << 16;

/// Judges what comes from the peer on one leg.
pub struct Acceptance<'c> {
    pub conn: &'c Connection,
    pub record: &'c Record,
    pub uplinks: &'c Uplinks,
    pub leg: Leg,
    pub now: Instant,
}

impl Acceptance<'_> {
    #[inline]
    pub fn is_in_window(&self, seq: Seq) -> bool {
        let (ledger, seen) = (&self.record.ledgers[self.leg], self.conn.directions[self.leg].seen);
        let invited = self.conn.invited(self.leg, ledger) + 1;
        let window = self.conn.sender_of(self.leg).max_window.max(65536);
        // A sender that has gone past the edge is followed, a window at a time.
        let newest = if seen > invited { seen + window } else { invited };
        // A retransmission, or the ACK of a sender that went back to retransmit, still has news.
        seq.is_within(ledger.received.back(window), newest)
    }

    /// Whether the peer can have got all before `ack`, from tcps or directly.
    #[inline]
    pub fn has_sent(&self, ack: Seq) -> bool {
        let (end, from) = (&self.conn.ends[self.leg], self.leg.other());
        let (direction, ledger) = (&self.conn.directions[from], &self.record.ledgers[from]);
        let between = |first: Seq, last: Seq| first < last && ack.is_within(first + 1, last);
        end.has_sent(ack, ledger)
            || direction.passed.is_some_and(|passed| between(end.sender.next, passed))
            || between(ledger.end(), direction.seen)
    }

    #[inline]
    pub fn is_acceptable(&self, segment: &Segment) -> bool {
        self.is_in_window(segment.seq)
            && (self.has_sent(segment.ack) || self.proves_unseen_bytes(segment))
    }

    /// Whether the peer has sent nothing acceptable for so long that its word counts.
    #[inline]
    pub fn has_timed_out(&self) -> bool {
        self.now >= self.conn.peers[self.leg].unacceptable_since + UNACCEPTABLE_TIMEOUT
    }

    /// Whether a segment that does not fit shows all the same that the peer has bytes which tcps owes
    /// it. The peers may have gone on where tcps could not see them. A guest's port proves who is
    /// speaking. On the wire, the sequence number must be near, and both peers have been asked in vain.
    pub fn proves_delivery(&self, segment: &Segment) -> bool {
        let [sent, owed] = [self.leg, self.leg.other()].map(|it| &self.record.ledgers[it]);
        let is_genuine = !self.uplinks.contains(PortId(self.record.ports[self.leg]))
            || (self.is_other_silent() && segment.seq - sent.end() <= NEAR);
        self.has_timed_out()
            && is_genuine
            && !owed.is_settled()
            && (1..1 << 30).contains(&(segment.ack - owed.delivered))
    }

    /// More than a window probe's one byte lies beyond the edge: the peer knows of a later window.
    #[inline]
    pub fn overshoots(&self, segment: &Segment) -> bool {
        let invited = self.conn.invited(self.leg, &self.record.ledgers[self.leg]);
        segment.len > 1 && segment.seq + segment.len > invited
    }

    /// Whether data must wait, because the peer has ACKs that tcps cannot see, and is owed bytes.
    /// Those go with the last ACK number that tcps knows, and a peer refuses one that is more than
    /// a window old (RFC 5961, section 5.2).
    #[inline]
    pub fn overtakes_owed_bytes(&self, segment: &Segment) -> bool {
        let other = self.leg.other();
        let promised = self.conn.ends[other].receiver.promised;
        self.overshoots(segment)
            && promised > self.record.ledgers[other].delivered
            && segment.ack < promised
            && self.conn.peers[other].unchecked_ack.is_none()
    }

    /// A keep-alive or a window probe: it carries nothing that could be taken, and wants an answer.
    #[inline]
    pub fn is_probe(&self, segment: &Segment) -> bool {
        let acked = self.conn.ends[self.leg].receiver.acked;
        let behind = segment.seq < acked && segment.len <= u32::from(segment.seq + 1 == acked);
        let invited = self.conn.invited(self.leg, &self.record.ledgers[self.leg]);
        let beyond = segment.len > 0 && segment.seq >= invited;
        // A sender repeats its FIN until it is acknowledged, and after that if the ACK was lost.
        (behind || beyond) && !segment.flags.has(Flags::FIN)
    }

    /// Whether to believe an ACK of bytes that tcps has never seen, and so discard what it owes.
    /// Both peers must have been asked in vain, and the sequence number be as exact as a reset's.
    #[cold]
    fn proves_unseen_bytes(&self, segment: &Segment) -> bool {
        // Once it is bypassed, segments that do not fit move `seen` too.
        let next = match self.conn.state.is_bypassed() {
            true => self.record.ledgers[self.leg].end(),
            false => self.conn.directions[self.leg].seen,
        };
        self.has_timed_out()
            && self.is_other_silent()
            && segment.seq == next
            && (1..1 << 30).contains(&(segment.ack - self.conn.directions[self.leg.other()].seen))
    }

    fn is_other_silent(&self) -> bool {
        self.conn.peers[self.leg.other()].heard <= self.conn.peers[self.leg].unacceptable_since
    }
}
