//! Polling while there is work, and sleeping when there is none (section 2 of the paper).

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use tcps_stack::Instant;

use super::Ppe;
use super::intake::HOLD_LIMIT;

/// How long the PPE goes on polling after its last work, in microseconds.
const POLL_TIME: u32 = 50;
/// A PPE that was kept from its CPU this long by giving way shares it with a busy thread. For a
/// while it then sleeps rather than polls, since the kernel favours a thread that wakes.
const LOST_SLICE: u32 = 1000;
const CROWDED_TIME: u32 = 100_000;
/// How soon a device that could not flush is tried again, at first and at most.
const RETRY: (u32, u32) = (50, 10_000);

pub struct Idle {
    epoll: Epoll,
    last_work: Instant,
    last_turn: Instant,
    /// Microseconds spent in turns that had work.
    pub busy: u64,
    was_busy: bool,
    yielded: bool,
    crowded_until: Instant,
    pub sleeps: u64,
}

impl Idle {
    pub fn new() -> nix::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        Ok(Self {
            epoll,
            last_work: Instant(0),
            last_turn: Instant(0),
            busy: 0,
            was_busy: false,
            yielded: false,
            crowded_until: Instant(0),
            sleeps: 0,
        })
    }

    /// Edge-triggered, so a doorbell is never read: a VMM could make that block.
    pub fn watch(&self, doorbell: BorrowedFd) -> nix::Result<()> {
        self.epoll.add(doorbell, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))
    }

    pub fn unwatch(&self, doorbell: BorrowedFd) {
        // It fails only for a doorbell that could not be watched.
        let _ = self.epoll.delete(doorbell);
    }

    /// epoll's own time-out counts whole milliseconds, which is too coarse for pacing.
    fn sleep(&mut self, micros: u32) {
        self.sleeps += 1;
        let mut ready = [PollFd::new(self.epoll.0.as_fd(), PollFlags::POLLIN)];
        if ppoll(&mut ready, Some(Duration::from_micros(micros.into()).into()), None) == Ok(1) {
            // An interruption only ends the sleep early.
            let _ = self.epoll.wait(&mut [EpollEvent::empty(); 64], 0u8);
        }
    }
}

impl Ppe<'_> {
    /// Ends a turn of the loop.
    pub(super) fn rest(&mut self, worked: bool, flushed: bool) {
        let Self { idle, ports, scheduler, now, .. } = self;
        let since_last_turn = now.since(std::mem::replace(&mut idle.last_turn, *now));
        if std::mem::replace(&mut idle.was_busy, worked) {
            idle.busy += u64::from(since_last_turn);
            idle.last_work = *now;
        }
        if std::mem::take(&mut idle.yielded) && since_last_turn > LOST_SLICE {
            idle.crowded_until = *now + CROWDED_TIME;
        }
        let quiet = now.since(idle.last_work);
        if worked {
            return;
        }
        if quiet < POLL_TIME && *now >= idle.crowded_until {
            // On a core of its own this returns at once. On a shared one, the work that the PPE
            // is waiting for may be another thread's.
            idle.yielded = true;
            return std::thread::yield_now();
        }

        let mut wake_at = self.stack.next_timer();
        if !flushed {
            wake_at = wake_at.min(*now + (quiet / 4).clamp(RETRY.0, RETRY.1));
        }
        ports.each(|id, port| {
            wake_at = wake_at.min(port.give_up_at);
            let Some(attachment) = &mut port.attachment else { return };
            if let Some(&(_, since)) =
                attachment.held.frames.front().filter(|_| attachment.device.is_lossless())
            {
                wake_at = wake_at.min(since + HOLD_LIMIT);
            }
            if !attachment.device.arm(scheduler.is_awaited(id.0.into())) {
                wake_at = *now;
            }
        });
        if wake_at > *now {
            idle.sleep(wake_at.since(*now));
        }
        ports.each(|_, port| {
            port.attachment.iter_mut().for_each(|attachment| attachment.device.disarm())
        });
    }
}
