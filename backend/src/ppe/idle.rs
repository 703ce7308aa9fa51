//! Polling while there is work, and sleeping when there is none (section 2 of the paper).

use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};
use tcps_stack::MAX_SHARDS;

use super::pool::{Member, Task};

/// How long the PPE goes on polling after its last work.
const POLL_TIME: Duration = Duration::from_micros(20);
/// While requests and answers follow each other this closely, it polls for the next one too. Waking it
/// costs each of them a guest's kick and a CPU's way out of idle, up to a tenth of this time.
const ANSWER_TIME: Duration = Duration::from_millis(2);

/// A PPE that was kept from its CPU this long by giving way shares it with a busy thread. For a
/// while it then sleeps rather than polls, since the kernel favours a thread that wakes.
const LOST_SLICE: Duration = Duration::from_millis(1);
const CROWDED_TIME: Duration = Duration::from_millis(100);

pub struct Idle {
    own: &'static Member,
    /// The end of the first turn without work.
    since: Option<Instant>,
    crowded_until: Instant,
    /// The latest three times that a guest's traffic changed its direction, oldest first.
    reversals: [Instant; 3],
}

impl Idle {
    pub fn new(own: &'static Member) -> Self {
        let now = Instant::now();
        Self { own, since: None, crowded_until: now, reversals: [now; 3] }
    }

    fn expects_answer(&self, now: Instant) -> bool {
        let [first, second, third] = self.reversals;
        [second - first, third - second, now - third].iter().all(|&time| time < ANSWER_TIME)
    }

    /// Ends a turn of the loop.
    #[inline]
    pub fn rest(&mut self, worked: bool, tasks: &mut [Task]) {
        if worked {
            self.since = None;
            return;
        }
        let now = Instant::now();
        let quiet = now - *self.since.get_or_insert(now);
        for Task { shard, .. } in &mut *tasks {
            if shard.reversals.take() {
                self.reversals = [self.reversals[1], self.reversals[2], now];
            }
        }
        if (quiet >= POLL_TIME && !self.expects_answer(now)) || now < self.crowded_until {
            return self.sleep(quiet, tasks);
        }
        // On a core of its own this returns at once. On a shared one, the work that the PPE is
        // waiting for may be another thread's.
        std::thread::yield_now();
        if now.elapsed() > LOST_SLICE {
            self.crowded_until = now + CROWDED_TIME;
        }
    }

    fn sleep(&self, quiet: Duration, tasks: &mut [Task]) {
        let own = self.own;
        let limit = tasks.iter_mut().map(|task| task.shard.arm(quiet)).min();
        if limit != Some(Duration::ZERO) {
            let mut fds: [_; MAX_SHARDS + 1] = std::array::from_fn(|place| {
                let task = place.checked_sub(1).and_then(|place| tasks.get(place));
                PollFd::new(
                    task.map_or(own.doorbell.as_fd(), |task| task.shard.doorbells()),
                    PollFlags::POLLIN,
                )
            });
            own.sleeps.fetch_add(1, Relaxed);
            own.asleep.store(true, Relaxed);
            // epoll's own time-out counts whole milliseconds, which is too coarse for pacing. An
            // interruption only ends the sleep early.
            let _ = ppoll(&mut fds[..=tasks.len()], limit.map(Into::into), None);
            own.asleep.store(false, Relaxed);
            let rang = fds.map(|fd| fd.any() == Some(true));
            if rang[0] {
                let _ = own.doorbell.read();
            }
            for (task, _) in tasks.iter().zip(&rang[1..]).filter(|(_, rang)| **rang) {
                task.shard.clear_doorbells();
            }
        }
        tasks.iter_mut().for_each(|task| task.shard.disarm());
    }
}
