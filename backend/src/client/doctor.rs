//! `tcps doctor`: what about this host would slow tcps down or stop it, and the command that mends it.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use caps::{CapSet, Capability};
use nix::ifaddrs::getifaddrs;
use nix::sys::statfs::{TMPFS_MAGIC, statfs};

use super::changes::{passing_changes, short_lifetime, unknown_sources};
use super::preflight;
use crate::cli::{Control, printable};
use crate::config::{Config, CpuList, Flags, UplinkMode, UplinkSpec, Word, doubts};
use crate::control::uplink::{AUTO, NO_HEADER};
use crate::dev::interface::Interface;
use crate::operator::control_path;
use crate::operator::report::{Port, Report};
use crate::ppe::{allowed_cpus, choose_cpus};

const SYSTEM_CONFIG: &str = "/etc/tcps/tcps.toml";

enum Finding {
    Fine(String),
    /// What costs speed or safety, and its mend.
    Advice(String, String),
    /// What keeps tcps from working, and its mend.
    Fault(String, String),
}

/// A running tcps, or one that is yet to be started.
struct Subject {
    uplinks: Vec<UplinkSpec>,
    cpus: Vec<usize>,
    state_dir: Option<PathBuf>,
    /// For one that is not running: what its arena will need.
    arena_len: Option<u64>,
    /// What its configuration, or its own report, shows.
    findings: Vec<Finding>,
}

pub fn run(flags: &Flags) -> Result<()> {
    let mut subject = Subject::find(flags)?;
    let mut findings = vec![subject.privileges()];
    findings.append(&mut subject.findings);
    for spec in &subject.uplinks {
        findings.extend(subject.uplink(spec));
    }
    findings.extend([subject.isolation(), subject.state()]);
    for finding in &findings {
        let (mark, text, mend) = match finding {
            Finding::Fine(text) => ("ok", text, None),
            Finding::Advice(text, mend) => ("advice", text, Some(mend)),
            Finding::Fault(text, mend) => ("FAULT", text, Some(mend)),
        };
        writeln!(io::stdout(), "{mark:<7}{}", printable(text))?;
        mend.map_or(Ok(()), |mend| writeln!(io::stdout(), "{:<7}$ {}", "", printable(mend)))?;
    }
    let faults = findings.iter().filter(|finding| matches!(finding, Finding::Fault(..))).count();
    ensure!(faults == 0, "faults that keep tcps from working: {faults}");
    Ok(())
}

/// As a shell would take it for one word.
fn quoted(word: &str) -> String {
    let plain = word.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c));
    if plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

fn cpus_in(path: impl AsRef<Path>) -> Vec<usize> {
    match fs::read_to_string(path).unwrap_or_default().parse() {
        Ok(CpuList::These(cpus)) => cpus,
        _ => Vec::new(),
    }
}

/// Whether an interface has an IP address other than a link-local one.
fn has_address(name: &str) -> bool {
    let entries = getifaddrs().into_iter().flatten().filter(|entry| entry.interface_name == name);
    entries.filter_map(|entry| entry.address).any(|it| {
        it.as_sockaddr_in().is_some()
            || it.as_sockaddr_in6().is_some_and(|it| !it.ip().is_unicast_link_local())
    })
}

/// Whether the host's own stack takes packets from an interface that has no address. IPv6 gives it a
/// link-local one, and IPv4 answers for those of other interfaces.
fn reaches_host(name: &str) -> bool {
    let is_zero = |family: &str, name: &str, key: &str| {
        let text = fs::read_to_string(format!("/proc/sys/net/{family}/conf/{name}/{key}"));
        text.is_ok_and(|text| text.trim() == "0")
    };
    is_zero("ipv6", name, "disable_ipv6")
        || [name, "all"].iter().all(|it| is_zero("ipv4", it, "rp_filter"))
}

fn kernel_version() -> [u32; 2] {
    let release = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    let mut numbers = release.split('.').map(|number| number.parse().unwrap_or(0));
    [(); 2].map(|()| numbers.next().unwrap_or(0))
}

/// What a running tcps has found wrong by itself.
fn running_faults(report @ Report { status, ports }: &Report) -> Vec<Finding> {
    let uplinks = status.uplinks.iter().map(|it| (format!("uplink {}", it.interface), &it.error));
    let hosts =
        status.uplinks.iter().map(|it| (format!("uplink {}", it.interface), &it.host_error));
    let doubtful = ports.iter().flat_map(|port| {
        doubts(port.options.iter().map(String::as_str)).into_iter().map(|doubt| {
            Finding::Advice(format!("port {}: {doubt}", port.name), "tcps ports --json".into())
        })
    });
    let ports = ports.iter().map(|port| (format!("port {}", port.name), &port.error));
    let all = uplinks
        .chain(hosts)
        .chain(ports)
        .chain([("the latest reload".into(), &status.reload_error)]);
    let fault = |(name, error): (String, &Option<String>)| {
        Some(Finding::Fault(format!("{name}: {}", error.as_ref()?), "journalctl -u tcps -e".into()))
    };
    let stalled = status.uplinks.iter().filter(|it| it.stalls > 0).map(|it| {
        let (name, word) = (&it.interface, quoted(&it.interface));
        Finding::Advice(
            format!("uplink {name}: {NO_HEADER}; such frames are lost, and all but TCP is slower until a restart"),
            format!("sudo ethtool -K {word} rx-udp-gro-forwarding off rx-gro-list off"),
        )
    });
    let restart = (!status.needs_restart.is_empty()).then(|| {
        let text = format!("the changes to {} need a restart", status.needs_restart.join(", "));
        Finding::Advice(text, "sudo systemctl restart tcps".into())
    });
    all.filter_map(fault)
        .chain(stalled)
        .chain(restart)
        .chain(doubtful)
        .chain(changes(report))
        .collect()
}

/// What commands have changed, and an operator may not have in mind.
fn changes(report @ Report { status, ports }: &Report) -> Vec<Finding> {
    let mut findings = Vec::new();
    for port @ Port { name, .. } in ports {
        if let Some(passing) = passing_changes(port) {
            let text = format!("port {name}: the next reload undoes {passing}");
            findings.push(Finding::Advice(text, format!("tcps port set {name} {passing} --keep")));
        }
        findings.extend(port.suspended.then(|| Finding::Fine(format!("port {name} is suspended"))));
        findings.extend(
            unknown_sources(port, report).map(|text| Finding::Advice(text, "tcps ports".into())),
        );
    }
    for name in status.kept.keys().filter(|&name| ports.iter().all(|port| port.name != *name)) {
        let text = format!("changes are kept for port {name}, which is not there now");
        findings.push(Finding::Advice(text, format!("tcps port reset {name}")));
    }
    for file in &status.set_aside {
        let text = format!(
            "{file} could not be used, so what it held is not in effect; once that is restored, remove it"
        );
        findings.push(Finding::Fault(text, format!("rm '{file}'")));
    }
    let lasting = [
        ("the block list", status.blocked_prefixes > 0),
        ("a kept change", !status.kept.is_empty()),
    ];
    for text in lasting.iter().filter(|it| it.1).filter_map(|it| short_lifetime(it.0, status)) {
        findings.push(Finding::Advice(text, "tcps run --ports-dir /var/lib/tcps ...".into()));
    }
    findings
}

impl Subject {
    fn find(flags: &Flags) -> Result<Self> {
        let (mut flags, is_described) =
            (flags.clone(), flags.config.is_some() || !flags.uplinks.is_empty());
        if let Some(report) =
            (!is_described).then(|| Control { path: flags.control.clone() }.report().ok()).flatten()
        {
            let spec = |uplink: &crate::operator::report::Uplink| {
                let mode = UplinkMode::read("mode", &uplink.mode).unwrap_or(UplinkMode::Auto);
                Ok(UplinkSpec { mode, host: uplink.host, ..UplinkSpec::new(&uplink.interface)? })
            };
            let findings = running_faults(&report);
            let (status, arena_len) = (report.status, None);
            let (uplinks, cpus) = (
                status.uplinks.iter().map(spec).collect::<Result<_>>()?,
                status.ppes.iter().map(|ppe| ppe.cpu).collect(),
            );
            return Ok(Self {
                uplinks,
                cpus,
                state_dir: status.state_dir.map(Into::into),
                arena_len,
                findings,
            });
        }
        flags.config = flags
            .config
            .or(Some(SYSTEM_CONFIG.into()).filter(|path: &PathBuf| !is_described && path.exists()));
        ensure!(
            is_described || flags.config.is_some(),
            "no tcps is running; give --config FILE or --uplink IFACE to check for one"
        );
        let config = Config::resolve(&flags)?;
        let (process, cpus) = (&config.process, choose_cpus(config.process.ppe_cpus.as_ref())?);
        let fault = |(error, command): (anyhow::Error, &str)| {
            Finding::Fault(format!("{error:#}"), command.into())
        };
        let advice =
            |text: &String| Finding::Advice(text.clone(), "tcps check --config FILE".into());
        let preflight::Outcome { faults, warnings } = preflight::run(&config);
        let findings = faults.into_iter().map(fault).chain(warnings.iter().map(advice)).collect();
        let default = || control_path(process.control.as_deref()).with_extension("state");
        let state_dir =
            (!process.no_state).then(|| process.state_dir.clone().unwrap_or_else(default));
        let arena_len = Some((process.limits.arena_len() * cpus.len()) as u64);
        Ok(Self { uplinks: config.uplinks, cpus, state_dir, arena_len, findings })
    }

    fn privileges(&self) -> Finding {
        if self.arena_len.is_none() {
            return Finding::Fine("privileges: tcps is running".into());
        }
        let mut needed: Vec<Capability> =
            self.uplinks.iter().flat_map(crate::confine::capabilities_for).copied().collect();
        needed.sort_by_key(Capability::index);
        needed.dedup();
        let names = |caps: &[Capability]| {
            caps.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
        };
        let has = |cap: &Capability| caps::has_cap(None, CapSet::Effective, *cap).unwrap_or(false);
        let missing: Vec<_> = needed.iter().filter(|cap| !has(cap)).copied().collect();
        if missing.is_empty() {
            return Finding::Fine("privileges: this user has all that the uplinks need".into());
        }
        let program = quoted(&std::env::current_exe().unwrap_or_default().display().to_string());
        Finding::Fault(
            format!("privileges: {} is missing", names(&missing)),
            format!("sudo setcap {}+ep {program}", names(&needed).to_lowercase()),
        )
    }

    fn uplink(&self, spec: &UplinkSpec) -> Vec<Finding> {
        let (name, word) = (&spec.interface, quoted(&spec.interface));
        let interface = match Interface::find(name) {
            Ok(interface) => interface,
            Err(_) if spec.mode == UplinkMode::Tap => {
                return vec![Finding::Fine(format!("uplink {name}: tcps will make the TAP"))];
            }
            Err(error) => {
                return vec![Finding::Fault(
                    format!("uplink {name}: {error:#}"),
                    "ip -brief link".into(),
                )];
            }
        };
        let mode = if spec.mode == UplinkMode::Auto { AUTO.0 } else { spec.mode };
        let mut findings = vec![Finding::Fine(format!(
            "uplink {name}: driver {}, MTU {}, mode {}",
            interface.driver(),
            interface.mtu,
            mode.word()
        ))];
        if !interface.is_up {
            findings.push(Finding::Fault(
                format!("uplink {name} is down"),
                format!("sudo ip link set {word} up"),
            ));
        } else if !interface.has_carrier && mode != UplinkMode::Tap {
            findings.push(Finding::Fault(
                format!("uplink {name} has no carrier; check its cable"),
                format!("ethtool {word}"),
            ));
        }
        if mode == UplinkMode::Xdp && interface.mtu > crate::dev::af_xdp::MAX_MTU {
            findings.push(Finding::Fault(
                format!("uplink {name}: its MTU is too large for XDP"),
                format!("sudo ip link set {word} mtu 1500"),
            ));
        }
        if mode == UplinkMode::Xdp && interface.driver() == "bonding" {
            let text = format!("uplink {name}: AF_XDP gets no frames from a bond");
            findings.push(Finding::Fault(text, format!("tcps run --uplink {word},mode=packet")));
        }
        if mode == UplinkMode::Packet && !interface.merges_frames() {
            let text = format!("uplink {name}: GRO is off, so each frame is handled by itself");
            findings.push(Finding::Advice(text, format!("sudo ethtool -K {word} gro on")));
        }
        if mode == UplinkMode::Packet && !spec.host && has_address(name) {
            let text = format!(
                "uplink {name}: the host has an address on it, but cannot reach the guests"
            );
            findings.push(Finding::Advice(text, format!("tcps run --uplink {word},host=on")));
        }
        if mode != UplinkMode::Tap && !spec.host && !has_address(name) && reaches_host(name) {
            let text = format!(
                "uplink {name}: it has no address, but its network can reach the host's services"
            );
            let mend = format!(
                "sudo sysctl net/ipv6/conf/{word}/disable_ipv6=1 net/ipv4/conf/{word}/rp_filter=1"
            );
            findings.push(Finding::Advice(text, mend));
        }
        if spec.needs_host_path() && self.arena_len.is_some() && kernel_version() < [6, 6] {
            let text = format!(
                "uplink {name}: host=on needs Linux 6.6, unless this kernel has tcx from there"
            );
            findings.push(Finding::Advice(text, "uname -r".into()));
        }
        findings.push(self.interrupts(name));
        findings
    }

    fn interrupts(&self, name: &str) -> Finding {
        let device = Path::new("/sys/class/net").join(name).join("device");
        let listed = fs::read_dir(device.join("msi_irqs")).into_iter().flatten().flatten();
        let mut numbers: Vec<u32> =
            listed.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect();
        if numbers.is_empty() {
            numbers.extend(
                fs::read_to_string(device.join("irq"))
                    .ok()
                    .and_then(|text| text.trim().parse::<u32>().ok()),
            );
        }
        numbers.sort_unstable();
        numbers.retain(|number| {
            cpus_in(format!("/proc/irq/{number}/smp_affinity_list"))
                .iter()
                .any(|cpu| self.cpus.contains(cpu))
        });
        let mut others = cpus_in("/sys/devices/system/cpu/online");
        others.retain(|cpu| !self.cpus.contains(cpu));
        if numbers.is_empty() || others.is_empty() {
            return Finding::Fine(format!(
                "uplink {name}: no interrupt needs moving off a PPE's CPU"
            ));
        }
        let files: Vec<_> =
            numbers.iter().map(|number| format!("/proc/irq/{number}/smp_affinity_list")).collect();
        Finding::Advice(
            format!("uplink {name}: its interrupts may land on a PPE's CPU"),
            format!("echo {} | sudo tee {}", CpuList::These(others), files.join(" ")),
        )
    }

    fn isolation(&self) -> Finding {
        // A CPU that the first process may not use is one that nothing lands on by chance.
        let status = fs::read_to_string("/proc/1/status").unwrap_or_default();
        let list =
            status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")?.parse().ok());
        let mut general = if let Some(CpuList::These(cpus)) = list {
            cpus
        } else {
            allowed_cpus().unwrap_or_default()
        };
        let isolated = cpus_in("/sys/devices/system/cpu/isolated");
        let shared: Vec<_> = self
            .cpus
            .iter()
            .filter(|cpu| general.contains(cpu) && !isolated.contains(cpu))
            .copied()
            .collect();
        general.retain(|cpu| !self.cpus.contains(cpu));
        match (shared.is_empty(), general.is_empty()) {
            (true, _) => Finding::Fine("CPUs: the PPEs have theirs to themselves".into()),
            (false, true) => Finding::Advice(
                "CPUs: the PPEs leave none to the guests; give --ppe-cpus fewer".into(),
                "lscpu --extended".into(),
            ),
            (false, false) => Finding::Advice(
                format!("CPUs: other processes may run on {}", CpuList::These(shared)),
                format!(
                    "for unit in user.slice machine.slice init.scope; do sudo systemctl set-property $unit AllowedCPUs={}; done",
                    CpuList::These(general)
                ),
            ),
        }
    }

    fn state(&self) -> Finding {
        let Some(path) = &self.state_dir else {
            return Finding::Advice(
                "state: none is kept, so a crash costs connections; if the log does not say why, name a directory".into(),
                "tcps run --state-dir /run/tcps/state ...".into(),
            );
        };
        let (shown, absolute) = (path.display(), std::path::absolute(path).unwrap_or_default());
        let Some(system) = absolute.ancestors().find_map(|path| statfs(path).ok()) else {
            return Finding::Fault(
                format!("state: {shown} cannot be reached"),
                format!("ls -ld {}", quoted(&shown.to_string())),
            );
        };
        let (word, needed) = (quoted(&absolute.display().to_string()), self.arena_len.unwrap_or(0));
        let mount = format!(
            "sudo mkdir -p {word} && sudo mount -t tmpfs -o size={}m,mode=700 tcps {word}",
            (needed >> 19).max(1024)
        );
        if system.blocks_available() * (system.block_size() as u64) < needed {
            Finding::Fault(
                format!(
                    "state: {shown} has less than the {} MiB that the arena needs",
                    needed >> 20
                ),
                mount,
            )
        } else if system.filesystem_type() != TMPFS_MAGIC {
            Finding::Advice(
                format!("state: {shown} is not on tmpfs, so write-back can stall a PPE"),
                mount,
            )
        } else {
            Finding::Fine(format!("state: {shown} is on tmpfs"))
        }
    }
}
