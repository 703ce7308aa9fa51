//! The ends' turns at sending. A message is all that one end sends until the other sends too.

use crate::ids::Leg;

/// The most payload of a small message.
const SMALL: u16 = 8 << 10;

#[derive(Clone, Copy)]
pub struct Messages {
    /// The sender and the size of the latest.
    from: Leg,
    bytes: u16,
    /// The small ones in a row.
    pub streak: u16,
    /// One has begun since the last call to [`take_reversal`](Self::take_reversal).
    has_reversed: bool,
}

impl Messages {
    pub const NONE: Self = Self { from: Leg::Guest, bytes: 0, streak: 0, has_reversed: false };

    /// Notes a segment's payload. Returns whether its message is still small.
    #[inline]
    pub fn on_payload(&mut self, from: Leg, len: usize) -> bool {
        if len > 0 && from != self.from {
            let streak = self.streak.saturating_add(1);
            *self = Self { from, bytes: 0, streak, has_reversed: true };
        }
        self.bytes = self.bytes.saturating_add(len.try_into().unwrap_or(u16::MAX));
        self.bytes <= SMALL
    }

    /// Whether the other end has begun to send, so that an answer may soon follow.
    #[inline]
    pub fn take_reversal(&mut self) -> bool {
        std::mem::take(&mut self.has_reversed)
    }
}
