//! A flow as an operator sees it.

use super::connections::Terminated;
use super::flows::Flows;
use super::table::State;
use crate::ids::{FlowId, Leg};
use crate::port::PortId;
use crate::relay::diagnose;
use crate::status::{FlowView, Mode, Vitals};
use crate::time::Instant;

/// `None` if there is no such flow.
pub fn view(flows: &Flows, now: Instant, flow: FlowId) -> Option<FlowView> {
    let record = flows.table.record(flow);
    let mut vitals = Vitals {
        taken: record.ledgers.map(|ledger| ledger.received - (ledger.initial + 1)),
        held: record.ledgers.map(|ledger| ledger.held()),
        ..Vitals::default()
    };
    let (mode, fin, vitals) = match flows.table.state(flow) {
        State::Free | State::Closed => return None,
        State::Opening(_) => (Mode::Opening, [false; 2], None),
        State::Resetting(_) => (Mode::Resetting, [false; 2], None),
        State::Switched(switched) => (Mode::Switched(switched.reason), switched.fin, None),
        State::Terminated(state) => {
            let mode = match state {
                Terminated::Awake(place) => {
                    diagnose::awake(flows.connections.at(*place), now, record, &mut vitals)
                }
                Terminated::Dormant(dormant) => diagnose::dormant(dormant, record, &mut vitals),
            };
            (mode, record.ledgers.map(|ledger| ledger.fin != 0), Some(vitals))
        }
        &State::OnRings(place) => {
            flows.on_rings[place as usize].diagnose(record, &mut vitals);
            (Mode::Terminated, [false; 2], Some(vitals))
        }
    };
    let ends = Leg::BOTH.map(|leg| record.key.end(leg));
    Some(FlowView { ports: record.ports.map(PortId), ends, mode, fin, vitals })
}
