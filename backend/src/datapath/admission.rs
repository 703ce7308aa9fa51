//! Which SYNs from the wire reach a guest that is overloaded.
//!
//! SYNs have a small weight, so they queue up when a guest's ring is full. By default that is the only
//! sign that counts: one that has waited until its sender repeats it is dropped.
//!
//! A guest can also be overloaded while its ring has room. Only an experiment shows that, so it is the
//! operator's choice: [`Admission::Strict`] adds the three controllers of `tcps-sched`.

use tcps_sched::{AcceptQueue, Guard, QueueId, Window};
use tcps_stack::{
    BOUND_SOCKETS, DropReason, Frame, Instant, MAX_PORTS, Micros, PortId, Route, SharedQueue, Sign,
    Socket, Uplinks, flow_hash,
};

use super::queues::{self, Queues};
use crate::config::Admission;

/// A sender repeats its SYN after this time (RFC 6298, 2.1).
const REPEAT_TIME: Micros = 1_000_000;
/// Under strict admission: the longest wait, and how soon a SYN that waits is looked at again.
const STRICT_WAIT: Micros = 250_000;
const RETRY: Micros = 1000;
/// For each guest.
const TICKETS: usize = 4096;
const LISTENERS: usize = BOUND_SOCKETS + 1;

#[derive(Clone, Default)]
struct Listener {
    window: Window,
    accept_queue: AcceptQueue,
    /// Its queue is among the `held`.
    is_held: bool,
}

/// A connection's hash, its listener's place, and its number in that one's [`AcceptQueue`].
type Ticket = [u32; 3];

pub struct Admitter {
    modes: [Admission; MAX_PORTS],
    listeners: Vec<Listener>,
    /// Those of each guest's latest connections, by their hashes. One that is overwritten is not missed.
    tickets: Vec<Ticket>,
    guards: Vec<Guard>,
    held: Vec<(usize, QueueId)>,
    pub retry_at: Instant,
}

fn place_of(guest: PortId, listener: Option<u8>) -> usize {
    guest.index() * LISTENERS + listener.map_or(BOUND_SOCKETS, usize::from)
}

/// A hash's low bits have chosen the shard.
fn slot(guest: PortId, hash: u32) -> usize {
    guest.index() * TICKETS + (hash >> 16) as usize % TICKETS
}

/// The listener of a SYN from the wire.
#[inline]
pub fn listener_of(route: &Route, uplinks: &Uplinks) -> Option<Option<u8>> {
    match route.socket {
        Socket::Listener(number) => Some(Some(number)),
        Socket::Shared(SharedQueue::Listener) if uplinks.contains(route.ingress) => Some(None),
        _ => None,
    }
}

impl Admitter {
    pub fn new() -> Self {
        Self {
            modes: [Admission::Off; MAX_PORTS],
            listeners: vec![Listener::default(); MAX_PORTS * LISTENERS],
            tickets: vec![[0; 3]; MAX_PORTS * TICKETS],
            guards: vec![Guard::default(); MAX_PORTS],
            held: Vec::with_capacity(MAX_PORTS * LISTENERS),
            retry_at: Instant::NEVER,
        }
    }

    pub fn set_mode(&mut self, guest: PortId, mode: Admission) {
        self.modes[guest.index()] = mode;
    }

    /// Whether a frame may go now or is to be dropped. Without either, its queue is woken again soon.
    #[inline]
    pub fn check(
        &mut self,
        now: Instant,
        (route, uplinks): (&Route, &Uplinks),
        frame: &Frame,
        arrived: Instant,
    ) -> Option<Result<(), DropReason>> {
        let Some(listener) = listener_of(route, uplinks) else { return Some(Ok(())) };
        match self.modes[route.owner.index()] {
            Admission::On if now >= arrived + REPEAT_TIME => Some(Err(DropReason::Admission)),
            Admission::On | Admission::Off => Some(Ok(())),
            Admission::Strict if now >= arrived + STRICT_WAIT => Some(Err(DropReason::Admission)),
            Admission::Strict => self.admit(now, route.owner, listener, frame).then_some(Ok(())),
        }
    }

    fn admit(&mut self, now: Instant, guest: PortId, listener: Option<u8>, syn: &Frame) -> bool {
        let place = place_of(guest, listener);
        let Listener { window, accept_queue, is_held } = &mut self.listeners[place];
        if window.is_open(now.0)
            && accept_queue.is_open(now.0)
            && self.guards[guest.index()].admit(now.0)
        {
            window.on_admitted(now.0);
            let hash = flow_hash(syn.head(), syn.size());
            self.tickets[slot(guest, hash)] = [hash, place as u32, accept_queue.issue(now.0)];
            return true;
        }
        if !std::mem::replace(is_held, true) {
            self.held.push((place, queues::of_listener(guest, listener)));
        }
        self.retry_at = self.retry_at.min(now + RETRY);
        false
    }

    /// Notes a run of `count` frames from a guest, of which `frame` is the first.
    #[inline]
    pub fn observe(&mut self, now: Instant, guest: PortId, sign: Sign, frame: &Frame, count: u16) {
        match sign {
            _ if self.modes[guest.index()] != Admission::Strict => {}
            Sign::Established => self.on_established(guest, count),
            Sign::Answer(listener) => {
                let listener = &mut self.listeners[place_of(guest, listener)];
                listener.window.on_answer_before(now.0, u32::MAX);
                self.retry_at = if listener.is_held { now } else { self.retry_at };
            }
            Sign::Reply => {
                let hash = flow_hash(frame.head(), frame.size());
                let ticket = &mut self.tickets[slot(guest, hash)];
                if ticket[0] == hash {
                    let [_, place, number] = std::mem::take(ticket);
                    let listener = &mut self.listeners[place as usize];
                    listener.accept_queue.on_reply(number);
                    self.retry_at = if listener.is_held { now } else { self.retry_at };
                }
            }
        }
    }

    /// Notes work that a guest has done on its established connections.
    #[inline]
    pub fn on_established(&mut self, guest: PortId, count: u16) {
        if self.modes[guest.index()] == Admission::Strict {
            (0..count).for_each(|_| self.guards[guest.index()].on_established());
        }
    }

    #[inline]
    pub fn wake(&mut self, now: Instant, queues: &mut Queues) {
        if now >= self.retry_at {
            self.retry_at = Instant::NEVER;
            for (place, queue) in self.held.drain(..) {
                self.listeners[place].is_held = false;
                queues.wake(queue);
            }
        }
    }
}
