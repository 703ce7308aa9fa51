//! When a connection is offered to its guest's socket rings: once it has been busy for a while. Each offer that
//! comes to little doubles that while.

use crate::port::PortId;

/// The turns before a first offer. A connection for one request has about five.
const FIRST_OFFER: u16 = 24;
const MOST_DOUBLINGS: u8 = 10;
/// A stay of this many turns has paid for its moves.
const WORTHWHILE: u16 = 64;

/// How a flow stands with its guest's channel.
#[derive(Clone, Copy, Default)]
pub struct Candidate {
    /// Since its last offer has ended, or since it has moved in.
    pub turns: u16,
    doublings: u8,
    pub slot: Option<(PortId, u16)>,
}

impl Candidate {
    #[inline]
    pub fn is_due(&self) -> bool {
        self.turns >= FIRST_OFFER << self.doublings
    }

    /// Gives up its slot, if it has one.
    pub fn end_offer(&mut self, was_on_rings: bool) -> Option<(PortId, u16)> {
        let slot = self.slot.take()?;
        let has_paid = was_on_rings && self.turns >= WORTHWHILE;
        self.doublings = if has_paid { 0 } else { MOST_DOUBLINGS.min(self.doublings + 1) };
        self.turns = 0;
        Some(slot)
    }
}
