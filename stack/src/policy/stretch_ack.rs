//! How much of a guest's data one ACK covers.
//!
//! Each ACK costs the guest an interrupt, so a guest that sends flat out gets one only for every few
//! large frames. Whether its send buffer holds that much cannot be seen, so it is tried: a guest that
//! falls silent gets its ACK, and the next try comes later each time.

use crate::time::{Instant, Micros};

/// A frame is part of a bulk transfer if it carries or acknowledges this much.
pub const BULK: u32 = 32 << 10;
/// A guest that sends nothing for so many of its usual gaps between frames may be waiting for its ACK.
const SILENT_GAPS: Micros = 4;
const LONGEST_SILENCE: Micros = 500;
const LONG: u32 = 448 << 10;
/// The large frames without a silence before the first try, and how often failures double them.
const STREAK: u16 = 16;
const MOST_MISSES: u8 = 11;
/// A try that lasts for this many more has succeeded.
const PROOF: u16 = 32;

pub struct StretchAck {
    streak: u16,
    misses: u8,
    /// The longest recent time between two large frames, and when the latest came.
    gap: Micros,
    latest: Instant,
}

impl StretchAck {
    pub const SHORT: Self = Self { streak: 0, misses: 0, gap: 0, latest: Instant(0) };

    #[inline]
    pub fn is_long(&self) -> bool {
        self.streak >= STREAK << self.misses
    }

    #[inline]
    pub fn bytes(&self) -> u32 {
        if self.is_long() { LONG } else { BULK }
    }

    /// How long after a large frame its ACK may wait for the next one.
    pub fn silence(&self) -> Micros {
        (SILENT_GAPS * self.gap).min(LONGEST_SILENCE)
    }

    /// Notes a large frame.
    pub fn on_bulk(&mut self, now: Instant) {
        // Frames come in batches, so the mean would be too short.
        let gap = now.since(std::mem::replace(&mut self.latest, now)).min(LONGEST_SILENCE);
        self.gap = gap.max(self.gap - self.gap / 16);
        self.streak = self.streak.saturating_add(1);
        if self.streak >= (STREAK << self.misses) + PROOF {
            self.misses = 0;
        }
    }

    /// Notes that an ACK has waited as long as it may.
    pub fn on_silence(&mut self) {
        self.misses = (self.misses + u8::from(self.is_long())).min(MOST_MISSES);
        self.streak = 0;
    }
}
