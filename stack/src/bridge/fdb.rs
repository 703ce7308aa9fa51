//! The forwarding database: the port on which each MAC address was last seen.

use std::hash::{Hash, Hasher};

use hashbrown::HashMap;

use crate::frame::Frame;
use crate::ids::Domain;
use crate::port::{MAX_PORTS, PortId, Uplinks};
use crate::share::Shares;
use crate::time::{Instant, Micros, SECOND};

const AGE_LIMIT: u32 = 300 * SECOND;
const GUEST_LIMIT: u32 = 256;
const UPLINK_LIMIT: u32 = 8192;
/// This many of a port's addresses stay past their age, so that a SYN that is
/// flooded to a guest that has long been silent can still start a flow.
const REMEMBERED: u32 = 16;
/// No table holds more addresses.
pub const MAX_MACS: usize = 32768 + MAX_PORTS * REMEMBERED as usize;
const SWEEP_INTERVAL: u32 = 10 * SECOND;
/// How often the other shards are reminded of an address that is in use.
const ANNOUNCE_INTERVAL: u32 = SECOND / 2;

/// A MAC address within a domain: the address with the VLAN above it, and the network.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Station(u64, u8);

impl Hash for Station {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u128(u128::from(self.1) << 64 | u128::from(self.0));
    }
}

impl Station {
    #[inline]
    pub fn new(Domain { network, vlan }: Domain, mac: &[u8]) -> Self {
        let low = u32::from_le_bytes([mac[0], mac[1], mac[2], mac[3]]);
        let high = u16::from_le_bytes([mac[4], mac[5]]);
        Self(u64::from(low) | u64::from(high) << 32 | u64::from(vlan) << 48, network)
    }

    /// The same address among its network's untagged frames.
    pub fn untagged(self) -> Self {
        Self(self.0 << 16 >> 16, self.1)
    }

    #[inline]
    pub fn source(frame: &Frame) -> Self {
        Self::new(frame.domain(), &frame.head()[6..12])
    }

    #[inline]
    pub fn destination(frame: &Frame) -> Self {
        Self::new(frame.domain(), &frame.head()[..6])
    }

    pub fn vlan(self) -> u16 {
        (self.0 >> 48) as u16
    }

    pub fn mac(self) -> [u8; 6] {
        let [mac @ .., _, _] = self.0.to_le_bytes();
        mac
    }

    pub fn is_group(self) -> bool {
        self.0 & 1 != 0
    }

    pub fn is_zero(self) -> bool {
        self.0 << 16 == 0
    }
}

/// An address that the switch has learned.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct MacView {
    /// The address.
    pub mac: [u8; 6],
    /// Its VLAN, or zero.
    pub vlan: u16,
    /// Where it was last seen.
    pub port: PortId,
    /// How long ago that was.
    pub age: Micros,
}

/// A frame's time, port, source and destination.
type Question = (Instant, PortId, Station, Station);

struct Entry {
    port: PortId,
    seen: Instant,
    announce_at: Instant,
}

pub struct Fdb {
    entries: HashMap<Station, Entry>,
    pub shares: Shares<4>,
    next_sweep: Instant,
    /// The latest call to [`find`](Self::find) and its answer, since a batch is mostly alike.
    latest: Option<(Question, Option<PortId>)>,
}

impl Fdb {
    pub fn new() -> Self {
        Self {
            // At most half full, a table tidies itself in place and never grows.
            entries: HashMap::with_capacity(2 * MAX_MACS),
            shares: Shares::new(MAX_MACS as u32),
            next_sweep: Instant(0),
            latest: None,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Those that have not aged out.
    pub fn list(&self, now: Instant) -> impl Iterator<Item = MacView> {
        let fresh = self.entries.iter().filter(move |(_, entry)| now < entry.seen + AGE_LIMIT);
        fresh.map(move |(station, &Entry { port, seen, .. })| MacView {
            mac: station.mac(),
            vlan: station.vlan(),
            port,
            age: now.since(seen),
        })
    }

    /// What [`find`](Self::find) has just answered for a frame like this one.
    #[inline]
    pub fn recall(
        &self,
        now: Instant,
        port: PortId,
        from: Station,
        to: Station,
    ) -> Option<Option<PortId>> {
        self.latest.filter(|latest| latest.0 == (now, port, from, to)).map(|latest| latest.1)
    }

    /// The port of a frame's destination.
    #[inline]
    pub fn find(
        &mut self,
        now: Instant,
        port: PortId,
        from: Station,
        to: Station,
    ) -> Option<PortId> {
        self.latest.insert(((now, port, from, to), self.port_of(now, to))).1
    }

    #[inline]
    pub fn port_of(&self, now: Instant, station: Station) -> Option<PortId> {
        self.last_seen(station).filter(|&(_, seen)| now < seen + AGE_LIMIT).map(|(port, _)| port)
    }

    /// Where and when an address was last seen, however long ago.
    #[inline]
    pub fn last_seen(&self, station: Station) -> Option<(PortId, Instant)> {
        self.entries.get(&station).map(|entry| (entry.port, entry.seen))
    }

    /// Whether an address has so lately been seen on this port that it needs no refreshing.
    pub fn is_fresh(&self, now: Instant, station: Station, port: PortId) -> bool {
        self.entries
            .get(&station)
            .is_some_and(|entry| entry.port == port && now < entry.announce_at)
    }

    /// Notes an address that is known on this port, and returns whether to announce it.
    #[inline]
    pub fn refresh(&mut self, now: Instant, station: Station, port: PortId) -> Option<bool> {
        let entry = self.entries.get_mut(&station).filter(|entry| entry.port == port)?;
        let announce = now >= entry.announce_at;
        entry.seen = now;
        if announce {
            entry.announce_at = now + ANNOUNCE_INTERVAL;
        }
        Some(announce)
    }

    pub fn forget(&mut self, is_wrong: impl Fn(Station, PortId) -> bool) {
        self.latest = None;
        for (_, entry) in self.entries.extract_if(|&station, entry| is_wrong(station, entry.port)) {
            self.shares.give_back(entry.port, 1);
        }
    }

    /// Returns false for an address beyond a limit. Frames to it are flooded.
    pub fn learn(
        &mut self,
        now: Instant,
        station: Station,
        port: PortId,
        uplinks: &Uplinks,
    ) -> bool {
        self.latest = None;
        if let Some(moved) = self.entries.remove(&station) {
            self.shares.give_back(moved.port, 1);
        }
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.entries.retain(|_, entry| {
                let keep =
                    now < entry.seen + AGE_LIMIT || self.shares.held(entry.port) <= REMEMBERED;
                self.shares.give_back(entry.port, (!keep).into());
                keep
            });
        }
        let limit = if uplinks.contains(port) { UPLINK_LIMIT } else { GUEST_LIMIT };
        let has_room = self.shares.held(port) < limit && self.shares.room(port) > 0;
        if has_room {
            self.entries.insert(station, Entry { port, seen: now, announce_at: now });
            self.shares.take(port, 1);
        }
        has_room
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn station(n: u32) -> Station {
        let [a, b, c, d] = n.to_be_bytes();
        Station::new(Domain::default(), &[2, 0, a, b, c, d])
    }

    #[test]
    fn an_address_follows_its_owner_and_ages_out() {
        let mut table = Fdb::new();
        table.learn(Instant(0), station(1), PortId(4), &Uplinks::default());
        table.learn(Instant(5), station(1), PortId(5), &Uplinks::default());
        assert_eq!(table.port_of(Instant(4) + AGE_LIMIT, station(1)), Some(PortId(5)));
        assert_eq!(table.port_of(Instant(5) + AGE_LIMIT, station(1)), None);
    }

    #[test]
    fn networks_and_vlans_are_kept_apart() {
        let mut table = Fdb::new();
        let at = |network, vlan| Station::new(Domain { network, vlan }, &[2; 6]);
        table.learn(Instant(0), at(1, 7), PortId(4), &Uplinks::default());
        let found = [at(1, 7), at(1, 8), at(2, 7)].map(|it| table.port_of(Instant(0), it));
        assert_eq!(found, [Some(PortId(4)), None, None]);
    }

    #[test]
    fn a_port_at_its_limit_learns_again_once_addresses_age() {
        let mut table = Fdb::new();
        for n in 0..1000 {
            table.learn(Instant(0), station(n), PortId(4), &Uplinks::default());
        }
        assert_eq!(table.len(), 256);
        table.learn(Instant(0), station(2000), PortId(5), &Uplinks::default());
        assert_eq!(table.port_of(Instant(0), station(2000)), Some(PortId(5)));
        table.learn(Instant(0) + AGE_LIMIT, station(999), PortId(4), &Uplinks::default());
        assert_eq!(table.port_of(Instant(0) + AGE_LIMIT, station(999)), Some(PortId(4)));
        assert_eq!(table.len(), 16 + 1 + 1);
    }
}
