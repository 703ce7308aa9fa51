//! A connection that passes untouched, and is only watched.

use crate::counters::SwitchReason;
use crate::ids::Leg;
use crate::policy::messages::Messages;
use crate::seq::Seq;
use crate::store::record::Record;
use crate::tcp::pipe::Ledger;
use crate::tcp::segment::{Flags, Segment};
use crate::time::{Instant, Micros, SECOND};

/// How long its record is kept without traffic, and after its end.
const IDLE: Micros = 300 * SECOND;
const LINGER: Micros = SECOND;
/// One that can be taken over again is kept for longer than the default keep-alive time.
const RETURN_IDLE_SECONDS: u32 = 3 * 3600;
/// How long one stays switched that was handed back for want of buffers, for going round tcps, or for
/// its small messages.
const RESPITE: Micros = 10 * SECOND;
/// An end that skips the bytes that the other asks for, this long and this often, no longer has them.
const GAP_TIME: Micros = 10 * SECOND;
const GAP_SEGMENTS: u8 = 4;

/// What one end's segments show about the other's acknowledgements.
#[derive(Clone, Copy)]
pub struct Gap {
    wanted: Seq,
    since: Instant,
    /// How often the receiver has asked again after the sender had skipped it.
    rounds: u8,
    skipped: bool,
    /// The sender has shown that it still has all that the receiver lacks.
    is_whole: bool,
}

#[derive(Clone, Copy)]
pub enum Watch {
    /// Only for its end.
    End,
    /// tcps knows its options, and takes it over again once it has heard both ends.
    Return { not_before: Instant, heard: [Option<Seq>; 2] },
    /// Its record may have been lost with bytes owed. The gaps are by the leg of the sender.
    Gaps { since: Instant, gaps: [Option<Gap>; 2] },
}

pub enum Finding {
    Nothing,
    /// The record's ledgers say where both ends stand.
    CanReturn,
    BytesLost,
}

pub struct Switched {
    pub reason: SwitchReason,
    pub fin: [bool; 2],
    pub expires: Instant,
    pub watch: Watch,
    /// They are followed only if it was switched for their size.
    pub messages: Messages,
}

impl Switched {
    pub fn new(now: Instant, reason: SwitchReason) -> Self {
        Self {
            reason,
            fin: [false; 2],
            expires: now + IDLE,
            watch: Watch::End,
            messages: Messages::NONE,
        }
    }

    pub fn handed_back(now: Instant, reason: SwitchReason, fin: [bool; 2]) -> Self {
        let not_before = match reason {
            SwitchReason::Drained | SwitchReason::Stalled | SwitchReason::MovedBack
                if fin == [false; 2] =>
            {
                now
            }
            SwitchReason::NoMemory | SwitchReason::Bypassed | SwitchReason::SmallMessages
                if fin == [false; 2] =>
            {
                now + RESPITE
            }
            _ => return Self { fin, ..Self::new(now, reason) },
        };
        let watch = Watch::Return { not_before, heard: [None; 2] };
        let expires = now.plus_seconds(RETURN_IDLE_SECONDS);
        Self { fin, watch, expires, ..Self::new(now, reason) }
    }

    /// For a connection that may lack bytes that only tcps had.
    pub fn suspect(now: Instant, reason: SwitchReason) -> Self {
        Self { watch: Watch::Gaps { since: now, gaps: [None; 2] }, ..Self::new(now, reason) }
    }

    /// Whether more than the flags of its segments matter.
    #[inline]
    pub fn is_watched(&self) -> bool {
        !matches!(self.watch, Watch::End)
    }

    pub fn can_return(&self) -> bool {
        matches!(self.watch, Watch::Return { .. })
    }

    /// Notes the payload of a segment. A message that is not small ends the wait for a return.
    #[inline]
    pub fn on_payload(&mut self, now: Instant, leg: Leg, len: usize) {
        if self.reason == SwitchReason::SmallMessages
            && !self.messages.on_payload(leg, len)
            && let Watch::Return { not_before, .. } = &mut self.watch
        {
            *not_before = now;
        }
    }

    /// Notes a plain ACK with `len` bytes of payload, unless it may have to be [observed](Self::observe).
    #[inline]
    pub fn pass_unwatched(&mut self, now: Instant, leg: Leg, len: usize) -> bool {
        let is_unwatched = match self.watch {
            Watch::End => true,
            Watch::Return { not_before, .. } => now < not_before,
            Watch::Gaps { .. } => false,
        };
        if is_unwatched {
            self.pass(now, leg, Flags::ACK, false);
            self.on_payload(now, leg, len);
        }
        is_unwatched
    }

    /// Whether it is only lingering after its end.
    pub fn is_over(&self, now: Instant) -> bool {
        self.expires <= now + LINGER
    }

    /// A reset has passed between other ports. Returns when it expires, unless its ends go on talking.
    pub fn expire_soon(&mut self, now: Instant) -> Instant {
        self.expires = self.expires.min(now + LINGER);
        self.expires
    }

    /// Returns whether [`observe`](Self::observe) should see the segment.
    #[inline]
    pub fn pass(&mut self, now: Instant, leg: Leg, flags: Flags, offload: bool) -> bool {
        self.fin[leg] |= flags.has(Flags::FIN);
        let over = flags.has(Flags::RST) || self.fin == [true; 2];
        self.expires = match self.watch {
            _ if over => now + LINGER,
            Watch::Return { .. } => now.plus_seconds(RETURN_IDLE_SECONDS),
            _ => now + IDLE,
        };
        match &mut self.watch {
            Watch::End => false,
            Watch::Return { .. } if flags.has(Flags::FIN | Flags::RST) => {
                self.watch = Watch::End;
                false
            }
            Watch::Return { not_before, heard } if !offload || now < *not_before => {
                *heard = [None; 2];
                false
            }
            Watch::Return { .. } | Watch::Gaps { .. } => {
                flags.has(Flags::ACK) && !flags.has(Flags::SYN | Flags::RST)
            }
        }
    }

    pub fn observe(
        &mut self,
        now: Instant,
        record: &mut Record,
        leg: Leg,
        segment: &Segment,
    ) -> Finding {
        match &mut self.watch {
            Watch::Return { heard, .. }
                if segment.timestamp.is_some() == (record.timestamps != 0) =>
            {
                let (end, ledger) = (&mut record.ends[leg], &mut record.ledgers[leg.other()]);
                if heard[leg].is_some() && segment.ack < ledger.delivered {
                    return Finding::Nothing;
                }
                segment.teach(end);
                (end.ts_val, end.ts_ecr) = segment.timestamp.unwrap_or_default();
                let edge = segment.ack + (u32::from(segment.window) << end.window_shift);
                *ledger = Ledger::new(ledger.initial, segment.ack, edge);
                heard[leg] = Some(segment.seq);
                // Each end's word is checked against the other's, which a forger cannot guess.
                let fits = |leg: Leg| {
                    let ledger = &record.ledgers[leg];
                    heard[leg].is_some_and(|seq| {
                        seq.is_within(ledger.delivered.back(1 << 20), ledger.edge)
                    })
                };
                if Leg::BOTH.into_iter().all(fits) { Finding::CanReturn } else { Finding::Nothing }
            }
            Watch::Gaps { since, gaps } => {
                if let Some(gap) = &mut gaps[leg] {
                    gap.skipped = segment.seq > gap.wanted;
                    // An earlier segment could have left before tcps's last ACK had arrived.
                    gap.is_whole |= !gap.skipped && segment.len > 1 && now >= *since + GAP_TIME;
                    if !gap.skipped {
                        (gap.since, gap.rounds) = (now, 0);
                    }
                }
                let gap = &mut gaps[leg.other()];
                let is_whole = gap.is_some_and(|gap| gap.is_whole);
                let fresh =
                    Gap { wanted: segment.ack, since: now, rounds: 0, skipped: false, is_whole };
                let gap = gap.insert(gap.filter(|gap| gap.wanted == segment.ack).unwrap_or(fresh));
                gap.rounds = gap.rounds.saturating_add(std::mem::take(&mut gap.skipped).into());
                let lost = !is_whole && gap.rounds >= GAP_SEGMENTS && now >= gap.since + GAP_TIME;
                if lost { Finding::BytesLost } else { Finding::Nothing }
            }
            _ => Finding::Nothing,
        }
    }
}
