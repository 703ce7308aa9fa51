//! What limits a terminated connection.

use super::connection::Connection;
use super::dormant::Dormant;
use crate::ids::Leg;
use crate::status::{Limit, Mode, Vitals};
use crate::store::record::Record;
use crate::time::{Instant, Micros, SECOND};

/// How long data, or a hole, counts as recent.
const RECENT: Micros = SECOND;

pub fn awake(conn: &Connection, now: Instant, record: &Record, vitals: &mut Vitals) -> Mode {
    let to_wire = conn.sender_of(Leg::Guest);
    (vitals.rtt, vitals.cwnd) = (to_wire.rtt.smoothed(), to_wire.congestion.cwnd());
    vitals.retransmits = conn.retransmits;
    vitals.inbound_loss = conn.gaps.loss();
    vitals.cuts_through = Leg::BOTH.map(|leg| conn.directions[leg].way.passes());

    // The direction that holds more, or else the one that last had data.
    let from =
        Leg::BOTH.into_iter().max_by_key(|&leg| (vitals.held[leg], conn.directions[leg].data_at));
    let from = from.unwrap_or(Leg::Guest);
    let (sender, ledger) = (conn.sender_of(from), &record.ledgers[from]);
    let window = ledger.edge.beyond(ledger.delivered);
    let is_shut = |leg: Leg| {
        let (sender, ledger) = (conn.sender_of(leg), &record.ledgers[leg]);
        ledger.edge.beyond(ledger.delivered) < sender.max_window / 4
    };
    let backlog = ledger.received.beyond(sender.next) > 0;
    vitals.limit = if let Some(leg) = Leg::BOTH.into_iter().find(|&leg| is_shut(leg)) {
        Some(Limit::End(leg.other()))
    } else if (from == Leg::Guest && (backlog || sender.is_repairing()))
        || conn.hole_seen.is_some_and(|seen| now < seen + RECENT)
    {
        Some(Limit::Wire)
    } else if ledger.held() > window / 2 {
        Some(Limit::End(from.other()))
    } else {
        (now < conn.heard() + RECENT).then_some(Limit::End(from))
    };
    conn.state.reason().map_or(Mode::Terminated, Mode::Leaving)
}

pub fn dormant(dormant: &Dormant, record: &Record, vitals: &mut Vitals) -> Mode {
    vitals.rtt = dormant.wire_rtt();
    vitals.cuts_through = dormant.cuts_through();
    let is_shut = |&leg: &Leg| record.ledgers[leg].edge <= record.ledgers[leg].delivered;
    vitals.limit = Leg::BOTH.into_iter().find(is_shut).map(|leg| Limit::End(leg.other()));
    Mode::Terminated
}
