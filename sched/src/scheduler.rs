//! Which queue is served next.
//!
//! Forwarding goes before Control and Control before Ready, each within a budget so that a flood
//! starves no lower class. Ready is shared twice by GR³: among tenants by the operator's weight,
//! then among a tenant's queues by the paper's. A pick is worth [`QUANTUM`] units of work, and
//! what a turn overruns is taken off the next, so that costly items buy no extra service.

use crate::circle::{Circle, Node};
use crate::gr3::Gr3;
use crate::queue::{Class, Full, Placement, Queue, QueueId, Standing};

const QUANTUM: i32 = 64;
/// While lower classes have work, an urgent class gets one unit for this many of theirs.
const URGENT_PRICE: i32 = 4;
/// The most that an urgent class can save up or owe, at that price.
const URGENT_BURST: i32 = 2 * QUANTUM * URGENT_PRICE;

/// The sizes of the scheduler's tables.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Queue numbers are below this.
    pub queues: u32,
    /// Item numbers are below this. An item is in one queue at a time.
    pub items: u32,
    /// Tenant and gate numbers are below this.
    pub tenants: u16,
    /// Items in one queue.
    pub queue_len: u16,
    /// Items in all of one tenant's queues.
    pub tenant_items: u32,
}

/// One queue's right to be served. End it with [`Scheduler::finish`] before asking for another.
#[derive(Debug)]
#[must_use]
pub struct Turn {
    /// The queue to serve.
    pub queue: QueueId,
    /// Stop once this much work is done.
    pub allowance: u32,
}

#[derive(Clone)]
struct Tenant {
    queues: Gr3,
    weight: u32,
    credit: i32,
    items: u32,
}

#[derive(Clone, Copy)]
struct Urgent {
    queues: Circle,
    credit: i32,
}

/// All receive queues of one PPE.
pub struct Scheduler {
    limits: Limits,
    queues: Vec<Queue>,
    queue_nodes: Vec<Node>,
    successors: Vec<u32>,
    /// Forwarding and Control.
    urgent: [Urgent; 2],
    ready: Gr3,
    tenants: Vec<Tenant>,
    tenant_nodes: Vec<Node>,
    /// The tenant whose quantum is being spent.
    serving: u16,
    gates: Vec<Circle>,
}

impl Scheduler {
    /// Reserves all the memory that the scheduler will use.
    pub fn new(limits: Limits) -> Self {
        let tenants = usize::from(limits.tenants);
        Self {
            limits,
            queues: Vec::with_capacity(limits.queues as usize),
            queue_nodes: Vec::with_capacity(limits.queues as usize),
            successors: vec![0; limits.items as usize],
            urgent: [Urgent { queues: Circle::EMPTY, credit: URGENT_BURST }; 2],
            ready: Gr3::EMPTY,
            tenants: vec![Tenant { queues: Gr3::EMPTY, weight: 1, credit: 0, items: 0 }; tenants],
            tenant_nodes: vec![Node::default(); tenants],
            serving: 0,
            gates: vec![Circle::EMPTY; tenants],
        }
    }

    /// Sets a tenant's share of the Ready class, from 1 to 65,535.
    pub fn set_tenant_weight(&mut self, tenant: u16, weight: u32) {
        let entry = &mut self.tenants[usize::from(tenant)];
        entry.weight = weight;
        if !entry.queues.is_empty() {
            self.ready.reweigh(&mut self.tenant_nodes, tenant.into(), weight);
        }
    }

    /// Sets the part of a queue's weight that comes from [`Demand::weight`](crate::Demand::weight).
    pub fn set_demand(&mut self, id: QueueId, weight: u32) {
        self.queue(id).demand = weight.min(u16::MAX.into()) as u16;
        self.reweigh(id);
    }

    /// Adds an item, and makes its queue runnable.
    #[inline]
    pub fn enqueue(&mut self, id: QueueId, placement: Placement, item: u32) -> Result<(), Full> {
        let Queue { len, standing, placement: old, .. } = *self.queue(id);
        let tenant =
            if len == 0 && standing != Standing::Runnable { placement } else { old }.tenant;
        let items = &mut self.tenants[usize::from(tenant)].items;
        if len >= self.limits.queue_len || *items >= self.limits.tenant_items {
            return Err(Full);
        }
        *items += 1;
        if standing != Standing::Runnable {
            self.wake(id, placement);
        }
        self.queues[id.0 as usize].push(&mut self.successors, item);
        // Groups are a factor of two apart, so finer steps would rarely move the queue.
        if (len + 1).is_power_of_two() && len >= 7 {
            self.reweigh(id);
        }
        Ok(())
    }

    /// The oldest item of a queue.
    #[inline]
    pub fn front(&self, id: QueueId) -> Option<u32> {
        self.queues.get(id.0 as usize)?.front()
    }

    /// Removes the oldest item of a queue.
    #[inline]
    pub fn pop(&mut self, id: QueueId) -> Option<u32> {
        let queue = self.queues.get_mut(id.0 as usize)?;
        let item = queue.pop(&self.successors)?;
        self.tenants[usize::from(queue.placement.tenant)].items -= 1;
        Some(item)
    }

    /// Makes a queue runnable for work that is not an item, such as a timer.
    pub fn wake(&mut self, id: QueueId, placement: Placement) {
        if self.queue(id).standing == Standing::Runnable {
            return;
        }
        self.rest(id);
        let queue = &mut self.queues[id.0 as usize];
        // Items stay charged to the tenant that was charged for them.
        let tenant = if queue.len == 0 { placement.tenant } else { queue.placement.tenant };
        queue.placement = Placement { tenant, ..placement };
        queue.standing = Standing::Runnable;
        if placement.class != Class::Ready {
            self.urgent[placement.class as usize].queues.push_back(&mut self.queue_nodes, id.0);
            return;
        }
        let entry = &mut self.tenants[usize::from(tenant)];
        if entry.queues.is_empty() {
            self.ready.insert(&mut self.tenant_nodes, tenant.into(), entry.weight);
        }
        entry.queues.insert(&mut self.queue_nodes, id.0, queue.weight());
    }

    /// Puts a queue in Wait, until it gets an item or is woken.
    pub fn rest(&mut self, id: QueueId) {
        let queue = self.queue(id);
        queue.credit = queue.credit.min(0);
        let Placement { class, tenant } = queue.placement;
        match (std::mem::replace(&mut queue.standing, Standing::Idle), class) {
            (Standing::Idle, _) => {}
            (Standing::AtGate(gate), _) => {
                self.gates[usize::from(gate)].remove(&mut self.queue_nodes, id.0);
            }
            (Standing::Runnable, Class::Ready) => {
                let entry = &mut self.tenants[usize::from(tenant)];
                entry.queues.remove(&mut self.queue_nodes, id.0);
                if entry.queues.is_empty() {
                    entry.credit = entry.credit.min(0);
                    self.ready.remove(&mut self.tenant_nodes, tenant.into());
                }
            }
            (Standing::Runnable, urgent) => {
                self.urgent[urgent as usize].queues.remove(&mut self.queue_nodes, id.0);
            }
        }
    }

    /// Like [`rest`](Self::rest), and [`open`](Self::open) ends the wait too.
    pub fn wait_at(&mut self, id: QueueId, placement: Placement, gate: u16) {
        self.rest(id);
        let queue = &mut self.queues[id.0 as usize];
        if queue.len == 0 {
            queue.placement = placement;
        }
        queue.standing = Standing::AtGate(gate);
        self.gates[usize::from(gate)].push_back(&mut self.queue_nodes, id.0);
    }

    /// Whether any queue waits at a gate.
    pub fn is_awaited(&self, gate: u16) -> bool {
        self.gates[usize::from(gate)].front().is_some()
    }

    /// Wakes up to `count` of the queues that have waited longest at a gate.
    pub fn open(&mut self, gate: u16, count: usize) {
        for _ in 0..count {
            let Some(id) = self.gates[usize::from(gate)].front() else { return };
            self.wake(QueueId(id), self.queues[id as usize].placement);
        }
    }

    /// Whether a queue will get a turn.
    pub fn is_runnable(&self, id: QueueId) -> bool {
        self.queues.get(id.0 as usize).is_some_and(|queue| queue.standing == Standing::Runnable)
    }

    /// Picks the next queue. It stays runnable until it is put to rest.
    pub fn next_turn(&mut self) -> Option<Turn> {
        let [forwarding, control] = self.urgent.map(|class| class.queues.front().is_some());
        let ready = !self.ready.is_empty();
        let class = if forwarding && (self.urgent[0].credit > 0 || !(control || ready)) {
            Class::Forwarding
        } else if control && (self.urgent[1].credit > 0 || !ready) {
            Class::Control
        } else {
            return self.next_ready();
        };
        let queues = &mut self.urgent[class as usize].queues;
        let queue = QueueId(queues.front()?);
        queues.rotate(&self.queue_nodes);
        Some(Turn { queue, allowance: QUANTUM as u32 })
    }

    /// Charges the work done in a turn.
    pub fn finish(&mut self, turn: Turn, cost: u32) {
        let cost = cost.clamp(1, 1 << 16) as i32;
        let queue = &mut self.queues[turn.queue.0 as usize];
        let Placement { class, tenant } = queue.placement;
        for higher in &mut self.urgent[..class as usize] {
            higher.credit = (higher.credit + cost).min(URGENT_BURST);
        }
        if let Some(own) = self.urgent.get_mut(class as usize) {
            own.credit = (own.credit - cost * URGENT_PRICE).max(-URGENT_BURST);
        } else {
            queue.credit = (queue.credit - cost).min(0);
            self.tenants[usize::from(tenant)].credit -= cost;
        }
    }

    fn next_ready(&mut self) -> Option<Turn> {
        // A tenant without work has no credit, so this ends on one that has work.
        while self.tenants[usize::from(self.serving)].credit <= 0 {
            self.serving = self.ready.pick(&mut self.tenant_nodes)? as u16;
            self.tenants[usize::from(self.serving)].credit += QUANTUM;
        }
        let tenant = &mut self.tenants[usize::from(self.serving)];
        loop {
            let id = tenant.queues.pick(&mut self.queue_nodes)?;
            let queue = &mut self.queues[id as usize];
            queue.credit += QUANTUM;
            if queue.credit > 0 {
                return Some(Turn { queue: QueueId(id), allowance: queue.credit as u32 });
            }
        }
    }

    fn reweigh(&mut self, id: QueueId) {
        let queue = &self.queues[id.0 as usize];
        if queue.standing == Standing::Runnable && queue.placement.class == Class::Ready {
            let tenant = &mut self.tenants[usize::from(queue.placement.tenant)];
            tenant.queues.reweigh(&mut self.queue_nodes, id.0, queue.weight());
        }
    }

    #[inline]
    fn queue(&mut self, id: QueueId) -> &mut Queue {
        let index = id.0 as usize;
        if index >= self.queues.len() {
            assert!(id.0 < self.limits.queues, "queue {index} is beyond the limit");
            self.queues.resize(index + 1, Queue::EMPTY);
            self.queue_nodes.resize(index + 1, Node::default());
        }
        &mut self.queues[index]
    }
}
