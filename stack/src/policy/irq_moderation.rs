//! Which frames a guest need not be interrupted for at once.
//!
//! An interrupt costs a guest more than a frame does. Two kinds of frame lose next to nothing by
//! sharing one with those that follow: the ACKs and the large frames of a bulk transfer, and the
//! requests to a server that takes far longer to answer than they would wait.

use super::stretch_ack::BULK;
use crate::time::{Instant, MILLI, Micros};

/// A bulk transfer's interrupts may be so many of the guest's quickest round trips apart. That time is
/// what an interrupt and the work on one frame take it.
const BULK_ROUND_TRIPS: Micros = 2;
/// The longest times between two interrupts, for a bulk transfer and for requests.
const LONGEST_BULK_GAP: Micros = 250;
const LONGEST_GAP: Micros = MILLI;
/// A request, or the ACK of its answer, may wait this part of the time that the last answer took.
const PART: Micros = 8;
const MOST_SLACK: Micros = 4 * MILLI;

/// After this much without an interrupt, an end could run out of window.
const MOST_UNHURRIED: u32 = 192 << 10;

#[derive(Clone, Copy)]
pub struct News {
    /// It is a request with no data ahead of it, or the first ACK of an answer.
    pub is_alone: bool,
    /// Nothing follows it that could share its interrupt.
    pub ends_message: bool,
}

pub struct IrqModeration {
    /// When a guest that is the server got data that it has not answered.
    asked_at: Option<Instant>,
    slack: Micros,
    unhurried: u32,
}

impl IrqModeration {
    pub const NONE: Self = Self { asked_at: None, slack: 0, unhurried: 0 };

    pub fn on_request(&mut self, now: Instant) {
        self.asked_at = Some(now);
    }

    /// Notes data from the guest. If that begins an answer, returns how long its ACK may wait.
    pub fn on_answer(&mut self, now: Instant) -> Option<Micros> {
        let asked_at = self.asked_at.take()?;
        self.slack = (now.since(asked_at) / PART).min(MOST_SLACK);
        Some(self.slack)
    }

    /// How long after the guest's last interrupt the one for a frame may come. `round_trip` is the
    /// least that the guest has taken to acknowledge data.
    pub fn gap(&mut self, bytes: u32, news: News, round_trip: Micros) -> Micros {
        self.unhurried += bytes;
        let gap = match bytes {
            _ if self.unhurried >= MOST_UNHURRIED => 0,
            BULK.. if !news.ends_message => {
                round_trip.saturating_mul(BULK_ROUND_TRIPS).min(LONGEST_BULK_GAP)
            }
            _ if news.is_alone => self.slack.min(LONGEST_GAP),
            _ => 0,
        };
        self.unhurried *= u32::from(gap > 0);
        gap
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STREAM: News = News { is_alone: false, ends_message: false };

    #[test]
    fn a_request_waits_only_for_a_server_that_is_slow_to_answer() {
        let mut moderation = IrqModeration::NONE;
        let mut gap_after = |answer_time: Micros| {
            moderation.on_request(Instant(5));
            moderation.on_answer(Instant(5) + answer_time);
            [true, false].map(|is_alone| moderation.gap(100, News { is_alone, ..STREAM }, 500))
        };
        assert_eq!([80, 50_000, 0].map(&mut gap_after), [[10, 0], [1000, 0], [0, 0]]);
    }

    #[test]
    fn a_bulk_transfer_interrupts_before_its_window_is_used_up() {
        let mut moderation = IrqModeration::NONE;
        assert_eq!(
            [(); 6].map(|()| moderation.gap(64 << 10, STREAM, 500)),
            [250, 250, 0, 250, 250, 0]
        );
    }

    #[test]
    fn a_quick_guest_waits_less_and_the_end_of_a_message_not_at_all() {
        let mut moderation = IrqModeration::NONE;
        let mut gap = |ends_message| moderation.gap(40 << 10, News { ends_message, ..STREAM }, 15);
        assert_eq!([gap(false), gap(true)], [30, 0]);
    }
}
