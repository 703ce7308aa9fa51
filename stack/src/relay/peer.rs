//! What the relay knows of the guest or of the far host.

use crate::seq::Seq;
use crate::time::Instant;

pub struct Peer {
    /// When it last sent something acceptable, and when that last was a retransmission.
    pub heard: Instant,
    pub retransmitted: Option<Instant>,
    /// Since when all of its segments have been unacceptable.
    pub unacceptable_since: Instant,
    /// It has asked whether the other peer is there. It gets an ACK when that one has spoken.
    pub awaits_answer: bool,
    /// It is to get a probe, which it must answer.
    pub probe_due: bool,
    /// Its latest ACK and window, if those are of bytes that tcps has not seen. The other peer would
    /// refuse owed bytes that came with a much older ACK.
    pub unchecked_ack: Option<(Seq, u16)>,
    /// When the timestamp that tcps has of it was last brought up to date.
    pub timestamp_at: Instant,
}

impl Peer {
    pub fn new(now: Instant, heard: Instant) -> Self {
        Self {
            heard,
            retransmitted: None,
            unacceptable_since: Instant::NEVER,
            awaits_answer: false,
            probe_due: false,
            unchecked_ack: None,
            timestamp_at: now,
        }
    }

    /// Whether nothing is to be asked of it, or said to it.
    pub fn is_settled(&self) -> bool {
        !self.awaits_answer && !self.probe_due && self.unacceptable_since == Instant::NEVER
    }
}
