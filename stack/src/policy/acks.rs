//! When a sender is acknowledged.

use super::last_ack::LastAck;
pub use super::stretch_ack::BULK;
use super::stretch_ack::StretchAck;
use crate::ids::Leg;
use crate::time::{MILLI, Micros};

/// The bounds of [`delay`], and the round trips that it lasts between them.
const LONGEST_DELAY: Micros = MILLI;
const LEAST_DELAY: Micros = 100;
const DELAY_ROUND_TRIPS: Micros = 8;
/// The longest that a sender waits to hear of progress, while it is ahead of the receiving peer.
const PROGRESS_DELAY: Micros = 25 * MILLI;
/// Over a shorter round trip, the receiving peer's own ACK of a message comes soon enough.
const SHORT_ROUND_TRIP: Micros = MILLI;
/// The most that one ACK to the wire covers. The sender answers with a burst of up to twice as much,
/// which then fits a ring of 256 frames.
pub const LARGEST: u32 = 128 << 10;

/// How long a frame for a peer may wait for more to go with it.
pub fn delay(round_trip: Micros) -> Micros {
    match round_trip {
        0 => LONGEST_DELAY,
        time => (DELAY_ROUND_TRIPS * time).clamp(LEAST_DELAY, LONGEST_DELAY),
    }
}

pub struct Delivery {
    pub behind: u32,
    pub is_settled: bool,
    pub has_fin: bool,
    pub is_slow: bool,
    pub is_covered: bool,
    pub is_pending: bool,
    pub ends_message: bool,
    pub round_trip: Micros,
    pub mss: u32,
}

pub struct AckTiming {
    /// The longest that an ACK waits for data to ride on.
    pub delay: Micros,
    /// A wait for the next ACK that the sender would not notice.
    pub slack: Micros,
    pub last: LastAck,
    pub stretch: StretchAck,
}

impl AckTiming {
    pub const NEW: Self =
        Self { delay: LONGEST_DELAY, slack: 0, last: LastAck::NEW, stretch: StretchAck::SHORT };

    /// How much one ACK may cover.
    pub fn bytes(&self, to: Leg, ends_message: bool, round_trip: Micros, mss: u32) -> u32 {
        match to {
            _ if ends_message && round_trip < SHORT_ROUND_TRIP => u32::MAX,
            Leg::Guest => self.stretch.bytes(),
            Leg::Wire => mss + 1,
        }
    }

    /// How long the news of a delivery may wait, unless the timer stays as it is.
    pub fn wait_after(&mut self, it: Delivery) -> Option<Micros> {
        Some(match it.is_settled {
            _ if it.behind == 0 => PROGRESS_DELAY,
            true if it.has_fin => 0,
            _ if it.is_pending && (self.slack >= LONGEST_DELAY || self.stretch.is_long()) => {
                return None;
            }
            false if it.is_slow => 0,
            false => self.delay,
            true if it.is_covered && (!it.is_slow || it.behind <= it.mss) => {
                if it.ends_message {
                    (it.round_trip / 16).min(self.delay)
                } else if self.last.start_wait() {
                    self.delay
                } else {
                    0
                }
            }
            true => 0,
        })
    }

    pub fn on_expiry(&mut self, has_new_data: bool) {
        self.last.end_wait(has_new_data);
        if has_new_data {
            self.stretch.on_silence();
        }
    }
}
