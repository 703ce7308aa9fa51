//! Polling while there is work, and sleeping when there is none (section 2 of the paper).

use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};
use tcps_stack::MAX_SHARDS;

use super::Ppe;

/// How long the PPE goes on polling after its last work.
const POLL_TIME: Duration = Duration::from_micros(50);
/// A PPE that was kept from its CPU this long by giving way shares it with a busy thread. For a
/// while it then sleeps rather than polls, since the kernel favours a thread that wakes.
const LOST_SLICE: Duration = Duration::from_millis(1);
const CROWDED_TIME: Duration = Duration::from_millis(100);

pub struct Idle {
    /// The end of the first turn without work.
    since: Option<Instant>,
    crowded_until: Instant,
}

impl Idle {
    pub fn new() -> Self {
        Self { since: None, crowded_until: Instant::now() }
    }
}

impl Ppe {
    /// Ends a turn of the loop.
    #[inline]
    pub(super) fn rest(&mut self, worked: bool) {
        if worked {
            self.idle.since = None;
            return;
        }
        let now = Instant::now();
        let quiet = now - *self.idle.since.get_or_insert(now);
        if quiet >= POLL_TIME || now < self.idle.crowded_until {
            return self.sleep(quiet);
        }
        // On a core of its own this returns at once. On a shared one, the work that the PPE is
        // waiting for may be another thread's.
        std::thread::yield_now();
        if now.elapsed() > LOST_SLICE {
            self.idle.crowded_until = now + CROWDED_TIME;
        }
    }

    fn sleep(&mut self, quiet: Duration) {
        let own = &self.crew.members[self.index];
        let limit = self.shards.iter_mut().map(|shard| shard.arm(quiet)).min();
        if limit != Some(Duration::ZERO) {
            let mut fds: [_; MAX_SHARDS + 1] = std::array::from_fn(|place| {
                let shard = place.checked_sub(1).and_then(|place| self.shards.get(place));
                PollFd::new(
                    shard.map_or(own.doorbell.as_fd(), |shard| shard.doorbells()),
                    PollFlags::POLLIN,
                )
            });
            own.sleeps.fetch_add(1, Relaxed);
            own.asleep.store(true, Relaxed);
            // epoll's own time-out counts whole milliseconds, which is too coarse for pacing. An
            // interruption only ends the sleep early.
            let _ = ppoll(&mut fds[..=self.shards.len()], limit.map(Into::into), None);
            own.asleep.store(false, Relaxed);
            let rang = fds.map(|fd| fd.any() == Some(true));
            if rang[0] {
                let _ = own.doorbell.read();
            }
            self.shards
                .iter()
                .zip(&rang[1..])
                .filter(|pair| *pair.1)
                .for_each(|pair| pair.0.hush());
        }
        self.shards.iter_mut().for_each(|shard| shard.disarm());
    }
}
