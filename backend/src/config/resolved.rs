//! The configuration that a file, the flags and the defaults make together, and its checks.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use tcps_stack::{Limits, MAX_RULES, MAX_UPLINKS, PortId};

use super::doubt::only_denies;
use super::file::MAX_WARNINGS;
use super::filter::Filters;
use super::flags::Flags;
use super::folder;
use super::port::PortSpec;
use super::uplink::{UplinkMode, UplinkSpec};
use super::words::{CpuList, DEFAULT_NETWORK, Policy, Seccomp};

pub const MAX_MIRRORS: usize = 8;
const MOST_UPLINKS: usize = 128;

#[derive(Clone)]
pub struct Config {
    pub uplinks: Vec<UplinkSpec>,
    pub ports: Vec<PortSpec>,
    pub filters: Filters,
    pub process: Process,
    pub has_file: bool,
    pub warnings: Vec<String>,
}

/// What only a restart can change.
#[derive(Clone)]
pub struct Process {
    pub ppe_cpus: Option<CpuList>,
    pub scheduler: Policy,
    pub metrics: Option<SocketAddr>,
    pub control: Option<PathBuf>,
    pub state_dir: Option<PathBuf>,
    pub ports_dir: Option<PathBuf>,
    pub no_state: bool,
    pub limits: Limits,
    pub seccomp: Seccomp,
}

impl Process {
    /// The keys that have other values in `other`.
    pub fn differences(&self, other: &Self) -> Vec<String> {
        let Self {
            ppe_cpus,
            scheduler,
            metrics,
            control,
            state_dir,
            ports_dir,
            no_state,
            limits,
            seccomp,
        } = self;
        let keys = [
            ("ppe-cpus", *ppe_cpus != other.ppe_cpus),
            ("scheduler", *scheduler != other.scheduler),
            ("metrics", *metrics != other.metrics),
            ("control", *control != other.control),
            ("state-dir", *state_dir != other.state_dir),
            ("ports-dir", *ports_dir != other.ports_dir),
            ("no-state", *no_state != other.no_state),
            ("max-flows", limits.flows != other.limits.flows),
            ("buffer-mib", limits.buffer_bytes != other.limits.buffer_bytes),
            ("seccomp", *seccomp != other.seccomp),
        ];
        keys.into_iter().filter(|key| key.1).map(|key| key.0.into()).collect()
    }
}

impl Config {
    /// Reads the file, if there is one, and puts the flags over it.
    pub fn resolve(flags: &Flags) -> Result<Self> {
        let mut file = flags.config.as_deref().map(folder::read).transpose()?.unwrap_or_default();
        let flags = flags.clone();
        let is_kept =
            |old: &UplinkSpec| flags.uplinks.iter().all(|new| new.spec.interface != old.interface);
        file.uplinks.retain(|old| is_kept(&old.spec));
        file.ports.retain(|old| flags.ports.iter().all(|new| new.spec.name != old.spec.name));
        let no_state = flags.no_state || (file.no_state && flags.state_dir.is_none());
        let mut config = Self {
            has_file: flags.config.is_some(),
            warnings: file.doubts().chain(flags.doubts()).take(MAX_WARNINGS).cloned().collect(),
            uplinks: file.uplinks.into_iter().chain(flags.uplinks).map(|it| it.spec).collect(),
            ports: file.ports.into_iter().chain(flags.ports).map(|it| it.spec).collect(),
            filters: file.filters,
            process: Process {
                ppe_cpus: flags.ppe_cpus.or(file.ppe_cpus),
                scheduler: flags.scheduler.or(file.scheduler).unwrap_or(Policy::Sched),
                metrics: flags.metrics.or(file.metrics),
                control: flags.control.or(file.control),
                state_dir: flags.state_dir.or(file.state_dir).filter(|_| !no_state),
                ports_dir: flags.ports_dir.or(file.ports_dir),
                no_state,
                limits: Limits {
                    flows: flags.max_flows.or(file.max_flows).unwrap_or(131_072),
                    buffer_bytes: u64::from(flags.buffer_mib.or(file.buffer_mib).unwrap_or(256))
                        << 20,
                },
                seccomp: flags.seccomp.or(file.seccomp).unwrap_or(Seccomp::Deny),
            },
        };
        let ports_may_follow = flags.config.is_some()
            || config.process.control.is_some()
            || !config.uplinks.is_empty();
        ensure!(
            ports_may_follow || !config.ports.is_empty(),
            "no ports; add one with --port NAME=SOCKET"
        );
        config.check()?;
        config.warnings.extend(config.lone_networks());
        config.warnings.extend(config.ports.iter().filter_map(|port| {
            let rules = port.filters.iter().flat_map(|name| &config.filters[name].0).flatten();
            only_denies(&port.name, rules.map(|rule| rule.denies))
        }));
        Ok(config)
    }

    /// A network that only one port names is probably misspelt.
    fn lone_networks(&self) -> Vec<String> {
        let all = self
            .ports
            .iter()
            .map(|port| &port.network)
            .chain(self.uplinks.iter().map(|it| &it.network));
        let warn = |port: &PortSpec| {
            let (name, network) = (&port.name, port.network.as_deref().unwrap_or(DEFAULT_NETWORK));
            let is_alone = all.clone().filter(|&other| *other == port.network).count() == 1;
            (is_alone && all.clone().count() > 1 && port.mirrored.is_empty()).then(|| {
                format!("port {name} is alone in the network {network}, which has no uplink")
            })
        };
        self.ports.iter().filter_map(warn).collect()
    }

    fn check(&self) -> Result<()> {
        let (ports, uplinks) = (self.ports.len(), self.uplinks.len());
        ensure!(uplinks <= MOST_UPLINKS, "too many uplinks; the limit is {MOST_UPLINKS}");
        check_count(ports, uplinks.saturating_sub(MAX_UPLINKS.into()))?;
        for (index, uplink) in self.uplinks.iter().enumerate() {
            let name = &uplink.interface;
            let is_new = self.uplinks[..index].iter().all(|earlier| earlier.interface != *name);
            ensure!(is_new, "uplink {name} is given twice; give it once");
            ensure!(
                uplink.bridge.is_none() || uplink.mode == UplinkMode::Tap,
                "uplink {name}: bridge needs mode=tap"
            );
            ensure!(
                !uplink.host || uplink.mode != UplinkMode::Xdp,
                "uplink {name}: host=on needs mode=packet, since AF_XDP sends past the host's stack"
            );
        }
        self.ports.iter().try_for_each(|port| check_filter(port, &self.filters))?;
        check_ports(&self.ports)
    }
}

/// Fails if a port names a filter that there is not, or its filters have too many rules together.
pub fn check_filter(port @ PortSpec { name, .. }: &PortSpec, filters: &Filters) -> Result<()> {
    if let Some(filter) = port.filters.iter().find(|&filter| !filters.contains_key(filter)) {
        bail!(
            "port {name}: there is no filter {filter}; the configuration file needs a [filter.{filter}] section"
        );
    }
    let count = |way: usize| port.filters.iter().map(|it| filters[it].0[way].len()).sum::<usize>();
    ensure!(
        count(0).max(count(1)) <= MAX_RULES,
        "port {name}: its filters can have {MAX_RULES} rules each way together; use lists of ports and wider networks"
    );
    Ok(())
}

pub fn check_ports(ports: &[PortSpec]) -> Result<()> {
    check_count(ports.len(), 0)?;
    (0..ports.len()).try_for_each(|index| check_new_port(&ports[index], &ports[..index]))
}

/// Fails if a port cannot stand beside the `others`.
pub fn check_new_port(port @ PortSpec { name, .. }: &PortSpec, others: &[PortSpec]) -> Result<()> {
    check_count(others.len() + 1, 0)?;
    ensure!(
        port.mirrored.is_empty()
            || others.iter().filter(|it| !it.mirrored.is_empty()).count() < MAX_MIRRORS,
        "port {name}: there can be {MAX_MIRRORS} mirrors"
    );
    for earlier @ PortSpec { name: other, .. } in others {
        ensure!(other != name, "port {name} is given twice; give each its own name");
        ensure!(
            earlier.socket != port.socket,
            "ports {other} and {name} have the same socket; give each its own"
        );
        let same_mac = port.pins.mac.is_some()
            && (&earlier.network, earlier.pins.mac) == (&port.network, port.pins.mac)
            && (0..4095).any(|vlan| earlier.carries(vlan) && port.carries(vlan));
        ensure!(!same_mac, "ports {other} and {name} have the same mac; give each its own");
    }
    Ok(())
}

/// The uplinks beyond the first few take the places of ports.
pub fn check_count(ports: usize, more_uplinks: usize) -> Result<()> {
    let most = PortId::guests().count() - more_uplinks;
    let cause = if more_uplinks > 0 { " with so many uplinks" } else { "" };
    ensure!(ports <= most, "{ports} ports are too many; the limit is {most}{cause}");
    Ok(())
}
