//! One direction of a terminated connection.

use super::context::Context;
use super::receiver::Receiver;
use super::segment::Segment;
use super::sender::Sender;
use super::sweep::Sweep;
use crate::ids::Leg;
use crate::seq::Seq;
use crate::store::pool::Buffer;
use crate::store::record::Ledger;
use crate::time::Instant;

/// The bytes that one end sends, and what is to be said about them.
pub struct Stream {
    pub receiver: Receiver,
    pub sender: Sender,
    pub buffer: Buffer,
    /// Bytes up to here may have reached the other end without this sender: from an earlier
    /// process, or directly.
    pub passed: Option<Seq>,
    /// Its FIN has gone directly, so the ledger may lack it.
    pub has_passed_fin: bool,
    /// Data up to here goes on at once. What follows may wait to be merged, until `merge_until`.
    pub pushed: Seq,
    pub merge_until: Instant,
    /// For the next IPv4 header in this end's name.
    pub ident: u16,
    /// This end has asked whether the other is there. It gets an ACK when the other has spoken.
    pub awaits_answer: bool,
    /// That question is still to be passed on.
    pub question_due: bool,
    /// Since when all of this end's segments have been unacceptable.
    pub doubted_since: Instant,
    /// When this end last sent something acceptable, and when that last was a retransmission.
    pub heard: Instant,
    pub retransmitted: Option<Instant>,
    /// Its latest ACK and window, if those are of bytes that tcps has not seen. The other end would
    /// refuse owed bytes that came with a much older ACK.
    pub unchecked_ack: Option<(Seq, u16)>,
    /// When the timestamp that tcps has of this end was last brought up to date.
    pub timestamp_at: Instant,
    pub sweep: Option<Sweep>,
    /// The sweeps that have been completed without an answer.
    pub sweeps: u8,
    /// The other end takes bytes more slowly than this one sends them.
    pub is_backlogged: bool,
}

impl Stream {
    /// Notes that bytes up to `end` are on their way to the other end without this sender.
    pub fn on_passed(&mut self, now: Instant, end: Seq) {
        self.sender.passed_at = Some(now);
        self.passed = Some(self.passed.map_or(end, |passed| passed.max(end)));
    }

    /// Notes how this end speaks. If it has found a new way for a stream that is stalled, or is still
    /// trying, so does tcps.
    #[inline]
    pub fn on_segment(&mut self, cx: &mut Context, leg: Leg, segment: &Segment) {
        let end = &mut cx.record.ends[leg];
        if self.sender.is_stalled() {
            if segment.seq_len() > 0 && segment.seq < self.receiver.seen {
                self.retransmitted = Some(cx.now);
                self.sender.hasten(cx.now, cx.sent_ranges);
            }
            if end.macs[..6] != segment.frame.head()[..6] {
                self.sender.restart(cx.now);
            }
        }
        segment.teach(end);
        if let Some(pair) = segment.timestamp.filter(|pair| Seq(pair.0) >= Seq(end.ts_val)) {
            ((end.ts_val, end.ts_ecr), self.timestamp_at) = (pair, cx.now);
        }
    }

    /// The furthest that this end can have been invited to send, as far as tcps has seen.
    #[inline]
    pub fn invited(&self, ledger: &Ledger) -> Seq {
        self.receiver.offered.max(ledger.edge).max(ledger.received)
    }
}
