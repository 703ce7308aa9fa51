//! The table of an end's timers.

use crate::time::Instant;

/// Of several that are due, the first here runs first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Timer {
    /// RACK's wait for a segment that may only be late (RFC 8985, section 6.3).
    Reordering,
    /// The tail loss probe (RFC 8985, section 7).
    LossProbe,
    /// The retransmission time-out (RFC 6298). At a closed window, it is the persist timer.
    Retransmission,
    /// When pacing lets the next segment go.
    Pacing,
    DelayedAck,
}

/// When each runs out. It is worked out from the end's state, so it cannot disagree with that.
#[derive(Clone, Copy)]
pub struct Timers([Instant; 5]);

impl Timers {
    pub const STOPPED: Self = Self([Instant::NEVER; 5]);

    #[inline]
    pub fn set(&mut self, timer: Timer, at: Instant) {
        self.0[timer as usize] = at;
    }

    #[inline]
    pub fn is_due(&self, timer: Timer, now: Instant) -> bool {
        now >= self.0[timer as usize]
    }

    #[inline]
    pub fn next(&self) -> Instant {
        self.0.into_iter().fold(Instant::NEVER, Instant::min)
    }
}
