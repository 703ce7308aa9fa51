//! Where the two ends are, how frames find them, and what changes that in mid-connection.

use fastrand::Rng;
use tcps_stack::{Instant, Leg, PortId, Target};

use crate::middle::{GUEST, Middle, OTHER_GUEST, OTHER_UPLINK, PORTS};
use crate::packet::{announcement, mac};
use crate::world::pick;

#[derive(Clone, Copy, Debug)]
pub enum Change {
    /// An end takes a new MAC address. The other hears of it at the next announcement.
    Mac(Leg),
    Announce(Leg),
    /// An end is behind another port, and announces itself. A guest behind an uplink has migrated.
    Move(Leg, PortId),
    /// An end's frames go straight to the other for so long.
    GoRound(Leg, u64),
    /// An end's link drops larger frames without a word.
    Mtu(Leg, usize),
    Urgent(Leg),
}

#[derive(Debug)]
pub struct Network {
    ipv6: bool,
    /// The next is last.
    changes: Vec<(u64, Change)>,
    macs: [[u8; 6]; 2],
    /// Each end's address, as the other knows it.
    announced: [[u8; 6]; 2],
    places: [PortId; 2],
    /// Until when each end's frames go round.
    round_until: [u64; 2],
    largest: [usize; 2],
}

impl Network {
    /// A path narrows only if both ends `can_probe` for a size that passes.
    pub fn new(random: &mut Rng, times: &[u64], ipv6: bool, can_probe: bool) -> Self {
        let mut changes = Vec::new();
        for &at in times {
            let leg = pick(random, &Leg::BOTH);
            let change = match random.u8(..5) {
                0 => {
                    changes
                        .push((at + pick(random, &[1, 10_000, 2_000_000]), Change::Announce(leg)));
                    Change::Mac(leg)
                }
                1 if leg == Leg::Guest => Change::Move(
                    leg,
                    pick(random, &[OTHER_GUEST, OTHER_GUEST, GUEST, PortId::UPLINK]),
                ),
                1 => Change::Move(leg, pick(random, &[OTHER_GUEST, OTHER_UPLINK, PortId::UPLINK])),
                2 => Change::GoRound(leg, pick(random, &[3_000, 300_000, 5_000_000, 1 << 40])),
                3 if can_probe => Change::Mtu(leg, pick(random, &[400, 600, 1300, 1450])),
                _ => Change::Urgent(leg),
            };
            changes.push((at, change));
        }
        changes.sort_by_key(|change| std::cmp::Reverse(change.0));
        let macs = Leg::BOTH.map(mac);
        let largest = [usize::MAX; 2];
        Self { ipv6, changes, macs, announced: macs, places: PORTS, round_until: [0; 2], largest }
    }

    pub fn next_change(&self) -> Option<u64> {
        self.changes.last().map(|change| change.0)
    }

    /// Makes the next change, if it is due.
    pub fn advance(&mut self, now: u64, middle: &mut Middle) -> Option<Change> {
        let (_, change) = self.changes.pop_if(|change| change.0 <= now)?;
        match change {
            Change::Mac(leg) => self.macs[leg][4] += 1,
            Change::Announce(leg) => self.announce(now, leg, middle),
            // Two ends behind one guest's port would not need the switch.
            Change::Move(leg, port)
                if port == self.places[leg.other()] && !crate::is_uplink(port) => {}
            Change::Move(leg, port) => {
                let old = std::mem::replace(&mut self.places[leg], port);
                if !crate::is_uplink(old) && crate::is_uplink(port) {
                    middle.stack.forget_addresses(old);
                }
                self.announce(now, leg, middle);
                if leg == Leg::Guest && !crate::is_uplink(old) && crate::is_uplink(port) {
                    middle.stack.stranded(Instant(now), old, true);
                }
            }
            Change::GoRound(leg, time) => self.round_until[leg] = now + time,
            Change::Mtu(leg, size) => self.largest[leg] = self.largest[leg].min(size),
            Change::Urgent(_) => {}
        }
        Some(change)
    }

    /// Tells a new stack where the ends are.
    pub fn introduce(&mut self, now: u64, middle: &mut Middle) {
        for port in [GUEST, OTHER_GUEST, PortId::UPLINK, OTHER_UPLINK] {
            middle.stack.forget_addresses(port);
        }
        Leg::BOTH.into_iter().for_each(|leg| self.announce(now, leg, middle));
    }

    fn announce(&mut self, now: u64, leg: Leg, middle: &mut Middle) {
        (middle.places, self.announced[leg]) = (self.places, self.macs[leg]);
        middle.announce(now, leg, &announcement(leg, self.ipv6, self.macs[leg]));
    }

    /// Gives a frame of an end's its MAC addresses.
    pub fn address(&self, from: Leg, frame: &mut [u8]) {
        frame[..6].copy_from_slice(&self.announced[from.other()]);
        frame[6..12].copy_from_slice(&self.macs[from]);
    }

    pub fn goes_round(&self, now: u64, from: Leg) -> bool {
        now < self.round_until[from] || self.places.iter().all(|&port| crate::is_uplink(port))
    }

    /// Whether what the switch sends there gets on an end's link.
    pub fn reaches(&self, to: Leg, target: Target) -> bool {
        target == Target::Flood || target == Target::Port(self.places[to])
    }

    pub fn is_for(&self, to: Leg, frame: &[u8]) -> bool {
        frame[..6] == self.macs[to]
    }

    pub fn fits(&self, link: Leg, frame: &[u8]) -> bool {
        frame.len() <= self.largest[link]
    }
}
