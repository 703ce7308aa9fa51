//! Checks that a frame speaks only as the addresses that its port is pinned to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;

use super::owners::link_local;
use crate::counters::DropReason;
use crate::frame::long_headers::{self, Upper};
use crate::frame::{ETHERNET_LEN, Frame, ICMPV6, Kind, UDP, be16};
use crate::port::Pins;

const ARP: u16 = 0x0806;
const RARP: u16 = 0x8035;

/// `headers` is the frame's start. A trunk's tag must have been taken out. `is_taken` says whether
/// another port has a pin for an address that is longer than so many bits.
#[inline]
pub fn check(
    pins: &Pins,
    is_taken: impl Fn(IpAddr, u8) -> bool,
    frame: &Frame,
    headers: &[u8],
) -> Result<(), DropReason> {
    let has = |address: IpAddr| {
        pins.ips[0].is_none()
            || longest_match(pins, address).is_some_and(|length| !is_taken(address, length))
    };
    let (source, packet) = (&frame.head()[6..12], &frame.head()[ETHERNET_LEN..]);
    if frame.layout.is_tagged() {
        return Err(DropReason::ForgedVlan);
    }
    if pins.mac.is_some_and(|mac| mac != source) {
        return Err(DropReason::ForgedMac);
    }
    let allowed = match be16(frame.head(), 12) {
        ARP => match packet.get(..18) {
            Some([0, _, 8, 0, 6, 4, _, _, sender @ ..]) if sender[..6] == *source => {
                ipv4(&sender[6..]).is_some_and(|ip| ip.is_unspecified() || has(ip.into()))
            }
            _ => return Err(DropReason::ForgedMac),
        },
        // DHCP and IGMP may come from a host that has no address yet.
        0x0800 => packet.get(12..).and_then(ipv4).is_some_and(|ip| {
            let is_own =
                has(ip.into()) || (ip.is_unspecified() && frame.layout.kind == Kind::Control);
            is_own && (pins.ips[0].is_none() || !is_for_dhcp_client(frame))
        }),
        0x86dd => check_ipv6(pins, has, frame, headers)?,
        other => other == RARP || pins.ips[0].is_none(),
    };
    if allowed && long_headers::are_spared_by_checksum(frame, headers) {
        Ok(())
    } else {
        Err(DropReason::ForgedIp)
    }
}

/// A client takes what comes to its port, from whichever port and in however many fragments.
#[inline]
fn is_for_dhcp_client(frame: &Frame) -> bool {
    let layout = &frame.layout;
    let has_udp_header = matches!(layout.kind, Kind::Udp | Kind::Control | Kind::Fragment)
        && layout.payload > layout.transport;
    has_udp_header && be16(frame.transport(), 2) == 68
}

fn check_ipv6(
    pins: &Pins,
    has: impl Fn(IpAddr) -> bool,
    frame: &Frame,
    headers: &[u8],
) -> Result<bool, DropReason> {
    let (mac, has_no_ip_pins) = (&headers[6..12], pins.ips[0].is_none());
    let is_own = |ip: Ipv6Addr| ip == link_local(mac) || has(ip.into());
    let Some(from) = frame.head().get(ETHERNET_LEN + 8..).and_then(ipv6) else {
        return Ok(false);
    };
    let (protocol, start, is_fragment) = match Upper::find(headers, ETHERNET_LEN) {
        Upper::Header { protocol: it @ (UDP | ICMPV6), start, is_fragment } => {
            (it, start, is_fragment)
        }
        Upper::Header { .. } | Upper::LaterFragment => return Ok(is_own(from)),
        // It could be neighbour discovery or DHCP.
        Upper::Hidden => return Ok(false),
    };
    // A receiver goes by the packet's own length, unless that is zero, as in a jumbogram.
    let end = match usize::from(be16(headers, ETHERNET_LEN + 4)) {
        0 => frame.size(),
        len => ETHERNET_LEN + 40 + len,
    };
    let Some(upper) = headers.get(start..end.min(headers.len())).filter(|it| it.len() >= 8) else {
        return Ok(false);
    };
    if protocol == UDP {
        return Ok(is_own(from) && (has_no_ip_pins || be16(upper, 2) != 546));
    }
    let (options, claims_own) = match upper[0] {
        // Neighbour discovery is never fragmented (RFC 6980).
        133..=137 if is_fragment => return Ok(false),
        133 => (8, true),
        135 => (24, true),
        136 => (24, upper.get(8..).and_then(ipv6).is_some_and(is_own)),
        // A router's advertisements and redirects speak for other addresses.
        134 => (16, has_no_ip_pins),
        137 => return Ok(has_no_ip_pins),
        kind => return Ok(is_own(from) || (from.is_unspecified() && matches!(kind, 131 | 143))),
    };
    let mut options = upper.get(options..end - start).ok_or(DropReason::ForgedMac)?;
    while let [kind, eighths @ 1..=255, rest @ ..] = options {
        if matches!(kind, 1 | 2) && rest.get(..6) != Some(mac) {
            return Err(DropReason::ForgedMac);
        }
        options = options.get(8 * usize::from(*eighths)..).unwrap_or_default();
    }
    Ok(claims_own && (from.is_unspecified() || is_own(from)))
}

#[inline]
fn longest_match(pins: &Pins, address: IpAddr) -> Option<u8> {
    let contains = |&(network, length): &(IpAddr, u8)| {
        IpNet::new(network, length).is_ok_and(|network| network.contains(&address))
    };
    pins.ips.iter().map_while(|&pin| pin).filter(contains).map(|(_, length)| length).max()
}

fn ipv4(bytes: &[u8]) -> Option<Ipv4Addr> {
    bytes.first_chunk::<4>().map(|&bytes| bytes.into())
}

fn ipv6(bytes: &[u8]) -> Option<Ipv6Addr> {
    bytes.first_chunk::<16>().map(|&bytes| bytes.into())
}
