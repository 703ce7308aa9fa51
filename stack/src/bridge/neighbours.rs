//! What ARP and neighbour discovery show: who has which IP address, and which have changed hands.
//!
//! The switch does not forward by this. It tells a guest's own addresses from those that the guest
//! only routes, and leads a stalled flow to an end's new MAC address.

use std::collections::VecDeque;
use std::net::IpAddr;

use hashbrown::HashMap;

use crate::frame::{ETHERNET_LEN, Frame, Kind};
use crate::ids::Domain;
use crate::port::{MAX_PORTS, PortId};
use crate::time::Instant;

/// The addresses kept for one port. Its oldest makes room for a new one.
const GUEST_LIMIT: usize = 64;
const UPLINK_LIMIT: usize = 1024;
/// The uplinks share this many, but each has at least as many as a guest.
const UPLINKS_LIMIT: usize = 4096;
/// The latest changes of MAC address that are kept.
const CHANGES: usize = 64;

/// A domain and an address in it.
type Key = (Domain, IpAddr);
type Mac = [u8; 6];

struct Change {
    domain: Domain,
    from: Mac,
    to: Mac,
    at: Instant,
}

#[derive(Clone, Copy)]
struct Owner {
    port: PortId,
    mac: Mac,
    /// When the address was first seen with this MAC address.
    since: Instant,
}

pub struct Neighbours {
    owners: HashMap<Key, Owner>,
    /// By port, oldest first. Some may since have gone to another port.
    claims: Vec<VecDeque<Key>>,
    limits: [usize; MAX_PORTS],
    changes: VecDeque<Change>,
}

/// The address that an ARP or neighbour discovery frame claims, and for which MAC address.
pub fn claim(frame: &Frame) -> Option<(IpAddr, Mac)> {
    let (head, layout) = (frame.head(), &frame.layout);
    let (ip, mac): (IpAddr, _) = match (layout.kind, head.get(12..ETHERNET_LEN + 18)?) {
        (Kind::Control, [8, 6, 0, _, 8, 0, 6, 4, _, _, sender @ ..]) => {
            ((*sender.last_chunk::<4>()?).into(), sender)
        }
        (Kind::Icmp, _) if layout.ipv6 && !layout.is_tagged() => {
            let address = match frame.transport() {
                [135, ..] => frame.addresses(),
                [136, _, _, _, _, _, _, _, target @ ..] => target,
                _ => return None,
            };
            ((*address.first_chunk::<16>()?).into(), &head[6..])
        }
        _ => return None,
    };
    Some((ip, *mac.first_chunk()?)).filter(|_| !ip.is_unspecified())
}

impl Neighbours {
    pub fn new() -> Self {
        let most = MAX_PORTS * GUEST_LIMIT + UPLINKS_LIMIT;
        Self {
            // At most half full, a table tidies itself in place and never grows.
            owners: HashMap::with_capacity(2 * most),
            claims: (0..MAX_PORTS).map(|_| VecDeque::with_capacity(UPLINK_LIMIT)).collect(),
            limits: [GUEST_LIMIT; MAX_PORTS],
            changes: VecDeque::with_capacity(CHANGES),
        }
    }

    pub fn reserve_for(&mut self, uplinks: &[PortId]) {
        self.limits.fill(GUEST_LIMIT);
        for &uplink in uplinks {
            let limit = (UPLINKS_LIMIT / uplinks.len()).clamp(GUEST_LIMIT, UPLINK_LIMIT);
            self.limits[uplink.index()] = limit;
            while self.claims[uplink.index()].len() > limit {
                self.drop_oldest(uplink);
            }
        }
    }

    pub fn learn(&mut self, now: Instant, port: PortId, key: Key, mac: Mac) {
        let old = self.owners.get(&key).copied();
        if let Some(Owner { mac: from, .. }) = old.filter(|old| old.mac != mac) {
            self.changes.truncate(CHANGES - 1);
            self.changes.push_front(Change { domain: key.0, from, to: mac, at: now });
        }
        if old.is_none_or(|old| old.port != port) {
            if self.claims[port.index()].len() == self.limits[port.index()] {
                self.drop_oldest(port);
            }
            self.claims[port.index()].push_back(key);
        }
        let since = old.filter(|old| old.mac == mac).map_or(now, |old| old.since);
        self.owners.insert(key, Owner { port, mac, since });
    }

    pub fn forget(&mut self, port: PortId) {
        while !self.claims[port.index()].is_empty() {
            self.drop_oldest(port);
        }
    }

    pub fn owner(&self, key: Key) -> Option<PortId> {
        self.owners.get(&key).map(|owner| owner.port)
    }

    /// The MAC address that has replaced `mac` as the next hop to an address, from `since` on. For an
    /// address that is not on the link, that is any replacement of `mac`: a gateway's.
    pub fn successor(&self, key: Key, mac: &[u8], since: Instant) -> Option<Mac> {
        if let Some(owner) = self.owners.get(&key) {
            return (owner.mac != mac && owner.since >= since).then_some(owner.mac);
        }
        let mut recent = self.changes.iter().take_while(|change| change.at >= since);
        let found = recent.find(|change| change.domain == key.0 && change.from == mac);
        found.map(|change| change.to)
    }

    fn drop_oldest(&mut self, port: PortId) {
        let oldest = self.claims[port.index()].pop_front();
        if let Some(key) = oldest.filter(|&key| self.owner(key) == Some(port)) {
            self.owners.remove(&key);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key(n: u32) -> Key {
        (Domain::default(), n.to_be_bytes().into())
    }

    #[test]
    fn a_port_that_claims_many_addresses_pushes_out_only_its_own() {
        let mut neighbours = Neighbours::new();
        neighbours.learn(Instant(0), PortId(4), key(1), [2; 6]);
        (2..10_000).for_each(|n| neighbours.learn(Instant(0), PortId(5), key(n), [4; 6]));
        assert_eq!((neighbours.owner(key(1)), neighbours.owners.len()), (Some(PortId(4)), 65));
    }

    #[test]
    fn a_change_counts_for_its_own_address_and_for_those_beyond_the_link() {
        let mut neighbours = Neighbours::new();
        for (at, address, mac) in [(0, 1, 2), (0, 2, 2), (5, 1, 4)] {
            neighbours.learn(Instant(at), PortId::UPLINK, key(address), [mac; 6]);
        }
        let after =
            |since| [1, 2, 3].map(|n| neighbours.successor(key(n), &[2; 6], Instant(since)));
        assert_eq!([after(5), after(6)], [[Some([4; 6]), None, Some([4; 6])], [None; 3]]);
    }
}
