//! Whether one direction's bytes are stored or cut through, and when a connection is switched.
//!
//! Storing costs a copy and a checksum. It pays where tcps can then repair a loss sooner than the sender,
//! keep a backlog, merge frames, or spare a busy guest an interrupt. Each frame is judged by that, and a
//! [`Score`] keeps one frame from changing the choice.

use super::{LARGE, NEAR};
use crate::time::{MILLI, Micros};

/// A guest is *slow* if it never answers within this time.
const QUICK: Micros = 100;
/// With many messages on their way, each waits behind the others at both peers. A guest is then the
/// bottleneck only if it takes this many times as long as the far host.
const BOTTLENECK: Micros = 8;
/// After this long without data, nothing says that a guest is still running.
const PAUSE: Micros = 20 * MILLI;
/// The frames in a row that storing would not pay for, after which bytes cut through. A large one counts twice.
const FULL_SCORE: u8 = 32;
/// The small messages in a row after which a connection that cuts through both ways is switched.
const SMALL_MESSAGES: u16 = 16;

/// The least round trip to a peer, and the smoothed one. They are zero until they are measured.
#[derive(Clone, Copy)]
pub struct RoundTrip {
    pub least: Micros,
    pub smoothed: Micros,
}

/// A frame with data, and the state of its path.
#[derive(Clone, Copy)]
pub struct Sample {
    pub is_for_guest: bool,
    pub len: u32,
    /// Its sender has more, and has not pushed it.
    pub more_follows: bool,
    /// If its segments are of full size: the time since the data before it.
    pub pause: Micros,
    pub guest: RoundTrip,
    pub wire: RoundTrip,
}

#[inline]
fn storing_pays(Sample { is_for_guest, len, more_follows, guest, wire, .. }: Sample) -> bool {
    let is_busy = guest.smoothed >= BOTTLENECK * wire.smoothed.clamp(QUICK / 2, NEAR);
    // A large frame can neither be merged, nor share its interrupt.
    let could_wait = len < LARGE && (is_busy || more_follows);
    let is_slow = !(1..QUICK).contains(&guest.least);
    wire.least >= NEAR || (is_for_guest && (is_slow || could_wait))
}

/// How little storing has paid of late. A loss, or a wait for a port, sets it to [`Score::STORE`].
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Score(u8);

impl Score {
    pub const STORE: Self = Self(0);

    #[inline]
    pub fn after(self, sample: Sample) -> Self {
        match storing_pays(sample) {
            _ if sample.is_for_guest && sample.pause >= PAUSE => Self::STORE,
            true => Self(self.0.saturating_sub(1)),
            false => Self(FULL_SCORE.min(self.0 + if sample.len >= LARGE { 2 } else { 1 })),
        }
    }

    /// The choice changes only at either end of the scale.
    #[inline]
    pub fn cuts_through(self, does_now: bool) -> bool {
        if does_now { self.0 > 0 } else { self.0 == FULL_SCORE }
    }
}

/// Small messages that cut through gain nothing from being terminated, and switching them costs less.
#[inline]
pub fn switches(scores: [Score; 2], small_messages: u16) -> bool {
    small_messages >= SMALL_MESSAGES && scores == [Score(FULL_SCORE); 2]
}
