//! A flow follows its ends to other ports, uplinks and MAC addresses.
//!
//! A segment never moves a flow, so a port gains nothing by forging one. A leg moves only when its
//! end has stopped answering where it was, or its uplink has lost its carrier. It then goes where a
//! bridge would send the other end's frames: to the port of their destination address.

use super::connections::Terminated;
use super::flows::Flows;
use super::table::State;
use crate::bridge::Bridge;
use crate::bridge::fdb::Station;
use crate::counters::{MoveBackReason, SwitchReason};
use crate::filter::{Direction, Filter};
use crate::ids::{FlowId, Leg};
use crate::port::PortId;
use crate::time::Instant;

pub struct Follower<'f, 'a> {
    pub flows: &'f mut Flows<'a>,
    pub bridge: &'f Bridge,
}

impl Follower<'_, '_> {
    /// Looks for each end of a terminated flow that does not answer.
    #[inline]
    pub fn follow(&mut self, now: Instant, flow: FlowId) {
        for to in Leg::BOTH {
            let State::Terminated(Terminated::Awake(place)) = *self.flows.table.state(flow) else {
                return;
            };
            let (connection, record) =
                (self.flows.connections.at(place), self.flows.table.record(flow));
            let must_leave = self.bridge.ports[PortId(record.ports[to])].lacks_carrier
                || connection.times_out(now, record, to);
            if must_leave || connection.is_stalled(to) {
                self.seek(now, flow, to, connection.last_heard(to.other()), must_leave);
            }
        }
    }

    /// `since` is when the other end last showed the way.
    #[cold]
    fn seek(&mut self, now: Instant, flow: FlowId, to: Leg, since: Instant, must_leave: bool) {
        let record = self.flows.table.get(flow).0;
        let (domain, ports) = (record.key.domain(), record.ports.map(PortId));
        let (address, mac) = (record.key.end(to).ip(), &mut record.ends[to.other()].macs[..6]);
        let successor = self.bridge.neighbours.successor((domain, address), mac, since);
        successor.inspect(|successor| mac.copy_from_slice(successor));

        let known = self.bridge.fdb.port_of(now, Station::new(domain, mac));
        let known = known.filter(|&port| !self.bridge.ports.are_apart(port, ports[to.other()]));
        // What tcps sends passes no filter, so the new port's must allow the connection.
        let is_allowed =
            |filter: &Filter| filter.adopt(now, &record.key, to, Some(Direction::In), true);
        let known = known.filter(|&port| {
            port == ports[to] || self.bridge.filters.of(port).is_none_or(is_allowed)
        });
        let is_new = |&port: &PortId| {
            port != ports[to] && (port != ports[to.other()] || self.bridge.ports.is_uplink(port))
        };
        if let Some(port) = known.filter(is_new) {
            self.move_leg(now, flow, to, port);
        } else if successor.is_none() {
            // A bridge would flood. Here each uplink gets a turn.
            if known.is_none() && must_leave && self.bridge.ports.is_uplink(ports[to]) {
                let next = self.bridge.ports.uplink_after(ports[to]).unwrap_or(ports[to]);
                self.flows.table.set_port(flow, to, next);
            }
            return;
        }
        if let Some((connection, _)) = self.flows.connection(now, flow) {
            connection.on_new_path(now, to);
        }
    }

    /// Moves one leg of a terminated flow, with what the flow holds.
    pub fn move_leg(&mut self, now: Instant, flow: FlowId, leg: Leg, port: PortId) {
        self.flows.for_guests(flow, |counters| counters.terminated -= 1);
        self.flows.table.set_port(flow, leg, port);
        self.flows.for_guests(flow, |counters| counters.terminated += 1);

        let [guest, wire] = self.flows.table.record(flow).ports.map(PortId);
        let (config, hash) =
            (self.bridge.ports[guest].config, self.flows.table.record(flow).key.hash());
        let is_here =
            self.bridge.shard.of_flow(guest, config.queues, hash) == self.bridge.shard.index;
        let Some((connection, mut context)) = self.flows.connection(now, flow) else { return };
        if leg == Leg::Guest && guest != PortId::GONE {
            context.record.owner = config.identity;
        }
        connection.charge_to(&mut context, guest);
        if self.bridge.ports.is_uplink(guest) || !is_here {
            connection.go_round(&mut context);
        } else if !self.bridge.ports.is_uplink(wire) {
            connection.bypass(&mut context, SwitchReason::Local);
        } else if !config.offload {
            connection.hand_back(now, SwitchReason::Drained);
        }
    }

    /// Moves the flows off an uplink that is about to be removed, to another of its network. Without
    /// one, a terminated flow keeps what it owes, and looks for its far end until one comes.
    pub fn leave_uplink(&mut self, now: Instant, uplink: PortId) {
        let next = self.bridge.ports.uplinks_of(self.bridge.ports[uplink].network);
        let next =
            next.filter(|&it| it != uplink).min_by_key(|&it| self.bridge.ports[it].lacks_carrier);
        for (flow, leg) in self.flows.table.ids().flat_map(|flow| Leg::BOTH.map(|leg| (flow, leg)))
        {
            let is_open = !matches!(self.flows.table.state(flow), State::Free | State::Closed);
            if !is_open || self.flows.table.port(flow, leg) != uplink {
                continue;
            }
            self.flows.move_back(now, flow, MoveBackReason::Path);
            if let Some(next) = next {
                self.flows.table.set_port(flow, leg, next);
            } else if let State::Terminated(_) = self.flows.table.state(flow) {
                self.move_leg(now, flow, leg, PortId::GONE);
            }
            self.flows.timers.no_later_than(flow, now);
        }
    }

    pub fn stranded(&mut self, now: Instant, port: PortId, has_left: bool) -> u32 {
        let (mut count, uplink) = (0, self.bridge.ports.uplink_after(port).filter(|_| has_left));
        for flow in self.flows.table.ids() {
            if self.flows.table.port(flow, Leg::Guest) == port
                && let Some((connection, context)) = self.flows.connection(now, flow)
            {
                if let Some(uplink) = uplink {
                    connection.on_new_path(now, Leg::Guest);
                    self.move_leg(now, flow, Leg::Guest, uplink);
                    self.flows.timers.no_later_than(flow, now);
                } else if !connection.has_sent_all(context.record) {
                    count += 1;
                }
            }
        }
        count
    }
}
