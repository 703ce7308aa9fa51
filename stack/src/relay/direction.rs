//! What the relay keeps beside each pipe.

use super::holdback::Holdback;
use super::sweep::Sweep;
use crate::policy::acks::AckTiming;
use crate::seq::Seq;
use crate::store::pool::Buffer;
use crate::tcp::pipe::Ledger;
use crate::time::Instant;

pub struct Direction {
    pub buffer: Buffer,
    /// The end of all that the sending peer is known to have sent, whether or not it is held.
    pub seen: Seq,
    /// Bytes up to here may have reached the other peer without the pipe: from an earlier process, or
    /// directly.
    pub passed: Option<Seq>,
    /// Its FIN has gone directly, so the ledger may lack it.
    pub has_passed_fin: bool,
    pub holdback: Holdback,
    pub acks: AckTiming,
    /// The latest data ended in a short segment, so the sender has no more for now.
    pub ends_message: bool,
    /// Data up to here goes on at once. What follows may wait to be merged, until `merge_until`.
    pub pushed: Seq,
    pub merge_until: Instant,
    pub sweep: Option<Sweep>,
    /// The sweeps that have been completed without an answer.
    pub sweeps: u8,
    /// The receiving peer takes bytes more slowly than they come.
    pub is_backlogged: bool,
}

impl Direction {
    pub fn new(now: Instant, buffer: Buffer, ledger: &Ledger, passed: Option<Seq>) -> Self {
        Self {
            buffer,
            seen: ledger.end(),
            passed,
            has_passed_fin: false,
            holdback: Holdback::default(),
            acks: AckTiming::NEW,
            ends_message: false,
            pushed: ledger.received,
            merge_until: now,
            sweep: None,
            sweeps: 0,
            is_backlogged: false,
        }
    }
}
