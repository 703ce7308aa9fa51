//! What a shard does so that its PPE can sleep.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollEvent, EpollFlags};

use super::Shard;
use super::gates::{Gate, PATIENCE, Way};
use super::intake::HOLD_LIMIT;

/// How soon something that rings no doorbell is looked at again, at first and at most, in
/// microseconds.
const RETRY: (u32, u32) = (50, 10_000);

/// Edge-triggered, so a doorbell is never read: a VMM could make that block.
pub fn watch(epoll: &Epoll, doorbell: BorrowedFd) -> nix::Result<()> {
    epoll.add(doorbell, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))
}

impl Shard {
    /// Readable when one of its doorbells has rung.
    pub fn doorbells(&self) -> BorrowedFd<'_> {
        self.doorbells.0.as_fd()
    }

    /// Forgets that they have.
    pub fn hush(&self) {
        let _ = self.doorbells.wait(&mut [EpollEvent::empty(); 64], 0u8);
    }

    /// Asks for its doorbells to ring, and returns the longest that it may be left alone. It has had
    /// nothing to do for `quiet`.
    pub fn arm(&mut self, quiet: Duration) -> Duration {
        let Self { ports, scheduler, now, .. } = self;
        let retry =
            *now + u32::try_from(quiet.as_micros() / 4).unwrap_or(u32::MAX).clamp(RETRY.0, RETRY.1);
        let mut wake_at = self.stack.next_timer().min(self.admission.retry_at);
        if !self.flushed {
            wake_at = wake_at.min(retry);
        }
        for gate in self.gates.iter() {
            let meter = self.hub.meter(gate).map(|meter| meter.free_at());
            wake_at = wake_at.min(match gate.way() {
                Way::To(id) if ports[id].was_stalled => continue,
                Way::To(id) if !ports[id].has_room() => ports[id].full_since.min(*now) + PATIENCE,
                Way::Across(_) => retry,
                // If the meter is free, it is another shard's turn.
                _ => meter.map_or(*now, |free_at| if free_at > *now { free_at } else { retry }),
            });
        }
        ports.each(|id, port| {
            let wants_room = scheduler.is_awaited(Gate::to(id).0) && !port.has_room();
            if port.was_stalled && scheduler.is_awaited(Gate::to(id).0) && !wants_room {
                wake_at = *now;
            }
            for attachment in &mut port.attachments {
                if let Some(&(_, since)) =
                    attachment.held.frames.front().filter(|_| attachment.is_lossless)
                {
                    wake_at = wake_at.min(since + HOLD_LIMIT);
                }
                wake_at = wake_at.min(attachment.device.deadline());
                if !attachment.device.arm(wants_room) {
                    wake_at = *now;
                }
            }
        });
        Duration::from_micros(wake_at.since(*now).into())
    }

    pub fn disarm(&mut self) {
        self.ports
            .each(|_, port| port.attachments.iter_mut().for_each(|each| each.device.disarm()));
    }
}
