//! What a shard counts, and how other threads read it.

use tcps_stack::{
    DropReason, FlowView, Histogram, Instant, MAX_PORTS, PortCounters, PortId, Usage,
};

use super::capture::Capture;
use crate::dev::held::Held;
use crate::dev::queue::Outgoing;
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

/// One shard's counters, and the captures that see what it counts.
pub struct Stats {
    pub ports: Box<[Traffic; MAX_PORTS]>,
    pub classes: [ClassStats; 3],
    /// Frames copied to another shard.
    pub handoffs: u64,
    pub captures: Box<[Option<Capture>; MAX_PORTS]>,
}

impl Stats {
    pub fn new() -> Self {
        Self {
            ports: Box::new([Traffic::default(); MAX_PORTS]),
            classes: Default::default(),
            handoffs: 0,
            captures: Box::new([const { None }; MAX_PORTS]),
        }
    }

    /// Counts the held frames from number `first` on.
    #[inline]
    pub fn on_received(&mut self, now: Instant, port: PortId, held: &Held, first: u32) {
        let numbers = (0..held.end().wrapping_sub(first)).map(|index| first.wrapping_add(index));
        self.ports[port.index()].received.add(numbers.len() as u64, held.bytes_from(first));
        if let Some(capture) = &mut self.captures[port.index()] {
            for (body, offload) in numbers.map(|number| held.get(number)) {
                if let Ok(offload) = offload {
                    capture.record(now, false, &Outgoing { offload, head: &[], body });
                }
            }
        }
    }

    #[inline]
    pub fn on_sent(&mut self, now: Instant, port: PortId, frames: &[Outgoing]) {
        let bytes: usize = frames.iter().map(Outgoing::len).sum();
        self.ports[port.index()].sent.add(frames.len() as u64, bytes as u64);
        if let Some(capture) = &mut self.captures[port.index()] {
            frames.iter().for_each(|frame| capture.record(now, true, frame));
        }
    }

    /// Counts a frame that tcps has made of a guest's socket ring, as if the guest had sent it.
    #[inline]
    pub fn on_taken(&mut self, now: Instant, port: PortId, frame: &Outgoing) {
        self.ports[port.index()].received.add(1, frame.len() as u64);
        if let Some(capture) = &mut self.captures[port.index()] {
            capture.record(now, false, frame);
        }
    }

    pub fn on_dropped(&mut self, port: PortId, reason: DropReason, count: u16) {
        self.ports[port.index()].drops[reason as usize] += u64::from(count);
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
