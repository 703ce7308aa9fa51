//! What may be sent in one queue's turn: shaping, taking turns at a scarce resource, cutting large
//! frames, and flooding.
//!
//! Everything that a shard sends passes here, be it switched or made by the stack. Each call either
//! gets something done, or says with a [`Stop`] why the queue's oldest frame has to stay.

use tcps_stack::{DropReason, Frame, HEAD_LEN, Instant, Offload, PortId, Segmenter};

use super::large_frames::Sender;
use super::meter::Meter;
use super::packet::Progress;
use super::queues::Queues;
use super::resource::Resource;
use super::stats::Stats;
use super::tx::{Batch, STALL_TIMEOUT, Tx};
use crate::dev::queue::Outgoing;
use crate::dev::span::{Span, Spans};

/// Copying this many bytes costs about as much as the rest of a frame's handling.
pub const BYTES_PER_UNIT: u32 = 2048;

/// A large frame is cut if a rate would need more than this many milliseconds for it, since every other
/// queue waits meanwhile.
const LONGEST_FRAME_MILLIS: u32 = 10;

#[derive(Clone, Copy)]
pub enum Stop {
    Blocked(Resource),
    /// The turn is used up. The queue stays runnable.
    Yield,
    /// The queue is woken again by a timer.
    Later,
}

/// One turn's rights and costs.
#[derive(Clone, Copy)]
pub struct Budget {
    pub payer: PortId,
    /// The resource that the queue was blocked on, if that is how it got the turn.
    pub grant: Option<Resource>,
    /// In units of work: one for a frame, and one for each [`BYTES_PER_UNIT`].
    pub allowance: u32,
    pub cost: u32,
}

impl Budget {
    /// Outside a queue's turn.
    pub const NONE: Self = Self { payer: PortId::UPLINK, grant: None, allowance: 0, cost: 0 };

    #[inline]
    pub fn left(&self) -> u32 {
        self.allowance.saturating_sub(self.cost)
    }

    #[inline]
    pub fn charge(&mut self, frames: usize, bytes: usize) {
        self.cost += frames as u32 + bytes as u32 / BYTES_PER_UNIT;
    }
}

pub struct Output<'s> {
    pub now: Instant,
    pub tx: &'s mut Tx,
    pub queues: &'s mut Queues,
    pub stats: &'s mut Stats,
    pub meter: &'s mut Meter,
    pub segmenter: &'s mut Segmenter,
    pub budget: Budget,
}

impl Output<'_> {
    /// Whether frames may go from one port to another now, or else what they must wait for. Frames
    /// from another shard have passed the shapers there, and have no `from`.
    #[inline]
    pub fn check(&self, from: Option<PortId>, to: PortId) -> Result<(), Resource> {
        let is_shaped = from.is_some_and(|from| self.tx[from].is_shaped || self.tx[to].is_shaped);
        if !is_shaped && !self.queues.is_awaited(Resource::To(to)) {
            return Ok(());
        }
        let needed = [from.map(Resource::From), Some(Resource::To(to))];
        let grant = self.budget.grant.filter(|&grant| needed.contains(&Some(grant)));
        let rank = |resource: Resource| resource.rank(|port| self.tx[port].is_uplink);
        for resource in needed.into_iter().flatten() {
            let others_first = self.queues.is_awaited(resource)
                && grant.is_none_or(|own| rank(own) < rank(resource));
            let shaper = self.tx.shared.shaper(resource).filter(|_| is_shaped);
            if others_first || shaper.is_some_and(|it| !it.allows(self.now, self.tx.place.index)) {
                return Err(resource);
            }
        }
        Ok(())
    }

    /// The same for a frame that goes into a socket ring, and so needs no room in its port.
    #[inline]
    pub fn check_caps(&self, from: PortId, to: PortId) -> Result<(), Resource> {
        let is_shaped = self.tx[from].is_shaped || self.tx[to].is_shaped;
        if is_shaped { self.check(Some(from), to) } else { Ok(()) }
    }

    /// Counts and charges such a frame as if it had been sent.
    #[inline]
    pub fn on_put_in_ring(&mut self, from: PortId, to: PortId, frame: &Frame, body: Spans) {
        let frames = &[Outgoing::of(frame, body)];
        self.stats.on_sent(self.now, (PortId::GONE, to), frames, 0);
        for (port, resource) in [(from, Resource::From(from)), (to, Resource::To(to))] {
            if self.tx[port].is_shaped {
                self.charge(resource, frames, true);
            }
        }
    }

    /// The most bytes that should go from one port to another at once.
    #[inline]
    pub fn burst(&self, from: PortId, to: PortId) -> u32 {
        if !self.tx[from].is_shaped && !self.tx[to].is_shaped {
            return u32::MAX;
        }
        let shapers = [Resource::From(from), Resource::To(to)].map(|it| self.tx.shared.shaper(it));
        shapers.into_iter().flatten().map(|shaper| shaper.burst()).min().unwrap_or(u32::MAX)
    }

    /// Whether a frame can go to a port in one piece.
    #[inline]
    pub fn takes_whole(&self, (from, to): (Option<PortId>, PortId), frame: &Frame) -> bool {
        let sender = || self.tx.sender(from.unwrap_or(PortId::GONE));
        self.tx[to].accepts(self.now, frame, sender) && !self.outlasts_rate((from, to), frame)
    }

    #[inline]
    fn outlasts_rate(&self, (from, to): (Option<PortId>, PortId), frame: &Frame) -> bool {
        let burst = |from| self.burst(from, to);
        frame.offload().gso.is_some()
            && from.is_some_and(|from| frame.size() as u32 / LONGEST_FRAME_MILLIS > burst(from))
    }

    /// Sends frames without a [`check`](Self::check), and charges their resources. Returns as
    /// [`Tx::send`] does.
    #[inline(always)]
    pub fn put(&mut self, from: Option<PortId>, batch: Batch) -> Result<usize, Resource> {
        self.put_as(from, from.map(|from| self.tx.sender(from)), batch)
    }

    #[inline(always)]
    pub(super) fn put_as(
        &mut self,
        from: Option<PortId>,
        sender: Option<Sender>,
        batch: Batch,
    ) -> Result<usize, Resource> {
        let (count, to) = (self.tx.send(self.now, batch, self.stats)?, Resource::To(batch.to));
        if self.tx[batch.to].is_uplink {
            let units = 1 + batch.frames[0].len() as u32 / BYTES_PER_UNIT;
            self.meter.unflushed.add(self.budget.payer, count as u32 * units);
        } else if let Some(sender) = sender {
            // The flow's own shard watches, since it also sees the guest's ACKs.
            self.tx[batch.to].large_frames.on_sent(self.now, sender, &batch.frames[..count]);
        }
        if self.tx[batch.to].is_shaped || self.queues.is_awaited(to) {
            self.charge(to, &batch.frames[..count], from.is_some());
        }
        if let Some(from) = from.filter(|&from| self.tx[from].is_shaped) {
            self.charge(Resource::From(from), &batch.frames[..count], true);
        }
        Ok(count)
    }

    /// Sends a frame as it is or, if the port cannot take that, in finished pieces.
    #[inline]
    pub fn put_frame(
        &mut self,
        (from, to): (Option<PortId>, PortId),
        (source, frame): (PortId, &Frame),
        body: Spans,
        progress: &mut Progress,
    ) -> Result<(), Stop> {
        if progress.pieces > 0 || !self.takes_whole((from, to), frame) {
            return self.put_pieces((from, to), (source, frame), body, progress);
        }
        let frames = &[Outgoing::of(frame, body)];
        self.put(from, Batch { source, to, tag: frame.tag(), gap: 0, frames })
            .map_err(Stop::Blocked)?;
        self.budget.charge(1, frame.size());
        Ok(())
    }

    /// Sends a frame to each port that `wants` it, over as many turns as that takes. It waits for its
    /// sender's rate alone, or one stalled guest would hold up all.
    pub fn flood(
        &mut self,
        ingress: PortId,
        frame: &Frame,
        body: Spans,
        progress: &mut Progress,
        wants: impl Fn(PortId) -> bool,
    ) -> Result<(), Stop> {
        if *progress == Progress::default() && self.is_overdrawn(Resource::From(ingress), self.now)
        {
            return Err(Stop::Blocked(Resource::From(ingress)));
        }
        // No guest is billed for what the wire sends to an address that none is known to have.
        let is_stray = self.tx[ingress].is_uplink && frame.head()[0] & 1 == 0;
        let source = if is_stray { PortId::GONE } else { ingress };
        let first = self.tx.known.partition_point(|port| u16::from(port.0) < progress.next_port);
        for place in first..self.tx.known.len() {
            let to = self.tx.known[place];
            if u16::from(to.0) != std::mem::replace(&mut progress.next_port, to.0.into()) {
                progress.pieces = 0;
            }
            if self.tx[to].home.is_none() || !wants(to) {
                continue;
            }
            if self.budget.left() == 0 {
                return Err(Stop::Yield);
            }
            // The sender's rate pays for one copy.
            let from = if progress.has_paid { PortId::GONE } else { ingress };
            let outcome = match self.is_overdrawn(Resource::To(to), self.now + STALL_TIMEOUT) {
                true => Err(Stop::Blocked(Resource::To(to))),
                false => self.put_frame((Some(from), to), (source, frame), body, progress),
            };
            match outcome {
                Ok(()) => progress.has_paid = true,
                Err(Stop::Blocked(_)) => {
                    let port = self.stats.loser(ingress, to);
                    self.stats.on_dropped(
                        self.now,
                        port,
                        DropReason::RingFull,
                        &Outgoing::of(frame, body),
                    );
                }
                Err(stop) => return Err(stop),
            }
        }
        self.budget.charge(1, 0);
        Ok(())
    }

    #[inline(never)]
    fn put_pieces(
        &mut self,
        (from, to): (Option<PortId>, PortId),
        (source, frame): (PortId, &Frame),
        body: Spans,
        progress: &mut Progress,
    ) -> Result<(), Stop> {
        // Out of the way for a moment, since a piece borrows from it while it is sent.
        let mut segmenter = std::mem::replace(self.segmenter, Segmenter::EMPTY);
        let outcome = loop {
            let Some(piece) = segmenter.piece(frame, &body, progress.pieces as usize) else {
                if progress.pieces == 0 {
                    let whole = Outgoing::of(frame, body);
                    self.stats.on_dropped(self.now, source, DropReason::BadOffload, &whole);
                    self.budget.charge(1, 0);
                }
                break Ok(());
            };
            if self.budget.left() == 0 {
                break Err(Stop::Yield);
            }
            let (head, body) = piece.split_at(piece.len().min(HEAD_LEN));
            let frames =
                &[Outgoing { offload: Offload::NONE, head, body: Span::from(body).into() }];
            if let Err(resource) =
                self.put(from, Batch { source, to, tag: frame.tag(), gap: 0, frames })
            {
                break Err(Stop::Blocked(resource));
            }
            self.budget.charge(1, piece.len());
            progress.pieces += 1;
            if self.outlasts_rate((from, to), frame) {
                self.budget.allowance = 0;
            }
        };
        *self.segmenter = segmenter;
        outcome
    }

    /// Whether a resource has a rate, and has let more through than it will pay for by `time`.
    fn is_overdrawn(&self, resource: Resource, time: Instant) -> bool {
        self.tx.shared.shaper(resource).is_some_and(|shaper| shaper.free_at() > time)
    }

    fn charge(&mut self, resource: Resource, frames: &[Outgoing], is_shaped: bool) {
        let bytes = frames.iter().map(|frame| frame.wire_len(0)).sum();
        let weight = self.queues.charge(resource, self.budget.payer, bytes);
        if let Some(shaper) = self.tx.shared.shaper(resource).filter(|_| is_shaped) {
            shaper.charge(self.now, bytes);
            shaper.advance(self.tx.place.index, bytes, weight);
        }
    }
}
