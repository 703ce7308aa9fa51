//! When a sender is acknowledged, and when a guest is interrupted.
//!
//! Each ACK costs a guest an interrupt, so tcps sends as few as the sender will not notice.

use super::{LARGE, NEAR};
use crate::time::{MILLI, Micros};

/// The bounds of [`delay`], and the round trips that it lasts between them.
const LONGEST_DELAY: Micros = MILLI;
const LEAST_DELAY: Micros = 100;
const DELAY_ROUND_TRIPS: Micros = 8;
/// The longest that a sender waits to hear of progress, while it is ahead of the receiving peer.
const PROGRESS_DELAY: Micros = 25 * MILLI;
/// A server's [`slack`] is this part of the time that it took to answer.
const SLACK_PART: Micros = 8;
/// The limit of that, and of a [stretched](Stretch) ACK's wait.
const MOST_SLACK: Micros = 4 * MILLI;
/// What one ACK covers while it is [stretched](Stretch).
const STRETCHED: u32 = 256 << 10;

/// How long a frame for a peer may wait for more to go with it. A peer that is slow to answer gains
/// more from one frame less, and notices the wait less. Its least round trip includes no such wait.
#[inline]
pub fn delay(least_round_trip: Micros) -> Micros {
    delay_up_to(LONGEST_DELAY, least_round_trip)
}

#[inline]
fn delay_up_to(most: Micros, least_round_trip: Micros) -> Micros {
    match least_round_trip {
        0 => LONGEST_DELAY,
        time => DELAY_ROUND_TRIPS.saturating_mul(time).clamp(LEAST_DELAY, most),
    }
}

/// How long the first ACK of a server's answer may wait for the next request to carry it.
#[inline]
pub fn slack(answer_time: Micros) -> Micros {
    (answer_time / SLACK_PART).min(MOST_SLACK)
}

/// How long a guest's first flight after a pause goes without an ACK, so that its size shows the guest's
/// own congestion window. The far host's ACK would take four times as long.
#[inline]
pub fn first_flight_wait(least_round_trip: Micros) -> Micros {
    if least_round_trip < NEAR { 0 } else { PROGRESS_DELAY.min(least_round_trip / 4) }
}

/// How long after a server's last interrupt the one for its next request may come.
#[inline]
pub fn request_gap(slack: Micros) -> Micros {
    slack.min(LONGEST_DELAY)
}

/// What a sender has sent since its last ACK.
#[derive(Clone, Copy)]
pub struct Burst {
    pub is_from_guest: bool,
    /// It began while nothing was on its way.
    pub is_first: bool,
    pub ends_message: bool,
    pub stretch: Stretch,
    /// Towards the receiving peer.
    pub round_trip: Micros,
    pub mss: u32,
}

/// The bytes after which an ACK goes without waiting for its timer.
#[inline]
pub fn bytes_per_ack(burst: Burst) -> u32 {
    match burst {
        // The receiving peer's own ACK comes soon enough.
        Burst { ends_message: true, round_trip: ..NEAR, .. } => u32::MAX,
        Burst { is_from_guest: false, mss, .. } => mss + 1,
        Burst { is_first: true, round_trip: NEAR.., .. } => u32::MAX,
        Burst { stretch, .. } => stretch.bytes(),
    }
}

/// The receiving peer has acknowledged more.
#[derive(Clone, Copy)]
pub struct Delivery {
    /// How much of that the sender has not heard of.
    pub untold: u32,
    /// Too little is still on its way for another ACK to follow soon.
    pub is_last: bool,
    /// So much is held back that the sender may be waiting for it.
    pub is_slow: bool,
    pub stretch: Stretch,
}

/// How long the news of a delivery may wait. `delay` is the sender's.
#[inline]
pub fn wait_after(
    Delivery { untold, is_last, is_slow, stretch }: Delivery,
    delay: Micros,
) -> Micros {
    match untold {
        0 => PROGRESS_DELAY,
        _ if untold >= stretch.bytes() => 0,
        _ if stretch.phase == Phase::Waiting => delay,
        _ if is_last || is_slow => 0,
        _ => delay,
    }
}

/// Whether a guest that sends large frames gets one ACK for many of them.
///
/// Its send buffer may hold less than that, and cannot be seen. So a guest that falls silent gets its ACK
/// after a [wait](Self::delay). If it then has more to send, it may have been blocked, and stretching backs off.
#[derive(Clone, Copy)]
pub struct Stretch {
    phase: Phase,
    /// The plain ACKs that would follow if the guest were blocked now.
    backoff: u8,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// So many more ACKs are not stretched.
    Plain(u8),
    Waiting,
    /// The wait has run out. The guest is blocked, or its message is complete.
    Silent,
}

impl Stretch {
    /// A new connection's congestion window is too small for it.
    pub const NEW: Self = Self { phase: Phase::Plain(32), backoff: 15 };

    /// How long the next ACK for the guest may wait.
    #[inline]
    pub fn delay(self, least_round_trip: Micros) -> Micros {
        let most = if self.phase == Phase::Waiting { MOST_SLACK } else { LONGEST_DELAY };
        delay_up_to(most, least_round_trip)
    }

    #[inline]
    fn bytes(self) -> u32 {
        if self.phase == Phase::Waiting { STRETCHED } else { LARGE }
    }

    /// Notes a frame from the guest. Returns whether its ACK waits for the next one.
    #[inline]
    pub fn on_frame(&mut self, len: u32) -> bool {
        if self.phase == Phase::Silent {
            self.phase = Phase::Plain(self.backoff);
            self.backoff = self.backoff.saturating_mul(4) | 3;
        }
        let waits = len >= LARGE && matches!(self.phase, Phase::Plain(0) | Phase::Waiting);
        if waits {
            self.phase = Phase::Waiting;
        }
        waits
    }

    /// The far host sends data, so the guest's message was complete.
    #[inline]
    pub fn on_answer(&mut self) {
        if matches!(self.phase, Phase::Waiting | Phase::Silent) {
            self.phase = Phase::Plain(0);
        }
    }

    #[inline]
    pub fn on_ack(&mut self) {
        match self.phase {
            Phase::Plain(left) => self.phase = Phase::Plain(left.saturating_sub(1)),
            Phase::Waiting => self.backoff /= 2,
            Phase::Silent => {}
        }
    }

    /// An ACK has waited as long as it may.
    #[inline]
    pub fn on_silence(&mut self) {
        if self.phase == Phase::Waiting {
            self.phase = Phase::Silent;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_quick_peer_is_kept_waiting_for_less_than_a_slow_one() {
        assert_eq!([5, 30, 400, 0].map(delay), [100, 240, MILLI, MILLI]);
    }
}
