//! Finds the headers in a frame.
//!
//! A frame that does not parse is not an error: a bridge would pass it on, so it is [`Kind::Other`].

use smoltcp::wire::{Ipv4Packet, Ipv6Packet};

use super::bytes::be16;

/// An Ethernet header without a tag.
pub const ETHERNET_LEN: usize = 14;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const IPV4_IN_IP: u8 = 4;
pub const IPV6_IN_IP: u8 = 41;
pub const ICMP: u8 = 1;
pub const IGMP: u8 = 2;
pub const ICMPV6: u8 = 58;
pub const HOP_BY_HOP: u8 = 0;
pub const ROUTING: u8 = 43;
pub const FRAGMENT: u8 = 44;
pub const DESTINATION_OPTIONS: u8 = 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Other,
    /// ARP, IGMP or DHCP.
    Control,
    Icmp,
    /// Its header is in the head.
    Udp,
    /// Its header, options included, is in the head.
    Tcp,
    /// The first fragment of a TCP segment. Its ports are in the head.
    TcpFragment,
    /// Any other fragment. Only the first of a UDP datagram has a `payload` behind its `transport`.
    Fragment,
}

#[derive(Clone, Copy, Debug)]
pub struct Layout {
    pub kind: Kind,
    pub ipv6: bool,
    /// It has IP options or extension headers.
    pub extended: bool,
    /// Where the IP header, the transport header and its payload start.
    pub network: u8,
    pub transport: u8,
    pub payload: u8,
    /// The outer VLAN, or zero.
    pub vlan: u16,
    /// Where the IP packet ends. Padding may follow.
    pub end: u32,
}

/// Where the IP header starts, behind any number of VLAN tags.
pub fn network_offset(bytes: &[u8]) -> Option<usize> {
    let mut start = ETHERNET_LEN;
    loop {
        match be16(bytes.get(start - 2..start)?, 0) {
            0x8100 | 0x88a8 => start += 4,
            0x0800 | 0x86dd => return Some(start),
            _ => return None,
        }
    }
}

impl Layout {
    pub const OTHER: Self = Self {
        kind: Kind::Other,
        ipv6: false,
        extended: false,
        network: ETHERNET_LEN as u8,
        transport: 0,
        payload: 0,
        vlan: 0,
        end: 0,
    };

    pub fn is_tagged(&self) -> bool {
        usize::from(self.network) != ETHERNET_LEN
    }

    /// The source and destination addresses of an IP packet, one after the other.
    #[inline]
    pub fn addresses<'h>(&self, head: &'h [u8]) -> &'h [u8] {
        let network = usize::from(self.network);
        if self.ipv6 { &head[network + 8..][..32] } else { &head[network + 12..][..8] }
    }

    /// `head` has at least an Ethernet header, and is the start of a frame of `len` bytes.
    #[inline]
    pub fn parse(head: &[u8], len: usize) -> Self {
        let (mut layout, mut at) = (Self::OTHER, ETHERNET_LEN);
        while matches!(be16(head, at - 2), 0x8100 | 0x88a8) && at + 4 <= head.len().min(22) {
            layout.vlan = be16(head, ETHERNET_LEN) & 0xfff;
            at += 4;
        }
        layout.network = at as u8;
        let kind = match be16(head, at - 2) {
            0x0800 => layout.ipv4(head, len),
            0x86dd => layout.ipv6(head, len),
            0x0806 => Some(Kind::Control),
            _ => None,
        };
        layout.kind = kind.unwrap_or(Kind::Other);
        layout
    }

    #[inline]
    fn ipv4(&mut self, head: &[u8], len: usize) -> Option<Kind> {
        let at = usize::from(self.network);
        let ip = Ipv4Packet::new_unchecked(head.get(at..at + 20)?);
        let (header, end) = (usize::from(ip.header_len()), at + usize::from(ip.total_len()));
        if ip.version() != 4 || header < 20 || end > len {
            return None;
        }
        self.end = end as u32;
        self.extended = header > 20;
        if ip.frag_offset() != 0 {
            return Some(Kind::Fragment);
        }
        self.transport(head, at + header, ip.next_header().into(), ip.more_frags())
    }

    #[inline]
    fn ipv6(&mut self, head: &[u8], len: usize) -> Option<Kind> {
        let mut at = usize::from(self.network) + 40;
        let ip = Ipv6Packet::new_unchecked(head.get(at - 40..at)?);
        let end = at + usize::from(ip.payload_len());
        if ip.version() != 6 || end > len {
            return None;
        }
        self.ipv6 = true;
        self.end = end as u32;
        let (mut next, mut fragment) = (u8::from(ip.next_header()), false);
        while matches!(next, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS) {
            self.extended = true;
            let header = head.get(at..at + 8)?;
            if next == FRAGMENT && be16(header, 2) >> 3 != 0 {
                return Some(Kind::Fragment);
            }
            fragment |= next == FRAGMENT;
            at += if next == FRAGMENT { 8 } else { 8 + 8 * usize::from(header[1]) };
            next = header[0];
        }
        self.transport(head, at, next, fragment)
    }

    #[inline]
    fn transport(&mut self, head: &[u8], at: usize, protocol: u8, fragment: bool) -> Option<Kind> {
        let header = head.get(at..head.len().min(self.end as usize))?;
        self.transport = at as u8;
        let (kind, len) = match protocol {
            TCP if fragment => (Kind::TcpFragment, 4),
            UDP if fragment => (Kind::Fragment, 8),
            _ if fragment => (Kind::Fragment, 0),
            TCP => (Kind::Tcp, Some(usize::from(header.get(12)? >> 4) * 4).filter(|&n| n >= 20)?),
            UDP => match (be16(header.get(..4)?, 0), be16(header, 2)) {
                (67 | 68, 67 | 68) | (546 | 547, 546 | 547) => (Kind::Control, 8),
                _ => (Kind::Udp, 8),
            },
            ICMP if !self.ipv6 => (Kind::Icmp, 8),
            ICMPV6 if self.ipv6 => (Kind::Icmp, 8),
            IGMP => (Kind::Control, 0),
            _ => return None,
        };
        self.payload = (at + header.get(..len)?.len()) as u8;
        Some(kind)
    }
}
