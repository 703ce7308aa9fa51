//! The event handler: from the rings into the receive queues, and the ring slots back again.

use tcps_stack::{DropReason, Instant, Leg};

use super::frames::Place;
use super::ports::{Attachment, Held};
use super::{Ppe, queues};
use crate::device::Received;

/// Frames taken from one ring in one turn.
const BATCH: usize = 64;
/// Timers, and waiting queues of one port, woken in one turn.
const TIMER_BATCH: usize = 256;
const GATE_BATCH: usize = 8;
/// The longest that a frame keeps a guest's ring waiting, in microseconds. Until then the guest is
/// slowed down rather than its frames copied twice.
pub const HOLD_LIMIT: u32 = 2000;

impl Ppe<'_> {
    /// Returns how many frames came.
    pub(super) fn poll_rings(&mut self) -> usize {
        let Self { ports, stack, scheduler, frames, now, .. } = self;
        let mut count = 0;
        ports.each(|id, port| {
            let Some(Attachment { device, held, .. }) = &mut port.attachment else { return };
            let mut sort = |received: Received, number: u32| {
                let slot_id = frames.add(&received, number)?;
                let slot = frames.get(slot_id);
                let queued = stack.classify(*now, id, &slot.frame).and_then(|route| {
                    slot.route = route;
                    let (queue, placement) = queues::of_route(stack, &route);
                    scheduler.enqueue(queue, placement, slot_id).map_err(|_| DropReason::QueueFull)
                });
                let in_ring = slot.place == Place::Ring(number);
                queued.inspect_err(|_| frames.remove(slot_id))?;
                Ok(in_ring.then_some(slot_id))
            };
            device.receive(BATCH.min(device.window() - held.frames.len()), &mut |received| {
                let number = held.first.wrapping_add(held.frames.len() as u32);
                let slot = received
                    .inspect(|received| port.traffic.received.count(received.len))
                    .and_then(|received| sort(received, number))
                    .inspect_err(|&reason| port.traffic.drop(reason));
                held.frames.push_back((slot.ok().flatten(), *now));
                count += 1;
            });
        });
        count
    }

    pub(super) fn wake_timers(&mut self) {
        for _ in 0..TIMER_BATCH {
            let Some(flow) = self.stack.poll_timer(self.now) else { return };
            let (queue, placement) = queues::of_flow(&self.stack, flow, Leg::Guest);
            self.scheduler.wake(queue, placement);
        }
    }

    /// Wakes queues that wait for a port, if it has room or they have waited long enough.
    pub(super) fn open_gates(&mut self) {
        let Self { ports, scheduler, now, .. } = self;
        ports.each(|id, port| {
            let gate = id.0.into();
            if *now >= port.give_up_at {
                port.give_up_at = Instant::NEVER;
                scheduler.open(gate, usize::MAX);
            } else if scheduler.is_awaited(gate)
                && port.attachment.as_mut().is_some_and(|attachment| attachment.device.has_room())
            {
                scheduler.open(gate, GATE_BATCH);
            }
        });
    }

    /// Returns ring slots and publishes what was sent. Returns false if a device has more to do.
    pub(super) fn flush(&mut self) -> bool {
        let Self { ports, frames, mailbox, now, .. } = self;
        let mut flushed = true;
        ports.each(|id, port| {
            let Some(attachment) = &mut port.attachment else { return };
            if !attachment.held.frames.is_empty() {
                // A device that drops frames when its ring is full keeps half of it free.
                let (lossless, half) =
                    (attachment.device.is_lossless(), attachment.device.window() / 2);
                attachment.release(frames, |held: &Held| match lossless {
                    true => *now >= held.frames[0].1 + HOLD_LIMIT,
                    false => held.frames.len() > half,
                });
            }
            flushed &= attachment.device.flush();
            if let Some(fault) = attachment.device.fault().filter(|_| !attachment.failed) {
                attachment.failed = true;
                port.traffic.faults += 1;
                mailbox.report_fault(id, fault);
            }
        });
        flushed
    }
}

impl Attachment {
    /// Gives back the oldest frames, as long as they are done with or `must_leave`.
    pub fn release(&mut self, frames: &mut super::Frames, must_leave: impl Fn(&Held) -> bool) {
        let mut count = 0;
        while let Some(&(slot, _)) = self.held.frames.front() {
            match slot {
                Some(slot) if must_leave(&self.held) => frames.park(slot),
                Some(_) => break,
                None => {}
            }
            self.held.frames.pop_front();
            count += 1;
        }
        self.held.first = self.held.first.wrapping_add(count as u32);
        self.device.release(count);
    }
}
