//! The receiving half of a stream: what is accepted, and when it is acknowledged.

use super::connection::Context;
use super::reassembly::Reassembly;
use super::stride::{BULK, SILENCE, Stride};
use super::{Flags, Segment, Seq};
use crate::flow::Leg;
use crate::frame::Payload;
use crate::pool::Buffer;
use crate::record::Ledger;
use crate::time::{Instant, MILLI, Micros};

/// The longest that an ACK waits for data to ride on.
const ACK_DELAY: Micros = MILLI;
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
    /// TS.Recent of RFC 7323.
    pub ts_recent: u32,
    ack_at: Instant,
    /// ACKs that must go by themselves: they tell of a hole or a duplicate.
    lone_acks: u8,
    /// To report by D-SACK (RFC 2883).
    duplicate: Option<(Seq, Seq)>,
    /// Where a FIN that arrived out of order belongs.
    fin_at: Option<Seq>,
    /// Congestion was met, and the sender has not yet answered with CWR (RFC 3168).
    pub echo_congestion: bool,
    /// A wait for the next ACK that the sender would not notice.
    pub slack: Micros,
    /// Only a guest's ever grows long.
    pub stride: Stride,
}

impl Receiver {
    pub fn new(ledger: &Ledger, resting: RestingReceiver) -> Self {
        let RestingReceiver { offered, told_edge, ts_recent } = resting;
        Self {
            reassembly: Reassembly::default(),
            offered,
            acked: ledger.ack(),
            told_edge,
            ts_recent,
            ack_at: Instant::NEVER,
            lone_acks: 0,
            duplicate: None,
            fin_at: None,
            echo_congestion: false,
            slack: 0,
            stride: Stride::SHORT,
        }
    }

    /// What must be kept of it, if it has nothing left to say.
    pub fn rest(&self, ledger: &Ledger) -> Option<RestingReceiver> {
        let Self { offered, told_edge, ts_recent, .. } = *self;
        let owes_ack =
            self.acked != ledger.ack() || self.ack_at != Instant::NEVER || self.lone_acks > 0;
        let has_hole = self.reassembly.high().is_some() || self.fin_at.is_some();
        (!owes_ack && !has_hole).then_some(RestingReceiver { offered, told_edge, ts_recent })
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
            if segment.flags.has(Flags::URG) && segment.urgent > 0 {
                let mark = segment.seq + segment.urgent.into();
                ledger.urgent_end =
                    if ledger.urgent != 0 { ledger.urgent_end.max(mark) } else { mark };
                ledger.urgent = 1;
            }
            if start != before || self.reassembly.high().is_some() {
                self.lone_acks = match cx.record.sack {
                    0 => (self.lone_acks + 1).min(MAX_DUPLICATE_ACKS),
                    _ => 1,
                };
            }
            if start == before {
                let received = self.reassembly.advance(cx.islands, end);
                ledger.received = received;
                cx.counters.terminated_bytes[leg] += u64::from(received - before);
                if leg == Leg::Guest && end - start >= BULK {
                    self.stride.on_bulk();
                    if self.stride.is_long() && self.ack_at > cx.now {
                        self.ack_at = cx.now + SILENCE;
                    }
                }
                self.ack_by(cx.now + ACK_DELAY.max(self.slack));
            } else if self.reassembly.insert(cx.islands, start, end) {
                self.note_duplicate(start, end);
            }
        }

        if segment.flags.has(Flags::FIN) && data_end.is_within(ledger.received, limit) {
            self.fin_at = Some(data_end);
            self.lone_acks = self.lone_acks.max(u8::from(data_end != ledger.received));
        }
        if self.fin_at == Some(ledger.received) {
            self.reassembly.clear(cx.islands);
            ledger.fin = 1;
        }
        self.fin_at = self.fin_at.filter(|&at| at > ledger.received);
        Ok(())
    }

    pub fn note_duplicate(&mut self, start: Seq, end: Seq) {
        self.duplicate = Some((start, end));
        self.lone_acks = self.lone_acks.max(1);
    }

    pub fn ack_by(&mut self, at: Instant) {
        self.ack_at = self.ack_at.min(at);
    }

    pub fn deadline(&self) -> Instant {
        self.ack_at
    }

    /// What a segment can say, if it may offer up to `edge`.
    ///
    /// A scaled window is rounded down (rule 2), which can take back less than one unit of it, as
    /// RFC 7323 allows. Some senders never recover if that closes the window, so then the last few
    /// bytes wait for their ACK until the other end has given its own.
    pub fn offer(&self, ledger: &Ledger, edge: Seq, shift: u8) -> Offer {
        let (mut ack, unit) = (ledger.ack(), 1 << shift);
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
        now: Instant,
        ledger: &Ledger,
        offer: Offer,
        stretch: u32,
        mss: u32,
    ) -> bool {
        let (known, gain) =
            (self.told_edge.beyond(ledger.ack()), offer.edge.beyond(self.told_edge));
        // A sender that could be waiting for the window hears of it at once; others with their ACK.
        let worth_an_update = ledger.fin == 0 && gain > 0 && (known < mss || gain >= known / 2);
        // The real end has acknowledged everything, so a bridge would have delivered an ACK by now.
        let confirmed = ledger.is_settled() && ledger.delivered != self.acked;
        let can_wait = (self.slack >= ACK_DELAY || self.stride.is_long())
            && self.ack_at != Instant::NEVER
            && ledger.fin == 0;
        now >= self.ack_at
            || self.lone_acks > 0
            || self.reassembly.has_news()
            || offer.ack.beyond(self.acked) >= stretch
            || worth_an_update
            || (confirmed && !can_wait)
    }

    pub fn sack_blocks(&self, cx: &Context) -> [Option<(Seq, Seq)>; 3] {
        let blocks = self.reassembly.blocks(cx.islands);
        match self.duplicate {
            _ if cx.record.sack == 0 => [None; 3],
            Some(duplicate) => [Some(duplicate), blocks[0], blocks[1]],
            None => blocks,
        }
    }

    /// Notes a segment sent, with or without data. One that is not sure to be `heeded` settles nothing.
    pub fn on_sent(&mut self, ack: Seq, edge: Seq, heeded: bool) {
        if heeded {
            (self.acked, self.told_edge, self.ack_at) = (ack, edge, Instant::NEVER);
            self.slack = 0;
        }
        self.offered = self.offered.max(edge);
    }

    /// Notes that it went by itself, with [`sack_blocks`](Self::sack_blocks).
    pub fn on_lone_ack(&mut self, cx: &mut Context) {
        self.lone_acks = self.lone_acks.saturating_sub(1);
        self.duplicate = None;
        self.reassembly.reported(cx.islands);
    }
}
