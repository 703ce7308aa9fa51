//! Shows a port's filter the connections that are older than its rules, and those that have ended.

use super::flows::Flows;
use super::table::State;
use crate::bit_set::PortSet;
use crate::bridge::Bridge;
use crate::counters::{MoveBackReason, SwitchReason};
use crate::filter::Direction;
use crate::frame::{Frame, Kind};
use crate::ids::{FlowId, Leg};
use crate::port::PortId;
use crate::route::Route;
use crate::time::Instant;

/// The flows that one step looks at.
const SLICE: u32 = 32;

/// A walk over all flows, in steps, so that traffic goes on meanwhile.
#[derive(Default)]
pub struct Review {
    /// The ports whose filters are new.
    ports: PortSet,
    /// It counts down, and ends at zero.
    next: u32,
}

impl Review {
    pub fn start(&mut self, flows: &Flows, port: PortId) {
        self.ports.insert(port.index());
        self.next = flows.table.bound();
    }

    #[inline]
    pub fn is_running(&self) -> bool {
        self.next > 0
    }

    /// A terminated connection that its filter no longer allows is handed back, so that tcps takes no
    /// more of its bytes. Its ends then find what they would find behind any firewall.
    pub fn step(&mut self, flows: &mut Flows, bridge: &Bridge, now: Instant) {
        let end = std::mem::take(&mut self.next);
        self.next = end.saturating_sub(SLICE);
        for flow in (self.next..end).map(FlowId) {
            if self.adopt(flows, bridge, now, flow) {
                continue;
            }
            flows.move_back(now, flow, MoveBackReason::Drained);
            if let Some((connection, _)) = flows.connection(now, flow) {
                connection.hand_back(now, SwitchReason::Drained);
                flows.timers.no_later_than(flow, now);
            }
        }
        if self.next == 0 {
            self.ports = PortSet::EMPTY;
        }
    }

    /// Shows the filters a frame's flow ahead of the walk, or they would take that frame for its first.
    pub fn hasten(
        &self,
        flows: &Flows,
        bridge: &Bridge,
        now: Instant,
        route: &Route,
        frame: &Frame,
    ) {
        if frame.layout.kind == Kind::Tcp
            && !frame.layout.is_tagged()
            && let Some((flow, _)) = flows.table.find_frame(route.ingress, route.target, frame)
        {
            self.adopt(flows, bridge, now, flow);
        }
    }

    /// Returns whether the flow may go on.
    fn adopt(&self, flows: &Flows, bridge: &Bridge, now: Instant, flow: FlowId) -> bool {
        let record = flows.table.record(flow);
        let is_known = match flows.table.state(flow) {
            State::Free | State::Closed | State::Resetting(_) => return true,
            State::Switched(switched) if switched.is_over(now) => return true,
            State::Switched(switched) => switched.reason != SwitchReason::Unseen,
            State::Terminated(_) | State::OnRings(_) | State::Opening(_) => true,
        };
        let is_open = !matches!(flows.table.state(flow), State::Opening(_));
        let is_allowed = Leg::BOTH.map(|leg| {
            let port = PortId(record.ports[leg]);
            let is_server = (record.guest_is_server != 0) == (leg == Leg::Guest);
            let opened = is_known.then_some(if is_server { Direction::In } else { Direction::Out });
            let filter = bridge.filters.of(port).filter(|_| self.ports.contains(port.index()));
            filter.is_none_or(|filter| filter.adopt(now, &record.key, leg, opened, is_open))
        });
        is_allowed == [true; 2]
    }
}

/// A terminated connection is over. Its filter has not seen the segments that tcps has made for it.
pub fn on_end(flows: &Flows, bridge: &Bridge, now: Instant, flow: FlowId) {
    on_close(flows, bridge, now, flow, true);
}

/// The same for a close that may be only of the far end's half.
pub fn on_close(flows: &Flows, bridge: &Bridge, now: Instant, flow: FlowId, is_over: bool) {
    let record = flows.table.record(flow);
    let filter = bridge.filters.of(PortId(record.ports[Leg::Guest]));
    filter.inspect(|filter| filter.end(now, &record.key, Leg::Guest, is_over));
}
