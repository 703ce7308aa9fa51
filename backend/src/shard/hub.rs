//! What all shards share: a clock, the meters, and a way to tell other threads of events.

use std::os::fd::AsFd;
use std::sync::atomic::AtomicBool;
use std::time::Instant;

use crossbeam_queue::ArrayQueue;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use tcps_stack::{MAX_PORTS, PortId};

use super::gates::Gate;
use super::meter::Meter;

/// Events beyond this many are left out.
const MAX_EVENTS: usize = 4096;

pub enum Event {
    /// A port's device has stopped, for this reason.
    Fault(PortId, &'static str),
    /// A guest uses this MAC address.
    Station([u8; 6]),
}

pub struct Hub {
    started: Instant,
    /// By [`Gate`], for those that belong to a port.
    pub(super) meters: Box<[Meter]>,
    /// Whether anyone needs [`Event::Station`].
    pub wants_stations: AtomicBool,
    events: ArrayQueue<Event>,
    has_events: EventFd,
}

pub fn doorbell() -> nix::Result<EventFd> {
    EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)
}

impl Hub {
    pub fn new() -> nix::Result<&'static Self> {
        Ok(Box::leak(Box::new(Self {
            started: Instant::now(),
            meters: (0..2 * MAX_PORTS).map(|_| Meter::default()).collect(),
            wants_stations: false.into(),
            events: ArrayQueue::new(MAX_EVENTS),
            has_events: doorbell()?,
        })))
    }

    #[inline]
    pub fn nanos(&self) -> u64 {
        self.started.elapsed().as_nanos() as u64
    }

    /// The meter at a gate, if it has a rate.
    #[inline]
    pub(super) fn meter(&self, gate: Gate) -> Option<&Meter> {
        self.meters.get(usize::from(gate.0)).filter(|meter| meter.is_set())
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
