//! What the relay keeps beside each pipe.

use super::holdback::Holdback;
use super::sweep::Sweep;
use crate::policy::acks::Stretch;
use crate::policy::storing::Score;
use crate::seq::Seq;
use crate::store::pool::Buffer;
use crate::tcp::pipe::Ledger;
use crate::time::Instant;

/// What becomes of one direction's new bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    /// None has come yet.
    Undecided,
    /// They cut through, since the peers may not be a TCP.
    Unproven,
    Storing,
    CuttingThrough,
    /// They cut through, and those in this range are in the pipe too. It becomes the pipe's when all
    /// before it is acknowledged.
    Filling(Seq, Seq),
}

impl Way {
    #[inline]
    pub fn passes(self) -> bool {
        matches!(self, Self::Unproven | Self::CuttingThrough | Self::Filling(..))
    }
}

/// What is kept of a direction while its connection is dormant.
#[derive(Clone, Copy)]
pub struct RestingDirection {
    pub way: Way,
    pub score: Score,
    pub passed: Option<Seq>,
}

pub struct Direction {
    pub buffer: Buffer,
    pub way: Way,
    pub score: Score,
    /// The end of all that the sending peer is known to have sent, whether or not it is held.
    pub seen: Seq,
    /// Bytes up to here may have reached the other peer without the pipe: from an earlier process, or
    /// directly.
    pub passed: Option<Seq>,
    /// Its FIN has gone directly, so the ledger may lack it.
    pub has_passed_fin: bool,
    /// The end of one segment that has cut through, and when it has.
    pub timed: Option<(Seq, Instant)>,
    /// When the latest data came, and whether it ended in a short segment, so that the sender has no
    /// more for now.
    pub data_at: Instant,
    pub ends_message: bool,
    /// A guest has begun to send while nothing was on its way, and has had no ACK since.
    pub is_first_flight: bool,
    pub holdback: Holdback,
    pub stretch: Stretch,
    pub no_ack_before: Instant,
    /// Until then, unsent data for a guest may wait to be merged with more.
    pub merge_until: Instant,
    pub sweep: Option<Sweep>,
    /// The sweeps that have been completed without an answer.
    pub sweeps: u8,
    /// The receiving peer takes bytes more slowly than they come.
    pub is_backlogged: bool,
}

impl Direction {
    pub fn new(now: Instant, buffer: Buffer, ledger: &Ledger, resting: RestingDirection) -> Self {
        Self {
            buffer,
            way: resting.way,
            score: resting.score,
            seen: ledger.end(),
            passed: resting.passed,
            has_passed_fin: false,
            timed: None,
            data_at: Instant(0),
            ends_message: false,
            is_first_flight: false,
            holdback: Holdback::default(),
            stretch: Stretch::NEW,
            no_ack_before: Instant(0),
            merge_until: now,
            sweep: None,
            sweeps: 0,
            is_backlogged: false,
        }
    }

    /// `None` while it keeps bytes that its ledger does not show.
    pub fn rest(&self) -> Option<RestingDirection> {
        let Self { way, score, passed, .. } = *self;
        self.kept().is_none().then_some(RestingDirection { way, score, passed })
    }

    /// The end of such bytes.
    #[inline]
    pub fn kept(&self) -> Option<Seq> {
        if let Way::Filling(_, end) = self.way { Some(end) } else { None }
    }
}
