//! What a frame does to its flow: it starts one, completes a handshake, or goes to a connection.

use super::connections::Terminated;
use super::flows::Flows;
use super::resetting::Resetting;
use super::switched::Finding;
use super::table::State;
use super::{moves, review};
use crate::bridge::Bridge;
use crate::bridge::fdb::Station;
use crate::counters::{DropReason, MoveBackReason, SwitchReason};
use crate::frame::{Frame, Kind, Payload};
use crate::icmp::IcmpError;
use crate::ids::{FlowId, Leg};
use crate::key::FlowKey;
use crate::port::PortId;
use crate::relay::dormant::Dormant;
use crate::relay::handshake::{Handshake, Progress, Syn};
use crate::relay::input::Input;
use crate::relay::state::Fate;
use crate::route::{Route, SharedQueue, Socket, Target, Verdict};
use crate::tcp::segment::{Flags, Segment};
use crate::time::Instant;

/// What systems start a packet's hop limit at. A packet with another has probably been forwarded.
const INITIAL_HOP_LIMITS: [u8; 3] = [64, 128, 255];

/// The protocol work of one frame.
pub struct Receive<'r, 'a> {
    pub flows: &'r mut Flows<'a>,
    pub bridge: &'r mut Bridge,
}

impl Receive<'_, '_> {
    #[inline]
    pub fn handle(
        &mut self,
        now: Instant,
        route: &Route,
        frame: &mut Frame,
        rest: &(impl Payload + ?Sized),
    ) -> Verdict {
        match (route.socket, frame.layout.kind) {
            (Socket::Flow(flow, leg), _) => {
                self.handle_segment(now, (flow, leg), route, frame, rest)
            }
            (
                Socket::Listener(_) | Socket::Shared(SharedQueue::Listener | SharedQueue::Unknown),
                _,
            ) => self.handle_flowless(now, route, frame, rest),
            _ if frame.layout.is_tagged() => Verdict::Forward,
            (_, Kind::Icmp) => self.handle_icmp(now, route, frame, rest),
            (_, Kind::TcpFragment) => {
                if let Some((flow, leg)) =
                    self.flows.table.find_frame(route.ingress, route.target, frame)
                    && let Some((conn, cx)) = self.flows.connection(now, flow)
                {
                    Input::new(conn, cx).handle_fragment(leg, frame.transport());
                    self.flows.timers.no_later_than(flow, now);
                }
                Verdict::Forward
            }
            _ => Verdict::Forward,
        }
    }

    /// Does the work of a frame that is only passed on, and after which its flow has nothing to send.
    /// Returns false for any other, and has then done nothing.
    #[inline(always)]
    pub fn pass(&mut self, now: Instant, route: &Route, frame: &Frame) -> bool {
        let Socket::Flow(flow, leg) = route.socket else { return frame.layout.kind == Kind::Udp };
        let State::Switched(switched) = self.flows.table.get(flow).1 else { return false };
        let len = frame.size().saturating_sub(frame.layout.payload.into());
        Flags::of(frame.transport()).is_plain_ack() && switched.pass_unwatched(now, leg, len)
    }

    fn handle_segment(
        &mut self,
        now: Instant,
        (flow, leg): (FlowId, Leg),
        route: &Route,
        frame: &mut Frame,
        rest: &(impl Payload + ?Sized),
    ) -> Verdict {
        if let State::OnRings(_) = self.flows.table.state(flow)
            && let Some(verdict) =
                moves::receive(self.flows, self.bridge, now, (flow, leg), frame, rest)
        {
            return verdict;
        }
        let flags = Flags::of(frame.transport());
        let guest = self.flows.table.port(flow, Leg::Guest);
        let offload = self.bridge.ports[guest].takes_over();
        let terminated = match self.flows.table.get(flow) {
            (_, State::Switched(switched)) if !flags.is_first_syn() => {
                let could_return = switched.can_return();
                let len = frame.size().saturating_sub(frame.layout.payload.into());
                switched.on_payload(now, leg, len);
                if switched.pass(now, leg, flags, offload) {
                    self.watch_switched(now, flow, leg, frame, rest);
                } else if could_return && !switched.can_return() {
                    self.flows.entries.iter_mut().for_each(|entries| entries.erase(flow));
                }
                return Verdict::Forward;
            }
            (record, State::Resetting(resetting)) if !flags.has(Flags::SYN | Flags::RST) => {
                if frame.tcp_checksum_holds(rest) {
                    resetting.observe(record, leg, &Segment::parse(frame));
                }
                return Verdict::Drop(DropReason::Unacceptable);
            }
            (_, state) => matches!(state, State::Terminated(_)),
        };
        if !frame.tcp_checksum_holds(rest) {
            // With a source route, the sum is over another address.
            let is_damaged = terminated && !frame.layout.extended;
            return if is_damaged { Verdict::Drop(DropReason::Checksum) } else { Verdict::Forward };
        }
        let segment = Segment::parse(frame);
        if !terminated && flags.has(Flags::SYN) {
            let record = self.flows.table.get(flow).0;
            if flags.is_first_syn() {
                record.guest_is_server = (leg == Leg::Wire).into();
            }
            if leg == Leg::Guest {
                record.priority = (frame.tag() >> 12) as u8;
            }
        }
        if !terminated && !self.watch_handshake(now, flow, leg, &segment) {
            return Verdict::Forward;
        }
        let Some((conn, cx)) = self.flows.connection(now, flow) else {
            return Verdict::Forward;
        };
        let mut input = Input::new(conn, cx);
        let home = PortId(input.cx.record.ports[leg.other()]);
        let has_moved = matches!(route.target, Target::Port(port) if port != home);
        let (mut verdict, fate) = input.handle(leg, (&segment, rest), has_moved);
        // A bare ACK passes end to end too if it ends the handshake, or if the other end may have
        // moved. That end could be waiting for it, while tcps has nothing to find it with.
        if (!terminated || has_moved)
            && verdict == Verdict::Consumed
            && segment.seq_len() == 0
            && !flags.has(Flags::RST)
        {
            verdict = input.forward(leg, &segment);
        }
        let is_diverted = has_moved
            && !matches!(route.target, Target::Port(port) if self.bridge.ports.is_uplink(port) && self.bridge.ports.is_uplink(home));
        if is_diverted && verdict == Verdict::Forward && !input.may_divert(leg, &segment) {
            verdict = Verdict::Drop(DropReason::Unacceptable);
        }
        let narrowed = input.narrowed;
        if let Fate::Reopened(syn) = fate {
            self.flows.set_state(flow, State::Opening(Handshake::new(leg.other(), syn)));
            self.watch_handshake(now, flow, leg, &segment);
        }
        if matches!(fate, Fate::Closed) {
            review::on_end(self.flows, self.bridge, now, flow);
        }
        self.flows.settle(now, flow, fate);
        if let Some(window) = narrowed {
            frame.set_tcp_window(window);
        }
        verdict
    }

    fn watch_switched(
        &mut self,
        now: Instant,
        flow: FlowId,
        leg: Leg,
        frame: &Frame,
        rest: &(impl Payload + ?Sized),
    ) {
        let has_room = self.flows.has_room_for(self.flows.table.port(flow, Leg::Guest));
        let (record, State::Switched(switched)) = self.flows.table.get(flow) else { return };
        if frame.layout.extended || !frame.tcp_checksum_holds(rest) {
            return;
        }
        let (guest, segment) = (PortId(record.ports[Leg::Guest]), Segment::parse(frame));
        let is_remote = !self.bridge.ports.is_uplink(guest)
            && self.bridge.ports.is_uplink(PortId(record.ports[Leg::Wire]));
        match switched.observe(now, record, leg, &segment) {
            Finding::CanReturn if is_remote && has_room => {
                // What is on its way now may still arrive, as far as the windows allow.
                let passed = record.ledgers.map(|ledger| ledger.edge);
                let dormant = Dormant::resume(now, record, self.bridge.ports[guest].config, passed);
                self.flows.take_over(flow, dormant, self.bridge.ports[guest].config.identity);
            }
            Finding::BytesLost => {
                let mut resetting = Resetting::new(now, record);
                resetting.observe(record, leg, &segment);
                self.flows.set_state(flow, State::Resetting(resetting));
            }
            Finding::CanReturn | Finding::Nothing => {}
        }
    }

    /// Returns whether the segment completed a handshake, and the connection was taken over.
    fn watch_handshake(&mut self, now: Instant, flow: FlowId, leg: Leg, segment: &Segment) -> bool {
        let has_room = self.flows.has_room_for(self.flows.table.port(flow, Leg::Guest));
        let (record, State::Opening(handshake)) = self.flows.table.get(flow) else {
            if segment.flags.is_first_syn() {
                self.flows
                    .set_state(flow, State::Opening(Handshake::new(leg, Syn::new(now, segment))));
            }
            return false;
        };
        let guest = PortId(record.ports[Leg::Guest]);
        let config = self.bridge.ports[guest].config;
        let reason = match handshake.observe(now, leg, segment, &mut record.ends[leg]) {
            Progress::Pending => return false,
            Progress::Refused => {
                self.flows.set_state(flow, State::Closed);
                return false;
            }
            Progress::Switch(reason) => reason,
            Progress::Complete if !self.bridge.ports.is_uplink(PortId(record.ports[Leg::Wire])) => {
                SwitchReason::Local
            }
            Progress::Complete if !self.bridge.ports[guest].takes_over() => {
                SwitchReason::OffloadOff
            }
            Progress::Complete if !has_room => SwitchReason::NoMemory,
            Progress::Complete => {
                let dormant = Dormant::take_over(now, record, handshake, segment, config);
                if self.bridge.ports[guest].offloads_routed || self.is_guests_own(now, flow) {
                    self.flows.take_over(flow, dormant, config.identity);
                    return true;
                }
                SwitchReason::Routed
            }
        };
        self.flows.switch(now, flow, reason);
        false
    }

    /// Whether the guest's address in a flow is its own: the guest has sent from it without
    /// forwarding, or has claimed it by ARP or neighbour discovery.
    fn is_guests_own(&mut self, now: Instant, flow: FlowId) -> bool {
        let (record, guest) =
            (self.flows.table.record(flow), self.flows.table.port(flow, Leg::Guest));
        let (end, key) =
            (&record.ends[Leg::Guest], (record.key.domain(), record.key.end(Leg::Guest).ip()));
        if let (true, Some(&mac)) =
            (INITIAL_HOP_LIMITS.contains(&end.hop_limit), end.macs.last_chunk())
        {
            self.bridge.neighbours.learn(now, guest, key, mac);
        }
        self.bridge.neighbours.owner(key) == Some(guest)
    }

    /// A segment whose flow did not exist when it was classified.
    fn handle_flowless(
        &mut self,
        now: Instant,
        route: &Route,
        frame: &mut Frame,
        rest: &(impl Payload + ?Sized),
    ) -> Verdict {
        let found = self.flows.table.find_frame(route.ingress, route.target, frame).or_else(|| {
            let new = route.socket != Socket::Shared(SharedQueue::Unknown);
            new.then(|| self.add_flow(route.ingress, route.target, frame)).flatten()
        });
        let Some((flow, leg)) = found else {
            self.overhear(now, frame, rest);
            return Verdict::Forward;
        };
        let verdict = self.handle_segment(now, (flow, leg), route, frame, rest);
        let deadline = match self.flows.table.state(flow) {
            State::Opening(handshake) => handshake.deadline(),
            _ => now,
        };
        self.flows.timers.no_later_than(flow, deadline);
        verdict
    }

    fn handle_icmp(
        &mut self,
        now: Instant,
        route: &Route,
        frame: &mut Frame,
        rest: &(impl Payload + ?Sized),
    ) -> Verdict {
        let Some(message) = IcmpError::read(frame).filter(|_| frame.icmp_checksum_holds(rest))
        else {
            return Verdict::Forward;
        };
        let found =
            self.flows.table.find(route.ingress, route.target, |leg| message.key(frame, leg));
        let Some((flow, leg)) = found else { return Verdict::Forward };
        self.flows.timers.no_later_than(flow, now);
        if let State::OnRings(_) = self.flows.table.state(flow) {
            self.flows.move_back(now, flow, MoveBackReason::Path);
        }
        self.flows.connection(now, flow).map_or(Verdict::Forward, |(conn, cx)| {
            Input::new(conn, cx).handle_icmp(leg, &message, frame)
        })
    }

    fn add_flow(&mut self, ingress: PortId, target: Target, syn: &Frame) -> Option<(FlowId, Leg)> {
        let egress = match target {
            Target::Port(port) => port,
            // A wrong guess only means that the SYN-ACK matches no flow.
            Target::Flood => match self.bridge.fdb.last_seen(Station::destination(syn)) {
                Some((port, _)) => port,
                None => self.bridge.ports.uplinks_of(syn.network).next().unwrap_or(PortId::UPLINK),
            },
        };
        if egress == ingress
            || (self.bridge.ports.is_uplink(egress) && self.bridge.ports.is_uplink(ingress))
        {
            return None;
        }
        let (leg, ports) = match self.bridge.ports.is_uplink(ingress) {
            true => (Leg::Wire, [egress, ingress]),
            false => (Leg::Guest, [ingress, egress]),
        };
        let key = FlowKey::of_frame(leg, syn);
        if self.flows.table.find_key(&key).is_some() {
            return None;
        }
        let flow = self.flows.table.insert(key, ports);
        if flow.is_none() {
            let counters = &mut self.flows.counters[ports[Leg::Guest].index()];
            counters.switched_by[SwitchReason::NoMemory as usize] += 1;
        }
        Some((flow?, leg))
    }

    /// Shows a flow a segment of its own that passes between other ports.
    fn overhear(&mut self, now: Instant, frame: &Frame, rest: &(impl Payload + ?Sized)) {
        let is_reset = Flags::of(frame.transport()).has(Flags::RST);
        for leg in Leg::BOTH {
            let Some(flow) = self.flows.table.find_key(&FlowKey::of_frame(leg, frame)) else {
                continue;
            };
            let is_wanted = match self.flows.table.get(flow).1 {
                State::Switched(switched) if is_reset => {
                    self.flows.timers.no_later_than(flow, switched.expire_soon(now));
                    false
                }
                State::Terminated(Terminated::Awake(place)) => {
                    is_reset || self.flows.connections.at(*place).misses_acks(leg)
                }
                _ => is_reset,
            };
            if is_wanted
                && frame.tcp_checksum_holds(rest)
                && let Some((conn, cx)) = self.flows.connection(now, flow)
            {
                let (mut input, segment) = (Input::new(conn, cx), Segment::parse(frame));
                match is_reset {
                    true => input.overhear_reset(leg, &segment),
                    false => input.overhear(leg, &segment),
                }
                self.flows.timers.no_later_than(flow, now);
            }
        }
    }
}
