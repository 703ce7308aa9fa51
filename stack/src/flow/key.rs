//! What names a connection.

use std::hash::{Hash, Hasher};

use bytemuck::{Pod, Zeroable};

use super::Leg;
use crate::frame::be16;

/// A connection's addresses and ports, by leg.
#[derive(Clone, Copy, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct FlowKey {
    /// An IPv4 address fills the first four bytes.
    addresses: [[u8; 16]; 2],
    pub tcp_ports: [u16; 2],
    address_len: u32,
}

impl FlowKey {
    /// The key of a segment that came from `leg`, given its two addresses and its TCP header.
    #[inline]
    pub fn new(leg: Leg, addresses: &[u8], tcp: &[u8]) -> Self {
        let mut key = Self::zeroed();
        // Fixed lengths keep the copies inline.
        if addresses.len() == 8 {
            key.addresses[leg][..4].copy_from_slice(&addresses[..4]);
            key.addresses[leg.other()][..4].copy_from_slice(&addresses[4..8]);
        } else {
            key.addresses[leg].copy_from_slice(&addresses[..16]);
            key.addresses[leg.other()].copy_from_slice(&addresses[16..32]);
        }
        key.address_len = addresses.len() as u32 / 2;
        key.tcp_ports[leg] = be16(tcp, 0);
        key.tcp_ports[leg.other()] = be16(tcp, 2);
        key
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
