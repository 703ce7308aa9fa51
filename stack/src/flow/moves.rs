//! Moves a flow to [socket rings](crate::rings), serves it there, and moves it back.
//!
//! A flow that has moved back is switched, and is taken over again as soon as both ends speak.

use super::connections::Terminated;
use super::flows::Flows;
use super::review;
use super::table::State;
use crate::bridge::Bridge;
use crate::counters::{DropReason, MoveBackReason};
use crate::frame::{Frame, GsoKind, Payload};
use crate::ids::{FlowId, Leg};
use crate::port::{Links, PortId};
use crate::relay::context::Context;
use crate::relay::moving;
use crate::relay::state::Moving;
use crate::rings::channel::News;
use crate::rings::connection::{Outcome, RingConnection, Rings};
use crate::rings::input;
use crate::rings::layout::{GuestState, HostState};
use crate::rings::output::Output;
use crate::route::Verdict;
use crate::status::FlowStatus;
use crate::tcp::segment::{Flags, Segment};
use crate::time::Instant;

/// Takes a terminated flow one step towards its guest's rings.
#[inline]
pub fn advance(flows: &mut Flows, now: Instant, flow: FlowId) {
    let guest = flows.table.port(flow, Leg::Guest);
    let candidate = flows.table.candidate(flow);
    match candidate.slot {
        None if flows.channels.get(guest).is_none() => {}
        None if !candidate.is_due() => candidate.turns += 1,
        None => offer(flows, now, flow, guest),
        Some((port, slot)) => {
            if let Err(reason) = follow_offer(flows, now, flow, port, slot) {
                flows.move_back(now, flow, reason);
            }
        }
    }
}

#[cold]
fn offer(flows: &mut Flows, now: Instant, flow: FlowId, guest: PortId) {
    let is_plain = flows.connection(now, flow).is_some_and(|(conn, cx)| {
        moving::is_plain(conn, cx.record) && cx.uplinks.contains(PortId(cx.record.ports[Leg::Wire]))
    });
    let slot = is_plain.then(|| flows.channels.claim(guest, flow)).flatten();
    let candidate = flows.table.candidate(flow);
    (candidate.turns, candidate.slot) = (0, slot.map(|slot| (guest, slot)));
    let (Some(slot), Some(channel)) = (slot, flows.channels.get_mut(guest)) else { return };
    let ends = Leg::BOTH.map(|leg| flows.table.record(flow).key.end(leg));
    channel.page().slot(slot).set_ends(ends);
    channel.page().slot(slot).set_host(HostState::Offered);
    channel.tell(now, slot, News::URGENT);
    flows.connection(now, flow).into_iter().for_each(|(conn, _)| conn.moving = Moving::Offered);
}

#[cold]
fn follow_offer(
    flows: &mut Flows,
    now: Instant,
    flow: FlowId,
    port: PortId,
    index: u16,
) -> Outcome<()> {
    let Flows { table, connections, shared, counters, channels, .. } = flows;
    let (record, State::Terminated(state)) = table.get(flow) else { return Ok(()) };
    let channel = channels.get(port).ok_or(MoveBackReason::Device)?;
    let (conn, slot) = (connections.get(now, flow, record, state), channel.page().slot(index));
    if !moving::is_plain(conn, record) || record.ports[Leg::Guest] != port.0 {
        return Err(MoveBackReason::Closed);
    }
    match slot.guest()? {
        GuestState::Willing if moving::settle(conn, record) => slot.set_host(HostState::Invited),
        GuestState::None | GuestState::Willing => {}
        GuestState::Ready => {
            let block = slot.block();
            let cx = &mut shared.context(now, record, &mut counters[port.index()]);
            let sent = moving::hand_over(conn, cx, Rings::of(channel, index, block)?)?;
            slot.set_host(HostState::Running);
            let Terminated::Awake(place) = *state else { unreachable!("it has just been woken") };
            let end = moving::into_wire_end(connections.take(place), shared);
            let place = flows.on_rings.insert(RingConnection::new(now, end, block, record, sent));
            flows.set_state(flow, State::OnRings(place as u32));
            flows.counters[port.index()].moves_in += 1;
            flows
                .channels
                .get_mut(port)
                .into_iter()
                .for_each(|it| it.tell(now, index, News::URGENT));
        }
    }
    Ok(())
}

/// Takes a segment for a flow on rings, unless that moves back for it.
#[inline]
pub fn receive(
    flows: &mut Flows,
    bridge: &Bridge,
    now: Instant,
    (flow, leg): (FlowId, Leg),
    frame: &Frame,
    rest: &(impl Payload + ?Sized),
) -> Option<Verdict> {
    let outcome = with_rings(flows, now, flow, |conn, mut cx, rings| match leg {
        // The guest has sent it before it parked its socket, and has these bytes in its ring too.
        Leg::Guest => Ok(Verdict::Consumed),
        Leg::Wire if !frame.layout.extended && !frame.tcp_checksum_holds(rest) => {
            Ok(Verdict::Drop(DropReason::Checksum))
        }
        Leg::Wire => input::handle(conn, &mut cx, rings, (&Segment::parse(frame), rest)),
    });
    let Err(reason) = outcome else { return outcome.ok() };
    // The filter has not seen the guest's window move, so it has taken a close for a forgery.
    let (segment, inbound) = (Segment::parse(frame), &flows.table.record(flow).ledgers[Leg::Wire]);
    let is_reset = segment.flags.has(Flags::RST) && segment.seq == inbound.received;
    let is_fin =
        segment.flags.has(Flags::FIN) && segment.seq.is_within(inbound.delivered, inbound.edge);
    if leg == Leg::Wire && (is_reset || is_fin) {
        review::on_close(flows, bridge, now, flow, is_reset);
    }
    flows.move_back(now, flow, reason);
    None
}

/// Sends what a flow on rings has to send.
#[inline]
pub fn transmit(
    flows: &mut Flows,
    bridge: &Bridge,
    (now, flow): (Instant, FlowId),
    (budget, status): (u32, &mut FlowStatus),
    links: &mut impl Links,
) {
    let uplink = &bridge.ports[flows.table.port(flow, Leg::Wire)];
    let outcome = with_rings(flows, now, flow, |conn, cx, rings| {
        if uplink.lacks_carrier {
            return Err(MoveBackReason::Path);
        }
        let kind = if cx.record.key.is_ipv6() { GsoKind::Tcp6 } else { GsoKind::Tcp4 };
        let mut output = Output { conn, cx, rings, links, status, budget };
        Ok((output.transmit(uplink.offloads.segment(kind))?, output.deadline()))
    });
    let (news, deadline) = match outcome {
        Ok(outcome) => outcome,
        Err(reason) => return flows.move_back(now, flow, reason),
    };
    let candidate = flows.table.candidate(flow);
    candidate.turns = candidate.turns.saturating_add(1);
    if let (Some(news), Some((port, slot))) = (news, candidate.slot) {
        flows.channels.get_mut(port).into_iter().for_each(|channel| channel.tell(now, slot, news));
    }
    flows.timers.no_later_than(flow, deadline);
}

#[inline]
fn with_rings<T>(
    flows: &mut Flows,
    now: Instant,
    flow: FlowId,
    work: impl FnOnce(&mut RingConnection, Context, Rings) -> Outcome<T>,
) -> Outcome<T> {
    let slot = flows.table.candidate(flow).slot;
    let (Some((port, slot)), (record, &mut State::OnRings(place))) = (slot, flows.table.get(flow))
    else {
        unreachable!("the flow is on rings")
    };
    let conn = &mut flows.on_rings[place as usize];
    let channel = flows.channels.get(port).ok_or(MoveBackReason::Device)?;
    let rings = Rings::of(channel, slot, conn.block)?;
    work(conn, flows.shared.context(now, record, &mut flows.counters[port.index()]), rings)
}
