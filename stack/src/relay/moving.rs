//! A terminated connection on its way to [socket rings](crate::rings).
//!
//! The guest's socket must hold all that the far host lacks, so tcps stops acknowledging early. And a parked
//! socket takes no segment, so all that comes for it is stored, and can be put into its ring.

use super::connection::Connection;
use super::context::{Context, Shared};
use super::direction::Way;
use super::state::Moving;
use crate::counters::MoveBackReason;
use crate::ids::Leg;
use crate::rings::connection::{Outcome, Rings};
use crate::rings::layout::Word;
use crate::seq::Seq;
use crate::store::pool::MAX_PIECES;
use crate::store::record::Record;
use crate::tcp::end::End;

/// Whether a connection does nothing but carry data.
pub fn is_plain(conn: &Connection, record: &Record) -> bool {
    let is_open =
        record.ledgers.iter().all(|ledger| ledger.fin | ledger.reset | ledger.urgent == 0);
    let is_healthy = |&leg: &Leg| !conn.is_stalled(leg) && !conn.has_passed_fin(leg);
    is_open && !conn.state.is_leaving() && Leg::BOTH.iter().all(is_healthy)
}

/// Returns whether the guest can be invited now.
pub fn settle(conn: &mut Connection, record: &Record) -> bool {
    let ([from_guest, to_guest], direction) = (&record.ledgers, &mut conn.directions[Leg::Wire]);
    conn.moving = Moving::Settling;
    // The module has found a socket, so the guest is a TCP.
    direction.way = match direction.way {
        _ if direction.seen <= to_guest.received => Way::Storing,
        Way::Undecided | Way::Unproven => Way::CuttingThrough,
        way => way,
    };
    direction.way == Way::Storing
        && conn.ends[Leg::Guest].receiver.promised <= from_guest.delivered
        && !conn.ends[Leg::Wire].receiver.has_hole()
}

/// Gives the parked socket what it is owed, and brings the ledgers in line with its rings. Returns how far
/// it has sent. After a failure the connection can go on as it was.
pub fn hand_over(conn: &mut Connection, cx: &mut Context, rings: Rings) -> Outcome<Seq> {
    let ([from_guest, to_guest], block) = (cx.record.ledgers, rings.block);
    let [acked, sent, has, end] =
        [Word::TxAcked, Word::TxSent, Word::RxReceived, Word::RxEnd].map(|word| block.seq(word));
    let (received, sender) = (to_guest.received.max(has), &conn.ends[Leg::Wire].sender);
    let fits = from_guest.delivered.is_within(acked, sent)
        && sender.next.is_within(from_guest.delivered, sent)
        && sent - acked <= 1 << 30
        && has.is_within(to_guest.delivered, to_guest.edge.max(to_guest.received))
        && received.is_within(has, end);
    if !fits {
        return Err(MoveBackReason::Invalid);
    }
    let mut seq = has;
    while seq < received {
        let (buffer, pieces) = (&conn.directions[Leg::Wire].buffer, &mut [&[][..]; MAX_PIECES]);
        for piece in cx.pool.read(buffer, seq, (received - seq).min(1 << 15), pieces) {
            rings.preload(seq, piece)?;
            seq = seq + piece.len() as u32;
        }
    }
    // A guest that leaves now may have these bytes or not.
    conn.on_passed(cx.now, Leg::Wire, received);
    block.set(Word::TxAcked, from_guest.delivered.0);
    block.set(Word::RxReceived, received.0);
    rings.confirm()?;

    let passed = conn.directions[Leg::Guest].passed.unwrap_or(from_guest.delivered);
    let (wire, [outbound, inbound]) = (&mut conn.ends[Leg::Wire], &mut cx.record.ledgers);
    outbound.received = sent;
    (inbound.received, inbound.edge) = (received, end);
    if wire.sender.next == from_guest.delivered {
        wire.sender.start_timer(cx.now);
    }
    wire.sender.adopt(cx.now, passed.min(sent), &mut cx.ranges.sent);
    wire.discard_out_of_order(cx.ranges);
    if wire.receiver.acked != received {
        wire.receiver.ack_now();
    }
    Ok(sent)
}

/// Frees all of a connection but its end towards the wire.
pub fn into_wire_end(mut conn: Connection, shared: &mut Shared) -> End {
    conn.directions.iter_mut().for_each(|direction| shared.pool.clear(&mut direction.buffer));
    let [mut guest, wire] = conn.ends;
    guest.free(&mut shared.ranges);
    wire
}
