//! What a connection on rings sends to the wire: data straight from the guest's pages, and ACKs.

use super::channel::News;
use super::connection::{Outcome, RingConnection, Rings};
use super::input::ACK_DELAY;
use super::layout::{NAGLE, Word};
use crate::counters::MoveBackReason;
use crate::ids::Leg;
use crate::port::{Full, Links, MAX_GUEST_PIECES, PortId};
use crate::relay::context::Context;
use crate::relay::send::{MAX_FRAME, encode, send};
use crate::seq::Seq;
use crate::status::FlowStatus;
use crate::tcp::emit::{Head, Outgoing};
use crate::tcp::plan::{Limits, Plan};
use crate::tcp::receiver::Offer;
use crate::tcp::sender::Expiry;
use crate::tcp::timers::Timer;
use crate::time::Instant;

/// A connection while it sends. It stops soon after `budget` bytes.
pub struct Output<'c, 'a, L> {
    pub conn: &'c mut RingConnection,
    pub cx: Context<'c, 'a>,
    pub rings: Rings<'c>,
    pub links: &'c mut L,
    pub status: &'c mut FlowStatus,
    pub budget: u32,
}

impl<L: Links> Output<'_, '_, L> {
    /// The uplink takes large frames if it `segments`. Returns the news for the guest.
    #[inline]
    pub fn transmit(&mut self, segments: bool) -> Outcome<Option<News>> {
        self.conn.read_inbound(self.rings, &mut self.cx.record.ledgers[Leg::Wire])?;
        self.take_written()?;
        let news = self.conn.publish(self.rings, self.cx.record)?;
        self.expire()?;
        if !self.cx.ledger(Leg::Guest).is_settled() {
            let (port, mss) = (self.uplink(), self.conn.end.sender.mss());
            let most = self.links.most_segments(port, mss).saturating_mul(mss).min(MAX_FRAME);
            self.send_pipe(if segments { self.links.burst(port).min(most) } else { 0 })?;
        }
        if self.send_acks().is_err() {
            self.status.blocked[Leg::Wire] = Some(self.uplink());
        }
        self.status.backlog = Some(self.conn.backlog(self.cx.record));
        Ok(news)
    }

    /// When it has more to do.
    #[inline]
    pub fn deadline(&self) -> Instant {
        let mut timers = self.conn.end.timers(self.cx.now, self.cx.ledger(Leg::Guest));
        if self.status.blocked[Leg::Wire].is_some() {
            timers.set(Timer::Pacing, Instant::NEVER);
        }
        timers.next().min(self.conn.expires)
    }

    #[inline]
    fn take_written(&mut self) -> Outcome<()> {
        let (now, outbound) = (self.cx.now, &mut self.cx.record.ledgers[Leg::Guest]);
        let was_settled = outbound.is_settled();
        let count @ 1.. = self.conn.read_outbound(self.rings, outbound)? else { return Ok(()) };
        let (block, sender) = (self.rings.block, &mut self.conn.end.sender);
        if was_settled {
            sender.resume(now);
        }
        sender.path.on_writers_segment(0, block.get(Word::Mss).try_into().ok());
        let timestamp = &mut self.cx.record.ends[Leg::Guest].ts_val;
        *timestamp = Seq(*timestamp).max(block.seq(Word::Timestamp)).0;
        self.conn.answers |= now < self.conn.data_at + ACK_DELAY;
        self.cx.counters.terminated_bytes[Leg::Guest] += u64::from(count);
        Ok(())
    }

    /// A time-out is left to the guest, which has the socket's limits and can find a new way.
    #[inline]
    fn expire(&mut self) -> Outcome<()> {
        let (now, is_alive) = (self.cx.now, self.links.is_alive(self.uplink()));
        let (end, outbound) = (&mut self.conn.end, &self.cx.record.ledgers[Leg::Guest]);
        if is_alive && end.sender.next == outbound.delivered && outbound.edge > outbound.delivered {
            end.sender.start_timer(now);
        }
        self.conn.answers &= now < end.receiver.ack_at();
        match end.expire(now, outbound, |_| true, self.cx.ranges) {
            _ if now >= self.conn.expires => Err(MoveBackReason::Lease),
            Expiry::None => Ok(()),
            Expiry::ProbeWindow => Err(MoveBackReason::Idle),
            Expiry::TimedOut => Err(MoveBackReason::Timeout),
        }
    }

    /// Sends what the guest has written, in frames of up to `largest` bytes.
    #[inline]
    fn send_pipe(&mut self, largest: u32) -> Outcome<()> {
        while let Some(plan) = self.plan(largest) {
            if self.status.bytes >= self.budget {
                self.status.unfinished = true;
                break;
            }
            if self.send_data(plan)?.is_err() {
                self.status.blocked[Leg::Wire] = Some(self.uplink());
                break;
            }
        }
        Ok(())
    }

    /// With Nagle's algorithm, only one short segment is in flight at a time.
    #[inline]
    fn plan(&mut self, frame: u32) -> Option<Plan> {
        let (outbound, sender) = (&self.cx.record.ledgers[Leg::Guest], &self.conn.end.sender);
        let waits = self.conn.small_end > outbound.delivered
            && self.rings.block.get(Word::Flags) & NAGLE != 0;
        let tail = if waits { outbound.received.beyond(sender.next) % sender.mss() } else { 0 };
        let limits = Limits { end: outbound.received.back(tail), frame };
        self.conn.end.plan(self.cx.now, outbound, limits, self.cx.ranges)
    }

    /// Sends as much of a plan as lies in the pieces that one frame may have.
    #[inline]
    fn send_data(&mut self, mut plan: Plan) -> Outcome<Result<(), Full>> {
        let ring = self.rings.ring(Leg::Guest, self.conn.first[Leg::Guest]);
        let (mut body, mut count, mut len) = ([&[][..]; MAX_GUEST_PIECES], 0, 0);
        for (piece, (address, size)) in body.iter_mut().zip(ring.pieces(plan.seq, plan.len)) {
            *piece = ring.memory.bytes(address, size).ok_or(MoveBackReason::Invalid)?;
            count += 1;
            len += size as u32;
        }
        if len < plan.len && count < MAX_GUEST_PIECES {
            return Err(MoveBackReason::Invalid);
        }
        plan = Plan { len, probes_path: plan.probes_path && len == plan.len, ..plan };
        self.conn.publish_sent(self.rings, plan.seq + len)?;

        let (outbound, mut head) = (self.cx.ledger(Leg::Guest), Head::EMPTY);
        let (segment, _) = self.conn.end.data_segment(plan, self.offer(), outbound);
        let offload = encode(&segment, self.cx.record, Leg::Wire, len as usize, &mut head);
        let head = &head.bytes[..head.len];
        if self.links.send_from_guest(self.uplink(), offload, head, &body[..count]).is_err() {
            return Ok(Err(Full));
        }
        let pieces = self.on_sent(&segment, len);
        self.conn.end.on_planned(self.cx.now, plan, self.cx.ranges);
        if plan.again {
            self.cx.counters.retransmits[Leg::Wire] += u64::from(pieces);
            self.conn.retransmits = self.conn.retransmits.saturating_add(pieces);
        } else if !len.is_multiple_of(segment.mss) {
            self.conn.small_end = plan.seq + len;
        }
        // It must not fall half of the sequence space behind.
        self.conn.small_end = self.conn.small_end.max(self.cx.ledger(Leg::Guest).delivered);
        Ok(Ok(()))
    }

    #[inline]
    fn send_acks(&mut self) -> Result<(), Full> {
        loop {
            let ([outbound, inbound], end) = (&self.cx.record.ledgers, &self.conn.end);
            let (offer, mss) = (self.offer(), end.sender.mss());
            if !end.receiver.must_ack() && !end.receiver.has_news(offer, inbound, mss + 1, mss) {
                return Ok(());
            }
            let segment = end.bare_segment(offer, [inbound, outbound], self.cx.ranges);
            send(&segment, self.cx.path(), Leg::Wire, &[], self.links)?;
            self.on_sent(&segment, 0);
        }
    }

    #[inline]
    fn offer(&self) -> Offer {
        let inbound = self.cx.ledger(Leg::Wire);
        self.conn.end.offer(inbound.received, inbound.edge, inbound)
    }

    /// Returns how many segments the frame makes on the wire.
    #[inline]
    fn on_sent(&mut self, segment: &Outgoing, len: u32) -> u32 {
        let [outbound, inbound] = &self.cx.record.ledgers;
        self.status.frames += 1;
        self.status.bytes += len;
        self.conn.end.on_sent(segment, len, [inbound, outbound], self.cx.ranges)
    }

    #[inline]
    fn uplink(&self) -> PortId {
        PortId(self.cx.record.ports[Leg::Wire])
    }
}
