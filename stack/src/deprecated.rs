//! Released items that tcps itself no longer needs. They keep working.

#![allow(deprecated)]

use crate::bridge::fdb::Station;
use crate::frame::{Offload, UDP};
use crate::ids::Domain;
use crate::port::{MAX_UPLINKS, PortId};
use crate::stack::Stack;
use crate::time::Instant;

impl PortId {
    /// Whether its number is one that only uplinks have.
    #[deprecated(note = "other ports can be uplinks too; use `Stack::uplinks`")]
    pub fn is_uplink(self) -> bool {
        self.0 < MAX_UPLINKS
    }
}

impl Stack<'_> {
    /// The guest that [`admit`](Self::admit) would send an untagged frame with these MAC addresses
    /// to, if it would have nothing to check or to learn.
    #[deprecated(note = "use `admit` for a run's first frame, and `RunKey` for the rest")]
    pub fn neighbour(&self, now: Instant, ingress: PortId, addresses: &[u8; 12]) -> Option<PortId> {
        let [destination, source] =
            [0, 6].map(|at| Station::new(Domain::default(), &addresses[at..]));
        let is_plain = !self.bridge.ports[ingress].is_restricted
            && self.bridge.fdb.is_fresh(now, source, ingress);
        self.bridge
            .fdb
            .port_of(now, destination)
            .filter(|&to| is_plain && to != ingress && !self.uplinks().contains(to))
    }
}

/// Whether a frame that starts with `head` is UDP without a tag or IP options, whose offload fits
/// it. Between two guests, such a frame needs nothing but [switching](crate::Stack::neighbour).
#[deprecated(note = "use `RunKey`")]
pub fn is_plain_datagram(head: &[u8], offload: Offload) -> bool {
    let transport = match head.get(12..24) {
        Some([8, 0, 0x45, .., UDP]) => 34,
        Some([0x86, 0xdd, .., UDP, _, _, _]) => 54,
        _ => return false,
    };
    head.len() >= usize::from(transport) + 8
        && offload.gso.is_none()
        && offload.checksum.is_none_or(|at| at == (transport, 6))
}
