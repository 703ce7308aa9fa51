//! The switch's table of learned MAC addresses.

use hashbrown::HashMap;

use crate::port::{MAX_PORTS, PortId};
use crate::time::{Instant, SECOND};

const AGE_LIMIT: u32 = 300 * SECOND;
const GUEST_LIMIT: u32 = 256;
const UPLINK_LIMIT: u32 = 8192;
const TOTAL_LIMIT: usize = 32768;
/// This many of a port's addresses stay past their age, so that a SYN that is flooded to a guest
/// that has long been silent can still start a flow.
const REMEMBERED: u32 = 16;
const SWEEP_INTERVAL: u32 = 10 * SECOND;

/// A MAC address within a VLAN.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Station(u64);

impl Station {
    #[inline]
    pub fn new(vlan: u16, mac: &[u8]) -> Self {
        let low = u32::from_le_bytes([mac[0], mac[1], mac[2], mac[3]]);
        let high = u16::from_le_bytes([mac[4], mac[5]]);
        Self(u64::from(low) | u64::from(high) << 32 | u64::from(vlan) << 48)
    }

    pub fn is_group(self) -> bool {
        self.0 & 1 != 0
    }

    pub fn is_zero(self) -> bool {
        self.0 << 16 == 0
    }
}

/// A frame's time, port, source and destination.
type Question = (Instant, PortId, Station, Station);

struct Entry {
    port: PortId,
    seen: Instant,
}

pub struct MacTable {
    entries: HashMap<Station, Entry>,
    learned: [u32; MAX_PORTS],
    next_sweep: Instant,
    /// The latest call to [`pass`](Self::pass) and its answer, since a batch is mostly alike.
    latest: Option<(Question, Option<PortId>)>,
}

impl MacTable {
    pub fn new() -> Self {
        Self {
            // At most half full, a table tidies itself in place and never grows.
            entries: HashMap::with_capacity(3 * TOTAL_LIMIT),
            learned: [0; MAX_PORTS],
            next_sweep: Instant(0),
            latest: None,
        }
    }

    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Learns a frame's source, and finds its destination.
    #[inline]
    pub fn pass(
        &mut self,
        now: Instant,
        ingress: PortId,
        from: Station,
        to: Station,
    ) -> Option<PortId> {
        let question = (now, ingress, from, to);
        if let Some((asked, answer)) = self.latest
            && asked == question
        {
            return answer;
        }
        self.learn(now, from, ingress);
        self.latest.insert((question, self.find(now, to))).1
    }

    #[inline]
    fn find(&self, now: Instant, station: Station) -> Option<PortId> {
        self.entries.get(&station).filter(|entry| now < entry.seen + AGE_LIMIT).map(|e| e.port)
    }

    /// Where an address was last seen, however long ago.
    pub fn last_port(&self, station: Station) -> Option<PortId> {
        self.entries.get(&station).map(|entry| entry.port)
    }

    /// An address beyond a limit is not learned, so frames to it are flooded.
    #[inline]
    fn learn(&mut self, now: Instant, station: Station, port: PortId) {
        match self.entries.get_mut(&station) {
            Some(entry) if entry.port == port => entry.seen = now,
            _ => self.insert(now, station, port),
        }
    }

    pub fn forget_port(&mut self, port: PortId) {
        self.latest = None;
        if std::mem::take(&mut self.learned[port.index()]) > 0 {
            self.entries.retain(|_, entry| entry.port != port);
        }
    }

    fn insert(&mut self, now: Instant, station: Station, port: PortId) {
        if let Some(moved) = self.entries.remove(&station) {
            self.learned[moved.port.index()] -= 1;
        }
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.entries.retain(|_, entry| {
                let learned = &mut self.learned[entry.port.index()];
                let keep = now < entry.seen + AGE_LIMIT || *learned <= REMEMBERED;
                *learned -= u32::from(!keep);
                keep
            });
        }
        let limit = if port == PortId::UPLINK { UPLINK_LIMIT } else { GUEST_LIMIT };
        let learned = &mut self.learned[port.index()];
        // A port's first address is always learned, whatever the others have used up.
        if *learned == 0 || (*learned < limit && self.entries.len() < TOTAL_LIMIT) {
            self.entries.insert(station, Entry { port, seen: now });
            *learned += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn station(n: u32) -> Station {
        let [a, b, c, d] = n.to_be_bytes();
        Station::new(0, &[2, 0, a, b, c, d])
    }

    #[test]
    fn an_address_follows_its_owner_and_ages_out() {
        let mut table = MacTable::new();
        table.learn(Instant(0), station(1), PortId(1));
        table.learn(Instant(5), station(1), PortId(2));
        assert_eq!(table.find(Instant(4) + AGE_LIMIT, station(1)), Some(PortId(2)));
        assert_eq!(table.find(Instant(5) + AGE_LIMIT, station(1)), None);
    }

    #[test]
    fn vlans_are_kept_apart() {
        let mut table = MacTable::new();
        table.learn(Instant(0), Station::new(7, &[2; 6]), PortId(1));
        assert_eq!(table.find(Instant(0), Station::new(8, &[2; 6])), None);
    }

    #[test]
    fn a_port_at_its_limit_learns_again_once_addresses_age() {
        let mut table = MacTable::new();
        for n in 0..1000 {
            table.learn(Instant(0), station(n), PortId(1));
        }
        assert_eq!(table.len(), 256);
        table.learn(Instant(0), station(2000), PortId(2));
        assert_eq!(table.find(Instant(0), station(2000)), Some(PortId(2)));
        table.learn(Instant(0) + AGE_LIMIT, station(999), PortId(1));
        assert_eq!(table.find(Instant(0) + AGE_LIMIT, station(999)), Some(PortId(1)));
        assert_eq!(table.len(), 16 + 1 + 1);
    }
}
