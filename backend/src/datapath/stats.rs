//! What a shard counts, and how other threads read it.

use std::ops::Range;

use tcps_stack::{
    Direction, DropReason, FlowView, Frame, Histogram, Instant, MAX_PORTS, PortCounters, PortId,
    Usage,
};

use super::bill::Bill;
use super::packet::{Packets, RunId};
use super::talkers::Talkers;
use super::taps::{Fate, Label, Taps};
use crate::dev::held::Held;
use crate::dev::queue::{Outgoing, Refused};
use crate::dev::span::Spans;
use crate::dev::virtio::handshake::Registration;

/// The names of the classes, in the order of `as usize`.
pub const CLASSES: [&str; 3] = ["forwarding", "control", "ready"];

#[derive(Clone, Copy, Default)]
pub struct Volume {
    pub frames: u64,
    pub bytes: u64,
}

impl Volume {
    #[inline]
    fn add(&mut self, frames: u64, bytes: u64) {
        (self.frames, self.bytes) = (self.frames + frames, self.bytes + bytes);
    }
}

/// As tcps sees it: what a guest sends is received.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub received: Volume,
    pub sent: Volume,
    /// The PPE's time that the port has paid for.
    pub nanos: u64,
    /// By [`DropReason`].
    pub drops: [u64; DropReason::ALL.len()],
}

impl Traffic {
    pub(super) fn merge(&mut self, other: &Self) {
        self.received.add(other.received.frames, other.received.bytes);
        self.sent.add(other.sent.frames, other.sent.bytes);
        self.nanos += other.nanos;
        self.drops.iter_mut().zip(other.drops).for_each(|(sum, more)| *sum += more);
    }
}

#[derive(Clone, Copy, Default)]
pub struct ClassStats {
    /// Frames in its queues.
    pub depth: u32,
    /// How long the oldest frame of a queue had waited, at each of its turns.
    pub delay: Histogram,
}

/// Whose frames a port's are.
#[derive(Clone, Copy, Default)]
pub enum Party {
    /// Nobody is billed for them.
    #[default]
    Nobody,
    Guest(&'static Bill),
    Wire,
}

/// One shard's counters, and the taps that see what it counts.
pub struct Stats {
    pub ports: Box<[Traffic; MAX_PORTS]>,
    pub parties: Box<[Party; MAX_PORTS]>,
    pub classes: [ClassStats; 3],
    /// Frames copied to another shard.
    pub handoffs: u64,
    pub talkers: Talkers,
    pub taps: Taps,
}

impl Stats {
    pub fn new() -> Self {
        Self {
            ports: Box::new([Traffic::default(); MAX_PORTS]),
            parties: Box::new([Party::Nobody; MAX_PORTS]),
            classes: Default::default(),
            handoffs: 0,
            talkers: Talkers::new(),
            taps: Taps::new(),
        }
    }

    pub fn forget(&mut self, port: PortId) {
        self.ports[port.index()] = Traffic::default();
        self.parties[port.index()] = Party::Nobody;
        self.talkers.forget(port);
        self.taps.forget(port);
    }

    /// Counts the held frames from number `first` on.
    #[inline]
    pub fn on_received(&mut self, now: Instant, port: PortId, held: &Held, first: u32) {
        let numbers = (0..held.end().wrapping_sub(first)).map(|index| first.wrapping_add(index));
        self.ports[port.index()].received.add(numbers.len() as u64, held.bytes_from(first));
        if !self.taps.is_empty() && port != PortId::GONE && self.taps.want(port, false) {
            for (body, offload) in numbers.map(|number| held.get(number)) {
                if let Ok(offload) = offload {
                    let frames = &[Outgoing { offload, head: &[], body }];
                    self.tap(now, (PortId::GONE, port), Fate::Received, frames);
                }
            }
        }
    }

    /// Frames have gone from a `source`, as a [batch](super::tx::Batch) names it, to a port. Each had
    /// `tag_len` bytes more on the wire.
    #[inline]
    pub fn on_sent(
        &mut self,
        now: Instant,
        (source, to): (PortId, PortId),
        frames: &[Outgoing],
        tag_len: u32,
    ) {
        let bytes: usize = frames.iter().map(Outgoing::len).sum();
        self.ports[to.index()].sent.add(frames.len() as u64, bytes as u64);
        let on_wire = || frames.iter().map(|it| u64::from(it.wire_len(tag_len))).sum();
        let parties = [source, to].map(|port| self.parties[port.index()]);
        match parties {
            [Party::Guest(bill), Party::Wire] => bill.add(Direction::Out, on_wire()),
            [Party::Wire, Party::Guest(bill)] => bill.add(Direction::In, on_wire()),
            _ => {}
        }
        if source != to {
            let (guest, neighbour) = match parties {
                [_, Party::Wire] => ((source, Direction::Out), false),
                [from, _] => ((to, Direction::In), matches!(from, Party::Guest(_))),
            };
            self.talkers.on_frames(now, guest, (frames, bytes), || neighbour.then_some(source));
        }
        if !self.taps.is_empty() {
            self.tap(now, (source, to), Fate::Sent, frames);
        }
    }

    /// One of a guest's connections has taken a frame, which goes no further.
    #[inline]
    pub fn on_consumed(&mut self, (source, guest): (PortId, PortId), frame: &Frame, body: Spans) {
        if let [Party::Wire, Party::Guest(bill)] =
            [source, guest].map(|it| self.parties[it.index()])
        {
            let tag_len = if frame.vlan() == 0 { 0 } else { 4 };
            bill.add(Direction::In, Outgoing::of(frame, body).wire_len(tag_len).into());
        }
    }

    /// Counts a frame that tcps has made of a guest's socket ring, as if the guest had sent it.
    #[inline]
    pub fn on_taken(&mut self, now: Instant, port: PortId, frame: &Outgoing) {
        self.ports[port.index()].received.add(1, frame.len() as u64);
        if !self.taps.is_empty() {
            self.tap(now, (PortId::GONE, port), Fate::Received, &[*frame]);
        }
    }

    /// The port at which a frame counts that another did not take. A guest's counts at that guest if it
    /// was for an uplink.
    pub fn loser(&self, source: PortId, to: PortId) -> PortId {
        match [source, to].map(|port| self.parties[port.index()]) {
            [Party::Guest(_), Party::Wire] => source,
            _ => to,
        }
    }

    /// The kernel has turned down frames that were sent to an uplink.
    #[cold]
    pub fn on_refused(&mut self, uplink: PortId, Refused { source, frames, bytes }: Refused) {
        self.ports[self.loser(source, uplink).index()].drops[DropReason::Refused as usize] +=
            frames;
        if let Party::Guest(bill) = self.parties[source.index()] {
            bill.refund(bytes);
        }
    }

    #[cold]
    pub fn on_dropped(&mut self, now: Instant, port: PortId, reason: DropReason, frame: &Outgoing) {
        self.ports[port.index()].drops[reason as usize] += 1;
        self.tap(now, (PortId::GONE, port), Fate::Dropped(reason), &[*frame]);
    }

    /// The same for some of a run's frames. `held` is its ring's, if it is in one.
    #[cold]
    pub fn on_dropped_run(
        &mut self,
        time: Instant,
        (port, reason): (PortId, DropReason),
        (packets, run, held): (&Packets, RunId, Option<&Held>),
        places: Range<u16>,
    ) {
        self.ports[port.index()].drops[reason as usize] += places.len() as u64;
        if self.taps.want(port, true) {
            packets.each_frame(run, held, places, |frame, len| {
                let label = Label { time, port, fate: Fate::Dropped(reason), len: len as u32 };
                self.taps.record(label, PortId::GONE, frame);
            });
        }
    }

    #[cold]
    fn tap(
        &mut self,
        time: Instant,
        (source, port): (PortId, PortId),
        fate: Fate,
        frames: &[Outgoing],
    ) {
        if self.taps.want(port, matches!(fate, Fate::Dropped(_))) {
            for frame in frames {
                self.taps.record(
                    Label { time, port, fate, len: frame.len() as u32 },
                    source,
                    frame,
                );
            }
        }
    }
}

#[derive(Clone, Copy, Default)]
pub struct PortStats {
    /// Its devices that work.
    pub running: u32,
    pub traffic: Traffic,
    pub tcp: PortCounters,
    pub buffer_bytes: u64,
    pub module: Option<Registration>,
}

/// Sums over the shards.
pub struct ShardStats {
    pub ports: Vec<(PortId, PortStats)>,
    pub classes: [ClassStats; 3],
    pub usage: Usage,
    pub handoffs: u64,
    pub mac_flaps: u64,
}

impl ShardStats {
    pub fn new(ports: &[PortId]) -> Self {
        let ports = ports.iter().map(|&id| (id, PortStats::default())).collect();
        Self {
            ports,
            classes: Default::default(),
            usage: Usage::default(),
            handoffs: 0,
            mac_flaps: 0,
        }
    }

    /// Adds what a shard has counted for no one port.
    pub(super) fn add(&mut self, stats: &Stats, usage: Usage) {
        for (sum, class) in self.classes.iter_mut().zip(&stats.classes) {
            sum.depth += class.depth;
            sum.delay.merge(&class.delay);
        }
        self.handoffs += stats.handoffs;
        self.usage.flows += usage.flows;
        self.usage.buffer_bytes += usage.buffer_bytes;
        self.usage.macs = self.usage.macs.max(usage.macs);
    }
}

/// What a flow's queue is waiting for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    /// Buffers in its guest's ring.
    Guest,
    /// Its part of a rate, of an uplink or of a PPE.
    Share,
}

#[derive(Clone, Copy)]
pub struct FlowRow {
    pub view: FlowView,
    pub weight: u32,
    pub wait: Option<Wait>,
}
