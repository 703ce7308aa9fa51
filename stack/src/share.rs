//! How a table is shared among ports, so that none can use up another's part.

use crate::port::{MAX_PORTS, PortId};

/// A quarter of the entries is set aside for the ports in equal parts. Of the rest, a port may hold
/// `GREED` times what is still free.
pub struct Shares<const GREED: u32> {
    total: u32,
    used: u32,
    held: [u32; MAX_PORTS],
    reserved: [u32; MAX_PORTS],
    /// What is set aside and not held.
    unclaimed: u32,
    /// Any port may take all that is free.
    is_open: bool,
}

impl<const GREED: u32> Shares<GREED> {
    /// For a table of `total` entries.
    pub fn new(total: u32) -> Self {
        Self {
            total,
            used: 0,
            held: [0; MAX_PORTS],
            reserved: [0; MAX_PORTS],
            unclaimed: 0,
            is_open: false,
        }
    }

    /// Sets entries aside for these ports, and no others.
    pub fn reserve_for(&mut self, ports: &[PortId]) {
        (self.reserved, self.unclaimed) = ([0; MAX_PORTS], 0);
        for &port in ports {
            self.reserved[port.index()] = self.total / (4 * ports.len() as u32);
            self.unclaimed += self.unclaimed_by(port);
        }
    }

    /// Lifts the shares, or applies them again. What a port may hold depends on the order in which all
    /// have taken, so entries that are taken a second time must not be held to them.
    pub(crate) fn set_open(&mut self, is_open: bool) {
        self.is_open = is_open;
    }

    /// Entries that a port could still take.
    #[inline]
    pub fn room(&self, port: PortId) -> u32 {
        let free = self.total - self.used;
        if self.is_open {
            return free;
        }
        let beyond = self.held[port.index()].saturating_sub(self.reserved[port.index()]);
        let open = (GREED * free.saturating_sub(self.unclaimed)).saturating_sub(beyond);
        self.unclaimed_by(port).min(free) + open / (GREED + 1)
    }

    /// Entries that a port has.
    pub fn held(&self, port: PortId) -> u32 {
        self.held[port.index()]
    }

    /// `count` must be within [`room`](Self::room).
    #[inline]
    pub fn take(&mut self, port: PortId, count: u32) {
        self.unclaimed -= self.unclaimed_by(port).min(count);
        self.held[port.index()] += count;
        self.used += count;
    }

    /// Returns entries that were taken.
    #[inline]
    pub fn give_back(&mut self, port: PortId, count: u32) {
        self.held[port.index()] -= count;
        self.used -= count;
        self.unclaimed += self.unclaimed_by(port).min(count);
    }

    /// Moves entries from one port to another, whatever room that one has.
    pub(crate) fn transfer(&mut self, from: PortId, to: PortId, count: u32) {
        self.give_back(from, count);
        self.take(to, count);
    }

    fn unclaimed_by(&self, port: PortId) -> u32 {
        self.reserved[port.index()].saturating_sub(self.held[port.index()])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn greedy_ports_leave_the_last_one_its_reserve() {
        let (mut shares, ports) = (Shares::<16>::new(4000), [4, 5, 6, 7, 8].map(PortId));
        shares.reserve_for(&ports);
        for &port in ports[..4].iter().cycle().take(100) {
            shares.take(port, shares.room(port));
        }
        assert_eq!((shares.room(ports[0]), shares.room(ports[4]) >= 200), (0, true));
        ports[..4].iter().for_each(|&port| shares.give_back(port, shares.held[port.index()]));
        assert_eq!((shares.used, shares.unclaimed), (0, 1000));
    }
}
