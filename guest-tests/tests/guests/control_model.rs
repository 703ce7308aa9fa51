//! Random reloads, adds, removes, sets and crashes, up to the limits, against a plain model.
//!
//! `TCPS_SEED=N` replays one seed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::ops::Range;

use fastrand::Rng;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tcps_guest_tests::driver::{Driver, PLAIN};
use tcps_guest_tests::frames::BROADCAST;
use tcps_guest_tests::*;

use crate::sized;
use crate::switch::{frame, send};

const MOST_PORTS: usize = 251;
const FILTERS: [&str; 3] = ["none", "a", "b"];
const RUN: &str = "--config tcps.toml --state-dir state --max-flows 64 --buffer-mib 1";

#[derive(Clone, Copy, Debug, PartialEq)]
struct Port {
    network: u32,
    filter: &'static str,
}

/// By the number in their names.
type Ports = BTreeMap<u32, Port>;

#[derive(Clone, Default)]
struct File {
    ports: Ports,
    /// The filter that lets nothing in. The other lets all in.
    shut: &'static str,
}

struct Model {
    tcps: Tcps,
    lab: Lab,
    file: File,
    running: Ports,
    added: BTreeSet<u32>,
}

impl File {
    fn write(&self, lab: &Lab, more: &str) {
        let filter = |name: &str| {
            let rules = if name == self.shut { "" } else { "'any'" };
            format!("[filter.{name}]\nin = [{rules}]\nout = ['any']\n")
        };
        let port = |(name, Port { network, filter }): (&u32, &Port)| {
            format!(
                "[port.p{name}]\nsocket = 'p{name}.sock'\nnetwork = 'n{network}'\nfilter = '{filter}'\n"
            )
        };
        let ports: String = self.ports.iter().map(port).collect();
        fs::write(lab.path("tcps.toml"), filter("a") + &filter("b") + &ports + more).unwrap();
    }
}

impl Model {
    fn start() -> Self {
        let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
        setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
        let (lab, file) = (Lab::new().unwrap(), File::default());
        file.write(&lab, "");
        let tcps = Tcps::start(&lab, &Netns::new().unwrap(), RUN).unwrap();
        Self { tcps, lab, file, running: Ports::new(), added: BTreeSet::new() }
    }

    /// `flaw` is more of the file, which makes it one to refuse.
    fn reload(&mut self, file: File, flaw: &str) {
        let mut running = self.running.clone();
        running.retain(|name, _| self.added.contains(name));
        running.extend(file.ports.clone());
        file.write(&self.lab, flaw);
        let is_good = flaw.is_empty() && running.len() <= MOST_PORTS;
        assert_eq!(
            self.tcps.reload().unwrap(),
            is_good,
            "{:?}",
            self.tcps.status().unwrap()["reload_error"]
        );
        if is_good {
            self.added.retain(|name| !file.ports.contains_key(name));
            self.running = running;
            self.file = file;
        }
        self.file.write(&self.lab, "");
    }

    fn add(&mut self, name: u32, port @ Port { network, filter }: Port) {
        let outcome = self
            .tcps
            .ask(&format!("port add p{name}=p{name}.sock,network=n{network},filter={filter}"));
        let is_good = !self.running.contains_key(&name) && self.running.len() < MOST_PORTS;
        assert_eq!(outcome.is_ok(), is_good, "{outcome:?}");
        if is_good {
            self.running.insert(name, port);
            self.added.insert(name);
        }
    }

    fn remove(&mut self, name: u32) {
        let outcome = self.tcps.ask(&format!("port remove p{name}"));
        assert_eq!(outcome.is_ok(), self.running.remove(&name).is_some(), "{outcome:?}");
        self.added.remove(&name);
    }

    fn set(&mut self, name: u32, filter: &'static str) {
        let outcome = self.tcps.ask(&format!("port set p{name} filter={filter}"));
        assert_eq!(
            outcome.is_ok(),
            self.running.get_mut(&name).map(|it| it.filter = filter).is_some()
        );
    }

    /// The file's ports come back as it has them, and the added ones as far as there is room.
    fn crash(&mut self) {
        self.tcps.end(Signal::SIGKILL).and_then(|_| self.tcps.start_again()).unwrap();
        self.running.retain(|name, _| self.added.contains(name));
        self.running.extend(self.file.ports.clone());
        let names: BTreeSet<_> = self.shown().into_keys().collect();
        assert_eq!(names.len(), self.running.len().min(MOST_PORTS));
        self.running.retain(|name, _| names.contains(name) || self.file.ports.contains_key(name));
        self.added
            .retain(|name| self.running.contains_key(name) && !self.file.ports.contains_key(name));
        // Until the next change, the state directory still has those that were left out.
        self.tcps.ask("drain --undo").unwrap();
    }

    fn shown(&self) -> Ports {
        let number = |text: &serde_json::Value| text.as_str().unwrap()[1..].parse().unwrap();
        let port = |port: &serde_json::Value| {
            let filter =
                FILTERS.into_iter().find(|&it| port["filter"]["name"] == it).unwrap_or("none");
            assert!(port["error"].is_null(), "{port}");
            (number(&port["name"]), Port { network: number(&port["network"]), filter })
        };
        self.tcps.ports().unwrap().as_array().unwrap().iter().map(port).collect()
    }

    /// Each port has a thread with its number in its name, and a socket. No other has.
    fn check_state(&self) {
        assert_eq!(self.shown(), self.running);
        let process = &self.tcps.process;
        wait_until("a number for each port", 30, || {
            let names = process
                .list("task")?
                .into_iter()
                .filter_map(|it| process.read(&format!("task/{it}/comm")).ok());
            let numbers: BTreeSet<_> = names.filter(|name| name.starts_with("port")).collect();
            Ok(numbers.len() == self.running.len())
        })
        .unwrap();
        assert!(self.running.keys().all(|name| self.lab.path(&format!("p{name}.sock")).exists()));
    }

    /// Each network's first port sends a broadcast, which only that network's open ports may get.
    fn check_traffic(&self) {
        let connect =
            |name: &u32| Driver::connect(&self.lab.path(&format!("p{name}.sock")), PLAIN).unwrap();
        let mut guests: Vec<_> =
            self.running.iter().map(|(name, port)| (*name, *port, connect(name))).collect();
        let mut senders = BTreeMap::new();
        for (name, port, driver) in &mut guests {
            if *senders.entry(port.network).or_insert(*name) == *name {
                let [a, b, c, d] = name.to_be_bytes();
                send(driver, &frame(BROADCAST, [2, 0, a, b, c, d], &[], 60));
                wait_until("it to be flooded", 30, || driver.is_idle()).unwrap();
            }
        }
        // Its round trip shows that the PPE has finished its turn.
        self.tcps.status().unwrap();
        for (name, port, mut driver) in guests {
            let (mut got, mut heard) = (Vec::new(), Vec::new());
            while driver.receive(&mut got).unwrap() {
                heard.push(u32::from_be_bytes(got[20..24].try_into().unwrap()));
            }
            let expected = Some(senders[&port.network])
                .filter(|&it| it != name && port.filter != self.file.shut);
            assert_eq!(heard, expected.as_slice(), "p{name}, {port:?}");
        }
    }
}

fn random_file(random: &mut Rng, names: Range<u32>, networks: Range<u32>) -> File {
    let port = |name| {
        let network = networks.start + name % networks.len() as u32;
        (name, Port { network, filter: FILTERS[random.usize(..3)] })
    };
    File { ports: names.map(port).collect(), shut: FILTERS[1 + random.usize(..2)] }
}

#[test]
fn a_reload_replaces_130_ports_and_networks_by_130_others() {
    let (mut model, random) = (Model::start(), &mut Rng::with_seed(0));
    for (start, networks) in [(0, 0..130), (130, 130..260), (260, 0..7)] {
        model.reload(random_file(random, start..start + 130, networks), "");
        model.check_state();
    }
    model.check_traffic();
}

#[test]
fn each_port_keeps_its_own_number_filter_and_network() {
    let seed = std::env::var("TCPS_SEED").ok().map(|text| text.parse().unwrap());
    for seed in seed.map_or(0..sized(2, 40), |seed| seed..seed + 1) {
        eprintln!("replay this with TCPS_SEED={seed}");
        let (mut model, random) = (Model::start(), &mut Rng::with_seed(seed));
        for step in 1..=40 {
            let known = model.running.keys().nth(random.usize(..=model.running.len()));
            let (known, other) = (known.copied().unwrap_or(0), random.u32(..600));
            let filter = FILTERS[random.usize(..3)];
            match random.u8(..10) {
                0..4 => {
                    let room = (MOST_PORTS - model.added.len()) as u32;
                    let count = [0, 5, 130, room, room, room + 1][random.usize(..6)];
                    let (start, first) = (random.u32(..3) * 130, random.u32(..2) * 300);
                    let networks = first..first + [1, 7, 300][random.usize(..3)];
                    let flaws = [
                        "[port.x]\nsocket = 'nowhere/x.sock'",
                        "[port.x]\nsocket = 'x.sock'\ngroup = 'no-such-group'",
                        "[port.x]\nsocket = 'x.sock'\nfilter = 'c'",
                    ];
                    let flaw = flaws.get(random.usize(..12)).unwrap_or(&"");
                    model.reload(random_file(random, start..start + count, networks), flaw);
                }
                4 | 5 => model.add(other, Port { network: random.u32(..7), filter }),
                6 => model.remove(if random.bool() { known } else { other }),
                7 | 8 => model.set(known, filter),
                _ => model.crash(),
            }
            model.check_state();
            if step % 8 == 0 {
                model.check_traffic();
            }
        }
    }
}
