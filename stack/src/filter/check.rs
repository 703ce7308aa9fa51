//! A filter's verdict on a frame.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::classifier::Classifier;
use super::entry::{Entry, Numbers, Progress};
use super::name::{Ends, Name, Subject};
use super::packet::{Fragment, Packet, Role, Signal, TcpHeader};
use super::rule::{MAX_RULES, Rule};
use super::table::{Found, Table, TableMemory};
use super::tuple::{Direction, Tuple};
use crate::counters::DropReason;
use crate::frame::{Frame, TCP, UDP};
use crate::ids::Leg;
use crate::key::FlowKey;
use crate::time::Instant;

const TFTP: u16 = 69;

/// One port's rules, their counters, and the connections that they have let pass.
pub struct Filter {
    /// By direction. The first so many deny.
    rules: [Vec<Rule>; 2],
    denials: [u16; 2],
    classifiers: [Classifier; 2],
    hits: [Vec<AtomicU64>; 2],
    table: Table,
}

/// A connection that a filter tracks.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Tracked {
    /// Unless its table lacks its [details](TableMemory::details).
    pub ends: Option<Ends>,
    /// The direction of its first packet.
    pub opened: Direction,
    /// How far it has come.
    pub progress: Progress,
    /// Until it is forgotten, if it stays silent.
    pub seconds_left: u32,
}

/// `leg` is the guest's.
fn tuple_of(key: &FlowKey, leg: Leg) -> Tuple<'_> {
    let ports = Some([key.tcp_ports[leg], key.tcp_ports[leg.other()]]);
    Tuple { guest: key.address(leg), remote: key.address(leg.other()), protocol: Some(TCP), ports }
}

impl Filter {
    /// `rules` are by [`Direction`]. Those beyond [`MAX_RULES`] are left out. Memory that another
    /// filter has used, in this process or an earlier one, brings that one's connections along.
    pub fn new(rules: [Vec<Rule>; 2], memory: Arc<dyn TableMemory>) -> Self {
        Self::with_denials(Default::default(), rules, memory)
    }

    /// The same, but what the `denied` rules list is dropped, whatever the `allowed` ones say.
    pub fn with_denials(
        denied: [Vec<Rule>; 2],
        allowed: [Vec<Rule>; 2],
        memory: Arc<dyn TableMemory>,
    ) -> Self {
        let denials = denied.each_ref().map(|rules| rules.len().min(MAX_RULES) as u16);
        let mut rules = denied;
        for (rules, allowed) in rules.iter_mut().zip(allowed) {
            rules.extend(allowed);
            rules.truncate(MAX_RULES);
        }
        let hits = rules.each_ref().map(|rules| rules.iter().map(|_| 0.into()).collect());
        let classifiers = [Direction::In, Direction::Out]
            .map(|it| Classifier::new(it, &rules[it as usize], denials[it as usize].into()));
        Self { rules, denials, classifiers, hits, table: Table::new(memory) }
    }

    /// Each rule of a direction, with the connections, and the packets of none, that it has let pass.
    /// Those that deny come first, with the packets that they have dropped.
    pub fn counters(&self, direction: Direction) -> impl Iterator<Item = (&Rule, &AtomicU64)> {
        self.rules[direction as usize].iter().zip(&self.hits[direction as usize])
    }

    /// The connections that it tracks, and how many it has places for.
    pub fn usage(&self, now: Instant) -> (usize, usize) {
        (self.table.count(self.table.seconds(now)), self.table.len())
    }

    /// The connections that it tracks.
    pub fn connections(&self, now: Instant) -> impl Iterator<Item = Tracked> {
        let now = self.table.seconds(now);
        self.table.live(now).filter_map(move |found| {
            let ends = found.name().map_or(Some(None), |name| name.ends().map(Some))?;
            let (opened, progress) = (found.entry.direction(), found.entry.progress());
            Some(Tracked { ends, opened, progress, seconds_left: found.entry.expires - now })
        })
    }

    /// Forgets its connections, and returns how many they were.
    pub fn flush(&self, now: Instant) -> usize {
        self.table.live(self.table.seconds(now)).inspect(Found::forget).count()
    }

    /// Whether a frame may pass, by its head alone. If so, its connection is tracked from now on.
    #[inline]
    pub fn check(
        &self,
        now: Instant,
        direction: Direction,
        frame: &Frame,
    ) -> Result<(), DropReason> {
        self.check_headers(now, direction, frame, frame.head())
    }

    /// The same by `headers`, which is the frame's start.
    #[inline]
    pub(crate) fn check_headers(
        &self,
        now: Instant,
        direction: Direction,
        frame: &Frame,
        headers: &[u8],
    ) -> Result<(), DropReason> {
        let now = self.table.seconds(now);
        let (tuple, role, fragment) = match Packet::read(frame, headers, direction) {
            Packet::Arp => return Ok(()),
            Packet::NotIp => {
                return self
                    .count(direction, self.classifiers[direction as usize].anything)
                    .map(drop);
            }
            Packet::Ip { tuple, role, fragment } => (tuple, role, fragment),
        };
        match fragment {
            None => self.judge(now, direction, frame, &tuple, role),
            Some(fragment) => self.judge_fragment(now, direction, frame, (tuple, role), fragment),
        }
    }

    #[inline(always)]
    fn judge(
        &self,
        now: u32,
        direction: Direction,
        frame: &Frame,
        tuple: &Tuple,
        role: Role,
    ) -> Result<(), DropReason> {
        match role {
            Role::Exempt => Ok(()),
            Role::Dhcp => match self.classifiers[direction as usize].find(tuple) {
                Some(rule) if self.denies(direction, rule) => {
                    self.count(direction, Some(rule)).map(drop)
                }
                _ => Ok(()),
            },
            Role::Connection(signal, tcp) => {
                self.track(now, direction, frame, tuple, (signal, tcp))
            }
            Role::Error(quoted) if self.is_tracked(now, frame.vlan(), &quoted) == Some(true) => {
                Ok(())
            }
            Role::Error(_) | Role::Single => self.pass(direction, tuple).map(drop),
        }
    }

    /// Only its first fragment shows a datagram's ports, so the others pass if that one has.
    #[inline(never)]
    fn judge_fragment(
        &self,
        now: u32,
        direction: Direction,
        frame: &Frame,
        (tuple, role): (Tuple, Role),
        Fragment { id, offset, checked }: Fragment,
    ) -> Result<(), DropReason> {
        let protocol = tuple.protocol.filter(|_| tuple.guest.len() == 4);
        let datagram = Tuple { protocol, ports: Some([id as u16, (id >> 16) as u16]), ..tuple };
        let name = Name::new(frame.vlan(), Subject::Fragments(direction), &datagram);
        let first = self.table.find(now, &name);
        if first.as_ref().is_some_and(|first| offset >= first.entry.hint) {
            return Ok(());
        }
        self.judge(now, direction, frame, &tuple, role)?;
        // A fragment may end right behind the header of UDP or ICMP.
        let least = if tuple.protocol == Some(TCP) { checked } else { checked - 8 };
        let entry = Entry::of_fragments(now, direction, least);
        match first {
            _ if offset > 0 => {}
            Some(known) => known.update(entry),
            None => self.insert(now, &name, entry).map(drop)?,
        }
        Ok(())
    }

    /// Tracks a TCP connection that may be older than the filter, if it is known in which direction
    /// that was opened. `leg` is its guest's, and it `is_open` once its handshake is over. Returns whether
    /// it may go on.
    pub(crate) fn adopt(
        &self,
        now: Instant,
        key: &FlowKey,
        leg: Leg,
        opened: Option<Direction>,
        is_open: bool,
    ) -> bool {
        let (now, tuple) = (self.table.seconds(now), tuple_of(key, leg));
        self.is_tracked(now, key.vlan, &tuple).unwrap_or_else(|| {
            opened.is_some_and(|direction| {
                let name = Name::new(key.vlan, Subject::Connection, &tuple);
                let entry = match is_open {
                    true => Entry::adopted(now, direction),
                    false => Entry::opened(now, direction, Some(TCP), 0),
                };
                self.table.insert(now, &name, entry).is_some()
                    && self.allowing(direction, &tuple).is_some()
            })
        })
    }

    /// A TCP connection is over, or only its remote end's half, whatever its segments have shown. `leg` is
    /// its guest's.
    pub(crate) fn end(&self, now: Instant, key: &FlowKey, leg: Leg, is_over: bool) {
        let end = if is_over { Entry::ended } else { Entry::half_closed };
        let name = Name::new(key.vlan, Subject::Connection, &tuple_of(key, leg));
        let now = self.table.seconds(now);
        self.table.find(now, &name).inspect(|found| found.update(end(found.entry, now)));
    }

    #[inline(always)]
    fn track(
        &self,
        now: u32,
        direction: Direction,
        frame: &Frame,
        tuple: &Tuple,
        (signal, tcp): (Signal, Option<TcpHeader>),
    ) -> Result<(), DropReason> {
        let name = Name::new(frame.vlan(), Subject::Connection, tuple);
        let note = |found: &Found, entry: Entry, rule: u16| {
            found.update(match (tcp, direction) {
                (None, _) => entry.after_datagram(now, direction, tuple.protocol, rule),
                (Some(tcp), Direction::In) => {
                    entry.after_remotes(now, (signal, tcp), rule, || found.numbers())
                }
                (Some(tcp), Direction::Out) => {
                    let (entry, numbers) = entry.after_guests(now, (signal, tcp), rule);
                    numbers.inspect(|&numbers| found.set_numbers(numbers));
                    entry
                }
            });
        };
        let found = self.table.find(now, &name);
        if let Some(found @ &Found { entry, .. }) = found.as_ref() {
            match self.rule_of(entry, tuple) {
                Some(rule) if signal != Signal::Syn || entry.expects_syn(direction) => {
                    note(found, entry, rule);
                    return Ok(());
                }
                // The entry stays, or the other direction's rules would pick the connection up.
                None if signal != Signal::Syn => {
                    return self.pass(entry.direction(), tuple).and(Err(DropReason::Filtered));
                }
                _ => {}
            }
        }
        let Ok(rule) = self.pass(direction, tuple) else {
            let request = self.tftp_request(now, direction, frame.vlan(), tuple);
            return self
                .insert(now, &name, request.ok_or(DropReason::Filtered)?.transfer(now))
                .map(drop);
        };
        let entry = Entry::opened(now, direction, tuple.protocol, rule);
        match found {
            Some(found) => {
                found.set_numbers(Numbers::default());
                note(&found, entry, rule);
            }
            // An ACK picks up a connection whose guest has migrated here.
            None if matches!(signal, Signal::Syn | Signal::Ack | Signal::Datagram)
                && !frame.is_for_group() =>
            {
                note(&self.insert(now, &name, entry)?, entry, rule);
            }
            None => {}
        }
        Ok(())
    }

    /// The request that a datagram answers, since a TFTP server does that from another port. It is
    /// forgotten, as it has only one answer.
    fn tftp_request(
        &self,
        now: u32,
        direction: Direction,
        vlan: u16,
        answer: &Tuple,
    ) -> Option<Entry> {
        let request =
            Some(answer.to_port(!direction, TFTP)).filter(|it| it.protocol == Some(UDP))?;
        let found = self.table.find(now, &Name::new(vlan, Subject::Connection, &request))?;
        let is_its =
            found.entry.direction() != direction && self.rule_of(found.entry, &request).is_some();
        is_its.then(|| found.forget()).map(|()| found.entry)
    }

    /// If a connection is tracked, whether the rules still allow it.
    fn is_tracked(&self, now: u32, vlan: u16, tuple: &Tuple) -> Option<bool> {
        let entry = self.table.find(now, &Name::new(vlan, Subject::Connection, tuple))?.entry;
        Some(self.rule_of(entry, tuple).is_some())
    }

    fn insert(&self, now: u32, name: &Name, entry: Entry) -> Result<Found<'_>, DropReason> {
        self.table.insert(now, name, entry).ok_or(DropReason::FilterFull)
    }

    /// Counts a packet for the first rule that lists it.
    fn pass(&self, direction: Direction, tuple: &Tuple) -> Result<u16, DropReason> {
        self.count(direction, self.classifiers[direction as usize].find(tuple))
    }

    fn count(&self, direction: Direction, rule: Option<u16>) -> Result<u16, DropReason> {
        let rule = rule.ok_or(DropReason::Filtered)?;
        self.hits[direction as usize][usize::from(rule)].fetch_add(1, Relaxed);
        if self.denies(direction, rule) { Err(DropReason::Filtered) } else { Ok(rule) }
    }

    #[inline]
    fn denies(&self, direction: Direction, rule: u16) -> bool {
        rule < self.denials[direction as usize]
    }

    /// The first rule that lists a packet, unless that denies it.
    fn allowing(&self, opened: Direction, tuple: &Tuple) -> Option<u16> {
        self.classifiers[opened as usize].find(tuple).filter(|&rule| !self.denies(opened, rule))
    }

    /// A rule that allows a tracked connection today.
    #[inline(always)]
    fn rule_of(&self, entry: Entry, tuple: &Tuple) -> Option<u16> {
        let opened = entry.direction();
        if entry.is_transfer() {
            return self.allowing(opened, &tuple.to_port(opened, TFTP));
        }
        match self.rules[opened as usize].get(usize::from(entry.hint)) {
            Some(rule) if self.denials[opened as usize] == 0 && rule.matches(opened, tuple) => {
                Some(entry.hint)
            }
            _ => self.allowing(opened, tuple),
        }
    }
}
