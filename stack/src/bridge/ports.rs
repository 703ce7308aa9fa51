//! The ports that the bridge knows, and how each is set up.

use std::ops::{Index, IndexMut};

use crate::frame::Offloads;
use crate::port::{MAX_PORTS, PortConfig, PortId};
use crate::time::Instant;

#[derive(Clone, Copy, Default)]
pub struct Port {
    pub config: PortConfig,
    pub network: u8,
    /// It has a VLAN, a trunk, pins or a filter, and so may use no tags but its trunk's.
    pub is_restricted: bool,
    pub is_trunk: bool,
    pub has_filter: bool,
    /// It exchanges no frames with another port that is.
    pub is_isolated: bool,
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
        self.is_restricted = vlan != 0 || pins.are_set() || self.is_trunk || self.has_filter;
    }

    /// A guest that has stopped may go on elsewhere, and would never get what is acknowledged here.
    #[inline]
    pub fn takes_over(&self) -> bool {
        self.config.offload && self.is_running
    }
}

pub struct Ports {
    all: Box<[Port; MAX_PORTS]>,
    /// Those that are configured.
    pub guests: Vec<PortId>,
    pub uplinks: u8,
}

impl Ports {
    pub fn new() -> Self {
        Self {
            all: Box::new([Port::default(); MAX_PORTS]),
            guests: Vec::with_capacity(MAX_PORTS),
            uplinks: 0,
        }
    }

    /// Adds or changes a port, and returns how it was set up before.
    pub fn configure(&mut self, id: PortId, config: PortConfig) -> PortConfig {
        if id.is_uplink() {
            self.uplinks = self.uplinks.max(id.0 + 1);
        } else if !self.guests.contains(&id) {
            self.guests.push(id);
        }
        let old = std::mem::replace(&mut self[id].config, config);
        self[id].update_restriction();
        old
    }

    pub fn remove(&mut self, id: PortId) {
        self.guests.retain(|&guest| guest != id);
        self[id] = Port::default();
    }

    /// Whether no frame may pass between two ports.
    #[inline]
    pub fn are_apart(&self, one: PortId, other: PortId) -> bool {
        let (one, other) = (&self[one], &self[other]);
        one.network != other.network || (one.is_isolated && other.is_isolated)
    }

    pub fn uplinks_of(&self, network: u8) -> impl Iterator<Item = PortId> + Clone {
        (0..self.uplinks).map(PortId).filter(move |&uplink| self[uplink].network == network)
    }

    /// Whether a frame that leaves a port's network by one uplink could come back by another.
    pub fn has_several_uplinks(&self, port: PortId) -> bool {
        self.uplinks > 1 && self.uplinks_of(self[port].network).count() > 1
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
