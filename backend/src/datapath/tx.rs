//! The last stage: the ports' transmit queues, and the rings to other shards.
//!
//! It picks a port's queue for a frame, adds the VLAN tag for an uplink or a trunk, and flushes what has been
//! written. It also knows how each [`Resource`] stands. [`output`](super::output) decides what may be sent.

use std::ops::{Index, IndexMut};
use std::os::fd::BorrowedFd;

use tcps_stack::{
    DropReason, Frame, GsoKind, HEAD_LEN, Instant, MAX_PORTS, Micros, Offload, Offloads, PortId,
    Route, Shard, Target, VLAN_BITS, flow_hash,
};

use super::handoff::Outbox;
use super::large_frames::{LargeFrames, Sender};
use super::meter::Meter;
use super::resource::{Resource, Supply};
use super::shared::{Event, SharedState};
use super::stats::Stats;
use crate::dev::queue::{Envelope, Outgoing, SendError, TxQueue};
use crate::dev::span::Spans;

/// How long switched frames wait for a port that takes none.
pub const STALL_TIMEOUT: Micros = 100_000;
/// Some versions of Linux refuse a large frame with more.
const MOST_DATAGRAMS: usize = 64;
/// Linux's e1000 keeps 24 descriptors free for the next frame, and can hang at one that needs more. It takes
/// one for 4 KB, or for every two to four segments that are smaller than 1 KB.
const MOST_SEGMENTS: u32 = 64;
const MOST_SMALL_SEGMENTS: u32 = 32;
/// The e1000 and e1000e take a checksum's place as one byte, and a VLAN tag may still move it.
const LAST_CHECKSUM_PLACE: u16 = u8::MAX as u16 - 4;

/// A device's transmit queue.
pub struct Sink {
    queue: Box<dyn TxQueue>,
    /// The least that the frames sent since the last flush allow between two interrupts.
    gap: Micros,
    is_in_use: bool,
}

impl Sink {
    pub fn new(queue: Box<dyn TxQueue>) -> Self {
        Self { queue, gap: Micros::MAX, is_in_use: false }
    }
}

#[derive(Default)]
pub struct Port {
    /// Those of its queues that are on this shard.
    sinks: Vec<Sink>,
    /// While it has devices, the shard of the first.
    pub home: Option<u8>,
    pub is_uplink: bool,
    pub offloads: Offloads,
    /// Whether its devices take large frames of UDP, and whether it may get them.
    pub takes_large_datagrams: bool,
    pub may_get_large_datagrams: bool,
    /// The VLAN whose frames it gets without a tag.
    pub vlan: u16,
    pub large_frames: LargeFrames,
    /// For an uplink: the most segments that its NIC says it can make of one frame.
    pub nic_segments: Option<u32>,
    pub is_shaped: bool,
    /// What is owed goes ahead of every cap, since its guest is about to leave.
    pub hurries: bool,
    pub coalesces: bool,
    /// Since when frames have found no room.
    full_since: Option<Instant>,
    was_stalled: bool,
    is_dirty: bool,
    /// Its buffers have been costly to fill, so it takes nothing until it has paid for that.
    is_resting: bool,
}

impl Port {
    /// Whether a frame can go to it as it is.
    #[inline]
    pub fn accepts(&self, now: Instant, frame: &Frame, sender: impl Fn() -> Sender) -> bool {
        let offload = frame.offload();
        let Some(gso) = offload.gso else {
            let is_in_reach =
                |(start, field): (u16, u16)| start.saturating_add(field) <= LAST_CHECKSUM_PLACE;
            return self.offloads.accept(offload) && offload.checksum.is_none_or(is_in_reach);
        };
        let suits_nic = |most| frame.nic_segments().is_some_and(|count| count <= most);
        let is_known = match gso.kind {
            GsoKind::Udp => {
                self.takes_large_datagrams
                    && self.may_get_large_datagrams
                    && offload.checksum.is_some()
                    && !gso.ecn
                    && frame.size() <= MOST_DATAGRAMS * usize::from(gso.size)
                    && !self.large_frames.were_dropped(sender())
            }
            GsoKind::Tcp4 | GsoKind::Tcp6 => self.offloads.accept(offload),
        };
        is_known
            && !frame.must_be_cut()
            && self.most_segments(gso.size.into()).is_none_or(suits_nic)
            && self.large_frames.are_allowed(now, sender())
    }

    /// For an uplink: the most segments of a size that its NIC is asked to make of one frame.
    #[inline]
    pub fn most_segments(&self, size: u32) -> Option<u32> {
        let most = if size < 1024 { MOST_SMALL_SEGMENTS } else { MOST_SEGMENTS };
        self.nic_segments.map(|own| own.min(most))
    }

    /// Whether it has taken nothing for so long that no switched frame waits for it.
    pub fn is_stalled(&self, now: Instant) -> bool {
        self.full_since.is_some_and(|since| now >= since + STALL_TIMEOUT)
    }

    pub fn has_one_queue(&self) -> bool {
        self.sinks.len() <= 1
    }

    pub fn is_running(&self) -> bool {
        self.home.is_some() && self.sinks.iter().all(|sink| !sink.queue.has_failed())
    }

    /// Whether a send that found no room is worth trying again.
    pub fn has_room(&mut self) -> bool {
        self.home.is_some()
            && !self.is_resting
            && self.sinks.iter_mut().all(|sink| sink.queue.has_room())
    }

    /// The queue for a frame, if one on this shard will do. A flow stays with one.
    #[inline]
    fn choose(&mut self, frame: &Outgoing, is_home: bool) -> Option<usize> {
        if is_home && self.sinks.len() == 1 {
            return Some(0);
        }
        self.sinks
            .iter_mut()
            .for_each(|sink| sink.is_in_use = sink.is_in_use || sink.queue.is_in_use());
        let mut in_use = (0..self.sinks.len()).filter(|&at| self.sinks[at].is_in_use);
        match in_use.clone().count() {
            0 => is_home.then_some(0),
            // The hash's low bits have chosen the shard.
            count => in_use.nth((flow_hash(frame.head, frame.len()) >> 12) as usize % count),
        }
    }
}

/// Frames for one port, and of one flow unless it [has one queue](Port::has_one_queue). The first has all its headers in its head.
#[derive(Clone, Copy)]
pub struct Batch<'a> {
    /// The port that they come from. It is [`PortId::GONE`] for those that tcps makes for a guest.
    pub source: PortId,
    pub to: PortId,
    /// As in [`Frame::tag`].
    pub tag: u16,
    /// Their interrupt may come this long after the last.
    pub gap: Micros,
    pub frames: &'a [Outgoing<'a>],
}

pub struct Tx {
    pub place: Shard,
    pub shared: &'static SharedState,
    ports: Box<[Port; MAX_PORTS]>,
    /// Those that have been configured, in order.
    pub known: Vec<PortId>,
    /// Those that are to be flushed. No other is visited at the end of a turn.
    dirty: Vec<PortId>,
    /// Those that are resting, and the one that has just begun to.
    resting: Vec<PortId>,
    pub strained: Option<PortId>,
    /// A queue has asked to be flushed again soon.
    must_retry: bool,
    /// By shard.
    outboxes: Vec<Option<Outbox>>,
}

impl Tx {
    pub fn new(place: Shard, shared: &'static SharedState, outboxes: Vec<Option<Outbox>>) -> Self {
        Self {
            place,
            shared,
            ports: Box::new(std::array::from_fn(|_| Port::default())),
            known: Vec::with_capacity(MAX_PORTS),
            dirty: Vec::with_capacity(MAX_PORTS),
            resting: Vec::with_capacity(MAX_PORTS),
            strained: None,
            must_retry: false,
            outboxes,
        }
    }

    /// Gives a port other queues, and returns those that it had, flushed.
    pub fn replace(&mut self, now: Instant, id: PortId, new: Vec<Sink>) -> Vec<Sink> {
        for sink in &mut self[id].sinks {
            sink.queue.flush(now, None);
        }
        self.mark_dirty(id);
        std::mem::replace(&mut self[id].sinks, new)
    }

    /// Sends frames that their port [accepts](Offloads::accept). Returns how many are done with, or,
    /// if none is, what they must wait for.
    #[inline(always)]
    pub fn send(
        &mut self,
        now: Instant,
        batch: Batch,
        stats: &mut Stats,
    ) -> Result<usize, Resource> {
        let Batch { source, to, tag, gap, frames } = batch;
        let port = &mut self.ports[to.index()];
        let home = port.home.filter(|_| !port.is_resting).ok_or(Resource::To(to))?;
        let Some(at) = port.choose(&frames[0], home == self.place.index) else {
            return self.hand_off(home, Envelope::Deliver { source, to }, tag, frames, stats);
        };
        let sink = &mut port.sinks[at];
        if port.is_uplink {
            sink.queue.set_source(source);
        }
        let (count, error) = if tag != 0 && tag & VLAN_BITS != port.vlan {
            send_tagged(now, batch, &mut *sink.queue, stats)
        } else {
            let (count, error) = sink.queue.send_all(frames);
            stats.on_sent(now, (source, to), &frames[..count], if port.vlan == 0 { 0 } else { 4 });
            (count, error)
        };
        if sink.queue.take_strain() {
            (port.is_resting, self.strained) = (true, Some(to));
            self.resting.push(to);
        }
        if count > 0 {
            (sink.gap, port.full_since, port.was_stalled) = (sink.gap.min(gap), None, false);
            self.mark_dirty(to);
        }
        match error {
            Some(SendError::TooLong) => {
                stats.on_dropped(now, stats.loser(source, to), DropReason::TooLong, &frames[count]);
                Ok(count + 1)
            }
            Some(SendError::Full) if count == 0 => Err(Resource::To(to)),
            _ => Ok(count),
        }
    }

    /// Whether a frame can go from one port to another as it is, with no cap to keep.
    #[inline(always)]
    pub fn is_plain_way(&self, now: Instant, (from, to): (PortId, PortId), frame: &Frame) -> bool {
        !self[from].is_shaped
            && !self[to].is_shaped
            && self[to].accepts(now, frame, || self.sender(from))
    }

    #[inline]
    pub fn sender(&self, port: PortId) -> Sender {
        if self[port].is_uplink { Sender::Wire } else { Sender::Guest(port) }
    }

    /// Shows a frame to the watch over its sender's [large frames](LargeFrames).
    #[inline]
    pub fn watch_sender(&mut self, now: Instant, route: &Route, frame: &Frame) {
        let Target::Port(to) = route.target else { return };
        if !self[route.ingress].large_frames.is_watching() {
            return;
        }
        let (to, watch) = (self.sender(to), &mut self[route.ingress].large_frames);
        if let Some(takes) = watch.on_received(now, to, frame.head()) {
            self.shared.tell(Event::LargeFrames(route.ingress, takes));
        }
    }

    /// Sends frames to another shard. Returns as [`send`](Self::send) does.
    pub fn hand_off(
        &mut self,
        shard: u8,
        envelope: Envelope,
        tag: u16,
        frames: &[Outgoing],
        stats: &mut Stats,
    ) -> Result<usize, Resource> {
        let outbox = self.outbox(shard);
        let count = frames.iter().take_while(|frame| outbox.send(envelope, tag, frame)).count();
        stats.handoffs += count as u64;
        if count > 0 { Ok(count) } else { Err(Resource::Handoff(shard)) }
    }

    /// Tells the other shards that a frame's source is on a port.
    pub fn announce(&mut self, port: PortId, frame: &Frame) {
        let head = Outgoing { offload: Offload::NONE, head: frame.head(), body: Spans::EMPTY };
        for outbox in self.outboxes.iter_mut().flatten() {
            // If there is no room, the next reminder will do.
            outbox.send(Envelope::Announce { port }, frame.tag(), &head);
        }
    }

    /// Publishes what was sent to the guests and to other shards. They can then be at work while the
    /// uplinks' system calls take their time.
    #[inline]
    pub fn flush_guests(&mut self, now: Instant, stats: &mut Stats) {
        self.outboxes.iter_mut().flatten().for_each(Outbox::flush);
        self.must_retry = false;
        self.flush(now, false, stats);
    }

    #[inline]
    pub fn flush_uplinks(&mut self, now: Instant, stats: &mut Stats) {
        self.flush(now, true, stats);
    }

    /// Lets the resting ports go on that have paid.
    #[inline]
    pub fn end_rests(&mut self, meter: &Meter) {
        self.resting.retain(|&id| {
            self.ports[id.index()].is_resting = meter.is_barred(id);
            meter.is_barred(id)
        });
    }

    /// How a resource stands, for the queues that are blocked on it.
    pub fn supply(&mut self, now: Instant, resource: Resource) -> Supply {
        let mut has_just_stalled = false;
        let has_room = match resource {
            Resource::From(_) => true,
            Resource::Handoff(shard) => self.outbox(shard).has_room(),
            Resource::To(id) => {
                let port = &mut self[id];
                let has_room = port.has_room();
                port.full_since = port.full_since.or(Some(now)).filter(|_| !has_room);
                let is_stalled = port.is_stalled(now);
                has_just_stalled =
                    !std::mem::replace(&mut port.was_stalled, is_stalled) && is_stalled;
                has_room
            }
        };
        let (shaper, shard) = (self.shared.shaper(resource), self.place.index);
        shaper.inspect(|shaper| shaper.set_waiting(shard, has_room));
        match has_room && shaper.is_none_or(|shaper| shaper.allows(now, shard)) {
            true => Supply::Available,
            false if has_just_stalled => Supply::Stalled,
            false => Supply::Exhausted,
        }
    }

    /// Asks to be woken when the `awaited` resources are available, and returns when it needs a turn
    /// in any case. What rings no doorbell is looked at again at `retry`.
    pub fn arm(
        &mut self,
        now: Instant,
        retry: Instant,
        awaited: impl Iterator<Item = Resource>,
    ) -> Instant {
        let sinks = self.dirty.iter().flat_map(|id| &self.ports[id.index()].sinks);
        let interrupt_at = sinks.map(|sink| sink.queue.deadline()).min().unwrap_or(Instant::NEVER);
        let flush_at = if self.must_retry { retry } else { Instant::NEVER };
        let available_at = |resource: Resource| {
            if let Resource::To(id) = resource
                && let port = &mut self.ports[id.index()]
                && !port.has_room()
            {
                return match port
                    .sinks
                    .iter_mut()
                    .all(|sink| sink.queue.has_room() || sink.queue.arm())
                {
                    false => now,
                    true if port.was_stalled => Instant::NEVER,
                    true => port.full_since.unwrap_or(now) + STALL_TIMEOUT,
                };
            }
            match (resource, self.shared.shaper(resource).map(|shaper| shaper.free_at())) {
                (_, Some(free_at)) if free_at > now => free_at,
                // A shaper that is free is being used by another shard.
                (Resource::Handoff(_), _) | (_, Some(_)) => retry,
                (_, None) => now,
            }
        };
        awaited.map(available_at).fold(interrupt_at.min(flush_at), Instant::min)
    }

    /// Ends what [`arm`](Self::arm) has asked for.
    pub fn disarm(&mut self, awaited: impl Iterator<Item = Resource>) {
        for resource in awaited {
            if let Resource::To(id) = resource {
                self[id].sinks.iter_mut().for_each(|sink| sink.queue.disarm());
            }
        }
    }

    pub fn doorbells(&self, id: PortId) -> impl Iterator<Item = BorrowedFd<'_>> {
        self[id].sinks.iter().flat_map(|sink| sink.queue.doorbells()).flatten()
    }

    #[inline]
    fn flush(&mut self, now: Instant, uplinks: bool, stats: &mut Stats) {
        self.dirty.retain(|id| {
            let port = &mut self.ports[id.index()];
            if port.is_uplink == uplinks {
                port.is_dirty = false;
                for Sink { queue, gap, .. } in &mut port.sinks {
                    let gap = Some(std::mem::replace(gap, Micros::MAX)).filter(|_| port.coalesces);
                    let must_retry = !queue.flush(now, gap);
                    self.must_retry |= must_retry;
                    while uplinks && let Some(refused) = queue.take_refused() {
                        stats.on_refused(*id, refused);
                    }
                    port.is_dirty |= must_retry || queue.deadline() != Instant::NEVER;
                }
            }
            port.is_dirty
        });
    }

    #[inline]
    fn mark_dirty(&mut self, id: PortId) {
        if !std::mem::replace(&mut self[id].is_dirty, true) {
            self.dirty.push(id);
        }
    }

    fn outbox(&mut self, shard: u8) -> &mut Outbox {
        self.outboxes[usize::from(shard)].as_mut().expect("no frame is handed off to its own shard")
    }
}

/// Sends frames with their VLAN's tag. Returns as [`TxQueue::send_all`] does.
fn send_tagged(
    now: Instant,
    batch: Batch,
    queue: &mut dyn TxQueue,
    stats: &mut Stats,
) -> (usize, Option<SendError>) {
    let mut tagged = [0; HEAD_LEN + 4];
    tagged[12..16].copy_from_slice(&(0x8100 << 16 | u32::from(batch.tag)).to_be_bytes());
    for (count, &Outgoing { mut offload, head, body }) in batch.frames.iter().enumerate() {
        tagged[..12].copy_from_slice(&head[..12]);
        tagged[16..head.len() + 4].copy_from_slice(&head[12..]);
        offload.checksum = offload.checksum.map(|(start, field)| (start.saturating_add(4), field));
        let frame = Outgoing { offload, head: &tagged[..head.len() + 4], body };
        if let Err(error) = queue.send(&frame) {
            return (count, Some(error));
        }
        stats.on_sent(now, (batch.source, batch.to), &[frame], 0);
    }
    (batch.frames.len(), None)
}

impl Index<PortId> for Tx {
    type Output = Port;

    #[inline]
    fn index(&self, id: PortId) -> &Port {
        &self.ports[id.index()]
    }
}

impl IndexMut<PortId> for Tx {
    #[inline]
    fn index_mut(&mut self, id: PortId) -> &mut Port {
        &mut self.ports[id.index()]
    }
}
