//! A filter's verdict on a frame.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::entry::Entry;
use super::packet::{Fragment, Packet, Role, Signal};
use super::rule::{MAX_RULES, Protocol, Rule};
use super::table::{Found, Table, TableMemory};
use super::tuple::{Direction, Tuple};
use crate::counters::DropReason;
use crate::frame::{Frame, TCP};
use crate::ids::Leg;
use crate::key::FlowKey;
use crate::time::{Instant, SECOND};

/// The kind of a connection's entry. Those of fragments follow, by direction.
const CONNECTION: u8 = 0;

/// One port's rules, their counters, and the connections that they have let pass.
pub struct Filter {
    /// By direction.
    rules: [Vec<Rule>; 2],
    hits: [Vec<AtomicU64>; 2],
    table: Table,
    epoch: u32,
}

impl Filter {
    /// `rules` are by [`Direction`]. Those beyond [`MAX_RULES`] are left out. Memory that another
    /// filter has used, in this process or an earlier one, brings that one's connections along.
    pub fn new(mut rules: [Vec<Rule>; 2], memory: Arc<dyn TableMemory>) -> Self {
        rules.iter_mut().for_each(|rules| rules.truncate(MAX_RULES));
        let hits = rules.each_ref().map(|rules| rules.iter().map(|_| 0.into()).collect());
        Self { rules, hits, epoch: memory.epoch(), table: Table::new(memory) }
    }

    /// Each rule of a direction, with the connections, and the packets of none, that it has let pass.
    pub fn counters(&self, direction: Direction) -> impl Iterator<Item = (&Rule, &AtomicU64)> {
        self.rules[direction as usize].iter().zip(&self.hits[direction as usize])
    }

    /// The connections that it tracks, and how many it has places for. It reads all of its table.
    pub fn usage(&self, now: Instant) -> (usize, usize) {
        self.table.usage(self.seconds(now))
    }

    /// Whether a frame may pass, by its head alone. If so, its connection is tracked from now on.
    #[inline]
    pub fn check(
        &self,
        now: Instant,
        direction: Direction,
        frame: &Frame,
    ) -> Result<(), DropReason> {
        self.check_headers(now, direction, frame, frame.head())
    }

    /// The same by `headers`, which is the frame's start.
    #[inline]
    pub(crate) fn check_headers(
        &self,
        now: Instant,
        direction: Direction,
        frame: &Frame,
        headers: &[u8],
    ) -> Result<(), DropReason> {
        let (now, vlan) = (self.seconds(now), frame.vlan());
        let (tuple, role, fragment) = match Packet::read(frame, headers, direction) {
            Packet::Arp => return Ok(()),
            Packet::NotIp => return self.pass_anything(direction),
            Packet::Ip { tuple, role, fragment } => (tuple, role, fragment),
        };
        // Only its first fragment shows a datagram's ports, so the others pass if that one has.
        let datagram = fragment.map(|fragment @ Fragment { id, .. }| {
            let protocol = tuple.protocol.filter(|_| tuple.guest.len() == 4);
            let name = Tuple { protocol, ports: Some([id as u16, (id >> 16) as u16]), ..tuple };
            let hash = self.table.hash(vlan, 1 + direction as u8, &name);
            (fragment, hash, self.table.find(now, hash))
        });
        if let Some((fragment, _, Some(first))) = &datagram
            && fragment.offset >= first.entry.hint
        {
            return Ok(());
        }
        match role {
            Role::Exempt => {}
            Role::Connection(signal) => self.track(now, direction, frame, &tuple, signal)?,
            Role::Error(quoted) if self.is_tracked(now, vlan, &quoted) == Some(true) => {}
            Role::Error(_) | Role::Single => drop(self.pass(direction, &tuple)?),
        }
        match datagram {
            Some((Fragment { offset: 0, checked, .. }, hash, known)) => {
                // A fragment may end right behind the header of UDP or ICMP.
                let least = if tuple.protocol == Some(TCP) { checked } else { checked - 8 };
                let entry = Entry::of_fragments(now, least);
                known.map_or_else(
                    || self.insert(now, hash, entry),
                    |known| {
                        known.update(entry);
                        Ok(())
                    },
                )
            }
            _ => Ok(()),
        }
    }

    /// Tracks a TCP connection that may be older than the filter, if it is known in which direction
    /// that was opened. `leg` is its guest's. Returns whether the connection may go on.
    pub(crate) fn adopt(
        &self,
        now: Instant,
        key: &FlowKey,
        leg: Leg,
        opened: Option<Direction>,
    ) -> bool {
        let (guest, remote) = (key.address(leg), key.address(leg.other()));
        let ports = Some([key.tcp_ports[leg], key.tcp_ports[leg.other()]]);
        let (now, tuple) = (self.seconds(now), Tuple { guest, remote, protocol: Some(TCP), ports });
        self.is_tracked(now, key.vlan, &tuple).unwrap_or_else(|| {
            opened.is_some_and(|direction| {
                let hash = self.table.hash(key.vlan, CONNECTION, &tuple);
                self.table.insert(now, hash, Entry::adopted(now, direction))
                    && self.find_rule(direction, &tuple, 0).is_some()
            })
        })
    }

    #[inline]
    fn track(
        &self,
        now: u32,
        direction: Direction,
        frame: &Frame,
        tuple: &Tuple,
        signal: Signal,
    ) -> Result<(), DropReason> {
        let hash = self.table.hash(frame.vlan(), CONNECTION, tuple);
        let found = self.table.find(now, hash);
        if let Some(found @ &Found { entry, .. }) = found.as_ref() {
            match self.find_rule(entry.direction(), tuple, entry.hint) {
                Some(rule) if signal != Signal::Syn || entry.expects_syn(direction) => {
                    found.update(entry.after(now, direction, tuple.protocol, signal, rule));
                    return Ok(());
                }
                // The entry stays, or the other direction's rules would pick the connection up.
                None if signal != Signal::Syn => return Err(DropReason::Filtered),
                _ => {}
            }
        }
        let entry = Entry::opened(now, direction, tuple.protocol, self.pass(direction, tuple)?);
        match found {
            Some(found) => found.update(entry),
            // An ACK picks up a connection whose guest has migrated here.
            None if matches!(signal, Signal::Syn | Signal::Ack | Signal::Datagram)
                && !frame.is_for_group() =>
            {
                self.insert(now, hash, entry)?;
            }
            None => {}
        }
        Ok(())
    }

    /// If a connection is tracked, whether the rules still allow it.
    fn is_tracked(&self, now: u32, vlan: u16, tuple: &Tuple) -> Option<bool> {
        let entry = self.table.find(now, self.table.hash(vlan, CONNECTION, tuple))?.entry;
        Some(self.find_rule(entry.direction(), tuple, entry.hint).is_some())
    }

    fn insert(&self, now: u32, hash: u64, entry: Entry) -> Result<(), DropReason> {
        if self.table.insert(now, hash, entry) { Ok(()) } else { Err(DropReason::FilterFull) }
    }

    /// Counts a packet for the first rule that lists it.
    fn pass(&self, direction: Direction, tuple: &Tuple) -> Result<u16, DropReason> {
        self.count(direction, self.find_rule(direction, tuple, 0))
    }

    fn pass_anything(&self, direction: Direction) -> Result<(), DropReason> {
        let mut rules = self.rules[direction as usize].iter();
        let rule = rules.position(|rule| *rule == Rule { protocol: Protocol::Any, remote: None });
        self.count(direction, rule.map(|rule| rule as u16)).map(drop)
    }

    fn count(&self, direction: Direction, rule: Option<u16>) -> Result<u16, DropReason> {
        let rule = rule.ok_or(DropReason::Filtered)?;
        self.hits[direction as usize][usize::from(rule)].fetch_add(1, Relaxed);
        Ok(rule)
    }

    #[inline]
    fn find_rule(&self, direction: Direction, tuple: &Tuple, hint: u16) -> Option<u16> {
        let rules = &self.rules[direction as usize];
        if rules.get(usize::from(hint)).is_some_and(|rule| rule.matches(direction, tuple)) {
            return Some(hint);
        }
        rules.iter().position(|rule| rule.matches(direction, tuple)).map(|rule| rule as u16)
    }

    #[inline]
    fn seconds(&self, now: Instant) -> u32 {
        self.epoch + (now.0 / u64::from(SECOND)) as u32
    }
}
