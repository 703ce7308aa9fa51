//! The listening ports, UDP ports and multicast groups that have a receive queue of their own.

use crate::port::{MAX_PORTS, PortId};
use crate::time::Instant;

/// How many each port can have. Others share a queue.
pub const BOUND_SOCKETS: usize = 64;
/// A socket may be in this many places. Traffic from outside fills only half of them, so a scan
/// cannot crowd out the sockets that the guest has spoken from.
const WAYS: usize = 4;
/// A place is free after this many ticks of about a second.
const IDLE_TICKS: u32 = 2;

#[derive(Clone, Copy)]
pub enum Name {
    Listener(u16),
    /// With the port that a guest sends to, so that one slow receiver does not hold up the others.
    Udp(u16, PortId),
    /// A hash of the group's address.
    Group(u32),
}

/// Each place has a name, or zero, and the tick of its last use.
pub struct Sockets(Vec<(u32, u32)>);

impl Sockets {
    pub fn new() -> Self {
        Self(vec![(0, 0); MAX_PORTS * BOUND_SOCKETS])
    }

    /// The socket's number, which it gets now if there is room. `proven` means that the guest
    /// itself has used it.
    #[inline]
    pub fn find(&mut self, now: Instant, port: PortId, name: Name, proven: bool) -> Option<u8> {
        let name = match name {
            Name::Listener(number) => u32::from(number) << 2 | 1,
            Name::Udp(number, to) => u32::from(to.0) << 18 | u32::from(number) << 2 | 2,
            Name::Group(hash) => hash << 2 | 3,
        };
        let first = (name.wrapping_mul(0x9e37_79b1) >> 24) as usize * WAYS % BOUND_SOCKETS;
        let places = &mut self.0[port.index() * BOUND_SOCKETS + first..][..WAYS];
        let tick = (now.0 >> 20) as u32;
        let is_free = |&(name, used): &(u32, u32)| name == 0 || tick - used >= IDLE_TICKS;
        let way = places
            .iter()
            .position(|place| place.0 == name)
            .or_else(|| places[..if proven { WAYS } else { WAYS / 2 }].iter().rposition(is_free))?;
        places[way] = (name, tick);
        Some((first + way) as u8)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_scan_does_not_crowd_out_a_socket_that_the_guest_uses() {
        let (mut sockets, port, now) = (Sockets::new(), PortId(4), Instant(0));
        let found =
            (0..=u16::MAX).filter_map(|n| sockets.find(now, port, Name::Udp(n, port), false));
        assert_eq!(found.count(), BOUND_SOCKETS / 2);
        let own = sockets.find(now, port, Name::Listener(80), true).unwrap();
        assert_eq!(sockets.find(now, port, Name::Listener(80), false), Some(own));
        assert_eq!(sockets.find(now, port, Name::Listener(81), false), None);
        assert!(sockets.find(Instant(3_000_000), port, Name::Listener(81), false).is_some());
    }
}
