//! Which ports are left out when a frame is flooded.
//!
//! It is decided once for each frame. Broadcasts and multicasts are all served by the first shard,
//! so only that one needs to know the groups and the twins.

use super::fdb::Station;
use super::igmp::{self, Message};
use super::multicast::{self, Audience};
use super::switch::Bridge;
use crate::bit_set::PortSet;
use crate::counters::DropReason;
use crate::filter::Direction;
use crate::frame::{Frame, Payload, long_headers};
use crate::port::PortId;
use crate::time::Instant;

/// Marks those ports in the frame. Fails if it is to go nowhere.
pub fn spread(
    bridge: &mut Bridge,
    now: Instant,
    ingress: PortId,
    frame: &mut Frame,
    rest: &(impl Payload + ?Sized),
) -> Result<(), DropReason> {
    let may_be_doubled = frame.is_for_group() && bridge.ports.has_several_uplinks(ingress);
    if may_be_doubled && bridge.ports.is_uplink(ingress) {
        bridge.twins.on_arrival(now, ingress, frame)?;
        bridge.check_source(now, ingress, Station::source(frame))?;
    }
    let mut excluded = !wanted_by(bridge, now, ingress, frame, rest)?;
    if may_be_doubled && !bridge.ports.is_uplink(ingress) {
        excluded = excluded | bridge.twins.on_departure(now, &bridge.ports, frame);
    }
    if !bridge.filters.is_empty() {
        long_headers::read(frame, Some(rest), |headers| {
            for (port, filter) in bridge.filters.all() {
                if bridge.floods_to(ingress, frame, port)
                    && filter.check_headers(now, Direction::In, frame, headers).is_err()
                {
                    excluded.insert(port.index());
                }
            }
        });
    }
    frame.excluded = Some(excluded);
    Ok(())
}

fn wanted_by(
    Bridge { snooping, aliases, floods, ports, .. }: &mut Bridge,
    now: Instant,
    ingress: PortId,
    frame: &Frame,
    rest: &(impl Payload + ?Sized),
) -> Result<PortSet, DropReason> {
    let port = &ports[ingress];
    let mut is_within_limit = || floods.allow(now, ingress, frame, ports);
    if multicast::is_stream(frame) {
        let Audience { members, others } = snooping.audience(now, ingress, frame);
        if others == PortSet::EMPTY || is_within_limit() {
            return Ok(members | others);
        }
        snooping.on_overload(now, ingress, frame);
        return if members == PortSet::EMPTY { Err(DropReason::FloodLimit) } else { Ok(members) };
    }
    if let Some(named_by) = aliases.ports_of(Station::destination(frame)) {
        return Ok(if is_within_limit() { !PortSet::EMPTY } else { named_by | snooping.uplinks });
    }
    // A tenant that posed as the querier would decide what its neighbours get.
    let may_query = port.config.pins.ips[0].is_none();
    let is_report = frame.is_for_group()
        && frame.is_in_plain_vlan()
        && igmp::read(frame, rest, |message| {
            if may_query || !matches!(message, Message::Query(..)) {
                snooping.learn(now, ingress, frame, message);
            }
        });
    Ok(is_report.then(|| snooping.routers(frame)).flatten().unwrap_or(!PortSet::EMPTY))
}
