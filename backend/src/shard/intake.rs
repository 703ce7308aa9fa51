//! The event handler: from the rings into the receive queues, and the ring slots back again.

use std::sync::atomic::Ordering::Relaxed;

use tcps_sched::Scheduler;
use tcps_stack::{DropReason, Instant, Leg, Micros, Offload, PortId, Socket, Stack, Target};

use super::admission::Admission;
use super::frames::{Frames, Place, Stage};
use super::ports::{Attachment, Held, Outgoing, Ports};
use super::queues::{self, Queues};
use super::shortcut::Shortcut;
use super::stats::ClassStats;
use super::{Event, Hub, Shard};
use crate::device::{Envelope, Received};
use crate::span::Spans;

/// Frames taken in one turn from a ring whose sender waits, and from one that would overflow.
const BATCH: usize = 64;
const LOSSY_BATCH: usize = 256;
const TIMER_BATCH: usize = 256;
/// The longest that a blocked frame keeps a guest's ring waiting, in microseconds. Until then the guest is
/// slowed down rather than its frames copied twice.
pub const HOLD_LIMIT: u32 = 2000;

/// Where a frame lies: in which device, and as which of its frames.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Source {
    pub port: PortId,
    pub attachment: u8,
    pub number: u32,
    /// Its sender is slowed down by keeping the frame in its ring, even if all of it is copied.
    pub waits: bool,
}

/// The parts of a shard that a frame needs on its way in.
pub struct Intake<'s> {
    stack: &'s mut Stack<'static>,
    scheduler: &'s mut Scheduler,
    queues: &'s Queues,
    admission: &'s mut Admission,
    frames: &'s mut Frames,
    classes: &'s mut [ClassStats; 3],
    now: Instant,
}

impl Intake<'_> {
    /// Returns the frame's slot if it keeps its place in its ring, or whose drop it is.
    #[inline]
    pub fn take(
        &mut self,
        received: &Received,
        source: Source,
    ) -> Result<Option<u32>, (PortId, DropReason)> {
        let id =
            self.frames.add(self.now, received, source).map_err(|reason| (source.port, reason))?;
        let slot = self.frames.get(id);
        match received.envelope {
            None => match self.stack.admit(self.now, source.port, &mut slot.frame) {
                Ok(route) => slot.route = route,
                Err(reason) => {
                    self.frames.remove(id);
                    return Err((source.port, reason));
                }
            },
            Some((envelope, vlan)) => {
                slot.frame.set_vlan(vlan);
                match envelope {
                    Envelope::Admitted(route) => slot.route = route,
                    Envelope::Deliver { to } => {
                        (slot.route.target, slot.route.owner) = (Target::Port(to), to);
                        slot.stage = Stage::Delivery;
                    }
                    Envelope::Announce { port } => {
                        self.stack.hear_of(self.now, port, &slot.frame);
                        self.frames.remove(id);
                        return Ok(None);
                    }
                }
            }
        }

        let queued = if slot.stage == Stage::Delivery {
            self.queues.enqueue_output(self.scheduler, slot.route.owner, id)
        } else {
            if self.queues.sorts_early() && !matches!(slot.route.socket, Socket::Elsewhere(_)) {
                self.stack.sort(self.now, &mut slot.route, &slot.frame);
                slot.stage = Stage::Sorted;
            }
            if let Some(sign) = slot.route.sign {
                self.admission.observe(self.now, slot.route.owner, sign, &slot.frame);
            }
            self.queues.enqueue(self.scheduler, self.stack, &slot.route, id)
        };
        let Some((queue, class)) = queued else {
            let owner = slot.route.owner;
            self.frames.remove(id);
            return Err((owner, DropReason::QueueFull));
        };
        (slot.queue, slot.class) = (queue, class);
        self.classes[class as usize].depth += 1;
        let in_ring = matches!(slot.place, Place::Ring(_));
        if slot.route.announce && received.envelope.is_none() {
            self.frames.to_announce.push(id);
        }
        Ok(in_ring.then_some(id))
    }
}

impl Shard {
    #[inline]
    pub(super) fn intake(&mut self) -> (Intake<'_>, &mut Ports) {
        let Self { stack, scheduler, queues, admission, frames, classes, now, ports, .. } = self;
        (Intake { stack, scheduler, queues, admission, frames, classes, now: *now }, ports)
    }

    /// Returns how many frames came.
    #[inline]
    pub(super) fn poll_rings(&mut self) -> u32 {
        let mut received = 0;
        for place in 0..self.ports.known.len() {
            let id = self.ports.known[place];
            // Taken out for a moment, since a drop may be counted against any port.
            let mut attachments = std::mem::take(&mut self.ports[id].attachments);
            for (number, attachment) in (0..).zip(&mut attachments) {
                if !attachment.device.has_frames() {
                    continue;
                }
                if attachment.is_direct {
                    self.queues.wake_rings(&mut self.scheduler, id);
                } else {
                    received +=
                        self.poll_ring(attachment, number, Shortcut::new(id, &self.ports, false));
                }
            }
            self.ports[id].attachments = attachments;
        }
        self.announce();
        received
    }

    pub(super) fn poll_ring(
        &mut self,
        ring: &mut Attachment,
        attachment: u8,
        mut shortcut: Shortcut,
    ) -> u32 {
        let (Attachment { device, held, is_lossless, is_direct, .. }, now, id) =
            (ring, self.now, shortcut.from);
        let ((mut intake, ports), before) = (self.intake(), held.frames.len());
        let batch = if *is_lossless { BATCH } else { LOSSY_BATCH };
        device.receive(batch.min(device.window() - before), &mut |received| {
            let number = held.first.wrapping_add(held.frames.len() as u32);
            let slot = received.as_ref().map_err(|&reason| (id, reason)).and_then(|received| {
                let Received { spans, start, len, .. } = *received;
                ports[id].traffic.received.count(len);
                if let Some(tap) = &mut ports[id].tap {
                    tap.record(now, false, &[], Spans(spans), start..start + len);
                }
                if shortcut.take(now, received, ports, intake.stack, intake.scheduler) {
                    return Ok(None);
                }
                intake.take(received, Source { port: id, attachment, number, waits: *is_lossless })
            });
            held.frames.push_back((slot.ok().flatten(), now));
            slot.map(drop).map_err(|(port, reason)| {
                ports[port].traffic.drop(reason);
                reason
            })
        });
        let count = (held.frames.len() - before) as u32;
        if count > 0 {
            *is_direct = shortcut.fits_all;
        }
        count
    }

    /// Tells the other shards, and an uplink that filters by address, of the frames' sources.
    #[inline]
    pub(super) fn announce(&mut self) {
        while let Some(id) = self.frames.to_announce.pop() {
            let slot = self.frames.get(id);
            let (port, head) = (slot.route.ingress, slot.frame.head());
            let frame = Outgoing {
                offload: Offload::NONE,
                vlan: slot.frame.vlan(),
                head,
                body: Spans(&[]),
            };
            for outbox in self.ports.outboxes.iter_mut().flatten() {
                // If there is no room, the next reminder will do.
                let _ = outbox.send(Envelope::Announce { port }, frame);
            }
            if let Some(&mac) = head[6..].first_chunk()
                && !port.is_uplink()
                && self.hub.wants_stations.load(Relaxed)
            {
                self.hub.tell(Event::Station(mac));
            }
        }
    }

    #[inline]
    pub(super) fn wake_timers(&mut self) {
        self.admission.wake(self.now, &mut self.scheduler);
        for _ in 0..TIMER_BATCH {
            let Some(flow) = self.stack.poll_timer(self.now) else { return };
            let placement = self.queues.place_flow(&self.stack, flow, Leg::Guest);
            self.scheduler.wake(queues::of_flow(flow, Leg::Guest), placement);
        }
    }

    /// Returns ring slots and publishes what was sent.
    #[inline]
    pub(super) fn flush(&mut self) {
        let Self { ports, frames, scheduler, hub, now, flushed, .. } = self;
        let hub: &Hub = hub;
        *flushed = true;
        ports.outboxes.iter_mut().flatten().for_each(|outbox| outbox.flush());
        // Guests first: they can be at work while the uplinks' system calls take their time.
        for place in (0..ports.known.len()).rev() {
            let id = ports.known[place];
            let coalesces = ports[id].coalesces;
            for attachment in &mut ports[id].attachments {
                if !attachment.held.frames.is_empty() {
                    // A device that drops frames when its ring is full keeps half of it free.
                    let (lossless, half) = (attachment.is_lossless, attachment.device.window() / 2);
                    attachment.release(frames, |held: &Held, queue| match lossless {
                        // If it waits only for the PPE, taking more would mean dropping more.
                        true => {
                            *now >= held.frames[0].1 + HOLD_LIMIT && !scheduler.is_runnable(queue)
                        }
                        false => held.frames.len() > half,
                    });
                }
                let gap = std::mem::replace(&mut attachment.gap, Micros::MAX);
                *flushed &= attachment.device.flush();
                attachment.device.interrupt(*now, Some(gap).filter(|_| coalesces));
                attachment.report_fault(id, hub);
            }
        }
    }
}
