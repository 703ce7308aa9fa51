//! What a peer's data and ACKs do to the pipes.

use super::connection::Connection;
use super::context::Context;
use crate::frame::Payload;
use crate::ids::Leg;
use crate::policy::acks::{self, BULK, Delivery};
use crate::policy::small_messages;
use crate::seq::Seq;
use crate::tcp::pipe::{Ledger, NoMemory};
use crate::tcp::segment::{Flags, Segment};

/// Writes a segment's data and FIN into the pipe, and says by when they are acknowledged and sent on.
#[inline]
pub fn store(
    conn: &mut Connection,
    cx: &mut Context,
    leg: Leg,
    (segment, rest): (&Segment, &(impl Payload + ?Sized)),
) -> Result<(), NoMemory> {
    let (now, before) = (cx.now, *cx.ledger(leg));
    conn.directions[leg].acks.delay = acks::delay(conn.ends[leg].sender.rtt.smoothed());
    if leg == Leg::Guest
        && let Some(slack) = conn.moderation.on_answer(now)
    {
        conn.directions[leg].acks.slack = slack;
    }
    let limit = match conn.state.is_leaving() {
        true => conn.ends[leg].receiver.high(&before),
        false => conn.invited(leg, &before),
    };
    let (mut pipe, ranges) = cx.pipe(leg, &mut conn.directions);
    conn.ends[leg].on_data((segment, rest), limit, &mut pipe, ranges)?;

    let (direction, ledger) = (&mut conn.directions[leg], *cx.ledger(leg));
    if let count @ 1.. = ledger.received - before.received {
        direction.holdback.on_received(now, count, ledger.held());
        cx.counters.terminated_bytes[leg] += u64::from(count);
        let receiver = &mut conn.ends[leg].receiver;
        if leg == Leg::Guest && count >= BULK {
            direction.acks.stretch.on_bulk(now);
            if direction.acks.stretch.is_long() && receiver.ack_at() > now {
                receiver.delay_ack(now + direction.acks.stretch.silence());
            }
        }
        receiver.ack_by(now + direction.acks.delay.max(direction.acks.slack));
    }

    let sender = &mut conn.ends[leg.other()].sender;
    if before.is_settled() {
        sender.start_timer(now);
    }
    if sender.next == before.received {
        direction.merge_until = now + acks::delay(sender.rtt.smoothed());
    }
    let cut_to = segment.frame.offload().gso.map(|gso| gso.size);
    if leg == Leg::Guest {
        sender.path.on_writers_segment(segment.len, cut_to);
    }
    let size = cut_to.map_or(sender.mss(), u32::from);
    direction.ends_message = size < sender.mss() || !segment.len.is_multiple_of(size);
    let more_follows = !segment.flags.has(Flags::PSH)
        && !direction.ends_message
        && ledger.received == segment.seq + segment.len;
    direction.pushed =
        if more_follows { direction.pushed.max(ledger.delivered) } else { ledger.received };
    if segment.seq > ledger.received && leg == Leg::Wire {
        conn.hole_seen = Some(now);
    }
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
    if segment.ack > before.end() {
        let (mut pipe, ranges) = cx.pipe(from, &mut conn.directions);
        conn.ends[from].receiver.skip_to(segment.ack, &mut pipe, &mut ranges.out_of_order);
        let (direction, ledger) = (&mut conn.directions[from], cx.ledger(from));
        direction.seen = direction.seen.max(ledger.end());
        // What stood behind the hole has waited long enough.
        direction.pushed = ledger.received;
    }
    let end = &mut conn.ends[leg];
    end.sender.next = end.sender.next.max(segment.ack);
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

/// Says by when the sending peer hears that `count` more of its bytes are delivered.
#[inline]
fn on_delivered(conn: &mut Connection, cx: &Context, from: Leg, count: u32) {
    let (ledger, sender) = (cx.ledger(from), conn.sender_of(from));
    let (round_trip, mss) = (sender.rtt.smoothed(), sender.mss());
    let (direction, end) = (&mut conn.directions[from], &mut conn.ends[from]);
    direction.holdback.on_delivered(cx.now, count, ledger.held(), end.sender.rtt.smoothed());
    let is_covered = end.receiver.unanswered(ledger) == 0;
    let delivery = Delivery {
        behind: ledger.delivered.beyond(end.receiver.acked),
        is_settled: ledger.is_settled(),
        has_fin: ledger.fin != 0,
        is_slow: direction.holdback.is_slow(),
        is_covered,
        is_pending: !is_covered && end.receiver.ack_at() != crate::time::Instant::NEVER,
        ends_message: direction.ends_message,
        round_trip,
        mss,
    };
    match direction.acks.wait_after(delivery) {
        None => {}
        Some(0) => end.receiver.ack_now(),
        Some(wait) => end.receiver.ack_by(cx.now + wait),
    }
}

/// The peer on a leg has been sent an ACK that it will take.
#[inline]
pub fn on_told(conn: &mut Connection, inbound: &Ledger, leg: Leg) {
    let direction = &mut conn.directions[leg];
    direction.holdback.on_acked(inbound.received.beyond(conn.ends[leg].receiver.acked));
    direction.acks.slack = 0;
    direction.acks.last.end_wait(true);
}

/// Notes a segment with data whose ACK has been handled. Returns whether the connection should be
/// handed back with it.
#[inline]
pub fn ends_takeover(conn: &mut Connection, cx: &mut Context, leg: Leg, segment: &Segment) -> bool {
    let before = conn.messages.streak;
    if !conn.messages.on_payload(leg, segment.len as usize)
        || segment.seq != cx.ledger(leg).received
    {
        end_streak(conn, cx);
    }
    let streak = conn.messages.streak;
    let times = Leg::BOTH.map(|to| conn.ends[to].sender.rtt.smoothed());
    !segment.flags.has(Flags::FIN)
        && small_messages::is_near(conn.ends[Leg::Wire].sender.rtt.least())
        && cx.small_messages.favours_switching(streak, streak > before, times)
        && cx.record.ledgers.iter().all(|ledger| ledger.held() == 0 && ledger.fin == 0)
        && !conn.state.is_leaving()
}

/// A message is large, or something was lost.
#[inline]
pub fn end_streak(conn: &mut Connection, cx: &mut Context) {
    if std::mem::take(&mut conn.messages.streak) >= small_messages::SHORT_STREAK
        && small_messages::is_near(conn.ends[Leg::Wire].sender.rtt.least())
    {
        cx.small_messages.refute();
    }
}
