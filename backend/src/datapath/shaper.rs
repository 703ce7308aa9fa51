//! A rate cap, which all shards share without a lock.
//!
//! It keeps the time at which all that has passed is paid for, and lets a frame pass once that time
//! has come. Time in which nothing was sent is credited, up to one burst.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use tcps_stack::{Instant, MAX_SHARDS};

/// Without a burst of its own, the most idle time or lateness that is made up for: the time of this many bytes, but no less and
/// no more than so many nanoseconds.
const BURST_BYTES: u64 = 256 << 10;
const BURST_NANOS: (u64, u64) = (1_000_000, 10_000_000);
/// Added to its times, so that a new process has had the time to save up any burst.
const EPOCH: u64 = 1 << 62;
/// Virtual time counts bytes for each unit of weight, in this many parts.
const PARTS: u64 = 1 << 10;

#[derive(Default)]
#[repr(align(64))]
pub struct Shaper {
    /// Bits a second, or zero.
    rate: AtomicU64,
    /// In nanoseconds: the most idle time that is credited, and when what has passed is paid for.
    credit: AtomicU64,
    free_at: AtomicU64,
    /// A bit for each shard that has queues waiting. Of those, the one that is furthest behind in
    /// virtual time goes next, so that weights hold across shards.
    waiting: AtomicU32,
    times: [AtomicU64; MAX_SHARDS],
}

impl Shaper {
    /// `burst` is in bytes, or zero for the usual one.
    pub fn set_rate(&self, rate: u64, burst: u64) {
        let nanos = |bytes: u64| (8e9 * bytes as f64 / rate as f64) as u64;
        let credit = match burst {
            0 => nanos(BURST_BYTES).clamp(BURST_NANOS.0, BURST_NANOS.1),
            _ => nanos(burst).clamp(BURST_NANOS.0, EPOCH),
        };
        self.credit.store(credit, Relaxed);
        if self.rate.swap(rate, Relaxed) != rate {
            self.free_at.store(0, Relaxed);
        }
    }

    #[inline]
    pub fn is_set(&self) -> bool {
        self.rate.load(Relaxed) > 0
    }

    pub fn free_at(&self) -> Instant {
        Instant(self.free_at.load(Relaxed).saturating_sub(EPOCH) / 1000)
    }

    /// The bytes of a millisecond.
    pub fn burst(&self) -> u32 {
        (self.rate.load(Relaxed) / 8000).try_into().unwrap_or(u32::MAX)
    }

    pub fn charge(&self, now: Instant, bytes: u32) {
        let time = u64::from(bytes) * 8_000_000_000 / self.rate.load(Relaxed).max(1);
        self.free_at.fetch_max(EPOCH + 1000 * now.0 - self.credit.load(Relaxed), Relaxed);
        self.free_at.fetch_add(time, Relaxed);
    }

    /// Whether a shard may send now.
    pub fn allows(&self, now: Instant, shard: u8) -> bool {
        let own = self.times[usize::from(shard)].load(Relaxed);
        let in_line = self.waiting.load(Relaxed) & 1 << shard != 0;
        self.free_at() <= now && self.least_other(shard).is_none_or(|other| in_line && own <= other)
    }

    pub fn set_waiting(&self, shard: u8, waiting: bool) {
        if (self.waiting.load(Relaxed) & 1 << shard != 0) == waiting {
            return;
        }
        // A shard saves nothing up while it does not wait, and owes nothing for when it was alone.
        if let Some(other) = self.least_other(shard).filter(|_| waiting) {
            let own = &self.times[usize::from(shard)];
            own.store(
                own.load(Relaxed).clamp(other.saturating_sub(PARTS << 16), other + (PARTS << 17)),
                Relaxed,
            );
        }
        self.waiting.fetch_xor(1 << shard, Relaxed);
    }

    /// Notes what a shard has sent for ports of this weight.
    pub fn advance(&self, shard: u8, bytes: u32, weight: u64) {
        self.times[usize::from(shard)].fetch_add(u64::from(bytes) * PARTS / weight.max(1), Relaxed);
    }

    fn least_other(&self, shard: u8) -> Option<u64> {
        let others = Some(self.waiting.load(Relaxed) & !(1 << shard)).filter(|&bits| bits != 0)?;
        let times = (0..).zip(&self.times).filter(|(index, _)| others & 1 << index != 0);
        times.map(|(_, time)| time.load(Relaxed)).min()
    }
}
