//! A shard: one PPE's worth of rings and flows, and Figure 2 of the paper run over them.
//!
//! It shares nothing with the others but the [`Hub`] atomics and the [`crossing`] rings.

mod admission;
mod command;
mod crossing;
mod frames;
mod gates;
mod hub;
mod intake;
mod line;
mod meter;
mod outlet;
mod ports;
mod queues;
mod serve;
mod shortcut;
mod sleep;
mod stats;
mod tap;

#[cfg(test)]
mod instructions_test;

use anyhow::Result;
use nix::sys::epoll::{Epoll, EpollCreateFlags};
use tcps_sched::Scheduler;
use tcps_stack::{Instant, Limits, PortId, Segmenter, Stack};

pub use command::Settings;
pub use hub::{Event, Hub, doorbell};
pub use line::Line;
pub use ports::Attachment;
pub use stats::{CLASSES, FlowRow, PortStats, ShardStats, Wait};
pub use tap::{Captured, Tap};

use crate::config::Policy;
use admission::Admission;
use frames::Frames;
use gates::Gates;
use line::Mailbox;
use ports::Ports;
use queues::Queues;
use stats::ClassStats;

/// The work between two looks at the rings. It bounds how long a frame waits to be sorted, and how
/// long what was sent waits to be flushed.
const TURN_BUDGET: u32 = 64;
/// Frames of no connection can come without end, and one can cost a hundred times another. So only
/// as many are served in a turn as have lately taken this many nanoseconds, and at least so many.
const STRAY_TIME: u64 = 20_000;
const LEAST_STRAYS: u32 = 4;

pub struct Shard {
    pub stack: Stack<'static>,
    scheduler: Scheduler,
    queues: Queues,
    admission: Admission,
    gates: Gates,
    frames: Frames,
    ports: Ports,
    segmenter: Segmenter,
    classes: [ClassStats; 3],
    pub hub: &'static Hub,
    mailbox: Mailbox,
    doorbells: Epoll,
    /// No device has asked to be flushed again.
    flushed: bool,
    /// The part of [`TURN_BUDGET`] that fits in [`STRAY_TIME`].
    stray_budget: u32,
    /// A connection's data has changed its direction, since the PPE last looked.
    pub has_reversed: bool,
    /// As of the start of the turn.
    pub now: Instant,
}

impl Shard {
    /// One shard for each arena.
    pub fn build(
        hub: &'static Hub,
        policy: Policy,
        limits: Limits,
        arenas: Vec<&'static mut [u8]>,
        durable: bool,
    ) -> Result<Vec<(Box<Self>, Line)>> {
        let count = arenas.len() as u8;
        let mut shards = Vec::new();
        for ((index, arena), (outboxes, inboxes)) in (0..).zip(arenas).zip(crossing::mesh(count)?) {
            let place = tcps_stack::Shard { index, count };
            let ((line, mailbox), queues) = (Line::new()?, Queues::new(policy, place));
            let mut shard = Box::new(Self {
                stack: Stack::new(limits, place, arena, durable),
                scheduler: queues.scheduler(limits),
                queues,
                admission: Admission::new(),
                gates: Gates::new(),
                frames: Frames::new(),
                ports: Ports::new(place, outboxes),
                segmenter: Segmenter::default(),
                classes: Default::default(),
                hub,
                mailbox,
                doorbells: Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
                flushed: true,
                stray_budget: TURN_BUDGET,
                has_reversed: false,
                now: Instant(0),
            });
            sleep::watch(&shard.doorbells, line.doorbell())?;
            shard.ports.known.extend((count > 1).then_some(PortId::GONE));
            anyhow::ensure!(shard.install(PortId::GONE, inboxes).1, "cannot join the shards");
            shards.push((shard, line));
        }
        Ok(shards)
    }

    pub fn index(&self) -> usize {
        self.ports.place.index.into()
    }

    /// Returns the nanoseconds that it took by `clock`, or zero if there was nothing to do.
    #[inline]
    pub fn turn(&mut self, clock: impl Fn() -> u64) -> u64 {
        let start = clock();
        self.now = Instant(start / 1000);
        self.obey_command();

        // The event handler and the demultiplexer fill the receive queues.
        let received = self.poll_rings();
        self.wake_timers();
        let sorted = if received > 0 { clock() } else { start };

        // The scheduler picks a queue, and the packet processing thread serves it.
        let mut work = 0;
        while work < TURN_BUDGET
            && let Some(turn) = self.scheduler.next_turn()
        {
            work += self.serve(turn);
        }
        work += self.serve_gates();
        self.flush();

        if received == 0 && work == 0 {
            return 0;
        }
        let end = clock();
        self.settle(end - sorted);
        if work >= TURN_BUDGET {
            self.stray_budget = match end - sorted > STRAY_TIME {
                true => (self.stray_budget * 3 / 4).max(LEAST_STRAYS),
                false => (self.stray_budget + 1).min(TURN_BUDGET),
            };
        }
        (end - start).max(1)
    }

    /// Ports pay for the time that their work took, the kernel's part included.
    #[inline]
    fn settle(&mut self, nanos: u64) {
        let ports = &mut self.ports;
        self.scheduler.settle(nanos.try_into().unwrap_or(u32::MAX), |tenant, nanos| {
            ports[PortId(tenant as u8)].traffic.nanos += u64::from(nanos);
        });
    }
}
