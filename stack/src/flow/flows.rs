//! All of a shard's flows, and the changes of their state.
//!
//! A flow is opening, then terminated or switched, and can go back and forth between those two. A
//! terminated one can also [move](super::moves) to socket rings. Each change passes [`Flows::set_state`], which keeps the arena and the gauges in step with it.

use slab::Slab;

use super::connections::{Connections, Terminated};
use super::resetting::Resetting;
use super::switched::Switched;
use super::table::{FlowTable, State};
use super::timers::Timers;
use crate::counters::{MoveBackReason, PortCounters, SwitchReason};
use crate::frame::Frame;
use crate::ids::{FlowId, Leg};
use crate::key::FlowKey;
use crate::port::{Links, MAX_PORTS, PortId, Uplinks};
use crate::relay::connection::Connection;
use crate::relay::context::{Context, Shared};
use crate::relay::dormant::Dormant;
use crate::relay::stall;
use crate::relay::state::{Fate, Moving};
use crate::rings::channel::Channels;
use crate::rings::connection::RingConnection;
use crate::rings::layout::SLOTS;
use crate::route::Target;
use crate::store::arena::{self, Entries, Limits};
use crate::store::pool::Pool;
use crate::tcp::segment::Flags;
use crate::time::Instant;

/// A port takes nothing over unless it has buffers for one large frame.
const LEAST_ROOM: u32 = 65536;

pub struct Flows<'a> {
    pub table: FlowTable,
    pub connections: Connections,
    pub on_rings: Slab<RingConnection>,
    pub channels: Channels,
    pub shared: Shared<'a>,
    /// Without them, nothing is saved for a next process.
    pub entries: Option<Entries<'a>>,
    pub timers: Timers,
    /// By port.
    pub counters: Box<[PortCounters]>,
    /// Until when a connection that is not known may be one whose record was lost.
    pub wary_until: Instant,
}

impl<'a> Flows<'a> {
    pub fn new(limits: Limits, shards: u8, arena: &'a mut [u8], durable: bool) -> Self {
        let (entries, tags, chunks) = arena::format(arena, limits, shards);
        Self {
            table: FlowTable::new(limits.flows),
            connections: Connections::new(limits.flows),
            on_rings: Slab::with_capacity(limits.flows as usize),
            channels: Channels::new(),
            shared: Shared::new(Pool::new(tags, chunks), limits),
            entries: durable.then_some(entries),
            timers: Timers::new(limits.flows),
            counters: vec![PortCounters::default(); MAX_PORTS].into(),
            wary_until: Instant(0),
        }
    }

    /// Keeps a share of the flows, and of what they draw on, for each of these ports.
    pub fn reserve_for(&mut self, guests: &[PortId]) {
        self.table.shares.reserve_for(guests);
        self.shared.reserve_for(guests);
    }

    /// No flow may be open on a port whose kind changes.
    pub fn set_uplinks(&mut self, uplinks: &Uplinks) {
        self.table.uplinks.clone_from(uplinks);
        self.shared.uplinks.clone_from(uplinks);
    }

    pub fn set_shares_open(&mut self, are_open: bool) {
        self.table.shares.set_open(are_open);
        self.shared.pool.shares.set_open(are_open);
    }

    pub fn has_room_for(&self, guest: PortId) -> bool {
        self.shared.pool.room(guest) >= LEAST_ROOM
    }

    /// Closes all of a port's flows, and forgets its counters.
    pub fn remove_port(&mut self, now: Instant, id: PortId) {
        self.close_channel(now, id, MoveBackReason::Device);
        for flow in self.table.ids() {
            let is_open = !matches!(self.table.state(flow), State::Free | State::Closed);
            if is_open && self.table.record(flow).ports.contains(&id.0) {
                self.set_state(flow, State::Closed);
                self.timers.no_later_than(flow, now);
            }
        }
        self.counters[id.index()] = PortCounters::default();
    }

    pub fn hand_back(&mut self, now: Instant, port: PortId) {
        self.close_channel(now, port, MoveBackReason::Drained);
        for flow in self.table.ids() {
            if self.table.port(flow, Leg::Guest) == port
                && let Some((connection, _)) = self.connection(now, flow)
            {
                connection.hand_back(now, SwitchReason::Drained);
                self.timers.no_later_than(flow, now);
            }
        }
    }

    pub fn abort(&mut self, now: Instant, port: PortId, links: &mut impl Links) {
        for flow in self.table.ids() {
            if self.table.port(flow, Leg::Guest) == port
                && let Some((connection, context)) = self.connection(now, flow)
            {
                links.set_tag(context.record.tag());
                for leg in Leg::BOTH {
                    stall::send_reset(connection, &context, leg, links);
                }
                self.reset(now, flow);
            }
        }
    }

    pub fn owner(&self, flow: FlowId, leg: Leg) -> PortId {
        match self.table.port(flow, leg) {
            port if self.table.uplinks.contains(port) => self.table.port(flow, Leg::Guest),
            guest => guest,
        }
    }

    #[inline]
    pub fn path(&self, flow: FlowId) -> ([PortId; 2], u16) {
        let record = self.table.record(flow);
        (record.ports.map(PortId), record.tag())
    }

    pub fn is_closing(&self, flow: FlowId) -> bool {
        match self.table.state(flow) {
            State::Terminated(_) => {
                let ledgers = &self.table.record(flow).ledgers;
                ledgers.iter().all(|ledger| ledger.fin != 0 && ledger.held() == 0)
            }
            State::Switched(switched) => switched.fin == [true; 2],
            State::Opening(_) | State::OnRings(_) => false,
            State::Free | State::Closed | State::Resetting(_) => true,
        }
    }

    pub fn release(&mut self, flow: FlowId) {
        if matches!(self.table.state(flow), State::Closed) {
            self.timers.cancel(flow);
            self.table.remove(flow);
        }
    }

    /// A terminated flow, with what it works on.
    pub fn connection(
        &mut self,
        now: Instant,
        flow: FlowId,
    ) -> Option<(&mut Connection, Context<'_, 'a>)> {
        let (record, State::Terminated(state)) = self.table.get(flow) else { return None };
        let connection = self.connections.get(now, flow, record, state);
        let counters = &mut self.counters[usize::from(record.ports[Leg::Guest])];
        Some((connection, self.shared.context(now, record, counters)))
    }

    /// `owner` is the [identity](crate::PortConfig::identity) of the guest's port.
    pub fn take_over(&mut self, flow: FlowId, dormant: Dormant, owner: u64) {
        self.set_state(flow, State::Terminated(Terminated::Dormant(dormant)));
        self.table.get(flow).0.owner = owner;
        self.counters[self.table.port(flow, Leg::Guest).index()].takeovers += 1;
    }

    /// Brings the arena up to date, before anything is sent that rests on it. Only then can the
    /// chunks go that the old entry still needed.
    pub fn save(&mut self, flow: FlowId) {
        let (record, State::Terminated(state)) = self.table.get(flow) else { return };
        let connection = match *state {
            Terminated::Awake(place) => Some(self.connections.at_mut(place)),
            Terminated::Dormant(_) => None,
        };
        if let Some(entries) = &mut self.entries
            && entries.saved(flow).map(bytemuck::bytes_of) != Some(bytemuck::bytes_of(record))
        {
            if let Some(connection) = &connection {
                connection.seal(&mut self.shared.pool, entries.saved(flow), record);
            }
            entries.save(flow, record);
        }
        if let Some(connection) = connection {
            connection.trim(&mut self.shared.pool, record);
        }
    }

    /// Starts to reset both ends of a flow that has lost bytes.
    pub fn reset(&mut self, now: Instant, flow: FlowId) {
        self.set_state(flow, State::Resetting(Resetting::new(now, self.table.record(flow))));
        self.timers.no_later_than(flow, now);
    }

    /// Gives a connection whose handshake was missed a record, and so a receive queue.
    pub fn track_unseen(
        &mut self,
        now: Instant,
        ingress: PortId,
        target: Target,
        frame: &Frame,
    ) -> Option<(FlowId, Leg)> {
        let Target::Port(far) = target else { return None };
        let [key, reverse] = Leg::BOTH.map(|leg| FlowKey::of_frame(leg, frame));
        // A far end that has become a guest must not get a second record, which would take the
        // acknowledgements that the first is waiting for.
        let is_terminated =
            |flow| matches!(self.table.state(flow), State::Terminated(_) | State::OnRings(_));
        if self.table.find_key(&key).is_some()
            || self.table.find_key(&reverse).is_some_and(is_terminated)
        {
            return None;
        }
        let flow = self.table.insert(key, [ingress, far])?;
        self.switch(now, flow, SwitchReason::Unseen);
        let is_suspect = now < self.wary_until && self.table.uplinks.contains(far);
        if let (_, State::Switched(switched)) = self.table.get(flow) {
            self.timers.no_later_than(flow, switched.expires);
            if is_suspect {
                *switched = Switched::suspect(now, SwitchReason::Unseen);
            }
        }
        Some((flow, Leg::Guest))
    }

    /// Carries out what a terminated connection has said of its future.
    pub fn settle(&mut self, now: Instant, flow: FlowId, fate: Fate) {
        match fate {
            Fate::Continues | Fate::Reopened(_) => {}
            Fate::Closed => self.set_state(flow, State::Closed),
            Fate::HandedBack(reason) => self.switch(now, flow, reason),
            Fate::GivenUp(reason) => {
                self.set_state(flow, State::Switched(Switched::suspect(now, reason)));
                self.for_guests(flow, |counters| counters.switched_by[reason as usize] += 1);
            }
        }
    }

    pub fn switch(&mut self, now: Instant, flow: FlowId, reason: SwitchReason) {
        let (record, state) = self.table.get(flow);
        let switched = match state {
            State::Terminated(state) => {
                let connection = self.connections.get(now, flow, record, state);
                let has_fin =
                    |leg: Leg| record.ledgers[leg].fin != 0 || connection.has_passed_fin(leg);
                Switched::handed_back(now, reason, Leg::BOTH.map(has_fin))
            }
            State::OnRings(_) => Switched::handed_back(now, reason, [false; 2]),
            _ => Switched::new(now, reason),
        };
        self.set_state(flow, State::Switched(switched));
        self.for_guests(flow, |counters| counters.switched_by[reason as usize] += 1);
    }

    /// The one place where a flow's state changes, so that the arena and the gauges follow it.
    pub fn set_state(&mut self, flow: FlowId, new: State) {
        let gauges = |state: &State| match state {
            State::Terminated(_) => [1, 0, 0],
            State::Switched(_) => [0, 1, 0],
            State::OnRings(_) => [0, 0, 1],
            _ => [0; 3],
        };
        if !matches!(new, State::OnRings(_)) {
            self.release_slot(flow);
        }
        let (record, state) = self.table.get(flow);
        let (was, is) = (gauges(state), gauges(&new));
        record.terminated = is[0] as u8;
        match (&mut self.entries, &new) {
            (None, _) | (_, State::Terminated(_)) => {}
            (Some(entries), State::Switched(switched)) if switched.can_return() => {
                entries.save(flow, record)
            }
            // A next process finds it handed back, and the guest takes it back by itself.
            (Some(entries), State::OnRings(_)) => entries.save(flow, record),
            (Some(entries), _) => entries.erase(flow),
        }
        match (&*state, &new) {
            // The new connection was made of the old one.
            (_, State::OnRings(_)) => {}
            (State::Terminated(old), _) => self.connections.remove(old, &mut self.shared),
            (&State::OnRings(place), _) => {
                self.on_rings.remove(place as usize).end.free(&mut self.shared.ranges)
            }
            _ => {}
        }
        *state = new;
        self.for_guests(flow, |counters| {
            counters.terminated = counters.terminated + is[0] - was[0];
            counters.switched = counters.switched + is[1] - was[1];
            counters.on_rings = counters.on_rings + is[2] - was[2];
        });
    }

    /// Ends a flow's stay on rings, or its offer. It does nothing to any other.
    #[cold]
    pub fn move_back(&mut self, now: Instant, flow: FlowId, reason: MoveBackReason) {
        if let State::OnRings(_) = self.table.state(flow) {
            self.for_guests(flow, |counters| counters.moves_back[reason as usize] += 1);
            self.switch(now, flow, SwitchReason::MovedBack);
        } else if self.release_slot(flow)
            && let Some((conn, _)) = self.connection(now, flow)
        {
            conn.moving = Moving::No;
        }
    }

    /// Moves all of a port's flows back, and forgets its channel.
    pub fn close_channel(&mut self, now: Instant, port: PortId, reason: MoveBackReason) {
        if self.channels.get(port).is_some() {
            for slot in 0..SLOTS {
                if let Some(flow) = self.channels.flow_in(port, slot) {
                    self.move_back(now, flow, reason);
                }
            }
            self.channels.close(port);
        }
    }

    /// Tells a flow's guest that tcps has left its slot. Returns whether it had one.
    fn release_slot(&mut self, flow: FlowId) -> bool {
        let is_on_rings = matches!(self.table.state(flow), State::OnRings(_));
        let slot = self.table.candidate(flow).end_offer(is_on_rings);
        slot.inspect(|&(port, slot)| self.channels.release(port, slot)).is_some()
    }

    pub fn for_guests(&mut self, flow: FlowId, count: impl Fn(&mut PortCounters)) {
        for port in Leg::BOTH.map(|leg| self.table.port(flow, leg)) {
            if !self.table.uplinks.contains(port) {
                count(&mut self.counters[port.index()]);
            }
        }
    }

    /// Whether a terminated flow's end on a leg has stopped answering.
    pub fn is_stalled(&self, flow: FlowId, leg: Leg) -> bool {
        match *self.table.state(flow) {
            State::Terminated(Terminated::Awake(place)) => {
                self.connections.at(place).is_stalled(leg)
            }
            _ => false,
        }
    }

    /// The terminated flow of a frame that comes from one of its ports, but is not for the other.
    ///
    /// If it has the usual destination address, that address has moved or is being forged, and the
    /// flow stays with an end that answers. Another address counts only while the flow is stalled:
    /// before that, the frame may be on its way to a router that sends it back here. A reset counts
    /// wherever it goes, since its sender has ended the connection.
    pub fn find_redirected(&self, ingress: PortId, frame: &Frame) -> Option<(FlowId, Leg)> {
        self.table.find_frame(ingress, Target::Flood, frame).filter(|&(flow, leg)| {
            let is_usual = self.table.record(flow).ends[leg].macs[..6] == frame.head()[..6];
            matches!(self.table.state(flow), State::Terminated(_))
                && (is_usual
                    || Flags::of(frame.transport()).has(Flags::RST)
                    || self.is_stalled(flow, leg.other()))
        })
    }
}
