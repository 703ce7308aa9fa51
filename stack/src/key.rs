//! What names a connection.

use std::hash::{Hash, Hasher};

use std::net::{IpAddr, SocketAddr};

use bytemuck::{Pod, Zeroable};

use crate::frame::{Frame, be16};
use crate::ids::{Domain, Leg};

/// [`flow_hash`](crate::flow_hash) adds up the addresses, as 32-bit words, and the two ports. It multiplies that by this
/// factor, and folds the upper 16 bits of the product into the lower. Classic BPF can do the same.
pub const FLOW_HASH_FACTOR: u32 = 0x9e37_79b1;

/// The same for both directions. `addresses` and `ports` have the source and the destination.
#[inline]
pub fn hash(addresses: &[u8], ports: [u16; 2]) -> u32 {
    let words = addresses.as_chunks().0.iter().map(|&word| u32::from_be_bytes(word));
    let sum = words.fold(u32::from(ports[0]) + u32::from(ports[1]), u32::wrapping_add);
    let product = sum.wrapping_mul(FLOW_HASH_FACTOR);
    product ^ product >> 16
}

/// A connection's addresses and ports, by leg.
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct FlowKey {
    /// An IPv4 address fills the first four bytes.
    addresses: [[u8; 16]; 2],
    pub tcp_ports: [u16; 2],
    address_len: u8,
    /// Tenants in two networks, or in two VLANs, may have the same addresses.
    pub network: u8,
    pub vlan: u16,
}

impl FlowKey {
    /// The key of a segment that came from `leg`, given its two addresses and its TCP header.
    #[inline]
    pub fn new(leg: Leg, Domain { network, vlan }: Domain, addresses: &[u8], tcp: &[u8]) -> Self {
        let mut key = Self { network, vlan, ..Self::zeroed() };
        // Fixed lengths keep the copies inline.
        if addresses.len() == 8 {
            key.addresses[leg][..4].copy_from_slice(&addresses[..4]);
            key.addresses[leg.other()][..4].copy_from_slice(&addresses[4..8]);
        } else {
            key.addresses[leg].copy_from_slice(&addresses[..16]);
            key.addresses[leg.other()].copy_from_slice(&addresses[16..32]);
        }
        key.address_len = addresses.len() as u8 / 2;
        key.tcp_ports[leg] = be16(tcp, 0);
        key.tcp_ports[leg.other()] = be16(tcp, 2);
        key
    }

    #[inline]
    pub fn of_frame(leg: Leg, frame: &Frame) -> Self {
        Self::new(leg, frame.domain(), frame.addresses(), frame.transport())
    }

    /// The leg that a segment has come from, if this is its key. It is faster than making the segment's own.
    #[inline]
    pub fn leg_of(&self, domain: Domain, addresses: &[u8], ports: [u16; 2]) -> Option<Leg> {
        let has_addresses = |leg: Leg| {
            let (source, destination) = (&self.addresses[leg], &self.addresses[leg.other()]);
            match addresses.len() {
                8 => source[..4] == addresses[..4] && destination[..4] == addresses[4..8],
                _ => source[..] == addresses[..16] && destination[..] == addresses[16..32],
            }
        };
        let is_from = |&leg: &Leg| {
            [self.tcp_ports[leg], self.tcp_ports[leg.other()]] == ports && has_addresses(leg)
        };
        let fits = self.domain() == domain && 2 * usize::from(self.address_len) == addresses.len();
        Leg::BOTH.into_iter().find(is_from).filter(|_| fits)
    }

    #[inline]
    pub fn domain(&self) -> Domain {
        Domain { network: self.network, vlan: self.vlan }
    }

    pub fn is_sane(&self) -> bool {
        matches!(self.address_len, 4 | 16) && self.vlan < 4096
    }

    /// The [hash](hash) of its frames.
    pub fn hash(&self) -> u32 {
        hash(self.addresses.as_flattened(), self.tcp_ports)
    }

    pub fn end(&self, leg: Leg) -> SocketAddr {
        let [a, b, c, d, ..] = self.addresses[leg];
        let ip: IpAddr =
            if self.is_ipv6() { self.addresses[leg].into() } else { [a, b, c, d].into() };
        (ip, self.tcp_ports[leg]).into()
    }

    pub fn is_ipv6(&self) -> bool {
        self.address_len == 16
    }

    pub fn address(&self, leg: Leg) -> &[u8] {
        &self.addresses[leg][..self.address_len as usize]
    }
}

impl Hash for FlowKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write(bytemuck::bytes_of(self));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_knows_each_of_its_legs_and_nothing_else_with_the_same_hash() {
        let (domain, [own, far]) = (Domain { network: 1, vlan: 7 }, [[1, 2, 3, 4], [5, 6, 7, 8]]);
        let (out, back) = ([own, far].concat(), [far, own].concat());
        let key = FlowKey::new(Leg::Guest, domain, &out, &[0, 80, 0, 9]);
        assert_eq!(key.leg_of(domain, &out, [80, 9]), Some(Leg::Guest));
        assert_eq!(key.leg_of(domain, &back, [9, 80]), Some(Leg::Wire));
        assert_eq!(key.leg_of(domain, &out, [9, 80]), None);
        assert_eq!(key.leg_of(Domain { vlan: 8, ..domain }, &out, [80, 9]), None);
        let padded = [&own[..], &[0; 12], &far, &[0; 12]].concat();
        assert_eq!(key.leg_of(domain, &padded, [80, 9]), None);
    }
}
