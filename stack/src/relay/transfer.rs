//! What a peer's data and ACKs do to the pipes, and by when the other peer hears of them.

use super::connection::Connection;
use super::context::Context;
use super::state::Moving;
use super::{cut_through, window};
use crate::frame::Payload;
use crate::ids::Leg;
use crate::policy::acks::{self, Delivery};
use crate::policy::storing::{self, Score};
use crate::seq::Seq;
use crate::tcp::pipe::{Ledger, NoMemory};
use crate::tcp::segment::{Flags, Segment};
use crate::time::Instant;

/// Notes what a segment with data or a FIN shows of its sender, whichever way it goes.
#[inline]
pub fn observe(conn: &mut Connection, cx: &Context, leg: Leg, segment: &Segment) {
    let (now, sender) = (cx.now, &mut conn.ends[leg.other()].sender);
    if leg == Leg::Guest {
        let cut_to = segment.frame.offload().gso.map(|gso| gso.size);
        sender.path.on_writers_segment(segment.len, cut_to);
    }
    let (direction, size) = (&mut conn.directions[leg], segment.size());
    direction.ends_message = size < sender.mss() || !segment.len.is_multiple_of(size);
    if leg == Leg::Wire {
        conn.asked_at = Some(now).filter(|_| cx.record.guest_is_server != 0);
        conn.directions[Leg::Guest].stretch.on_answer();
        return;
    }
    if let Some(asked_at) = conn.asked_at.take() {
        conn.slack = acks::slack(now.since(asked_at));
        direction.no_ack_before = now + conn.slack;
    }
    let end = &mut conn.ends[leg];
    if direction.stretch.on_frame(segment.len) && end.receiver.ack_at() > now {
        end.receiver.postpone_ack(now + direction.stretch.delay(end.sender.rtt.least()));
    }
}

/// Writes a segment's data and FIN into the pipe.
#[inline]
pub fn store(
    conn: &mut Connection,
    cx: &mut Context,
    leg: Leg,
    (segment, rest): (&Segment, &(impl Payload + ?Sized)),
) -> Result<(), NoMemory> {
    let (now, before) = (cx.now, *cx.ledger(leg));
    let limit = match conn.state.is_leaving() {
        true => conn.ends[leg].receiver.high(&before),
        false => conn.invited(leg, &before),
    };
    let (mut pipe, ranges) = cx.pipe(leg, &mut conn.directions);
    conn.ends[leg].on_data((segment, rest), limit, &mut pipe, ranges)?;

    let (direction, ledger) = (&mut conn.directions[leg], cx.ledger(leg));
    let acked = conn.ends[leg].receiver.acked;
    let sender = &mut conn.ends[leg.other()].sender;
    if before.is_settled() {
        sender.resume(now);
        direction.is_first_flight = leg == Leg::Guest && acked == before.delivered;
    }
    if direction.is_first_flight {
        sender.on_first_flight(ledger.received.beyond(acked));
    }
    if sender.next == before.received {
        direction.merge_until = now + acks::delay(sender.rtt.least());
    }
    let more_follows = !segment.flags.has(Flags::PSH)
        && !direction.ends_message
        && ledger.received == segment.seq + segment.len;
    if !more_follows {
        direction.merge_until = now;
    }
    on_received(conn, cx, leg, &before);
    Ok(())
}

/// Takes the ACK and the window in a segment from the peer on a leg.
#[inline]
pub fn on_ack(conn: &mut Connection, cx: &mut Context, leg: Leg, segment: &Segment) {
    let (now, from) = (cx.now, leg.other());
    let before = *cx.ledger(from);
    if segment.ack < before.delivered {
        return;
    }
    // Even if its bytes were only reordered, SACKs would cost a guest a third more for each frame.
    if from == Leg::Guest && segment.sacks[0].is_some() {
        conn.directions[from].score = Score::STORE;
    }
    let has_passed = conn.directions[from].way.passes();
    let written =
        if has_passed { cut_through::on_ack(conn, cx, from, segment) } else { segment.ack };
    let sender = &mut conn.ends[leg].sender;
    sender.next = sender.next.max(segment.ack);
    if written > before.end() {
        skip_to(conn, cx, from, written, has_passed);
    }
    let end = &mut conn.ends[leg];
    conn.directions[from].passed.take_if(|passed| *passed <= end.sender.next);
    let (mut pipe, ranges) = cx.pipe(from, &mut conn.directions);
    if let (Some(rtt), Leg::Wire) = (end.on_ack(now, segment, &mut pipe, ranges), leg) {
        cx.counters.rtt.add(rtt);
    }

    if let count @ 1.. = segment.ack - before.delivered {
        on_delivered(conn, cx, from, count);
    } else if end.sender.is_stalled() && segment.seq_len() == 0 {
        end.sender.hasten(now, &mut cx.ranges.sent);
        // If the sender's segments go round tcps, this peer may have seen a later timestamp of
        // the sender's, and would refuse an earlier one.
        if let Some((_, echo)) = segment.timestamp {
            let value = &mut cx.record.ends[from].ts_val;
            *value = Seq(*value).max(Seq(echo)).0;
            conn.peers[from].timestamp_at = now;
        }
    } else {
        return;
    }
    conn.directions[from].sweep = None;
    conn.directions[from].sweeps = 0;
}

/// The peer on a leg has been sent an ACK that it will take.
#[inline]
pub fn on_told(conn: &mut Connection, inbound: &Ledger, leg: Leg) {
    let direction = &mut conn.directions[leg];
    direction.holdback.on_acked(inbound.received.beyond(conn.ends[leg].receiver.acked));
    direction.stretch.on_ack();
    direction.no_ack_before = Instant(0);
    direction.is_first_flight = false;
}

/// Notes a segment that cuts through or is stored. Returns whether the connection can be switched with it.
#[inline]
pub fn ends_takeover(conn: &mut Connection, cx: &Context, leg: Leg, segment: &Segment) -> bool {
    if !conn.messages.on_payload(leg, segment.len as usize) {
        conn.messages.streak = 0;
    }
    storing::switches(Leg::BOTH.map(|leg| conn.directions[leg].score), conn.messages.streak)
        && !segment.flags.has(Flags::FIN)
        && cx.record.ledgers.iter().all(|ledger| ledger.held() == 0 && ledger.fin == 0)
        && !conn.state.is_leaving()
        && conn.moving == Moving::No
}

/// Moves a pipe's end over bytes that have gone to the receiving peer without it.
#[inline]
fn skip_to(conn: &mut Connection, cx: &mut Context, from: Leg, seq: Seq, has_cut_through: bool) {
    let before = cx.ledger(from).received;
    let (mut pipe, ranges) = cx.pipe(from, &mut conn.directions);
    conn.ends[from].receiver.skip_to(seq, &mut pipe, &mut ranges.out_of_order);
    let (direction, ledger) = (&mut conn.directions[from], *cx.ledger(from));
    direction.seen = direction.seen.max(ledger.end());
    // What stood behind the hole has waited long enough.
    direction.merge_until = cx.now;
    if has_cut_through {
        cx.counters.terminated_bytes[from] += u64::from(ledger.received - before);
        let sender = &mut conn.ends[from.other()].sender;
        if ledger.received > sender.next {
            let kept = ledger.received - sender.next;
            direction.holdback.on_received(cx.now, kept, kept);
        }
        sender.adopt(cx.now, ledger.end(), &mut cx.ranges.sent);
    }
}

/// Starts the timer of the early ACK for what a pipe has gained since `before`.
#[inline]
fn on_received(conn: &mut Connection, cx: &mut Context, leg: Leg, before: &Ledger) {
    let is_excess = leg == Leg::Guest && window::holds_excess(conn, cx);
    let (direction, ledger) = (&mut conn.directions[leg], cx.ledger(leg));
    if let count @ 1.. = ledger.received - before.received {
        match is_excess {
            true => direction.holdback.on_excess(count),
            false => direction.holdback.on_received(cx.now, count, ledger.held()),
        }
        let least = |to: Leg| conn.ends[to].sender.rtt.least();
        let mut wait = direction.stretch.delay(least(leg));
        if direction.is_first_flight {
            wait = wait.max(acks::first_flight_wait(least(leg.other())));
        }
        conn.ends[leg].receiver.ack_by(direction.no_ack_before.max(cx.now + wait));
        cx.counters.terminated_bytes[leg] += u64::from(count);
    }
}

/// Says by when the sending peer hears that `count` more of its bytes are delivered.
#[inline]
fn on_delivered(conn: &mut Connection, cx: &Context, from: Leg, count: u32) {
    let (direction, end, ledger) =
        (&mut conn.directions[from], &mut conn.ends[from], cx.ledger(from));
    direction.holdback.on_delivered(cx.now, count, ledger.held(), end.sender.rtt.smoothed());
    let delivery = Delivery {
        untold: ledger.delivered.beyond(end.receiver.acked),
        is_last: direction.seen.beyond(ledger.delivered) < 2 * u32::from(end.options.mss),
        is_slow: ledger.held() > 0 && direction.holdback.is_slow(),
        stretch: direction.stretch,
    };
    let at = cx.now + acks::wait_after(delivery, direction.stretch.delay(end.sender.rtt.least()));
    match at.max(direction.no_ack_before) {
        at if at > cx.now && !ledger.fin_delivered() => end.receiver.ack_by(at),
        _ => end.receiver.ack_now(),
    }
}
