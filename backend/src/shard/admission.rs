//! The SYNs from the wire that wait for a guest, and what lets them through.

use tcps_sched::{AcceptQueue, Guard, QueueId, Scheduler, Window};
use tcps_stack::{
    BOUND_SOCKETS, Frame, Instant, MAX_PORTS, PortId, Route, SharedQueue, Sign, Socket, flow_hash,
};

use super::queues;

/// A SYN that has waited this long is dropped, well before its sender repeats it. In microseconds.
pub const SYN_PATIENCE: u32 = 250_000;
const RETRY: u32 = 1000;
const TICKETS: usize = 4096;
const LISTENERS: usize = BOUND_SOCKETS + 1;

#[derive(Clone, Default)]
struct Listener {
    window: Window,
    accept_queue: AcceptQueue,
    /// Its queue is among the `held`.
    is_held: bool,
}

#[derive(Clone)]
struct Ticket {
    hash: u32,
    place: usize,
    number: u32,
}

pub struct Admission {
    listeners: Vec<Listener>,
    /// Those of the latest connections, by their hashes. One that is overwritten is not missed.
    tickets: Vec<Option<Ticket>>,
    guards: Vec<Guard>,
    held: Vec<(usize, QueueId)>,
    pub retry_at: Instant,
}

fn place(guest: PortId, number: Option<u8>) -> usize {
    guest.index() * LISTENERS + number.map_or(BOUND_SOCKETS, usize::from)
}

/// A hash's low bits have chosen the shard.
fn slot(hash: u32) -> usize {
    (hash >> 16) as usize % TICKETS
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
            listeners: vec![Listener::default(); MAX_PORTS * LISTENERS],
            tickets: vec![None; TICKETS],
            guards: vec![Guard::default(); MAX_PORTS],
            held: Vec::with_capacity(MAX_PORTS * LISTENERS),
            retry_at: Instant::NEVER,
        }
    }

    /// Whether a SYN may go now. If not, its queue is woken again soon.
    pub fn admit(
        &mut self,
        now: Instant,
        guest: PortId,
        listener: Option<u8>,
        syn: &Frame,
    ) -> bool {
        let place = place(guest, listener);
        let Listener { window, accept_queue, is_held } = &mut self.listeners[place];
        if window.is_open(now.0)
            && accept_queue.is_open(now.0)
            && self.guards[guest.index()].admit(now.0)
        {
            window.on_admitted(now.0);
            let (hash, number) = (flow_hash(syn.head(), syn.size()), accept_queue.issue(now.0));
            self.tickets[slot(hash)] = Some(Ticket { hash, place, number });
            return true;
        }
        if !std::mem::replace(is_held, true) {
            self.held.push((place, queues::of_listener(guest, listener)));
        }
        self.retry_at = self.retry_at.min(now + RETRY);
        false
    }

    #[inline]
    pub fn observe(&mut self, now: Instant, guest: PortId, sign: Sign, frame: &Frame) {
        let place = match sign {
            Sign::Established => return self.guards[guest.index()].on_established(),
            Sign::Answer(listener) => {
                self.listeners[place(guest, listener)].window.on_answer();
                place(guest, listener)
            }
            Sign::Reply => {
                let hash = flow_hash(frame.head(), frame.size());
                let is_its = |ticket: &mut Ticket| {
                    (ticket.hash, ticket.place / LISTENERS) == (hash, guest.index())
                };
                let Some(ticket) = self.tickets[slot(hash)].take_if(is_its) else { return };
                self.listeners[ticket.place].accept_queue.on_reply(ticket.number);
                ticket.place
            }
        };
        if self.listeners[place].is_held {
            self.retry_at = now;
        }
    }

    #[inline]
    pub fn wake(&mut self, now: Instant, scheduler: &mut Scheduler) {
        if now >= self.retry_at {
            self.retry_at = Instant::NEVER;
            for (place, queue) in self.held.drain(..) {
                self.listeners[place].is_held = false;
                scheduler.wake(queue, scheduler.placement(queue));
            }
        }
    }
}
