//! A shard: one PPE's worth of rings and flows, and the one path that all their frames take.
//!
//! ```text
//!  Rx::poll ─> Classifier ─> Queues ─> Processor ─> Output ─> Tx
//!   a burst     runs with     a turn    the stack    shaping,   devices,
//!               a route                              flooding   tags
//! ```
//!
//! [`Shard`] owns the stages and calls them in that order; none of them knows it. Shards share
//! nothing but the atomics of [`SharedState`] and the [`handoff`] rings.

mod admission;
pub mod bill;
mod classify;
mod early_fragments;
mod flow_output;
mod handoff;
mod large_frames;
mod meter;
pub mod mirrors;
mod modules;
mod output;
mod packet;
mod process;
mod queues;
mod resource;
mod reversals;
mod room;
mod rx;
mod shaper;
pub mod shared;
pub mod stats;
pub mod talkers;
pub mod taps;
mod tx;
mod vector;

#[cfg(test)]
pub mod tests;

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::Result;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use tcps_stack::{
    DropReason, FlowId, Instant, Leg, Limits, Membership, Micros, MoveBackReason, Offloads,
    PortConfig, PortId, RunKey, Segmenter, Stack,
};

use crate::config::{Admission, Policy};
use crate::dev::queue::{Device, Fault};
use admission::Admitter;
use bill::Bill;
use classify::Classifier;
use early_fragments::EarlyFragments;
use flow_output::FlowOutput;
use meter::Meter;
use mirrors::{Mirror, Mirrors};
use modules::Modules;
use output::{Budget, Output};
use packet::{MAX_RUN_LEN, Packets};
use process::{Heads, Processor, TURN_BUDGET};
use queues::Queues;
use resource::Resource;
use reversals::Reversals;
use rx::{Rx, Source};
use shared::SharedState;
use stats::{FlowRow, Party, ShardStats, Stats, Wait};
use talkers::Talker;
use taps::{Purpose, Tap, Taps};
use tx::{Sink, Tx};
use vector::Vector;

const TIMER_BATCH: usize = 256;
/// Frames of no connection can come without end, and one can cost a hundred times another. So only
/// as many are served in a turn as have lately taken this many nanoseconds, and at least so many.
const FLOWLESS_TIME: u64 = 20_000;
/// Each turn polls every port, so where there are many it may take this long for each.
const FLOWLESS_TIME_PER_PORT: u64 = 5_000;
const LEAST_FLOWLESS: u32 = 4;
/// How soon something that rings no doorbell is looked at again, at first and at most.
const RETRY: (Micros, Micros) = (50, 10_000);

/// What the operator chose for a port or an uplink.
#[derive(Clone, Copy, Default)]
pub struct Settings {
    pub weight: u32,
    /// Bits a second to it and from it, or zero for no cap.
    pub rates: [u64; 2],
    /// The bytes that may pass at once after a pause, or zero for a few milliseconds' worth.
    pub burst: u64,
    pub bill: Option<&'static Bill>,
    pub admission: Admission,
    /// Interrupts that can wait do.
    pub coalesces: bool,
    /// What is owed goes ahead of every cap, since its guest is about to leave.
    pub hurries: bool,
    pub offloads_routed: bool,
    pub allows_socket_rings: bool,
    /// Its guest may get large frames of UDP. An uplink always may.
    pub large_datagrams: bool,
    pub membership: Membership,
    /// Its guest gets no large frames, whatever its driver has said.
    pub cuts_all: bool,
    /// For an uplink: the most segments that its NIC says it can make of one frame.
    pub nic_segments: Option<u32>,
    pub stack: PortConfig,
}

/// A port's devices on one shard. Another thread makes and frees them, as a PPE may do neither.
#[derive(Default)]
pub struct Devices {
    sources: Vec<Source>,
    sinks: Vec<Sink>,
}

impl Devices {
    pub fn push(&mut self, device: Device) {
        self.sources.push(Source::new(device.rx));
        self.sinks.extend(device.tx.map(Sink::new));
    }

    /// Why some of them have stopped working.
    pub fn faults(&self) -> impl Iterator<Item = Fault> {
        self.sources.iter().filter_map(|source| source.fault)
    }
}

pub struct Shard {
    pub stack: Stack<'static>,
    pub shared: &'static SharedState,
    rx: Rx,
    packets: Packets,
    queues: Queues,
    admitter: Admitter,
    early: EarlyFragments,
    modules: Modules,
    mirrors: Mirrors,
    tx: Tx,
    meter: Meter,
    stats: Stats,
    segmenter: Segmenter,
    heads: Heads,
    vector: Vector,
    doorbells: Epoll,
    /// The part of [`TURN_BUDGET`] that fits in [`FLOWLESS_TIME`].
    flowless_budget: u32,
    pub reversals: Reversals,
    /// As of the start of the turn.
    pub now: Instant,
}

impl Shard {
    /// One shard for each arena.
    pub fn build(
        shared: &'static SharedState,
        policy: Policy,
        limits: Limits,
        arenas: Vec<&'static mut [u8]>,
        durable: bool,
    ) -> Result<Vec<Box<Self>>> {
        let (count, mut shards) = (arenas.len() as u8, Vec::new());
        for ((index, arena), (outboxes, inboxes)) in (0..).zip(arenas).zip(handoff::mesh(count)?) {
            let place = tcps_stack::Shard { index, count };
            let mut shard = Box::new(Self {
                stack: Stack::new(limits, place, arena, durable),
                shared,
                rx: Rx::new(shared),
                packets: Packets::new(),
                queues: Queues::new(policy, place, limits),
                admitter: Admitter::new(),
                tx: Tx::new(place, shared, outboxes),
                early: EarlyFragments::new(),
                modules: Modules::new(),
                mirrors: Mirrors::new(),
                meter: Meter::new(),
                stats: Stats::new(),
                segmenter: Segmenter::default(),
                heads: [[0; RunKey::MAX_HEAD_LEN]; MAX_RUN_LEN],
                doorbells: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
                flowless_budget: TURN_BUDGET,
                vector: Vector::default(),
                reversals: Reversals::NONE,
                now: Instant(0),
            });
            let sources = inboxes.into_iter().map(Source::new).collect();
            let (_, is_watched) =
                shard.replace(PortId::GONE, Devices { sources, sinks: Vec::new() });
            anyhow::ensure!(is_watched, "cannot join the shards");
            shards.push(shard);
        }
        Ok(shards)
    }

    pub fn index(&self) -> usize {
        self.tx.place.index.into()
    }

    /// Figure 2 of the paper, once. Returns the nanoseconds that it took by `clock`, or zero if
    /// there was nothing to do.
    #[inline]
    pub fn turn(&mut self, clock: impl Fn() -> u64) -> u64 {
        let start = clock();
        self.now = Instant(start / 1000);
        let now = self.now;
        self.meter.begin_turn(start);
        self.stats.talkers.check_quiet(now);

        // The event handler and the demultiplexer fill the receive queues.
        let (mut classifier, rx, stats, meter) = self.classifier();
        let received = rx.poll(now, stats, (meter, &clock), |burst, stats, meter| {
            classifier.take(burst, stats, meter)
        });
        classifier.expire_early(stats);
        let received = received + self.poll_channels(&clock);
        let has_reviewed = self.stack.review_filters(now);
        if has_reviewed {
            self.meter.end_lap(clock());
        }
        self.wake_timers();

        // The scheduler picks a queue, and the packet processing thread serves it. Queues that are
        // blocked have a budget of their own, since they do not compete for the PPE.
        let (sorted, mut strain) = (self.meter.lap_start(), 0);
        let deferred = std::mem::take(&mut self.vector.deferred).min(3 * TURN_BUDGET);
        let (mut processor, mut work, mut payer) = (self.processor(), [0; 2], None);
        for (is_blocked, work) in [false, true].into_iter().zip(&mut work) {
            while *work < TURN_BUDGET + if is_blocked { 0 } else { deferred } {
                let Output { queues, tx, meter, .. } = &mut processor.output;
                let turn = match is_blocked {
                    false => queues.next_turn(),
                    true => queues.next_unblocked(|resource| tx.supply(now, resource)),
                };
                let Some(turn) = turn else { break };
                let next = queues.payer(turn.queue);
                if payer.replace(next).is_some_and(|last| last != next) {
                    meter.end_lap(clock());
                }
                *work += processor.serve(turn);
                if let Some(port) = processor.output.tx.strained.take() {
                    strain += processor.output.meter.end_lap_for(clock(), port);
                }
            }
        }
        self.queues.end_round(|resource| self.shared.stop_waiting(resource, self.tx.place.index));
        let is_idle = received == 0 && work == [0; 2] && !has_reviewed && !self.serve_mirrors();

        self.end_lap_if_any(&clock);
        self.rx.release(now, &mut self.packets, &self.queues, &mut self.meter);
        self.end_lap_if_any(&clock);
        self.modules.wake(now, &mut self.stack, &mut self.tx, &mut self.stats);
        self.tx.flush_guests(now, &mut self.stats);
        if !self.meter.unflushed.is_empty() {
            self.meter.end_lap(clock());
        }
        self.tx.flush_uplinks(now, &mut self.stats);
        let end = if is_idle { self.meter.lap_start() } else { clock() };
        work[0] += std::mem::take(&mut self.vector.joined) * TURN_BUDGET / self.flowless_budget;
        // One port's costly ring must not shorten the others' turns.
        self.settle(end, end - sorted - strain, work);
        if is_idle { 0 } else { (end - start).max(1) }
    }

    /// Makes the flows runnable that guests have news for on their socket rings. Returns how many guests had any.
    #[inline]
    fn poll_channels(&mut self, clock: &impl Fn() -> u64) -> usize {
        let mut count = 0;
        for &port in self.stack.channels() {
            let wake = |flow| {
                self.queues.wake_flow(&self.stack, flow, Leg::Guest);
                self.reversals.note(port, true);
                self.admitter.on_established(port, 1);
            };
            if !self.meter.is_barred(port) && self.stack.poll_channel(port, wake) {
                self.meter.lap.add(port, 1);
                self.meter.hold_liable(port);
                self.meter.end_lap(clock());
                count += 1;
            }
        }
        count
    }

    /// Returns whether any copy has gone.
    #[inline]
    fn serve_mirrors(&mut self) -> bool {
        let Self { tx, queues, stats, meter, segmenter, .. } = self;
        let output = &mut Output {
            now: self.now,
            tx,
            queues,
            stats,
            meter,
            segmenter,
            budget: Budget::NONE,
        };
        self.mirrors.have_copies() && self.mirrors.serve(output)
    }

    #[inline]
    fn end_lap_if_any(&mut self, clock: &impl Fn() -> u64) {
        if !self.meter.lap.is_empty() {
            self.meter.end_lap(clock());
        }
    }

    #[inline]
    fn classifier(&mut self) -> (Classifier<'_>, &mut Rx, &mut Stats, &mut Meter) {
        let classifier = Classifier {
            has_backlog: self.queues.has_runnable(),
            now: self.now,
            shared: self.shared,
            stack: &mut self.stack,
            packets: &mut self.packets,
            queues: &mut self.queues,
            admitter: &mut self.admitter,
            early: &mut self.early,
            modules: &mut self.modules,
            tx: &mut self.tx,
            segmenter: &mut self.segmenter,
            reversals: &mut self.reversals,
            vector: &mut self.vector,
            most_for_wire: self.flowless_budget,
        };
        (classifier, &mut self.rx, &mut self.stats, &mut self.meter)
    }

    #[inline]
    fn processor(&mut self) -> Processor<'_> {
        let Self {
            stack, rx, packets, admitter, heads, tx, queues, stats, meter, segmenter, ..
        } = self;
        let output =
            Output { now: self.now, tx, queues, stats, meter, segmenter, budget: Budget::NONE };
        let flowless_budget = self.flowless_budget;
        Processor { stack, rx, packets, admitter, heads, output, flowless_budget }
    }

    #[inline]
    fn wake_timers(&mut self) {
        self.admitter.wake(self.now, &mut self.queues);
        for _ in 0..TIMER_BATCH {
            let Some(flow) = self.stack.poll_timer(self.now) else { return };
            self.queues.wake_flow(&self.stack, flow, Leg::Guest);
        }
    }

    /// Ports pay for the time that their work took, the kernel's part included. Serving took `nanos`.
    #[inline]
    fn settle(&mut self, end: u64, nanos: u64, [work, unblocked]: [u32; 2]) {
        self.meter.end_turn(end, work >= TURN_BUDGET, &mut self.queues, &mut self.stats);
        self.tx.end_rests(&self.meter);
        if work + unblocked >= TURN_BUDGET {
            let nanos = nanos * u64::from(TURN_BUDGET) / u64::from(work.max(TURN_BUDGET));
            self.flowless_budget =
                match nanos > FLOWLESS_TIME.max(FLOWLESS_TIME_PER_PORT * self.rx.ports() as u64) {
                    true => (self.flowless_budget * 3 / 4).max(LEAST_FLOWLESS),
                    false => (self.flowless_budget + 1).min(TURN_BUDGET),
                };
        }
    }

    // Sleeping.

    /// Asks for its doorbells to ring, and returns the longest that it may be left alone. It has had
    /// nothing to do for `quiet`.
    pub fn arm(&mut self, quiet: Duration) -> Duration {
        // A turn that has served nothing may still have unblocked some queues.
        if self.queues.has_runnable() || self.stack.set_asleep(true) {
            return Duration::ZERO;
        }
        let pause =
            u32::try_from(quiet.as_micros() / 4).unwrap_or(u32::MAX).clamp(RETRY.0, RETRY.1);
        let wake_at = (self.stack.next_timer().min(self.admitter.retry_at))
            .min(self.early.next_expiry)
            .min(if self.mirrors.have_copies() { self.now + pause } else { Instant::NEVER })
            .min(self.rx.arm(self.now))
            .min(self.tx.arm(self.now, self.now + pause, self.queues.awaited()));
        Duration::from_micros(wake_at.since(self.now).into())
    }

    pub fn disarm(&mut self) {
        self.stack.set_asleep(false);
        self.rx.disarm();
        self.tx.disarm(self.queues.awaited());
    }

    /// Readable when one of its doorbells has rung.
    pub fn doorbells(&self) -> BorrowedFd<'_> {
        self.doorbells.0.as_fd()
    }

    /// Forgets that they have.
    pub fn clear_doorbells(&self) {
        let _ = self.doorbells.wait(&mut [EpollEvent::empty(); 64], 0u8);
    }

    /// Adds a doorbell. It is edge-triggered, so it is never read: a VMM could make that block.
    pub fn watch(&self, doorbell: BorrowedFd) -> nix::Result<()> {
        self.doorbells.add(doorbell, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, 0))
    }

    // What other threads have it do, between two turns. Whatever must be freed is returned to them.

    pub fn configure(&mut self, id: PortId, settings: Settings) {
        self.stack.set_membership(self.now, id, &settings.membership);
        self.stack.configure(self.now, id, settings.stack);
        self.stack.set_offload_routed(id, settings.offloads_routed);
        self.modules.0[id.index()].is_allowed = settings.allows_socket_rings;
        if !settings.allows_socket_rings || settings.coalesces != self.tx[id].coalesces {
            self.stack.close_channel(self.now, id, MoveBackReason::Drained);
        }
        self.queues.set_port_weight(id, settings.weight);
        self.meter.set_weight(id, if self.queues.has_weights() { settings.weight } else { 1 });
        let admission = if self.queues.has_weights() { settings.admission } else { Admission::Off };
        self.admitter.set_mode(id, admission);
        self.rx.set_coalescing(id, settings.coalesces);
        self.shared.set_rates(id, settings.rates, settings.burst);
        let is_uplink = self.stack.uplinks().contains(id);
        self.stats.parties[id.index()] =
            if is_uplink { Party::Wire } else { settings.bill.map_or(Party::Nobody, Party::Guest) };
        let port = &mut self.tx[id];
        (port.is_shaped, port.hurries, port.coalesces) =
            (settings.rates != [0; 2], settings.hurries, settings.coalesces);
        port.is_uplink = is_uplink;
        port.nic_segments = settings.nic_segments;
        port.vlan = settings.stack.vlan;
        port.may_get_large_datagrams = settings.large_datagrams || is_uplink;
        port.large_frames.are_off = settings.cuts_all;
        if let Err(place) = self.tx.known.binary_search_by_key(&id.0, |known| known.0) {
            self.tx.known.insert(place, id);
            self.packets.reserve_for(&self.tx.known);
            self.packets.disown(id);
        }
    }

    /// Resets what is still terminated on a port.
    pub fn abort(&mut self, id: PortId) {
        let (path, mut processor) = (([PortId::GONE; 2], 0), self.processor());
        processor.stack.abort(
            processor.output.now,
            id,
            &mut FlowOutput::new(&mut processor.output, path),
        );
    }

    /// A port's guest goes on at another host, so what it is owed is sent there.
    pub fn send_after_guest(&mut self, id: PortId) {
        self.stack.stranded(self.now, id, true);
        // Only without an uplink is anything left.
        self.abort(id);
    }

    /// Forgets a port that has no devices and no mirror, and ends its captures.
    pub fn remove(&mut self, id: PortId) {
        if !self.tx[id].is_uplink {
            self.abort(id);
        }
        self.stack.remove(self.now, id);
        self.shared.set_rates(id, [0; 2], 0);
        self.tx[id].is_shaped = false;
        self.stats.forget(id);
        self.tx.known.retain(|&known| known != id);
        self.packets.reserve_for(&self.tx.known);
    }

    /// `devices` are this shard's. Without any that can send, it sends through shard `home`. Returns
    /// those that the port had, and whether the new ones' doorbells can be watched.
    pub fn attach(
        &mut self,
        id: PortId,
        devices: Devices,
        (offloads, large_datagrams): (Offloads, bool),
        home: u8,
    ) -> (Devices, bool) {
        (self.tx[id].offloads, self.tx[id].home) = (offloads, Some(home));
        self.tx[id].takes_large_datagrams = large_datagrams;
        self.stack.set_device(id, Some(offloads));
        self.replace(id, devices)
    }

    pub fn detach(&mut self, id: PortId) -> Devices {
        self.tx[id].home = None;
        self.stack.set_device(id, None);
        self.replace(id, Devices::default()).0
    }

    fn replace(&mut self, id: PortId, new: Devices) -> (Devices, bool) {
        self.stack.close_channel(self.now, id, MoveBackReason::Device);
        self.modules.0[id.index()].registration = None;
        for doorbell in self.rx.doorbells(id).chain(self.tx.doorbells(id)) {
            // It fails only for a doorbell that could not be watched.
            let _ = self.doorbells.delete(doorbell);
        }
        let sinks = self.tx.replace(self.now, id, new.sinks);
        let sources = self.rx.replace(self.now, id, new.sources, &mut self.packets);
        let mut doorbells = self.rx.doorbells(id).chain(self.tx.doorbells(id));
        (Devices { sources, sinks }, doorbells.all(|doorbell| self.watch(doorbell).is_ok()))
    }

    /// The port's VMM is gone.
    pub fn vacate(&mut self, id: PortId) {
        self.stack.forget_addresses(id);
        self.stack.hand_back(self.now, id);
        self.tx[id].large_frames.forget();
    }

    /// Takes a short frame as if a port had sent it.
    pub fn inject(&mut self, id: PortId, frame: [u8; 60]) {
        let (mut classifier, _, stats, _) = self.classifier();
        classifier.inject(id, &frame, stats);
    }

    /// To start and end captures.
    pub fn taps(&mut self) -> &mut Taps {
        &mut self.stats.taps
    }

    /// Gives a port a mirror in the place of any that it had, or none. Returns what is left over.
    pub fn set_mirror(
        &mut self,
        id: PortId,
        new: Option<(Tap, Mirror)>,
    ) -> [Option<(Tap, Mirror)>; 2] {
        let old = self.stats.taps.remove(|tap| tap.purpose == Purpose::Mirror(id));
        let old = old.zip(self.mirrors.remove(id));
        let refused = new.and_then(|(tap, mirror)| match self.stats.taps.add(tap) {
            Some(tap) => Some((tap, mirror)),
            None => {
                self.mirrors.add(mirror);
                None
            }
        });
        [old, refused]
    }

    /// `rows` must have room for those of all ports.
    pub fn list_talkers(&self, mut rows: Vec<Talker>) -> Vec<Talker> {
        rows.extend(self.stats.talkers.list(self.now));
        rows
    }

    pub fn add_stats(&mut self, mut sums: ShardStats) -> ShardStats {
        for (id, sum) in &mut sums.ports {
            let traffic = &mut self.stats.ports[id.index()];
            sum.running += self.rx.inspect(*id, traffic);
            let missed = self.stats.taps.of_mirror(*id).map(|tap| std::mem::take(&mut tap.missed));
            traffic.drops[DropReason::QueueFull as usize] += missed.unwrap_or(0);
            sum.traffic.merge(traffic);
            sum.module = sum.module.or(self.modules.0[id.index()].registration);
            sum.tcp.merge(self.stack.counters(*id));
            sum.buffer_bytes += self.stack.buffer_bytes(*id);
        }
        sums.mac_flaps += self.stack.mac_flaps();
        sums.add(&self.stats, self.stack.usage());
        sums
    }

    /// Looks at as many flow numbers from `first` on as `rows` has room for. Also returns whether
    /// there are more.
    pub fn list_flows(&mut self, first: u32, mut rows: Vec<FlowRow>) -> (Vec<FlowRow>, bool) {
        let end = self.stack.flow_bound().min(first + rows.capacity() as u32);
        for flow in (first..end).map(FlowId) {
            let Some(view) = self.stack.view(self.now, flow) else { continue };
            let resource = Leg::BOTH
                .iter()
                .find_map(|&leg| self.queues.blocked_on(queues::of_flow(flow, leg)));
            let wait = resource.map(|resource| match resource {
                Resource::To(port) if !self.tx[port].is_uplink && !self.tx[port].has_room() => {
                    Wait::Guest
                }
                _ => Wait::Share,
            });
            rows.push(FlowRow { view, weight: self.queues.flow_weight(flow), wait });
        }
        (rows, end < self.stack.flow_bound())
    }
}
