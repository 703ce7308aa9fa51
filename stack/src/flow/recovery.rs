//! Going on from the arena of an earlier process.
//!
//! Flows are copied into the new arena, so the old one stays whole until the new one is, and the
//! two may differ in their limits, their shards and the numbers of their ports. The ports' shares
//! do not apply meanwhile, so all that has fitted in the same limits fits again.

use super::connections::Terminated;
use super::flows::Flows;
use super::review::Review;
use super::switched::Switched;
use super::table::State;
use crate::bridge::Bridge;
use crate::bridge::fdb::Station;
use crate::counters::SwitchReason;
use crate::ids::{FlowId, Leg};
use crate::port::{MAX_UPLINKS, PortId};
use crate::relay::dormant::Dormant;
use crate::store::record::Record;
use crate::store::saved::{Saved, SavedFlow};
use crate::time::{Instant, Micros, SECOND};

/// How long after damage unknown connections are watched for lost bytes: until an end that is
/// retransmitting would have given up.
const WARY_TIME: Micros = 1000 * SECOND;

/// What became of the connections in an old arena.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Recovered {
    /// They go on.
    pub whole: u32,
    /// Both ends get a reset.
    pub reset: u32,
}

pub struct Recovery<'r, 'a> {
    pub flows: &'r mut Flows<'a>,
    pub bridge: &'r mut Bridge,
}

impl Recovery<'_, '_> {
    pub fn recover(&mut self, now: Instant, saved: &Saved) -> Recovered {
        let mut outcome = Recovered::default();
        if saved.damage.is_some() {
            self.flows.wary_until = now + WARY_TIME;
        }
        // What is certain goes first, so that a guess cannot take its key, and of that, what is owed bytes.
        let rank = |SavedFlow { record, owed, .. }: &SavedFlow| match owed {
            Some(_) if record.terminated != 0 && record.ledgers.iter().any(|it| it.held() > 0) => 0,
            Some(_) => 1,
            None => 2,
        };
        self.flows.set_shares_open(true);
        for turn in 0..3 {
            for flow in saved.flows.iter().filter(|flow| rank(flow) == turn) {
                match self.adopt(now, flow) {
                    Some(true) => outcome.whole += 1,
                    Some(false) => outcome.reset += 1,
                    None => {}
                }
            }
        }
        self.flows.set_shares_open(false);
        let mut review = Review::default();
        self.bridge.filters.all().for_each(|(port, _)| review.start(self.flows, port));
        while review.is_running() {
            review.step(self.flows, self.bridge, now);
        }
        outcome
    }

    /// Whether the flow is whole, or `None` if it is not this shard's to take.
    fn adopt(
        &mut self,
        now: Instant,
        SavedFlow { record, shard, owed }: &SavedFlow,
    ) -> Option<bool> {
        let ports = self.ports_of(record);
        // Networks may have other numbers in this process.
        let mut record = *record;
        let known = ports.into_iter().find(|&port| port != PortId::GONE).unwrap_or(PortId::GONE);
        record.key.network = self.bridge.ports[known].network;
        let (guest, config) = (ports[Leg::Guest], self.bridge.ports[ports[Leg::Guest]].config);
        // An end that had moved off its kind of port is found again by its frames.
        let uplinks = &self.bridge.ports.uplinks;
        let is_home = |&leg: &Leg| {
            uplinks.contains(PortId(record.ports[leg])) == uplinks.contains(ports[leg])
        };
        for leg in Leg::BOTH.into_iter().filter(|leg| owed.is_some() && is_home(leg)) {
            self.bridge.fdb.learn(
                now,
                Station::new(record.key.domain(), &record.ends[leg].macs[6..]),
                ports[leg],
                uplinks,
            );
        }
        // No frames lead to a flow whose guest has left, so it stays where it has fitted.
        let home = match uplinks.contains(guest) {
            true => (shard % u16::from(self.bridge.shard.count)) as u8,
            false => self.bridge.shard.of_flow(guest, config.queues, record.key.hash()),
        };
        if home != self.bridge.shard.index || self.flows.table.find_key(&record.key).is_some() {
            return None;
        }
        let Some(flow) = self.flows.table.insert(record.key, ports) else {
            self.flows.wary_until = now + WARY_TIME;
            return Some(record.terminated == 0 || record.ledgers.iter().all(|l| l.held() == 0));
        };
        *self.flows.table.get(flow).0 = Record { ports: ports.map(|port| port.0), ..record };
        let whole = match owed {
            None => false,
            Some(_) if record.terminated == 0 => {
                self.flows.set_state(
                    flow,
                    State::Switched(Switched::handed_back(now, SwitchReason::Drained, [false; 2])),
                );
                true
            }
            Some(owed) => self.revive(now, flow, owed),
        };
        if !whole {
            self.flows.reset(now, flow);
        }
        self.flows.timers.no_later_than(flow, now);
        Some(whole)
    }

    fn revive(&mut self, now: Instant, flow: FlowId, owed: &[Vec<&[u8]>; 2]) -> bool {
        let record = *self.flows.table.record(flow);
        let config = self.bridge.ports[PortId(record.ports[Leg::Guest])].config;
        // The record does not say what has passed directly, which can be all of a window and a FIN.
        let passed = record.ledgers.map(|ledger| match ledger.fin {
            0 => ledger.edge.max(ledger.received) + 1,
            _ => ledger.end(),
        });
        let dormant = Dormant::resume(now, &record, config, passed);
        self.flows.set_state(flow, State::Terminated(Terminated::Dormant(dormant)));
        let is_settled = record.ledgers.iter().all(|ledger| ledger.is_settled());
        if !is_settled || !config.offload {
            let Some((connection, mut context)) = self.flows.connection(now, flow) else {
                return false;
            };
            if !connection.refill(&mut context, owed) {
                return false;
            }
            if context.record.ports.iter().all(|&port| context.uplinks.contains(PortId(port))) {
                connection.go_round(&mut context);
            } else if !config.offload {
                connection.hand_back(now, SwitchReason::Drained);
            }
        }
        self.flows.save(flow);
        true
    }

    fn ports_of(&self, record: &Record) -> [PortId; 2] {
        let known = |&&port: &&PortId| self.bridge.ports[port].config.identity == record.owner;
        let ports = &self.bridge.ports;
        let in_vlan =
            |&&port: &&PortId| self.bridge.vlans.carries(port, &ports[port], record.key.vlan);
        let guest = ports.guests.iter().find(known).filter(in_vlan);
        // A guest that has left is behind an uplink, which an earlier release names only by its number.
        let left_by = ports.wires.iter().find(known).filter(|_| record.owner != 0).or_else(|| {
            ports.wires.iter().find(|it| it.0 == record.ports[Leg::Guest] && it.0 < MAX_UPLINKS)
        });
        let (guest, uplinks) = (left_by.or(guest).copied(), ports.wires.iter().copied());
        let mut uplinks =
            uplinks.filter(|&it| guest.is_none_or(|guest| !ports.are_apart(guest, it)));
        let wire = uplinks
            .clone()
            .find(|uplink| uplink.0 == record.ports[Leg::Wire])
            .or_else(|| uplinks.next());
        // Its bytes must not leave by another network's uplink.
        [
            guest.unwrap_or(PortId::GONE),
            wire.unwrap_or(if ports.wires.is_empty() { PortId::UPLINK } else { PortId::GONE }),
        ]
    }
}
