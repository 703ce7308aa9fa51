//! The first stage, the paper's event handler: it takes bursts from the rings, and gives the ring
//! slots back.
//!
//! A ring's slots go back in order, so one blocked run holds up all that follow it. A guest is slowed
//! down by that for a short while, unless frames for another port follow. After that, or when an uplink's ring is half full, the run is parked,
//! unless its queue [sheds](Queues::sheds) it.

use std::collections::VecDeque;
use std::os::fd::BorrowedFd;

use tcps_stack::{DropReason, Instant, MAX_PORTS, Micros, PortId};

use super::meter::Meter;
use super::packet::{InRing, Packets, Place, RunId};
use super::queues::Queues;
use super::resource::Resource;
use super::shared::{Event, SharedState};
use super::stats::{Stats, Traffic};
use crate::dev::held::Held;
use crate::dev::queue::{Fault, RxQueue};

/// Frames taken in one turn from a ring whose sender waits, and from one that would overflow.
const BATCH: usize = 64;
const LOSSY_BATCH: usize = 256;
/// Polling this many empty rings takes about as long as reading the clock.
const FEW_RINGS: usize = 4;
/// The longest that a blocked run keeps a guest's ring waiting.
pub const HOLD_LIMIT: Micros = 2000;

/// The frames of a ring that are still to be classified.
pub struct Burst<'a> {
    pub queue: &'a dyn RxQueue,
    pub held: &'a Held,
    /// Where the first of them is.
    pub first: InRing,
    /// Its sender is slowed down by keeping a frame in the ring, even if all of it is copied.
    pub is_lossless: bool,
    /// Its ring would overflow if the PPE fell further behind.
    pub is_backlog: bool,
}

/// What has become of the first frames of a burst.
pub struct Taken {
    pub count: u16,
    /// Their run, if they keep their place in the ring.
    pub run: Option<RunId>,
    /// The frame's virtio header contradicts it.
    pub has_bad_header: bool,
    /// Who pays for them, and where they go.
    pub payer: PortId,
    pub to: PortId,
    /// A port whose buffers have just been costly to fill.
    pub strained: Option<PortId>,
}

impl Taken {
    /// For frames that need their place no more.
    #[inline]
    pub fn none((payer, to): (PortId, PortId), count: u16) -> Self {
        Self { count, run: None, has_bad_header: false, payer, to, strained: None }
    }
}

struct Ticket {
    run: Option<RunId>,
    count: u16,
    since: Instant,
}

/// A device's receive queue, with the memory that a shard needs to run it.
pub struct Source {
    queue: Box<dyn RxQueue>,
    is_lossless: bool,
    /// One for each run or dropped frame that is held, oldest first, and the number of the oldest.
    tickets: VecDeque<Ticket>,
    first_ticket: u32,
    /// The destination of the latest frames, and the tickets since the first for it.
    latest: (PortId, usize),
    /// Its latest poll has brought frames.
    is_busy: bool,
    pub fault: Option<Fault>,
}

impl Source {
    pub fn new(queue: Box<dyn RxQueue>) -> Self {
        let tickets = VecDeque::with_capacity(queue.held().room());
        let (is_lossless, latest) = (queue.is_lossless(), (PortId::GONE, 0));
        Self { is_lossless, queue, tickets, first_ticket: 0, latest, is_busy: false, fault: None }
    }

    /// Gives back the oldest frames, as long as they are done with or `must_leave`. That is asked
    /// with a run's ticket, the number of frames from there on, and whether any of those go elsewhere.
    fn release(
        &mut self,
        now: Instant,
        coalesce: bool,
        packets: &mut Packets,
        mut must_leave: impl FnMut(&mut Packets, &Ticket, usize, bool) -> bool,
    ) {
        let (held, mut count) = (self.queue.held(), 0);
        while let Some(ticket) = self.tickets.front() {
            let is_in_the_way = self.tickets.len() > self.latest.1;
            match ticket.run {
                Some(run) if must_leave(packets, ticket, held.len() - count, is_in_the_way) => {
                    packets.park(run, held)
                }
                Some(_) => break,
                None => {}
            }
            count += usize::from(ticket.count);
            self.tickets.pop_front();
            self.first_ticket = self.first_ticket.wrapping_add(1);
        }
        self.queue.release(count, now, coalesce);
    }

    fn report(&mut self, port: PortId, fault: Fault, shared: &SharedState) {
        if self.fault.replace(fault).is_none() {
            shared.tell(Event::Fault(port));
        }
    }
}

#[derive(Default)]
struct Port {
    sources: Vec<Source>,
    coalesces: bool,
    is_pending: bool,
}

pub struct Rx {
    shared: &'static SharedState,
    ports: Box<[Port; MAX_PORTS]>,
    /// The ports that have sources. The rings from other shards are those of [`PortId::GONE`].
    attached: Vec<PortId>,
    /// Those that hold frames or owe an interrupt. No other is visited after the poll.
    pending: Vec<PortId>,
}

impl Rx {
    pub fn new(shared: &'static SharedState) -> Self {
        Self {
            shared,
            ports: Box::new(std::array::from_fn(|_| Port::default())),
            attached: Vec::with_capacity(MAX_PORTS),
            pending: Vec::with_capacity(MAX_PORTS),
        }
    }

    /// How many it polls.
    pub fn ports(&self) -> usize {
        self.attached.len()
    }

    pub fn set_coalescing(&mut self, id: PortId, coalesces: bool) {
        self.ports[id.index()].coalesces = coalesces;
    }

    /// Gives a port other sources, and returns those that it had. Their runs are parked first.
    pub fn replace(
        &mut self,
        now: Instant,
        id: PortId,
        new: Vec<Source>,
        packets: &mut Packets,
    ) -> Vec<Source> {
        let port = &mut self.ports[id.index()];
        for source in &mut port.sources {
            source.release(now, false, packets, |_, _, _, _| true);
            if let Err(fault) = source.queue.receive(0) {
                source.report(id, fault, self.shared);
            }
        }
        self.attached.retain(|&other| other != id);
        self.attached.extend((!new.is_empty()).then_some(id));
        if !std::mem::replace(&mut port.is_pending, true) {
            self.pending.push(id);
        }
        std::mem::replace(&mut port.sources, new)
    }

    /// Takes a burst from each ring that is not barred, and has `classify` take it apart. Returns how many frames came.
    #[inline]
    pub fn poll(
        &mut self,
        now: Instant,
        stats: &mut Stats,
        (meter, clock): (&mut Meter, &impl Fn() -> u64),
        mut classify: impl FnMut(&Burst, &mut Stats, &mut Meter) -> Taken,
    ) -> usize {
        let (mut total, mut empty_rings) = (0, 0);
        for &id in &self.attached {
            let port = &mut self.ports[id.index()];
            for (index, source) in (0..).zip(&mut port.sources) {
                if meter.is_barred(id) {
                    break;
                }
                // A busy port does not pay alone for the idle ones before it.
                if std::mem::take(&mut source.is_busy) && empty_rings > FEW_RINGS {
                    meter.end_lap(clock());
                    empty_rings = 0;
                }
                empty_rings += 1;
                let count = match source.queue.receive(if source.is_lossless {
                    BATCH
                } else {
                    LOSSY_BATCH
                }) {
                    Ok(0) => continue,
                    Ok(count) => count,
                    Err(fault) => {
                        source.report(id, fault, self.shared);
                        continue;
                    }
                };
                let (queue, is_lossless) = (&*source.queue, source.is_lossless);
                let is_backlog = !is_lossless && count > BATCH;
                let (held, mut has_bad_header) = (queue.held(), false);
                let mut number = held.end().wrapping_sub(count as u32);
                stats.on_received(now, id, held, number);
                while number != held.end() {
                    let ticket = source.first_ticket.wrapping_add(source.tickets.len() as u32);
                    let first = InRing { port: id, source: index, number, ticket };
                    let burst = Burst { queue, held, first, is_lossless, is_backlog };
                    let taken = classify(&burst, stats, meter);
                    source.tickets.push_back(Ticket {
                        run: taken.run,
                        count: taken.count,
                        since: now,
                    });
                    number = number.wrapping_add(taken.count.into());
                    has_bad_header |= taken.has_bad_header;
                    let (to, alike) = source.latest;
                    source.latest = (taken.to, if to == taken.to { alike + 1 } else { 1 });
                    meter.lap.add(taken.payer, 1);
                    if let Some(port) = taken.strained {
                        meter.end_lap_for(clock(), port);
                    }
                }
                if is_lossless && id != PortId::GONE {
                    meter.hold_liable(id);
                }
                meter.end_lap(clock());
                (source.is_busy, empty_rings) = (true, 0);
                if has_bad_header {
                    source.queue.reject_header();
                }
                if !std::mem::replace(&mut port.is_pending, true) {
                    self.pending.push(id);
                }
                total += count;
            }
        }
        total
    }

    /// The frames of a run's ring, if it is in one.
    #[inline]
    pub fn held(&self, place: Place) -> Option<&Held> {
        let Place::Ring(InRing { port, source, .. }) = place else { return None };
        Some(self.ports[port.index()].sources[usize::from(source)].queue.held())
    }

    /// A run needs its place in a ring no more.
    #[inline]
    pub fn on_done(&mut self, place: Place) {
        if let Place::Ring(InRing { port, source, ticket, .. }) = place {
            let source = &mut self.ports[port.index()].sources[usize::from(source)];
            source.tickets[ticket.wrapping_sub(source.first_ticket) as usize].run = None;
        }
    }

    /// Gives ring slots back, and parks the runs that have kept their rings waiting for too long.
    #[inline]
    pub fn release(
        &mut self,
        now: Instant,
        packets: &mut Packets,
        queues: &Queues,
        meter: &mut Meter,
    ) {
        self.pending.retain(|id| {
            let port = &mut self.ports[id.index()];
            port.is_pending = false;
            for source in &mut port.sources {
                let (is_lossless, held) = (source.is_lossless, source.queue.held());
                let half = (held.len() + held.room()) / 2;
                source.release(
                    now,
                    port.coalesces,
                    packets,
                    |packets, ticket, behind, is_in_the_way| {
                        let Some(run) = ticket.run.map(|run| packets.get(run)) else { return true };
                        let must_leave = match is_lossless {
                            // If a run waits only for the PPE, taking more would mean dropping more.
                            true if queues.is_runnable(run.queue) => false,
                            true => {
                                now >= ticket.since + HOLD_LIMIT
                                    || (is_in_the_way
                                        && matches!(
                                            queues.blocked_on(run.queue),
                                            Some(Resource::To(_))
                                        ))
                            }
                            false => behind > half,
                        };
                        if must_leave {
                            meter.lap.add(
                                run.line.payer,
                                u32::from(run.count) * run.frame.size() as u32,
                            );
                            if !is_lossless && queues.sheds(run) {
                                run.place = Place::Lost(DropReason::QueueFull);
                            }
                        }
                        must_leave
                    },
                );
                port.is_pending |=
                    !source.tickets.is_empty() || source.queue.deadline() != Instant::NEVER;
            }
            port.is_pending
        });
    }

    /// Asks for the doorbells to ring, and returns when it needs a turn in any case.
    pub fn arm(&mut self, now: Instant) -> Instant {
        let mut wake_at = Instant::NEVER;
        self.each_source(|source| {
            let oldest = source.tickets.front().filter(|_| source.is_lossless);
            let parks_at = oldest.map_or(Instant::NEVER, |ticket| ticket.since + HOLD_LIMIT);
            let ready_at = if source.queue.arm() { source.queue.deadline() } else { now };
            wake_at = wake_at.min(parks_at).min(ready_at);
        });
        wake_at
    }

    pub fn disarm(&mut self) {
        self.each_source(|source| source.queue.disarm());
    }

    pub fn doorbells(&self, id: PortId) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.ports[id.index()].sources.iter().flat_map(|source| source.queue.doorbells()).flatten()
    }

    /// Adds to `traffic` what a port's devices have dropped. Returns how many work.
    pub fn inspect(&mut self, id: PortId, traffic: &mut Traffic) -> u32 {
        let sources = &mut self.ports[id.index()].sources;
        sources.iter_mut().for_each(|source| source.queue.collect_drops(&mut traffic.drops));
        sources.iter().filter(|source| source.fault.is_none()).count() as u32
    }

    fn each_source(&mut self, mut visit: impl FnMut(&mut Source)) {
        for id in &self.attached {
            self.ports[id.index()].sources.iter_mut().for_each(&mut visit);
        }
    }
}
