//! How a broadcast domain, a flow and its two sides are named.

use std::ops::{Index, IndexMut};

/// A VLAN of a network. Addresses in two domains have nothing to do with each other.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Domain {
    pub network: u8,
    /// Zero for the network's untagged frames.
    pub vlan: u16,
}

/// A flow's place in the table, below [`Limits::flows`](crate::Limits::flows). Low numbers are used
/// first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowId(pub u32);

impl FlowId {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

/// One of a flow's two sides.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Leg {
    /// Towards the guest.
    Guest,
    /// Towards the far end.
    Wire,
}

impl Leg {
    /// Both, in the order of `as usize`.
    pub const BOTH: [Self; 2] = [Self::Guest, Self::Wire];

    /// The opposite leg.
    #[inline]
    #[must_use]
    pub fn other(self) -> Self {
        match self {
            Self::Guest => Self::Wire,
            Self::Wire => Self::Guest,
        }
    }
}

impl<T> Index<Leg> for [T; 2] {
    type Output = T;

    fn index(&self, leg: Leg) -> &T {
        &self[leg as usize]
    }
}

impl<T> IndexMut<Leg> for [T; 2] {
    fn index_mut(&mut self, leg: Leg) -> &mut T {
        &mut self[leg as usize]
    }
}
