//! The learning switch: whether a port may send a frame, and where the frame goes.

use std::sync::Arc;

use super::aliases::Aliases;
use super::antispoof;
use super::barriers::Barriers;
use super::fdb::{Fdb, Station};
use super::filters::Filters;
use super::flaps::Flaps;
use super::flood::FloodLimits;
use super::multicast::{self, Snooping};
use super::neighbours::{self, Neighbours};
use super::owners::Owners;
use super::ports::Ports;
use super::twins::Twins;
use super::vlan::{self, Vlans};
use crate::bit_set::VlanSet;
use crate::counters::DropReason;
use crate::filter::{Direction, Filter};
use crate::frame::{Frame, Kind, Offloads, Payload, long_headers};
use crate::ids::Domain;
use crate::port::{MAX_PORTS, Membership, PortConfig, PortId};
use crate::route::{Route, SharedQueue, Socket, Target};
use crate::shard::{self, Shard};
use crate::time::{Instant, MILLI, Micros, SECOND};

/// How long a guest's frame could take to come back through another uplink.
const LOOP_TIME: Micros = SECOND;
/// Other shards hear of one of a port's ARP or neighbour discovery frames in this time, and of this
/// much time's worth at once.
const CLAIM_INTERVAL: Micros = MILLI;
const CLAIM_BURST: Micros = 64 * MILLI;

pub struct Bridge {
    pub shard: Shard,
    pub ports: Ports,
    pub fdb: Fdb,
    pub flaps: Flaps,
    pub floods: FloodLimits,
    pub aliases: Aliases,
    pub neighbours: Neighbours,
    pub barriers: Barriers,
    pub filters: Filters,
    pub snooping: Snooping,
    pub twins: Twins,
    pub vlans: Vlans,
    /// The MAC addresses that ports are pinned to, [untagged](Station::untagged) and sorted.
    pinned: Vec<(Station, PortId)>,
    owners: Owners,
}

impl Bridge {
    pub fn new(shard: Shard) -> Self {
        let (ports, pinned) = (Ports::new(), Vec::with_capacity(MAX_PORTS));
        Self {
            shard,
            ports,
            fdb: Fdb::new(),
            flaps: Flaps::default(),
            floods: FloodLimits::new(),
            aliases: Aliases::new(),
            neighbours: Neighbours::new(),
            barriers: Barriers::default(),
            filters: Filters::new(),
            snooping: Snooping::new(),
            twins: Twins::new(),
            vlans: Vlans::new(),
            pinned,
            owners: Owners::new(),
        }
    }

    /// Adds or changes a port, and returns how it was set up before.
    pub fn configure(&mut self, id: PortId, config: PortConfig) -> PortConfig {
        let old = self.ports.configure(id, config);
        self.index_ports(self.ports[id].network);
        if (old.vlan, old.pins) != (config.vlan, config.pins) {
            self.forget_misplaced();
        }
        old
    }

    /// Returns whether the port's trunk has lost a VLAN.
    pub fn set_membership(&mut self, id: PortId, membership: &Membership) -> bool {
        let Membership { network, mut trunk, is_isolated, is_uplink, is_suspended } = *membership;
        trunk.remove(0);
        self.ports.uplinks.set(id, is_uplink);
        self.ports[id].is_suspended = is_suspended;
        self.barriers.set_suspended(id, is_suspended);
        let (port, old) = (&mut self.ports[id], self.vlans.trunk(id));
        (port.network, port.is_isolated, port.is_trunk) =
            (network, is_isolated, trunk != VlanSet::EMPTY);
        port.update_restriction();
        if trunk != old {
            self.vlans.set_trunk(id, trunk);
            self.index_ports(network);
            self.forget_misplaced();
        }
        trunk | old != trunk
    }

    /// Keeps a share of each table for every port and uplink.
    pub fn reserve_for_ports(&mut self) {
        let (mut all, mut count) = ([PortId::GONE; MAX_PORTS], 0);
        for port in self.ports.wires.iter().chain(&self.ports.guests).copied() {
            (all[count], count) = (port, count + 1);
        }
        self.fdb.shares.reserve_for(&all[..count]);
        self.snooping.reserve_for(&all[..count], &self.ports.wires);
        self.neighbours.reserve_for(&self.ports.wires);
    }

    pub fn set_filter(&mut self, id: PortId, filter: Option<Arc<Filter>>) -> Option<Arc<Filter>> {
        self.ports[id].has_filter = filter.is_some();
        self.ports[id].update_restriction();
        self.filters.replace(id, filter)
    }

    pub fn remove(&mut self, id: PortId) {
        let network = self.ports[id].network;
        self.filters.replace(id, None);
        self.vlans.set_trunk(id, VlanSet::EMPTY);
        self.barriers.set_suspended(id, false);
        self.twins.forget(id);
        self.ports.remove(id);
        self.forget_addresses(id);
        self.neighbours.forget(id);
        self.index_ports(network);
    }

    pub fn set_device(&mut self, id: PortId, offloads: Option<Offloads>) {
        self.flaps.forget(id);
        let port = &mut self.ports[id];
        if offloads.is_some() && !port.is_running {
            self.snooping.on_start(id);
        }
        (port.is_running, port.offloads) = (offloads.is_some(), offloads.unwrap_or(port.offloads));
    }

    pub fn set_carrier(&mut self, id: PortId, has_carrier: bool) {
        self.ports[id].lacks_carrier = !has_carrier;
        if !has_carrier {
            self.forget_addresses(id);
        }
    }

    pub fn forget_addresses(&mut self, id: PortId) {
        self.fdb.forget(|_, port| port == id);
        self.aliases.forget(id);
        self.snooping.forget(id);
    }

    /// Whether pins or filters would look beyond a frame's head.
    #[inline]
    pub fn needs_rest(&self, ingress: PortId, frame: &Frame) -> bool {
        long_headers::are_long(frame)
            && (self.ports[ingress].config.pins.are_set() || !self.filters.is_empty())
    }

    #[inline]
    pub fn admit(
        &mut self,
        now: Instant,
        ingress: PortId,
        frame: &mut Frame,
        rest: Option<&(impl Payload + ?Sized)>,
    ) -> Result<Route, DropReason> {
        let port = &self.ports[ingress];
        frame.network = port.network;
        if port.is_restricted && port.is_suspended {
            return Err(DropReason::Suspended);
        }
        if frame.layout.is_tagged() {
            self.vlans.admit_tagged(ingress, &self.ports, frame)?;
        } else if port.is_restricted {
            frame.set_vlan(port.config.vlan);
        }
        if port.is_restricted && port.config.pins.are_set() {
            let is_in_reach = |id| self.vlans.carries(id, &self.ports[id], frame.domain().vlan);
            let is_taken =
                |ip, length| self.owners.has_narrower(port.network, (ip, length), is_in_reach);
            long_headers::read(frame, rest, |it| {
                antispoof::check(&port.config.pins, is_taken, frame, it)
            })?;
        }
        let (source, destination) = (Station::source(frame), Station::destination(frame));
        let (found, mut announce) = match self.fdb.recall(now, ingress, source, destination) {
            Some(found) => (found, false),
            None => match self.learn(now, ingress, source) {
                Ok(announce) => (self.fdb.find(now, ingress, source, destination), announce),
                Err(reason) => return self.admit_echo(ingress, frame).ok_or(reason),
            },
        };
        if matches!(frame.layout.kind, Kind::Control | Kind::Icmp) {
            announce |= self.learn_claim(now, ingress, frame) && self.may_announce(now, ingress);
        }
        let target = match found {
            // Nothing goes from one uplink to another, so several cannot make a loop.
            Some(port)
                if port == ingress
                    || (self.ports.is_uplink(port) && self.ports.is_uplink(ingress)) =>
            {
                return Err(DropReason::NotForUs);
            }
            Some(_) if source == destination => return Err(DropReason::NotForUs),
            Some(port) if self.ports.are_apart(ingress, port) => return Err(DropReason::Isolated),
            Some(port) if vlan::would_hop(frame, &self.ports[port]) => {
                return Err(DropReason::ForgedVlan);
            }
            Some(port) => Target::Port(port),
            None if is_link_local(frame) || source == destination => {
                return Err(DropReason::NotForUs);
            }
            // Its limit depends on who has asked for it, which is looked at later.
            None if multicast::is_stream(frame) => Target::Flood,
            None if self.aliases.ports_of(destination).is_some() => Target::Flood,
            None => self.flood(now, ingress, frame)?,
        };
        let owner = match target {
            Target::Port(port) if self.ports.is_uplink(ingress) => port,
            _ => ingress,
        };
        let socket = Socket::Shared(SharedQueue::Forwarding);
        let mut route = Route { ingress, target, owner, socket, announce, sign: None };
        if self.shard.count > 1 {
            let shard = self.steer(&route, frame);
            if shard != self.shard.index {
                route.socket = Socket::Elsewhere(shard);
            }
        }
        Ok(route)
    }

    /// Judges an admitted frame by the barriers and the filters of its ports. One that is flooded meets
    /// those of its destinations [later](super::spread). A refusal names the port that it counts for.
    #[inline]
    pub fn filter(
        &self,
        now: Instant,
        route: &Route,
        frame: &Frame,
        rest: Option<&(impl Payload + ?Sized)>,
    ) -> Result<(), (PortId, DropReason)> {
        if self.barriers.are_set() {
            self.barriers.check(route, frame)?;
        }
        if self.filters.is_empty() {
            return Ok(());
        }
        long_headers::read(frame, rest, |headers| {
            let check = |port: PortId, direction: Direction| {
                let check = |it: &Filter| it.check_headers(now, direction, frame, headers);
                self.filters.of(port).map_or(Ok(()), check).map_err(|reason| (port, reason))
            };
            check(route.ingress, Direction::Out)?;
            if let Target::Port(to) = route.target { check(to, Direction::In) } else { Ok(()) }
        })
    }

    pub fn hear_of(&mut self, now: Instant, port: PortId, frame: &Frame) {
        self.fdb.learn(now, Station::source(frame), port, &self.ports.uplinks);
        self.learn_claim(now, port, frame);
    }

    #[inline]
    pub fn floods_to(&self, ingress: PortId, frame: &Frame, port: PortId) -> bool {
        let is_in_reach = match self.ports.is_uplink(port) {
            true => !self.ports.is_uplink(ingress),
            false => port != ingress && self.vlans.reaches(frame, port, &self.ports[port]),
        };
        is_in_reach
            && !self.ports.are_apart(ingress, port)
            && !self.ports[port].is_suspended
            && !frame.excluded.as_ref().is_some_and(|excluded| excluded.contains(port.index()))
    }

    /// Fails if an address is pinned to another port, or a guest's own frame has come back.
    pub fn check_source(
        &self,
        now: Instant,
        port: PortId,
        source: Station,
    ) -> Result<(), DropReason> {
        if source.is_group() || source.is_zero() {
            return Err(DropReason::Malformed);
        }
        // A guest that is not running may have moved to another host.
        let is_running = |guest: PortId| self.ports[guest].is_running;
        if let Some(owner) = owner_of(source, &self.pinned, &self.vlans, &self.ports)
            && owner != port
            && (!self.ports.is_uplink(port) || is_running(owner))
        {
            return Err(DropReason::ForgedMac);
        }
        if let Some((home, seen)) = self.fdb.last_seen(source)
            && (self.ports.is_uplink(port) && self.ports.has_several_uplinks(port))
            && (!self.ports.is_uplink(home) && is_running(home) && now < seen + LOOP_TIME)
        {
            return Err(DropReason::Looped);
        }
        Ok(())
    }

    /// A guest's broadcast that has come back shows which uplinks are [twins](super::twins). So it
    /// goes on to the first shard, and is dropped there.
    #[cold]
    fn admit_echo(&self, ingress: PortId, frame: &Frame) -> Option<Route> {
        let socket = match self.shard.index {
            0 => Socket::Shared(SharedQueue::Forwarding),
            _ => Socket::Elsewhere(0),
        };
        let route = Route {
            ingress,
            target: Target::Flood,
            owner: ingress,
            socket,
            announce: false,
            sign: None,
        };
        (self.ports.is_uplink(ingress)
            && frame.is_for_group()
            && self.ports.has_several_uplinks(ingress))
        .then_some(route)
    }

    fn index_ports(&mut self, network: u8) {
        self.vlans.update(&self.ports, network);
        self.owners.update(&self.ports);
        self.pinned.clear();
        for &guest in &self.ports.guests {
            let domain = Domain { network: self.ports[guest].network, vlan: 0 };
            let mac = self.ports[guest].config.pins.mac;
            self.pinned.extend(mac.map(|mac| (Station::new(domain, &mac), guest)));
        }
        self.pinned.sort_unstable_by_key(|&(station, _)| station);
    }

    fn forget_misplaced(&mut self) {
        let Self { fdb, pinned, vlans, ports, .. } = self;
        fdb.forget(|station, port| {
            (!ports.is_uplink(port) && !vlans.fits(port, &ports[port], station.vlan()))
                || owner_of(station, pinned, vlans, ports).is_some_and(|owner| owner != port)
        });
    }

    /// Returns whether the frame claims an address.
    fn learn_claim(&mut self, now: Instant, port: PortId, frame: &Frame) -> bool {
        let claim = neighbours::claim(frame);
        claim.inspect(|&(ip, mac)| self.neighbours.learn(now, port, (frame.domain(), ip), mac));
        self.aliases.learn(port, frame) || claim.is_some()
    }

    fn may_announce(&mut self, now: Instant, port: PortId) -> bool {
        let paid_at = &mut self.ports[port].claims_paid_at;
        let may = self.shard.count > 1 && *paid_at <= now + CLAIM_BURST;
        if may {
            *paid_at = now.max(*paid_at) + CLAIM_INTERVAL;
        }
        may
    }

    /// Returns whether the other shards should hear of it.
    fn learn(&mut self, now: Instant, port: PortId, source: Station) -> Result<bool, DropReason> {
        if let Some(announce) = self.fdb.refresh(now, source, port) {
            return Ok(announce);
        }
        self.check_source(now, port, source)?;
        if let Some((home, _)) = self.fdb.last_seen(source)
            && !(self.ports.is_uplink(home) && self.ports.is_uplink(port))
        {
            self.flaps.on_move(now, source, [home, port]);
        }
        Ok(self.fdb.learn(now, source, port, &self.ports.uplinks))
    }

    /// Beyond its limit, a frame still goes to the one port where it is most likely wanted.
    fn flood(
        &mut self,
        now: Instant,
        ingress: PortId,
        frame: &Frame,
    ) -> Result<Target, DropReason> {
        let to = Station::destination(frame);
        if self.floods.allow(now, ingress, frame, &self.ports) {
            return Ok(Target::Flood);
        }
        match self.fdb.last_seen(to) {
            Some((port, _)) if self.ports.is_uplink(port) != self.ports.is_uplink(ingress) => {
                Some(port)
            }
            _ if !self.ports.is_uplink(ingress) && !to.is_group() => {
                self.ports.uplink_after(ingress)
            }
            _ => None,
        }
        .map(Target::Port)
        .ok_or(DropReason::FloodLimit)
    }

    /// The shard of a frame's socket.
    fn steer(&self, route: &Route, frame: &Frame) -> u8 {
        let Some(hash) = shard::of_frame(frame).filter(|_| !frame.is_for_group()) else { return 0 };
        let guest = match (self.ports.is_uplink(route.ingress), route.target) {
            (true, Target::Port(port)) => port,
            (true, Target::Flood) => match self.fdb.last_seen(Station::destination(frame)) {
                Some((port, _)) => port,
                None => return 0,
            },
            // Only a connection has state that its frames must find.
            (false, _) if matches!(frame.layout.kind, Kind::Udp | Kind::Fragment) => {
                return self.shard.index;
            }
            (false, Target::Port(port)) if !self.ports.is_uplink(port) => {
                PortId(port.0.min(route.ingress.0))
            }
            (false, _) => route.ingress,
        };
        self.shard.of_flow(guest, self.ports[guest].config.queues, hash)
    }
}

/// Whether it is for the device at the other end of a cable, as PAUSE, LACP, 802.1X and LLDP are. A
/// guest's would disturb the host's own link. As on a Linux bridge without STP, STP passes.
fn is_link_local(frame: &Frame) -> bool {
    matches!(frame.head()[..6], [0x01, 0x80, 0xc2, 0, 0, 1..=15])
}

/// The port that is pinned to an address, in that address's VLAN.
fn owner_of(
    station: Station,
    pinned: &[(Station, PortId)],
    vlans: &Vlans,
    ports: &Ports,
) -> Option<PortId> {
    let first = pinned.partition_point(|&(other, _)| other < station.untagged());
    let owners = pinned[first..].iter().take_while(|&&(other, _)| other == station.untagged());
    owners.map(|&(_, port)| port).find(|&port| vlans.carries(port, &ports[port], station.vlan()))
}
