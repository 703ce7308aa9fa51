//! Which queue is served next.
//!
//! Forwarding goes before Control and Control before Ready, each within a budget so that a flood
//! starves no lower class. Ready is a [fair queue](crate::fair_queue) for time. A queue whose way out is
//! short of room also waits at that way's *gate*, which is a fair queue for bytes.

use prefetch_index::prefetch_index;

use crate::fair_queue::FairQueues;
use crate::list::{IntrusiveList, Node};
use crate::queue::{Class, Full, Placement, Queue, QueueId};

/// The units of work that a queue's pick is worth.
const QUANTUM: i32 = 64;
/// What a tenant's pick is worth: nanoseconds in Ready, and bytes at a gate.
const TIME_QUANTUM: i32 = 16_000;
const BYTE_QUANTUM: i32 = 16 << 10;
/// While lower classes have work, an urgent class gets one unit for this many of theirs.
const URGENT_PRICE: i32 = 4;
/// The most that an urgent class can save up or owe, at that price.
const URGENT_BURST: i32 = QUANTUM * URGENT_PRICE;
/// An urgent queue's weight among its tenant's queues at a gate.
const URGENT_WEIGHT: u32 = 1 << 14;

/// The sizes of the scheduler's tables.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Queue numbers are below this.
    pub queues: u32,
    /// Item numbers are below this. An item is in one queue at a time.
    pub items: u32,
    /// Tenant numbers are below this.
    pub tenants: u16,
    /// Gate numbers are below this.
    pub gates: u16,
}

/// One queue's right to be served. End it with [`Scheduler::finish`] before asking for another.
#[derive(Debug)]
#[must_use]
pub struct Turn {
    /// The queue to serve.
    pub queue: QueueId,
    /// Stop once this much work is done.
    pub allowance: u32,
    /// The gate that it has been let through, if that is how it got the turn.
    pub gate: Option<u16>,
}

#[derive(Clone, Copy)]
struct Tenant {
    weight: u32,
    items: u32,
    /// Units done since the last [`Scheduler::settle`].
    work: u32,
}

#[derive(Clone, Copy)]
struct Urgent {
    queues: IntrusiveList,
    credit: i32,
}

/// All receive queues of one PPE.
pub struct Scheduler {
    limits: Limits,
    queues: Vec<Queue>,
    successors: Vec<u32>,
    /// Forwarding and Control. Their queues use the nodes of `ready`.
    urgent: [Urgent; 2],
    ready: FairQueues,
    gates: FairQueues,
    tenants: Vec<Tenant>,
    /// The tenants that have `work`.
    unsettled: Vec<u16>,
}

impl Scheduler {
    /// Reserves all the memory that the scheduler will use.
    pub fn new(limits: Limits) -> Self {
        Self {
            limits,
            queues: Vec::with_capacity(limits.queues as usize),
            successors: vec![0; limits.items as usize],
            urgent: [Urgent { queues: IntrusiveList::EMPTY, credit: URGENT_BURST }; 2],
            ready: FairQueues::new(1, limits.tenants, limits.queues, TIME_QUANTUM),
            gates: FairQueues::new(limits.gates, limits.tenants, limits.queues, BYTE_QUANTUM),
            tenants: vec![Tenant { weight: 1, items: 0, work: 0 }; limits.tenants.into()],
            unsettled: Vec::with_capacity(limits.tenants.into()),
        }
    }

    /// Sets a tenant's share of the Ready class and of each gate, from 1 to 65,535.
    pub fn set_tenant_weight(&mut self, tenant: u16, weight: u32) {
        self.tenants[usize::from(tenant)].weight = weight;
        self.ready.reweigh_tenant(tenant, weight);
        self.gates.reweigh_tenant(tenant, weight);
    }

    /// Sets the part of a queue's weight that comes from [`Demand::weight`](crate::Demand::weight).
    #[inline]
    pub fn set_demand(&mut self, id: QueueId, weight: u32) {
        let demand = weight.min(u16::MAX.into()) as u16;
        if std::mem::replace(&mut self.queue(id).demand, demand) != demand {
            self.reweigh(id);
        }
    }

    /// A queue's weight by equation 3.
    pub fn weight(&self, id: QueueId) -> u32 {
        self.queues.get(id.0 as usize).map_or(0, Queue::weight)
    }

    /// The items in all of a tenant's queues.
    #[inline]
    pub fn items_of(&self, tenant: u16) -> u32 {
        self.tenants[usize::from(tenant)].items
    }

    /// Adds an item unless the queue has `limit`, and makes the queue runnable. A queue whose
    /// oldest item waits at a gate stays there.
    #[inline]
    pub fn enqueue(
        &mut self,
        id: QueueId,
        placement: Placement,
        item: u32,
        limit: u16,
    ) -> Result<(), Full> {
        if self.enqueue_run(id, placement, item, 1, limit) == 1 { Ok(()) } else { Err(Full) }
    }

    /// The same for an item that counts as `count`, in the queue's length and in its weight. Returns
    /// how many of those there is room for, which is what it then counts as. Unless that is zero, it
    /// must be [shortened](Self::shorten_run) to one before it is popped.
    #[inline]
    pub fn enqueue_run(
        &mut self,
        id: QueueId,
        placement: Placement,
        item: u32,
        count: u16,
        limit: u16,
    ) -> u16 {
        let Queue { len, runnable, gate, .. } = *self.queue(id);
        let count = count.min(limit.saturating_sub(len));
        if count == 0 {
            return 0;
        }
        if !runnable && (len == 0 || gate.is_none()) {
            self.wake(id, placement);
        }
        let queue = &mut self.queues[id.0 as usize];
        queue.push(&mut self.successors, item);
        queue.len += count - 1;
        self.tenants[usize::from(queue.placement.tenant)].items += u32::from(count);
        // Groups are a factor of two apart, so finer steps would rarely move the queue.
        if queue.len >= 8 && queue.len.leading_zeros() < len.leading_zeros() {
            self.reweigh(id);
        }
        count
    }

    /// How many items a queue has.
    #[inline]
    pub fn len(&self, id: QueueId) -> u16 {
        self.queues.get(id.0 as usize).map_or(0, |queue| queue.len)
    }

    /// Makes a queue's oldest item count as `count` fewer. At least one must be left of it.
    #[inline]
    pub fn shorten_run(&mut self, id: QueueId, count: u16) {
        let queue = &mut self.queues[id.0 as usize];
        queue.len -= count;
        self.tenants[usize::from(queue.placement.tenant)].items -= u32::from(count);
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
        let queue = self.queue(id);
        if queue.runnable {
            return;
        }
        queue.place(placement);
        queue.runnable = true;
        let (Placement { class, tenant }, weight) = (queue.placement, queue.weight());
        if class == Class::Ready {
            self.ready.join(0, (tenant, self.tenants[usize::from(tenant)].weight), (id.0, weight));
        } else {
            self.urgent[class as usize].queues.push_back(&mut self.ready.queue_nodes, id.0);
        }
    }

    /// Puts a queue in Wait, until it gets an item or is woken.
    pub fn rest(&mut self, id: QueueId) {
        let queue = self.queue(id);
        queue.credit = queue.credit.min(0);
        let Placement { class, tenant } = queue.placement;
        match (std::mem::take(&mut queue.runnable), class) {
            (false, _) => {}
            (true, Class::Ready) => self.ready.leave(0, tenant, id.0),
            (true, urgent) => {
                self.urgent[urgent as usize].queues.remove(&mut self.ready.queue_nodes, id.0);
            }
        }
    }

    /// Has a queue wait at a gate, or at none. It may be runnable as well.
    #[inline]
    pub fn wait_at(&mut self, id: QueueId, placement: Placement, gate: Option<u16>) {
        let queue = self.queue(id);
        if queue.gate == gate {
            return;
        }
        let (left, tenant) = (queue.gate.take(), queue.placement.tenant);
        if !queue.runnable {
            queue.place(placement);
        }
        queue.gate = gate;
        let (Placement { class, tenant: payer }, weight) = (queue.placement, queue.weight());
        if let Some(left) = left {
            self.gates.leave(left, tenant, id.0);
        }
        if let Some(gate) = gate {
            let weight = if class == Class::Ready { weight } else { URGENT_WEIGHT };
            self.gates.join(gate, (payer, self.tenants[usize::from(payer)].weight), (id.0, weight));
        }
    }

    /// The gate that a queue waits at.
    pub fn gate_of(&self, id: QueueId) -> Option<u16> {
        self.queues.get(id.0 as usize)?.gate
    }

    /// Whether any queue waits at a gate.
    #[inline]
    pub fn is_awaited(&self, gate: u16) -> bool {
        !self.gates.is_empty(gate)
    }

    /// The weights of the tenants at a gate, together.
    pub fn weight_at(&self, gate: u16) -> u64 {
        self.gates.weight(gate)
    }

    /// Picks the queue to let through a gate. It waits there until told otherwise.
    pub fn next_at(&mut self, gate: u16) -> Option<Turn> {
        let queue = QueueId(self.gates.pick(gate)?);
        Some(Turn { queue, allowance: QUANTUM as u32 / 2, gate: Some(gate) })
    }

    /// Charges a tenant for bytes that have passed a gate.
    pub fn charge_at(&mut self, gate: u16, tenant: u16, bytes: u32) {
        self.gates.charge(gate, tenant, bytes);
    }

    /// Makes up to `count` of the queues at a gate runnable instead.
    pub fn open(&mut self, gate: u16, count: usize) {
        for _ in 0..count {
            let Some(id) = self.gates.pick(gate).map(QueueId) else { return };
            let placement = self.queues[id.0 as usize].placement;
            self.wait_at(id, placement, None);
            self.wake(id, placement);
        }
    }

    /// Where a queue stood when it last had work.
    #[inline]
    pub fn placement(&self, id: QueueId) -> Placement {
        self.queues[id.0 as usize].placement
    }

    /// Picks the next queue. It stays runnable until it is put to rest.
    pub fn next_turn(&mut self) -> Option<Turn> {
        let [forwarding, control] = self.urgent.map(|class| class.queues.front().is_some());
        let ready = !self.ready.is_empty(0);
        let class = if forwarding && (self.urgent[0].credit > 0 || !(control || ready)) {
            Class::Forwarding
        } else if control && (self.urgent[1].credit > 0 || !ready) {
            Class::Control
        } else {
            return self.next_ready();
        };
        let queues = &mut self.urgent[class as usize].queues;
        let queue = QueueId(queues.front()?);
        queues.rotate(&self.ready.queue_nodes);
        Some(Turn { queue, allowance: QUANTUM as u32 / 4, gate: None })
    }

    /// Charges a queue and its class for the units of work done in a turn.
    pub fn finish(&mut self, turn: Turn, cost: u32) {
        let cost = cost.clamp(1, 1 << 16) as i32;
        let queue = &mut self.queues[turn.queue.0 as usize];
        let Placement { class, tenant } = queue.placement;
        for higher in &mut self.urgent[..class as usize] {
            higher.credit = (higher.credit + cost).min(URGENT_BURST);
        }
        if let Some(own) = self.urgent.get_mut(class as usize) {
            own.credit = (own.credit - cost * URGENT_PRICE).max(-URGENT_BURST);
        } else if turn.gate.is_none() {
            queue.credit = (queue.credit - cost).min(0);
        }
        let work = &mut self.tenants[usize::from(tenant)].work;
        if *work == 0 {
            self.unsettled.push(tenant);
        }
        *work = work.saturating_add(cost as u32);
    }

    /// Whether a queue waits for a turn, whether or not it waits at a gate too.
    #[inline]
    pub fn is_runnable(&self, id: QueueId) -> bool {
        self.queues.get(id.0 as usize).is_some_and(|queue| queue.runnable)
    }

    /// Whether [`next_turn`](Self::next_turn) has a queue to pick.
    #[inline]
    pub fn has_runnable(&self) -> bool {
        !self.ready.is_empty(0) || self.urgent.iter().any(|class| class.queues.front().is_some())
    }

    /// Charges tenants for the time that the turns since the last call really took, and shows
    /// `each` every tenant's part. Until then, Ready stays with one tenant for as long as it has work.
    pub fn settle(&mut self, nanos: u32, mut each: impl FnMut(u16, u32)) {
        let work = |&tenant: &u16| u64::from(self.tenants[usize::from(tenant)].work);
        let total: u64 = self.unsettled.iter().map(work).sum();
        for tenant in self.unsettled.drain(..) {
            let work = std::mem::take(&mut self.tenants[usize::from(tenant)].work);
            let part = (u64::from(nanos) * u64::from(work) / total) as u32;
            self.ready.charge(0, tenant, part);
            each(tenant, part);
        }
    }

    /// Charges a tenant for time that the caller has measured itself, in the place of [`settle`](Self::settle).
    #[inline]
    pub fn charge(&mut self, tenant: u16, nanos: u32) {
        self.ready.charge(0, tenant, nanos);
    }

    /// The weights of the tenants that compete in Ready, together.
    pub fn competing_weight(&self) -> u64 {
        self.ready.weight(0)
    }

    /// Whether a tenant is one of those.
    pub fn competes(&self, tenant: u16) -> bool {
        self.ready.is_listed(0, tenant)
    }

    fn next_ready(&mut self) -> Option<Turn> {
        loop {
            let id = self.ready.pick(0)?;
            // Its successor's turn is some picks away, which is time enough to fetch it.
            let next = self.ready.queue_nodes[id as usize].next as usize;
            prefetch_index(&self.ready.queue_nodes, next);
            prefetch_index(&self.queues, next);
            let queue = &mut self.queues[id as usize];
            queue.credit += QUANTUM;
            if queue.credit > 0 {
                return Some(Turn {
                    queue: QueueId(id),
                    allowance: queue.credit as u32,
                    gate: None,
                });
            }
        }
    }

    fn reweigh(&mut self, id: QueueId) {
        let queue = &self.queues[id.0 as usize];
        let Placement { class: Class::Ready, tenant } = queue.placement else { return };
        if queue.runnable {
            self.ready.reweigh_queue(0, tenant, id.0, queue.weight());
        }
        if let Some(gate) = queue.gate {
            self.gates.reweigh_queue(gate, tenant, id.0, queue.weight());
        }
    }

    #[inline]
    fn queue(&mut self, id: QueueId) -> &mut Queue {
        let index = id.0 as usize;
        if index >= self.queues.len() {
            self.grow_to(index);
        }
        &mut self.queues[index]
    }

    #[cold]
    fn grow_to(&mut self, index: usize) {
        assert!(index < self.limits.queues as usize, "queue {index} is beyond the limit");
        self.queues.resize(index + 1, Queue::EMPTY);
        self.ready.queue_nodes.resize(index + 1, Node::default());
    }
}
