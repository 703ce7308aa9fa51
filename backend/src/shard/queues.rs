//! Which receive queue belongs to which socket, and how the three variants of the paper serve it.
//!
//! `base` sorts nothing early: all frames wait in one queue. `early` has a queue for each socket,
//! all alike. `sched` adds the classes, the ports' weights and the paper's.

use tcps_sched::{Class, Demand, Placement, QueueId, Scheduler};
use tcps_stack::{
    BOUND_SOCKETS, Backlog, FlowId, Leg, Limits, MAX_PORTS, PortId, Route, Shard, SharedQueue,
    Socket, Stack,
};

use super::frames::MAX_FRAMES;
use super::gates::Gate;
use crate::config::Policy;

/// Frames in one socket's queue, and in all of one port's. Half of those are kept for connections.
const QUEUE_LEN: u16 = 512;
const PORT_FRAMES: u32 = 2048;
/// Frames in a queue that many sockets share by design.
const LONG_QUEUE_LEN: u16 = 4096;

/// Each port has one set of queues for each direction. The flows' queues follow.
const BOUND: u32 = SharedQueue::COUNT as u32;
const CROSSING: u32 = BOUND + BOUND_SOCKETS as u32;
const OUTPUT: u32 = CROSSING + 1;
const RINGS: u32 = OUTPUT + 1;
const SET: u32 = RINGS + 1;
const FIRST_FLOW_QUEUE: u32 = 2 * MAX_PORTS as u32 * SET;

/// About a tenth of an established connection's weight.
const LISTENER_WEIGHT: u32 = 64;
/// For what would be in Control, on a shard that serves only Ready.
const URGENT_WEIGHT: u32 = 1 << 14;
const ALIKE: Placement = Placement { class: Class::Ready, tenant: 0 };

pub struct Queues {
    policy: Policy,
    serves_all_classes: bool,
}

fn in_set(owner: PortId, from_wire: bool, place: u32) -> QueueId {
    QueueId((2 * u32::from(owner.0) + u32::from(from_wire)) * SET + place)
}

/// The queue of the SYNs from the wire for one of a guest's listeners, or for its others.
pub fn of_listener(guest: PortId, number: Option<u8>) -> QueueId {
    in_set(guest, true, number.map_or(SharedQueue::Listener as u32, |n| BOUND + u32::from(n)))
}

/// The queue of the frames that arrive on one leg.
#[inline]
pub fn of_flow(flow: FlowId, leg: Leg) -> QueueId {
    QueueId(FIRST_FLOW_QUEUE + 2 * flow.0 + leg as u32)
}

#[inline]
pub fn flow_of(queue: QueueId) -> Option<FlowId> {
    Some(FlowId(queue.0.checked_sub(FIRST_FLOW_QUEUE)? / 2))
}

/// The guest whose direct rings a queue stands for.
#[inline]
pub fn rings_of(queue: QueueId) -> Option<PortId> {
    (queue.0 < FIRST_FLOW_QUEUE && queue.0 % SET == RINGS)
        .then_some(PortId((queue.0 / (2 * SET)) as u8))
}

impl Queues {
    /// The one queue of `base`.
    pub const SHARED: QueueId = QueueId(0);

    pub fn new(policy: Policy, shard: Shard) -> Self {
        Self { policy, serves_all_classes: shard.index == 0 }
    }

    pub fn scheduler(&self, limits: Limits) -> Scheduler {
        Scheduler::new(tcps_sched::Limits {
            queues: FIRST_FLOW_QUEUE + 2 * limits.flows,
            items: MAX_FRAMES,
            tenants: MAX_PORTS as u16,
            gates: Gate::COUNT,
        })
    }

    #[inline]
    pub fn sorts_early(&self) -> bool {
        self.policy != Policy::Base
    }

    #[inline]
    pub fn has_weights(&self) -> bool {
        self.policy == Policy::Sched
    }

    pub fn port_weight(&self, weight: u32) -> u32 {
        if self.has_weights() { weight } else { 1 }
    }

    /// Puts a frame in the queue for its route, and returns that and its class, unless there is no room.
    #[inline]
    pub fn enqueue(
        &self,
        scheduler: &mut Scheduler,
        stack: &Stack,
        route: &Route,
        item: u32,
    ) -> Option<(QueueId, Class)> {
        let set = |place| in_set(route.owner, route.ingress.is_uplink(), place);
        let (queue, limit, port_limit) = match route.socket {
            Socket::Elsewhere(_) => (set(CROSSING), LONG_QUEUE_LEN, PORT_FRAMES),
            _ if !self.sorts_early() => (Self::SHARED, LONG_QUEUE_LEN, PORT_FRAMES),
            Socket::Flow(flow, leg) => (of_flow(flow, leg), QUEUE_LEN, PORT_FRAMES),
            Socket::Shared(SharedQueue::Control) => {
                (set(SharedQueue::Control as u32), QUEUE_LEN / 2, PORT_FRAMES)
            }
            Socket::Shared(kind) => (set(kind as u32), QUEUE_LEN, PORT_FRAMES / 2),
            Socket::Listener(n) | Socket::Datagram(n) => {
                (set(BOUND + u32::from(n)), QUEUE_LEN, PORT_FRAMES / 2)
            }
        };
        if self.has_weights() && scheduler.items_of(route.owner.0.into()) >= port_limit {
            return None;
        }
        let placement = match scheduler.front(queue) {
            Some(_) => scheduler.placement(queue),
            None => self.place(scheduler, stack, queue, route),
        };
        scheduler.enqueue(queue, placement, item, limit).ok().map(|()| (queue, placement.class))
    }

    /// Puts a frame that needs only to be sent in its destination's queue, unless there is no room.
    pub fn enqueue_output(
        &self,
        scheduler: &mut Scheduler,
        to: PortId,
        item: u32,
    ) -> Option<(QueueId, Class)> {
        let (queue, placement) = (in_set(to, false, OUTPUT), self.placement(Class::Ready, to));
        scheduler.set_demand(queue, self.weight(None));
        scheduler
            .enqueue(queue, placement, item, 2 * QUEUE_LEN)
            .ok()
            .map(|()| (queue, Class::Ready))
    }

    /// Has a guest's direct rings wait for a turn.
    #[inline]
    pub fn wake_rings(&self, scheduler: &mut Scheduler, guest: PortId) {
        let queue = in_set(guest, false, RINGS);
        if !scheduler.is_runnable(queue) {
            scheduler.set_demand(queue, self.weight(None));
            scheduler.wake(queue, self.placement(Class::Ready, guest));
        }
    }

    /// Where the queue of one of a flow's legs stands.
    #[inline]
    pub fn place_flow(&self, stack: &Stack, flow: FlowId, leg: Leg) -> Placement {
        let class = if stack.is_closing(flow) { Class::Control } else { Class::Ready };
        self.placement(class, stack.owner(flow, leg))
    }

    /// Only a terminated connection shows its backlog.
    #[inline]
    pub fn weight(&self, backlog: Option<Backlog>) -> u32 {
        let demand =
            |Backlog { pending_send, max_send, receive_room, max_receive, segment, .. }| Demand {
                pending_send,
                max_send,
                receive_room,
                max_receive,
                segment,
            };
        // So heavy that a queue's length adds next to nothing.
        if self.has_weights() {
            backlog.map_or(Demand::RESPONSIVE, demand).weight()
        } else {
            URGENT_WEIGHT
        }
    }

    fn place(
        &self,
        scheduler: &mut Scheduler,
        stack: &Stack,
        queue: QueueId,
        route: &Route,
    ) -> Placement {
        let (class, weight) = match route.socket {
            _ if !self.has_weights() => (Class::Ready, self.weight(None)),
            Socket::Flow(flow, leg) => {
                if !self.serves_all_classes && stack.is_closing(flow) {
                    scheduler.set_demand(queue, URGENT_WEIGHT);
                }
                return self.place_flow(stack, flow, leg);
            }
            Socket::Shared(SharedQueue::Forwarding) => (Class::Forwarding, URGENT_WEIGHT),
            Socket::Shared(SharedQueue::Control) => (Class::Control, URGENT_WEIGHT),
            Socket::Elsewhere(_) => (Class::Ready, URGENT_WEIGHT),
            Socket::Datagram(_) | Socket::Shared(SharedQueue::Datagram) => {
                (Class::Ready, self.weight(None))
            }
            Socket::Listener(_) | Socket::Shared(_) => (Class::Ready, LISTENER_WEIGHT),
        };
        scheduler.set_demand(queue, weight);
        self.placement(class, route.owner)
    }

    #[inline]
    fn placement(&self, class: Class, owner: PortId) -> Placement {
        let class = if self.serves_all_classes { class } else { Class::Ready };
        if self.has_weights() { Placement { class, tenant: owner.0.into() } } else { ALIKE }
    }
}
