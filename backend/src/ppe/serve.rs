//! The packet processing thread of the paper: one receive queue's turn.

use tcps_sched::{Placement, QueueId, Turn};
use tcps_stack::{
    DropReason, FlowId, FlowStatus, Full, Leg, Offload, PortId, Segmenter, Target, Verdict,
};

use super::frames::{Place, Slot};
use super::ports::Port;
use super::{Ppe, queues};
use crate::span::Spans;

/// Copying this many bytes costs about as much as the rest of a frame's handling.
const BYTES_PER_UNIT: u32 = 2048;
/// How long switched frames wait for a port that takes none, in microseconds.
const PATIENCE: u32 = 100_000;

impl Ppe<'_> {
    /// Returns the work done.
    pub(super) fn serve(&mut self, turn: Turn) -> u32 {
        let (queue, mut cost, mut blocked) = (turn.queue, 0, None);
        while cost < turn.allowance
            && let Some(id) = self.scheduler.front(queue)
        {
            if let Err(port) = self.process(id, &mut cost) {
                blocked = Some((port, queues::of_route(&self.stack, &self.frames.get(id).route).1));
                break;
            }
            self.scheduler.pop(queue);
            let slot = self.frames.get(id);
            if let (Place::Ring(number), Some(attachment)) =
                (slot.place, &mut self.ports[slot.route.ingress].attachment)
            {
                attachment.held.done(number);
            }
            self.frames.remove(id);
        }

        // All of the turn's segments are in, so one ACK and one large frame can answer them.
        let sent = queues::flow_of(queue).map(|(flow, _)| {
            let budget = turn.allowance.max(cost) * BYTES_PER_UNIT;
            (flow, self.stack.transmit(self.now, flow, budget, &mut self.ports))
        });
        cost += sent.map_or(0, |(_, status)| status.frames + status.bytes / BYTES_PER_UNIT);
        self.scheduler.finish(turn, cost);

        let unfinished = sent.is_some_and(|(_, status)| status.unfinished);
        match blocked {
            Some((port, placement)) if !unfinished => self.wait_for(port, queue, placement),
            None if !unfinished && self.scheduler.front(queue).is_none() => {
                self.scheduler.rest(queue)
            }
            _ => {}
        }
        if let Some((flow, status)) = sent {
            self.requeue(flow, &status);
        }
        cost.max(1)
    }

    /// Handles one frame, or names the port that it must wait for.
    #[inline]
    fn process(&mut self, id: u32, cost: &mut u32) -> Result<(), PortId> {
        let slot = self.frames.get(id);
        let route = slot.route;
        let size_cost = 1 + slot.frame.size() as u32 / BYTES_PER_UNIT;
        let verdict = if slot.place == Place::Lost {
            Verdict::Drop(DropReason::NoMemory)
        } else if std::mem::replace(&mut slot.handled, true) {
            Verdict::Forward
        } else {
            *cost += size_cost;
            let (frame, rest) = slot.parts();
            self.stack.handle(self.now, &route, frame, &rest)
        };

        match (verdict, route.target) {
            (Verdict::Consumed, _) => {}
            (Verdict::Drop(reason), _) => self.ports[route.owner].traffic.drop(reason),
            (Verdict::Forward, Target::Port(to)) => {
                let port = &mut self.ports[to];
                if forward(slot, port, &mut self.segmenter, cost).is_err() {
                    port.full_since = port.full_since.min(self.now);
                    if self.now < port.full_since + PATIENCE {
                        port.give_up_at = port.full_since + PATIENCE;
                        return Err(to);
                    }
                    let running =
                        port.attachment.as_ref().is_some_and(|attachment| !attachment.failed);
                    port.traffic.drop(if running {
                        DropReason::RingFull
                    } else {
                        DropReason::PortDown
                    });
                }
            }
            // A flood waits for no one, or one stalled guest would hold up all.
            (Verdict::Forward, Target::Flood) => self.ports.each(|to, port| {
                if to != route.ingress && port.attachment.is_some() {
                    *cost += size_cost;
                    slot.pieces_sent = 0;
                    if forward(slot, port, &mut self.segmenter, cost).is_err() {
                        port.traffic.drop(DropReason::RingFull);
                    }
                }
            }),
        }
        Ok(())
    }

    /// Brings both of a flow's queues in line with its status.
    fn requeue(&mut self, flow: FlowId, status: &FlowStatus) {
        let queues = Leg::BOTH.map(|leg| queues::of_flow(&self.stack, flow, leg));
        if status.closed && queues.iter().all(|&(queue, _)| self.scheduler.front(queue).is_none()) {
            queues.iter().for_each(|&(queue, _)| self.scheduler.rest(queue));
            return self.stack.release(flow);
        }
        let weight = queues::weight(status.backlog);
        for leg in Leg::BOTH {
            let (queue, placement) = queues[leg];
            self.scheduler.set_demand(queue, weight);
            if let Some(port) =
                status.blocked[leg.other()].filter(|_| !self.scheduler.is_runnable(queue))
            {
                self.wait_for(port, queue, placement);
            }
        }
    }

    fn wait_for(&mut self, port: PortId, queue: QueueId, placement: Placement) {
        self.scheduler.wait_at(queue, placement, port.0.into());
    }
}

/// Sends a frame as it is or, if the port cannot take that, in finished pieces.
#[inline]
fn forward(
    slot: &mut Slot,
    port: &mut Port,
    segmenter: &mut Segmenter,
    cost: &mut u32,
) -> Result<(), Full> {
    if port.offloads.accept(slot.frame.offload()) && slot.pieces_sent == 0 {
        let (frame, rest) = slot.parts();
        return port.send(frame.offload(), frame.head(), rest);
    }
    loop {
        let index = slot.pieces_sent as usize;
        let (frame, rest) = slot.parts();
        let Some(piece) = segmenter.piece(frame, &rest, index) else { return Ok(()) };
        *cost += 1;
        port.send(Offload::NONE, piece, Spans(&[]))?;
        slot.pieces_sent += 1;
    }
}
