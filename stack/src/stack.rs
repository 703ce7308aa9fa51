//! The stack's tables, and a flow's life from its SYN to its release.

use crate::arena::{Arena, Limits, commit};
use crate::classify::{Route, SharedQueue, Socket, Target};
use crate::counters::{DropReason, PortCounters, SwitchReason, Usage};
use crate::flow::{
    Awake, FlowId, FlowKey, FlowStatus, FlowTable, Handshake, Leg, Progress, State, Switched, Syn,
    Terminated,
};
use crate::frame::{Frame, Kind, Offloads, Payload};
use crate::pool::Pool;
use crate::port::{Links, MAX_PORTS, PortConfig, PortId};
use crate::switch::{MacTable, Station};
use crate::tcp::{Connection, Context, Dormant, Fate, Flags, Segment, Shared, TooBig};
use crate::time::{Instant, Micros, SECOND};
use crate::timers::Timers;

/// How long a switched connection's record is kept without traffic, and after its end.
const SWITCHED_IDLE: Micros = 300 * SECOND;
const SWITCHED_LINGER: Micros = SECOND;
/// A port takes nothing over unless it has buffers for one large frame.
const LEAST_ROOM: u32 = 65536;

/// What to do with a frame after [`Stack::handle`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// Send it to its route's target.
    Forward,
    /// A terminated connection has taken it.
    Consumed,
    /// Count it and let it go.
    Drop(DropReason),
}

#[derive(Clone, Copy, Default)]
struct Port {
    config: PortConfig,
    offloads: Offloads,
    counters: PortCounters,
}

/// One PPE's switch and TCP.
pub struct Stack<'a> {
    pub(crate) macs: MacTable,
    pub(crate) flows: FlowTable<'a>,
    awake: Awake,
    shared: Shared<'a>,
    timers: Timers,
    ports: Box<[Port]>,
}

impl<'a> Stack<'a> {
    /// `arena` must be [`Limits::arena_len`] bytes, aligned to four, and zero but for the magic.
    pub fn new(limits: Limits, arena: &'a mut [u8]) -> Self {
        let Arena { records, tags, chunks } = Arena::format(arena, limits);
        Self {
            macs: MacTable::new(),
            flows: FlowTable::new(records),
            awake: Awake::new(limits.flows),
            shared: Shared::new(Pool::new(tags, chunks), limits.flows),
            timers: Timers::new(limits.flows),
            ports: vec![Port::default(); MAX_PORTS].into(),
        }
    }

    /// Applies to the connections that a port opens from now on.
    pub fn configure(&mut self, port: PortId, config: PortConfig) {
        self.ports[port.index()].config = config;
    }

    /// Says what a port's device accepts.
    pub fn set_offloads(&mut self, port: PortId, offloads: Offloads) {
        self.ports[port.index()].offloads = offloads;
    }

    /// Forgets the addresses that were learned on a port.
    pub fn forget_addresses(&mut self, port: PortId) {
        self.macs.forget_port(port);
    }

    /// Starts to hand back each of a port's terminated connections.
    pub fn hand_back(&mut self, now: Instant, port: PortId) {
        for flow in self.flows.ids() {
            if self.flows.port(flow, Leg::Guest) == port
                && let Some((connection, _)) = self.connection(now, flow)
            {
                connection.hand_back(now, SwitchReason::Drained);
                self.timers.no_later_than(flow, now);
            }
        }
    }

    /// Resets both ends of each connection that is still terminated, for a process that has to stop
    /// with bytes owed (rule 3).
    pub fn abort(&mut self, now: Instant, links: &mut impl Links) {
        for flow in self.flows.ids() {
            if let Some((connection, context)) = self.connection(now, flow) {
                for leg in Leg::BOTH {
                    connection.send_reset(&context, leg, links);
                }
                self.set_state(flow, State::Closed);
                self.timers.no_later_than(flow, now);
            }
        }
    }

    /// A port's counters.
    pub fn counters(&self, port: PortId) -> &PortCounters {
        &self.ports[port.index()].counters
    }

    /// How full the tables are.
    pub fn usage(&self) -> Usage {
        Usage {
            flows: self.flows.len() as u32,
            awake: self.awake.len(),
            buffer_bytes: self.shared.pool.used_bytes(),
            ranges: self.shared.ranges_in_use(),
            macs: self.macs.len() as u32,
        }
    }

    /// Who pays for the frames that arrive on a leg, as in [`Route::owner`].
    pub fn owner(&self, flow: FlowId, leg: Leg) -> PortId {
        match self.flows.port(flow, leg) {
            PortId::UPLINK => self.flows.port(flow, Leg::Guest),
            guest => guest,
        }
    }

    /// Whether neither end will send more data.
    pub fn is_closing(&self, flow: FlowId) -> bool {
        match self.flows.state(flow) {
            State::Terminated(_) => {
                let ledgers = &self.flows.record(flow).ledgers;
                ledgers.iter().all(|ledger| ledger.fin != 0 && ledger.held() == 0)
            }
            State::Switched(switched) => switched.fin == [true; 2],
            State::Opening(_) => false,
            State::Free | State::Closed => true,
        }
    }

    /// When [`poll_timer`](Self::poll_timer) will next name a flow.
    pub fn next_timer(&self) -> Instant {
        self.timers.next()
    }

    /// A flow that is due a call to [`transmit`](Self::transmit).
    pub fn poll_timer(&mut self, now: Instant) -> Option<FlowId> {
        self.timers.pop_due(now)
    }

    /// Frees a flow that [`transmit`](Self::transmit) reported closed.
    pub fn release(&mut self, flow: FlowId) {
        if matches!(self.flows.state(flow), State::Closed) {
            self.timers.cancel(flow);
            self.flows.remove(flow);
        }
    }

    /// Does a frame's protocol work. `rest` is what follows its head. The head may be changed.
    #[inline]
    pub fn handle(
        &mut self,
        now: Instant,
        route: &Route,
        frame: &mut Frame,
        rest: &(impl Payload + ?Sized),
    ) -> Verdict {
        match (route.socket, frame.layout.kind) {
            (Socket::Flow(flow, leg), _) => self.handle_segment(now, flow, leg, frame, rest),
            (Socket::Shared(SharedQueue::Listener | SharedQueue::Unknown), _) => {
                self.handle_stray(now, route, frame, rest)
            }
            _ if frame.layout.is_tagged() => Verdict::Forward,
            (_, Kind::Icmp) => self.handle_icmp(now, route, frame, rest),
            (_, Kind::TcpFragment) => {
                if let Some((flow, _)) = self.flows.find_frame(route.ingress, route.target, frame) {
                    self.leave_irregular(now, flow);
                }
                Verdict::Forward
            }
            _ => Verdict::Forward,
        }
    }

    /// Runs a flow's timers and sends what it has to send, stopping soon after `budget` bytes.
    pub fn transmit(
        &mut self,
        now: Instant,
        flow: FlowId,
        budget: u32,
        links: &mut impl Links,
    ) -> FlowStatus {
        let mut status = FlowStatus::default();
        let offloads = Leg::BOTH.map(|leg| self.ports[self.flows.port(flow, leg).index()].offloads);
        if let Some((connection, mut context)) = self.connection(now, flow) {
            let fate = connection.transmit(&mut context, offloads, budget, links, &mut status);
            self.settle(now, flow, fate);
        }
        let deadline = match self.flows.get(flow) {
            (record, State::Terminated(state)) => {
                let connection = self.awake.get(now, flow, record, state);
                self.timers.no_later_than(flow, connection.deadline(now, record, &status));
                if let Some(dormant) = connection.rest(now, record) {
                    self.awake.remove(state, &mut self.shared);
                    *state = Terminated::Dormant(dormant);
                }
                return status;
            }
            (_, State::Opening(handshake)) => handshake.deadline(),
            (_, State::Switched(switched)) => switched.expires,
            (_, State::Closed) => now,
            (_, State::Free) => return status,
        };
        status.closed = now >= deadline;
        if status.closed {
            self.set_state(flow, State::Closed);
        } else {
            self.timers.no_later_than(flow, deadline);
        }
        status
    }

    fn handle_segment(
        &mut self,
        now: Instant,
        flow: FlowId,
        leg: Leg,
        frame: &Frame,
        rest: &(impl Payload + ?Sized),
    ) -> Verdict {
        let flags = Flags::of(frame.transport());
        let terminated = match self.flows.get(flow).1 {
            State::Switched(switched) if !flags.is_first_syn() => {
                switched.fin[leg] |= flags.has(Flags::FIN);
                let over = flags.has(Flags::RST) || switched.fin == [true; 2];
                switched.expires = now + if over { SWITCHED_LINGER } else { SWITCHED_IDLE };
                return Verdict::Forward;
            }
            state => matches!(state, State::Terminated(_)),
        };
        if frame.layout.extended && !flags.has(Flags::SYN) {
            self.leave_irregular(now, flow);
        }
        if !frame.tcp_checksum_holds(rest) {
            return if terminated { Verdict::Drop(DropReason::Checksum) } else { Verdict::Forward };
        }
        let segment = Segment::parse(frame);
        if !terminated && !self.watch_handshake(now, flow, leg, &segment) {
            return Verdict::Forward;
        }
        let Some((connection, mut context)) = self.connection(now, flow) else {
            return Verdict::Forward;
        };
        let (verdict, fate) = connection.handle(&mut context, leg, &segment, rest);
        if let Fate::Reopened(syn) = fate {
            self.set_state(flow, State::Opening(Handshake::new(leg.other(), syn)));
            self.watch_handshake(now, flow, leg, &segment);
        }
        self.settle(now, flow, fate);
        // The third segment of the handshake passes end to end too, unless it brings data.
        if !terminated && segment.seq_len() == 0 { Verdict::Forward } else { verdict }
    }

    /// Returns whether the segment completed a handshake, and the connection was taken over.
    fn watch_handshake(&mut self, now: Instant, flow: FlowId, leg: Leg, segment: &Segment) -> bool {
        let (record, State::Opening(handshake)) = self.flows.get(flow) else {
            if segment.flags.is_first_syn() {
                self.set_state(flow, State::Opening(Handshake::new(leg, Syn::new(now, segment))));
            }
            return false;
        };
        let guest = PortId(record.ports[Leg::Guest]);
        let config = self.ports[guest.index()].config;
        let reason = match handshake.observe(now, leg, segment, &mut record.ends[leg]) {
            Progress::Pending => return false,
            Progress::Refused => {
                self.set_state(flow, State::Closed);
                return false;
            }
            Progress::Switch(reason) => reason,
            Progress::Complete if record.ports[Leg::Wire] != PortId::UPLINK.0 => {
                SwitchReason::Local
            }
            Progress::Complete if !config.offload => SwitchReason::OffloadOff,
            Progress::Complete if self.shared.pool.room(guest) < LEAST_ROOM => {
                SwitchReason::NoMemory
            }
            Progress::Complete => {
                let dormant = Dormant::take_over(now, record, handshake, segment, config);
                self.set_state(flow, State::Terminated(Terminated::Dormant(dormant)));
                self.ports[guest.index()].counters.takeovers += 1;
                return true;
            }
        };
        self.switch(now, flow, reason);
        false
    }

    /// A segment whose flow did not exist when it was classified.
    fn handle_stray(
        &mut self,
        now: Instant,
        route: &Route,
        frame: &Frame,
        rest: &(impl Payload + ?Sized),
    ) -> Verdict {
        let found = self.flows.find_frame(route.ingress, route.target, frame).or_else(|| {
            let new = route.socket == Socket::Shared(SharedQueue::Listener);
            new.then(|| self.add_flow(route.ingress, route.target, frame)).flatten()
        });
        let Some((flow, leg)) = found else { return Verdict::Forward };
        let verdict = self.handle_segment(now, flow, leg, frame, rest);
        let deadline = match self.flows.state(flow) {
            State::Opening(handshake) => handshake.deadline(),
            _ => now,
        };
        self.timers.no_later_than(flow, deadline);
        verdict
    }

    fn handle_icmp(
        &mut self,
        now: Instant,
        route: &Route,
        frame: &mut Frame,
        rest: &(impl Payload + ?Sized),
    ) -> Verdict {
        let Some(message) = TooBig::parse(frame, rest) else { return Verdict::Forward };
        let found = self.flows.find(route.ingress, route.target, |leg| message.key(frame, leg));
        let Some((flow, leg)) = found else { return Verdict::Forward };
        self.timers.no_later_than(flow, now);
        self.connection(now, flow).map_or(Verdict::Forward, |(connection, mut context)| {
            connection.handle_too_big(&mut context, leg, &message, frame)
        })
    }

    /// A terminated flow, with what it works on.
    fn connection(
        &mut self,
        now: Instant,
        flow: FlowId,
    ) -> Option<(&mut Connection, Context<'_, 'a>)> {
        let (record, State::Terminated(state)) = self.flows.get(flow) else { return None };
        let connection = self.awake.get(now, flow, record, state);
        let counters = &mut self.ports[usize::from(record.ports[Leg::Guest])].counters;
        Some((connection, self.shared.context(now, record, counters)))
    }

    /// Gives a connection whose handshake was missed a record, and so a receive queue.
    pub(crate) fn track_unseen(
        &mut self,
        now: Instant,
        ingress: PortId,
        target: Target,
        frame: &Frame,
    ) -> Option<(FlowId, Leg)> {
        let Target::Port(far) = target else { return None };
        let key = FlowKey::new(Leg::Guest, frame.addresses(), frame.transport());
        let flow = self
            .flows
            .find_key(&key)
            .is_none()
            .then(|| self.flows.insert(key, [ingress, far]))??;
        self.switch(now, flow, SwitchReason::Unseen);
        self.timers.no_later_than(flow, now + SWITCHED_IDLE);
        Some((flow, Leg::Guest))
    }

    fn add_flow(&mut self, ingress: PortId, target: Target, syn: &Frame) -> Option<(FlowId, Leg)> {
        let egress = match target {
            Target::Port(port) => port,
            // A wrong guess only means that the SYN-ACK matches no flow.
            Target::Flood => {
                self.macs.last_port(Station::new(0, &syn.head()[..6])).unwrap_or(PortId::UPLINK)
            }
        };
        if egress == ingress {
            return None;
        }
        let (leg, ports) = match ingress {
            PortId::UPLINK => (Leg::Wire, [egress, ingress]),
            _ => (Leg::Guest, [ingress, egress]),
        };
        let key = FlowKey::new(leg, syn.addresses(), syn.transport());
        if self.flows.find_key(&key).is_some() {
            return None;
        }
        let flow = self.flows.insert(key, ports);
        if flow.is_none() {
            let counters = &mut self.ports[ports[Leg::Guest].index()].counters;
            counters.switched_by[SwitchReason::NoMemory as usize] += 1;
        }
        Some((flow?, leg))
    }

    /// A flow has a fragment, or a segment with IP options.
    fn leave_irregular(&mut self, now: Instant, flow: FlowId) {
        if let Some((connection, _)) = self.connection(now, flow) {
            connection.bypassed(now, SwitchReason::IpOptions);
            self.timers.no_later_than(flow, now);
        } else if let State::Opening(_) = self.flows.state(flow) {
            self.switch(now, flow, SwitchReason::IpOptions);
        }
    }

    fn settle(&mut self, now: Instant, flow: FlowId, fate: Fate) {
        match fate {
            Fate::Continues | Fate::Reopened(_) => {}
            Fate::Closed => self.set_state(flow, State::Closed),
            Fate::HandedBack(reason) => self.switch(now, flow, reason),
        }
    }

    fn switch(&mut self, now: Instant, flow: FlowId, reason: SwitchReason) {
        let (record, state) = self.flows.get(flow);
        let fin =
            record.ledgers.map(|ledger| matches!(state, State::Terminated(_)) && ledger.fin != 0);
        self.set_state(flow, State::Switched(Switched { fin, expires: now + SWITCHED_IDLE }));
        self.for_guests(flow, |counters| counters.switched_by[reason as usize] += 1);
    }

    /// The one place where a flow's state changes, so that buffers and gauges follow it.
    fn set_state(&mut self, flow: FlowId, new: State) {
        let gauges = |state: &State| {
            [matches!(state, State::Terminated(_)), matches!(state, State::Switched(_))]
                .map(u32::from)
        };
        let (record, state) = self.flows.get(flow);
        let (was, is) = (gauges(state), gauges(&new));
        commit();
        record.terminated = is[0] as u8;
        commit();
        if let State::Terminated(terminated) = state {
            self.awake.remove(terminated, &mut self.shared);
        }
        *state = new;
        self.for_guests(flow, |counters| {
            counters.terminated = counters.terminated + is[0] - was[0];
            counters.switched = counters.switched + is[1] - was[1];
        });
    }

    fn for_guests(&mut self, flow: FlowId, count: impl Fn(&mut PortCounters)) {
        for port in Leg::BOTH.map(|leg| self.flows.port(flow, leg)) {
            if port != PortId::UPLINK {
                count(&mut self.ports[port.index()].counters);
            }
        }
    }
}
