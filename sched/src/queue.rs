//! A receive queue: a bounded line of items, and where it stands with the scheduler.

use crate::list::NONE;

/// The caller's number for a queue, below [`Limits::queues`](crate::Limits::queues). A queue's
/// memory is touched only once it or a higher number is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct QueueId(pub u32);

/// The classes that a queue with work can be in, most urgent first. A queue without work, or one
/// that waits at a gate, is in the paper's fourth class, Wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    /// Work that belongs to no socket and no control protocol.
    Forwarding,
    /// Control protocols, and connections that are closing.
    Control,
    /// Sockets, served by weight.
    Ready,
}

/// Where a queue stands when it has work. It takes effect when the queue leaves Wait.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Placement {
    /// Its class.
    pub class: Class,
    /// Whose share pays for it.
    pub tenant: u16,
}

/// The queue holds all the items that it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

const COUNTED_LEN: u16 = 512;

/// Aligned, so that none lies in two cache lines.
#[derive(Clone, Copy)]
#[repr(align(32))]
pub struct Queue {
    first: u32,
    last: u32,
    pub len: u16,
    /// Ŵs + Ŵr, as last told.
    pub demand: u16,
    /// Work that the queue may still do. Below zero, it overran an earlier turn.
    pub credit: i32,
    pub placement: Placement,
    pub runnable: bool,
    pub gate: Option<u16>,
}

impl Queue {
    pub const EMPTY: Self = Self {
        first: NONE,
        last: NONE,
        len: 0,
        demand: 0,
        credit: 0,
        placement: Placement { class: Class::Ready, tenant: 0 },
        runnable: false,
        gate: None,
    };

    /// Items, and a place at a gate, stay with the tenant that was charged for them.
    pub fn place(&mut self, placement: Placement) {
        let unbound = self.len == 0 && self.gate.is_none();
        let tenant = if unbound { placement.tenant } else { self.placement.tenant };
        self.placement = Placement { tenant, ..placement };
    }

    /// Equation 3. Its length counts only up to a limit, or a flood would outweigh any connection.
    pub fn weight(&self) -> u32 {
        u32::from(self.demand) + u32::from(self.len.min(COUNTED_LEN))
    }

    pub fn front(&self) -> Option<u32> {
        (self.len > 0).then_some(self.first)
    }

    /// `successors` holds, for each item, the one behind it.
    pub fn push(&mut self, successors: &mut [u32], item: u32) {
        if self.len == 0 {
            self.first = item;
        } else {
            successors[self.last as usize] = item;
        }
        self.last = item;
        self.len += 1;
    }

    pub fn pop(&mut self, successors: &[u32]) -> Option<u32> {
        let item = self.front()?;
        self.first = successors[item as usize];
        self.len -= 1;
        Some(item)
    }
}
