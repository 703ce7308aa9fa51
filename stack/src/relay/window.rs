//! What tcps offers a peer: how far it acknowledges (rule 7), and how much room (rule 2).

use super::connection::Connection;
use super::context::Context;
use super::state::Moving;
use crate::ids::Leg;
use crate::port::PortId;
use crate::seq::Seq;
use crate::status::Backlog;
use crate::tcp::receiver::Offer;
use crate::tcp::segment::Segment;

/// On a quick path a guest may have this much on its way to the wire: enough for a few large frames.
pub const LEAST_BUFFER: u32 = 512 << 10;
/// However slow a path is, this much may wait for it.
const LEAST_BACKLOG: u32 = 16 << 10;
/// However full the pool is. It is two units of the coarsest window scale, so it never rounds to zero.
const LEAST_WINDOW: u32 = 2 << 14;

/// What a segment for the peer on a leg says now.
#[inline]
pub fn offer(conn: &Connection, cx: &Context, leg: Leg) -> Offer {
    conn.ends[leg].offer(ack(conn, cx, leg), edge(conn, cx, leg), cx.ledger(leg))
}

/// How far the peer on a leg may be acknowledged. Beyond a hole it has the last word anyway.
/// While the path is stalled, it hears of no progress, so that its own time-outs run.
#[inline]
pub fn ack(conn: &Connection, cx: &Context, leg: Leg) -> Seq {
    let ledger = cx.ledger(leg);
    match ledger.held() {
        0 => ledger.ack(),
        _ if conn.is_stalled(leg.other()) => ledger.delivered,
        _ if conn.moving == Moving::Settling && leg == Leg::Guest => ledger.delivered,
        _ if conn.ends[leg].receiver.has_hole() => ledger.received,
        held => ledger.received.back(conn.directions[leg].holdback.bytes(held)),
    }
}

/// The edge to offer on a leg: never past the other peer's, and never taken back.
#[inline]
fn edge(conn: &Connection, cx: &Context, leg: Leg) -> Seq {
    let (ledger, offered) = (cx.ledger(leg), conn.ends[leg].receiver.offered);
    if offered >= ledger.edge || gets_whole_window(conn, leg) {
        return ledger.edge;
    }
    let room = if conn.state.is_leaving() { 0 } else { buffer_limit(conn, cx, leg) };
    (ledger.delivered + room).max(offered).min(ledger.edge)
}

/// An edge cannot be taken back, so a guest gets the far host's own only while cutting through is the
/// settled choice. It could otherwise fill that window in tcps, ahead of a slow path.
#[inline]
fn gets_whole_window(conn: &Connection, leg: Leg) -> bool {
    let direction = &conn.directions[leg];
    direction.way.passes() && (leg == Leg::Wire || direction.score.cuts_through(false))
}

/// The window field for a segment that passes to the guest, if its own offers more than tcps would.
#[inline]
pub fn narrow(conn: &Connection, cx: &Context, segment: &Segment) -> Option<u16> {
    let is_steady = !conn.state.is_leaving() && !Leg::BOTH.iter().any(|&leg| conn.is_stalled(leg));
    if !is_steady || segment.ack != cx.ledger(Leg::Guest).delivered {
        return None;
    }
    let unit = 1 << conn.ends[Leg::Wire].options.peer_window_shift;
    let window = edge(conn, cx, Leg::Guest).beyond(segment.ack).div_ceil(unit);
    u16::try_from(window).ok().filter(|&window| window < segment.window)
}

/// A backlog for the guest stands from when it is twice its limit until the pipe is empty.
#[inline]
pub fn note_backlog(conn: &mut Connection, cx: &Context) {
    let (held, was) = (cx.ledger(Leg::Wire).held(), conn.directions[Leg::Wire].is_backlogged);
    conn.directions[Leg::Wire].is_backlogged =
        held > 0 && (was || held / 2 > backlog_limit(conn, cx, Leg::Wire));
}

/// Twice what the path beyond a leg has of late carried in a round trip, or in 32 ms.
fn backlog_limit(conn: &Connection, cx: &Context, leg: Leg) -> u32 {
    let units = 2 << cx.record.ends[leg.other()].window_shift;
    conn.directions[leg].holdback.rate(cx.now).saturating_mul(2).max(LEAST_BACKLOG).max(units)
}

/// Whether a guest has sent far more than its path needs. The handshake's last ACK, or a time of cutting
/// through, may have given it the far host's whole window.
#[inline]
pub fn holds_excess(conn: &Connection, cx: &Context) -> bool {
    let half = cx.ledger(Leg::Guest).held() / 2;
    half > LEAST_BACKLOG && half > path_limit(conn, cx, Leg::Guest)
}

/// How much of what arrives on a leg keeps the path beyond it busy.
#[inline]
fn path_limit(conn: &Connection, cx: &Context, leg: Leg) -> u32 {
    let (sender, backlog) = (conn.sender_of(leg), backlog_limit(conn, cx, leg));
    match leg {
        Leg::Guest => {
            let window = sender.congestion.path_window();
            window + sender.sacked() + backlog.min(window.max(LEAST_BUFFER.saturating_sub(window)))
        }
        // The window must also cover the wire, whose round trip may be longer than it was.
        Leg::Wire if conn.directions[leg].is_backlogged => {
            backlog.saturating_mul(2).min(sender.max_window)
        }
        Leg::Wire => sender.max_window,
    }
}

/// How much of what arrives on a leg may be held.
fn buffer_limit(conn: &Connection, cx: &Context, leg: Leg) -> u32 {
    let for_path = path_limit(conn, cx, leg);
    // Windows close in as the pool fills, which keeps most connections from running it dry.
    let room = cx.pool.room(PortId(cx.record.ports[Leg::Guest]));
    for_path.min(cx.record.ledgers[leg].held() + (room / 4).max(LEAST_WINDOW)).min(1 << 30)
}

/// Bytes that wait in tcps say nothing of the guest's application, so only those that are sent fill its window.
pub fn backlog(conn: &Connection, cx: &Context) -> Backlog {
    let [from_guest, to_guest] = &cx.record.ledgers;
    let sender = conn.sender_of(Leg::Wire);
    Backlog {
        pending_send: from_guest.held(),
        max_send: buffer_limit(conn, cx, Leg::Guest),
        receive_room: to_guest.edge.beyond(sender.next),
        max_receive: sender.max_window,
        segment: sender.mss(),
    }
}
