//! What a connection works on, and does not own.

use super::list::ListPool;
use super::reassembly::OutOfOrderRange;
use super::scoreboard::SentRange;
use super::small_messages::Evidence;
use crate::counters::PortCounters;
use crate::ids::Leg;
use crate::port::{MAX_PORTS, PortId};
use crate::store::arena::Limits;
use crate::store::pool::Pool;
use crate::store::record::Record;
use crate::time::Instant;

/// What all connections draw on.
pub struct Shared<'a> {
    pub pool: Pool<'a>,
    pub sent_ranges: ListPool<SentRange>,
    pub out_of_order: ListPool<OutOfOrderRange>,
    /// By port.
    pub small_messages: [Evidence; MAX_PORTS],
}

impl<'a> Shared<'a> {
    pub fn new(pool: Pool<'a>, Limits { flows, buffer_bytes }: Limits) -> Self {
        Self {
            pool,
            sent_ranges: ListPool::new(2 * flows, buffer_bytes as usize),
            out_of_order: ListPool::new(2 * flows, buffer_bytes as usize),
            small_messages: [Evidence::default(); MAX_PORTS],
        }
    }

    /// Keeps a share of the buffers and of the ranges for each of these ports.
    pub fn reserve_for(&mut self, guests: &[PortId]) {
        self.pool.shares.reserve_for(guests);
        self.sent_ranges.spare.reserve_for(guests);
        self.out_of_order.spare.reserve_for(guests);
    }

    pub fn ranges_in_use(&self) -> u32 {
        self.sent_ranges.in_use() + self.out_of_order.in_use()
    }

    pub fn context<'c>(
        &'c mut self,
        now: Instant,
        record: &'c mut Record,
        counters: &'c mut PortCounters,
    ) -> Context<'c, 'a> {
        let Self { pool, sent_ranges, out_of_order, small_messages } = self;
        let small_messages = &mut small_messages[usize::from(record.ports[Leg::Guest])];
        Context { now, record, counters, pool, sent_ranges, out_of_order, small_messages }
    }
}

/// What one connection works with, for one call.
pub struct Context<'c, 'a> {
    pub now: Instant,
    pub record: &'c mut Record,
    pub counters: &'c mut PortCounters,
    pub pool: &'c mut Pool<'a>,
    pub sent_ranges: &'c mut ListPool<SentRange>,
    pub out_of_order: &'c mut ListPool<OutOfOrderRange>,
    /// That of its guest's port.
    pub small_messages: &'c mut Evidence,
}
