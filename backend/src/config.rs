//! What `tcps run` is told, and the checks that need nothing but the words themselves.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Error, Result, anyhow, bail, ensure};
use clap::Args;
use tcps_stack::{CongestionControl, Limits, MAX_PORTS, PortConfig};

const MAX_NAME: usize = 64;
const MAX_WEIGHT: u32 = 10_000;
/// The `port` label of the uplink's own drops.
pub const UPLINK_NAME: &str = "uplink";

#[derive(Args, Clone)]
pub struct Config {
    /// The NIC that leads to the network. Without one, tcps switches among its guests
    #[arg(long, value_name = "IFACE[,mode=auto|packet]")]
    pub uplink: Option<UplinkSpec>,

    /// A guest's vhost-user socket. Give it once for each guest
    ///
    /// Options, each after a comma:
    ///   mode=server|client  whether tcps listens or connects [default: server]
    ///   weight=N            the port's share of a busy PPE, 1 to 10000 [default: 1]
    ///   offload=on|off      whether its TCP is terminated [default: on]
    ///   cc=cubic|bbr        congestion control towards the wire [default: cubic]
    #[arg(long = "port", value_name = "NAME=SOCKET[,OPTION]...", verbatim_doc_comment)]
    pub ports: Vec<PortSpec>,

    /// CPUs for packet processing, such as 3 or 2,4-7. One PPE runs, on the last of them
    /// [default: the last CPU that tcps may use]
    #[arg(long, value_name = "LIST")]
    pub ppe_cpus: Option<CpuList>,

    /// How receive queues are served
    #[arg(long, value_parser = ["sched"], default_value = "sched")]
    pub scheduler: String,

    /// Serve /metrics, /healthz and /readyz over HTTP
    #[arg(long, value_name = "ADDR:PORT")]
    pub metrics: Option<SocketAddr>,

    /// The socket for `tcps status` and `tcps ports`
    /// [default: /run/tcps/control.sock for root, else tcps/control.sock in $XDG_RUNTIME_DIR]
    #[arg(long, value_name = "SOCKET")]
    pub control: Option<PathBuf>,

    /// Keep flow records and buffers in a file here, best on tmpfs [default: in anonymous memory]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,

    /// Connections to keep track of. More are switched
    #[arg(long, value_name = "N", default_value_t = 131_072,
          value_parser = clap::value_parser!(u32).range(16..=1 << 22))]
    pub max_flows: u32,

    /// The buffer pool for terminated connections. Only what is used takes memory
    #[arg(long, value_name = "MIB", default_value_t = 256,
          value_parser = clap::value_parser!(u32).range(1..=1 << 16))]
    pub buffer_mib: u32,
}

impl Config {
    pub fn limits(&self) -> Limits {
        Limits { flows: self.max_flows, buffer_bytes: u64::from(self.buffer_mib) << 20 }
    }

    pub fn check(&self) -> Result<()> {
        ensure!(!self.ports.is_empty(), "no ports; add one with --port NAME=SOCKET");
        let most = MAX_PORTS - 1;
        ensure!(
            self.ports.len() <= most,
            "{} ports are too many; the limit is {most}",
            self.ports.len()
        );
        for (index, PortSpec { name, socket, .. }) in self.ports.iter().enumerate() {
            for earlier in &self.ports[..index] {
                ensure!(
                    earlier.name != *name,
                    "port {name} is given twice; give each its own name"
                );
                ensure!(
                    earlier.socket != *socket,
                    "ports {} and {name} have the same socket; give each its own",
                    earlier.name
                );
            }
        }
        Ok(())
    }
}

#[derive(Clone, Debug)]
pub struct UplinkSpec {
    pub interface: String,
}

impl FromStr for UplinkSpec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut parts = text.split(',');
        let interface = parts.next().unwrap_or_default().to_owned();
        ensure!(
            !interface.is_empty(),
            "the interface is missing; write it first, as in eno2,mode=packet"
        );
        for option in parts {
            let (key, value) = key_and_value(option, &["mode"])?;
            choose(key, value, &[("auto", ()), ("packet", ())])?;
        }
        Ok(Self { interface })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SocketMode {
    Server,
    Client,
}

pub const SOCKET_MODES: [(&str, SocketMode); 2] =
    [("server", SocketMode::Server), ("client", SocketMode::Client)];
pub const CONGESTION_CONTROLS: [(&str, CongestionControl); 2] =
    [("cubic", CongestionControl::Cubic), ("bbr", CongestionControl::Bbr)];

#[derive(Clone, Debug)]
pub struct PortSpec {
    pub name: String,
    pub socket: PathBuf,
    pub mode: SocketMode,
    pub weight: u32,
    pub tcp: PortConfig,
}

impl FromStr for PortSpec {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut parts = text.split(',');
        let first = parts.next().and_then(|first| first.split_once('='));
        let Some((name, socket)) = first.filter(|(_, socket)| !socket.is_empty()) else {
            bail!("a port starts with NAME=SOCKET, as in vm1=vm1.sock");
        };
        check_name(name)?;
        let mut port = Self {
            name: name.to_owned(),
            socket: socket.into(),
            mode: SocketMode::Server,
            weight: 1,
            tcp: PortConfig { offload: true, congestion: CongestionControl::Cubic },
        };
        for option in parts {
            match key_and_value(option, &["mode", "weight", "offload", "cc"])? {
                (key @ "mode", value) => port.mode = choose(key, value, &SOCKET_MODES)?,
                (key @ "cc", value) => {
                    port.tcp.congestion = choose(key, value, &CONGESTION_CONTROLS)?
                }
                (key @ "offload", value) => {
                    port.tcp.offload = choose(key, value, &[("on", true), ("off", false)])?;
                }
                (_, value) => {
                    let weight = value.parse().ok().filter(|n| (1..=MAX_WEIGHT).contains(n));
                    port.weight = weight.ok_or_else(|| {
                        anyhow!("weight must be a whole number from 1 to {MAX_WEIGHT}")
                    })?;
                }
            }
        }
        Ok(port)
    }
}

fn check_name(name: &str) -> Result<()> {
    let plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    ensure!(
        plain && name.len() <= MAX_NAME,
        "a port's name has up to {MAX_NAME} letters, digits, '-', '_' or '.', and starts with a letter or digit"
    );
    ensure!(name != UPLINK_NAME, "the name {UPLINK_NAME} is taken by the uplink; choose another");
    Ok(())
}

fn key_and_value<'a>(option: &'a str, keys: &[&str]) -> Result<(&'a str, &'a str)> {
    let (key, value) = option.split_once('=').unwrap_or((option, ""));
    if keys.contains(&key) {
        return Ok((key, value));
    }
    match keys.iter().find(|known| strsim::damerau_levenshtein(known, key) <= known.len() / 3) {
        Some(meant) => bail!("unknown option {key:?}; did you mean {meant}?"),
        None => bail!("unknown option {key:?}; the options are {}", keys.join(", ")),
    }
}

fn choose<T: Copy>(key: &str, value: &str, choices: &[(&str, T)]) -> Result<T> {
    let found = choices.iter().find(|(word, _)| *word == value).map(|&(_, choice)| choice);
    let words: Vec<_> = choices.iter().map(|&(word, _)| word).collect();
    found.ok_or_else(|| anyhow!("{key} cannot be {value:?}; use {}", words.join(" or ")))
}

/// The word that [`choose`] reads as `choice`.
pub fn word_for<T: PartialEq>(choice: T, choices: &[(&'static str, T)]) -> &'static str {
    choices.iter().find(|(_, other)| *other == choice).map_or("", |&(word, _)| word)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CpuList(pub Vec<usize>);

impl FromStr for CpuList {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let mut cpus = Vec::new();
        for range in text.split(',') {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            match (first.trim().parse::<u16>(), last.trim().parse::<u16>()) {
                (Ok(first), Ok(last)) if first <= last => {
                    cpus.extend(usize::from(first)..=last.into())
                }
                _ => bail!("{range:?} is not a CPU or a range of CPUs; write a list such as 2,4-7"),
            }
        }
        Ok(Self(cpus))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_port_takes_defaults_and_options() {
        let plain: PortSpec = "vm1=/run/a=b.sock".parse().unwrap();
        assert_eq!((plain.name.as_str(), plain.socket.to_str()), ("vm1", Some("/run/a=b.sock")));
        assert_eq!((plain.mode, plain.weight, plain.tcp.offload), (SocketMode::Server, 1, true));
        let full: PortSpec = "a=s,mode=client,weight=3,offload=off,cc=bbr".parse().unwrap();
        assert_eq!((full.mode, full.weight, full.tcp.offload), (SocketMode::Client, 3, false));
        assert_eq!(full.tcp.congestion, CongestionControl::Bbr);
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
        ] {
            let error = text.parse::<PortSpec>().unwrap_err().to_string();
            assert!(error.contains(cause), "{text}: {error}");
        }
    }

    #[test]
    fn cpu_lists_have_numbers_and_ranges() {
        assert_eq!("2,4-6".parse::<CpuList>().unwrap(), CpuList(vec![2, 4, 5, 6]));
        for bad in ["", "3-1", "a", "1,,2", "-1"] {
            assert!(bad.parse::<CpuList>().is_err(), "{bad}");
        }
    }
}
