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

use super::connection::Connection;
use super::context::Context;
use super::segment::{Flags, Segment};
use crate::ids::Leg;
use crate::time::{MILLI, Micros};

/// The small messages in a row, without a retransmission, that it takes on one connection or one port.
const STREAK: u16 = 1024;
/// Those after which a connection adds to its port's evidence, and is judged by it.
const SHORT_STREAK: u16 = 16;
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
}

/// Notes a segment with data whose ACK has been handled. Returns whether the connection should be
/// handed back with it.
#[inline]
pub fn ends_takeover(conn: &mut Connection, cx: &mut Context, leg: Leg, segment: &Segment) -> bool {
    let before = conn.messages.streak;
    if !conn.messages.on_payload(leg, segment.len as usize)
        || segment.seq != cx.record.ledgers[leg].received
    {
        end_streak(conn, cx);
    }
    let streak = conn.messages.streak;
    if streak < SHORT_STREAK || segment.flags.has(Flags::FIN) || !is_near(conn) {
        return false;
    }
    let [guest, wire] = Leg::BOTH.map(|to| conn.streams[to.other()].sender.rtt.smoothed());
    let is_bottleneck = guest >= PROMPT.max(BOTTLENECK * wire.min(NEAR));
    if streak > before {
        cx.small_messages.on_message(is_bottleneck);
    }
    ((streak >= STREAK && guest < PROMPT) || (cx.small_messages.0 >= STREAK && !is_bottleneck))
        && cx.record.ledgers.iter().all(|ledger| ledger.held() == 0 && ledger.fin == 0)
        && conn.leaving.is_none()
}

/// A message is large, or something was lost.
#[inline]
pub fn end_streak(conn: &mut Connection, cx: &mut Context) {
    if std::mem::take(&mut conn.messages.streak) >= SHORT_STREAK && is_near(conn) {
        cx.small_messages.refute();
    }
}

#[inline]
fn is_near(conn: &Connection) -> bool {
    conn.streams[Leg::Guest].sender.rtt.least() < NEAR
}
