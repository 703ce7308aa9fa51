//! What a connection works on, and does not own.

use super::direction::Direction;
use crate::counters::PortCounters;
use crate::ids::Leg;
use crate::port::{PortId, Uplinks};
use crate::store::arena::Limits;
use crate::store::pipe::ArenaPipe;
use crate::store::pool::Pool;
use crate::store::record::Record;
use crate::tcp::end::Ranges;
use crate::tcp::pipe::Ledger;
use crate::time::Instant;

/// What all connections draw on.
pub struct Shared<'a> {
    pub pool: Pool<'a>,
    pub ranges: Ranges,
    pub uplinks: Uplinks,
}

impl<'a> Shared<'a> {
    pub fn new(pool: Pool<'a>, Limits { flows, buffer_bytes }: Limits) -> Self {
        Self {
            pool,
            ranges: Ranges::new(2 * flows, buffer_bytes as usize),
            uplinks: Uplinks::default(),
        }
    }

    /// Keeps a share of the buffers and of the ranges for each of these ports.
    pub fn reserve_for(&mut self, guests: &[PortId]) {
        self.pool.shares.reserve_for(guests);
        self.ranges.reserve_for(guests);
    }

    pub fn context<'c>(
        &'c mut self,
        now: Instant,
        record: &'c mut Record,
        counters: &'c mut PortCounters,
    ) -> Context<'c, 'a> {
        let Self { pool, ranges, uplinks } = self;
        Context { now, record, counters, pool, ranges, uplinks }
    }
}

/// What one connection works with, for one call.
pub struct Context<'c, 'a> {
    pub now: Instant,
    pub record: &'c mut Record,
    pub counters: &'c mut PortCounters,
    pub pool: &'c mut Pool<'a>,
    pub ranges: &'c mut Ranges,
    pub uplinks: &'c Uplinks,
}

impl<'a> Context<'_, 'a> {
    #[inline]
    pub fn ledger(&self, from: Leg) -> &Ledger {
        &self.record.ledgers[from]
    }

    /// What it takes to address a segment.
    #[inline]
    pub fn path(&self) -> (&Record, &Uplinks) {
        (self.record, self.uplinks)
    }

    /// The pipe of the bytes that arrive on a leg, with the ranges that an end needs to use it.
    #[inline]
    pub(super) fn pipe<'p>(
        &'p mut self,
        from: Leg,
        directions: &'p mut [Direction; 2],
    ) -> (ArenaPipe<'p, 'a>, &'p mut Ranges) {
        let (ledger, buffer) = (&mut self.record.ledgers[from], &mut directions[from].buffer);
        (ArenaPipe { ledger, buffer, pool: self.pool }, self.ranges)
    }
}
