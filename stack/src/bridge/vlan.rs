//! VLANs.
//!
//! A port's own VLAN has no tag on that port. Those of its trunk have, and so have all on an uplink.
//! Inside the switch a frame of such a VLAN is without its tag. These VLANs are *closed*: a port that
//! does not name one cannot use it. Any other tag passes as it is, among unrestricted ports.

use super::ports::{Port, Ports};
use crate::bit_set::VlanSet;
use crate::counters::DropReason;
use crate::frame::{ETHERNET_LEN, Frame};
use crate::port::{MAX_PORTS, PortId};

pub struct Vlans {
    /// By port, and by network. They are filled as far as they are used.
    trunks: Vec<VlanSet>,
    closed: Vec<VlanSet>,
}

fn set(sets: &mut Vec<VlanSet>, index: usize, new: VlanSet) {
    sets.resize(sets.len().max(index + 1), VlanSet::EMPTY);
    sets[index] = new;
}

#[inline]
fn has(sets: &[VlanSet], index: usize, vlan: u16) -> bool {
    sets.get(index).is_some_and(|set| set.contains(vlan.into()))
}

impl Vlans {
    pub fn new() -> Self {
        Self { trunks: Vec::with_capacity(MAX_PORTS), closed: Vec::with_capacity(MAX_PORTS) }
    }

    pub fn trunk(&self, id: PortId) -> VlanSet {
        self.trunks.get(id.index()).copied().unwrap_or_default()
    }

    pub fn set_trunk(&mut self, id: PortId, trunk: VlanSet) {
        set(&mut self.trunks, id.index(), trunk);
    }

    /// Works out which of a network's VLANs are closed.
    pub fn update(&mut self, ports: &Ports, network: u8) {
        let mut closed = VlanSet::EMPTY;
        for &guest in ports.guests.iter().filter(|&&guest| ports[guest].network == network) {
            closed = closed | self.trunk(guest);
            closed.insert(ports[guest].config.vlan.into());
        }
        closed.remove(0);
        set(&mut self.closed, network.into(), closed);
    }

    /// Whether a guest's port names a VLAN. Zero is its untagged frames, if it names no VLAN for them.
    #[inline]
    pub fn carries(&self, id: PortId, port: &Port, vlan: u16) -> bool {
        port.config.vlan == vlan || (port.is_trunk && has(&self.trunks, id.index(), vlan))
    }

    /// Whether an address of this VLAN can be on a guest's port.
    pub fn fits(&self, id: PortId, port: &Port, vlan: u16) -> bool {
        self.carries(id, port, vlan)
            || (!port.is_restricted && !has(&self.closed, port.network.into(), vlan))
    }

    /// Checks a frame that has a tag, and takes that out if its VLAN is closed.
    pub fn admit_tagged(
        &self,
        id: PortId,
        ports: &Ports,
        frame: &mut Frame,
    ) -> Result<(), DropReason> {
        let port = &ports[id];
        let (vlan, network) = (frame.layout.vlan, usize::from(port.network));
        let is_closed = has(&self.closed, network, vlan);
        // An 802.1ad tag with the same number is of another VLAN.
        if is_closed
            && frame.has_customer_tag()
            && (ports.is_uplink(id) || (port.is_trunk && self.carries(id, port, vlan)))
        {
            frame.untag();
            return Ok(());
        }
        if port.is_restricted && frame.has_only_priority_tag() {
            frame.untag();
            frame.set_vlan(frame.tag() | port.config.vlan);
            return Ok(());
        }
        // A priority tag could have a closed VLAN's tag behind it.
        let hides_tag = vlan == 0
            && usize::from(frame.layout.network) > ETHERNET_LEN + 4
            && self.closed.get(network).is_some_and(|closed| *closed != VlanSet::EMPTY);
        if port.is_restricted || is_closed || hides_tag {
            Err(DropReason::ForgedVlan)
        } else {
            Ok(())
        }
    }

    /// Whether a frame is for a guest's port.
    #[inline]
    pub fn reaches(&self, frame: &Frame, id: PortId, port: &Port) -> bool {
        self.carries(id, port, frame.vlan())
            && (!port.is_restricted || frame.layout.vlan == 0 || frame.vlan() != 0)
            && !would_hop(frame, port)
    }
}

/// Whether a trunk's guest would take a frame's inner tag for its VLAN, since it gets no outer one.
#[inline]
pub fn would_hop(frame: &Frame, port: &Port) -> bool {
    port.is_trunk && frame.layout.vlan != 0 && frame.vlan() == port.config.vlan
}
