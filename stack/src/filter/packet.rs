//! Reads what a filter needs from a frame's headers.
//!
//! What they do not show is left unknown, and then is allowed only by a rule that does not ask for it. So
//! an endless chain of extension headers or a tiny fragment is no way round a rule.

use smoltcp::wire::{TcpOption, TcpPacket};

use super::name::Ends;
use super::tuple::{Direction, Tuple, address_of};
use crate::frame::{
    DESTINATION_OPTIONS, ETHERNET_LEN, FRAGMENT, Frame, HOP_BY_HOP, ICMP, ICMPV6, IGMP, Kind,
    ROUTING, TCP, UDP, VLAN_BITS, be16, long_headers, network_offset,
};
use crate::tcp::segment::Flags;

const ARP: u16 = 0x0806;
/// A VMM announces a guest that has migrated with this.
const RARP: u16 = 0x8035;
/// DCCP, SCTP and UDP-Lite, whose headers start with ports as UDP's does.
const OTHERS_WITH_PORTS: [u8; 3] = [33, 132, 136];

/// What a packet means to its connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Signal {
    Syn,
    SynAck,
    Ack,
    Fin,
    Reset,
    /// UDP, an echo request, or a protocol without ports.
    Datagram,
    EchoReply,
}

/// At least 16 bytes of one.
#[derive(Clone, Copy)]
pub struct TcpHeader<'a>(&'a [u8]);

impl TcpHeader<'_> {
    #[inline]
    pub fn seq(self) -> u32 {
        TcpPacket::new_unchecked(self.0).seq_number().0.cast_unsigned()
    }

    #[inline]
    pub fn ack(self) -> u32 {
        TcpPacket::new_unchecked(self.0).ack_number().0.cast_unsigned()
    }

    #[inline]
    pub fn window(self) -> u16 {
        TcpPacket::new_unchecked(self.0).window_len()
    }

    /// A SYN's window scale, or more than any if its options cannot be read.
    pub fn window_shift(self) -> u8 {
        let len = TcpPacket::new_unchecked(self.0).header_len().into();
        let Some(mut options) = self.0.get(20..len) else { return u8::MAX };
        while !options.is_empty() {
            options = match TcpOption::parse(options) {
                Ok((_, TcpOption::WindowScale(shift))) => return shift,
                Ok((_, TcpOption::EndOfList)) => break,
                Ok((rest, _)) => rest,
                Err(_) => return u8::MAX,
            };
        }
        0
    }
}

#[derive(Clone, Copy)]
pub enum Role<'a> {
    /// A host needs it to be on the network at all.
    Exempt,
    /// A client's DHCP, which passes unless a rule denies it.
    Dhcp,
    Connection(Signal, Option<TcpHeader<'a>>),
    /// An ICMP error about a packet of this connection.
    Error(Tuple<'a>),
    /// Anything else. Only a rule lets it pass, and nothing is remembered.
    Single,
}

#[derive(Clone, Copy)]
pub struct Fragment {
    pub id: u32,
    pub offset: u16,
    /// For the first: how many of its bytes the verdict rests on, which no other may overlap (RFC 1858).
    pub checked: u16,
}

pub enum Packet<'a> {
    Arp,
    NotIp,
    Ip { tuple: Tuple<'a>, role: Role<'a>, fragment: Option<Fragment> },
}

struct Ip<'a> {
    source: &'a [u8],
    destination: &'a [u8],
    protocol: Option<u8>,
    hop_limit: u8,
    fragment: Option<Fragment>,
    /// As much as there is of it. A later fragment has none.
    transport: &'a [u8],
}

impl<'a> Packet<'a> {
    #[inline(always)]
    pub fn read(frame: &Frame, headers: &'a [u8], direction: Direction) -> Self {
        let start = ETHERNET_LEN + if frame.has_only_priority_tag() { 4 } else { 0 };
        let bytes = &headers[start..];
        let ip = match be16(frame.head(), start - 2) {
            _ if !long_headers::are_spared_by_checksum(frame, headers) => None,
            ARP | RARP => return Self::Arp,
            0x0800 => Ip::v4(bytes),
            0x86dd => Ip::v6(bytes),
            _ => None,
        };
        let Some(ip) = ip else { return Self::NotIp };
        Self::Ip { tuple: ip.tuple(direction), role: ip.role(direction), fragment: ip.fragment }
    }
}

impl<'a> Ip<'a> {
    #[inline(always)]
    fn v4(bytes: &'a [u8]) -> Option<Self> {
        let header = bytes.first_chunk::<20>().filter(|header| matches!(header[0], 0x45..=0x4f))?;
        let (place, end) = (be16(header, 6), bytes.len().min(be16(header, 2).into()));
        let fragment = Fragment { id: be16(header, 4).into(), offset: place << 3, checked: 16 };
        let transport =
            bytes.get(4 * usize::from(header[0] & 15)..end).filter(|_| fragment.offset == 0);
        Some(Self {
            source: &header[12..16],
            destination: &header[16..],
            protocol: Some(header[9]),
            hop_limit: header[8],
            fragment: (place & 0x3fff != 0).then_some(fragment),
            transport: transport.unwrap_or_default(),
        })
    }

    fn v6(bytes: &'a [u8]) -> Option<Self> {
        let (header, rest) =
            bytes.split_first_chunk::<40>().filter(|(header, _)| header[0] >> 4 == 6)?;
        let (source, destination, hop_limit) = (&header[8..24], &header[24..], header[7]);
        let mut ip =
            Self { source, destination, protocol: None, hop_limit, fragment: None, transport: &[] };
        let (mut next, mut rest) = (header[6], &rest[..rest.len().min(be16(header, 4).into())]);
        while matches!(next, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS) {
            let Some(extension) = rest.first_chunk::<8>() else { return Some(ip) };
            let len = if next == FRAGMENT { 8 } else { 8 + 8 * u16::from(extension[1]) };
            match (&mut ip.fragment, next) {
                (Some(_), FRAGMENT) => return Some(ip),
                (Some(fragment), _) => fragment.checked += len,
                (None, FRAGMENT) => {
                    let id = u32::from(be16(extension, 4)) << 16 | u32::from(be16(extension, 6));
                    ip.fragment =
                        Some(Fragment { id, offset: be16(extension, 2) & !7, checked: 16 });
                }
                (None, _) => {}
            }
            let is_later = ip.fragment.is_some_and(|fragment| fragment.offset > 0);
            (next, rest) =
                (extension[0], rest.get(len.into()..).filter(|_| !is_later).unwrap_or_default());
        }
        Some(Self { protocol: Some(next), transport: rest, ..ip })
    }

    fn is_v6(&self) -> bool {
        self.source.len() == 16
    }

    /// The type of an ICMP message whose header is whole.
    #[inline]
    fn icmp_type(&self) -> Option<u8> {
        let is_icmp = self.protocol == Some(if self.is_v6() { ICMPV6 } else { ICMP });
        self.transport.first_chunk::<8>().filter(|_| is_icmp).map(|header| header[0])
    }

    /// Whether it is an echo request, if it is that or a reply.
    fn echo(&self) -> Option<bool> {
        match (self.is_v6(), self.icmp_type()?) {
            (false, 8) | (true, 128) => Some(true),
            (false, 0) | (true, 129) => Some(false),
            _ => None,
        }
    }

    #[inline(always)]
    fn tuple(&self, direction: Direction) -> Tuple<'a> {
        let is_out = direction == Direction::Out;
        let ports = match (self.protocol, self.transport.first_chunk::<8>()) {
            (Some(protocol), Some(header)) if has_ports(protocol) => {
                let [source, destination] = [be16(header, 0), be16(header, 2)];
                Some(if is_out { [source, destination] } else { [destination, source] })
            }
            // An echo's identifier, and whether the guest is the one that asks.
            (_, Some(header)) => self.echo().map(|asks| [be16(header, 4), (asks == is_out).into()]),
            (_, None) => None,
        };
        let (guest, remote) =
            if is_out { (self.source, self.destination) } else { (self.destination, self.source) };
        let is_cut_short =
            self.protocol == Some(TCP) && self.fragment.is_some() && self.transport.len() < 16;
        Tuple { guest, remote, protocol: self.protocol, ports: ports.filter(|_| !is_cut_short) }
    }

    #[inline(always)]
    fn role(&self, direction: Direction) -> Role<'a> {
        match (self.protocol, self.transport) {
            (Some(TCP), header) if header.len() >= 16 => {
                let role = |signal| Role::Connection(signal, Some(TcpHeader(header)));
                tcp_signal(Flags::of(header)).map_or(Role::Single, role)
            }
            (Some(UDP), header) if header.len() >= 8 => {
                let [client, server] = if self.is_v6() { [546, 547] } else { [68, 67] };
                // A server may answer from any port.
                let is_dhcp = match direction {
                    Direction::Out => [be16(header, 0), be16(header, 2)] == [client, server],
                    Direction::In => be16(header, 2) == client,
                };
                if is_dhcp { Role::Dhcp } else { Role::Connection(Signal::Datagram, None) }
            }
            (Some(ICMP | ICMPV6), _) => self.icmp_role(direction),
            (Some(IGMP), [_, ..])
                if !self.is_v6() && self.hop_limit == 1 && self.fragment.is_none() =>
            {
                Role::Exempt
            }
            (Some(TCP | UDP) | None, _) | (_, []) => Role::Single,
            (Some(protocol), header) if has_ports(protocol) && header.len() < 8 => Role::Single,
            _ => Role::Connection(Signal::Datagram, None),
        }
    }

    fn icmp_role(&self, direction: Direction) -> Role<'a> {
        if let Some(asks) = self.echo() {
            return Role::Connection(if asks { Signal::Datagram } else { Signal::EchoReply }, None);
        }
        // These hop limits prove that a message comes from the link itself.
        let has_hops = |limit: u8| self.hop_limit == limit && self.fragment.is_none();
        let quoted = match (self.is_v6(), self.icmp_type()) {
            (true, Some(130..=132 | 143)) if has_hops(1) => return Role::Exempt,
            (true, Some(133 | 135 | 136)) if has_hops(255) => return Role::Exempt,
            // Only a router sends advertisements and redirects.
            (true, Some(134 | 137)) if has_hops(255) && direction == Direction::In => {
                return Role::Exempt;
            }
            (true, Some(1..=4)) => Self::v6(&self.transport[8..]),
            (false, Some(3 | 5 | 11 | 12)) => Self::v4(&self.transport[8..]),
            _ => None,
        };
        let quoted = quoted.filter(|quoted| quoted.source == self.destination);
        quoted.map_or(Role::Single, |quoted| Role::Error(quoted.tuple(!direction)))
    }
}

/// If a frame is a fragment of an IP datagram: the datagram's identification, and whether it is the first.
#[inline]
pub fn fragment_of(frame: &Frame) -> Option<(u32, bool)> {
    let is_fragment = matches!(frame.layout.kind, Kind::Fragment | Kind::TcpFragment);
    match is_fragment.then(|| Packet::read(frame, frame.head(), Direction::In))? {
        Packet::Ip { fragment: Some(Fragment { id, offset, .. }), .. } => Some((id, offset == 0)),
        _ => None,
    }
}

/// The ends of an IP packet that goes in this direction, with any VLAN tags still in its `head`. A later
/// fragment has no ports. ARP, neighbour discovery, IGMP, MLD and a client's DHCP have no ends.
pub fn ends_of(head: &[u8], direction: Direction) -> Option<Ends> {
    let start = network_offset(head)?;
    let ip = if be16(head, start - 2) == 0x0800 { Ip::v4 } else { Ip::v6 };
    let ip =
        ip(&head[start..]).filter(|ip| !matches!(ip.role(direction), Role::Exempt | Role::Dhcp))?;
    let (tuple, protocol) = (ip.tuple(direction), ip.protocol?);
    let [guest, remote] = tuple.ports.filter(|_| has_ports(protocol)).unwrap_or_default();
    Some(Ends {
        vlan: if start > ETHERNET_LEN { be16(head, ETHERNET_LEN) & VLAN_BITS } else { 0 },
        protocol,
        guest: (address_of(tuple.guest)?, guest).into(),
        remote: (address_of(tuple.remote)?, remote).into(),
    })
}

#[inline]
fn has_ports(protocol: u8) -> bool {
    matches!(protocol, TCP | UDP) || OTHERS_WITH_PORTS.contains(&protocol)
}

/// `None` for flags that no TCP sends.
#[inline]
fn tcp_signal(flags: Flags) -> Option<Signal> {
    match [Flags::SYN, Flags::FIN, Flags::RST, Flags::ACK].map(|flag| flags.has(flag)) {
        [false, false, false, true] => Some(Signal::Ack),
        [true, false, false, false] => Some(Signal::Syn),
        [true, false, false, true] => Some(Signal::SynAck),
        [false, true, false, true] => Some(Signal::Fin),
        [false, false, true, _] => Some(Signal::Reset),
        _ => None,
    }
}
