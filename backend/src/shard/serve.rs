//! The packet processing thread of the paper: one receive queue's turn.

use tcps_sched::{QueueId, Turn};
use tcps_stack::{
    DropReason, FlowId, FlowStatus, HEAD_LEN, Leg, Offload, PortId, Route, Segmenter, SharedQueue,
    Socket, Target, Verdict,
};

use super::admission::{self, SYN_PATIENCE};
use super::frames::{Place, Slot, Stage};
use super::gates::{Gate, PATIENCE};
use super::outlet::Outlet;
use super::ports::Outgoing;
use super::queues::{self, Queues};
use super::{Shard, TURN_BUDGET};
use crate::device::Envelope;
use crate::span::Spans;

/// Copying this many bytes costs about as much as the rest of a frame's handling.
const BYTES_PER_UNIT: u32 = 2048;

/// Why the oldest frame of a queue stays there.
#[derive(Clone, Copy)]
enum Hold {
    At(Gate),
    Admission,
    /// It is being cut into pieces, and the turn is over.
    Unfinished,
}

/// One turn's rights and costs.
struct Visit {
    tenant: u16,
    grant: Option<Gate>,
    allowance: u32,
    cost: u32,
}

impl Shard {
    /// Returns the part of [`TURN_BUDGET`] that it has used.
    pub(super) fn serve(&mut self, turn: Turn) -> u32 {
        if let Some(guest) = queues::rings_of(turn.queue) {
            return self.serve_rings(turn, guest);
        }
        let is_stray = queues::flow_of(turn.queue).is_none() && self.queues.has_weights();
        let budget = if is_stray { self.stray_budget } else { TURN_BUDGET };
        let (queue, placement, mut hold) = (turn.queue, self.scheduler.placement(turn.queue), None);
        let mut visit = Visit {
            tenant: placement.tenant,
            grant: turn.gate.map(Gate),
            allowance: turn.allowance.min(budget),
            cost: 0,
        };
        if let Some(slot) = self.scheduler.front(queue).map(|id| self.frames.get(id)) {
            self.classes[slot.class as usize].delay.add(self.now.since(slot.arrived));
        }
        while visit.cost < visit.allowance
            && let Some(id) = self.scheduler.front(queue)
        {
            match self.process(id, &mut visit) {
                Ok(()) => {
                    self.scheduler.pop(queue);
                    self.retire(id);
                }
                Err(Hold::At(_)) if queue == Queues::SHARED && !self.queues.sorts_early() => {
                    self.scheduler.pop(queue);
                    self.put_aside(id);
                }
                Err(reason) => {
                    hold = Some(reason);
                    break;
                }
            }
        }

        // All of the turn's segments are in, so one ACK and one large frame can answer them.
        let sent = queues::flow_of(queue).map(|flow| (flow, self.transmit(flow, &mut visit)));
        self.scheduler.finish(turn, visit.cost);

        let has_more = sent.is_some_and(|(_, (status, _))| status.unfinished)
            || (matches!(hold, None | Some(Hold::Unfinished))
                && self.scheduler.front(queue).is_some());
        // A queue that was let through a gate stays in line there, or it would lose its place.
        let gate = match hold {
            Some(Hold::At(gate)) => Some(gate),
            _ => visit.grant.filter(|_| has_more),
        };
        if !has_more {
            self.scheduler.rest(queue);
        } else if visit.grant.is_some() && sent.is_some() && self.scheduler.front(queue).is_some() {
            self.scheduler.wake(queue, placement);
        }
        match sent {
            Some((flow, (status, blocked))) => self.requeue(flow, &status, blocked, (queue, gate)),
            None => self.wait_at(queue, placement, gate),
        }
        (visit.cost.max(1) * TURN_BUDGET).div_ceil(budget)
    }

    /// Handles one frame, or says why it must stay.
    #[inline]
    fn process(&mut self, id: u32, visit: &mut Visit) -> Result<(), Hold> {
        let slot = self.frames.get(id);
        let size_cost = 1 + slot.frame.size() as u32 / BYTES_PER_UNIT;
        if let (Socket::Elsewhere(shard), Stage::Admitted) = (slot.route.socket, slot.stage)
            && slot.place != Place::Lost
        {
            visit.cost += size_cost;
            let route = Route { socket: Socket::Shared(SharedQueue::Forwarding), ..slot.route };
            return self
                .ports
                .outbox(shard)
                .send(Envelope::Admitted(route), slot.outgoing())
                .map_err(Hold::At);
        }
        let verdict = match slot.stage {
            _ if slot.place == Place::Lost => Verdict::Drop(DropReason::NoMemory),
            Stage::Handled | Stage::Delivery => Verdict::Forward,
            Stage::Admitted | Stage::Sorted => {
                if slot.stage == Stage::Admitted {
                    self.stack.sort(self.now, &mut slot.route, &slot.frame);
                }
                let route = slot.route;
                let listener =
                    admission::listener_of(&route).filter(|_| self.ports[route.owner].admission);
                if listener.is_some() && self.now >= slot.arrived + SYN_PATIENCE {
                    Verdict::Drop(DropReason::Admission)
                } else if listener.is_some_and(|listener| {
                    !self.admission.admit(self.now, route.owner, listener, &slot.frame)
                }) {
                    return Err(Hold::Admission);
                } else {
                    if let (Stage::Admitted, Socket::Flow(flow, leg)) = (slot.stage, route.socket) {
                        let placement = self.queues.place_flow(&self.stack, flow, leg);
                        self.scheduler.wake(queues::of_flow(flow, leg), placement);
                    }
                    slot.stage = Stage::Handled;
                    let (frame, rest) = slot.parts();
                    self.stack.handle(self.now, &route, frame, &rest)
                }
            }
        };
        visit.cost += size_cost;

        let route = slot.route;
        let mut outlet = Outlet::new(&mut self.ports, &mut self.scheduler, self.hub, self.now);
        (outlet.tenant, outlet.grant) = (visit.tenant, visit.grant);
        match (verdict, route.target) {
            (Verdict::Consumed, _) => {}
            (Verdict::Drop(reason), _) => outlet.ports[route.owner].traffic.drop(reason),
            (Verdict::Forward, Target::Port(to)) => {
                let from = Some(route.ingress).filter(|_| slot.stage != Stage::Delivery);
                let cleared = outlet.clear(from, to).map_err(Hold::At);
                match cleared
                    .and_then(|()| forward(slot, from, to, &mut outlet, &mut self.segmenter, visit))
                {
                    Err(Hold::At(gate))
                        if gate == Gate::to(to) && outlet.ports[to].is_stalled(self.now) =>
                    {
                        let port = &mut outlet.ports[to];
                        let running =
                            port.home.is_some() && port.attachments.iter().all(|each| !each.failed);
                        port.traffic.drop(if running {
                            DropReason::RingFull
                        } else {
                            DropReason::PortDown
                        });
                    }
                    outcome => return outcome,
                }
            }
            // A flood waits for its sender's rate alone, or one stalled guest would hold up all.
            (Verdict::Forward, Target::Flood) => {
                if outlet.is_overdrawn(Gate::from(route.ingress), self.now) {
                    return Err(Hold::At(Gate::from(route.ingress)));
                }
                let mut from = route.ingress;
                for place in 0..outlet.ports.known.len() {
                    let to = outlet.ports.known[place];
                    if outlet.ports[to].home.is_some()
                        && self.stack.floods_to(route.ingress, &slot.frame, to)
                    {
                        let mut whole = Visit { allowance: u32::MAX, cost: size_cost, ..*visit };
                        slot.pieces_sent = 0;
                        // The sender pays for one copy.
                        let payer = Some(std::mem::replace(&mut from, PortId::GONE));
                        if outlet.is_overdrawn(Gate::to(to), self.now + PATIENCE)
                            || forward(
                                slot,
                                payer,
                                to,
                                &mut outlet,
                                &mut self.segmenter,
                                &mut whole,
                            )
                            .is_err()
                        {
                            outlet.ports[to].traffic.drop(DropReason::RingFull);
                        }
                        visit.cost += whole.cost;
                    }
                }
            }
        }
        Ok(())
    }

    /// Frees a frame that has left its queue.
    #[inline]
    fn retire(&mut self, id: u32) {
        let slot = self.frames.get(id);
        self.classes[slot.class as usize].depth -= 1;
        if let Place::Ring(source) = slot.place {
            self.ports[source.port].attachments[usize::from(source.attachment)]
                .held
                .done(source.number);
        }
        self.frames.remove(id);
    }

    /// With one shared queue, a frame for a full port waits in that port's, as in a kernel.
    fn put_aside(&mut self, id: u32) {
        let route = self.frames.get(id).route;
        let to = if let Target::Port(to) = route.target { to } else { route.ingress };
        if let Some((queue, _)) = self.queues.enqueue_output(&mut self.scheduler, to, id) {
            self.frames.get(id).queue = queue;
        } else {
            self.ports[to].traffic.drop(DropReason::QueueFull);
            self.retire(id);
        }
    }

    /// Returns how the flow stands, and the gate that has stopped it on each leg.
    fn transmit(&mut self, flow: FlowId, visit: &mut Visit) -> (FlowStatus, [Option<Gate>; 2]) {
        let mut outlet = Outlet::new(&mut self.ports, &mut self.scheduler, self.hub, self.now);
        (outlet.tenant, outlet.grant, outlet.path) =
            (visit.tenant, visit.grant, self.stack.path(flow));
        let budget = visit.allowance.max(visit.cost) * BYTES_PER_UNIT;
        let status = self.stack.transmit(self.now, flow, budget, &mut outlet);
        visit.cost += status.frames + status.bytes / BYTES_PER_UNIT;
        let blocked = outlet.blocked;
        self.has_reversed |= status.reversed;
        (status, blocked)
    }

    /// Brings both of a flow's queues in line with its status. `served` has the one whose turn it
    /// was, and the gate that it is to wait at in any case.
    fn requeue(
        &mut self,
        flow: FlowId,
        status: &FlowStatus,
        blocked: [Option<Gate>; 2],
        served: (QueueId, Option<Gate>),
    ) {
        let both = Leg::BOTH.map(|leg| queues::of_flow(flow, leg));
        let is_over =
            status.closed && both.iter().all(|&queue| self.scheduler.front(queue).is_none());
        let weight = self.queues.weight(status.backlog);
        for leg in Leg::BOTH {
            let queue = both[leg];
            self.scheduler.set_demand(queue, weight);
            let own = match self.scheduler.front(queue) {
                _ if queue == served.0 => served.1,
                Some(_) => self.scheduler.gate_of(queue).map(Gate),
                None => None,
            };
            let gate = own.or(blocked[leg.other()]).filter(|_| !is_over);
            if gate.map(|gate| gate.0) != self.scheduler.gate_of(queue) {
                self.wait_at(queue, self.queues.place_flow(&self.stack, flow, leg), gate);
            }
            if is_over {
                self.scheduler.rest(queue);
            }
        }
        if is_over {
            self.stack.release(flow);
        }
    }

    #[inline]
    fn wait_at(&mut self, queue: QueueId, placement: tcps_sched::Placement, gate: Option<Gate>) {
        self.scheduler.wait_at(queue, placement, gate.map(|gate| gate.0));
        if let Some(gate) = gate {
            self.gates.note(gate);
        }
    }
}

/// Sends a frame as it is or, if the port cannot take that, in finished pieces.
#[inline]
fn forward(
    slot: &mut Slot,
    from: Option<PortId>,
    to: PortId,
    outlet: &mut Outlet,
    segmenter: &mut Segmenter,
    visit: &mut Visit,
) -> Result<(), Hold> {
    if outlet.ports[to].offloads.accept(slot.frame.offload()) && slot.pieces_sent == 0 {
        return outlet.put(from, to, slot.outgoing()).map_err(Hold::At);
    }
    for count in 0.. {
        let (index, vlan) = (slot.pieces_sent as usize, slot.frame.vlan());
        let (frame, rest) = slot.parts();
        let Some(piece) = segmenter.piece(frame, &rest, index) else { break };
        if count >= visit.allowance {
            return Err(Hold::Unfinished);
        }
        let (head, body) = piece.split_at(piece.len().min(HEAD_LEN));
        let piece = Outgoing { offload: Offload::NONE, vlan, head, body: Spans(&[body.into()]) };
        outlet.put(from, to, piece).map_err(Hold::At)?;
        visit.cost += 1;
        slot.pieces_sent += 1;
    }
    Ok(())
}
