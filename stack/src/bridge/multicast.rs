//! Multicast snooping (RFC 4541): which ports have joined which groups.
//!
//! A group's members always get its stream, whatever the flood limit. Only a querier makes hosts
//! repeat their reports, so only with one is the table known to be whole, and the stream kept from
//! other guests. Without one it is flooded as well, as far as the limit allows.
//!
//! A port can have several members of a group, such as containers, so a leave alone ends nothing. The
//! port leaves when the next query for that group has had its time and no answer.

use std::net::IpAddr;

use hashbrown::HashMap;

use super::igmp::{self, Message};
use crate::bit_set::PortSet;
use crate::frame::{Frame, Kind};
use crate::ids::Domain;
use crate::port::PortId;
use crate::share::Shares;
use crate::time::{Instant, Micros, SECOND};

/// Memberships. A port beyond a limit is treated as if there were no querier.
const PORT_LIMIT: u32 = 512;
const TOTAL_LIMIT: usize = 8192;
const MAX_LINKS: usize = 1024;
/// The defaults of RFC 3376, 8.4 and 8.5.
const MEMBERSHIP_TIMEOUT: Micros = 260 * SECOND;
const QUERIER_TIMEOUT: Micros = 255 * SECOND;
/// What an answer may take beyond the time that its query allows.
const ANSWER_GRACE: Micros = SECOND;
/// How often the guests are asked for their groups, while a stream is over the flood limit.
const ASK_INTERVAL: Micros = 60 * SECOND;
const PIM: u8 = 103;

type Group = (Domain, IpAddr);
/// A domain, and whether IPv6 is meant.
type LinkKey = (Domain, bool);

#[derive(Clone, Copy)]
enum Member {
    /// It has reported the group at this time.
    Heard(Instant),
    /// Someone behind it has left the group at this time.
    Left(Instant),
    /// It has been asked since, and its answer is due at this time.
    Asked(Instant),
}

struct Link {
    /// The port whose frame has made it.
    payer: PortId,
    querier: Option<Querier>,
    /// When the latest query for all groups was sent, by anyone, and when its answers are due.
    query: Option<(Instant, Instant)>,
    ask_at: Instant,
}

struct Querier {
    /// When the answers to its first query were due.
    since: Instant,
    heard: Instant,
    /// The ports of queriers and multicast routers.
    routers: PortSet,
    /// The ports that may have groups which the table lacks. They will answer the next query.
    unknown: PortSet,
}

/// Who gets a frame of a stream.
pub struct Audience {
    pub members: PortSet,
    /// They get it within the flood limit.
    pub others: PortSet,
}

pub struct Snooping {
    pub uplinks: PortSet,
    groups: HashMap<Group, PortSet>,
    members: HashMap<(Group, PortId), Member>,
    links: HashMap<LinkKey, Link>,
    member_shares: Shares<4>,
    link_shares: Shares<4>,
    next_sweep: Instant,
    /// The link whose guests are to be asked, and whether its frames keep their tag in the switch.
    due: Option<(LinkKey, bool)>,
}

/// Whether a frame is IP multicast other than ICMP, IGMP and DHCP.
#[inline]
pub fn is_stream(frame: &Frame) -> bool {
    let layout = &frame.layout;
    matches!(frame.head(), [1, 0, 0x5e, ..] | [0x33, 0x33, ..])
        && matches!(layout.kind, Kind::Udp | Kind::Fragment | Kind::Other)
        && (layout.end != 0 && frame.is_in_plain_vlan())
        && igmp::destination(frame).is_multicast()
}

/// Hosts need not report these groups, so they are never kept from one (RFC 4541, 2.1.2).
fn is_link_local(group: IpAddr) -> bool {
    match group {
        IpAddr::V4(group) => group.octets()[..3] == [224, 0, 0],
        IpAddr::V6(group) => group.octets()[1] & 15 <= 2,
    }
}

impl Member {
    /// A query was sent `at` a time, and its answers are `due` at another.
    fn on_query(&mut self, at: Instant, due: Instant) {
        match *self {
            Self::Left(left_at) if at >= left_at => *self = Self::Asked(due),
            Self::Asked(earlier) => *self = Self::Asked(due.max(earlier)),
            Self::Heard(_) | Self::Left(_) => {}
        }
    }
}

impl Snooping {
    pub fn new() -> Self {
        Self {
            // At most half full, a table tidies itself in place and never grows.
            groups: HashMap::with_capacity(2 * TOTAL_LIMIT),
            members: HashMap::with_capacity(2 * TOTAL_LIMIT),
            links: HashMap::with_capacity(2 * MAX_LINKS),
            member_shares: Shares::new(TOTAL_LIMIT as u32),
            link_shares: Shares::new(MAX_LINKS as u32),
            uplinks: PortSet::EMPTY,
            next_sweep: Instant(0),
            due: None,
        }
    }

    pub fn reserve_for(&mut self, ports: &[PortId], uplinks: &[PortId]) {
        self.uplinks = uplinks.iter().map(|it| it.index()).collect();
        self.member_shares.reserve_for(ports);
        self.link_shares.reserve_for(ports);
    }

    pub fn learn(&mut self, now: Instant, port: PortId, frame: &Frame, message: Message) {
        self.sweep(now);
        let (domain, key) = (frame.domain(), (frame.domain(), frame.layout.ipv6));
        match message {
            Message::Query(Some(group), delay) => {
                let ports = self.groups.get(&(domain, group)).copied().unwrap_or_default();
                for port in (0..=u8::MAX).map(PortId).filter(|port| ports.contains(port.index())) {
                    let member = self.members.get_mut(&((domain, group), port));
                    member.into_iter().for_each(|member| member.on_query(now, now + delay));
                }
            }
            Message::Query(None, delay) => {
                let (since, empty) = (now + delay, PortSet::EMPTY);
                let Some(link) = self.link(key, port) else { return };
                link.query = Some((now, since));
                let first = Querier { since, heard: now, routers: empty, unknown: empty };
                let querier = link.querier.get_or_insert(first);
                if std::mem::take(&mut querier.unknown) != empty {
                    querier.since = since;
                }
                querier.heard = now;
                querier.routers.insert(port.index());
            }
            // Every IPv6 address has a solicited-node group, which carries no stream.
            Message::Join(IpAddr::V6(group))
                if group.segments()[..6] == [0xff02, 0, 0, 0, 0, 1] => {}
            Message::Join(group) if group.is_multicast() => self.join(now, port, (domain, group)),
            Message::Join(_) => {}
            Message::Leave(group) => {
                if let Some(member @ Member::Heard(_)) =
                    self.members.get_mut(&((domain, group), port))
                {
                    *member = Member::Left(now);
                }
            }
        }
    }

    /// With a querier, the ports that get reports. A member that heard another's would keep back its own.
    pub fn routers(&self, frame: &Frame) -> Option<PortSet> {
        let querier = self.links.get(&(frame.domain(), frame.layout.ipv6))?.querier.as_ref()?;
        Some(querier.routers | self.uplinks)
    }

    /// The frame must be a [stream](is_stream)'s.
    pub fn audience(&mut self, now: Instant, ingress: PortId, frame: &Frame) -> Audience {
        self.sweep(now);
        let (domain, group) = (frame.domain(), igmp::destination(frame));
        let mut members = self.groups.get(&(domain, group)).copied().unwrap_or_default();
        members.remove(ingress.index());
        if members != PortSet::EMPTY {
            // A switch that snoops too keeps its members' reports to itself.
            members = members | self.uplinks;
        }
        let link = self.links.get_mut(&(domain, group.is_ipv6()));
        let mut others = !PortSet::EMPTY;
        if let Some(querier) = link.and_then(|link| link.querier.as_mut()) {
            if igmp::protocol(frame) == PIM {
                querier.routers.insert(ingress.index());
            }
            if now >= querier.since && !is_link_local(group) {
                others = querier.unknown;
                members = members | querier.routers | self.uplinks;
            }
        }
        Audience { members, others }
    }

    /// A stream is over the flood limit. A guest may have joined it before this process started.
    pub fn on_overload(&mut self, now: Instant, ingress: PortId, frame: &Frame) {
        let key = (frame.domain(), frame.layout.ipv6);
        if let Some(link) = self.link(key, ingress).filter(|link| now >= link.ask_at) {
            link.ask_at = now + ASK_INTERVAL;
            link.query = Some((now, now + igmp::OWN_QUERY_DELAY));
            self.due = Some((key, frame.layout.vlan != 0));
        }
    }

    /// A query to flood to the guests, if one is due.
    pub fn take_query(&mut self) -> Option<Frame> {
        let ((Domain { network, vlan }, is_ipv6), is_tagged) = self.due.take()?;
        let mut frame = igmp::query(is_ipv6, is_tagged.then_some(vlan))?;
        (frame.network, frame.excluded) = (network, Some(self.uplinks));
        frame.set_vlan(if is_tagged { 0 } else { vlan });
        Some(frame)
    }

    /// A port's device has started, maybe with groups that it has joined elsewhere.
    pub fn on_start(&mut self, port: PortId) {
        for link in self.links.values_mut() {
            link.ask_at = Instant(0);
            link.querier.iter_mut().for_each(|querier| querier.unknown.insert(port.index()));
        }
    }

    pub fn forget(&mut self, port: PortId) {
        self.remove_members(|_, own, _| own == port);
        let queriers = self.links.values_mut().flat_map(|link| &mut link.querier);
        queriers.for_each(|querier| querier.routers.remove(port.index()));
    }

    fn link(&mut self, key: LinkKey, payer: PortId) -> Option<&mut Link> {
        if !self.links.contains_key(&key) && self.link_shares.room(payer) > 0 {
            self.link_shares.take(payer, 1);
            self.links.insert(key, Link { payer, querier: None, query: None, ask_at: Instant(0) });
        }
        self.links.get_mut(&key)
    }

    fn join(&mut self, now: Instant, port: PortId, group: Group) {
        let member = Member::Heard(now);
        if let Some(known) = self.members.get_mut(&(group, port)) {
            *known = member;
        } else if self.member_shares.held(port) < PORT_LIMIT && self.member_shares.room(port) > 0 {
            self.member_shares.take(port, 1);
            self.members.insert((group, port), member);
            self.groups.entry(group).or_default().insert(port.index());
        } else if let Some(Link { querier: Some(querier), .. }) =
            self.links.get_mut(&(group.0, group.1.is_ipv6()))
        {
            querier.unknown.insert(port.index());
        }
    }

    fn sweep(&mut self, now: Instant) {
        if now < self.next_sweep {
            return;
        }
        self.next_sweep = now + SECOND;
        self.links.retain(|_, link| {
            link.querier.take_if(|querier| now >= querier.heard + QUERIER_TIMEOUT);
            let stays = link.querier.is_some() || now < link.ask_at;
            self.link_shares.give_back(link.payer, (!stays).into());
            stays
        });
        self.remove_members(|link, _, member| {
            let query = link.and_then(|link| link.query);
            if let (Member::Left(_), Some((at, due))) = (*member, query) {
                member.on_query(at, due);
            }
            let querier = link.and_then(|link| link.querier.as_ref());
            match *member {
                Member::Heard(at) => {
                    querier.is_some_and(|it| now >= it.since) && now >= at + MEMBERSHIP_TIMEOUT
                }
                Member::Left(at) => now >= at + MEMBERSHIP_TIMEOUT,
                Member::Asked(due) => now >= due + ANSWER_GRACE,
            }
        });
    }

    fn remove_members(&mut self, is_gone: impl Fn(Option<&Link>, PortId, &mut Member) -> bool) {
        self.members.retain(|&(group @ (domain, address), port), member| {
            let stays = !is_gone(self.links.get(&(domain, address.is_ipv6())), port, member);
            if !stays && let Some(ports) = self.groups.get_mut(&group) {
                self.member_shares.give_back(port, 1);
                ports.remove(port.index());
                if *ports == PortSet::EMPTY {
                    self.groups.remove(&group);
                }
            }
            stays
        });
    }
}
