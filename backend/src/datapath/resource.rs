//! What a receive queue can be blocked on.

use tcps_stack::{MAX_PORTS, MAX_SHARDS, PortId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resource {
    /// The way into a port: room in its device, and its rate.
    To(PortId),
    /// The way out of a port: its rate.
    From(PortId),
    /// Room in the ring to another shard.
    Handoff(u8),
}

/// How a resource stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Supply {
    Available,
    Exhausted,
    /// Its port has just been found to take nothing, so the frames that wait are to be dropped.
    Stalled,
}

impl Resource {
    pub const COUNT: u16 = (2 * MAX_PORTS + MAX_SHARDS) as u16;

    /// The scheduler's number for it, below [`COUNT`](Self::COUNT).
    #[inline]
    pub fn index(self) -> u16 {
        match self {
            Self::To(port) => port.0.into(),
            Self::From(port) => MAX_PORTS as u16 + u16::from(port.0),
            Self::Handoff(shard) => 2 * MAX_PORTS as u16 + u16::from(shard),
        }
    }

    #[inline]
    pub fn from_index(index: u16) -> Self {
        match usize::from(index) / MAX_PORTS {
            0 => Self::To(PortId(index as u8)),
            1 => Self::From(PortId(index as u8)),
            _ => Self::Handoff(index as u8),
        }
    }

    /// A frame may need several resources, but its queue waits for one. A queue that is given one
    /// goes ahead of those that wait for resources of a lower rank, which fewer ports share.
    pub fn rank(self, is_uplink: impl Fn(PortId) -> bool) -> u8 {
        match self {
            Self::From(port) => 2 * u8::from(is_uplink(port)),
            Self::To(port) => 1 + 2 * u8::from(is_uplink(port)),
            Self::Handoff(_) => 4,
        }
    }
}
