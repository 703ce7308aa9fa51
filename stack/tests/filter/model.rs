//! The filter against a plain model: lists of rules and of blocked prefixes, and a map of connections.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use proptest::prelude::*;
use proptest::sample::select;
use tcps_stack::Direction::{self, In, Out};
use tcps_stack::{BlockList, Filter, Offload, Protocol, Rule};

use crate::packets::*;
use crate::{judge, memory};

#[derive(Clone, Debug)]
enum Step {
    Packet(Ends, Direction, u8, Wrap),
    Error(Ends, Direction),
    /// A reload, or a restart.
    Rules(Rules),
    Block(Vec<(IpAddr, u8)>),
}

#[derive(Clone, Debug, Default)]
struct Rules {
    denied: [Vec<Rule>; 2],
    allowed: [Vec<Rule>; 2],
}

#[derive(Default)]
struct Connection {
    is_outbound: bool,
    is_answered: bool,
    /// The guest has sent a SYN-ACK, and the handshake is over.
    is_accepting: bool,
    is_open: bool,
    /// By the direction of the FIN or the reset. The guest's reset counts as both FINs.
    fins: [bool; 2],
    resets: [bool; 2],
}

impl Connection {
    fn on_segment(&mut self, direction: Direction, flags: u8) {
        let is_plain = flags & (SYN | RST) == 0;
        let opens = is_plain
            && !self.is_open
            && match direction {
                Out => self.is_answered && !self.is_accepting,
                In => self.is_accepting,
            };
        // A reset that the guest has sent during the handshake has not ended it.
        if opens && self.resets[Out as usize] {
            (self.fins, self.resets[Out as usize]) = ([false; 2], false);
        }
        self.is_open |= opens || (is_plain && direction == In && self.is_outbound);
        self.is_accepting |= flags == SYN | ACK && direction == Out && !self.is_outbound;
        self.fins[direction as usize] |= flags & FIN != 0;
        self.resets[direction as usize] |= flags == RST;
        match (direction, flags) {
            (Out, RST) => self.fins = [true; 2],
            (Out, ACK) if self.fins != [true; 2] => self.resets[In as usize] = false,
            _ => {}
        }
    }
}

#[derive(Default)]
struct Model {
    rules: Rules,
    blocked: Vec<(IpAddr, u8)>,
    connections: HashMap<Ends, Connection>,
    /// The datagrams whose first fragment has passed.
    datagrams: HashSet<(bool, u8, Option<Kind>, u16, usize)>,
}

/// A ping's connection also has the end that asks.
fn name(ends: Ends, direction: Direction, flags: u8) -> Ends {
    match ends.kind {
        Kind::Ping => {
            Ends { ports: [ends.ports[0], ((direction == Out) == (flags != ACK)).into()], ..ends }
        }
        Kind::Gre => Ends { ports: [0; 2], ..ends },
        _ => ends,
    }
}

impl Model {
    fn lists(&self, direction: Direction, ends: Ends, shows_kind: bool, shows_ports: bool) -> bool {
        // What a packet hides counts against it.
        let matches = |rule: &Rule, if_hidden: bool| {
            let (number, port) =
                ([6, 17, 0, 47][ends.kind as usize], ends.ports[usize::from(direction == Out)]);
            let is_its_kind = match &rule.protocol {
                Protocol::Any => true,
                _ if !shows_kind => if_hidden,
                Protocol::Icmp => ends.kind == Kind::Ping,
                Protocol::Number(own, None) => *own == number,
                Protocol::Number(own, _) | Protocol::Ports(own, _) if !shows_ports => {
                    *own == number && if_hidden
                }
                Protocol::Number(own, Some(ports)) => *own == number && ports.contains(&port),
                Protocol::Ports(own, list) => {
                    *own == number && list.iter().any(|it| it.contains(&port))
                }
                _ => unreachable!(),
            };
            // Each network has the addresses that end in 0 and 1.
            is_its_kind
                && rule.remote.is_none_or(|(it, _)| it.is_ipv6() == ends.is_v6 && ends.remote < 2)
        };
        self.rules.allowed[direction as usize].iter().any(|rule| matches(rule, false))
            && !self.rules.denied[direction as usize].iter().any(|rule| matches(rule, true))
    }

    /// The guest's address ends in 11.
    fn blocks(&self, is_v6: bool, remote: u8) -> bool {
        self.blocked.iter().filter(|it| it.0.is_ipv6() == is_v6).any(|&(network, len)| {
            let (first, free) = match network {
                IpAddr::V4(it) => (it.octets()[3], 32 - len),
                IpAddr::V6(it) => (it.octets()[15], 128 - len),
            };
            [remote, 11].iter().any(|last| last >> free == first >> free)
        })
    }

    /// `None` if it is not known.
    fn allows(&self, ends: Ends) -> Option<bool> {
        let direction = if self.connections.get(&ends)?.is_outbound { Out } else { In };
        Some(self.lists(direction, ends, true, true))
    }

    fn packet(&mut self, ends: Ends, direction: Direction, flags: u8, wrap: Wrap) -> bool {
        let datagram = |id| {
            (
                ends.is_v6,
                ends.remote,
                Some(ends.kind).filter(|_| !ends.is_v6),
                id,
                direction as usize,
            )
        };
        match wrap {
            Wrap::LongChain if ends.is_v6 => self.lists(direction, ends, false, false),
            Wrap::Fragment(id, 0) => {
                let passes = self.whole(ends, direction, flags);
                self.datagrams.extend(passes.then(|| datagram(id)));
                passes
            }
            Wrap::Fragment(id, _) => {
                self.datagrams.contains(&datagram(id)) || self.lists(direction, ends, true, false)
            }
            _ => self.whole(ends, direction, flags),
        }
    }

    fn whole(&mut self, ends: Ends, direction: Direction, flags: u8) -> bool {
        let (ends, is_tcp) = (name(ends, direction, flags), ends.kind == Kind::Tcp);
        let (allowed, is_syn) = (self.allows(ends), is_tcp && flags == SYN);
        if let Some(it) = self.connections.get_mut(&ends) {
            let is_reply = it.is_outbound != (direction == Out);
            let has_ended = it.fins == [true; 2] || it.resets != [false; 2];
            if !is_syn || (allowed == Some(true) && !has_ended && !(is_reply && it.is_answered)) {
                if allowed == Some(true) {
                    it.is_answered |= is_reply;
                    if is_tcp {
                        it.on_segment(direction, flags);
                    }
                }
                return allowed == Some(true);
            }
        }
        let opens = match ends.kind {
            Kind::Tcp => flags == SYN || flags == ACK,
            kind => kind != Kind::Ping || flags != ACK,
        };
        let passes = self.lists(direction, ends, true, true);
        if passes && opens {
            self.connections
                .insert(ends, Connection { is_outbound: direction == Out, ..Default::default() });
        }
        passes
    }

    fn error(&self, ends: Ends, direction: Direction) -> bool {
        let remote = if direction == In { 254 } else { ends.remote };
        self.allows(name(ends, !direction, 0)) == Some(true)
            || self.lists(direction, Ends { kind: Kind::Ping, remote, ..ends }, true, true)
    }
}

fn rules() -> impl Strategy<Value = Rules> {
    let ports = [None, Some(80..=80), Some(80..=81), Some(81..=5000)];
    let numbered =
        [6, 17].into_iter().flat_map(|number| ports.clone().map(|it| Protocol::Number(number, it)));
    let protocols = numbered.chain([
        Protocol::Any,
        Protocol::Icmp,
        Protocol::Number(47, None),
        Protocol::Ports(6, vec![22..=22, 80..=80, 82..=90]),
    ]);
    let networks = [("198.18.0.0", 31), ("2001:2::", 127)]
        .map(|(it, len)| Some((it.parse::<IpAddr>().unwrap(), len)));
    let rule = (select(protocols.collect::<Vec<_>>()), select([[None; 2], networks].concat()));
    let rule = rule.prop_map(|(protocol, remote)| Rule { protocol, remote });
    let both = |most| prop::array::uniform2(prop::collection::vec(rule.clone(), 0..most));
    (both(2), both(5)).prop_map(|(denied, allowed)| Rules { denied, allowed })
}

fn prefixes() -> impl Strategy<Value = Vec<(IpAddr, u8)>> {
    let all = [
        ("198.18.0.1", 32),
        ("198.18.0.2", 31),
        ("198.18.0.8", 29),
        ("2001:2::", 126),
        ("2001:2::2", 128),
        ("2001:2::fe", 127),
    ];
    prop::collection::vec(select(all.map(|(it, len)| (it.parse().unwrap(), len)).to_vec()), 0..3)
}

/// Of a few connections, so that their packets meet.
fn steps() -> impl Strategy<Value = Vec<Step>> {
    let kinds = select(vec![Kind::Tcp, Kind::Tcp, Kind::Tcp, Kind::Udp, Kind::Ping, Kind::Gre]);
    let ends = (kinds, any::<bool>(), 1..3u8, prop::array::uniform2(80..83u16));
    let ends = ends.prop_map(|(kind, is_v6, remote, ports)| Ends { kind, is_v6, remote, ports });
    prop::collection::vec(ends, 1..5).prop_flat_map(|all| {
        let (ends, way) = (select(all), select(vec![In, Out]));
        let flags = select(vec![SYN, SYN | ACK, ACK, ACK, FIN | ACK, RST]);
        let wrap = prop_oneof![
            4 => select(vec![Wrap::Nothing, Wrap::Nothing, Wrap::Options, Wrap::LongChain]),
            1 => (0..2u16, select(vec![0, 24])).prop_map(|(id, offset)| Wrap::Fragment(id, offset)),
        ];
        let step = prop_oneof![
            20 => (ends.clone(), way.clone(), flags, wrap).prop_map(|it| Step::Packet(it.0, it.1, it.2, it.3)),
            3 => (ends, way).prop_map(|(ends, way)| Step::Error(ends, way)),
            1 => rules().prop_map(Step::Rules),
            1 => prefixes().prop_map(Step::Block),
        ];
        prop::collection::vec(step, 1..120)
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 1000, failure_persistence: None, ..Default::default() })]

    #[test]
    fn the_filter_agrees_with_the_model(first in rules(), steps in steps()) {
        let (table, mut model) = (memory(1024), Model { rules: first.clone(), ..Model::default() });
        let make = |Rules { denied, allowed }| Filter::with_denials(denied, allowed, table.clone());
        let (mut filter, mut list) = (make(first), BlockList::new([]));
        for (number, step) in steps.into_iter().enumerate() {
            let (way, packet, wanted) = match step {
                Step::Packet(ends, way, flags, wrap) => {
                    let passes = !model.blocks(ends.is_v6, ends.remote) && model.packet(ends, way, flags, wrap);
                    (way, ends.packet(way, flags, wrap), passes)
                }
                Step::Error(ends, way) => {
                    let remote = if way == In { 254 } else { ends.remote };
                    (way, ends.error(way), !model.blocks(ends.is_v6, remote) && model.error(ends, way))
                }
                Step::Rules(rules) => {
                    (filter, model.rules) = (make(rules.clone()), rules);
                    continue;
                }
                Step::Block(prefixes) => {
                    (list, model.blocked) = (BlockList::new(prefixes.clone()), prefixes);
                    continue;
                }
            };
            let passes = !list.blocks(&frame(&packet, Offload::NONE)) && judge(&filter, 0, way, &packet).is_ok();
            prop_assert_eq!(passes, wanted, "step {}", number);
        }
    }
}
