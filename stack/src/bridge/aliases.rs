//! MAC addresses that ports have named in ARP or neighbour discovery, without sending from them.
//!
//! CARP and load balancers do that so that switches flood their frames, and several hosts may want
//! them. So they are flooded here too, and beyond the flood limit they go to the ports that have named them.

use std::collections::VecDeque;

use hashbrown::HashMap;

use super::fdb::Station;
use crate::bit_set::PortSet;
use crate::frame::{Frame, Kind};
use crate::port::{MAX_PORTS, PortId};

/// The addresses kept for one port. Its oldest makes room for a new one.
const PORT_LIMIT: usize = 32;

pub struct Aliases {
    ports: HashMap<Station, PortSet>,
    /// By port, oldest first.
    named: Vec<VecDeque<Station>>,
}

/// The address that a frame gives for its sender, if that is not the frame's source.
fn alias_in(frame: &Frame) -> Option<Station> {
    let (head, network) = (frame.head(), usize::from(frame.layout.network));
    let mac = match (frame.layout.kind, &head[network - 2..]) {
        (Kind::Control, [8, 6, 0, _, 8, 0, 6, 4, _, _, sender @ ..]) => sender.get(..6)?,
        (Kind::Icmp, _) if frame.layout.ipv6 => match frame.transport().get(..32)? {
            [135 | 136, .., 1 | 2, 1, _, _, _, _, _, _] => &frame.transport()[26..32],
            _ => return None,
        },
        _ => return None,
    };
    // Snooping must see what goes to the groups that every link has.
    let is_reserved = matches!(mac, [0xff, 0xff, ..] | [0x33, 0x33, ..] | [1, 0, 0x5e, 0, 0, _]);
    (*mac != head[6..12] && !is_reserved).then(|| Station::new(frame.domain(), mac))
}

impl Aliases {
    pub fn new() -> Self {
        Self {
            // At most half full, a table tidies itself in place and never grows.
            ports: HashMap::with_capacity(2 * MAX_PORTS * PORT_LIMIT),
            named: (0..MAX_PORTS).map(|_| VecDeque::with_capacity(PORT_LIMIT)).collect(),
        }
    }

    /// Returns whether the frame names an alias.
    pub fn learn(&mut self, port: PortId, frame: &Frame) -> bool {
        let Some(alias) = alias_in(frame) else { return false };
        self.named[port.index()].retain(|&other| other != alias);
        if self.named[port.index()].len() == PORT_LIMIT {
            self.drop_oldest(port);
        }
        self.named[port.index()].push_back(alias);
        self.ports.entry(alias).or_default().insert(port.index());
        true
    }

    /// The ports that have named an address, if any has.
    #[inline]
    pub fn ports_of(&self, alias: Station) -> Option<PortSet> {
        self.ports.get(&alias).copied()
    }

    pub fn forget(&mut self, port: PortId) {
        while !self.named[port.index()].is_empty() {
            self.drop_oldest(port);
        }
    }

    fn drop_oldest(&mut self, port: PortId) {
        let Some(alias) = self.named[port.index()].pop_front() else { return };
        let ports = self.ports.entry(alias).or_default();
        ports.remove(port.index());
        if *ports == PortSet::EMPTY {
            self.ports.remove(&alias);
        }
    }
}
