//! How the room for waiting frames is shared.
//!
//! Frames from one guest to another have a pool of their own, so they never use up what their sender
//! needs for the wire. Each port has its [share](Shares) of each pool. Its frames for one destination form
//! a *line*, which may hold only as much as the port then has left.

use tcps_stack::{MAX_PORTS, PortId, Route, SharedQueue, Shares, Socket, Target, Uplinks};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Line {
    pub payer: PortId,
    pub to: PortId,
    /// Anyone can send frames of no connection, so those have a line of their own.
    is_unsolicited: bool,
    is_between_guests: bool,
}

impl Line {
    /// For a port's frames whose destination is not known.
    pub fn of_port(payer: PortId) -> Self {
        Self { payer, to: payer, is_unsolicited: true, is_between_guests: false }
    }

    #[inline]
    pub fn of(route: &Route, uplinks: &Uplinks) -> Self {
        let line = Self::without_pool(route);
        Self { is_between_guests: line.to != line.payer && !uplinks.contains(line.to), ..line }
    }

    /// Who pays for a frame, and where it goes.
    #[inline]
    pub fn way(route: &Route) -> (PortId, PortId) {
        (route.owner, if let Target::Port(to) = route.target { to } else { route.owner })
    }

    #[inline]
    fn without_pool(route: &Route) -> Self {
        let (payer, to) = Self::way(route);
        let is_wanted =
            matches!(route.socket, Socket::Flow(..) | Socket::Shared(SharedQueue::Control));
        Self { payer, to, is_unsolicited: !is_wanted, is_between_guests: false }
    }

    #[inline]
    fn pool(self) -> usize {
        self.is_between_guests.into()
    }

    #[inline]
    fn index(self) -> usize {
        2 * (self.payer.index() * MAX_PORTS + self.to.index()) + usize::from(self.is_unsolicited)
    }
}

pub struct Room {
    pools: [Shares<4>; 2],
    /// By line.
    held: Vec<u32>,
    from_wire: u32,
}

impl Room {
    /// With the sizes of the pool for the wire, and of that for frames between guests.
    pub fn new(sizes: [u32; 2]) -> Self {
        Self {
            pools: sizes.map(Shares::new),
            held: vec![0; 2 * MAX_PORTS * MAX_PORTS],
            from_wire: 0,
        }
    }

    pub fn reserve_for(&mut self, ports: &[PortId]) {
        self.pools.iter_mut().for_each(|pool| pool.reserve_for(ports));
    }

    /// How much more a line may take.
    #[inline]
    pub fn left(&self, line: Line) -> u32 {
        self.left_in_passing(line).saturating_sub(self.held[line.index()]) / 2
    }

    /// The same for frames that are not known to wait for their destination: all that their port has left.
    #[inline]
    pub fn left_in_passing(&self, line: Line) -> u32 {
        self.pools[line.pool()].room(line.payer)
    }

    /// Whether frames wait in the line of a route.
    #[inline]
    pub fn has_any(&self, route: &Route) -> bool {
        self.held[Line::without_pool(route).index()] > 0
    }

    /// Whether it has anything that its destination pays for, which is what comes from the wire.
    #[inline]
    pub fn has_any_from_wire(&self) -> bool {
        self.from_wire > 0
    }

    /// `count` must be within what is left.
    #[inline]
    pub fn take(&mut self, line: Line, count: u32) {
        self.pools[line.pool()].take(line.payer, count);
        self.held[line.index()] += count;
        self.from_wire += if line.payer == line.to { count } else { 0 };
    }

    #[inline]
    pub fn give_back(&mut self, line: Line, count: u32) {
        self.pools[line.pool()].give_back(line.payer, count);
        self.held[line.index()] -= count;
        self.from_wire -= if line.payer == line.to { count } else { 0 };
    }
}
