//! What `tcps run` would say of a configuration on this host, found without changing anything.

use std::path::Path;

use anyhow::{Context, Result};

use crate::config::{Config, PortSpec, SocketMode, check_filter};
use crate::control::kept::{self, Kept};
use crate::operator::control_path;
use crate::ppe::choose_cpus;
use crate::socket_file::{self, Access};
use crate::state_dir;

pub struct Outcome {
    /// Each with a command that shows more of it.
    pub faults: Vec<(anyhow::Error, &'static str)>,
    pub warnings: Vec<String>,
}

pub fn run(config: &Config) -> Outcome {
    let (mut faults, mut warnings) = (faults(config), config.warnings.clone());
    check_stored(config, &mut faults, &mut warnings);
    let unknown =
        config.ports.iter().filter_map(|port| Some((port, Access::of(port).ids().err()?)));
    let unknown: Vec<_> = unknown.collect();
    // tcps runs while one port works, and the file may be meant for another host.
    let failing = unknown.iter().filter(|(port, _)| port.mode == SocketMode::Server).count();
    for (PortSpec { name, .. }, error) in unknown {
        match failing == config.ports.len() {
            true => {
                faults.push((error.context(format!("port {name}")), "getent passwd; getent group"))
            }
            false => warnings.push(format!("on this host, port {name} would fail: {error:#}")),
        }
    }
    Outcome { faults, warnings }
}

fn faults(config: &Config) -> Vec<(anyhow::Error, &'static str)> {
    let process = &config.process;
    let control = control_path(process.control.as_deref());
    // `run` makes the directory of the default control socket.
    let check_socket = |path: &Path| -> Result<()> {
        match process.control.is_none() && path.parent() == control.parent() {
            true => socket_file::check_length(path),
            false => socket_file::check_place(path),
        }
    };
    let mut checks = vec![
        (choose_cpus(process.ppe_cpus.as_ref()).map(drop), "lscpu --extended"),
        (check_socket(&control).context("control socket"), "findmnt --real"),
    ];
    for port in &config.ports {
        let outcome = match port.mode {
            SocketMode::Server => check_socket(&port.socket),
            SocketMode::Client => socket_file::check_length(&port.socket),
        };
        checks.push((outcome.with_context(|| format!("port {}", port.name)), "findmnt --real"));
    }
    checks.extend(process.state_dir.iter().map(|path| {
        let outcome = state_dir::check_place(path);
        (outcome.with_context(|| format!("state directory {}", path.display())), "findmnt -O ro")
    }));
    checks.into_iter().filter_map(|(outcome, command)| Some((outcome.err()?, command))).collect()
}

/// What the state directory adds to it: the ports from `tcps port add`, and the kept changes.
fn check_stored(
    config: &Config,
    faults: &mut Vec<(anyhow::Error, &'static str)>,
    warnings: &mut Vec<String>,
) {
    let process = &config.process;
    let default = || control_path(process.control.as_deref()).with_extension("state");
    let directory = process.state_dir.clone().unwrap_or_else(default);
    let peek = |name: &str| state_dir::peek(name, &directory, process.ports_dir.as_deref());
    let kept = peek(kept::FILE).and_then(|it| Kept::parse(&it).ok()).unwrap_or_default();
    let added = peek(state_dir::PORTS).and_then(|it| state_dir::parse_added_ports(&it).ok());
    let added =
        added.iter().flatten().filter(|port| config.ports.iter().all(|it| it.name != port.name));
    let all = config.ports.iter().chain(added);
    let names = all.clone().map(|it| &it.name).chain(config.uplinks.iter().map(|it| &it.interface));
    for base @ PortSpec { name, .. } in all.clone() {
        let (port, complaints) = kept.try_over(base);
        warnings.extend(complaints);
        for (key, [_, value]) in port.differences(base) {
            warnings.push(format!(
                "port {name} has {key}={value}, which is kept until `tcps port reset {name}`"
            ));
        }
        for source in port.mirrored.iter().filter(|&it| names.clone().all(|name| name != it)) {
            warnings.push(format!(
                "port {name} mirrors {source}, but no port or uplink has that name now"
            ));
        }
        // A reload is refused if it takes a filter that is in use.
        faults
            .extend(check_filter(&port, &config.filters).err().map(|error| (error, "tcps ports")));
    }
}
