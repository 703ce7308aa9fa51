//! Finds the connections that gain nothing from being terminated.
//!
//! A small message that waits for its answer gets no early ACK (rule 7), and there is little to merge.
//! What is left to gain is a quicker repair on a lossy or distant path, and fewer interrupts for a
//! guest that is short of CPU. A connection that has long shown none of those is switched. It leaves
//! at a moment when tcps holds nothing, so neither end waits. It is taken over again at its first
//! larger message, and now and then to see whether the path or the guest has changed.
//!
//! A busy server spreads its messages over so many connections that each would take long to show
//! that. So a port's connections also pool what they have seen, as [`Evidence`].

use crate::time::{MILLI, Micros};

/// The small messages in a row, without a retransmission, that it takes on one connection or one port.
const STREAK: u16 = 1024;
/// Those after which a connection adds to its port's evidence, and is judged by it.
pub const SHORT_STREAK: u16 = 16;
/// A peer is near if its quickest round trip is less than this.
const NEAR: Micros = MILLI;
/// A guest has CPU to spare if it usually answers in less than this.
const PROMPT: Micros = 250;
/// With many messages on their way, each waits behind the others at both ends. A guest is then the
/// bottleneck only if it takes this many times as long as the far end.
const BOTTLENECK: Micros = 8;
/// A message that finds the guest to be the bottleneck outweighs so many that do not.
const PENALTY: u16 = 4;

/// How many small messages a port's connections have exchanged with near peers, with CPU to spare.
#[derive(Clone, Copy, Default)]
pub struct Evidence(u16);

impl Evidence {
    #[inline]
    fn on_message(&mut self, is_bottleneck: bool) {
        self.0 = match is_bottleneck {
            true => self.0.saturating_sub(PENALTY),
            false => (self.0 + 1).min(2 * STREAK),
        };
    }

    /// A connection of small messages has needed more than a switch does.
    #[inline]
    pub fn refute(&mut self) {
        self.0 = 0;
    }

    /// For a connection with a `streak` of small messages, and these round trips to its peers.
    #[inline]
    pub fn favours_switching(&mut self, streak: u16, is_new: bool, times: [Micros; 2]) -> bool {
        if streak < SHORT_STREAK {
            return false;
        }
        let [guest, wire] = times;
        let is_bottleneck = guest >= PROMPT.max(BOTTLENECK * wire.min(NEAR));
        if is_new {
            self.on_message(is_bottleneck);
        }
        (streak >= STREAK && guest < PROMPT) || (self.0 >= STREAK && !is_bottleneck)
    }
}

#[inline]
pub fn is_near(least_round_trip: Micros) -> bool {
    least_round_trip < NEAR
}
