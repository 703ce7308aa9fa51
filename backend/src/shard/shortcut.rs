//! Datagrams between guests go straight from ring to ring.
//!
//! Sorting them into queues would cost twice the rest. So while a ring brings nothing else, it is
//! *direct*: the event handler leaves it alone, and the ring itself waits for a turn, as one queue.

use tcps_sched::{Scheduler, Turn};
use tcps_stack::{Instant, Payload, PortId, Stack};

use super::Shard;
use super::gates::Gate;
use super::ports::{Outgoing, Ports};
use crate::device::Received;
use crate::span::Spans;

/// Enough for UDP over IPv6.
const HEAD: usize = 64;
/// A longer frame would cost more than the one unit that it is charged.
const LONGEST: usize = 2048;

/// For one batch of one ring.
pub struct Shortcut {
    pub from: PortId,
    /// It closes at the first frame that it does not take, which none may overtake.
    is_open: bool,
    /// It could have taken every frame so far.
    pub fits_all: bool,
    /// The latest frame's MAC addresses, and the port that they lead to.
    known: Option<([u8; 12], PortId)>,
}

impl Shortcut {
    pub fn new(from: PortId, ports: &Ports, is_open: bool) -> Self {
        let fits_all = !ports[from].is_metered && !from.is_uplink() && from != PortId::GONE;
        Self { from, is_open, fits_all, known: None }
    }

    /// Returns whether the frame is sent.
    #[inline]
    pub fn take(
        &mut self,
        now: Instant,
        received: &Received,
        ports: &mut Ports,
        stack: &Stack,
        scheduler: &Scheduler,
    ) -> bool {
        self.fits_all =
            self.fits_all && self.try_send(now, received, ports, stack, scheduler).is_some();
        self.fits_all && self.is_open
    }

    /// `None` for a frame that does not fit.
    #[inline]
    fn try_send(
        &mut self,
        now: Instant,
        received: &Received,
        ports: &mut Ports,
        stack: &Stack,
        scheduler: &Scheduler,
    ) -> Option<()> {
        let Received { spans, len, offload, .. } = *received;
        let last = spans.last().filter(|_| len <= LONGEST)?;
        let frame = last.skip(last.len().checked_sub(len)?);
        let head = frame.first().unwrap_or_else(|| {
            let mut head = [0; HEAD];
            Spans(&[frame]).read(0, &mut head[..len]);
            head
        });
        let (addresses, head) = (*head.first_chunk()?, &head[..len.min(HEAD)]);
        if !tcps_stack::is_plain_datagram(head, offload) {
            return None;
        }
        let to = match self.known {
            Some((known, to)) if known == addresses => to,
            _ => {
                let is_clear =
                    |&to: &PortId| !ports[to].is_metered && !scheduler.is_awaited(Gate::to(to).0);
                self.known
                    .insert((
                        addresses,
                        stack.neighbour(now, self.from, &addresses).filter(is_clear)?,
                    ))
                    .1
            }
        };
        if !ports[to].offloads.accept(offload) {
            return None;
        }
        let frame = Outgoing { offload, vlan: 0, head, body: Spans(&[frame.skip(HEAD)]) };
        self.is_open = self.is_open && ports.send(now, to, frame, 0).is_ok();
        Some(())
    }
}

impl Shard {
    /// Serves a port's direct rings. Returns the work done.
    pub(super) fn serve_rings(&mut self, turn: Turn, id: PortId) -> u32 {
        let (mut attachments, mut work) = (std::mem::take(&mut self.ports[id].attachments), 0);
        for (number, attachment) in (0..).zip(&mut attachments).filter(|each| each.1.is_direct) {
            // What it has in queues goes first.
            if attachment.held.frames.is_empty() {
                let is_open = self.scheduler.items_of(id.0.into()) == 0;
                work += self.poll_ring(attachment, number, Shortcut::new(id, &self.ports, is_open));
            }
        }
        self.ports[id].attachments = attachments;
        self.announce();
        let queue = turn.queue;
        self.scheduler.finish(turn, work);
        self.scheduler.rest(queue);
        work.max(1)
    }
}
