//! The flow table.

use std::hash::BuildHasher;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::{DefaultHashBuilder, HashTable};

use super::candidate::Candidate;
use super::connections::Terminated;
use super::resetting::Resetting;
use super::switched::Switched;
use crate::frame::{Frame, be16};
use crate::ids::{FlowId, Leg};
use crate::key::{self, FlowKey};
use crate::port::{PortId, Uplinks};
use crate::relay::handshake::Handshake;
use crate::route::Target;
use crate::share::Shares;
use crate::store::record::Record;

/// Places in the cache in front of the index.
const CACHE_LEN: usize = 8192;
const NO_FLOW: u32 = u32::MAX;

/// The part of a flow that no other process needs.
pub enum State {
    Free,
    Opening(Handshake),
    Terminated(Terminated),
    /// Its place among the connections that are on socket rings.
    OnRings(u32),
    Switched(Switched),
    Resetting(Resetting),
    /// Over, but frames that were sorted to it may still be queued.
    Closed,
}

pub struct FlowTable {
    records: Vec<Record>,
    states: Vec<State>,
    /// Frames from the guest, as far as a byte counts.
    frames: Vec<u8>,
    candidates: Vec<Candidate>,
    index: HashTable<FlowId>,
    /// The flows that were found last, by a cheap hash that is the same for both legs. A sender who
    /// chooses collisions only gets the index's speed. It is atomic so that a lookup can fill it.
    cache: Box<[AtomicU32]>,
    hasher: DefaultHashBuilder,
    free: Vec<FlowId>,
    pub shares: Shares<16>,
    pub uplinks: Uplinks,
}

impl FlowTable {
    pub fn new(flows: u32) -> Self {
        let len = flows as usize;
        Self {
            records: Vec::with_capacity(len),
            states: Vec::with_capacity(len),
            frames: vec![0; len],
            candidates: Vec::with_capacity(len),
            // At most half full, a table tidies itself in place and never grows.
            index: HashTable::with_capacity(2 * len + 2),
            cache: (0..CACHE_LEN).map(|_| NO_FLOW.into()).collect(),
            hasher: DefaultHashBuilder::default(),
            free: Vec::with_capacity(len),
            shares: Shares::new(flows),
            uplinks: Uplinks::default(),
        }
    }

    pub fn bound(&self) -> u32 {
        self.states.len() as u32
    }

    /// Notes frames from the guest, and returns how many it has sent.
    #[inline]
    pub fn count_frames(&mut self, flow: FlowId, count: u16) -> u8 {
        let frames = &mut self.frames[flow.index()];
        *frames = frames.saturating_add(count.try_into().unwrap_or(u8::MAX));
        *frames
    }

    #[inline]
    pub fn candidate(&mut self, flow: FlowId) -> &mut Candidate {
        &mut self.candidates[flow.index()]
    }

    pub fn len(&self) -> usize {
        self.index.len()
    }

    /// Every flow that is in use, and some that are free.
    pub fn ids(&self) -> impl Iterator<Item = FlowId> + use<> {
        (0..self.bound()).map(FlowId)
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

    #[inline]
    pub fn set_port(&mut self, flow: FlowId, leg: Leg, port: PortId) {
        let old = PortId(std::mem::replace(&mut self.records[flow.index()].ports[leg], port.0));
        if leg == Leg::Guest && old != port {
            self.shares.transfer(old, port, 1);
        }
    }

    /// The flow of a TCP frame, and the leg that it arrived on.
    #[inline]
    pub fn find_frame(&self, ingress: PortId, to: Target, frame: &Frame) -> Option<(FlowId, Leg)> {
        let (addresses, tcp) = (frame.addresses(), frame.transport());
        let ports = [be16(tcp, 0), be16(tcp, 2)];
        let cached = &self.cache[key::hash(addresses, ports) as usize % CACHE_LEN];
        let flow = FlowId(cached.load(Relaxed));
        if let Some(record) = self.records.get(flow.index())
            && let Some(leg) = record.key.leg_of(frame.domain(), addresses, ports)
            && self.is_between(flow, leg, ingress, to)
        {
            return Some((flow, leg));
        }
        let found = self.find(ingress, to, |leg| FlowKey::of_frame(leg, frame));
        found.inspect(|(flow, _)| cached.store(flow.0, Relaxed))
    }

    pub fn find(
        &self,
        ingress: PortId,
        to: Target,
        key_if_from: impl Fn(Leg) -> FlowKey,
    ) -> Option<(FlowId, Leg)> {
        let on = |leg: Leg| {
            let flow = self.find_key(&key_if_from(leg))?;
            self.is_between(flow, leg, ingress, to).then_some((flow, leg))
        };
        if self.uplinks.contains(ingress) {
            on(Leg::Wire)
        } else {
            on(Leg::Guest).or_else(|| on(Leg::Wire))
        }
    }

    /// A flow matches only between its own two ports, so no other port can touch it. The uplinks
    /// count as one, and only the wire leg arrives on them.
    #[inline]
    fn is_between(&self, flow: FlowId, leg: Leg, ingress: PortId, to: Target) -> bool {
        let is_at = |leg: Leg, port: PortId| {
            let own = self.port(flow, leg);
            own == port || (self.uplinks.contains(own) && self.uplinks.contains(port))
        };
        is_at(leg, ingress)
            && (leg == Leg::Wire || !self.uplinks.contains(ingress))
            && match to {
                Target::Port(port) => is_at(leg.other(), port),
                Target::Flood => true,
            }
    }

    pub fn find_key(&self, key: &FlowKey) -> Option<FlowId> {
        let matches = |flow: &FlowId| self.records[flow.index()].key == *key;
        self.index.find(self.hasher.hash_one(key), matches).copied()
    }

    /// Adds a flow, as closed, unless the guest's share is used up. The key must be new.
    pub fn insert(&mut self, key: FlowKey, ports: [PortId; 2]) -> Option<FlowId> {
        if self.shares.room(ports[Leg::Guest]) == 0 {
            return None;
        }
        self.shares.take(ports[Leg::Guest], 1);
        let flow = self.free.pop().unwrap_or_else(|| {
            self.states.push(State::Free);
            self.candidates.push(Candidate::default());
            self.records.push(bytemuck::Zeroable::zeroed());
            FlowId(self.states.len() as u32 - 1)
        });
        let Self { records, hasher, .. } = self;
        (records[flow.index()].key, records[flow.index()].priority) = (key, 0);
        records[flow.index()].ports = ports.map(|port| port.0);
        (self.states[flow.index()], self.frames[flow.index()]) = (State::Closed, 0);
        self.candidates[flow.index()] = Candidate::default();
        self.index
            .insert_unique(hasher.hash_one(key), flow, |f| hasher.hash_one(records[f.index()].key));
        Some(flow)
    }

    pub fn remove(&mut self, flow: FlowId) {
        let key = self.records[flow.index()].key;
        if let Ok(entry) = self.index.find_entry(self.hasher.hash_one(key), |&other| other == flow)
        {
            entry.remove();
            self.cache[key.hash() as usize % CACHE_LEN].store(NO_FLOW, Relaxed);
            self.shares.give_back(self.port(flow, Leg::Guest), 1);
            self.states[flow.index()] = State::Free;
            self.free.push(flow);
        }
    }
}
