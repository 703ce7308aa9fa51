//! The ports that the bridge knows, and how each is set up.

use std::ops::{Index, IndexMut};

use crate::frame::Offloads;
use crate::port::{MAX_PORTS, PortConfig, PortId, Uplinks};
use crate::time::Instant;

#[derive(Clone, Copy, Default)]
pub struct Port {
    pub config: PortConfig,
    pub network: u8,
    /// It has a VLAN, a trunk, pins or a filter, and so may use no tags but its trunk's. Or it is suspended.
    pub is_restricted: bool,
    pub is_trunk: bool,
    pub has_filter: bool,
    /// It exchanges no frames with another port that is.
    pub is_isolated: bool,
    pub is_suspended: bool,
    pub is_running: bool,
    pub lacks_carrier: bool,
    /// Connections that its guest only routes are taken over too.
    pub offloads_routed: bool,
    /// When the claims of addresses that it has passed to other shards are paid for.
    pub claims_paid_at: Instant,
    pub offloads: Offloads,
}

impl Port {
    pub fn update_restriction(&mut self) {
        let PortConfig { vlan, pins, .. } = self.config;
        self.is_restricted =
            vlan != 0 || pins.are_set() || self.is_trunk || self.has_filter || self.is_suspended;
    }

    /// A guest that has stopped may go on elsewhere, and would never get what is acknowledged here.
    #[inline]
    pub fn takes_over(&self) -> bool {
        self.config.offload && self.is_running
    }
}

pub struct Ports {
    all: Box<[Port; MAX_PORTS]>,
    pub uplinks: Uplinks,
    /// Those that are configured. The second list is in order.
    pub guests: Vec<PortId>,
    pub wires: Vec<PortId>,
}

impl Ports {
    pub fn new() -> Self {
        Self {
            all: Box::new([Port::default(); MAX_PORTS]),
            guests: Vec::with_capacity(MAX_PORTS),
            uplinks: Uplinks::default(),
            wires: Vec::with_capacity(MAX_PORTS),
        }
    }

    /// Adds or changes a port, and returns how it was set up before.
    pub fn configure(&mut self, id: PortId, config: PortConfig) -> PortConfig {
        if self.is_uplink(id) {
            if let Err(place) = self.wires.binary_search_by_key(&id.0, |it| it.0) {
                self.wires.insert(place, id);
            }
        } else if !self.guests.contains(&id) {
            self.guests.push(id);
        }
        let old = std::mem::replace(&mut self[id].config, config);
        self[id].update_restriction();
        old
    }

    pub fn remove(&mut self, id: PortId) {
        self.guests.retain(|&guest| guest != id);
        self.wires.retain(|&uplink| uplink != id);
        self.uplinks.set(id, false);
        self[id] = Port::default();
    }

    #[inline]
    pub fn is_uplink(&self, id: PortId) -> bool {
        self.uplinks.contains(id)
    }

    /// Whether no frame may pass between two ports.
    #[inline]
    pub fn are_apart(&self, one: PortId, other: PortId) -> bool {
        let (one, other) = (&self[one], &self[other]);
        one.network != other.network || (one.is_isolated && other.is_isolated)
    }

    pub fn uplinks_of(&self, network: u8) -> impl Iterator<Item = PortId> + Clone {
        self.wires.iter().copied().filter(move |&uplink| self[uplink].network == network)
    }

    /// Whether a frame that leaves a port's network by one uplink could come back by another.
    pub fn has_several_uplinks(&self, port: PortId) -> bool {
        self.wires.len() > 1 && self.uplinks_of(self[port].network).nth(1).is_some()
    }

    /// The next uplink in turn that has a carrier, of the port's network.
    pub fn uplink_after(&self, port: PortId) -> Option<PortId> {
        let mut working = self.uplinks_of(self[port].network).filter(|&it| !self[it].lacks_carrier);
        working.clone().find(|uplink| uplink.0 > port.0).or_else(|| working.next())
    }
}

impl Index<PortId> for Ports {
    type Output = Port;

    #[inline]
    fn index(&self, id: PortId) -> &Port {
        &self.all[id.index()]
    }
}

impl IndexMut<PortId> for Ports {
    #[inline]
    fn index_mut(&mut self, id: PortId) -> &mut Port {
        &mut self.all[id.index()]
    }
}
