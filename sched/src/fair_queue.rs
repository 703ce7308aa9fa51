//! Queues that compete for one scarce thing, such as a PPE or a link.
//!
//! GR³ shares it twice: among tenants by the operator's weight, then among a tenant's queues by the
//! paper's. A tenant's pick is worth one quantum, and what it overruns is taken off its next picks.

use crate::gr3::Gr3;
use crate::list::Node;

/// The most quanta that a tenant can owe.
const MAX_DEBT: i32 = 64;

/// One tenant's queues in one fair queue.
struct TenantQueues {
    queues: Gr3,
    credit: i32,
    /// It stays among the tenants until it is picked while empty. So a tenant that is refilled
    /// between its turns keeps its place.
    listed: bool,
}

#[derive(Clone)]
struct FairQueue {
    lines: Gr3,
    /// The tenant whose quantum is being spent.
    serving: Option<u32>,
    queues: u32,
}

/// Several fair queues. A queue is in at most one of them.
pub struct FairQueues {
    quantum: i32,
    tenants: usize,
    fair_queues: Vec<FairQueue>,
    /// For each fair queue and tenant, one more than the place of that tenant's queues, or zero until it needs one.
    places: Vec<u32>,
    lines: Vec<TenantQueues>,
    line_nodes: Vec<Node>,
    pub queue_nodes: Vec<Node>,
}

impl FairQueues {
    pub fn new(count: u16, tenants: u16, queues: u32, quantum: i32) -> Self {
        let lines = usize::from(count) * usize::from(tenants);
        Self {
            quantum,
            tenants: tenants.into(),
            fair_queues: vec![
                FairQueue { lines: Gr3::EMPTY, serving: None, queues: 0 };
                count.into()
            ],
            places: vec![0; lines],
            lines: Vec::with_capacity(lines),
            line_nodes: Vec::with_capacity(lines),
            queue_nodes: Vec::with_capacity(queues as usize),
        }
    }

    #[inline]
    pub fn is_empty(&self, fair_queue: u16) -> bool {
        self.fair_queues[usize::from(fair_queue)].queues == 0
    }

    /// The weights of its tenants together.
    pub fn weight(&self, fair_queue: u16) -> u64 {
        self.fair_queues[usize::from(fair_queue)].lines.weight()
    }

    pub fn is_listed(&self, fair_queue: u16, tenant: u16) -> bool {
        self.place(fair_queue, tenant).is_some_and(|place| self.lines[place].listed)
    }

    /// `tenant` and `queue` are each a number and a weight.
    pub fn join(&mut self, fair_queue: u16, tenant: (u16, u32), queue: (u32, u32)) {
        let place =
            self.place(fair_queue, tenant.0).unwrap_or_else(|| self.add(fair_queue, tenant.0));
        if queue.0 as usize >= self.queue_nodes.len() {
            self.queue_nodes.resize(queue.0 as usize + 1, Node::default());
        }
        let (fair_queue, line) =
            (&mut self.fair_queues[usize::from(fair_queue)], &mut self.lines[place]);
        if !std::mem::replace(&mut line.listed, true) {
            fair_queue.lines.insert(&mut self.line_nodes, place as u32, tenant.1);
        }
        line.queues.insert(&mut self.queue_nodes, queue.0, queue.1);
        fair_queue.queues += 1;
    }

    pub fn leave(&mut self, fair_queue: u16, tenant: u16, queue: u32) {
        if let Some(place) = self.place(fair_queue, tenant) {
            self.lines[place].queues.remove(&mut self.queue_nodes, queue);
            self.fair_queues[usize::from(fair_queue)].queues -= 1;
        }
    }

    pub fn reweigh_queue(&mut self, fair_queue: u16, tenant: u16, queue: u32, weight: u32) {
        if let Some(place) = self.place(fair_queue, tenant) {
            self.lines[place].queues.reweigh(&mut self.queue_nodes, queue, weight);
        }
    }

    pub fn reweigh_tenant(&mut self, tenant: u16, weight: u32) {
        for fair_queue in 0..self.fair_queues.len() {
            if let Some(place) = self.place(fair_queue as u16, tenant)
                && self.lines[place].listed
            {
                self.fair_queues[fair_queue].lines.reweigh(
                    &mut self.line_nodes,
                    place as u32,
                    weight,
                );
            }
        }
    }

    /// The next queue of the tenant whose turn it is.
    pub fn pick(&mut self, fair_queue: u16) -> Option<u32> {
        let fair_queue =
            Some(&mut self.fair_queues[usize::from(fair_queue)]).filter(|c| c.queues > 0)?;
        loop {
            if let Some(line) = fair_queue.serving.map(|place| &mut self.lines[place as usize])
                && line.credit > 0
                && !line.queues.is_empty()
            {
                return line.queues.pick(&mut self.queue_nodes);
            }
            let place = fair_queue.lines.pick(&mut self.line_nodes)?;
            let line = &mut self.lines[place as usize];
            line.credit = line.credit.min(0) + self.quantum;
            if line.queues.is_empty() && line.credit > 0 {
                (line.credit, line.listed) = (0, false);
                fair_queue.lines.remove(&mut self.line_nodes, place);
            }
            fair_queue.serving = Some(place);
        }
    }

    /// A tenant that is not competing is not charged.
    pub fn charge(&mut self, fair_queue: u16, tenant: u16, cost: u32) {
        if let Some(place) = self.place(fair_queue, tenant)
            && self.lines[place].listed
        {
            let credit = &mut self.lines[place].credit;
            *credit = credit.saturating_sub_unsigned(cost).max(-MAX_DEBT * self.quantum);
        }
    }

    #[inline]
    fn place(&self, fair_queue: u16, tenant: u16) -> Option<usize> {
        let entry = self.places[usize::from(fair_queue) * self.tenants + usize::from(tenant)];
        (entry as usize).checked_sub(1)
    }

    #[cold]
    fn add(&mut self, fair_queue: u16, tenant: u16) -> usize {
        self.lines.push(TenantQueues { queues: Gr3::EMPTY, credit: 0, listed: false });
        self.line_nodes.push(Node::default());
        self.places[usize::from(fair_queue) * self.tenants + usize::from(tenant)] =
            self.lines.len() as u32;
        self.lines.len() - 1
    }
}
