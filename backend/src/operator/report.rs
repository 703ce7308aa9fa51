//! The state of a running tcps, in the shape that `--json` prints. Fields are only ever added.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tcps_stack::{DropReason, Leg, SwitchReason};

use crate::config::{CONGESTION_CONTROLS, Config, SOCKET_MODES, word_for};
use crate::ppe::{Handle, PortStats};
use crate::vhost;

/// Counts by a label's value.
pub type Counts = BTreeMap<String, u64>;

#[derive(Serialize, Deserialize)]
pub struct Report {
    pub status: Status,
    pub ports: Vec<Port>,
}

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub version: String,
    pub pid: u32,
    pub uptime_seconds: u64,
    pub scheduler: String,
    pub state_dir: Option<String>,
    pub ppes: Vec<Ppe>,
    pub uplinks: Vec<Uplink>,
    /// The ports whose device is running, of all.
    pub ports: Fill,
    pub connections: Counts,
    pub flows: Fill,
    pub buffer_bytes: Fill,
    pub mac_addresses: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Fill {
    pub used: u64,
    pub limit: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Ppe {
    pub cpu: usize,
    pub busy_seconds: f64,
    pub sleeps: u64,
}

#[derive(Serialize, Deserialize)]
pub struct Uplink {
    pub interface: String,
    pub mode: String,
    pub frames: Counts,
    pub bytes: Counts,
    pub drops: Counts,
}

#[derive(Serialize, Deserialize)]
pub struct Port {
    pub name: String,
    pub socket: String,
    pub mode: String,
    /// `waiting` for a VMM, `connected` to one, `running`, or `failed`.
    pub state: String,
    pub weight: u32,
    pub offload: bool,
    pub cc: String,
    pub frames: Counts,
    pub bytes: Counts,
    pub terminated_bytes: Counts,
    pub connections: Counts,
    pub retransmits: Counts,
    pub takeovers: u64,
    pub timeouts: u64,
    pub switched: Counts,
    pub drops: Counts,
    pub faults: u64,
}

pub struct Reporter {
    config: Config,
    uplink_mode: Option<&'static str>,
    ports: Vec<Arc<vhost::Port>>,
    ppe: Arc<Handle>,
    started: Instant,
}

impl Reporter {
    pub fn new(
        config: Config,
        uplink_mode: Option<&'static str>,
        ports: Vec<Arc<vhost::Port>>,
        ppe: Arc<Handle>,
    ) -> Self {
        Self { config, uplink_mode, ports, ppe, started: Instant::now() }
    }

    pub fn report(&self) -> Result<Report> {
        let snapshot = self.ppe.snapshot(self.ports.len())?;
        let (uplink, guests) = (&snapshot.ports[0], &snapshot.ports[1..]);
        let (limits, usage) = (self.config.limits(), snapshot.usage);
        let total = |count: fn(&PortStats) -> u32| guests.iter().map(count).map(u64::from).sum();
        let uplinks = self.config.uplink.iter().zip(self.uplink_mode).map(|(spec, mode)| {
            let (received, sent) = (uplink.traffic.received, uplink.traffic.sent);
            Uplink {
                interface: spec.interface.clone(),
                mode: mode.to_owned(),
                frames: counts([("from_wire", received.frames), ("to_wire", sent.frames)]),
                bytes: counts([("from_wire", received.bytes), ("to_wire", sent.bytes)]),
                drops: drops(uplink),
            }
        });
        let status = Status {
            version: env!("CARGO_PKG_VERSION").to_owned(),
            pid: std::process::id(),
            uptime_seconds: self.started.elapsed().as_secs(),
            scheduler: self.config.scheduler.clone(),
            state_dir: self.config.state_dir.as_ref().map(|path| path.display().to_string()),
            ppes: vec![Ppe {
                cpu: self.ppe.cpu,
                busy_seconds: snapshot.busy_micros as f64 / 1e6,
                sleeps: snapshot.sleeps,
            }],
            uplinks: uplinks.collect(),
            ports: Fill { used: total(|port| port.running.into()), limit: guests.len() as u64 },
            connections: connections(
                total(|port| port.tcp.terminated),
                total(|port| port.tcp.switched),
            ),
            flows: Fill { used: usage.flows.into(), limit: limits.flows.into() },
            buffer_bytes: Fill { used: usage.buffer_bytes, limit: limits.buffer_bytes },
            mac_addresses: usage.macs.into(),
        };
        Ok(Report {
            status,
            ports: self
                .ports
                .iter()
                .zip(guests)
                .map(|(port, stats)| describe(port, stats))
                .collect(),
        })
    }
}

fn describe(port: &vhost::Port, stats: &PortStats) -> Port {
    let (spec, traffic, tcp) = (&port.spec, &stats.traffic, &stats.tcp);
    let by_direction = |from_guest: u64, to_guest: u64| {
        counts([("from_guest", from_guest), ("to_guest", to_guest)])
    };
    let state = match stats {
        PortStats { running: true, .. } => "running",
        PortStats { failed: true, .. } => "failed",
        _ if port.is_connected() => "connected",
        _ => "waiting",
    };
    Port {
        name: spec.name.clone(),
        socket: spec.socket.display().to_string(),
        mode: word_for(spec.mode, &SOCKET_MODES).to_owned(),
        state: state.to_owned(),
        weight: spec.weight,
        offload: spec.tcp.offload,
        cc: word_for(spec.tcp.congestion, &CONGESTION_CONTROLS).to_owned(),
        frames: by_direction(traffic.received.frames, traffic.sent.frames),
        bytes: by_direction(traffic.received.bytes, traffic.sent.bytes),
        terminated_bytes: by_direction(
            tcp.terminated_bytes[Leg::Guest],
            tcp.terminated_bytes[Leg::Wire],
        ),
        connections: connections(tcp.terminated.into(), tcp.switched.into()),
        retransmits: counts([
            ("guest", tcp.retransmits[Leg::Guest]),
            ("wire", tcp.retransmits[Leg::Wire]),
        ]),
        takeovers: tcp.takeovers,
        timeouts: tcp.timeouts,
        switched: counts(
            SwitchReason::ALL.iter().map(|reason| reason.label()).zip(tcp.switched_by),
        ),
        drops: drops(stats),
        faults: traffic.faults,
    }
}

fn connections(terminated: u64, switched: u64) -> Counts {
    counts([("terminated", terminated), ("switched", switched)])
}

fn drops(stats: &PortStats) -> Counts {
    counts(DropReason::ALL.iter().map(|reason| reason.label()).zip(stats.traffic.drops))
}

fn counts(pairs: impl IntoIterator<Item = (&'static str, u64)>) -> Counts {
    pairs.into_iter().map(|(label, count)| (label.to_owned(), count)).collect()
}
