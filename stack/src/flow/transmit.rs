//! A flow's timers, and the frames that it makes.

use super::connections::Terminated;
use super::flows::Flows;
use super::follow::Follower;
use super::table::State;
use super::{moves, review};
use crate::bridge::Bridge;
use crate::ids::{FlowId, Leg};
use crate::port::Links;
use crate::relay::dormant::Dormant;
use crate::relay::output::Output;
use crate::relay::state::Fate;
use crate::status::FlowStatus;
use crate::time::Instant;

pub fn transmit(
    flows: &mut Flows,
    bridge: &Bridge,
    now: Instant,
    flow: FlowId,
    budget: u32,
    links: &mut impl Links,
) -> FlowStatus {
    let mut status = FlowStatus::default();
    if !flows.channels.open.is_empty() {
        if let State::Terminated(_) = flows.table.state(flow) {
            moves::advance(flows, now, flow);
        }
        if let State::OnRings(_) = flows.table.state(flow) {
            moves::transmit(flows, bridge, (now, flow), (budget, &mut status), links);
        }
    }
    if let State::Terminated(_) = flows.table.state(flow) {
        Follower { flows, bridge }.follow(now, flow);
        flows.save(flow);
        let offloads = Leg::BOTH.map(|leg| bridge.ports[flows.table.port(flow, leg)].offloads);
        if let Some((conn, cx)) = flows.connection(now, flow) {
            let fate = Output { conn, cx, links, status: &mut status, budget }.transmit(offloads);
            if matches!(fate, Fate::Closed) {
                review::on_end(flows, bridge, now, flow);
            }
            flows.settle(now, flow, fate);
        }
    }
    if let State::Resetting(_) = flows.table.state(flow) {
        review::on_end(flows, bridge, now, flow);
    }
    let deadline = match flows.table.get(flow) {
        (record, State::Terminated(state)) => {
            let connection = flows.connections.get(now, flow, record, state);
            flows.timers.no_later_than(flow, connection.deadline(now, record, &status));
            if let Some(dormant) = Dormant::of(connection, now, record) {
                flows.connections.remove(state, &mut flows.shared);
                *state = Terminated::Dormant(dormant);
            }
            return status;
        }
        (_, State::Opening(handshake)) => handshake.deadline(),
        (_, State::Switched(switched)) => {
            status.reversed |= switched.messages.take_reversal();
            switched.expires
        }
        (record, State::Resetting(resetting)) => {
            resetting.transmit(now, (record, &bridge.ports.uplinks), links, &mut status)
        }
        (_, State::Closed) => now,
        (_, State::Free | State::OnRings(_)) => return status,
    };
    status.closed = now >= deadline;
    if status.closed {
        flows.set_state(flow, State::Closed);
    } else {
        flows.timers.no_later_than(flow, deadline);
    }
    status
}
