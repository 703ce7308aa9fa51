//! A terminated connection: its state, its hand-back and its end.

use super::Seq;
use super::list::Slab;
use super::patience::Patience;
use super::reassembly::Island;
use super::receiver::Receiver;
use super::scoreboard::Run;
use super::sender::Sender;
use crate::counters::{PortCounters, SwitchReason};
use crate::flow::{Leg, Syn};
use crate::pool::{Buffer, Pool};
use crate::port::CongestionControl;
use crate::record::Record;
use crate::time::{Instant, Micros, SECOND};

/// How long a hand-back waits for holes to be filled, before it discards what lies beyond them.
const HAND_BACK_PATIENCE: Micros = SECOND;

/// What all connections draw on.
pub struct Shared<'a> {
    pub pool: Pool<'a>,
    runs: Slab<Run>,
    islands: Slab<Island>,
}

impl<'a> Shared<'a> {
    pub fn new(pool: Pool<'a>, flows: u32) -> Self {
        Self { pool, runs: Slab::new(2 * flows), islands: Slab::new(2 * flows) }
    }

    pub fn ranges_in_use(&self) -> u32 {
        self.runs.in_use() + self.islands.in_use()
    }

    pub fn context<'c>(
        &'c mut self,
        now: Instant,
        record: &'c mut Record,
        counters: &'c mut PortCounters,
    ) -> Context<'c, 'a> {
        let Self { pool, runs, islands } = self;
        Context { now, record, counters, pool, runs, islands }
    }
}

/// What one connection works with, for one call.
pub struct Context<'c, 'a> {
    pub now: Instant,
    pub record: &'c mut Record,
    pub counters: &'c mut PortCounters,
    pub pool: &'c mut Pool<'a>,
    pub runs: &'c mut Slab<Run>,
    pub islands: &'c mut Slab<Island>,
}

#[derive(Clone, Copy)]
pub enum Fate {
    Continues,
    Closed,
    HandedBack(SwitchReason),
    /// The ends have begun a new connection on the same ports, with this SYN.
    Reopened(Syn),
}

/// The bytes that one end sends, and what is to be said about them.
pub struct Stream {
    pub receiver: Receiver,
    pub sender: Sender,
    pub buffer: Buffer,
    /// Bytes up to here may have reached the other end without this sender: from an earlier
    /// process, or directly.
    pub passed: Option<Seq>,
    /// Data up to here goes on at once. What follows may wait to be merged, until `merge_until`.
    pub pushed: Seq,
    pub merge_until: Instant,
    /// For the next IPv4 header in this end's name.
    pub ident: u16,
    /// This end has asked whether the other is there. It gets an ACK when the other has spoken.
    pub awaits_answer: bool,
    /// That question is still to be passed on.
    pub question_due: bool,
    /// Since when all of this end's segments have been unacceptable.
    pub doubted_since: Instant,
}

pub struct Connection {
    /// By the leg that the bytes arrive on.
    pub(super) streams: [Stream; 2],
    /// When either end last sent something acceptable.
    pub(super) heard: Instant,
    pub(super) control: CongestionControl,
    /// Challenge ACKs and passed-on probes are rate-limited until then.
    pub(super) challenge_at: Instant,
    /// Why it is being handed back, and until when holes are waited for.
    pub(super) leaving: Option<(SwitchReason, Instant)>,
    /// Bytes pass without tcps too, so an end may acknowledge what was never sent from here.
    pub(super) is_bypassed: bool,
    /// A SYN that may be the start of a new connection, and its leg.
    pub(super) reopening: Option<(Leg, Syn)>,
    pub(super) retransmits: u32,
    /// When data from the wire last came out of order.
    pub(super) hole_seen: Option<Instant>,
    pub(super) patience: Patience,
    /// The leg on which data was last sent.
    pub(super) last_sent_to: Option<Leg>,
}

impl Connection {
    /// Stops taking new data. Once all that is owed is delivered, the ends go on directly.
    pub fn hand_back(&mut self, now: Instant, reason: SwitchReason) {
        self.leaving.get_or_insert((reason, now + HAND_BACK_PATIENCE));
    }

    /// Hands back a connection of which tcps does not see every segment.
    pub fn bypassed(&mut self, now: Instant, reason: SwitchReason) {
        self.is_bypassed = true;
        self.hand_back(now, reason);
    }

    /// Whether the far end has all that it is owed, and the guest has been sent all, with no
    /// sign of a loss.
    pub fn has_sent_all(&self, record: &Record) -> bool {
        let ([from_guest, to_guest], sender) = (&record.ledgers, &self.streams[Leg::Wire].sender);
        let is_sent =
            sender.next >= to_guest.received && sender.sacked() == 0 && !sender.is_repairing();
        from_guest.held() == 0 && (to_guest.held() == 0 || is_sent)
    }

    /// Seals the bytes that have come since the record was `saved`.
    pub fn seal(&self, pool: &mut Pool, saved: Option<&Record>, record: &Record) {
        for leg in Leg::BOTH {
            let ledger = &record.ledgers[leg];
            let sealed = saved
                .filter(|saved| saved.terminated != 0)
                .map(|saved| saved.ledgers[leg].received);
            let from = sealed.map_or(ledger.delivered, |sealed| sealed.max(ledger.delivered));
            pool.seal(&self.streams[leg].buffer, from, ledger.received);
        }
    }

    /// Frees the chunks whose bytes are delivered.
    pub fn trim(&mut self, pool: &mut Pool, record: &Record) {
        for (stream, ledger) in self.streams.iter_mut().zip(&record.ledgers) {
            pool.trim(&mut stream.buffer, ledger.delivered, stream.receiver.high(ledger));
        }
    }

    /// Takes on what an earlier process owed. Returns false if there is no room for it.
    pub fn refill(&mut self, cx: &mut Context, owed: &[Vec<&[u8]>; 2]) -> bool {
        for leg in Leg::BOTH {
            let (stream, ledger) = (&mut self.streams[leg], &cx.record.ledgers[leg]);
            let mut seq = ledger.delivered;
            if ledger.held() > 0 && !cx.pool.cover(&mut stream.buffer, seq, ledger.received) {
                return false;
            }
            for piece in &owed[leg] {
                let len = piece.len() as u32;
                cx.pool.write(&stream.buffer, seq, len, |_, to| to.copy_from_slice(piece));
                seq = seq + len;
            }
            // Whatever was on its way is lost, so each end is told where things stand, and asked.
            stream.sender.start_timer(cx.now);
            stream.receiver.ack_by(cx.now);
            stream.question_due = true;
        }
        true
    }

    pub fn free(&mut self, shared: &mut Shared) {
        for stream in &mut self.streams {
            stream.receiver.reassembly.clear(&mut shared.islands);
            stream.sender.free(&mut shared.runs);
            shared.pool.clear(&mut stream.buffer);
        }
    }
}
