//! A terminated connection at rest.
//!
//! Most of a [`Connection`] is about bytes on their way. So one that has carried nothing yet, or
//! nothing for a while, keeps only this beside its record, and is built again for its next segment.

use super::connection::Connection;
use super::direction::{Direction, RestingDirection, Way};
use super::handshake::Handshake;
use super::peer::Peer;
use super::state::{Moving, State};
use super::window::LEAST_BUFFER;
use crate::ids::{FlowId, Leg};
use crate::policy::messages::Messages;
use crate::policy::storing::Score;
use crate::port::{CongestionControl, PortConfig, PortId};
use crate::seq::Seq;
use crate::store::pool::Buffer;
use crate::store::record::Record;
use crate::tcp::congestion::{Congestion, KnownPath};
use crate::tcp::emit::TIMESTAMP_LEN;
use crate::tcp::end::End;
use crate::tcp::options::Options;
use crate::tcp::pipe::Ledger;
use crate::tcp::receiver::{Receiver, RestingReceiver};
use crate::tcp::rtt::Rtt;
use crate::tcp::segment::{Flags, Segment};
use crate::tcp::sender::{RestingSender, Sender};
use crate::time::{Instant, MILLI, Micros};

/// The least wait for a tail loss probe, by leg. A guest is far more often busy than lossy.
const PROBE_FLOOR: [Micros; 2] = [100 * MILLI, 2 * MILLI];

/// What is kept of the end on a leg, and of the bytes that arrive there.
#[derive(Clone, Copy)]
struct RestingLeg {
    receiver: RestingReceiver,
    sender: RestingSender,
    direction: RestingDirection,
    ident: u16,
}

#[derive(Clone, Copy)]
pub struct Dormant {
    legs: [RestingLeg; 2],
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
            end.mss = options.mss.expect("a handshake without an MSS is switched");
            end.window_shift = answer.options.window_shift.and(options.window_shift).unwrap_or(0);
            let start = syns[leg].seq + 1;
            let edge = start + syns[leg.other()].window.into();
            record.ledgers[leg] = Ledger::new(syns[leg].seq, start, edge);
        }

        let legs = Leg::BOTH.map(|leg| {
            let (ledger, sent, mut rtt) = (&record.ledgers[leg], syns[leg.other()], Rtt::default());
            if !sent.repeated && !answer.repeated {
                let answered = if leg == client { now } else { answer.seen };
                rtt.sample(now, answered.since(sent.seen));
            }
            let (edge, ts_recent) = (ledger.edge, record.ends[leg].ts_val);
            RestingLeg {
                receiver: RestingReceiver { offered: edge, told_edge: edge, ts_recent },
                sender: RestingSender {
                    window_seq: syns[leg].seq,
                    max_window: syns[leg].window.into(),
                    rtt,
                    path_mss: u16::MAX,
                    known_path: KnownPath::default(),
                },
                direction: RestingDirection {
                    way: Way::Undecided,
                    score: Score::STORE,
                    passed: None,
                },
                ident: sent.seq.0 as u16,
            }
        });
        Self { legs, heard: now, control: config.congestion }
    }

    /// Goes on from a record alone. `passed` is how far each direction may already have got.
    pub fn resume(now: Instant, record: &Record, config: PortConfig, passed: [Seq; 2]) -> Self {
        let legs = Leg::BOTH.map(|leg| {
            let (inbound, outbound) = (&record.ledgers[leg], &record.ledgers[leg.other()]);
            let way = if inbound.is_settled() { Way::Undecided } else { Way::Storing };
            // What was offered is not known. The far edge could promise more than the pool has.
            let offered = inbound.edge.min(inbound.received + LEAST_BUFFER);
            RestingLeg {
                receiver: RestingReceiver {
                    offered,
                    told_edge: offered,
                    ts_recent: record.ends[leg].ts_val,
                },
                sender: RestingSender {
                    window_seq: inbound.delivered.back(1),
                    max_window: outbound.edge.beyond(outbound.delivered).max(65535),
                    rtt: Rtt::default(),
                    path_mss: u16::MAX,
                    known_path: KnownPath::default(),
                },
                direction: RestingDirection { way, score: Score::STORE, passed: Some(passed[leg]) },
                ident: outbound.received.0 as u16,
            }
        });
        Self { legs, heard: now, control: config.congestion }
    }

    pub(super) fn wire_rtt(&self) -> Micros {
        self.legs[Leg::Wire].sender.rtt.smoothed()
    }

    pub(super) fn cuts_through(&self) -> [bool; 2] {
        self.legs.map(|leg| leg.direction.way.passes())
    }

    pub fn wake(&self, now: Instant, flow: FlowId, record: &Record) -> Connection {
        let payer = PortId(record.ports[Leg::Guest]);
        let direction = |leg: Leg| {
            let buffer = Buffer::new(flow, leg, payer);
            Direction::new(now, buffer, &record.ledgers[leg], self.legs[leg].direction)
        };
        Connection {
            state: State::Relaying,
            moving: Moving::No,
            ends: Leg::BOTH.map(|leg| self.end(leg, record)),
            directions: Leg::BOTH.map(direction),
            peers: Leg::BOTH.map(|_| Peer::new(now, self.heard)),
            control: self.control,
            challenge_at: now,
            reopening: None,
            retransmits: 0,
            gaps: Default::default(),
            messages: Messages::NONE,
            hole_seen: None,
            asked_at: None,
            slack: 0,
        }
    }

    /// What is left of a connection, if it has been quiet for long enough and has nothing unfinished.
    pub fn of(conn: &Connection, now: Instant, record: &Record) -> Option<Self> {
        let is_changing =
            conn.state.is_leaving() || conn.reopening.is_some() || conn.moving != Moving::No;
        if now < conn.rests_at(record) || is_changing {
            return None;
        }
        let rest = |leg: Leg| {
            let (end, ledger) = (&conn.ends[leg], &record.ledgers[leg]);
            if !conn.peers[leg].is_settled() || !ledger.is_settled() || ledger.reset != 0 {
                return None;
            }
            let (receiver, sender) = (end.receiver.rest(ledger)?, end.sender.rest());
            let direction = conn.directions[leg].rest()?;
            Some(RestingLeg { receiver, sender, direction, ident: end.ident })
        };
        let legs = [rest(Leg::Guest)?, rest(Leg::Wire)?];
        Some(Self { legs, heard: conn.heard(), control: conn.control })
    }

    /// Both ends run the same code. The guest's is not paced, and starts from a large window.
    fn end(&self, leg: Leg, record: &Record) -> End {
        let options = Options {
            // What a peer accepts is also the best guess of what its own link carries.
            mss: record.ends[0].mss.min(record.ends[1].mss).min(65000)
                - TIMESTAMP_LEN * u16::from(record.timestamps),
            window_shift: record.ends[leg.other()].window_shift,
            peer_window_shift: record.ends[leg].window_shift,
            timestamps: record.timestamps != 0,
            sack: record.sack != 0,
            ecn: record.ecn != 0,
        };
        let RestingLeg { receiver, sender, ident, .. } = self.legs[leg];
        let (payer, outbound) = (PortId(record.ports[Leg::Guest]), &record.ledgers[leg.other()]);
        let control = (leg == Leg::Wire).then_some(self.control);
        let congestion = Congestion::new(control, options.mss.into(), outbound.delivered);
        End {
            options,
            sender: Sender::new(outbound, sender, options, congestion, PROBE_FLOOR[leg], payer),
            receiver: Receiver::new(&record.ledgers[leg], receiver, payer),
            ident,
        }
    }
}
