//! What names a connection, as one port sees it.

use std::net::IpAddr;
use std::ops::Not;

/// As the guest sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// To the guest.
    In,
    /// From the guest.
    Out,
}

impl Not for Direction {
    type Output = Self;

    fn not(self) -> Self {
        if self == Self::In { Self::Out } else { Self::In }
    }
}

/// The same for both directions of a connection.
#[derive(Clone, Copy)]
pub struct Tuple<'a> {
    /// Addresses of four or sixteen bytes.
    pub guest: &'a [u8],
    pub remote: &'a [u8],
    /// `None` if extension headers hide it.
    pub protocol: Option<u8>,
    /// The guest's and the remote one, if the packet shows them.
    pub ports: Option<[u16; 2]>,
}

impl Tuple<'_> {
    /// The same with another destination port for the packets of a direction.
    pub fn to_port(self, direction: Direction, port: u16) -> Self {
        let mut ports = self.ports.unwrap_or_default();
        ports[direction as usize] = port;
        Self { ports: Some(ports), ..self }
    }
}

/// For four or sixteen bytes.
pub fn address_of(bytes: &[u8]) -> Option<IpAddr> {
    let short = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    short.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}
