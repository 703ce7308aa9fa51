//! What a shard counts, and how other threads read it.

use tcps_stack::{DropReason, FlowId, FlowView, Histogram, Leg, PortCounters, PortId, Usage};

use super::gates::{Gate, Way};
use super::{Shard, queues};

/// The names of the classes, in the order of `as usize`.
pub const CLASSES: [&str; 3] = ["forwarding", "control", "ready"];

#[derive(Clone, Copy, Default)]
pub struct Volume {
    pub frames: u64,
    pub bytes: u64,
}

impl Volume {
    #[inline]
    pub fn count(&mut self, len: usize) {
        self.frames += 1;
        self.bytes += len as u64;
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
    pub fn drop(&mut self, reason: DropReason) {
        self.drops[reason as usize] += 1;
    }

    fn merge(&mut self, other: &Self) {
        for (sum, more) in [(&mut self.received, other.received), (&mut self.sent, other.sent)] {
            (sum.frames, sum.bytes) = (sum.frames + more.frames, sum.bytes + more.bytes);
        }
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

#[derive(Clone, Copy, Default)]
pub struct PortStats {
    /// Its devices that work, and those that have failed.
    pub running: u32,
    pub failed: u32,
    pub traffic: Traffic,
    pub tcp: PortCounters,
    pub buffer_bytes: u64,
}

/// Sums over the shards.
pub struct ShardStats {
    pub ports: Vec<(PortId, PortStats)>,
    pub classes: [ClassStats; 3],
    pub usage: Usage,
}

impl ShardStats {
    pub fn new(ports: &[PortId]) -> Self {
        let ports = ports.iter().map(|&id| (id, PortStats::default())).collect();
        Self { ports, classes: Default::default(), usage: Usage::default() }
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

impl Shard {
    pub fn add_stats(&mut self, mut stats: ShardStats) -> ShardStats {
        for (id, sum) in &mut stats.ports {
            let port = &mut self.ports[*id];
            for attachment in &mut port.attachments {
                attachment.device.collect_drops(&mut port.traffic.drops);
                *if attachment.failed { &mut sum.failed } else { &mut sum.running } += 1;
            }
            sum.traffic.merge(&port.traffic);
            sum.tcp.merge(self.stack.counters(*id));
            sum.buffer_bytes += self.stack.buffer_bytes(*id);
        }
        for (sum, class) in stats.classes.iter_mut().zip(&self.classes) {
            sum.depth += class.depth;
            sum.delay.merge(&class.delay);
        }
        let (sum, usage) = (&mut stats.usage, self.stack.usage());
        (sum.flows, sum.buffer_bytes) =
            (sum.flows + usage.flows, sum.buffer_bytes + usage.buffer_bytes);
        sum.macs = sum.macs.max(usage.macs);
        stats
    }

    /// Looks at as many flow numbers from `first` on as `rows` has room for. Also returns whether
    /// there are more.
    pub fn list_flows(&mut self, first: u32, mut rows: Vec<FlowRow>) -> (Vec<FlowRow>, bool) {
        let end = self.stack.flow_bound().min(first + rows.capacity() as u32);
        for flow in (first..end).map(FlowId) {
            let Some(view) = self.stack.view(self.now, flow) else { continue };
            let both = Leg::BOTH.map(|leg| queues::of_flow(flow, leg));
            let gate = both.iter().find_map(|&queue| self.scheduler.gate_of(queue));
            let wait = gate.map(|gate| match Gate(gate).way() {
                Way::To(port) if !port.is_uplink() && !self.ports[port].has_room() => Wait::Guest,
                _ => Wait::Share,
            });
            rows.push(FlowRow { view, weight: self.scheduler.weight(both[0]), wait });
        }
        (rows, end < self.stack.flow_bound())
    }
}
