//! A connection on rings: its one end, and how its positions pass to and from the guest.
//!
//! It uses its record's ledgers. That of the guest's bytes ends where the guest has written to. That of
//! the wire's is delivered as far as the guest has read, and its edge is the end of the receive ring.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::fence;

use super::channel::{Channel, News, Received};
use super::growth::Growth;
use super::layout::{Block, GuestMemory, GuestState, Slot, Word};
use super::pipe::{Ring, RingPipe};
use crate::counters::MoveBackReason;
use crate::ids::Leg;
use crate::seq::Seq;
use crate::status::{Backlog, Limit, Vitals};
use crate::store::record::Record;
use crate::tcp::end::End;
use crate::tcp::gaps::Gaps;
use crate::tcp::pipe::{Ledger, Pipe};
use crate::time::{Instant, Micros, SECOND};

/// A connection moves back after this long. The switch, the filters and the guest's own firewall then
/// see its segments again, and so keep their entries.
const LEASE: Micros = 120 * SECOND;
/// The most that either ring may hold.
const MOST_HELD: u32 = 1 << 30;
/// What a guest may always write ahead, so that tcps need not wait for it to run.
const LEAST_SEND_BUFFER: u32 = 1 << 20;

/// What can end a connection's time on rings.
pub type Outcome<T> = Result<T, MoveBackReason>;

/// One connection's part of its channel, for one call.
#[derive(Clone, Copy)]
pub struct Rings<'m> {
    pub memory: &'m dyn GuestMemory,
    slot: Slot<'m>,
    pub block: Block<'m>,
}

impl<'m> Rings<'m> {
    #[inline]
    pub fn of(channel: &'m Channel, slot: u16, block: u64) -> Outcome<Self> {
        let (memory, slot) = (channel.memory(), channel.page().slot(slot));
        let block = Block::at(memory, block).ok_or(MoveBackReason::Invalid)?;
        let rings = Self { memory, slot, block };
        rings.check().map(|()| rings)
    }

    /// Fails unless the guest is sure to find all that has been published.
    #[inline]
    pub fn confirm(self) -> Outcome<()> {
        // The guest says that it leaves, and then reads the positions. This is the other half of that.
        fence(SeqCst);
        self.check()
    }

    /// The ring of the bytes that arrive on a leg, from this descriptor on.
    #[inline]
    pub(super) fn ring(self, from: Leg, first: u32) -> Ring<'m> {
        let table = if from == Leg::Guest { self.block.tx() } else { self.block.rx() };
        Ring { memory: self.memory, table, first }
    }

    /// Puts bytes into a receive ring that is not in use yet.
    pub fn preload(self, seq: Seq, bytes: &[u8]) -> Outcome<()> {
        let ledger = &mut Ledger::new(seq, seq, seq);
        let fill = |at: usize, to: &mut [u8]| to.copy_from_slice(&bytes[at..][..to.len()]);
        let mut pipe = RingPipe { ledger, ring: self.ring(Leg::Wire, 0) };
        pipe.write(seq, bytes.len() as u32, fill).map_err(|_| MoveBackReason::NoMemory)
    }

    #[inline]
    fn check(self) -> Outcome<()> {
        let is_ready = self.slot.guest()? == GuestState::Ready;
        if is_ready { Ok(()) } else { Err(MoveBackReason::Invalid) }
    }
}

/// The positions that the guest has been shown.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Shown {
    acked: Seq,
    sent: Seq,
    received: Seq,
}

pub struct RingConnection {
    pub end: End,
    pub block: u64,
    /// By the leg that a ring's bytes arrive on: the oldest descriptor in use.
    pub(super) first: [u32; 2],
    shown: Shown,
    pub(super) growth: Growth,
    /// The end of the latest segment that was not full, for Nagle's algorithm.
    pub(super) small_end: Seq,
    /// When the latest data came, and whether its sender has more.
    pub(super) data_at: Instant,
    pub(super) more_follows: bool,
    /// The guest answers soon enough for its data to carry the ACK.
    pub(super) answers: bool,
    pub(super) retransmits: u32,
    pub(super) gaps: Gaps,
    pub expires: Instant,
}

impl RingConnection {
    /// The guest has been shown what the ledgers say. It has sent up to `sent` by itself.
    pub fn new(now: Instant, end: End, block: u64, record: &Record, sent: Seq) -> Self {
        let [outbound, inbound] = &record.ledgers;
        Self {
            end,
            block,
            first: [0; 2],
            shown: Shown { acked: outbound.delivered, sent, received: inbound.received },
            growth: Growth::new(now, inbound.received, inbound.edge.beyond(inbound.delivered)),
            small_end: outbound.delivered,
            data_at: now,
            more_follows: false,
            answers: true,
            retransmits: 0,
            gaps: Gaps::default(),
            expires: now + LEASE,
        }
    }

    /// Takes on how far the guest has read, and the room that it has made.
    #[inline]
    pub(super) fn read_inbound(&self, rings: Rings, inbound: &mut Ledger) -> Outcome<()> {
        let (read, end) = (rings.block.seq(Word::RxRead), rings.block.seq(Word::RxEnd));
        if !read.is_within(inbound.received.back(MOST_HELD), inbound.received)
            || !end.is_within(inbound.received, inbound.received + MOST_HELD)
        {
            return Err(MoveBackReason::Invalid);
        }
        (inbound.delivered, inbound.edge) = (read, end);
        Ok(())
    }

    /// Takes on what the guest has written, and returns how much that is.
    #[inline]
    pub(super) fn read_outbound(&self, rings: Rings, outbound: &mut Ledger) -> Outcome<u32> {
        let end = rings.block.seq(Word::TxEnd);
        if !end.is_within(outbound.received, outbound.delivered + MOST_HELD) {
            return Err(MoveBackReason::Invalid);
        }
        Ok(end - std::mem::replace(&mut outbound.received, end))
    }

    /// Shows the guest what has been acknowledged and received. Returns the news that this is for it.
    #[inline]
    pub(super) fn publish(&mut self, rings: Rings, record: &Record) -> Outcome<Option<News>> {
        let ([outbound, inbound], block, old) = (&record.ledgers, rings.block, self.shown);
        self.shown = Shown { acked: outbound.delivered, received: inbound.received, ..old };
        block.set(Word::TxEdge, outbound.edge.0);
        if self.shown == old {
            return Ok(None);
        }
        // The guest may reuse a descriptor once it has seen that its bytes are done with.
        for (from, seq) in [(Leg::Guest, outbound.delivered), (Leg::Wire, inbound.received)] {
            self.first[from] = rings.ring(from, self.first[from]).find(seq);
        }
        block.set(Word::TxWanted, self.send_buffer());
        block.set(Word::RttMicros, self.end.sender.rtt.smoothed());
        block.set(Word::TsRecent, self.end.receiver.ts_recent);
        block.set(Word::TxAcked, outbound.delivered.0);
        block.set(Word::RxReceived, inbound.received.0);
        rings.confirm()?;

        let wake = block.seq(Word::TxWake);
        let has_room = old.acked < wake && wake <= outbound.delivered;
        let received =
            (inbound.received != old.received).then_some(Received(self.block, inbound.received));
        let is_half_full = inbound.edge.beyond(inbound.received) <= inbound.held();
        let can_wait = self.more_follows && !has_room && !is_half_full;
        Ok((has_room || received.is_some()).then_some(News { can_wait, received }))
    }

    /// Shows the guest that bytes up to `end` may be on their way, or it would refuse their ACK.
    #[inline]
    pub(super) fn publish_sent(&mut self, rings: Rings, end: Seq) -> Outcome<()> {
        if end <= self.shown.sent {
            return Ok(());
        }
        self.shown.sent = end;
        rings.block.set(Word::TxSent, end.0);
        rings.confirm()
    }

    #[inline]
    fn send_buffer(&self) -> u32 {
        self.end.sender.congestion.path_window().saturating_mul(2).max(LEAST_SEND_BUFFER)
    }

    /// The fill of its rings.
    #[inline]
    pub(super) fn backlog(&self, record: &Record) -> Backlog {
        let [outbound, inbound] = &record.ledgers;
        Backlog {
            pending_send: outbound.held(),
            max_send: self.send_buffer(),
            receive_room: inbound.edge.beyond(inbound.received),
            max_receive: inbound.edge.beyond(inbound.delivered),
            segment: self.end.sender.mss(),
        }
    }

    pub fn diagnose(&self, record: &Record, vitals: &mut Vitals) {
        let ([outbound, inbound], sender) = (&record.ledgers, &self.end.sender);
        let has_backlog = outbound.received > sender.next;
        vitals.is_on_rings = true;
        vitals.rtt = sender.rtt.smoothed();
        vitals.cwnd = sender.congestion.cwnd();
        vitals.retransmits = self.retransmits;
        vitals.inbound_loss = self.gaps.loss();
        vitals.limit = Some(if inbound.held() > inbound.edge.beyond(inbound.received) {
            Limit::End(Leg::Guest)
        } else if has_backlog && outbound.edge.beyond(sender.next) < sender.mss() {
            Limit::End(Leg::Wire)
        } else if has_backlog || sender.is_repairing() || self.end.receiver.has_hole() {
            Limit::Wire
        } else {
            Limit::End(if outbound.held() > 0 { Leg::Guest } else { Leg::Wire })
        });
    }
}
