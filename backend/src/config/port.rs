//! A port's options.

use std::fmt;
use std::ops::RangeInclusive;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tcps_stack::{CongestionControl, MAX_NETWORKS, Pins, VlanSet};

use super::words::{self, Admission, SocketMode, Word};

const VLANS: RangeInclusive<u16> = 1..=4094;
const MAX_WEIGHT: u32 = 10_000;
const MAX_QUEUES: u8 = 16;
pub const DEFAULT_FLOOD: u32 = 5000;
/// The `port` label of the uplinks' own drops.
pub const UPLINK_NAME: &str = "uplink";
/// The most names in a port's `filter`, and in its `mirror`.
const MAX_FILTERS: usize = 16;
const MAX_MIRRORED: usize = 64;
/// The options that take several values.
pub const LISTS: [&str; 4] = ["ip", "trunk", "filter", "mirror"];
pub const KEYS: [&str; 29] = [
    "mode",
    "weight",
    "offload",
    "offload-routed",
    "socket-rings",
    "cc",
    "queues",
    "rate",
    "rate-in",
    "rate-out",
    "burst",
    "suspended",
    "mirror",
    "mac",
    "ip",
    "vlan",
    "trunk",
    "network",
    "filter",
    "isolated",
    "flood",
    "admission",
    "coalesce",
    "large-frames",
    "large-datagrams",
    "pod",
    "user",
    "group",
    "perm",
];

#[derive(Clone, Debug, PartialEq)]
pub struct PortSpec {
    pub name: String,
    pub socket: PathBuf,
    pub mode: SocketMode,
    pub weight: u32,
    pub offload: bool,
    pub offload_routed: bool,
    pub socket_rings: bool,
    pub congestion: CongestionControl,
    pub queues: u8,
    pub rate: u64,
    /// To its guest and from it. Each takes the place of `rate`.
    pub directed_rates: [Option<u64>; 2],
    pub burst: u64,
    pub suspended: bool,
    /// The ports and uplinks whose frames it gets copies of.
    pub mirrored: Vec<String>,
    pub pins: Pins,
    pub vlan: u16,
    pub trunk: VlanSet,
    pub network: Option<String>,
    pub filters: Vec<String>,
    pub isolated: bool,
    pub flood: u32,
    pub admission: Admission,
    pub coalesce: bool,
    pub large_frames: bool,
    pub large_datagrams: bool,
    /// The Kubernetes pod that has it, as `NAMESPACE/NAME`.
    pub pod: Option<String>,
    pub user: Option<String>,
    pub group: Option<String>,
    pub perm: Option<u32>,
}

impl PortSpec {
    pub fn new(name: &str, socket: PathBuf) -> Result<Self> {
        ensure!(
            name != UPLINK_NAME,
            "the name {UPLINK_NAME} is taken by the uplink; choose another"
        );
        Ok(Self {
            name: words::name("port", name)?,
            socket,
            mode: SocketMode::Server,
            weight: 1,
            offload: true,
            offload_routed: false,
            socket_rings: true,
            congestion: CongestionControl::Cubic,
            queues: 1,
            rate: 0,
            directed_rates: [None; 2],
            burst: 0,
            suspended: false,
            mirrored: Vec::new(),
            pins: Pins::default(),
            vlan: 0,
            trunk: VlanSet::EMPTY,
            network: None,
            filters: Vec::new(),
            isolated: false,
            flood: DEFAULT_FLOOD,
            admission: Admission::On,
            coalesce: true,
            large_frames: true,
            large_datagrams: false,
            pod: None,
            user: None,
            group: None,
            perm: None,
        })
    }

    /// One of the [`LISTS`] adds to what it has. Any other key replaces its value.
    pub fn set(&mut self, key: &str, value: &str) -> Result<()> {
        let given = Some(value.trim()).filter(|value| !words::is_off(value));
        let pinned = given.filter(|value| !value.eq_ignore_ascii_case("any"));
        match words::known("option", key, &KEYS)? {
            "mode" => self.mode = Word::read(key, value)?,
            "weight" => self.weight = words::number(key, value, 1..=MAX_WEIGHT)?,
            "offload" => self.offload = Word::read(key, value)?,
            "offload-routed" => self.offload_routed = Word::read(key, value)?,
            "socket-rings" => self.socket_rings = Word::read(key, value)?,
            "cc" => self.congestion = Word::read(key, value)?,
            "queues" => self.queues = words::number(key, value, 1..=MAX_QUEUES)?,
            "rate" => self.rate = words::rate(value)?,
            "rate-in" => self.directed_rates[0] = Some(words::rate(value)?),
            "rate-out" => self.directed_rates[1] = Some(words::rate(value)?),
            "burst" => self.burst = words::burst(value)?,
            "suspended" => self.suspended = Word::read(key, value)?,
            "mirror" => {
                ensure!(given != Some(&self.name), "a port cannot mirror itself");
                add_names(&mut self.mirrored, given, ("mirrored port", MAX_MIRRORED))?;
            }
            "mac" => self.pins.mac = pinned.map(words::mac).transpose()?,
            "ip" if pinned.is_none() => self.pins.ips = Default::default(),
            "ip" => {
                let new = Some(words::network(key, value)?);
                let free = self.pins.ips.iter_mut().find(|place| place.is_none() || **place == new);
                *free.with_context(|| {
                    format!("a port can have {MAX_NETWORKS} ip options; use wider networks")
                })? = new;
            }
            "vlan" => self.vlan = given.map_or(Ok(0), |value| words::number(key, value, VLANS))?,
            "trunk" if given.is_none() => self.trunk = VlanSet::EMPTY,
            "trunk" => {
                for part in value.split(',') {
                    words::range(key, part, VLANS)?.for_each(|vlan| self.trunk.insert(vlan.into()));
                }
            }
            "network" => self.network = words::network_name(value)?,
            "filter" => add_names(&mut self.filters, given, ("filter", MAX_FILTERS))?,
            "isolated" => self.isolated = Word::read(key, value)?,
            "flood" => self.flood = words::flood(value)?,
            "admission" => self.admission = Word::read(key, value)?,
            "coalesce" => self.coalesce = Word::read(key, value)?,
            "large-datagrams" => self.large_datagrams = Word::read(key, value)?,
            "large-frames" => self.large_frames = Word::read(key, value)?,
            "pod" => self.pod = given.map(words::pod).transpose()?,
            "user" => self.user = given.map(str::to_owned),
            "group" => self.group = given.map(str::to_owned),
            _ => {
                let perm = u32::from_str_radix(value.trim(), 8).ok().filter(|&perm| perm <= 0o777);
                self.perm = Some(perm.context("perm must be an octal mode, such as 660")?);
            }
        }
        Ok(())
    }

    /// Takes a value out of one of the [`LISTS`].
    pub fn remove(&mut self, key: &str, value: &str) -> Result<()> {
        let before = self.clone();
        match key {
            "ip" => {
                let gone = Some(words::network(key, value)?);
                let mut left = before.pins.ips.into_iter().filter(|&ip| ip != gone).flatten();
                ensure!(
                    left.clone().next().is_some() || before.pins.ips[0].is_none(),
                    "{value} is its last ip, and without one it could use any address; if that is meant, write ip=any"
                );
                self.pins.ips = std::array::from_fn(|_| left.next());
            }
            "trunk" => words::range(key, value, VLANS)?.for_each(|it| self.trunk.remove(it.into())),
            "filter" => self.filters.retain(|name| name != value.trim()),
            _ => self.mirrored.retain(|name| name != value.trim()),
        }
        ensure!(*self != before, Absent(format!("port {} has no {key} {value}", self.name)));
        Ok(())
    }

    /// In bits a second, to its guest and from it. Zero is no cap.
    pub fn rates(&self) -> [u64; 2] {
        self.directed_rates.map(|own| own.unwrap_or(self.rate))
    }

    /// Each option that has another value than in `old`, with that one's value and its own.
    pub fn differences(&self, old: &Self) -> Vec<(&'static str, [String; 2])> {
        if self == old {
            return Vec::new();
        }
        let both = [old, self].map(|port| (port, port.options()));
        let values = |key: &str| {
            both.each_ref().map(|(port, options)| {
                let own: Vec<_> =
                    options.iter().filter(|it| it.0 == key).map(|it| &*it.1).collect();
                if own.is_empty() { port.unwritten(key) } else { own.join(",") }
            })
        };
        // Without caps of their own, both directions only follow `rate`.
        let is_implied =
            |key: &str| key.starts_with("rate-") && old.directed_rates == self.directed_rates;
        KEYS.into_iter()
            .filter(|key| !is_implied(key))
            .map(|key| (key, values(key)))
            .filter(|(_, [old, new])| old != new)
            .collect()
    }

    /// The value of an option that [`options`](Self::options) leaves out.
    fn unwritten(&self, key: &str) -> String {
        match key {
            "rate-in" | "rate-out" => return words::show_rate(self.rate),
            "burst" => "auto",
            "mac" | "ip" => "any",
            "socket-rings" | "large-frames" => "on",
            "suspended" | "offload-routed" | "isolated" | "large-datagrams" => "off",
            _ => "none",
        }
        .into()
    }

    /// Whether its guest can be in a VLAN, or among the untagged frames for zero.
    pub fn carries(&self, vlan: u16) -> bool {
        self.vlan == vlan || self.trunk.contains(vlan.into())
    }

    /// Its trunk, as ranges.
    pub fn trunk_ranges(&self) -> Vec<String> {
        let vlans: Vec<_> = VLANS.filter(|&vlan| self.trunk.contains(vlan.into())).collect();
        let runs = vlans.chunk_by(|one, next| one + 1 == *next);
        runs.map(|run| words::show_range(&(run[0]..=run[run.len() - 1]))).collect()
    }

    /// What [`set`](Self::set) would need to make it.
    pub fn options(&self) -> Vec<(&'static str, String)> {
        let mut options = vec![
            ("mode", self.mode.word().into()),
            ("weight", self.weight.to_string()),
            ("offload", self.offload.word().into()),
            ("cc", self.congestion.word().into()),
            ("queues", self.queues.to_string()),
            ("rate", words::show_rate(self.rate)),
            ("flood", words::show_flood(self.flood)),
            ("admission", self.admission.word().into()),
            ("coalesce", self.coalesce.word().into()),
        ];
        for (key, rate) in ["rate-in", "rate-out"].into_iter().zip(self.directed_rates) {
            options.extend(rate.map(|rate| (key, words::show_rate(rate))));
        }
        options.extend((self.burst != 0).then(|| ("burst", words::show_burst(self.burst))));
        options.extend(self.suspended.then(|| ("suspended", true.word().into())));
        options.extend(self.offload_routed.then(|| ("offload-routed", true.word().into())));
        options.extend((!self.socket_rings).then(|| ("socket-rings", false.word().into())));
        options.extend((!self.large_frames).then(|| ("large-frames", false.word().into())));
        options.extend(self.isolated.then(|| ("isolated", true.word().into())));
        options.extend(self.pins.mac.map(|mac| ("mac", words::show_mac(mac))));
        options.extend(
            self.pins
                .ips
                .iter()
                .flatten()
                .map(|(address, prefix)| ("ip", format!("{address}/{prefix}"))),
        );
        options.extend((self.vlan != 0).then(|| ("vlan", self.vlan.to_string())));
        options.extend(self.trunk_ranges().into_iter().map(|range| ("trunk", range)));
        options.extend(self.network.clone().map(|network| ("network", network)));
        options.extend(self.filters.iter().map(|name| ("filter", name.clone())));
        options.extend(self.mirrored.iter().map(|name| ("mirror", name.clone())));
        options.extend(self.large_datagrams.then(|| ("large-datagrams", true.word().into())));
        options.extend(self.pod.clone().map(|pod| ("pod", pod)));
        options.extend(self.user.clone().map(|user| ("user", user)));
        options.extend(self.group.clone().map(|group| ("group", group)));
        options.extend(self.perm.map(|perm| ("perm", format!("{perm:o}"))));
        options
    }

    /// Whether a port can change from one to the other while its VMM stays connected.
    pub fn can_become(&self, other: &Self) -> bool {
        let fixed = |port: &Self| {
            (
                port.socket.clone(),
                port.mode,
                port.queues,
                port.vlan,
                port.network.clone(),
                port.user.clone(),
                port.group.clone(),
                port.perm,
            )
        };
        fixed(self) == fixed(other)
    }
}

/// The error for a value that a list does not have.
#[derive(Debug)]
pub struct Absent(String);

impl fmt::Display for Absent {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Adds the names between the commas, or empties the list if none is `given`.
fn add_names(
    list: &mut Vec<String>,
    given: Option<&str>,
    (what, most): (&str, usize),
) -> Result<()> {
    let Some(given) = given else {
        list.clear();
        return Ok(());
    };
    for name in given.split(',') {
        let name = words::name(what, name.trim())?;
        if !list.contains(&name) {
            ensure!(list.len() < most, "a port can have {most} {what}s");
            list.push(name);
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_takes_defaults_and_options_and_comes_back_from_json() {
        let plain: PortSpec = "vm1=/run/a=b.sock".parse().unwrap();
        assert_eq!((plain.name.as_str(), plain.socket.to_str()), ("vm1", Some("/run/a=b.sock")));
        assert_eq!((plain.mode, plain.weight, plain.offload), (SocketMode::Server, 1, true));
        let text = "a=s,mode=client,weight=3,offload=off,cc=bbr,rate=2.5gbit,ip=::1,ip=10.0.0.0/8,vlan=7,trunk=9,3-5,trunk=6,network=a,filter=b,perm=660";
        let full: PortSpec = text.parse().unwrap();
        assert_eq!(
            (full.mode, full.weight, full.offload, full.rate),
            (SocketMode::Client, 3, false, 2_500_000_000)
        );
        assert_eq!(
            (full.congestion, full.pins.ips[1]),
            (CongestionControl::Bbr, Some(([10, 0, 0, 0].into(), 8)))
        );
        assert_eq!(full.trunk_ranges(), ["3-6", "9"]);
        assert_eq!(
            serde_json::from_str::<PortSpec>(&serde_json::to_string(&full).unwrap()).unwrap(),
            full
        );
    }

    #[test]
    fn a_bad_port_is_refused_with_its_cause() {
        for (text, cause) in [
            ("vm1", "starts with NAME=SOCKET"),
            ("vm1=", "starts with NAME=SOCKET"),
            ("../x=s", "a port's name"),
            ("a\"\n=s", "a port's name"),
            ("uplink=s", "taken by the uplink"),
            ("a=s,wieght=2", "did you mean weight?"),
            ("a=s,colour=red", "the options are mode, weight"),
            ("a=s,weight=0", "from 1 to 10000"),
            ("a=s,offload", "use on or off"),
            ("a=s,vlan=4095", "from 1 to 4094"),
            ("a=s,trunk=0-5", "from 1 to 4094"),
            ("a=s,network=", "a network's name"),
            ("a=s,ip=10.0.0.1/33", "from 0 to 32"),
        ] {
            let error = text.parse::<PortSpec>().unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }
}
