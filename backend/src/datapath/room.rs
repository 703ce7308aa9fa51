//! How the room for waiting frames is shared.
//!
//! Each port has its [share](Shares). Its frames for one destination form a *line*, which may hold only
//! as much as the port then has left. So may its lines to other guests together. What waits for slow
//! destinations therefore leaves room for the rest.

use tcps_stack::{MAX_PORTS, PortId, Route, SharedQueue, Shares, Socket, Target};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Line {
    pub payer: PortId,
    pub to: PortId,
    /// Anyone can send frames of no connection, so those have a line of their own.
    is_unsolicited: bool,
}

impl Line {
    /// For a port's frames whose destination is not known.
    pub fn of_port(payer: PortId) -> Self {
        Self { payer, to: payer, is_unsolicited: true }
    }

    #[inline]
    pub fn of(route: &Route) -> Self {
        let to = if let Target::Port(to) = route.target { to } else { route.owner };
        let is_wanted =
            matches!(route.socket, Socket::Flow(..) | Socket::Shared(SharedQueue::Control));
        Self { payer: route.owner, to, is_unsolicited: !is_wanted }
    }

    #[inline]
    fn is_to_neighbour(self) -> bool {
        self.to != self.payer && !self.to.is_uplink()
    }

    #[inline]
    fn index(self) -> usize {
        2 * (self.payer.index() * MAX_PORTS + self.to.index()) + usize::from(self.is_unsolicited)
    }
}

pub struct Room {
    shares: Shares<4>,
    /// By line.
    held: Vec<u32>,
    /// By port, in its lines to other guests.
    held_for_neighbours: [u32; MAX_PORTS],
}

impl Room {
    pub fn new(total: u32) -> Self {
        let held = vec![0; 2 * MAX_PORTS * MAX_PORTS];
        Self { shares: Shares::new(total), held, held_for_neighbours: [0; MAX_PORTS] }
    }

    pub fn reserve_for(&mut self, ports: &[PortId]) {
        self.shares.reserve_for(ports);
    }

    /// How much more a line may take.
    #[inline]
    pub fn left(&self, line: Line) -> u32 {
        let room = self.shares.room(line.payer);
        match self.held[line.index()] {
            0 if line.is_to_neighbour() => self.left_in_passing(line),
            _ if line.is_to_neighbour() => {
                room.saturating_sub(self.held_for_neighbours[line.payer.index()]) / 2
            }
            held => room.saturating_sub(held) / 2,
        }
    }

    /// The same for frames that are not known to wait for their destination. They may go beyond the
    /// limits of the lines, but leave a quarter of the port's share for the wire.
    #[inline]
    pub fn left_in_passing(&self, line: Line) -> u32 {
        let room = self.shares.room(line.payer);
        match line.is_to_neighbour() {
            true => (3 * room).saturating_sub(self.held_for_neighbours[line.payer.index()]) / 4,
            false => room,
        }
    }

    /// `count` must be within what is left.
    #[inline]
    pub fn take(&mut self, line: Line, count: u32) {
        self.shares.take(line.payer, count);
        self.held[line.index()] += count;
        self.held_for_neighbours[line.payer.index()] +=
            if line.is_to_neighbour() { count } else { 0 };
    }

    #[inline]
    pub fn give_back(&mut self, line: Line, count: u32) {
        self.shares.give_back(line.payer, count);
        self.held[line.index()] -= count;
        self.held_for_neighbours[line.payer.index()] -=
            if line.is_to_neighbour() { count } else { 0 };
    }
}
