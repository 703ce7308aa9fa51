//! The fourth stage, the paper's packet processing thread: one receive queue's turn.
//!
//! The stack sees the first frame of the queue's oldest run. If it only wants that forwarded, and
//! would say the same of the rest, the whole run goes to its port in one call. Otherwise the stack
//! sees each frame. A flow's own segments are sent last, so that one ACK and one large frame can
//! answer all that the turn has brought.

use std::ops::Range;

use arrayvec::ArrayVec;
use tcps_sched::{QueueId, Turn};
use tcps_stack::{
    DropReason, FlowId, FlowStatus, Leg, PortId, Route, RunKey, SharedQueue, Socket, Stack, Target,
    Verdict,
};

use super::admission::Admitter;
use super::flow_output::FlowOutput;
use super::output::{BYTES_PER_UNIT, Budget, Output, Stop};
use super::packet::{MAX_RUN_LEN, Packets, Pieces, Place, Run, RunId, Stage};
use super::queues;
use super::resource::Resource;
use super::rx::Rx;
use super::tx::Batch;
use crate::dev::held::Held;
use crate::dev::queue::{Envelope, Outgoing};
use crate::dev::span::Spans;

/// The work between two looks at the rings. It bounds how long a frame waits to be sorted, and how
/// long what was sent waits to be flushed.
pub const TURN_BUDGET: u32 = 64;

/// Room for private copies of the heads of a run's frames.
pub type Heads = [[u8; RunKey::MAX_HEAD_LEN]; MAX_RUN_LEN];

type Gathered<'a> = ArrayVec<Outgoing<'a>, MAX_RUN_LEN>;

/// What the stage works on, for one turn of the shard.
pub struct Processor<'s> {
    pub stack: &'s mut Stack<'static>,
    pub rx: &'s mut Rx,
    pub packets: &'s mut Packets,
    pub admitter: &'s mut Admitter,
    pub heads: &'s mut Heads,
    pub output: Output<'s>,
    /// The part of [`TURN_BUDGET`] that frames of no connection may have.
    pub flowless_budget: u32,
}

impl Processor<'_> {
    /// Returns the part of [`TURN_BUDGET`] that it has used.
    #[inline]
    pub fn serve(&mut self, turn: Turn) -> u32 {
        let (queue, flow) = (turn.queue, queues::flow_of(turn.queue));
        let is_flowless = flow.is_none() && self.output.queues.has_weights();
        let most = if is_flowless { self.flowless_budget } else { TURN_BUDGET };
        let (payer, grant) = (self.output.queues.payer(queue), turn.gate.map(Resource::from_index));
        self.output.budget = Budget { payer, grant, allowance: turn.allowance.min(most), cost: 0 };

        let stop = self.serve_frames(queue).err();
        let sent = flow.map(|flow| (flow, self.transmit(flow)));

        let (queues, cost) = (&mut *self.output.queues, self.output.budget.cost);
        let has_frames = queues.front(queue).is_some();
        let has_more = sent.is_some_and(|(_, (status, _))| status.unfinished)
            || (has_frames && matches!(stop, None | Some(Stop::Yield)));
        queues.finish(turn, cost, has_more);
        self.output.meter.served.add(payer, cost);
        self.output.meter.lap.add(payer, 1);
        // A queue that was given a resource stays in line for it, or it would lose its place.
        let resource = match stop {
            Some(Stop::Blocked(resource)) => Some(resource),
            _ => grant.filter(|_| has_more),
        };
        match sent {
            None => queues.block(queue, resource),
            Some((flow, (status, _))) if status.closed && queues.retire_flow(flow) => {
                self.stack.release(flow)
            }
            Some((flow, (status, blocked))) => {
                if has_more && has_frames && grant.is_some() {
                    queues.wake(queue);
                }
                queues.update_flow(self.stack, (flow, status.backlog), (queue, resource), blocked);
            }
        }
        if most == TURN_BUDGET { cost.max(1) } else { (cost.max(1) * TURN_BUDGET).div_ceil(most) }
    }

    #[inline]
    fn serve_frames(&mut self, queue: QueueId) -> Result<(), Stop> {
        if let Some(run) = self.output.queues.front(queue).map(|id| self.packets.get(id)) {
            self.output.stats.classes[run.class as usize]
                .delay
                .add(self.output.now.since(run.arrived));
        }
        while self.output.budget.left() > 0
            && let Some(id) = self.output.queues.front(queue)
        {
            match self.step(id) {
                Ok(count) => self.retire(id, count),
                Err(Stop::Blocked(_)) if self.output.queues.is_shared(queue) => self.put_aside(id),
                Err(stop) => return Err(stop),
            }
        }
        Ok(())
    }

    /// Handles one or more of a run's first frames, and returns how many.
    #[inline]
    fn step(&mut self, id: RunId) -> Result<u16, Stop> {
        let (held, mut pieces) = (self.rx.held(self.packets.get(id).place), Pieces::new());
        let (output, (run, body)) = (&mut self.output, self.packets.open(id, held, &mut pieces));
        if let Place::Lost(reason) = run.place {
            let (owner, count) = (run.route.owner, run.count);
            drop(pieces);
            return Ok(self.discard(id, (owner, reason), 0..count));
        }
        if let (Socket::Elsewhere(shard), Stage::Admitted) = (run.route.socket, run.stage) {
            let route = Route { socket: Socket::Shared(SharedQueue::Forwarding), ..run.route };
            let frames = &mut Gathered::new();
            gather(run, body, held, self.heads, (output.budget.left(), u32::MAX), frames);
            let (envelope, tag) = (Envelope::Admitted(route), run.frame.tag());
            let count = output.tx.hand_off(shard, envelope, tag, frames, output.stats);
            return count.map(|count| charge(output, &frames[..count])).map_err(Stop::Blocked);
        }

        if matches!(run.stage, Stage::Admitted | Stage::Sorted) {
            let guest = ring_owner(self.stack, &run.route);
            if let Some(guest) = guest.filter(|_| !run.frame.is_bare_segment()) {
                output.check_caps(run.route.ingress, guest).map_err(Stop::Blocked)?;
            }
            let verdict = handle(run, body, self.stack, self.admitter, output)?;
            if verdict == Verdict::Consumed {
                output.stats.on_consumed((run.route.ingress, run.route.owner), &run.frame, body);
                if let Some(guest) = guest {
                    output.on_put_in_ring(run.route.ingress, guest, &run.frame, body);
                }
            }
            if run.route.target == Target::Flood {
                ask_for_groups(self.stack, run.route.ingress, output);
            }
            match verdict {
                Verdict::Forward => {}
                verdict => {
                    if let Verdict::Drop(reason) = verdict {
                        let frame = Outgoing::of(&run.frame, body);
                        output.stats.on_dropped(output.now, run.route.owner, reason, &frame);
                    }
                    output.budget.charge(1, run.frame.size());
                    return Ok(1);
                }
            }
        }
        let (ingress, stack) = (run.route.ingress, &*self.stack);
        let Target::Port(to) = run.route.target else {
            let wants = |port| stack.floods_to(ingress, &run.frame, port);
            return output.flood(ingress, &run.frame, body, &mut run.progress, wants).map(|()| 1);
        };

        let from = Some(ingress).filter(|_| run.stage != Stage::Delivery);
        let goes_whole = run.count > 1
            && run.progress.pieces == 0
            && output.takes_whole((from, to), &run.frame)
            && stack.forwards_alike(&run.route, &run.frame);
        let outcome = output.check(from, to).map_err(Stop::Blocked).and_then(|()| {
            if !goes_whole {
                return output
                    .put_frame((from, to), (ingress, &run.frame), body, &mut run.progress)
                    .map(|()| 1);
            }
            let limits = (output.budget.left(), output.burst(ingress, to));
            let frames = &mut Gathered::new();
            gather(run, body, held, self.heads, limits, frames);
            let count = output
                .put(from, Batch { source: ingress, to, tag: run.frame.tag(), gap: 0, frames });
            count.map(|count| charge(output, &frames[..count])).map_err(Stop::Blocked)
        });
        match outcome {
            Err(Stop::Blocked(Resource::To(port))) if output.tx[port].is_stalled(output.now) => {
                let is_running = output.tx[port].is_running();
                let reason = if is_running { DropReason::RingFull } else { DropReason::PortDown };
                let count = if goes_whole { run.count } else { 1 };
                let loser = output.stats.loser(ingress, port);
                drop(pieces);
                Ok(self.discard(id, (loser, reason), 0..count))
            }
            outcome => outcome,
        }
    }

    /// Counts some of a run's frames as dropped at a port, and returns how many they are.
    fn discard(&mut self, id: RunId, cause: (PortId, DropReason), places: Range<u16>) -> u16 {
        let run = (&*self.packets, id, self.rx.held(self.packets.peek(id).place));
        self.output.stats.on_dropped_run(self.output.now, cause, run, places.clone());
        self.output.budget.charge(1, 0);
        places.len() as u16
    }

    /// Takes a run's first frames off its queue.
    #[inline]
    fn retire(&mut self, id: RunId, count: u16) {
        let run = self.packets.get(id);
        let (place, line, is_last) = (run.place, run.line, count == run.count);
        self.output.stats.classes[run.class as usize].depth -= u32::from(count);
        self.output.queues.dequeue(run.queue, count, is_last);
        self.packets.places.give_back(line, count.into());
        if is_last {
            self.packets.remove(id);
        } else {
            self.packets.advance(id, count, self.rx.held(place));
        }
        if is_last || matches!(self.packets.get(id).place, Place::Lost(_)) {
            self.rx.on_done(place);
        }
    }

    /// With one shared queue, a run for a full port waits in that port's, as in a kernel.
    fn put_aside(&mut self, id: RunId) {
        let (run, output) = (self.packets.get(id), &mut self.output);
        let to = if let Target::Port(to) = run.route.target { to } else { run.route.ingress };
        output.queues.dequeue(run.queue, run.count, true);
        let (count, loser) = (run.count, output.stats.loser(run.route.ingress, to));
        let kept = output.queues.enqueue_output(to, id, run, count);
        let lost = self.discard(id, (loser, DropReason::QueueFull), kept..count);
        let run = self.packets.get(id);
        self.output.stats.classes[run.class as usize].depth -= u32::from(lost);
        run.count -= lost;
        let line = run.line;
        if run.count == 0 {
            self.rx.on_done(run.place);
            self.packets.remove(id);
        }
        self.packets.places.give_back(line, lost.into());
    }

    /// Returns how the flow stands, and what has stopped it on each leg.
    #[inline]
    fn transmit(&mut self, flow: FlowId) -> (FlowStatus, [Option<Resource>; 2]) {
        let (now, Budget { allowance, cost, .. }) = (self.output.now, self.output.budget);
        let mut links = FlowOutput::new(&mut self.output, self.stack.tagged_path(flow));
        links.is_on_rings = self.stack.is_on_rings(flow);
        links.barrier = self.stack.barrier(flow);
        let status =
            self.stack.transmit(now, flow, allowance.max(cost) * BYTES_PER_UNIT, &mut links);
        let blocked = links.blocked;
        self.output.budget.charge(status.frames as usize, status.bytes as usize);
        (status, blocked)
    }
}

/// The guest into whose socket ring a frame goes, if it does.
#[inline]
fn ring_owner(stack: &Stack, route: &Route) -> Option<PortId> {
    matches!(route.socket, Socket::Flow(flow, Leg::Wire) if stack.is_on_rings(flow))
        .then_some(route.owner)
}

/// Does the protocol work of a run's first frame.
#[inline]
fn handle(
    run: &mut Run,
    body: Spans,
    stack: &mut Stack,
    admitter: &mut Admitter,
    output: &mut Output,
) -> Result<Verdict, Stop> {
    let (now, is_sorted) = (output.now, run.stage == Stage::Sorted);
    if !is_sorted {
        stack.sort(now, &mut run.route, &run.frame);
    }
    match admitter.check(now, (&run.route, stack.uplinks()), &run.frame, run.arrived) {
        Some(Ok(())) => {}
        Some(Err(reason)) => return Ok(Verdict::Drop(reason)),
        None => return Err(Stop::Later),
    }
    // A frame that has waited in another queue than its flow's leaves the answer to that one.
    if let (false, Socket::Flow(flow, leg)) = (is_sorted, run.route.socket) {
        output.queues.wake_flow(stack, flow, leg);
    }
    output.tx.watch_sender(now, &run.route, &run.frame);
    run.stage = Stage::Handled;
    Ok(stack.handle(now, &run.route, &mut run.frame, &body))
}

/// Sends the guests a query for their multicast groups, if a frame from `ingress` has made one due.
fn ask_for_groups(stack: &mut Stack, ingress: PortId, output: &mut Output) {
    let Some(query) = stack.take_query() else { return };
    let frames = &[Outgoing { offload: query.offload(), head: query.head(), body: Spans::EMPTY }];
    for place in 0..output.tx.known.len() {
        let to = output.tx.known[place];
        // A guest that has no room for it is asked again later.
        if stack.floods_to(ingress, &query, to) {
            let _ = output
                .put(None, Batch { source: PortId::GONE, to, tag: query.tag(), gap: 0, frames });
        }
    }
}

/// Fills `frames` with a run's first frame, and as many of those behind it as fit in so many units of work and so many
/// bytes. Each head is copied and checked again, since its sender could have changed it.
#[inline(always)]
fn gather<'a>(
    run: &'a Run,
    body: Spans<'a>,
    held: Option<&'a Held>,
    heads: &'a mut Heads,
    (units, bytes): (u32, u32),
    frames: &mut Gathered<'a>,
) {
    let offload = run.frame.offload();
    frames.push(Outgoing { offload, head: run.frame.head(), body });
    // A frame that is still to be cut needs all its headers at hand.
    if let (Place::Ring(ring), Some(held), None) = (run.place, held, offload.gso)
        && let Some(key) = RunKey::of(&run.frame)
    {
        let mut left = bytes.min(units * BYTES_PER_UNIT) as isize - run.frame.size() as isize;
        for (index, room) in (1..u32::from(run.count).min(units)).zip(heads) {
            let frame = held.get(ring.number.wrapping_add(index)).0;
            let len = frame.len();
            left -= len as isize;
            match key.check(
                room,
                len,
                #[inline(always)]
                |head| frame.read_once(head),
            ) {
                Some(head) if left >= 0 => {
                    frames.push(Outgoing { offload, head, body: frame.skip(key.head_len()) });
                }
                _ => break,
            }
        }
    }
}

/// Charges a turn for frames that are sent, and returns how many they are.
#[inline]
fn charge(output: &mut Output, frames: &[Outgoing]) -> u16 {
    // Small frames cost one unit each, however many there are.
    let is_large = frames[0].len() >= BYTES_PER_UNIT as usize;
    let bytes = if is_large { frames.iter().map(Outgoing::len).sum() } else { 0 };
    output.budget.charge(frames.len(), bytes);
    frames.len() as u16
}
