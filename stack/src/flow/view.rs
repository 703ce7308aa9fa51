//! A flow as an operator sees it.

use std::net::SocketAddr;

use super::{FlowId, Leg, State, Terminated};
use crate::counters::SwitchReason;
use crate::port::PortId;
use crate::stack::Stack;
use crate::time::{Instant, Micros};

/// Who runs a connection's TCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Its handshake is passing.
    Opening,
    /// tcps does.
    Terminated,
    /// tcps does, until it has delivered what it owes.
    Leaving(SwitchReason),
    /// Its ends do.
    Switched(SwitchReason),
    /// It has lost bytes, and its ends are being reset.
    Resetting,
}

/// What keeps a terminated connection from going faster, if its ports have room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// The end on this leg reads or writes no faster.
    End(Leg),
    /// Loss or congestion on the wire.
    Wire,
}

/// The numbers of a terminated connection. Arrays are by the leg that the bytes arrive on.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Vitals {
    /// Bytes taken, modulo 2³².
    pub taken: [u32; 2],
    /// Bytes owed.
    pub held: [u32; 2],
    /// Towards the far end.
    pub rtt: Micros,
    /// Towards the far end, or zero while it is dormant.
    pub cwnd: u32,
    /// Segments sent again, since it was last dormant.
    pub retransmits: u32,
    /// `None` while it is idle.
    pub limit: Option<Limit>,
}

/// One flow.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FlowView {
    /// The port of each leg.
    pub ports: [PortId; 2],
    /// The address of each leg's end.
    pub ends: [SocketAddr; 2],
    /// Who runs it.
    pub mode: Mode,
    /// Whether each end has closed its half.
    pub fin: [bool; 2],
    /// While it is terminated.
    pub vitals: Option<Vitals>,
}

impl Stack<'_> {
    /// Flow numbers in use are below this.
    pub fn flow_bound(&self) -> u32 {
        self.flows.bound()
    }

    /// `None` if there is no such flow.
    pub fn view(&self, now: Instant, flow: FlowId) -> Option<FlowView> {
        let record = self.flows.record(flow);
        let (mode, fin, vitals) = match self.flows.state(flow) {
            State::Free | State::Closed => return None,
            State::Opening(_) => (Mode::Opening, [false; 2], None),
            State::Doomed(_) => (Mode::Resetting, [false; 2], None),
            State::Switched(switched) => (Mode::Switched(switched.reason), switched.fin, None),
            State::Terminated(state) => {
                let mut vitals = Vitals {
                    taken: record.ledgers.map(|ledger| ledger.received - (ledger.initial + 1)),
                    held: record.ledgers.map(|ledger| ledger.held()),
                    ..Vitals::default()
                };
                let mode = match state {
                    Terminated::Awake(place) => {
                        self.awake.at(*place).diagnose(now, record, &mut vitals)
                    }
                    Terminated::Dormant(dormant) => dormant.diagnose(record, &mut vitals),
                };
                (mode, record.ledgers.map(|ledger| ledger.fin != 0), Some(vitals))
            }
        };
        let ends = Leg::BOTH.map(|leg| record.key.end(leg));
        Some(FlowView { ports: record.ports.map(PortId), ends, mode, fin, vitals })
    }
}
