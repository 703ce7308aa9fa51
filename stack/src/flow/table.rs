//! The flow table.

use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::{FlowId, FlowKey, Handshake, Leg, Terminated};
use crate::arena::Record;
use crate::classify::Target;
use crate::frame::Frame;
use crate::port::{MAX_PORTS, PortId};
use crate::time::Instant;

/// A port may hold this many times the records that are still free.
const SHARE: u32 = 16;

/// The part of a flow that lives outside the arena.
pub enum State {
    Free,
    Opening(Handshake),
    Terminated(Terminated),
    Switched(Switched),
    /// Over, but frames that were sorted to it may still be queued.
    Closed,
}

/// A connection that is only watched, to know when it ends.
pub struct Switched {
    pub fin: [bool; 2],
    pub expires: Instant,
}

pub struct FlowTable<'a> {
    records: &'a mut [Record],
    states: Vec<State>,
    index: HashTable<FlowId>,
    hasher: DefaultHashBuilder,
    free: Vec<FlowId>,
    held: [u32; MAX_PORTS],
}

impl<'a> FlowTable<'a> {
    pub fn new(records: &'a mut [Record]) -> Self {
        Self {
            states: Vec::with_capacity(records.len()),
            // At most half full, a table tidies itself in place and never grows.
            index: HashTable::with_capacity(2 * records.len() + 2),
            hasher: DefaultHashBuilder::default(),
            free: Vec::with_capacity(records.len()),
            held: [0; MAX_PORTS],
            records,
        }
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// Every flow that is in use, and some that are free.
    pub fn ids(&self) -> impl Iterator<Item = FlowId> + use<> {
        (0..self.states.len() as u32).map(FlowId)
    }

    pub fn get(&mut self, flow: FlowId) -> (&mut Record, &mut State) {
        (&mut self.records[flow.index()], &mut self.states[flow.index()])
    }

    pub fn state(&self, flow: FlowId) -> &State {
        &self.states[flow.index()]
    }

    pub fn record(&self, flow: FlowId) -> &Record {
        &self.records[flow.index()]
    }

    pub fn port(&self, flow: FlowId, leg: Leg) -> PortId {
        PortId(self.records[flow.index()].ports[leg])
    }

    /// The flow of a TCP frame, and the leg that it arrived on.
    #[inline]
    pub fn find_frame(&self, ingress: PortId, to: Target, frame: &Frame) -> Option<(FlowId, Leg)> {
        self.find(ingress, to, |leg| FlowKey::new(leg, frame.addresses(), frame.transport()))
    }

    /// A flow matches only between its own two ports, so no other port can touch it.
    #[inline]
    pub fn find(
        &self,
        ingress: PortId,
        to: Target,
        key_if_from: impl Fn(Leg) -> FlowKey,
    ) -> Option<(FlowId, Leg)> {
        let on = |leg: Leg| {
            let flow = self.find_key(&key_if_from(leg))?;
            let ours = self.port(flow, leg) == ingress
                && (to == Target::Flood || to == Target::Port(self.port(flow, leg.other())));
            ours.then_some((flow, leg))
        };
        if ingress == PortId::UPLINK {
            on(Leg::Wire)
        } else {
            on(Leg::Guest).or_else(|| on(Leg::Wire))
        }
    }

    pub fn find_key(&self, key: &FlowKey) -> Option<FlowId> {
        let matches = |flow: &FlowId| self.records[flow.index()].key == *key;
        self.index.find(self.hasher.hash_one(key), matches).copied()
    }

    /// Adds a flow, as closed, unless the guest's share is used up. The key must be new.
    pub fn insert(&mut self, key: FlowKey, ports: [PortId; 2]) -> Option<FlowId> {
        let held = &mut self.held[ports[Leg::Guest].index()];
        if *held >= SHARE.saturating_mul((self.records.len() - self.index.len()) as u32) {
            return None;
        }
        *held += 1;
        let flow = self.free.pop().unwrap_or_else(|| {
            self.states.push(State::Free);
            FlowId(self.states.len() as u32 - 1)
        });
        let Self { records, hasher, .. } = self;
        records[flow.index()].key = key;
        records[flow.index()].ports = ports.map(|port| port.0);
        self.states[flow.index()] = State::Closed;
        self.index
            .insert_unique(hasher.hash_one(key), flow, |f| hasher.hash_one(records[f.index()].key));
        Some(flow)
    }

    pub fn remove(&mut self, flow: FlowId) {
        let hash = self.hasher.hash_one(self.records[flow.index()].key);
        if let Ok(entry) = self.index.find_entry(hash, |&other| other == flow) {
            entry.remove();
            self.held[self.port(flow, Leg::Guest).index()] -= 1;
            self.states[flow.index()] = State::Free;
            self.free.push(flow);
        }
    }
}
