//! What `tcps run` would say of a configuration on this host, found without changing anything.

use std::path::Path;

use anyhow::{Context, Result};

use crate::config::{Config, PortSpec, SocketMode, check_filter};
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
    // A reload is refused if it takes the filter of a port from `tcps port add`.
    let directory = process.state_dir.clone().unwrap_or_else(|| control.with_extension("state"));
    let added = state_dir::read_added_ports(&directory).unwrap_or_default();
    for port in added.iter().filter(|port| config.ports.iter().all(|it| it.name != port.name)) {
        checks.push((check_filter(port, &config.filters), "tcps ports"));
    }
    checks.into_iter().filter_map(|(outcome, command)| Some((outcome.err()?, command))).collect()
}
