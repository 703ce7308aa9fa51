//! What all shards share: a clock, the shapers, and a way to tell other threads of events.

use std::os::fd::AsFd;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use crossbeam_queue::ArrayQueue;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tcps_stack::{Flap, MAX_PORTS, PortId};

use super::resource::Resource;
use super::shaper::Shaper;

/// Events beyond this many are left out.
const MAX_EVENTS: usize = 4096;

pub enum Event {
    /// One of a port's devices has stopped.
    Fault(PortId),
    /// Whether a port's guest takes large frames has changed, to this.
    LargeFrames(PortId, bool),
    /// An address keeps moving between two ports. It is told once a second at most.
    Flap(Flap),
    /// A port's guest uses this MAC address.
    Station(PortId, [u8; 6]),
}

pub struct SharedState {
    started: Instant,
    /// By [`Resource::index`], for those that belong to a port.
    shapers: Box<[Shaper]>,
    /// Whether anyone needs [`Event::Station`].
    pub wants_stations: AtomicBool,
    events: ArrayQueue<Event>,
    has_events: EventFd,
}

pub fn doorbell() -> nix::Result<EventFd> {
    EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)
}

impl SharedState {
    pub fn new() -> nix::Result<&'static Self> {
        Ok(Box::leak(Box::new(Self {
            started: Instant::now(),
            shapers: (0..2 * MAX_PORTS).map(|_| Shaper::default()).collect(),
            wants_stations: false.into(),
            events: ArrayQueue::new(MAX_EVENTS),
            has_events: doorbell()?,
        })))
    }

    #[inline]
    pub fn nanos(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }

    /// The time as the stack has it.
    pub fn now(&self) -> tcps_stack::Instant {
        tcps_stack::Instant(self.nanos() / 1000)
    }

    /// A resource's shaper, if it has a rate.
    #[inline]
    pub(super) fn shaper(&self, resource: Resource) -> Option<&Shaper> {
        self.shapers.get(usize::from(resource.index())).filter(|shaper| shaper.is_set())
    }

    /// Caps each direction of a port, as [`Settings`](super::Settings) has it.
    pub(super) fn set_rates(&self, port: PortId, rates: [u64; 2], burst: u64) {
        for (resource, rate) in [Resource::To(port), Resource::From(port)].into_iter().zip(rates) {
            self.shapers[usize::from(resource.index())].set_rate(rate, burst);
        }
    }

    /// No queue of a shard waits for a resource any more.
    pub(super) fn stop_waiting(&self, resource: Resource, shard: u8) {
        if let Some(shaper) = self.shapers.get(usize::from(resource.index())) {
            shaper.set_waiting(shard, false);
        }
    }

    pub(super) fn tell(&self, event: Event) {
        if self.events.push(event).is_ok() {
            let _ = self.has_events.write(1);
        }
    }

    /// Waits for the next event.
    pub fn next_event(&self) -> Event {
        loop {
            if let Some(event) = self.events.pop() {
                return event;
            }
            let _ = poll(
                &mut [PollFd::new(self.has_events.as_fd(), PollFlags::POLLIN)],
                PollTimeout::NONE,
            );
            let _ = self.has_events.read();
        }
    }
}
