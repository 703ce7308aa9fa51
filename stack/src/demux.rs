//! Early demultiplexing (section 3.2 of the paper): in which queue a frame waits.

use crate::flow::flows::Flows;
use crate::flow::table::State;
use crate::frame::{Frame, Kind, be16};
use crate::key;
use crate::port::{MAX_PORTS, Uplinks};
use crate::route::{Route, SharedQueue, Sign, Socket, Target};
use crate::sockets::{Name, Sockets};
use crate::tcp::segment::Flags;
use crate::time::Instant;

/// A connection counts as established, for admission, once its guest has sent this many frames.
const ESTABLISHED_AFTER: u8 = 64;

const FRAGMENTS: Socket = Socket::Shared(SharedQueue::Fragment);

pub struct Demux {
    sockets: Sockets,
    /// By the port that pays and the direction: the addresses of the latest datagram that came in
    /// fragments, as a hash, and its socket. Its other fragments have no ports to be sorted by.
    fragmented: Box<[[(u32, Socket); 2]; MAX_PORTS]>,
}

impl Demux {
    pub fn new() -> Self {
        Self { sockets: Sockets::new(), fragmented: Box::new([[(0, FRAGMENTS); 2]; MAX_PORTS]) }
    }

    /// Finds the socket for a run of `count` frames that share a [`RunKey`](crate::RunKey), by its first.
    #[inline]
    pub fn sort(
        &mut self,
        flows: &mut Flows,
        now: Instant,
        route: &mut Route,
        frame: &Frame,
        count: u16,
    ) {
        route.socket = match frame.layout.kind {
            Kind::Control | Kind::Icmp => Socket::Shared(SharedQueue::Control),
            Kind::Udp => self.sort_udp(now, route, frame, &flows.table.uplinks),
            Kind::Fragment | Kind::TcpFragment => {
                self.sort_fragment(now, route, frame, &flows.table.uplinks)
            }
            Kind::Tcp if !frame.layout.is_tagged() && !frame.is_for_group() => {
                self.sort_tcp(flows, now, route, frame, count)
            }
            Kind::Tcp | Kind::Other => Socket::Shared(SharedQueue::Forwarding),
        };
    }

    #[inline]
    fn sort_udp(
        &mut self,
        now: Instant,
        route: &Route,
        frame: &Frame,
        uplinks: &Uplinks,
    ) -> Socket {
        let from_guest = !uplinks.contains(route.ingress);
        let name = match route.target {
            _ if frame.is_for_group() => {
                Name::Group(key::hash(&frame.addresses()[frame.addresses().len() / 2..], [0; 2]))
            }
            Target::Port(to) if !uplinks.contains(to) => {
                Name::Udp(guests_port(from_guest, frame), to)
            }
            // Under the name that the answers from the wire have.
            _ => Name::Udp(guests_port(from_guest, frame), route.owner),
        };
        self.bound(now, route, name, from_guest)
    }

    /// The fragments of a datagram wait with its socket's other datagrams, so that none overtakes them.
    fn sort_fragment(
        &mut self,
        now: Instant,
        route: &Route,
        frame: &Frame,
        uplinks: &Uplinks,
    ) -> Socket {
        let (layout, addresses) = (&frame.layout, key::hash(frame.addresses(), [0; 2]));
        let is_udp = layout.kind == Kind::Fragment && layout.payload > layout.transport;
        let socket = if is_udp { self.sort_udp(now, route, frame, uplinks) } else { FRAGMENTS };
        let latest =
            &mut self.fragmented[route.owner.index()][usize::from(uplinks.contains(route.ingress))];
        if layout.transport != 0 {
            *latest = (addresses, socket);
        }
        if latest.0 == addresses { latest.1 } else { FRAGMENTS }
    }

    fn sort_tcp(
        &mut self,
        flows: &mut Flows,
        now: Instant,
        route: &mut Route,
        frame: &Frame,
        count: u16,
    ) -> Socket {
        let flags = Flags::of(frame.transport());
        let from_guest = !flows.table.uplinks.contains(route.ingress);
        let found = flows.table.find_frame(route.ingress, route.target, frame);
        let found = found.or_else(|| flows.find_redirected(route.ingress, frame)).or_else(|| {
            // Data from a guest proves that it has this socket. Nothing from the wire does.
            let has_data = frame.layout.end > frame.layout.payload.into();
            let proof = from_guest && flags.is_plain_ack() && (has_data || now < flows.wary_until);
            proof.then(|| flows.track_unseen(now, route.ingress, route.target, frame)).flatten()
        });
        let opening =
            found.is_none_or(|(flow, _)| matches!(flows.table.state(flow), State::Opening(_)));
        let listener = Name::Listener(guests_port(from_guest, frame));
        if opening && flags.is_first_syn() {
            return match from_guest {
                true => Socket::Shared(SharedQueue::Listener),
                false => self.bound(now, route, listener, false),
            };
        }
        if opening && from_guest && flags.has(Flags::SYN | Flags::RST) {
            let number = self.sockets.find(now, route.owner, listener, flags.has(Flags::SYN));
            route.sign = Some(Sign::Answer(number));
        }
        let Some((flow, leg)) = found else { return Socket::Shared(SharedQueue::Unknown) };
        if !from_guest {
            flows.table.set_port(flow, leg, route.ingress);
        } else if flows.table.count_frames(flow, count) >= ESTABLISHED_AFTER {
            route.sign = Some(Sign::Established);
        } else if flags.has(Flags::FIN) || frame.layout.end > frame.layout.payload.into() {
            route.sign = Some(Sign::Reply);
        }
        Socket::Flow(flow, leg)
    }

    #[inline]
    fn bound(&mut self, now: Instant, route: &Route, name: Name, from_guest: bool) -> Socket {
        let number = self.sockets.find(now, route.owner, name, from_guest);
        match name {
            Name::Listener(_) => {
                number.map_or(Socket::Shared(SharedQueue::Listener), Socket::Listener)
            }
            _ => number.map_or(Socket::Shared(SharedQueue::Datagram), Socket::Datagram),
        }
    }
}

#[inline]
pub fn forwards_alike(flows: &Flows, route: &Route, first: &Frame) -> bool {
    match route.socket {
        Socket::Flow(flow, _) => {
            matches!(flows.table.state(flow), State::Switched(it) if !it.is_watched())
        }
        _ => first.layout.kind == Kind::Udp,
    }
}

/// The TCP or UDP port of the guest that pays for a frame.
#[inline]
fn guests_port(from_guest: bool, frame: &Frame) -> u16 {
    be16(frame.transport(), if from_guest { 0 } else { 2 })
}
