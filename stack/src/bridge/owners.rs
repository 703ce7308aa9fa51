//! The ports' `ip` pins. Where they overlap, the most specific ones own an address.

use std::net::{IpAddr, Ipv6Addr};

use ipnet::IpNet;

use super::ports::Ports;
use crate::port::{MAX_NETWORKS, MAX_PORTS, PortId};

pub struct Owners {
    /// Each pin with its port's network, sorted.
    pins: Vec<((u8, IpNet), PortId)>,
    /// For IPv4 and IPv6: bit `n` is set if a pin has a prefix of `n + 1` bits.
    lengths: [u128; 2],
}

/// The link-local address that follows from a MAC address. It needs no pin of its own.
pub fn link_local(mac: &[u8]) -> Ipv6Addr {
    let id = [mac[0] ^ 2, mac[1], mac[2], 0xff, 0xfe, mac[3], mac[4], mac[5]];
    Ipv6Addr::from(0xfe80 << 112 | u128::from(u64::from_be_bytes(id)))
}

impl Owners {
    pub fn new() -> Self {
        Self { pins: Vec::with_capacity(MAX_PORTS * (MAX_NETWORKS + 1)), lengths: [0; 2] }
    }

    pub fn update(&mut self, ports: &Ports) {
        self.pins.clear();
        self.lengths = [0; 2];
        for &guest in &ports.guests {
            let pins = ports[guest].config.pins;
            let implied = pins.mac.map(|mac| (link_local(&mac).into(), 128));
            for (address, length) in pins.ips.into_iter().chain([implied]).flatten() {
                if let Ok(pin) = IpNet::new(address, length)
                    && length > 0
                {
                    self.pins.push(((ports[guest].network, pin.trunc()), guest));
                    self.lengths[usize::from(address.is_ipv6())] |= 1 << (length - 1);
                }
            }
        }
        self.pins.sort_unstable_by_key(|&(pin, _)| pin);
    }

    /// Whether a port that `is_in_reach` has a pin of more than `length` bits for an address.
    #[inline]
    pub fn has_narrower(
        &self,
        network: u8,
        (address, length): (IpAddr, u8),
        is_in_reach: impl Fn(PortId) -> bool,
    ) -> bool {
        let longer = u128::MAX.checked_shl(length.into()).unwrap_or(0);
        let mut lengths = self.lengths[usize::from(address.is_ipv6())] & longer;
        while lengths != 0 {
            let wanted = (network, IpNet::new_assert(address, lengths.ilog2() as u8 + 1).trunc());
            let first = self.pins.partition_point(|&(pin, _)| pin < wanted);
            let mut equal = self.pins[first..].iter().take_while(|&&(pin, _)| pin == wanted);
            if equal.any(|&(_, port)| is_in_reach(port)) {
                return true;
            }
            lengths ^= 1 << lengths.ilog2();
        }
        false
    }
}
