//! A terminated connection: its takeover, its hand-back and its end.

use bytemuck::Zeroable;

use super::congestion::Congestion;
use super::emit::TIMESTAMP_LEN;
use super::list::Slab;
use super::reassembly::Island;
use super::receiver::Receiver;
use super::scoreboard::Run;
use super::sender::Sender;
use super::{Flags, Segment, Seq};
use crate::arena::{Ledger, Record};
use crate::counters::{PortCounters, SwitchReason};
use crate::flow::{FlowId, Handshake, Leg, Syn};
use crate::pool::{Buffer, Pool};
use crate::port::{PortConfig, PortId};
use crate::time::{Instant, MILLI, Micros, SECOND};

/// The least wait for a tail loss probe, by leg. A guest is far more often busy than lossy.
const PROBE_FLOOR: [Micros; 2] = [100 * MILLI, 2 * MILLI];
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
    /// `third` is the segment that completed the handshake.
    pub fn take_over(
        now: Instant,
        flow: FlowId,
        record: &mut Record,
        handshake: &Handshake,
        third: &Segment,
        config: PortConfig,
    ) -> Self {
        let (client, syn) = (handshake.client, handshake.syn);
        let answer = handshake.syn_ack.expect("a complete handshake has a SYN-ACK");
        let syns = if client == Leg::Guest { [syn, answer] } else { [answer, syn] };
        let asked_for_ecn = syn.flags.has(Flags::ECE) && syn.flags.has(Flags::CWR);
        record.ecn = (asked_for_ecn && answer.flags.has(Flags::ECE)).into();
        record.timestamps = answer.timestamps.into();
        record.sack = answer.options.sack.into();
        third.teach(&mut record.ends[client]);
        (record.ends[client].ts_val, record.ends[client].ts_ecr) =
            third.timestamp.unwrap_or_default();
        for leg in Leg::BOTH {
            let (end, options) = (&mut record.ends[leg], syns[leg].options);
            end.mss = options.mss.unwrap_or(if record.key.is_ipv6() { 1220 } else { 536 });
            end.window_shift = answer.options.window_shift.and(options.window_shift).unwrap_or(0);
            let start = syns[leg].seq + 1;
            let edge = start + syns[leg.other()].window.into();
            record.ledgers[leg] =
                Ledger { delivered: start, received: start, edge, ..Ledger::zeroed() };
        }

        // What an end accepts is also the best guess of what its own link carries.
        let mss = record.ends[0].mss.min(record.ends[1].mss).min(65000)
            - TIMESTAMP_LEN * u16::from(record.timestamps);
        let streams = Leg::BOTH.map(|leg| {
            let (ledger, to) = (&record.ledgers[leg], leg.other());
            let control = (to == Leg::Wire).then_some(config.congestion);
            let congestion = Congestion::new(control, mss.into(), ledger.delivered);
            let (sack, window_seq) = (record.sack != 0, syns[to].seq);
            let mut sender =
                Sender::new(ledger, window_seq, mss, sack, congestion, PROBE_FLOOR[to]);
            if !syns[leg].repeated && !answer.repeated {
                let answered = if to == client { now } else { answer.seen };
                sender.rtt.sample(now, answered.since(syns[leg].seen));
            }
            Stream {
                receiver: Receiver::new(ledger, record.ends[leg].ts_val),
                sender,
                buffer: Buffer::new(flow, leg, PortId(record.ports[Leg::Guest])),
                initial: syns[leg].seq,
                pushed: ledger.received,
                merge_until: now,
                ident: ledger.received.0 as u16,
                awaits_answer: false,
                question_due: false,
                doubted_since: Instant::NEVER,
            }
        });
        Self {
            streams,
            heard: now,
            challenge_at: now,
            leaving: None,
            is_bypassed: false,
            reopening: None,
        }
    }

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
