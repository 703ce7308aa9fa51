//! One line of a filter.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::tuple::{Direction, Tuple, address_of};
use crate::frame::{ICMP, ICMPV6};

/// The most rules for one direction.
pub const MAX_RULES: usize = 1024;

/// What a rule lists.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Protocol {
    /// Everything. Without a remote network, that includes frames that are not IP.
    Any,
    /// ICMP over IPv4, and ICMPv6.
    Icmp,
    /// An IP protocol by its number. For TCP and UDP, maybe only these destination ports.
    Number(u8, Option<RangeInclusive<u16>>),
    /// TCP or UDP to any of these ranges of ports, which must not overlap.
    Ports(u8, Vec<RangeInclusive<u16>>),
}

/// Connections that may be opened, or may not.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    /// Their protocol.
    pub protocol: Protocol,
    /// The address and the prefix length of the network that their other end must be in.
    pub remote: Option<(IpAddr, u8)>,
}

impl Rule {
    #[inline]
    pub(crate) fn matches(&self, opened: Direction, tuple: &Tuple) -> bool {
        let is_of_protocol = match &self.protocol {
            Protocol::Any => true,
            Protocol::Icmp => {
                tuple.protocol == Some(if tuple.guest.len() == 4 { ICMP } else { ICMPV6 })
            }
            Protocol::Number(number, ports) => {
                let port = tuple.ports.map(|both| both[opened as usize]);
                tuple.protocol == Some(*number)
                    && ports
                        .as_ref()
                        .is_none_or(|ports| port.is_some_and(|port| ports.contains(&port)))
            }
            Protocol::Ports(number, ranges) => {
                let is_listed =
                    |both: [u16; 2]| ranges.iter().any(|it| it.contains(&both[opened as usize]));
                tuple.protocol == Some(*number) && tuple.ports.is_some_and(is_listed)
            }
        };
        is_of_protocol
            && self.remote.is_none_or(|(network, prefix)| {
                let both = IpNet::new(network, prefix).ok().zip(address_of(tuple.remote));
                both.is_some_and(|(network, address)| network.contains(&address))
            })
    }
}
