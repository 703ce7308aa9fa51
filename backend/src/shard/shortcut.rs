//! Datagrams between guests go straight from ring to ring while no queue has a backlog.
//!
//! There is then nothing to schedule. Only the heaviest of the ports that are sending may do so,
//! and their frames use up the turn's budget. So if the PPE is scarce, a lighter port's frames are
//! left over, and from then on all frames wait in queues.

use tcps_sched::Scheduler;
use tcps_stack::{Instant, Payload, PortId, Stack};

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
    pub is_open: bool,
    /// The latest frame's MAC addresses, and the port that they lead to.
    known: Option<([u8; 12], PortId)>,
    pub taken: u32,
}

impl Shortcut {
    pub fn new(from: PortId, is_open: bool) -> Self {
        Self { from, is_open, known: None, taken: 0 }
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
        self.is_open = self.is_open && self.send(now, received, ports, stack, scheduler).is_some();
        self.taken += u32::from(self.is_open);
        self.is_open
    }

    #[inline]
    fn send(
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
        ports
            .send(now, to, Outgoing { offload, vlan: 0, head, body: Spans(&[frame.skip(HEAD)]) }, 0)
            .ok()
    }
}
