//! Ports, and the way out through them.

use std::net::IpAddr;
use std::sync::atomic::AtomicU8;

use crate::bit_set::VlanSet;
use crate::frame::Offload;
use crate::time::Micros;

/// Port numbers are below this.
pub const MAX_PORTS: usize = 256;
/// Port numbers below this are always uplinks. Any other [can be one](Membership::is_uplink).
pub const MAX_UPLINKS: u8 = 4;

/// A guest's port, or an uplink.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PortId(pub u8);

impl PortId {
    /// The first uplink.
    pub const UPLINK: Self = Self(0);
    /// Stands in for a port that a recovered connection had, and that is gone.
    pub const GONE: Self = Self(u8::MAX);

    /// The numbers that guests' ports can have.
    pub fn guests() -> impl Iterator<Item = Self> + Clone {
        (MAX_UPLINKS..Self::GONE.0).map(Self)
    }

    /// The port's place in a table of [`MAX_PORTS`].
    #[inline]
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// The ports that lead to the wire.
#[derive(Clone, Debug)]
pub struct Uplinks([bool; MAX_PORTS]);

impl Default for Uplinks {
    fn default() -> Self {
        Self(std::array::from_fn(|number| number < MAX_UPLINKS.into()))
    }
}

impl Uplinks {
    /// Whether a port is one of them.
    #[inline]
    pub fn contains(&self, port: PortId) -> bool {
        self.0[port.index()]
    }

    pub(crate) fn set(&mut self, port: PortId, is_uplink: bool) {
        self.0[port.index()] = is_uplink || port.0 < MAX_UPLINKS;
    }
}

/// The congestion control of a port's wire legs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum CongestionControl {
    /// CUBIC with HyStart++.
    #[default]
    Cubic,
    /// BBR, version 1.
    Bbr,
}

/// The most networks in [`Pins::ips`].
pub const MAX_NETWORKS: usize = 8;

/// The addresses that a port may speak as. With either kind of pin, a port sends no VLAN tags but its
/// [trunk](Membership::trunk)'s.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Pins {
    /// The one source address of its frames.
    pub mac: Option<[u8; 6]>,
    /// Addresses with prefix lengths, from the first place on. With any, it sends only IP from
    /// these networks, and ARP and neighbour discovery about them.
    pub ips: [Option<(IpAddr, u8)>; MAX_NETWORKS],
}

impl Pins {
    #[inline]
    pub(crate) fn are_set(&self) -> bool {
        self.mac.is_some() || self.ips[0].is_some()
    }
}

/// What the operator chose for a port.
#[derive(Clone, Copy, Debug, Default)]
pub struct PortConfig {
    /// Names the port in the arena, so it must be the same in the next process.
    pub identity: u64,
    /// Whether its connections are taken over.
    pub offload: bool,
    /// For the connections that are.
    pub congestion: CongestionControl,
    /// How many queues its flows are spread over. It must not change while the port has flows.
    pub queues: u8,
    /// Its VLAN, or zero.
    pub vlan: u16,
    /// What it may send as.
    pub pins: Pins,
    /// The frames that it may flood in a second, or zero for any number.
    pub flood: u32,
}

/// Whom a port can reach.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Membership {
    /// Ports of different networks never hear each other. It must not change while the port has flows.
    pub network: u8,
    /// The VLANs that its guest sends and gets with tags.
    pub trunk: VlanSet,
    /// It exchanges no frames with another port that is.
    pub is_isolated: bool,
    /// It leads to the wire, whatever its number. This can change only by [removing](crate::Stack::remove) it.
    pub is_uplink: bool,
    /// It exchanges no frames at all.
    pub is_suspended: bool,
}

/// The port has no room now. Call [`Stack::transmit`](crate::Stack::transmit) again when it has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Full;

/// The most pieces in the body of a frame that is [sent from a guest's memory](Links::send_from_guest).
pub const MAX_GUEST_PIECES: usize = 32;

/// Where the frames that the stack makes go.
pub trait Links {
    /// Sends `head` followed by `body`. The TCP checksum is left to finish, as `offload` says. A
    /// frame needs segmenting only if the port's [`Offloads`](crate::Offloads) allow it.
    fn send(
        &mut self,
        port: PortId,
        offload: Offload,
        head: &[u8],
        body: &[&[u8]],
    ) -> Result<(), Full>;

    /// The same for a body that lies in a guest's socket ring. Only a caller that
    /// [opens channels](crate::Stack::open_channel) needs it.
    fn send_from_guest(
        &mut self,
        _port: PortId,
        _offload: Offload,
        _head: &[u8],
        _body: &[&[AtomicU8]],
    ) -> Result<(), Full> {
        Err(Full)
    }

    /// The guest that gets the next frame need not hear of it sooner than this after its last
    /// interrupt.
    fn allow_gap(&mut self, _gap: Micros) {}

    /// The next frames belong to a flow with this [tag](crate::Frame::tag). Only a call that sends for
    /// several flows says so.
    fn set_tag(&mut self, _tag: u16) {}

    /// The most payload that should go to a port in one frame.
    fn burst(&self, _port: PortId) -> u32 {
        u32::MAX
    }

    /// The most segments of a size that a large frame for a port may stand for.
    fn most_segments(&self, _port: PortId, _size: u32) -> u32 {
        u32::MAX
    }

    /// Whether frames for a port have to wait for it: for room, for a cap, or for other flows.
    fn is_contended(&self, _port: PortId) -> bool {
        false
    }

    /// Whether a port takes frames, if only other flows'. A wait for it is then no time-out.
    fn is_alive(&self, _port: PortId) -> bool {
        false
    }
}
