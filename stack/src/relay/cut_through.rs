//! Bytes that pass on unstored.
//!
//! tcps has not acknowledged them, so it does not owe them: their sender repairs their loss, and hears of
//! the receiving peer's duplicate ACKs. The pipe's positions skip over them when that peer acknowledges.
//!
//! A direction can begin to cut through whenever all that its pipe holds has been sent. Going back takes a
//! round trip, since nothing can be acknowledged early while unstored bytes lie before it. Meanwhile
//! new bytes both pass and are kept.
//!
//! Some tunnels send datagrams as segments, and acknowledge only on their own data. Merging or repeating
//! those would break them. So a direction that begins with a short segment cuts through, whatever it
//! could gain, until its receiving peer has acknowledged something with a bare ACK, as only a TCP does.

use super::connection::Connection;
use super::context::Context;
use super::direction::{Direction, Way};
use super::state::Moving;
use crate::frame::Payload;
use crate::ids::Leg;
use crate::policy::storing::{RoundTrip, Sample, Score};
use crate::seq::Seq;
use crate::tcp::pipe::{Ledger, Pipe};
use crate::tcp::segment::{Flags, Segment};
use crate::time::Instant;

/// Chooses the way for a segment with data or a FIN, and returns whether it cuts through. `seen` is
/// how far its sender had got before. Nothing cuts through to a peer that `may_have_moved`.
#[inline]
pub fn on_data(
    conn: &mut Connection,
    cx: &mut Context,
    leg: Leg,
    (segment, rest): (&Segment, &(impl Payload + ?Sized)),
    (seen, may_have_moved): (Seq, bool),
) -> bool {
    let (ledger, end) = (*cx.ledger(leg), segment.seq + segment.len);
    let score = match segment.seq == seen && (conn.moving, leg) != (Moving::Settling, Leg::Wire) {
        true => conn.directions[leg].score.after(sample(conn, cx.now, leg, segment)),
        false => Score::STORE,
    };
    let direction = &mut conn.directions[leg];
    let lowest = std::mem::replace(&mut direction.score, score).min(score);
    direction.data_at = cx.now;
    if direction.way == Way::Storing && !score.cuts_through(false) {
        return false;
    }
    let (receiver, sender) = (&conn.ends[leg].receiver, conn.sender_of(leg));
    // No unstored byte is on its way.
    let is_in_place = segment.seq == ledger.received && seen <= ledger.received;
    let has_fin = segment.flags.has(Flags::FIN);
    let can_begin = || {
        is_in_place
            && sender.next >= ledger.received
            && !(sender.is_repairing() || sender.is_stalled())
            && !(receiver.reports_loss() || receiver.echo_congestion)
    };
    let way = match conn.directions[leg].way {
        _ if may_have_moved || ledger.fin != 0 || (has_fin && is_in_place) => Way::Storing,
        Way::Undecided if segment.size() < sender.mss() || !is_in_place => Way::Unproven,
        Way::Unproven => Way::Unproven,
        Way::Undecided | Way::Storing if score.cuts_through(false) && can_begin() => {
            Way::CuttingThrough
        }
        Way::Undecided | Way::Storing => Way::Storing,
        Way::CuttingThrough if lowest.cuts_through(true) => Way::CuttingThrough,
        _ if is_in_place => Way::Storing,
        way if segment.seq < seen || segment.len == 0 || conn.state.is_leaving() => way,
        Way::Filling(start, kept) if kept == segment.seq => Way::Filling(start, end),
        _ => Way::Filling(segment.seq, end),
    };
    let is_kept = matches!(way, Way::Filling(_, kept) if kept == end && segment.seq >= seen);
    let (mut pipe, _) = cx.pipe(leg, &mut conn.directions);
    let has_failed = is_kept
        && (pipe.room() < end - ledger.delivered
            || pipe.write(segment.seq, segment.len, segment.reader(rest, segment.seq)).is_err());

    let direction = &mut conn.directions[leg];
    direction.way = if has_failed { Way::CuttingThrough } else { way };
    if !way.passes() {
        return false;
    }
    // Karn's rule: nothing that is sent twice is timed.
    direction.timed = direction.timed.or(Some((end, cx.now))).filter(|_| segment.seq >= seen);
    if has_fin {
        conn.ends[leg].receiver.expect_fin(end);
    }
    true
}

/// Notes a segment from the peer that a direction's bytes cut through to. Returns how far the pipe
/// counts as written: to that ACK, or to the end of what is kept behind it.
#[inline]
pub fn on_ack(conn: &mut Connection, cx: &mut Context, from: Leg, segment: &Segment) -> Seq {
    let (direction, ledger) = (&mut conn.directions[from], cx.ledger(from));
    // A loss shows when the sender repeats something.
    if segment.flags.has(Flags::ECE) {
        direction.score = Score::STORE;
    }
    let is_bare_news = segment.seq_len() == 0 && segment.ack > ledger.delivered;
    if let Some((_, sent_at)) = direction.timed.take_if(|timed| segment.ack >= timed.0) {
        on_round_trip(conn, cx, from.other(), sent_at);
    }
    let Direction { way, seen, .. } = &mut conn.directions[from];
    match *way {
        Way::Unproven if is_bare_news && segment.ack >= *seen => *way = Way::Storing,
        Way::Unproven if is_bare_news => *way = Way::CuttingThrough,
        Way::Filling(start, end) if segment.ack >= start => {
            *way = Way::Storing;
            return end.max(segment.ack);
        }
        _ => {}
    }
    segment.ack
}

/// Whether a bare ACK for bytes that the pipe never held goes to their sender as it is, with its own
/// SACKs and timestamp. For bytes that cut through, tcps sends one of its own for plain news to a guest,
/// which can then cover more, and where it is behind this one's sequence number. `before` is those
/// bytes' ledger before this ACK.
#[inline]
pub fn ack_passes(
    conn: &Connection,
    cx: &Context,
    leg: Leg,
    segment: &Segment,
    before: &Ledger,
) -> bool {
    let (way, ledger) = (conn.directions[leg.other()].way, cx.ledger(leg.other()));
    let is_plain_news = segment.ack > before.delivered && !segment.reports_trouble();
    let makes_own = leg == Leg::Wire || !cx.ledger(leg).is_settled();
    (way.passes() || segment.ack > before.end())
        && segment.ack >= ledger.received
        && !(is_plain_news && makes_own && way == Way::CuttingThrough)
}

fn on_round_trip(conn: &mut Connection, cx: &mut Context, to: Leg, sent_at: Instant) {
    let time = cx.now.since(sent_at);
    conn.ends[to].sender.rtt.sample(cx.now, time);
    if to == Leg::Wire {
        cx.counters.rtt.add(time);
    }
}

#[inline]
fn sample(conn: &Connection, now: Instant, leg: Leg, segment: &Segment) -> Sample {
    let [guest, wire] = Leg::BOTH.map(|to| {
        let rtt = &conn.ends[to].sender.rtt;
        RoundTrip { least: rtt.least(), smoothed: rtt.smoothed() }
    });
    let more_follows = !segment.flags.has(Flags::PSH) && !conn.directions[leg].ends_message;
    let is_full = segment.size() >= conn.sender_of(leg).mss();
    let pause = if is_full { now.since(conn.directions[leg].data_at) } else { 0 };
    Sample { is_for_guest: leg == Leg::Wire, len: segment.len, more_follows, pause, guest, wire }
}
