//! Every guest has to look at a flooded frame, so each port may flood only so many in a second.
//!
//! What must not crowd each other out has allowances of its own: finding neighbours, multicast, and
//! all else. An uplink speaks for many senders, so it has those three for each VLAN.

use super::ports::Ports;
use crate::frame::{Frame, Kind, VLAN_BITS};
use crate::port::{MAX_PORTS, PortId};
use crate::time::{Instant, Micros, SECOND};

/// A port may flood this much of a second's frames at once.
const BURST: Micros = SECOND / 5;
const VLANS: usize = VLAN_BITS as usize + 1;

#[derive(Clone, Copy)]
enum Allowance {
    /// ARP, neighbour discovery, DHCP, IGMP and MLD.
    Control,
    Multicast,
    Other,
}

impl Allowance {
    fn of(frame: &Frame) -> Self {
        match frame.layout.kind {
            Kind::Control => Self::Control,
            Kind::Icmp if frame.layout.ipv6 && frame.transport()[0] >= 130 => Self::Control,
            _ if frame.is_for_group() && frame.head()[..6] != [0xff; 6] => Self::Multicast,
            _ => Self::Other,
        }
    }
}

pub struct FloodLimits {
    /// By port, and then by uplink and VLAN: when the frames of each allowance that were flooded are
    /// paid for, in nanoseconds.
    paid_at: Vec<[u64; 3]>,
}

impl FloodLimits {
    pub fn new() -> Self {
        Self { paid_at: vec![[0; 3]; MAX_PORTS + MAX_PORTS * VLANS] }
    }

    /// Counts a frame from a port, if it is within that port's limit.
    pub fn allow(&mut self, now: Instant, port: PortId, frame: &Frame, ports: &Ports) -> bool {
        let rate = ports[port].config.flood;
        let Some(interval) = 1_000_000_000u64.checked_div(rate.into()) else { return true };
        let sender = match ports.is_uplink(port) {
            true => MAX_PORTS + port.index() * VLANS + usize::from(frame.domain().vlan),
            false => port.index(),
        };
        let paid_at = &mut self.paid_at[sender][Allowance::of(frame) as usize];
        let is_allowed = *paid_at <= 1000 * (now + BURST).0;
        if is_allowed {
            *paid_at = (1000 * now.0).max(*paid_at) + interval;
        }
        is_allowed
    }
}
