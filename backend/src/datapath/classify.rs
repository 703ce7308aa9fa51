//! The second stage, the paper's early demultiplexer: it cuts a burst into runs, decides where each
//! goes, and puts it in its receive queue.
//!
//! The stack judges a run's first frame alone: its port's pins and VLAN, its destination, the filters
//! and its socket. The frames that follow are only compared with that one, in all the bytes that the verdict
//! rests on. A full queue drops frames here, before any protocol work. While nothing waits, a
//! single frame joins a [`Vector`] instead.

use std::sync::atomic::Ordering::Relaxed;

use tcps_stack::{
    DropReason, Frame, HEAD_LEN, Instant, Offload, PortId, Route, RunKey, Segmenter, SharedQueue,
    Socket, Stack, Target, fragment_of,
};

use super::admission::{self, Admitter};
use super::early_fragments::{Early, EarlyFragments};
use super::meter::Meter;
use super::modules::Modules;
use super::output::{BYTES_PER_UNIT, Budget, Output};
use super::packet::{InRing, MAX_RUN_LEN, Packets, Pieces, Place, RunId, Stage};
use super::queues::Queues;
use super::resource::Resource;
use super::reversals::Reversals;
use super::room::Line;
use super::rx::{Burst, Taken};
use super::shared::{Event, SharedState};
use super::stats::Stats;
use super::tx::Tx;
use super::vector::Vector;
use crate::dev::held::Held;
use crate::dev::queue::{Envelope, Outgoing};
use crate::dev::span::{Span, Spans};

/// What the stage works on, for one turn.
pub struct Classifier<'s> {
    pub now: Instant,
    pub shared: &'static SharedState,
    pub stack: &'s mut Stack<'static>,
    pub packets: &'s mut Packets,
    pub queues: &'s mut Queues,
    pub admitter: &'s mut Admitter,
    pub early: &'s mut EarlyFragments,
    pub modules: &'s mut Modules,
    pub tx: &'s mut Tx,
    pub segmenter: &'s mut Segmenter,
    pub reversals: &'s mut Reversals,
    pub vector: &'s mut Vector,
    /// The most frames of a burst that may skip their queues for an uplink, where each costs far more.
    pub most_for_wire: u32,
    /// The last turn has left queues waiting for the PPE.
    pub has_backlog: bool,
}

impl Classifier<'_> {
    /// Takes the first run of a burst.
    #[inline(always)]
    pub fn take(&mut self, burst: &Burst, stats: &mut Stats, meter: &mut Meter) -> Taken {
        let mut taken = self.take_run(burst, stats, meter);
        if burst.first.number.wrapping_add(taken.count.into()) == burst.held.end() {
            self.send_vector(burst.held, stats, meter);
            self.vector.in_burst = 0;
        }
        taken.strained = self.tx.strained.take();
        taken
    }

    #[inline(always)]
    fn take_run(&mut self, burst: &Burst, stats: &mut Stats, meter: &mut Meter) -> Taken {
        let InRing { port, number, .. } = burst.first;
        let (bytes, offload) = burst.held.get(number);
        let started = offload.and_then(|offload| match port {
            PortId::GONE => self.unpack(burst, bytes, offload),
            _ => self.admit(port, Place::Ring(burst.first), bytes, offload).map(Some),
        });
        let id = match started {
            Ok(Some(id)) => id,
            Ok(None) => return Taken::none((port, port), 1),
            // No port would get a frame that is addressed to its own sender, as these are.
            Err(_) if self.modules.hear(self.now, burst, self.stack, self.tx) => {
                return Taken::none((port, port), 1);
            }
            Err(reason) => {
                stats.on_dropped(
                    self.now,
                    port,
                    reason,
                    &Outgoing { offload: Offload::NONE, head: &[], body: bytes },
                );
                let has_bad_header = reason == DropReason::BadOffload;
                return Taken { has_bad_header, ..Taken::none((port, port), 1) };
            }
        };

        let run = self.packets.get(id);
        // Each flooded frame counts against its port's limit, and each handed-off one has an envelope.
        if run.route.target != Target::Flood && port != PortId::GONE {
            run.count += count_followers(&run.frame, burst.held, number);
        }
        let (count, way) = (run.count, Line::way(&run.route));
        let verdict = match run.place {
            _ if port == PortId::GONE => Ok(()),
            Place::Ring(_) => self.stack.filter(self.now, &run.route, &run.frame),
            _ => self.filter_copy(id),
        };
        if let Err((refuser, reason)) = verdict {
            match fragment_of(&self.packets.get(id).frame) {
                Some((datagram, false)) if count == 1 && reason == DropReason::Filtered => {
                    self.keep_early(Early { run: id, datagram, refuser }, burst.held, stats);
                }
                _ => {
                    let run = (&*self.packets, id, Some(burst.held));
                    stats.on_dropped_run(self.now, (refuser, reason), run, 0..count);
                    self.packets.remove(id);
                }
            }
            return Taken::none(way, count);
        }
        self.sort(id);
        if count == 1 && self.skip_queue(id, burst, stats, meter) {
            return Taken::none(way, 1);
        }
        self.send_vector(burst.held, stats, meter);
        let run = self.packets.get(id);
        if count == 1 && !burst.is_lossless && run.frame.size() == run.frame.head().len() {
            run.place = Place::Parked { payer: Line::of_port(port), next: None };
        }
        let is_in_ring = matches!(run.place, Place::Ring(_));
        let fragment = self.early.may_have_any().then(|| fragment_of(&run.frame)).flatten();
        let is_queued = self.enqueue(id, Some(burst.held), stats);
        if let Some((datagram, true)) = fragment {
            self.release_early(way.0, datagram, stats);
        }
        Taken { run: Some(id).filter(|_| is_queued && is_in_ring), ..Taken::none(way, count) }
    }

    /// Drops the fragments whose first one has not come.
    #[inline]
    pub fn expire_early(&mut self, stats: &mut Stats) {
        self.early.expire(self.now, |early| drop_early(self.now, self.packets, early, stats));
    }

    /// Takes a short frame as if a port had sent it.
    pub fn inject(&mut self, port: PortId, frame: &[u8; 60], stats: &mut Stats) {
        let place = Place::Parked { payer: Line::of_port(port), next: None };
        match self.admit(port, place, Span::from(&frame[..]).into(), Offload::NONE) {
            Ok(id) => {
                self.sort(id);
                self.enqueue(id, None, stats);
            }
            Err(reason) => {
                let frame = Outgoing { offload: Offload::NONE, head: frame, body: Spans::EMPTY };
                stats.on_dropped(self.now, port, reason, &frame);
            }
        }
    }

    /// Starts a run with a frame from one of this shard's ports.
    #[inline]
    fn admit(
        &mut self,
        port: PortId,
        place: Place,
        bytes: Spans,
        offload: Offload,
    ) -> Result<RunId, DropReason> {
        let id = self.packets.add(self.now, place, bytes, offload)?;
        let run = self.packets.get(id);
        let route = match self.stack.needs_rest(port, &run.frame) {
            false => self.stack.admit(self.now, port, &mut run.frame),
            true => self.admit_copy(id, port, bytes),
        };
        let run = self.packets.get(id);
        match route {
            Ok(route) => run.route = route,
            Err(reason) => {
                self.packets.remove(id);
                return Err(reason);
            }
        }
        if run.route.announce {
            self.announce(id);
        }
        Ok(id)
    }

    /// The slow path for a frame whose headers go on beyond its head. All of it is copied first, or its
    /// sender could change them after the verdict.
    #[cold]
    fn admit_copy(&mut self, id: RunId, port: PortId, bytes: Spans) -> Result<Route, DropReason> {
        self.packets.copy_out(id, Line::of_port(port), bytes.skip(HEAD_LEN));
        let pieces = &mut Pieces::new();
        let (run, rest) = self.packets.open(id, None, pieces);
        match run.place {
            Place::Lost(reason) => Err(reason),
            _ => self.stack.admit_whole(self.now, port, &mut run.frame, &rest),
        }
    }

    #[cold]
    fn filter_copy(&mut self, id: RunId) -> Result<(), (PortId, DropReason)> {
        let pieces = &mut Pieces::new();
        let (run, rest) = self.packets.open(id, None, pieces);
        self.stack.filter_whole(self.now, &run.route, &run.frame, &rest)
    }

    #[cold]
    fn keep_early(&mut self, early: Early, held: &Held, stats: &mut Stats) {
        let run = self.packets.get(early.run);
        let line = Line::of(&run.route, self.stack.uplinks());
        run.line = line;
        if self.packets.places.left(line) == 0 {
            let run = (&*self.packets, early.run, Some(held));
            stats.on_dropped_run(self.now, (early.refuser, DropReason::Filtered), run, 0..1);
            return self.packets.remove(early.run);
        }
        self.packets.places.take(line, 1);
        self.packets.park(early.run, held);
        if let Some(oldest) = self.early.add(self.now, line.payer, early) {
            drop_early(self.now, self.packets, oldest, stats);
        }
    }

    /// Judges a datagram's fragments again, now that its first has passed.
    #[cold]
    fn release_early(&mut self, payer: PortId, datagram: u32, stats: &mut Stats) {
        while let Some(early) = self.early.take(payer, datagram) {
            let run = self.packets.get(early.run);
            let (line, is_lost) = (run.line, matches!(run.place, Place::Lost(_)));
            if is_lost || self.filter_copy(early.run).is_err() {
                drop_early(self.now, self.packets, early, stats);
            } else {
                self.packets.places.give_back(line, 1);
                self.sort(early.run);
                self.enqueue(early.run, None, stats);
            }
        }
    }

    /// Starts a run with a frame from another shard, unless that only wants its source learned.
    fn unpack(
        &mut self,
        burst: &Burst,
        bytes: Spans,
        offload: Offload,
    ) -> Result<Option<RunId>, DropReason> {
        let (envelope, tag) =
            burst.queue.envelope(burst.first.number).ok_or(DropReason::Malformed)?;
        let id = self.packets.add(self.now, Place::Ring(burst.first), bytes, offload)?;
        let run = self.packets.get(id);
        match envelope {
            Envelope::Admitted(route) => {
                self.stack.restore(route.ingress, tag, &mut run.frame);
                run.route = route;
            }
            Envelope::Deliver { source, to } => {
                run.route.ingress = source;
                self.stack.restore(to, tag, &mut run.frame);
                (run.route.target, run.route.owner) = (Target::Port(to), to);
                (run.route.sign, run.stage) = (None, Stage::Delivery);
                run.route.socket = Socket::Shared(SharedQueue::Forwarding);
            }
            Envelope::Announce { port } => {
                self.stack.restore(port, tag, &mut run.frame);
                self.stack.hear_of(self.now, port, &run.frame);
                self.packets.remove(id);
                return Ok(None);
            }
        }
        Ok(Some(id))
    }

    /// Finds a run's socket, unless that is known or is left for later.
    #[inline]
    fn sort(&mut self, id: RunId) {
        let run = self.packets.get(id);
        if run.stage != Stage::Admitted {
            return;
        }
        self.reversals.observe(&run.route, &run.frame, self.stack.uplinks());
        if self.queues.sorts_early() && !matches!(run.route.socket, Socket::Elsewhere(_)) {
            self.stack.sort_run(self.now, &mut run.route, &run.frame, run.count);
            run.stage = Stage::Sorted;
            if let Some(sign) = run.route.sign {
                self.admitter.observe(self.now, run.route.owner, sign, &run.frame, run.count);
            }
        }
    }

    /// Adds a single frame to the vector, if it may go ahead at once. Returns whether it has.
    #[inline(always)]
    fn skip_queue(
        &mut self,
        id: RunId,
        burst: &Burst,
        stats: &mut Stats,
        meter: &mut Meter,
    ) -> bool {
        let run = self.packets.peek(id);
        let (from, Target::Port(to)) = (run.route.ingress, run.route.target) else { return false };
        if !self.vector.fits(to, run) {
            self.send_vector(burst.held, stats, meter);
        }
        let run = self.packets.peek(id);
        let most = if self.tx[to].is_uplink { self.most_for_wire } else { u32::MAX };
        let is_light = !burst.is_backlog
            && self.vector.in_burst < most
            && run.stage == Stage::Sorted
            && matches!(run.place, Place::Ring(_))
            && run.frame.size() <= BYTES_PER_UNIT as usize
            && run.frame.offload().gso.is_none()
            && self.tx.is_plain_way(self.now, (from, to), &run.frame)
            && !self.queues.is_awaited(Resource::To(to));
        // Only the scheduler can keep the weights where the wire has a part, since its ring cannot be barred.
        let places = &self.packets.places;
        let must_compete = (!burst.is_lossless || places.has_any_from_wire()) && self.has_backlog;
        let is_behind =
            || places.has_any(&run.route) || self.queues.has_control(self.stack, &run.route);
        if is_light && (must_compete || is_behind()) {
            self.vector.defer();
            return false;
        }
        let skips = is_light && self.stack.pass(self.now, &run.route, &run.frame);
        if skips {
            self.tx.watch_sender(self.now, &run.route, &run.frame);
            self.vector.push(to, id, run);
        }
        skips
    }

    /// What its port has no room for goes into the queues after all.
    #[inline]
    fn send_vector(&mut self, held: &Held, stats: &mut Stats, meter: &mut Meter) {
        if self.vector.frames.is_empty() {
            return;
        }
        let Self { now, tx, queues, segmenter, .. } = self;
        let output =
            &mut Output { now: *now, tx, queues, stats, meter, segmenter, budget: Budget::NONE };
        for id in self.vector.send(self.packets, held, output) {
            let run = self.packets.get(id);
            run.stage = Stage::Handled;
            if self.enqueue(id, Some(held), stats) {
                self.packets.park(id, held);
            }
        }
    }

    /// Adds as much of a run to its queue as there is room for. Returns whether that is any.
    #[inline]
    fn enqueue(&mut self, id: RunId, held: Option<&Held>, stats: &mut Stats) -> bool {
        let run = self.packets.get(id);
        run.rest_stage = run.stage;
        let (owner, count) = (run.route.owner, run.count);
        let line = Line::of(&run.route, self.stack.uplinks());
        // A guest's ring is slowed down by the PPE, so its frames pile up only behind their destination.
        let room = match line.payer == line.to || self.queues.is_awaited(Resource::To(line.to)) {
            true => self.packets.places.left(line),
            false => self.packets.places.left_in_passing(line),
        };
        let most = room.min(count.into()) as u16;
        let run = self.packets.get(id);
        let queued = match run.stage {
            Stage::Delivery => self.queues.enqueue_output(owner, id, run, most),
            _ => self.queues.enqueue(self.stack, id, run, most),
        };
        if self.tx[owner].is_shaped
            && admission::listener_of(&run.route, self.stack.uplinks()).is_some()
        {
            let waits_for_rate =
                self.queues.is_awaited(Resource::To(owner)) && self.tx[owner].has_room();
            self.queues.weigh_listener(run.queue, waits_for_rate);
        }
        stats.classes[run.class as usize].depth += u32::from(queued);
        (run.count, run.line) = (queued, line);
        self.packets.places.take(line, queued.into());
        if queued < count {
            let run = (&*self.packets, id, held);
            stats.on_dropped_run(self.now, (owner, DropReason::QueueFull), run, queued..count);
        }
        if queued == 0 {
            self.packets.remove(id);
        }
        queued > 0
    }

    /// Tells the other shards, and the uplinks that steer by address, of a frame's source.
    #[cold]
    fn announce(&mut self, id: RunId) {
        let run = self.packets.get(id);
        let port = run.route.ingress;
        self.tx.announce(port, &run.frame);
        if let Some(flap) = self.stack.take_flap() {
            self.shared.tell(Event::Flap(flap));
        }
        if let Some(&mac) = run.frame.head()[6..].first_chunk()
            && !self.tx[port].is_uplink
            && self.shared.wants_stations.load(Relaxed)
        {
            self.shared.tell(Event::Station(port, mac));
        }
    }
}

fn drop_early(now: Instant, packets: &mut Packets, early: Early, stats: &mut Stats) {
    let line = packets.get(early.run).line;
    packets.places.give_back(line, 1);
    stats.on_dropped_run(
        now,
        (early.refuser, DropReason::Filtered),
        (packets, early.run, None),
        0..1,
    );
    packets.remove(early.run);
}

/// How many of the frames behind `first`, which has this number, belong to its run.
#[inline]
fn count_followers(first: &Frame, held: &Held, number: u32) -> u16 {
    let most = (held.end().wrapping_sub(number) - 1).min(MAX_RUN_LEN as u32 - 1);
    // Where flows are interleaved, the next frame mostly differs in bytes 34 to 37. Without a tag,
    // those are IPv4's ports or a part of IPv6's source; with one, a part of an address.
    let may_follow = || {
        let ([mut own, mut next], at) = ([[0; 16]; 2], 22);
        held.get(number).0.skip(at).read_once(&mut own);
        held.get(number.wrapping_add(1)).0.skip(at).read_once(&mut next);
        own[12..] == next[12..]
    };
    let Some(key) = (most > 0 && may_follow()).then(|| RunKey::of(first)).flatten() else {
        return 0;
    };
    let (offload, mut head) = (held.get(number).1, [0; RunKey::MAX_HEAD_LEN]);
    for index in 1..most + 1 {
        let (bytes, own_offload) = held.get(number.wrapping_add(index));
        if key
            .check(
                &mut head,
                bytes.len(),
                #[inline(always)]
                |head| bytes.read_once(head),
            )
            .is_none()
            || own_offload != offload
        {
            return index as u16 - 1;
        }
    }
    most as u16
}
