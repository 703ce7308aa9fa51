//! A connection that has lost bytes, and must be reset at both ends (rule 3).
//!
//! A reset counts only with the exact sequence number, which an end gives away in every ACK. So
//! each end is provoked into sending one, and is answered.

use crate::ids::Leg;
use crate::port::{Links, PortId, Uplinks};
use crate::relay::send::send;
use crate::seq::Seq;
use crate::status::FlowStatus;
use crate::store::record::Record;
use crate::tcp::emit::Outgoing;
use crate::tcp::segment::{Flags, Segment};
use crate::time::{Instant, Micros, SECOND};

/// Each end is provoked once a second, this often.
const PROBES: u8 = 10;
/// How long it goes on answering.
const LINGER: Micros = 300 * SECOND;

#[derive(Clone, Copy)]
pub struct Resetting {
    /// By leg: what that end was last known to expect.
    expects: [Seq; 2],
    reset_due: [bool; 2],
    probes_left: [u8; 2],
    probe_at: Instant,
    expires: Instant,
}

impl Resetting {
    pub fn new(now: Instant, record: &Record) -> Self {
        Self {
            expects: Leg::BOTH.map(|leg| record.ledgers[leg.other()].delivered),
            reset_due: [false; 2],
            probes_left: [PROBES; 2],
            probe_at: now,
            expires: now + LINGER,
        }
    }

    pub fn observe(&mut self, record: &mut Record, leg: Leg, segment: &Segment) {
        if segment.flags.has(Flags::ACK) {
            // The record may be damaged, so how to reach both ends is learned from here.
            segment.teach(&mut record.ends[leg]);
            record.ends[leg.other()] = record.ends[leg];
            record.ends[leg.other()].macs.rotate_left(6);
            self.expects[leg] = segment.ack;
            self.expects[leg.other()] =
                if self.reset_due[leg.other()] { self.expects[leg.other()] } else { segment.seq };
            if std::mem::take(&mut self.probes_left[leg]) > 0 {
                self.probes_left[leg.other()] = PROBES;
            }
            self.reset_due[leg] = true;
        }
    }

    /// Returns when it next has something to do. That is `now` once it is over.
    pub fn transmit(
        &mut self,
        now: Instant,
        (record, uplinks): (&mut Record, &Uplinks),
        links: &mut impl Links,
        status: &mut FlowStatus,
    ) -> Instant {
        record.timestamps = 0;
        let probing = now >= self.probe_at;
        for to in Leg::BOTH {
            let (flags, seq) = match (self.reset_due[to], probing && self.probes_left[to] > 0) {
                (true, _) => (Flags::RST, self.expects[to]),
                (false, true) => (Flags::ACK, self.expects[to].back(1 << 30)),
                (false, false) => continue,
            };
            let segment =
                Outgoing { seq, flags, ack: self.expects[to.other()], ..Outgoing::default() };
            if send(&segment, (record, uplinks), to, &[], links).is_err() {
                status.blocked[to] = Some(PortId(record.ports[to]));
            } else if !std::mem::take(&mut self.reset_due[to]) {
                self.probes_left[to] -= 1;
            }
        }
        if probing {
            self.probe_at = now + SECOND;
        }
        if self.probes_left == [0; 2] { self.expires } else { self.probe_at.min(self.expires) }
    }
}
