//! The third stage: which receive queue belongs to which socket, and whose turn it is.
//!
//! A queue is runnable, idle, or blocked on a [`Resource`]. Runnable queues share the PPE by weight.
//! Blocked ones share their resource by weight, and get a turn whenever it is available.
//!
//! The paper's three variants differ only here. `base` sorts nothing early: all frames wait in one
//! queue. `early` has a queue for each socket, all alike. `sched` adds the classes, the ports'
//! weights and the paper's.

use tcps_sched::{Class, Demand, Placement, QueueId, Scheduler, Turn};
use tcps_stack::{
    BOUND_SOCKETS, Backlog, FlowId, Frame, Leg, Limits, MAX_PORTS, PortId, Route, Shard,
    SharedQueue, Socket, Stack, Target,
};

use super::packet::{MAX_RUNS, Run, RunId};
use super::resource::{Resource, Supply};
use crate::config::Policy;

/// Frames in one socket's queue.
const QUEUE_LEN: u16 = 512;
/// Frames in a queue that many sockets share by design. A listener's is one, as large as Linux's backlog.
const LONG_QUEUE_LEN: u16 = 4096;
/// The other guests for which a guest's frames of no socket can wait at once, each in a queue.
const NEIGHBOURS: usize = 16;

/// A UDP socket with this many frames of at least this size waiting gets more than it can take.
const OVERLOAD: (u16, usize) = (48, 16 << 10);

/// Each port has one set of queues for each direction. The queues for neighbours follow, and the flows'.
const BOUND: u32 = SharedQueue::COUNT as u32;
const HANDOFF: u32 = BOUND + BOUND_SOCKETS as u32;
const OUTPUT: u32 = HANDOFF + 1;
const SET: u32 = OUTPUT + 1;
const FIRST_NEIGHBOUR_QUEUE: u32 = 2 * MAX_PORTS as u32 * SET;
const FIRST_FLOW_QUEUE: u32 = FIRST_NEIGHBOUR_QUEUE + (MAX_PORTS * NEIGHBOURS) as u32;
/// The one queue of `base`.
const SHARED: QueueId = QueueId(0);

/// About a tenth of an established connection's weight.
const LISTENER_WEIGHT: u32 = 64;
/// For what would be in Control, on a shard that serves only Ready.
const URGENT_WEIGHT: u32 = 1 << 14;
const ALIKE: Placement = Placement { class: Class::Ready, tenant: 0 };

/// A resource that has been available in this many rounds in a row is not what is scarce. Its queues
/// go back to compete for the PPE, this many in a round.
const PLENTY_ROUNDS: u8 = 32;
const UNBLOCK_BATCH: usize = 64;

pub struct Queues {
    scheduler: Scheduler,
    policy: Policy,
    serves_all_classes: bool,
    /// By guest: whom each of its sockets' queues, and of its queues for neighbours, was last used for.
    sockets: Box<[[Target; BOUND_SOCKETS]; MAX_PORTS]>,
    neighbours: Box<[[PortId; NEIGHBOURS]; MAX_PORTS]>,
    /// The resources that queues may be blocked on, each with its rounds of being available.
    awaited: Vec<(Resource, u8)>,
    /// The weight of a socket that shows no backlog.
    plain_weight: u32,
    /// In a round: how many of those have had their turn, and whether the next one's has begun.
    visited: usize,
    is_visiting: bool,
}

fn in_set(owner: PortId, from_wire: bool, place: u32) -> QueueId {
    QueueId((2 * u32::from(owner.0) + u32::from(from_wire)) * SET + place)
}

fn for_neighbour(guest: PortId, at: usize) -> QueueId {
    QueueId(FIRST_NEIGHBOUR_QUEUE + (guest.index() * NEIGHBOURS + at) as u32)
}

fn is_ip(frame: &Frame) -> bool {
    matches!(frame.head()[12..], [8, 0, ..] | [0x86, 0xdd, ..])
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

impl Queues {
    pub fn new(policy: Policy, shard: Shard, limits: Limits) -> Self {
        let scheduler = Scheduler::new(tcps_sched::Limits {
            queues: FIRST_FLOW_QUEUE + 2 * limits.flows,
            items: MAX_RUNS,
            tenants: MAX_PORTS as u16,
            gates: Resource::COUNT,
        });
        let (serves_all_classes, awaited) =
            (shard.index == 0, Vec::with_capacity(Resource::COUNT.into()));
        // Without weights, all are so heavy that a queue's length adds next to nothing.
        let plain_weight =
            if policy == Policy::Sched { Demand::RESPONSIVE.weight() } else { URGENT_WEIGHT };
        Self {
            scheduler,
            plain_weight,
            policy,
            serves_all_classes,
            sockets: Box::new([[Target::Flood; BOUND_SOCKETS]; MAX_PORTS]),
            neighbours: Box::new([[PortId::GONE; NEIGHBOURS]; MAX_PORTS]),
            awaited,
            visited: 0,
            is_visiting: false,
        }
    }

    #[inline]
    pub fn sorts_early(&self) -> bool {
        self.policy != Policy::Base
    }

    #[inline]
    pub fn has_weights(&self) -> bool {
        self.policy == Policy::Sched
    }

    /// Whether all sockets share a queue.
    #[inline]
    pub fn is_shared(&self, queue: QueueId) -> bool {
        queue == SHARED && !self.sorts_early()
    }

    pub fn set_port_weight(&mut self, port: PortId, weight: u32) {
        self.scheduler
            .set_tenant_weight(port.0.into(), if self.has_weights() { weight } else { 1 });
    }

    /// Puts up to `most` frames of a run in the queue for its route. Returns how many there is room for.
    #[inline]
    pub fn enqueue(&mut self, stack: &Stack, id: RunId, run: &mut Run, most: u16) -> u16 {
        let (route, is_from_wire) = (&run.route, stack.uplinks().contains(run.route.ingress));
        let set = |place| in_set(route.owner, is_from_wire, place);
        let socket = match route.socket {
            Socket::Datagram(n) if !is_from_wire && !self.claim(stack, route, n) => {
                Socket::Shared(SharedQueue::Datagram)
            }
            socket => socket,
        };
        let (queue, limit) = match (socket, route.target) {
            (Socket::Elsewhere(_), _) => (set(HANDOFF), LONG_QUEUE_LEN),
            _ if !self.sorts_early() => (SHARED, LONG_QUEUE_LEN),
            (Socket::Flow(flow, leg), _) => (of_flow(flow, leg), QUEUE_LEN),
            (Socket::Datagram(n), _) => (set(BOUND + u32::from(n)), QUEUE_LEN),
            (Socket::Listener(n), _) => (set(BOUND + u32::from(n)), LONG_QUEUE_LEN),
            (Socket::Shared(_), Target::Port(to))
                if !is_from_wire && !stack.uplinks().contains(to) =>
            {
                let Some(queue) = self.claim_for_neighbour(route.owner, to) else {
                    return self.enqueue_output(to, id, run, most);
                };
                (queue, LONG_QUEUE_LEN)
            }
            // Protocols other than IP may count on a LAN to keep a sender's broadcasts behind its unicasts.
            (Socket::Shared(kind @ SharedQueue::Forwarding), Target::Flood)
                if !is_ip(&run.frame) =>
            {
                let mut own = (0..NEIGHBOURS).map(|at| for_neighbour(route.ingress, at));
                let behind = own.find(|&queue| self.scheduler.front(queue).is_some());
                (behind.unwrap_or(set(kind as u32)), QUEUE_LEN)
            }
            (Socket::Shared(kind @ SharedQueue::Control), _) => (set(kind as u32), QUEUE_LEN / 2),
            (Socket::Shared(kind @ SharedQueue::Listener), _) => (set(kind as u32), LONG_QUEUE_LEN),
            (Socket::Shared(kind), _) => (set(kind as u32), QUEUE_LEN),
        };
        let placement = match self.scheduler.front(queue) {
            Some(_) => self.scheduler.placement(queue),
            None => self.place(stack, queue, route),
        };
        (run.queue, run.class) = (queue, placement.class);
        self.scheduler.enqueue_run(queue, placement, id, most, limit)
    }

    /// The same for a run that needs only to be sent, and its destination's queue.
    pub fn enqueue_output(&mut self, to: PortId, id: RunId, run: &mut Run, most: u16) -> u16 {
        let (queue, placement) = (in_set(to, false, OUTPUT), self.placement(Class::Ready, to));
        self.scheduler.set_demand(queue, self.weight(None));
        (run.queue, run.class) = (queue, Class::Ready);
        self.scheduler.enqueue_run(queue, placement, id, most, 2 * QUEUE_LEN)
    }

    /// A guest that is only at its rate is not behind, so its listeners are not held back. A turn there
    /// is one frame, and a SYN is so small that this weight gives them about the bytes of one connection.
    pub fn weigh_listener(&mut self, queue: QueueId, waits_for_rate: bool) {
        if self.has_weights() {
            let weight = if waits_for_rate { URGENT_WEIGHT } else { LISTENER_WEIGHT };
            self.scheduler.set_demand(queue, weight);
        }
    }

    /// The oldest run of a queue.
    #[inline]
    pub fn front(&self, queue: QueueId) -> Option<RunId> {
        self.scheduler.front(queue)
    }

    /// Takes frames off a queue's oldest run, and the run itself if they are its `last`.
    #[inline]
    pub fn dequeue(&mut self, queue: QueueId, count: u16, last: bool) {
        self.scheduler.shorten_run(queue, count - u16::from(last));
        if last {
            self.scheduler.pop(queue);
        }
    }

    /// Makes a flow runnable, for work that is not a frame in its queue.
    #[inline]
    pub fn wake_flow(&mut self, stack: &Stack, flow: FlowId, leg: Leg) {
        self.scheduler.wake(of_flow(flow, leg), self.place_flow(stack, flow, leg));
    }

    /// Makes a queue runnable that has been before.
    pub fn wake(&mut self, queue: QueueId) {
        self.scheduler.wake(queue, self.scheduler.placement(queue));
    }

    #[inline]
    pub fn is_runnable(&self, queue: QueueId) -> bool {
        self.scheduler.is_runnable(queue)
    }

    /// Whether a run that must leave an uplink's ring is better dropped than parked. Copying the
    /// backlog of a socket that cannot keep up would take the PPE as long as serving it does.
    #[inline]
    pub fn sheds(&self, run: &Run) -> bool {
        matches!(run.route.socket, Socket::Datagram(_))
            && run.frame.size() >= OVERLOAD.1
            && self.scheduler.len(run.queue) >= OVERLOAD.0
    }

    pub fn has_runnable(&self) -> bool {
        self.scheduler.has_runnable()
    }

    /// Whether control frames wait that have come the same way as a frame, which must not overtake them.
    #[inline]
    pub fn has_control(&self, stack: &Stack, route: &Route) -> bool {
        let is_from_wire = stack.uplinks().contains(route.ingress);
        let queue = in_set(route.owner, is_from_wire, SharedQueue::Control as u32);
        self.scheduler.front(queue).is_some()
    }

    /// The next runnable queue.
    #[inline]
    pub fn next_turn(&mut self) -> Option<Turn> {
        self.scheduler.next_turn()
    }

    /// The port that pays for a queue's turn.
    #[inline]
    pub fn payer(&self, queue: QueueId) -> PortId {
        PortId(self.scheduler.placement(queue).tenant as u8)
    }

    /// Ends a turn that has cost so many units. The queue stays runnable if it `has_more`.
    #[inline]
    pub fn finish(&mut self, turn: Turn, cost: u32, has_more: bool) {
        let queue = turn.queue;
        self.scheduler.finish(turn, cost);
        if !has_more {
            self.scheduler.rest(queue);
        }
    }

    /// The weights of the ports that compete for the PPE, together with those of `others`.
    pub fn competing_weight(&self, others: impl Iterator<Item = (PortId, u32)>) -> u64 {
        let outside = others.filter(|(port, _)| !self.scheduler.competes(port.0.into()));
        self.scheduler.competing_weight()
            + outside.map(|(_, weight)| u64::from(weight)).sum::<u64>()
    }

    /// Makes a port's queues wait for time that it has used.
    #[inline]
    pub fn charge_time(&mut self, port: PortId, nanos: u32) {
        self.scheduler.charge(port.0.into(), nanos);
    }

    /// Has a queue that has just had a turn wait for a resource, or for none.
    #[inline]
    pub fn block(&mut self, queue: QueueId, resource: Option<Resource>) {
        self.block_as(queue, self.scheduler.placement(queue), resource);
    }

    /// Brings both of a flow's queues in line with it after a turn. `served` has the one whose turn
    /// it was, and what its oldest frame waits for. `blocked` is what the flow's own frames wait
    /// for, by the leg that they go out on.
    #[inline]
    pub fn update_flow(
        &mut self,
        stack: &Stack,
        (flow, backlog): (FlowId, Option<Backlog>),
        served: (QueueId, Option<Resource>),
        blocked: [Option<Resource>; 2],
    ) {
        let weight = self.weight(backlog);
        for leg in Leg::BOTH {
            let queue = of_flow(flow, leg);
            self.scheduler.set_demand(queue, weight);
            let own = match self.front(queue) {
                _ if queue == served.0 => served.1,
                Some(_) => self.blocked_on(queue),
                None => None,
            };
            let resource = own.or(blocked[leg.other()]);
            if resource != self.blocked_on(queue) {
                self.block_as(queue, self.place_flow(stack, flow, leg), resource);
            }
        }
    }

    /// Puts the queues of a flow that is over to rest. Returns false while they still have frames.
    pub fn retire_flow(&mut self, flow: FlowId) -> bool {
        let both = Leg::BOTH.map(|leg| of_flow(flow, leg));
        let is_empty = both.iter().all(|&queue| self.front(queue).is_none());
        for queue in both.into_iter().filter(|_| is_empty) {
            self.scheduler.wait_at(queue, ALIKE, None);
            self.scheduler.rest(queue);
        }
        is_empty
    }

    #[inline]
    pub fn blocked_on(&self, queue: QueueId) -> Option<Resource> {
        self.scheduler.gate_of(queue).map(Resource::from_index)
    }

    #[inline]
    pub fn is_awaited(&self, resource: Resource) -> bool {
        self.scheduler.is_awaited(resource.index())
    }

    /// The resources that queues are blocked on.
    pub fn awaited(&self) -> impl Iterator<Item = Resource> {
        self.awaited.iter().map(|entry| entry.0)
    }

    /// Charges a port for bytes of a resource. Returns the weights of the ports that wait for it.
    pub fn charge(&mut self, resource: Resource, payer: PortId, bytes: u32) -> u64 {
        self.scheduler.charge_at(resource.index(), payer.0.into(), bytes);
        self.scheduler.weight_at(resource.index())
    }

    /// The next blocked queue whose resource is available. A round visits each resource once, for as
    /// long as `supply` finds it available, and is ended by [`end_round`](Self::end_round).
    #[inline]
    pub fn next_unblocked(&mut self, mut supply: impl FnMut(Resource) -> Supply) -> Option<Turn> {
        while let Some((resource, rounds)) = self.awaited.get_mut(self.visited) {
            let (index, supply) = (resource.index(), supply(*resource));
            if !std::mem::replace(&mut self.is_visiting, true) {
                *rounds = if supply == Supply::Available { rounds.saturating_add(1) } else { 0 };
                if *rounds > PLENTY_ROUNDS {
                    self.scheduler.open(index, UNBLOCK_BATCH);
                }
            }
            match supply {
                Supply::Available => match self.scheduler.next_at(index) {
                    None => {}
                    turn => return turn,
                },
                Supply::Stalled => self.scheduler.open(index, usize::MAX),
                Supply::Exhausted => {}
            }
            (self.visited, self.is_visiting) = (self.visited + 1, false);
        }
        None
    }

    /// The next round starts where this one has stopped. `on_free` hears of each resource that no
    /// queue waits for any more.
    #[inline]
    pub fn end_round(&mut self, mut on_free: impl FnMut(Resource)) {
        if self.awaited.is_empty() {
            return;
        }
        self.awaited.rotate_left(self.visited + usize::from(self.is_visiting));
        (self.visited, self.is_visiting) = (0, false);
        let is_free = |entry: &mut (Resource, u8)| !self.scheduler.is_awaited(entry.0.index());
        self.awaited.extract_if(.., is_free).for_each(|entry| on_free(entry.0));
    }

    /// A flow's weight by the paper's equation 3.
    pub fn flow_weight(&self, flow: FlowId) -> u32 {
        self.scheduler.weight(of_flow(flow, Leg::Guest))
    }

    /// Whether a guest's UDP socket can have the queue of its number. Frames of a socket that had that
    /// number before may still wait there for another destination, and its own from before it had one
    /// in the queue that it shared.
    #[inline]
    fn claim(&mut self, stack: &Stack, route: &Route, number: u8) -> bool {
        let (guest, is_empty) = (route.owner, |queue| self.scheduler.front(queue).is_none());
        let used_for = &mut self.sockets[guest.index()][usize::from(number)];
        if !is_empty(in_set(guest, false, BOUND + u32::from(number))) {
            return *used_for == route.target;
        }
        *used_for = route.target;
        match route.target {
            Target::Port(to) if !stack.uplinks().contains(to) => {
                let at = self.neighbours[guest.index()].iter().position(|&it| it == to);
                at.is_none_or(|at| is_empty(for_neighbour(guest, at)))
            }
            _ => is_empty(in_set(guest, false, SharedQueue::Datagram as u32)),
        }
    }

    /// A queue in which a guest's frames for another wait behind none for a third.
    fn claim_for_neighbour(&mut self, guest: PortId, to: PortId) -> Option<QueueId> {
        let queue = |at: usize| for_neighbour(guest, at);
        let used_for = &mut self.neighbours[guest.index()];
        let at = (used_for.iter().position(|&it| it == to))
            .or_else(|| (0..NEIGHBOURS).find(|&at| self.scheduler.front(queue(at)).is_none()))?;
        used_for[at] = to;
        Some(queue(at))
    }

    #[inline]
    fn block_as(&mut self, queue: QueueId, placement: Placement, resource: Option<Resource>) {
        self.scheduler.wait_at(queue, placement, resource.map(Resource::index));
        if let Some(resource) = resource.filter(|&new| self.awaited().all(|known| known != new)) {
            self.awaited.push((resource, 0));
        }
    }

    /// Where the queue of one of a flow's legs stands.
    #[inline]
    fn place_flow(&self, stack: &Stack, flow: FlowId, leg: Leg) -> Placement {
        let class = if stack.is_closing(flow) { Class::Control } else { Class::Ready };
        self.placement(class, stack.owner(flow, leg))
    }

    /// Only a terminated connection shows its backlog.
    #[inline]
    fn weight(&self, backlog: Option<Backlog>) -> u32 {
        let demand =
            |Backlog { pending_send, max_send, receive_room, max_receive, segment, .. }| Demand {
                pending_send,
                max_send,
                receive_room,
                max_receive,
                segment,
            };
        backlog.filter(|_| self.has_weights()).map_or(self.plain_weight, |it| demand(it).weight())
    }

    #[inline]
    fn place(&mut self, stack: &Stack, queue: QueueId, route: &Route) -> Placement {
        let (class, weight) = match route.socket {
            _ if !self.has_weights() => (Class::Ready, self.weight(None)),
            Socket::Flow(flow, leg) => {
                if !self.serves_all_classes && stack.is_closing(flow) {
                    self.scheduler.set_demand(queue, URGENT_WEIGHT);
                }
                return self.place_flow(stack, flow, leg);
            }
            _ if queue.0 >= FIRST_NEIGHBOUR_QUEUE => (Class::Ready, self.weight(None)),
            Socket::Shared(SharedQueue::Forwarding) => (Class::Forwarding, URGENT_WEIGHT),
            Socket::Shared(SharedQueue::Control) => (Class::Control, URGENT_WEIGHT),
            Socket::Elsewhere(_) => (Class::Ready, URGENT_WEIGHT),
            Socket::Datagram(_) | Socket::Shared(SharedQueue::Datagram) => {
                (Class::Ready, self.weight(None))
            }
            Socket::Listener(_) | Socket::Shared(_) => (Class::Ready, LISTENER_WEIGHT),
        };
        self.scheduler.set_demand(queue, weight);
        self.placement(class, route.owner)
    }

    #[inline]
    fn placement(&self, class: Class, owner: PortId) -> Placement {
        let class = if self.serves_all_classes { class } else { Class::Ready };
        if self.has_weights() { Placement { class, tenant: owner.0.into() } } else { ALIKE }
    }
}
