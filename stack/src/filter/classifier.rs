//! Finds the first rule that lists a packet, in a time that does not grow with the rules.
//!
//! This is Lakshman and Stiliadis's bit-vector scheme. The rules cut each of a packet's fields into
//! intervals, and each interval has the set of the rules that cover it. A packet's rules are those
//! that are in the sets of all its fields.
//!
//! The rules that deny stand first. They also list a packet that hides the field which they ask for.

use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::rule::{MAX_RULES, Protocol, Rule};
use super::tuple::{Direction, Tuple};
use crate::frame::{ICMP, ICMPV6};

const WORDS: usize = MAX_RULES / 64;
/// The values of a protocol or a port that the packet does not show.
const HIDDEN_PROTOCOL: u128 = 256;
const HIDDEN_PORT: u128 = 65536;
/// Added to the protocol of an IPv6 packet.
const IPV6: u128 = 512;

type Values = RangeInclusive<u128>;

#[derive(Clone, Copy, Default)]
struct RuleSet {
    /// A bit for each word that is not zero.
    summary: u16,
    words: [u64; WORDS],
}

impl RuleSet {
    fn toggle(&mut self, rule: usize) {
        let word = rule / 64;
        self.words[word] ^= 1 << (rule % 64);
        self.summary = self.summary & !(1 << word) | u16::from(self.words[word] != 0) << word;
    }
}

/// One field of a packet.
struct Field {
    /// Where each interval but the first starts, in order.
    starts: Vec<u128>,
    sets: Vec<RuleSet>,
    /// The values from the first of the `starts` on are cut into buckets of `1 << shift`. This has
    /// the number of `starts` before each bucket, so that only a bucket's own are searched.
    buckets: Vec<u32>,
    shift: u32,
}

impl Field {
    /// `covers` gives the values that the rule of a number covers, without overlaps.
    fn new(rules: &[Rule], covers: impl Fn(usize, &Rule) -> Vec<Values>) -> Self {
        let mut edges = Vec::new();
        for (number, rule) in rules.iter().enumerate() {
            for values in covers(number, rule).into_iter().filter(|values| !values.is_empty()) {
                edges.push((*values.start(), number));
                edges.extend(values.end().checked_add(1).map(|beyond| (beyond, number)));
            }
        }
        edges.sort_unstable();
        let (mut starts, mut sets, mut set) = (Vec::new(), Vec::new(), RuleSet::default());
        for alike in edges.chunk_by(|one, next| one.0 == next.0) {
            if alike[0].0 > 0 {
                starts.push(alike[0].0);
                sets.push(set);
            }
            alike.iter().for_each(|&(_, rule)| set.toggle(rule));
        }
        sets.push(set);

        let (first, count) = (starts.first().copied().unwrap_or(0), 4 * sets.len());
        let span = starts.last().map_or(0, |last| last - first);
        let shift = (span / count as u128).checked_ilog2().map_or(0, |bits| bits + 1);
        let before = |bucket: usize| {
            starts.partition_point(|start| (start - first) >> shift < bucket as u128) as u32
        };
        Self { buckets: (0..=count).map(before).collect(), starts, sets, shift }
    }

    #[inline]
    fn rules_for(&self, value: u128) -> &RuleSet {
        let Some(offset) = self.starts.first().and_then(|&first| value.checked_sub(first)) else {
            return &self.sets[0];
        };
        let bucket = (offset >> self.shift).min(self.buckets.len() as u128 - 2) as usize;
        let [from, to] = [self.buckets[bucket], self.buckets[bucket + 1]].map(|it| it as usize);
        &self.sets[from + self.starts[from..to].partition_point(|&start| start <= value)]
    }
}

/// The rules of one direction.
pub struct Classifier {
    opened: Direction,
    protocol: Field,
    port: Field,
    /// For IPv4 and for IPv6.
    remote: [Field; 2],
    /// The first rule that lists frames which are not IP.
    pub anything: Option<u16>,
}

fn protocols_of(rule: &Rule, denies: bool) -> Vec<Values> {
    let (v4, v6) = match rule.protocol {
        Protocol::Any => return vec![0..=u128::MAX],
        Protocol::Icmp => (ICMP, ICMPV6),
        Protocol::Number(number, _) | Protocol::Ports(number, _) => (number, number),
    };
    let hidden = denies.then_some(IPV6 + HIDDEN_PROTOCOL);
    [v4.into(), IPV6 + u128::from(v6)].into_iter().chain(hidden).map(|it| it..=it).collect()
}

fn ports_of(rule: &Rule, denies: bool) -> Vec<Values> {
    let ranges = match &rule.protocol {
        Protocol::Number(_, Some(range)) => std::slice::from_ref(range),
        Protocol::Ports(_, ranges) => ranges,
        _ => return vec![0..=u128::MAX],
    };
    let shown = ranges.iter().map(|it| (*it.start()).into()..=(*it.end()).into());
    shown.chain(denies.then_some(HIDDEN_PORT..=HIDDEN_PORT)).collect()
}

fn remotes_of(rule: &Rule, is_v6: bool) -> Vec<Values> {
    match rule.remote.map(|(network, prefix)| IpNet::new(network, prefix)) {
        None => vec![0..=u128::MAX],
        Some(Ok(IpNet::V4(it))) if !is_v6 => {
            vec![it.network().to_bits().into()..=it.broadcast().to_bits().into()]
        }
        Some(Ok(IpNet::V6(it))) if is_v6 => vec![it.network().to_bits()..=it.broadcast().to_bits()],
        Some(_) => Vec::new(),
    }
}

impl Classifier {
    /// For at most [`MAX_RULES`], of which the first `denials` deny.
    pub fn new(opened: Direction, rules: &[Rule], denials: usize) -> Self {
        let anything = Rule { protocol: Protocol::Any, remote: None };
        Self {
            opened,
            protocol: Field::new(rules, |at, rule| protocols_of(rule, at < denials)),
            port: Field::new(rules, |at, rule| ports_of(rule, at < denials)),
            remote: [false, true].map(|is_v6| Field::new(rules, |_, rule| remotes_of(rule, is_v6))),
            anything: rules.iter().position(|rule| *rule == anything).map(|rule| rule as u16),
        }
    }

    pub fn find(&self, tuple: &Tuple) -> Option<u16> {
        let (is_v6, address) = match <[u8; 4]>::try_from(tuple.remote) {
            Ok(short) => (false, u32::from_be_bytes(short).into()),
            Err(_) => (true, u128::from_be_bytes(tuple.remote.try_into().ok()?)),
        };
        let protocol = tuple.protocol.map_or(HIDDEN_PROTOCOL, Into::into);
        let port = tuple.ports.map_or(HIDDEN_PORT, |both| both[self.opened as usize].into());
        let [a, b, c] = [
            self.protocol.rules_for(protocol + IPV6 * u128::from(is_v6)),
            self.port.rules_for(port),
            self.remote[usize::from(is_v6)].rules_for(address),
        ];
        let mut candidates = a.summary & b.summary & c.summary;
        while candidates != 0 {
            let word = candidates.trailing_zeros() as usize;
            let rules = a.words[word] & b.words[word] & c.words[word];
            if rules != 0 {
                return Some(64 * word as u16 + rules.trailing_zeros() as u16);
            }
            candidates &= candidates - 1;
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::net::IpAddr;

    use fastrand::Rng;

    use super::*;

    /// Near a few places, the ends of the address space among them.
    fn address(rng: &mut Rng, is_v6: bool) -> Vec<u8> {
        let mut bytes = vec![[0, 0x20, 0xff][rng.usize(..3)]; if is_v6 { 16 } else { 4 }];
        let place = rng.usize(..bytes.len());
        bytes[place] ^= rng.u8(..4);
        bytes
    }

    fn port(rng: &mut Rng) -> u16 {
        [rng.u16(..3), rng.u16(80..400), rng.u16(..), u16::MAX][rng.usize(..4)]
    }

    fn rule(rng: &mut Rng, is_narrow: bool) -> Rule {
        let (number, first) = ([1, 6, 17, 58][rng.usize(..4)], port(rng));
        let protocol = match rng.u8(if is_narrow { 4..5 } else { 0..5 }) {
            0 => Protocol::Any,
            1 => Protocol::Icmp,
            2 => Protocol::Number(number, None),
            3 => Protocol::Number(number, Some(first..=port(rng))),
            _ => Protocol::Number(number, Some(first..=first)),
        };
        let is_v6 = rng.bool();
        let bytes = address(rng, is_v6);
        let network = <[u8; 4]>::try_from(&bytes[..])
            .map_or_else(|_| IpAddr::from(<[u8; 16]>::try_from(&bytes[..]).unwrap()), IpAddr::from);
        let remote = (network, rng.u8(..=8 * bytes.len() as u8));
        Rule { protocol, remote: (rng.u8(..4) > 0).then_some(remote) }
    }

    #[test]
    fn it_finds_what_a_search_of_the_list_finds() {
        let mut outcomes = [0; 3];
        for seed in 0..120 {
            let (rng, count) =
                (&mut Rng::with_seed(seed), [0, 1, 9, 70, MAX_RULES][seed as usize % 5]);
            let rules: Vec<_> = (0..count).map(|_| rule(rng, seed % 2 == 0)).collect();
            let opened = if rng.bool() { Direction::In } else { Direction::Out };
            let classifier = Classifier::new(opened, &rules, 0);
            for _ in 0..500 {
                let is_v6 = rng.bool();
                let remote = &address(rng, is_v6);
                let protocol = [None, Some(1), Some(6), Some(17), Some(58)][rng.usize(..5)];
                let ports = (rng.u8(..8) > 0).then(|| [port(rng), port(rng)]);
                let tuple = Tuple { guest: remote, remote, protocol, ports };
                let wanted = rules.iter().position(|rule| rule.matches(opened, &tuple));
                assert_eq!(classifier.find(&tuple).map(usize::from), wanted, "seed {seed}");
                outcomes[wanted.map_or(0, |rule| 1 + usize::from(rule >= 64))] += 1;
            }
        }
        assert!(outcomes.iter().all(|&count| count > 300), "{outcomes:?}");
    }
}
