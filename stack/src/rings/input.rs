//! What arrives from the wire for a connection on rings.

use super::connection::{Outcome, RingConnection, Rings};
use super::layout::{QUICK_ACK, Word};
use super::pipe::RingPipe;
use crate::counters::{DropReason, MoveBackReason};
use crate::frame::Payload;
use crate::ids::Leg;
use crate::relay::context::Context;
use crate::route::Verdict;
use crate::tcp::segment::{Flags, Segment};
use crate::time::{MILLI, Micros};

/// How long the ACK of a short message waits for its answer. It is half of Linux's least.
pub(super) const ACK_DELAY: Micros = 20 * MILLI;

/// A segment that makes the connection move back is for the guest's own TCP.
#[inline]
pub fn handle(
    conn: &mut RingConnection,
    cx: &mut Context,
    rings: Rings,
    (segment, rest): (&Segment, &(impl Payload + ?Sized)),
) -> Outcome<Verdict> {
    let [outbound, inbound] = &mut cx.record.ledgers;
    conn.read_inbound(rings, inbound)?;
    let (end, flags) = (&mut conn.end, segment.flags);
    let oldest = inbound.received.back(inbound.edge - inbound.delivered);
    let is_in_window = segment.seq.is_within(oldest, inbound.edge);
    if flags.has(Flags::SYN) || (is_in_window && flags.has(Flags::RST | Flags::FIN)) {
        return Err(MoveBackReason::Closed);
    }
    if !is_in_window || !flags.has(Flags::ACK) || end.is_stale(segment) {
        if segment.len > 0 {
            end.receiver.ack_now();
        }
        return Ok(Verdict::Drop(DropReason::Unacceptable));
    }
    if flags.has(Flags::URG) || segment.frame.layout.extended || segment.ack > end.sender.next {
        return Err(MoveBackReason::Segment);
    }
    if !end.has_sent(segment.ack, outbound) {
        return Ok(Verdict::Drop(DropReason::Unacceptable));
    }

    segment.teach(&mut cx.record.ends[Leg::Wire]);
    end.receiver.on_timestamp(segment);
    if segment.ack >= outbound.delivered {
        let ring = rings.ring(Leg::Guest, conn.first[Leg::Guest]);
        let mut pipe = RingPipe { ledger: outbound, ring };
        if let Some(rtt) = end.on_ack(cx.now, segment, &mut pipe, cx.ranges) {
            cx.counters.rtt.add(rtt);
        }
    }
    // A keep-alive, or a probe of the window.
    if segment.seq + 1 == end.receiver.acked || segment.seq + segment.len > inbound.edge {
        end.receiver.ack_now();
    }
    if segment.len > 0 {
        handle_data(conn, cx, rings, (segment, rest))?;
    }
    Ok(Verdict::Consumed)
}

#[inline]
fn handle_data(
    conn: &mut RingConnection,
    cx: &mut Context,
    rings: Rings,
    data @ (segment, _): (&Segment, &(impl Payload + ?Sized)),
) -> Outcome<()> {
    let (now, end, inbound) = (cx.now, &mut conn.end, &mut cx.record.ledgers[Leg::Wire]);
    let (before, ring) = (*inbound, rings.ring(Leg::Wire, conn.first[Leg::Wire]));
    conn.gaps.note((segment.seq + segment.len).beyond(end.receiver.high(inbound)), segment.len);
    let stored = end.on_data(data, before.edge, &mut RingPipe { ledger: inbound, ring }, cx.ranges);
    stored.map_err(|_| MoveBackReason::Invalid)?;
    cx.counters.terminated_bytes[Leg::Wire] += u64::from(inbound.received - before.received);

    let size = segment.size();
    conn.data_at = now;
    conn.more_follows = !segment.flags.has(Flags::PSH)
        && size >= end.sender.mss()
        && segment.len.is_multiple_of(size);
    if conn.answers && rings.block.get(Word::Flags) & QUICK_ACK == 0 {
        end.receiver.ack_by(now + ACK_DELAY);
    } else {
        end.receiver.ack_now();
    }
    let (size, round_trip) = (inbound.edge - inbound.delivered, end.sender.rtt.smoothed());
    if let Some(wanted) = conn.growth.on_received(now, inbound.received, size, round_trip) {
        rings.block.set(Word::RxWanted, wanted);
    }
    Ok(())
}
