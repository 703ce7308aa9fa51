//! A terminated connection at rest.
//!
//! Most of a [`Connection`] is about bytes on their way. So one that has carried nothing yet, or
//! nothing for a while, keeps only this beside its record, and is built again for its next segment.

use bytemuck::Zeroable;

use super::congestion::Congestion;
use super::connection::Connection;
use super::emit::TIMESTAMP_LEN;
use super::handshake::Handshake;
use super::irq_moderation::IrqModeration;
use super::messages::Messages;
use super::receiver::{Receiver, RestingReceiver};
use super::rtt::Rtt;
use super::segment::{Flags, Segment};
use super::sender::{RestingSender, Sender};
use super::stream::Stream;
use super::window::LEAST_BUFFER;
use crate::ids::{FlowId, Leg};
use crate::port::{CongestionControl, PortConfig, PortId};
use crate::seq::Seq;
use crate::store::pool::Buffer;
use crate::store::record::{Ledger, Record};
use crate::time::{Instant, MILLI, Micros};

/// The least wait for a tail loss probe, by leg. A guest is far more often busy than lossy.
const PROBE_FLOOR: [Micros; 2] = [100 * MILLI, 2 * MILLI];

#[derive(Clone, Copy)]
struct RestingStream {
    receiver: RestingReceiver,
    sender: RestingSender,
    passed: Option<Seq>,
    ident: u16,
}

#[derive(Clone, Copy)]
pub struct Dormant {
    streams: [RestingStream; 2],
    heard: Instant,
    control: CongestionControl,
}

impl Dormant {
    /// `third` is the segment that completed the handshake.
    pub fn take_over(
        now: Instant,
        record: &mut Record,
        handshake: &Handshake,
        third: &Segment,
        config: PortConfig,
    ) -> Self {
        let (client, syn) = (handshake.client, handshake.syn);
        let answer = handshake.syn_ack.expect("a complete handshake has a SYN-ACK");
        let syns = if client == Leg::Guest { [syn, answer] } else { [answer, syn] };
        let asked_for_ecn = syn.flags.has(Flags::ECE) && syn.flags.has(Flags::CWR);
        // RFC 3168, section 6.1.1: an answer with both flags is a mere echo of the SYN's.
        let agreed_to_ecn = answer.flags.has(Flags::ECE) && !answer.flags.has(Flags::CWR);
        record.ecn = (asked_for_ecn && agreed_to_ecn).into();
        record.timestamps = answer.timestamps.into();
        record.sack = answer.options.sack.into();
        record.guest_is_server = (client == Leg::Wire).into();
        third.teach(&mut record.ends[client]);
        (record.ends[client].ts_val, record.ends[client].ts_ecr) =
            third.timestamp.unwrap_or_default();
        for leg in Leg::BOTH {
            let (end, options) = (&mut record.ends[leg], syns[leg].options);
            end.mss = options.mss.unwrap_or(if record.key.is_ipv6() { 1220 } else { 536 });
            end.window_shift = answer.options.window_shift.and(options.window_shift).unwrap_or(0);
            let start = syns[leg].seq + 1;
            let edge = start + syns[leg.other()].window.into();
            record.ledgers[leg] = Ledger {
                initial: syns[leg].seq,
                delivered: start,
                received: start,
                edge,
                ..Ledger::zeroed()
            };
        }

        let streams = Leg::BOTH.map(|leg| {
            let (ledger, to, mut rtt) = (&record.ledgers[leg], leg.other(), Rtt::default());
            if !syns[leg].repeated && !answer.repeated {
                let answered = if to == client { now } else { answer.seen };
                rtt.sample(now, answered.since(syns[leg].seen));
            }
            let (edge, ts_recent) = (ledger.edge, record.ends[leg].ts_val);
            RestingStream {
                receiver: RestingReceiver { offered: edge, told_edge: edge, ts_recent },
                sender: RestingSender {
                    window_seq: syns[to].seq,
                    max_window: syns[to].window.into(),
                    rtt,
                    path_mss: u16::MAX,
                },
                passed: None,
                ident: ledger.received.0 as u16,
            }
        });
        Self { streams, heard: now, control: config.congestion }
    }

    /// Goes on from a record alone. `passed` is how far each stream may already have got.
    pub fn resume(now: Instant, record: &Record, config: PortConfig, passed: [Seq; 2]) -> Self {
        let streams = Leg::BOTH.map(|leg| {
            let ledger = &record.ledgers[leg];
            // What was offered is not known. The far edge could promise more than the pool has.
            let offered = ledger.edge.min(ledger.received + LEAST_BUFFER);
            RestingStream {
                receiver: RestingReceiver {
                    offered,
                    told_edge: offered,
                    ts_recent: record.ends[leg].ts_val,
                },
                sender: RestingSender {
                    window_seq: record.ledgers[leg.other()].delivered.back(1),
                    max_window: ledger.edge.beyond(ledger.delivered).max(65535),
                    rtt: Rtt::default(),
                    path_mss: u16::MAX,
                },
                passed: Some(passed[leg]),
                ident: ledger.received.0 as u16,
            }
        });
        Self { streams, heard: now, control: config.congestion }
    }

    pub(super) fn wire_rtt(&self) -> Micros {
        self.streams[Leg::Guest].sender.rtt.smoothed()
    }

    pub fn wake(&self, now: Instant, flow: FlowId, record: &Record) -> Connection {
        // What an end accepts is also the best guess of what its own link carries.
        let mss = record.ends[0].mss.min(record.ends[1].mss).min(65000)
            - TIMESTAMP_LEN * u16::from(record.timestamps);
        let payer = PortId(record.ports[Leg::Guest]);
        let streams = Leg::BOTH.map(|leg| {
            let (ledger, to) = (&record.ledgers[leg], leg.other());
            let RestingStream { receiver, sender, passed, ident } = self.streams[leg];
            let control = (to == Leg::Wire).then_some(self.control);
            let congestion = Congestion::new(control, mss.into(), ledger.delivered);
            Stream {
                receiver: Receiver::new(ledger, receiver, payer),
                sender: Sender::new(
                    ledger,
                    sender,
                    mss,
                    record.sack != 0,
                    congestion,
                    PROBE_FLOOR[to],
                    payer,
                ),
                buffer: Buffer::new(flow, leg, payer),
                passed,
                has_passed_fin: false,
                pushed: ledger.received,
                merge_until: now,
                ident,
                awaits_answer: false,
                question_due: false,
                doubted_since: Instant::NEVER,
                heard: self.heard,
                retransmitted: None,
                unchecked_ack: None,
                timestamp_at: now,
                sweep: None,
                sweeps: 0,
                is_backlogged: false,
            }
        });
        let Self { heard, control, .. } = *self;
        Connection {
            streams,
            heard,
            control,
            challenge_at: now,
            leaving: None,
            is_bypassed: false,
            goes_round: false,
            reopening: None,
            retransmits: 0,
            messages: Messages::NONE,
            hole_seen: None,
            moderation: IrqModeration::NONE,
        }
    }

    /// What is left of a connection, if it has been quiet for long enough and has nothing unfinished.
    pub fn of(conn: &Connection, now: Instant, record: &Record) -> Option<Self> {
        if now < conn.rests_at(record) || conn.leaving.is_some() || conn.reopening.is_some() {
            return None;
        }
        let rest = |leg: Leg| {
            let (stream, ledger) = (&conn.streams[leg], &record.ledgers[leg]);
            let waits = stream.awaits_answer
                || stream.question_due
                || stream.doubted_since != Instant::NEVER;
            if waits || !ledger.is_settled() || ledger.reset != 0 {
                return None;
            }
            let (receiver, sender) = (stream.receiver.rest(ledger)?, stream.sender.rest());
            Some(RestingStream { receiver, sender, passed: stream.passed, ident: stream.ident })
        };
        let streams = [rest(Leg::Guest)?, rest(Leg::Wire)?];
        Some(Self { streams, heard: conn.heard, control: conn.control })
    }
}
