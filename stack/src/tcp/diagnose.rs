//! What limits a terminated connection.

use super::{Connection, Dormant};
use crate::flow::{Leg, Limit, Mode, Vitals};
use crate::record::Record;
use crate::time::{Instant, Micros, SECOND};

/// How long data, or a hole, counts as recent.
const RECENT: Micros = SECOND;

impl Connection {
    pub fn diagnose(&self, now: Instant, record: &Record, vitals: &mut Vitals) -> Mode {
        let to_wire = &self.streams[Leg::Guest].sender;
        (vitals.rtt, vitals.cwnd) = (to_wire.rtt.smoothed(), to_wire.congestion.cwnd());
        vitals.retransmits = self.retransmits;

        // The direction that holds more, or else the one that last had data.
        let from = Leg::BOTH
            .into_iter()
            .max_by_key(|&leg| (vitals.held[leg], self.streams[leg].merge_until));
        let from = from.unwrap_or(Leg::Guest);
        let (stream, ledger) = (&self.streams[from], &record.ledgers[from]);
        let window = ledger.edge.beyond(ledger.delivered);
        let is_shut = |leg: Leg| {
            let (sender, ledger) = (&self.streams[leg].sender, &record.ledgers[leg]);
            ledger.edge.beyond(ledger.delivered) < sender.max_window / 4
        };
        let backlog = ledger.received.beyond(stream.sender.next) > 0;
        vitals.limit = if let Some(leg) = Leg::BOTH.into_iter().find(|&leg| is_shut(leg)) {
            Some(Limit::End(leg.other()))
        } else if (from == Leg::Guest && (backlog || stream.sender.is_repairing()))
            || self.hole_seen.is_some_and(|seen| now < seen + RECENT)
        {
            Some(Limit::Wire)
        } else if ledger.held() > window / 2 {
            Some(Limit::End(from.other()))
        } else {
            (now < self.heard + RECENT).then_some(Limit::End(from))
        };
        self.leaving.map_or(Mode::Terminated, |(reason, _)| Mode::Leaving(reason))
    }
}

impl Dormant {
    pub fn diagnose(&self, record: &Record, vitals: &mut Vitals) -> Mode {
        vitals.rtt = self.wire_rtt();
        let is_shut = |&leg: &Leg| record.ledgers[leg].edge <= record.ledgers[leg].delivered;
        vitals.limit = Leg::BOTH.into_iter().find(is_shut).map(|leg| Limit::End(leg.other()));
        Mode::Terminated
    }
}
