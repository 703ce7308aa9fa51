//! Sends owed bytes to an end whose ACKs may be going round tcps.
//!
//! Without ACKs a sender repeats only its first segment, so the rest would never leave. A sweep
//! sends all of them once, spread evenly over half of the time until the next time-out. Time-outs
//! back off, so each sweep is half as fast as the one before, and a slow or congested path gets
//! through in the end. The first ACK from that end stops it.
//!
//! That end may also have got later timestamps from the sender than tcps has seen, and would refuse
//! earlier ones (PAWS, RFC 7323). So each sweep after the first carries a somewhat later timestamp.

use crate::seq::Seq;
use crate::time::{Instant, MILLI, Micros};

/// The most segments that leave together.
const BURST: u32 = 8;
/// The lead of the second sweep's timestamp, which then doubles, and the most. With a small limit,
/// PAWS still refuses these bytes once the sequence numbers have wrapped.
const TIMESTAMP_LEAD: (u32, u32) = (128, 1024);

/// How many ticks to add to the sender's timestamp after so many sweeps. It never gets ahead of a
/// clock that has ticked once a millisecond since that timestamp was `seen`.
pub fn timestamp_lead(now: Instant, seen: Instant, sweeps: u8) -> u32 {
    let Some(doublings) = sweeps.checked_sub(1) else { return 0 };
    (TIMESTAMP_LEAD.0 << doublings.min(8)).min(TIMESTAMP_LEAD.1).min(now.since(seen) / MILLI)
}

pub struct Sweep {
    next: Seq,
    end: Seq,
    /// Its whole length, and the time that it is spread over.
    len: u32,
    time: Micros,
    pub send_at: Instant,
}

impl Sweep {
    /// `None` if the range is empty.
    pub fn new(now: Instant, start: Seq, end: Seq, time: Micros) -> Option<Self> {
        (start < end).then(|| Self { next: start, end, len: end - start, time, send_at: now })
    }

    /// The start and the length of what is due, in a frame of up to `max_frame` bytes.
    pub fn due(&self, now: Instant, mss: u32, max_frame: u32) -> Option<(Seq, u32)> {
        let most = mss * (max_frame / mss).clamp(1, BURST);
        (now >= self.send_at).then(|| (self.next, most.min(self.end - self.next)))
    }

    /// Returns whether there is more to send.
    pub fn on_sent(&mut self, now: Instant, len: u32) -> bool {
        self.next = self.next + len;
        let gap = u64::from(self.time) * u64::from(len) / u64::from(self.len);
        self.send_at = now + gap as Micros;
        self.next != self.end
    }
}
