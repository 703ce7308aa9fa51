//! The addresses that a port may speak as.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::counters::DropReason;
use crate::frame::{ETHERNET_LEN, Frame, Kind, be16};

/// The most networks in [`Pins::ips`].
pub const MAX_NETWORKS: usize = 8;
const ARP: u16 = 0x0806;
const RARP: u16 = 0x8035;

/// With either kind of pin, a port sends no VLAN tags.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pins {
    /// The one source address of its frames.
    pub mac: Option<[u8; 6]>,
    /// Addresses with prefix lengths, from the first place on. With any, it sends only IP from
    /// these networks, and ARP and neighbour discovery about them.
    pub ips: [Option<(IpAddr, u8)>; MAX_NETWORKS],
}

impl Pins {
    #[inline]
    pub(crate) fn are_set(&self) -> bool {
        self.mac.is_some() || self.ips[0].is_some()
    }

    /// The frame must be untagged.
    pub(crate) fn check(&self, frame: &Frame) -> Result<(), DropReason> {
        let (source, packet) = (&frame.head()[6..12], &frame.head()[ETHERNET_LEN..]);
        if self.mac.is_some_and(|mac| mac != source) {
            return Err(DropReason::ForgedMac);
        }
        let allowed = match be16(frame.head(), 12) {
            ARP => match packet.get(..18) {
                Some([0, _, 8, 0, 6, 4, _, _, sender @ ..]) if sender[..6] == *source => {
                    ipv4(&sender[6..]).is_some_and(|ip| ip.is_unspecified() || self.has(ip))
                }
                _ => return Err(DropReason::ForgedMac),
            },
            // DHCP and IGMP may come from a host that has no address yet.
            0x0800 => packet.get(12..).and_then(ipv4).is_some_and(|ip| {
                self.has(ip) || (ip.is_unspecified() && frame.layout.kind == Kind::Control)
            }),
            0x86dd => self.check_ipv6(frame, source)?,
            other => other == RARP || self.ips[0].is_none(),
        };
        if allowed { Ok(()) } else { Err(DropReason::ForgedIp) }
    }

    fn check_ipv6(&self, frame: &Frame, mac: &[u8]) -> Result<bool, DropReason> {
        // The link-local address that follows from the MAC address needs no pin of its own.
        let id = [mac[0] ^ 2, mac[1], mac[2], 0xff, 0xfe, mac[3], mac[4], mac[5]];
        let link_local = Ipv6Addr::from(0xfe80 << 112 | u128::from(u64::from_be_bytes(id)));
        let is_own = |ip: Ipv6Addr| ip == link_local || self.has(ip);
        let Some(from) = frame.head().get(ETHERNET_LEN + 8..).and_then(ipv6) else {
            return Ok(false);
        };
        if frame.layout.kind != Kind::Icmp {
            // Extension headers that hide what follows could hide neighbour discovery.
            let hidden = frame.layout.kind == Kind::Other && frame.layout.extended;
            return Ok(is_own(from) && !hidden);
        }
        let icmp = frame.transport();
        let (options, claims_own) = match icmp[0] {
            133 => (8, true),
            135 => (24, true),
            136 => (24, icmp.get(8..).and_then(ipv6).is_some_and(is_own)),
            // A router's advertisements and redirects speak for other addresses.
            134 => (16, self.ips[0].is_none()),
            137 => return Ok(false),
            kind => return Ok(is_own(from) || (from.is_unspecified() && matches!(kind, 131 | 143))),
        };
        let len = frame.layout.end as usize - usize::from(frame.layout.transport);
        let mut options = icmp.get(options..len).ok_or(DropReason::ForgedMac)?;
        while let [kind, eighths @ 1..=255, rest @ ..] = options {
            if matches!(kind, 1 | 2) && rest.get(..6) != Some(mac) {
                return Err(DropReason::ForgedMac);
            }
            options = options.get(8 * usize::from(*eighths)..).unwrap_or_default();
        }
        Ok(claims_own && (from.is_unspecified() || is_own(from)))
    }

    fn has(&self, address: impl Into<IpAddr>) -> bool {
        let address = address.into();
        let contains = |&(network, prefix): &(IpAddr, u8)| {
            let common = match (network, address) {
                (IpAddr::V4(a), IpAddr::V4(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
                (IpAddr::V6(a), IpAddr::V6(b)) => (a.to_bits() ^ b.to_bits()).leading_zeros(),
                _ => return false,
            };
            common >= prefix.into()
        };
        self.ips[0].is_none() || self.ips.iter().flatten().any(contains)
    }
}

fn ipv4(bytes: &[u8]) -> Option<Ipv4Addr> {
    bytes.first_chunk::<4>().map(|&bytes| bytes.into())
}

fn ipv6(bytes: &[u8]) -> Option<Ipv6Addr> {
    bytes.first_chunk::<16>().map(|&bytes| bytes.into())
}
