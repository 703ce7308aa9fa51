//! Where a terminated connection stands, and what becomes of it.

use super::handshake::Syn;
use crate::counters::SwitchReason;
use crate::time::Instant;

/// How far it is on its [way to socket rings](super::moving).
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Moving {
    No,
    Offered,
    /// The guest is willing.
    Settling,
}

/// It only ever moves down this list, and keeps the first reason for leaving.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Relaying,
    /// It takes no new data, and steps out once all that is owed is delivered. Holes are waited for
    /// until `holes_expire`.
    HandingBack {
        reason: SwitchReason,
        holes_expire: Instant,
    },
    /// The same, but tcps can no longer stand between the peers. All their segments pass, and it only
    /// reads their ACKs and sends what it still owes.
    Bypassed(SwitchReason),
    /// The same, and some of their segments are known to take a way that tcps does not see.
    GoingRound(SwitchReason),
}

impl State {
    /// Why it is leaving, if it is.
    #[inline]
    pub fn reason(self) -> Option<SwitchReason> {
        match self {
            Self::Relaying => None,
            Self::HandingBack { reason, .. }
            | Self::Bypassed(reason)
            | Self::GoingRound(reason) => Some(reason),
        }
    }

    #[inline]
    pub fn is_leaving(self) -> bool {
        !matches!(self, Self::Relaying)
    }

    #[inline]
    pub fn is_bypassed(self) -> bool {
        matches!(self, Self::Bypassed(_) | Self::GoingRound(_))
    }

    pub fn goes_round(self) -> bool {
        matches!(self, Self::GoingRound(_))
    }
}

#[derive(Clone, Copy)]
pub enum Fate {
    Continues,
    Closed,
    HandedBack(SwitchReason),
    /// Handed back with bytes that are not known to have arrived.
    GivenUp(SwitchReason),
    /// The peers have begun a new connection on the same ports, with this SYN.
    Reopened(Syn),
}
