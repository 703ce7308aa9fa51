//! Early demultiplexing (section 3.2 of the paper): where a frame goes, and in which queue it waits.

use crate::counters::DropReason;
use crate::flow::{FlowId, Leg, State};
use crate::frame::{Frame, Kind};
use crate::port::PortId;
use crate::stack::Stack;
use crate::switch::Station;
use crate::tcp::Flags;
use crate::time::Instant;

/// Where a frame goes if it is switched.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// To one port.
    Port(PortId),
    /// To every port but the one that it came from.
    Flood,
}

/// The receive queues that a port's sockets share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SharedQueue {
    /// Frames of no socket and no control protocol.
    Forwarding,
    /// ARP, neighbour discovery, ICMP, IGMP and DHCP.
    Control,
    /// SYNs of new connections.
    Listener,
    /// UDP.
    Datagram,
    /// IP fragments.
    Fragment,
    /// Segments of connections that have no flow record.
    Unknown,
}

impl SharedQueue {
    /// `as usize` is below this.
    pub const COUNT: usize = 6;
}

/// Whose receive queue a frame waits in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Socket {
    /// A connection's, for the leg that the frame arrived on.
    Flow(FlowId, Leg),
    /// One of the owner's shared ones.
    Shared(SharedQueue),
}

/// The outcome of [`Stack::classify`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Route {
    /// Where the frame came from.
    pub ingress: PortId,
    /// Where it goes if it is switched.
    pub target: Target,
    /// Who pays for it: the guest that sent it, else the guest that it is for, else the uplink.
    pub owner: PortId,
    /// Its receive queue.
    pub socket: Socket,
}

impl Stack<'_> {
    /// Learns a frame's source, and finds its destination and its receive queue.
    #[inline]
    pub fn classify(
        &mut self,
        now: Instant,
        ingress: PortId,
        frame: &Frame,
    ) -> Result<Route, DropReason> {
        let (head, layout) = (frame.head(), &frame.layout);
        let source = Station::new(layout.vlan, &head[6..12]);
        if source.is_group() || source.is_zero() {
            return Err(DropReason::Malformed);
        }
        let destination = Station::new(layout.vlan, &head[..6]);
        let mut target = match self.macs.pass(now, ingress, source, destination) {
            Some(port) if port == ingress => return Err(DropReason::NotForUs),
            Some(port) => Target::Port(port),
            None => Target::Flood,
        };

        let socket = match layout.kind {
            Kind::Control | Kind::Icmp => Socket::Shared(SharedQueue::Control),
            Kind::Udp => Socket::Shared(SharedQueue::Datagram),
            Kind::Fragment | Kind::TcpFragment => Socket::Shared(SharedQueue::Fragment),
            Kind::Tcp if !layout.is_tagged() && !destination.is_group() => {
                self.classify_tcp(now, ingress, &mut target, frame)
            }
            Kind::Tcp | Kind::Other => Socket::Shared(SharedQueue::Forwarding),
        };
        let owner = match target {
            Target::Port(port) if ingress == PortId::UPLINK => port,
            _ => ingress,
        };
        Ok(Route { ingress, target, owner, socket })
    }

    fn classify_tcp(
        &mut self,
        now: Instant,
        ingress: PortId,
        target: &mut Target,
        frame: &Frame,
    ) -> Socket {
        let flags = Flags::of(frame.transport());
        let has_data = frame.layout.end > frame.layout.payload.into();
        let found = self.flows.find_frame(ingress, *target, frame).or_else(|| {
            // Data from a guest proves that it has this socket. Nothing from the wire does.
            let proof = ingress != PortId::UPLINK && has_data && flags.is_plain_ack();
            proof.then(|| self.track_unseen(now, ingress, *target, frame)).flatten()
        });
        match found {
            Some((flow, leg)) => {
                // The record outlives the MAC table's entries when a connection is idle. Before the
                // handshake is done, its far port is only a guess.
                if *target == Target::Flood && !matches!(self.flows.state(flow), State::Opening(_))
                {
                    *target = Target::Port(self.flows.port(flow, leg.other()));
                }
                Socket::Flow(flow, leg)
            }
            None if flags.is_first_syn() => Socket::Shared(SharedQueue::Listener),
            None => Socket::Shared(SharedQueue::Unknown),
        }
    }
}
