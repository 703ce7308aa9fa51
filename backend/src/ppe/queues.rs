//! Which receive queue belongs to which socket, and in which class it is served.

use tcps_sched::{Class, Demand, Placement, QueueId, Scheduler};
use tcps_stack::{
    Backlog, FlowId, Leg, Limits, MAX_PORTS, PortId, Route, SharedQueue, Socket, Stack,
};

use super::frames::MAX_FRAMES;

/// Frames in one receive queue, and in all of one port's.
const QUEUE_LEN: u16 = 512;
const PORT_FRAMES: u32 = 2048;
/// Each port has its shared queues once for each direction. The flows' queues follow.
const FIRST_FLOW_QUEUE: u32 = (2 * MAX_PORTS * SharedQueue::COUNT) as u32;
/// About a tenth of an established connection's weight.
const LISTENER_WEIGHT: u32 = 64;

pub fn scheduler(limits: Limits) -> Scheduler {
    let mut scheduler = Scheduler::new(tcps_sched::Limits {
        queues: FIRST_FLOW_QUEUE + 2 * limits.flows,
        items: MAX_FRAMES,
        tenants: MAX_PORTS as u16,
        queue_len: QUEUE_LEN,
        tenant_items: PORT_FRAMES,
    });
    for queue in 0..FIRST_FLOW_QUEUE {
        let datagrams = queue as usize % SharedQueue::COUNT == SharedQueue::Datagram as usize;
        scheduler
            .set_demand(QueueId(queue), if datagrams { weight(None) } else { LISTENER_WEIGHT });
    }
    scheduler
}

#[inline]
pub fn of_route(stack: &Stack, route: &Route) -> (QueueId, Placement) {
    let kind = match route.socket {
        Socket::Flow(flow, leg) => return of_flow(stack, flow, leg),
        Socket::Shared(kind) => kind,
    };
    let class = match kind {
        SharedQueue::Forwarding => Class::Forwarding,
        SharedQueue::Control => Class::Control,
        _ => Class::Ready,
    };
    let set = 2 * route.owner.index() + usize::from(route.ingress == PortId::UPLINK);
    let queue = QueueId((set * SharedQueue::COUNT + kind as usize) as u32);
    (queue, Placement { class, tenant: route.owner.0.into() })
}

/// The queue of the frames that arrive on one leg.
#[inline]
pub fn of_flow(stack: &Stack, flow: FlowId, leg: Leg) -> (QueueId, Placement) {
    let class = if stack.is_closing(flow) { Class::Control } else { Class::Ready };
    let queue = QueueId(FIRST_FLOW_QUEUE + 2 * flow.0 + leg as u32);
    (queue, Placement { class, tenant: stack.owner(flow, leg).0.into() })
}

pub fn flow_of(queue: QueueId) -> Option<(FlowId, Leg)> {
    let index = queue.0.checked_sub(FIRST_FLOW_QUEUE)?;
    Some((FlowId(index / 2), Leg::BOTH[index as usize % 2]))
}

/// Only a terminated connection shows its backlog.
pub fn weight(backlog: Option<Backlog>) -> u32 {
    let demand =
        |Backlog { pending_send, max_send, receive_room, max_receive, segment, .. }| Demand {
            pending_send,
            max_send,
            receive_room,
            max_receive,
            segment,
        };
    backlog.map_or(Demand::RESPONSIVE, demand).weight()
}
