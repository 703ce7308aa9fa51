//! An end: its sender and its receiver, and the segments that the two make together.
//!
//! *Inbound* is the pipe that it writes, and *outbound* the one that it sends. For a segment that
//! arrives, its owner checks that it is acceptable, and calls [`End::on_ack`] and [`End::on_data`]. To
//! send, it calls [`End::expire`], and sends a segment for each [`End::plan`] and while an ACK is due.

use super::ack;
use super::emit::Outgoing;
use super::list::ListPool;
use super::options::Options;
use super::pipe::{Ledger, NoMemory, Pipe};
use super::plan::{self, Limits, Plan};
use super::reassembly::OutOfOrderRange;
use super::receiver::{Offer, Receiver};
use super::scoreboard::SentRange;
use super::segment::{Flags, Segment};
use super::sender::{Expiry, Sender};
use super::timers::{Timer, Timers};
use crate::frame::Payload;
use crate::port::PortId;
use crate::seq::Seq;
use crate::time::{Instant, Micros};

/// The tables from which all ends take the entries of their lists.
pub struct Ranges {
    pub sent: ListPool<SentRange>,
    pub out_of_order: ListPool<OutOfOrderRange>,
}

impl Ranges {
    /// For so many ends, whose pipes hold so many bytes together.
    pub fn new(ends: u32, bytes: usize) -> Self {
        Self { sent: ListPool::new(ends, bytes), out_of_order: ListPool::new(ends, bytes) }
    }

    pub fn reserve_for(&mut self, payers: &[PortId]) {
        self.sent.spare.reserve_for(payers);
        self.out_of_order.spare.reserve_for(payers);
    }

    pub fn in_use(&self) -> u32 {
        self.sent.in_use() + self.out_of_order.in_use()
    }
}

pub struct End {
    pub options: Options,
    pub sender: Sender,
    pub receiver: Receiver,
    /// For its next IPv4 header.
    pub ident: u16,
}

impl End {
    // What arrives.

    /// PAWS (RFC 7323, section 5.3).
    #[inline]
    pub fn is_stale(&self, segment: &Segment) -> bool {
        let recent = Seq(self.receiver.ts_recent);
        self.options.timestamps && segment.timestamp.is_some_and(|(value, _)| Seq(value) < recent)
    }

    /// Whether an ACK number is acceptable (RFC 5961, section 5.2).
    #[inline]
    pub fn has_sent(&self, ack: Seq, outbound: &Ledger) -> bool {
        ack.is_within(outbound.delivered.back(self.sender.max_window), self.sender.next)
    }

    /// The window in a segment of its peer's, in bytes.
    #[inline]
    pub fn peer_window(&self, segment: &Segment) -> u32 {
        u32::from(segment.window) << self.options.peer_window_shift
    }

    /// Takes an ACK that is no older than the last, and returns the round trip that it measures.
    #[inline]
    pub fn on_ack(
        &mut self,
        now: Instant,
        segment: &Segment,
        outbound: &mut impl Pipe,
        ranges: &mut Ranges,
    ) -> Option<Micros> {
        let (window, ecn) = (self.peer_window(segment), self.options.ecn);
        ack::on_ack(&mut self.sender, now, outbound, segment, window, ecn, &mut ranges.sent)
    }

    /// Takes a segment's data up to `limit`, and its FIN.
    #[inline]
    pub fn on_data(
        &mut self,
        (segment, rest): (&Segment, &(impl Payload + ?Sized)),
        limit: Seq,
        inbound: &mut impl Pipe,
        ranges: &mut Ranges,
    ) -> Result<(), NoMemory> {
        if self.options.ecn {
            self.receiver.on_ecn(segment);
        }
        let sack = self.options.sack;
        self.receiver.accept((segment, rest), limit, sack, inbound, &mut ranges.out_of_order)
    }

    // Time.

    /// Pacing counts only while a segment waits for it.
    #[inline]
    pub fn timers(&self, now: Instant, outbound: &Ledger) -> Timers {
        let mut timers = self.sender.timers(outbound);
        timers.set(Timer::Pacing, self.sender.pacing_deadline(now, outbound));
        timers.set(Timer::DelayedAck, self.receiver.ack_at);
        timers
    }

    /// Runs the timers that are due. A delayed ACK goes only if it `has_news`.
    #[inline]
    pub fn expire(
        &mut self,
        now: Instant,
        outbound: &Ledger,
        has_news: impl FnOnce(&Receiver) -> bool,
        ranges: &mut Ranges,
    ) -> Expiry {
        if now >= self.receiver.ack_at {
            self.receiver.ack_at = Instant::NEVER;
            if has_news(&self.receiver) {
                self.receiver.ack_now();
            }
        }
        self.sender.expire(now, outbound, &mut ranges.sent)
    }

    // What leaves.

    /// The next segment with data, if the windows and the pace allow one.
    #[inline]
    pub fn plan(
        &mut self,
        now: Instant,
        outbound: &Ledger,
        limits: Limits,
        ranges: &Ranges,
    ) -> Option<Plan> {
        // Neither an urgent pointer nor CWR survives segmentation everywhere.
        let is_single = outbound.urgent != 0 || (self.sender.cwr_due && self.options.ecn);
        let frame = if is_single { 0 } else { limits.frame }.max(self.sender.mss());
        plan::next(&mut self.sender, now, outbound, Limits { frame, ..limits }, &ranges.sent)
    }

    /// What a segment can say, if it may acknowledge up to `ack` and offer up to `edge`.
    #[inline]
    pub fn offer(&self, ack: Seq, edge: Seq, inbound: &Ledger) -> Offer {
        self.receiver.offer(ack, edge, self.options.window_shift, inbound)
    }

    /// An ACK without SACK blocks.
    #[inline]
    pub fn header(&self, Offer { ack, window, .. }: Offer) -> Outgoing {
        Outgoing {
            seq: self.sender.next,
            ack,
            flags: Flags::ACK | Flags::ECE.when(self.receiver.echo_congestion),
            window,
            ts_ecr: self.receiver.ts_recent,
            ident: self.ident,
            mss: self.sender.mss(),
            ..Outgoing::default()
        }
    }

    /// The headers for a plan, and the length of their payload.
    #[inline]
    pub fn data_segment(&self, plan: Plan, offer: Offer, outbound: &Ledger) -> (Outgoing, u32) {
        let (header, ecn) = (self.header(offer), self.options.ecn && !plan.again);
        let len = plan.len.min(outbound.received.beyond(plan.seq));
        let urgent = if outbound.urgent != 0 { outbound.urgent_end.beyond(plan.seq) } else { 0 };
        let flags = header.flags
            | Flags::FIN.when(len < plan.len)
            | Flags::PSH.when(len > 0 && plan.seq + len == outbound.received)
            | Flags::URG.when((1..=65535).contains(&urgent))
            | Flags::CWR.when(ecn && self.sender.cwr_due);
        let segment = Outgoing {
            seq: plan.seq,
            flags,
            urgent: urgent.try_into().unwrap_or(0),
            ecn_capable: ecn && len > 0,
            mss: if plan.probes_path { plan.len } else { header.mss },
            ..header
        };
        (segment, len)
    }

    /// An ACK by itself. A peer that has shrunk its window ignores a sequence number beyond that.
    #[inline]
    pub fn bare_segment(
        &self,
        offer: Offer,
        [inbound, outbound]: [&Ledger; 2],
        ranges: &Ranges,
    ) -> Outgoing {
        let last = (outbound.edge + outbound.fin.into()).max(outbound.delivered);
        let sacks = match self.options.sack {
            true => self.receiver.sack_blocks(offer.ack, inbound, &ranges.out_of_order),
            false => [None; 3],
        };
        Outgoing { seq: self.sender.next.min(last), sacks, ..self.header(offer) }
    }

    /// Notes a segment that has left, with `len` bytes. Returns into how many it is cut.
    #[inline]
    pub fn on_sent(
        &mut self,
        segment: &Outgoing,
        len: u32,
        [inbound, outbound]: [&Ledger; 2],
        ranges: &mut Ranges,
    ) -> u32 {
        let edge = segment.ack + (u32::from(segment.window) << self.options.window_shift);
        // A probe lies outside the window, so the peer may ignore the rest of what it says.
        if segment.seq < outbound.delivered {
            self.receiver.on_offered(segment.ack, edge);
        } else {
            self.receiver.on_told(segment.ack, edge, inbound);
            if len == 0 && !segment.flags.has(Flags::FIN) {
                self.receiver.on_lone_ack(inbound, &mut ranges.out_of_order);
            }
        }
        let pieces = len.div_ceil(segment.mss).max(1);
        self.ident = segment.ident.wrapping_add(pieces as u16);
        pieces
    }

    /// Notes that a plan has been carried out.
    #[inline]
    pub fn on_planned(&mut self, now: Instant, plan: Plan, ranges: &mut Ranges) {
        plan::on_sent(&mut self.sender, now, plan, &mut ranges.sent);
    }

    // Memory.

    /// Makes another port pay for its lists.
    pub fn charge_to(&mut self, ranges: &mut Ranges, port: PortId) {
        ranges.sent.charge_to(&mut self.sender.board.list, port);
        ranges.out_of_order.charge_to(&mut self.receiver.reassembly.list, port);
    }

    /// Forgets what lies beyond a hole. It was SACKed, not acknowledged, so the peer still has it.
    pub fn discard_out_of_order(&mut self, ranges: &mut Ranges) {
        self.receiver.reassembly.clear(&mut ranges.out_of_order);
    }

    pub fn free(&mut self, ranges: &mut Ranges) {
        self.discard_out_of_order(ranges);
        self.sender.board.clear(&mut ranges.sent);
    }
}
