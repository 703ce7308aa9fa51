//! A port's bytes to and from the uplinks, as the wire carries them.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tcps_stack::Direction;

/// All shards add to it, in memory that [outlasts the process](crate::bills).
#[derive(Default)]
#[repr(C)]
pub struct Bill {
    /// By direction: the count, and the most that has been read of it.
    pub words: [[AtomicU64; 2]; 2],
}

impl Bill {
    #[inline]
    pub(super) fn add(&self, way: Direction, bytes: u64) {
        self.words[way as usize][0].fetch_add(bytes, Relaxed);
    }

    /// The kernel has turned down bytes that were added.
    pub(super) fn refund(&self, bytes: u64) {
        let count = &self.words[Direction::Out as usize][0];
        count.update(Relaxed, Relaxed, |count| count.saturating_sub(bytes));
    }

    /// It never falls, even just after a refund, which Prometheus would take for a new start.
    pub fn read(&self, way: Direction) -> u64 {
        let [count, shown] = &self.words[way as usize];
        let count = count.load(Relaxed);
        shown.fetch_max(count, Relaxed).max(count)
    }
}
