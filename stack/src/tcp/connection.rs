//! A terminated connection: its state, its hand-back and its end.

use super::Seq;
use super::list::Slab;
use super::reassembly::Island;
use super::receiver::Receiver;
use super::scoreboard::Run;
use super::sender::Sender;
use crate::arena::Record;
use crate::counters::{PortCounters, SwitchReason};
use crate::flow::{Leg, Syn};
use crate::pool::{Buffer, Pool};
use crate::port::CongestionControl;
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
    /// The sequence number of its SYN.
    pub initial: Seq,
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

    pub fn free(&mut self, shared: &mut Shared) {
        for stream in &mut self.streams {
            stream.receiver.reassembly.clear(&mut shared.islands);
            stream.sender.free(&mut shared.runs);
            shared.pool.clear(&mut stream.buffer);
        }
    }
}
