//! The receiving half of a stream: what is accepted, and when it is acknowledged.
//!
//! An *early* ACK covers bytes that tcps holds, less its [`Holdback`]. It goes after a stretch of
//! data or a short delay, and only if it covers a whole segment. The rest is acknowledged when the
//! receiving end has acknowledged it, so a short message gets no ACK but that end's own.

use super::context::Context;
use super::holdback::Holdback;
use super::last_ack::LastAck;
use super::list::ListPool;
use super::reassembly::{OutOfOrderRange, Reassembly};
use super::rtt::LONGEST_PATIENCE;
use super::segment::{Flags, Segment};
use super::stretch_ack::{BULK, StretchAck};
use crate::frame::Payload;
use crate::ids::Leg;
use crate::port::PortId;
use crate::seq::Seq;
use crate::store::pool::Buffer;
use crate::store::record::Ledger;
use crate::time::{Instant, MILLI, Micros};

/// The longest that a sender waits to hear of progress, while it is ahead of the receiving end.
const PROGRESS_DELAY: Micros = 25 * MILLI;
/// Enough duplicate ACKs at once for a sender without SACK to retransmit.
const MAX_DUPLICATE_ACKS: u8 = 8;

/// The pool has no chunk for data that is in the window.
pub struct NoMemory;

/// An ACK number, a window field, and the edge that the two make.
#[derive(Clone, Copy)]
pub struct Offer {
    pub ack: Seq,
    pub window: u16,
    edge: Seq,
}

#[derive(Clone, Copy)]
pub struct RestingReceiver {
    pub offered: Seq,
    pub told_edge: Seq,
    pub ts_recent: u32,
}

pub struct Receiver {
    pub reassembly: Reassembly,
    /// The furthest edge ever offered, up to which data is accepted.
    pub offered: Seq,
    /// The ACK number and the edge in the latest segment sent.
    pub acked: Seq,
    told_edge: Seq,
    /// The end of what had been received then.
    covered: Seq,
    /// The sender may have discarded the bytes before this. Those not delivered are owed.
    pub promised: Seq,
    /// The end of all that the sender is known to have sent, whether or not it is held.
    pub seen: Seq,
    pub holdback: Holdback,
    /// The latest data ended in a short segment, so the sender has no more for now.
    pub ends_message: bool,
    /// TS.Recent of RFC 7323.
    pub ts_recent: u32,
    /// When an ACK goes if it has enough to say, and whether one must go in any case.
    ack_at: Instant,
    must_ack: bool,
    /// ACKs that must go by themselves: they tell of a hole or a duplicate.
    lone_acks: u8,
    /// To report by D-SACK (RFC 2883).
    duplicate: Option<(Seq, Seq)>,
    /// Where a FIN that arrived out of order belongs.
    fin_at: Option<Seq>,
    /// Congestion was met, and the sender has not yet answered with CWR (RFC 3168).
    pub echo_congestion: bool,
    /// The longest that an ACK waits for data to ride on.
    pub ack_delay: Micros,
    /// A wait for the next ACK that the sender would not notice.
    pub slack: Micros,
    last_ack: LastAck,
    /// Only a guest's ever grows long.
    pub stretch_ack: StretchAck,
}

impl Receiver {
    pub fn new(ledger: &Ledger, resting: RestingReceiver, payer: PortId) -> Self {
        let RestingReceiver { offered, told_edge, ts_recent } = resting;
        Self {
            reassembly: Reassembly::new(payer),
            offered,
            acked: ledger.delivered,
            told_edge,
            covered: ledger.received,
            promised: ledger.ack(),
            seen: ledger.end(),
            holdback: Holdback::default(),
            ends_message: false,
            ts_recent,
            ack_at: Instant::NEVER,
            must_ack: false,
            lone_acks: 0,
            duplicate: None,
            fin_at: None,
            echo_congestion: false,
            ack_delay: LONGEST_PATIENCE,
            slack: 0,
            last_ack: LastAck::default(),
            stretch_ack: StretchAck::SHORT,
        }
    }

    /// What must be kept of it, if it has nothing left to say.
    pub fn rest(&self, ledger: &Ledger) -> Option<RestingReceiver> {
        let Self { offered, told_edge, ts_recent, .. } = *self;
        let owes_ack = self.acked != ledger.ack() || self.must_ack || self.lone_acks > 0;
        (!owes_ack && !self.has_hole()).then_some(RestingReceiver { offered, told_edge, ts_recent })
    }

    #[inline]
    fn has_hole(&self) -> bool {
        self.reassembly.high().is_some() || self.fin_at.is_some()
    }

    /// Whether the next ACK tells of a hole, of its repair or of a duplicate.
    #[inline]
    pub fn reports_loss(&self) -> bool {
        self.lone_acks > 0 || self.has_hole()
    }

    /// Notes a segment's timestamp, if it is the first that the next ACK answers (RFC 7323, 4.3).
    #[inline]
    pub fn on_timestamp(&mut self, seq: Seq, value: u32) {
        if seq <= self.covered.max(self.acked) {
            self.ts_recent = value;
        }
    }

    /// The end of all that is held, in order or not.
    pub fn high(&self, ledger: &Ledger) -> Seq {
        self.reassembly.high().unwrap_or(ledger.received)
    }

    /// Takes a segment's data up to `limit`, and its FIN.
    pub fn accept(
        &mut self,
        cx: &mut Context,
        leg: Leg,
        buffer: &mut Buffer,
        segment: &Segment,
        rest: &(impl Payload + ?Sized),
        limit: Seq,
    ) -> Result<(), NoMemory> {
        let (ledger, data_end) = (&mut cx.record.ledgers[leg], segment.seq + segment.len);
        let before = ledger.received;
        if segment.len > 0 && segment.seq < before {
            self.note_duplicate(segment.seq, data_end.min(before));
        }
        if ledger.fin != 0 {
            return Ok(());
        }

        let (start, end) = (segment.seq.max(before), data_end.min(limit));
        if start < end {
            if !cx.pool.cover(buffer, ledger.delivered, end) {
                return Err(NoMemory);
            }
            let skip = usize::from(segment.frame.layout.payload) + (start - segment.seq) as usize;
            cx.pool.write(buffer, start, end - start, |at, to| {
                segment.frame.read(rest, skip + at, to)
            });
            if start != before || self.reassembly.high().is_some() {
                self.lone_acks = match cx.record.sack {
                    0 => (self.lone_acks + 1).min(MAX_DUPLICATE_ACKS),
                    _ => 1,
                };
            }
            if start == before {
                let received = self.reassembly.advance(cx.out_of_order, end);
                ledger.received = received;
                self.holdback.on_received(cx.now, received - before, ledger.held());
                cx.counters.terminated_bytes[leg] += u64::from(received - before);
                if leg == Leg::Guest && end - start >= BULK {
                    self.stretch_ack.on_bulk(cx.now);
                    if self.stretch_ack.is_long() && self.ack_at > cx.now {
                        self.ack_at = cx.now + self.stretch_ack.silence();
                    }
                }
                self.ack_by(cx.now + self.ack_delay.max(self.slack));
            } else if self.reassembly.insert(cx.out_of_order, start, end) {
                self.note_duplicate(start, end);
            }
        }

        if segment.flags.has(Flags::FIN) && data_end.is_within(ledger.received, limit) {
            self.fin_at = Some(data_end);
            self.lone_acks = self.lone_acks.max(u8::from(data_end != ledger.received));
        }
        if self.fin_at == Some(ledger.received) {
            self.reassembly.clear(cx.out_of_order);
            ledger.fin = 1;
        }
        self.fin_at = self.fin_at.filter(|&at| at > ledger.received);
        Ok(())
    }

    /// The receiving end has acknowledged up to `ack`, past all that was received here.
    pub fn skip_to(&mut self, cx: &mut Context, leg: Leg, ack: Seq) {
        let ledger = &mut cx.record.ledgers[leg];
        ledger.fin |= u8::from(self.fin_at == Some(ack.back(1)));
        ledger.received = self.reassembly.advance(cx.out_of_order, ack.back(ledger.fin.into()));
        ledger.fin |= u8::from(self.fin_at == Some(ledger.received));
        self.fin_at = self.fin_at.filter(|&at| at > ledger.received);
        self.seen = self.seen.max(ledger.end());
    }

    /// Forgets what lies beyond a hole. It was SACKed, not acknowledged, so its sender still has it.
    pub fn discard_out_of_order(&mut self, out_of_order: &mut ListPool<OutOfOrderRange>) {
        self.reassembly.clear(out_of_order);
    }

    /// Whether data has come twice since the last report of that.
    pub fn has_duplicate(&self) -> bool {
        self.duplicate.is_some()
    }

    fn note_duplicate(&mut self, start: Seq, end: Seq) {
        self.duplicate = Some((start, end));
        self.lone_acks = self.lone_acks.max(1);
    }

    pub fn ack_now(&mut self) {
        self.must_ack = true;
    }

    fn ack_by(&mut self, at: Instant) {
        self.ack_at = self.ack_at.min(at);
    }

    /// The receiving end has acknowledged more, over a path with this round trip.
    #[inline]
    pub fn on_delivered(&mut self, now: Instant, ledger: &Ledger, round_trip: Micros, mss: u32) {
        let (behind, is_slow) = (ledger.delivered.beyond(self.acked), self.holdback.is_slow());
        let is_pending = self.covered != ledger.received && self.ack_at != Instant::NEVER;
        // Once the sender is `behind`, a bridge would have brought it an ACK.
        let wait = match ledger.is_settled() {
            _ if behind == 0 => PROGRESS_DELAY,
            true if ledger.fin != 0 => 0,
            _ if is_pending && (self.slack >= LONGEST_PATIENCE || self.stretch_ack.is_long()) => {
                return;
            }
            false if is_slow => 0,
            false => self.ack_delay,
            // An early ACK has left only a tail, which a reply or the next ACK can carry. Nagle's
            // algorithm waits for the ACK of a short segment.
            true if self.covered == ledger.received && (!is_slow || behind <= mss) => {
                if self.ends_message {
                    (round_trip / 16).min(self.ack_delay)
                } else if self.last_ack.start_wait() {
                    self.ack_delay
                } else {
                    0
                }
            }
            true => 0,
        };
        if wait == 0 { self.ack_now() } else { self.ack_by(now + wait) }
    }

    /// Runs the timer. Linux takes no notice of an ACK for less than a segment, so none is sent early.
    #[inline]
    pub fn expire(&mut self, now: Instant, ledger: &Ledger, is_stalled: bool, mss: u32) {
        if now >= self.ack_at {
            self.ack_at = Instant::NEVER;
            self.must_ack |= ledger.delivered > self.acked
                || self.ack(ledger, is_stalled).beyond(self.acked) >= mss;
            self.last_ack.end_wait(self.covered != ledger.received);
            if self.covered != ledger.received {
                self.stretch_ack.on_silence();
            }
        }
    }

    pub fn deadline(&self) -> Instant {
        self.ack_at
    }

    /// How far the sender may be acknowledged (rule 7). Beyond a hole it has the last word anyway.
    /// While the path is stalled, it hears of no progress, so that its own time-outs run.
    #[inline]
    fn ack(&self, ledger: &Ledger, is_stalled: bool) -> Seq {
        let ack = match ledger.held() {
            0 => ledger.ack(),
            _ if is_stalled => ledger.delivered,
            _ if self.has_hole() => ledger.received,
            held => ledger.received.back(self.holdback.bytes(held)),
        };
        ack.max(self.acked)
    }

    /// What a segment can say, if it may offer up to `edge`.
    ///
    /// A scaled window is rounded down (rule 2), which can take back less than one unit of it, as
    /// RFC 7323 allows. Some senders never recover if that closes the window, so then the last few
    /// bytes wait for their ACK until the other end has given its own.
    pub fn offer(&self, ledger: &Ledger, is_stalled: bool, edge: Seq, shift: u8) -> Offer {
        let (mut ack, unit) = (self.ack(ledger, is_stalled), 1 << shift);
        let closes = edge.beyond(ack) < unit && self.told_edge > ack && self.told_edge <= edge;
        if closes && ledger.held() > 0 {
            ack = self.told_edge.back(unit).max(self.acked);
        }
        let window = (edge.beyond(ack) >> shift).min(65535);
        Offer { ack, window: window as u16, edge: ack + (window << shift) }
    }

    /// Whether an ACK must go now, even without data. `stretch` is how much one ACK may cover.
    pub fn ack_due(
        &self,
        ledger: &Ledger,
        is_stalled: bool,
        offer: Offer,
        stretch: u32,
        mss: u32,
    ) -> bool {
        let (known, gain) =
            (self.told_edge.beyond(ledger.ack()), offer.edge.beyond(self.told_edge));
        // A sender that could be waiting for the window hears of it at once; others with their ACK.
        // While bytes are held the ACK number creeps, and rounding alone moves the edge a little.
        let least_gain = if ledger.held() > 0 { mss } else { 1 };
        let worth_an_update =
            ledger.fin == 0 && gain >= least_gain && (known < mss || gain >= known / 2);
        let has_news = self.lone_acks > 0
            || self.reassembly.has_news()
            || self.duplicate_below(ledger, offer.ack).is_some()
            || (ledger.received.beyond(self.covered) >= stretch && offer.ack > self.acked)
            || worth_an_update;
        self.must_ack || (has_news && !is_stalled)
    }

    /// The duplicate to report. One of bytes that are held back waits until they are acknowledged,
    /// or it would read as a SACK of the very bytes that the ACK asks for.
    #[inline]
    fn duplicate_below(&self, ledger: &Ledger, ack: Seq) -> Option<(Seq, Seq)> {
        self.duplicate.filter(|&(start, end)| end <= ack || start > ledger.received)
    }

    pub fn sack_blocks(&self, cx: &Context, leg: Leg, ack: Seq) -> [Option<(Seq, Seq)>; 3] {
        let blocks = self.reassembly.blocks(cx.out_of_order);
        match self.duplicate_below(&cx.record.ledgers[leg], ack) {
            _ if cx.record.sack == 0 => [None; 3],
            Some(duplicate) => [Some(duplicate), blocks[0], blocks[1]],
            None => blocks,
        }
    }

    /// Notes a segment sent, with or without data. One that is not sure to be `heeded` settles nothing.
    #[inline]
    pub fn on_sent(&mut self, ledger: &Ledger, ack: Seq, edge: Seq, heeded: bool) {
        if heeded {
            (self.acked, self.told_edge, self.covered) = (ack, edge, ledger.received);
            (self.ack_at, self.must_ack, self.slack) = (Instant::NEVER, false, 0);
            self.last_ack.end_wait(true);
            self.holdback.on_acked(ledger.received.beyond(ack));
        }
        (self.promised, self.offered) = (self.promised.max(ack), self.offered.max(edge));
    }

    /// Notes that it went by itself, with [`sack_blocks`](Self::sack_blocks).
    pub fn on_lone_ack(&mut self, cx: &mut Context, leg: Leg) {
        self.lone_acks = self.lone_acks.saturating_sub(1);
        if self.duplicate_below(&cx.record.ledgers[leg], self.acked).is_some() {
            self.duplicate = None;
        }
        self.reassembly.reported(cx.out_of_order);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sender_that_has_filled_its_window_hears_of_no_less_than_a_segment_while_bytes_are_held() {
        let (full, mss) = (Seq(100_000), 1448);
        let is_due = |delivered: Seq, gain: u32| {
            let ledger = Ledger { delivered, received: full, ..bytemuck::Zeroable::zeroed() };
            let resting = RestingReceiver { offered: full, told_edge: full, ts_recent: 0 };
            let receiver = Receiver::new(&ledger, resting, PortId(4));
            let offer = receiver.offer(&ledger, false, full + gain, 0);
            receiver.ack_due(&ledger, false, offer, BULK, mss)
        };
        assert_eq!(
            [is_due(Seq(0), mss - 1), is_due(Seq(0), mss), is_due(full, 1)],
            [false, true, true]
        );
    }
}
