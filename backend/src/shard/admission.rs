//! The SYNs from the wire that wait for a guest, and what lets them through.

use tcps_sched::{Guard, QueueId, Scheduler, Window};
use tcps_stack::{BOUND_SOCKETS, Instant, MAX_PORTS, PortId, Route, SharedQueue, Sign, Socket};

use super::queues;

/// A SYN that has waited this long is dropped, well before its sender repeats it. In microseconds.
pub const SYN_PATIENCE: u32 = 250_000;
const RETRY: u32 = 1000;
const LISTENERS: usize = BOUND_SOCKETS + 1;

pub struct Admission {
    /// For each listener, also whether its queue is among the `held`.
    windows: Vec<(Window, bool)>,
    guards: Vec<Guard>,
    held: Vec<(usize, QueueId)>,
    pub retry_at: Instant,
}

fn place(guest: PortId, number: Option<u8>) -> usize {
    guest.index() * LISTENERS + number.map_or(BOUND_SOCKETS, usize::from)
}

/// The listener of a SYN from the wire.
#[inline]
pub fn listener_of(route: &Route) -> Option<Option<u8>> {
    match route.socket {
        Socket::Listener(number) => Some(Some(number)),
        Socket::Shared(SharedQueue::Listener) if route.ingress.is_uplink() => Some(None),
        _ => None,
    }
}

impl Admission {
    pub fn new() -> Self {
        Self {
            windows: vec![Default::default(); MAX_PORTS * LISTENERS],
            guards: vec![Guard::default(); MAX_PORTS],
            held: Vec::with_capacity(MAX_PORTS * LISTENERS),
            retry_at: Instant::NEVER,
        }
    }

    /// Whether a SYN may go now. If not, its queue is woken again soon.
    pub fn admit(&mut self, now: Instant, guest: PortId, listener: Option<u8>) -> bool {
        let (window, is_held) = &mut self.windows[place(guest, listener)];
        if window.is_open(now.0) && self.guards[guest.index()].admit(now.0) {
            window.on_admitted(now.0);
            return true;
        }
        if !std::mem::replace(is_held, true) {
            self.held.push((place(guest, listener), queues::of_listener(guest, listener)));
        }
        self.retry_at = self.retry_at.min(now + RETRY);
        false
    }

    #[inline]
    pub fn observe(&mut self, now: Instant, guest: PortId, sign: Sign) {
        match sign {
            Sign::Established => self.guards[guest.index()].on_established(),
            Sign::Answer(listener) => {
                let (window, is_held) = &mut self.windows[place(guest, listener)];
                window.on_answer();
                if *is_held {
                    self.retry_at = now;
                }
            }
        }
    }

    #[inline]
    pub fn wake(&mut self, now: Instant, scheduler: &mut Scheduler) {
        if now >= self.retry_at {
            self.retry_at = Instant::NEVER;
            for (place, queue) in self.held.drain(..) {
                self.windows[place].1 = false;
                scheduler.wake(queue, scheduler.placement(queue));
            }
        }
    }
}
