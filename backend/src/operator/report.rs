//! The state of a running tcps, in the shape that `--json` prints. Fields are only ever added.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use tcps_stack::{Direction, DropReason, Instant, Leg, MoveBackReason, PortCounters, SwitchReason};

use crate::config::{DEFAULT_NETWORK, Word};
use crate::control::manager::PortManager;
use crate::datapath::stats::{CLASSES, PortStats};
use crate::port::filters::PortFilter;
use crate::port::handle::{State, lock};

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
    /// Frames copied from one PPE's shard to another's.
    #[serde(default)]
    pub handoffs: u64,
    /// Times that an address moved to another port while it was in use on both.
    #[serde(default)]
    pub mac_flaps: u64,
    /// Why the latest reload failed, if it did.
    pub reload_error: Option<String>,
    /// The keys and uplinks that a reload has left for a restart.
    #[serde(default)]
    pub needs_restart: Vec<String>,
    /// The [error](Port::error) of each port that has one.
    #[serde(default)]
    pub port_errors: BTreeMap<String, String>,
    #[serde(default)]
    pub blocked_prefixes: u64,
    /// The changes from `tcps port set --keep`, by port, also for ports that are gone.
    #[serde(default)]
    pub kept: BTreeMap<String, Vec<String>>,
    /// What those, the block list and added ports outlast: `reboot`, `restart` or `nothing`.
    #[serde(default)]
    pub changes_outlast: String,
    /// Files of the state that were damaged, so that what they held is not in effect.
    #[serde(default)]
    pub set_aside: Vec<String>,
    /// By the name of the class.
    pub classes: BTreeMap<String, Class>,
}

#[derive(Serialize, Deserialize)]
pub struct Class {
    pub queued_frames: u64,
    pub delay: Histogram,
}

#[derive(Serialize, Deserialize)]
pub struct Histogram {
    /// Each bound in seconds, with the count of all up to it.
    pub buckets: Vec<(f64, u64)>,
    pub count: u64,
    pub sum_seconds: f64,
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
    /// It is parked while it has none.
    pub shards: usize,
}

#[derive(Serialize, Deserialize)]
pub struct Uplink {
    pub interface: String,
    /// The mode in use and why, or `none` while the interface is gone.
    pub mode: String,
    pub reason: String,
    /// Why it cannot work, apart from its carrier.
    pub error: Option<String>,
    #[serde(default)]
    pub network: String,
    /// Whether `host=on` is asked for, and why the host cannot reach its guests all the same.
    #[serde(default)]
    pub host: bool,
    pub host_error: Option<String>,
    /// Times that it was opened again because a ring had stopped.
    #[serde(default)]
    pub stalls: u64,
    pub up: bool,
    pub mtu: usize,
    pub rate_bits: u64,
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
    /// Why it has failed, why its filter lets nothing pass, or what is wrong with its VMM.
    pub error: Option<String>,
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
    /// Times that it has run again after it had failed.
    #[serde(default)]
    pub recoveries: u64,
    /// Its guest is saved, and it goes once it has no connection left.
    #[serde(default)]
    pub retiring: bool,
    /// As `KEY=VALUE`, in the words of `--port`.
    pub options: Vec<String>,
    pub rate_bits: u64,
    /// Queue pairs that the guest has enabled.
    pub queues: u64,
    /// Its connections are kept handed back, by `tcps drain` or for a migration.
    pub drained: bool,
    pub migrating: bool,
    pub ppe_seconds: f64,
    pub buffer_bytes: u64,
    pub rtt: Histogram,
    #[serde(default)]
    pub network: String,
    pub vlan: Option<u16>,
    /// Ranges, such as `10-20`.
    #[serde(default)]
    pub trunk: Vec<String>,
    #[serde(default)]
    pub isolated: bool,
    pub filter: Option<Filter>,
    /// As `NAMESPACE/NAME`.
    pub pod: Option<String>,
    /// Its guest's module for socket rings, while that is loaded.
    pub module: Option<Module>,
    /// Connections that have moved to socket rings, and those that have moved back, by reason.
    #[serde(default)]
    pub moves_in: u64,
    #[serde(default)]
    pub moves_back: Counts,
    /// To and from the uplinks, as the wire carries them. They outlast a restart.
    #[serde(default)]
    pub wire_bytes: Counts,
    #[serde(default)]
    pub suspended: bool,
    /// Its caps, or zero for none.
    #[serde(default)]
    pub caps_bits: Counts,
    /// The ports and uplinks whose frames it gets copies of.
    #[serde(default)]
    pub mirror: Vec<String>,
    /// It is from the configuration, and not from `tcps port add`.
    #[serde(default)]
    pub configured: bool,
    /// The options that differ from what that source gives it.
    #[serde(default)]
    pub changes: Vec<Change>,
}

#[derive(Serialize, Deserialize)]
pub struct Change {
    pub key: String,
    pub value: String,
    /// The source's value.
    pub was: String,
    /// It is from `tcps port set --keep`, so a reload leaves it.
    pub kept: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Module {
    pub version: String,
    /// The newest layout of the rings that it knows.
    pub layout: u8,
}

#[derive(Serialize, Deserialize)]
pub struct Filter {
    /// With commas between several.
    pub name: String,
    pub connections: Fill,
    pub rules: Vec<Rule>,
}

#[derive(Serialize, Deserialize)]
pub struct Rule {
    /// `in` or `out`.
    pub direction: String,
    pub rule: String,
    /// The connections, and the packets of none, that it has let pass, or the packets that it has denied.
    pub hits: u64,
    /// The one of the port's filters that has it.
    #[serde(default)]
    pub filter: String,
}

pub fn report(manager: &PortManager, has_rules: bool) -> Result<Report> {
    let (ports, all_uplinks) = (manager.ports(), manager.uplinks.all());
    let ids: Vec<_> = all_uplinks
        .iter()
        .map(|uplink| uplink.id)
        .chain(ports.iter().map(|port| port.id))
        .collect();
    let stats = manager.engine.stats(&ids)?;
    let (uplinks, guests) = stats.ports.split_at(all_uplinks.len());
    let (limits, shards, usage) =
        (manager.process.limits, manager.engine.shards() as u64, stats.usage);
    let running = guests.iter().filter(|(_, stats)| stats.running > 0).count() as u64;
    let mut tcp = PortCounters::default();
    guests.iter().for_each(|(_, stats)| tcp.merge(&stats.tcp));
    let ppe = |ppe: crate::ppe::PpeStats| Ppe {
        cpu: ppe.cpu,
        busy_seconds: ppe.busy_nanos as f64 / 1e9,
        sleeps: ppe.sleeps,
        shards: ppe.shards,
    };
    let classes = CLASSES.iter().zip(stats.classes).map(|(&name, class)| {
        (
            name.to_owned(),
            Class { queued_frames: class.depth.into(), delay: histogram(&class.delay) },
        )
    });
    let now = manager.engine.shared.now();
    let ports: Vec<_> = ports
        .iter()
        .zip(guests)
        .map(|(port, (_, stats))| describe(port, stats, now, has_rules))
        .collect();
    let errors = ports.iter().filter_map(|port| Some((port.name.clone(), port.error.clone()?)));
    let reload = lock(&manager.last_reload).clone();
    let status = Status {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        pid: std::process::id(),
        uptime_seconds: manager.started.elapsed().as_secs(),
        scheduler: manager.process.scheduler.word().into(),
        state_dir: manager
            .state_dir
            .as_ref()
            .filter(|it| it.has_room())
            .map(|directory| directory.path.display().to_string()),
        ppes: manager.engine.ppes().into_iter().map(ppe).collect(),
        uplinks: all_uplinks
            .iter()
            .zip(uplinks)
            .map(|(uplink, (_, stats))| describe_uplink(uplink, stats))
            .collect(),
        ports: Fill { used: running, limit: guests.len() as u64 },
        connections: connections(&tcp),
        flows: Fill { used: usage.flows.into(), limit: shards * u64::from(limits.flows) },
        buffer_bytes: Fill { used: usage.buffer_bytes, limit: shards * limits.buffer_bytes },
        mac_addresses: usage.macs.into(),
        handoffs: stats.handoffs,
        mac_flaps: stats.mac_flaps,
        reload_error: reload.error,
        needs_restart: reload.needs_restart,
        port_errors: errors.collect(),
        blocked_prefixes: manager.blocked.count() as u64,
        kept: manager.kept().show(),
        set_aside: manager
            .state_dir
            .iter()
            .flat_map(|it| it.files_set_aside())
            .map(|it| it.display().to_string())
            .collect(),
        changes_outlast: match &manager.state_dir {
            Some(directory) if directory.outlasts_reboot() => "reboot".into(),
            Some(_) => "restart".into(),
            None => "nothing".into(),
        },
        classes: classes.collect(),
    };
    Ok(Report { status, ports })
}

fn describe_uplink(uplink: &crate::control::uplink::Uplink, stats: &PortStats) -> Uplink {
    let (state, received, sent) = (uplink.state(), stats.traffic.received, stats.traffic.sent);
    let link = state.link.as_ref();
    Uplink {
        interface: state.spec.interface.clone(),
        mode: link.map_or("none", |link| link.mode.word()).into(),
        reason: state.error.clone().or(link.map(|link| link.reason.clone())).unwrap_or_default(),
        error: state.error.clone(),
        network: state.spec.network.as_deref().unwrap_or(DEFAULT_NETWORK).into(),
        host: state.spec.host,
        host_error: link
            .and_then(|link| link.host.as_ref()?.as_ref().err())
            .map(|error| format!("{error:#}")),
        stalls: state.stalls,
        up: state.has_carrier(),
        mtu: link.map_or(0, |link| link.interface.mtu),
        rate_bits: state.spec.rate,
        frames: counts([("from_wire", received.frames), ("to_wire", sent.frames)]),
        bytes: counts([("from_wire", received.bytes), ("to_wire", sent.bytes)]),
        drops: drops(stats),
    }
}

fn describe(
    port: &crate::port::handle::Port,
    stats: &PortStats,
    now: Instant,
    has_rules: bool,
) -> Port {
    let own = port.state().clone();
    let changes = changes(&own);
    let State { spec, drained, migrating, is_retiring, error, filter, bill, is_configured, .. } =
        own;
    let [rate_in, rate_out] = spec.rates();
    let (traffic, tcp, health) = (&stats.traffic, &stats.tcp, port.health().clone());
    let state = match stats {
        _ if health.is_stopped() || error.is_some() => "failed",
        PortStats { running: 1.., .. } => "running",
        _ if health.is_connected => "connected",
        _ => "waiting",
    };
    Port {
        name: spec.name.clone(),
        socket: spec.socket.display().to_string(),
        mode: spec.mode.word().to_owned(),
        state: state.to_owned(),
        error: error
            .or_else(|| health.trouble.as_ref().map(ToString::to_string))
            .or_else(|| filter.as_ref()?.error.clone()),
        weight: spec.weight,
        offload: spec.offload,
        cc: spec.congestion.word().to_owned(),
        frames: by_direction(traffic.received.frames, traffic.sent.frames),
        bytes: by_direction(traffic.received.bytes, traffic.sent.bytes),
        terminated_bytes: by_direction(
            tcp.terminated_bytes[Leg::Guest],
            tcp.terminated_bytes[Leg::Wire],
        ),
        connections: connections(tcp),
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
        faults: health.faults,
        recoveries: health.recoveries,
        retiring: is_retiring,
        options: spec.options().iter().map(|(key, value)| format!("{key}={value}")).collect(),
        rate_bits: spec.rate,
        queues: health.queues as u64,
        drained,
        migrating,
        ppe_seconds: traffic.nanos as f64 / 1e9,
        buffer_bytes: stats.buffer_bytes,
        rtt: histogram(&tcp.rtt),
        network: spec.network.as_deref().unwrap_or(DEFAULT_NETWORK).into(),
        vlan: Some(spec.vlan).filter(|&vlan| vlan != 0),
        trunk: spec.trunk_ranges(),
        isolated: spec.isolated,
        pod: spec.pod,
        module: stats.module.map(|module| Module {
            version: module.release.map(|part| part.to_string()).join("."),
            layout: module.layout,
        }),
        moves_in: tcp.moves_in,
        moves_back: counts(
            MoveBackReason::ALL.iter().map(|reason| reason.label()).zip(tcp.moves_back),
        ),
        filter: filter.map(|it| describe_filter(spec.filters.join(","), &it, now, has_rules)),
        wire_bytes: by_direction(bill.read(Direction::Out), bill.read(Direction::In)),
        suspended: spec.suspended,
        caps_bits: by_direction(rate_out, rate_in),
        mirror: spec.mirrored,
        configured: is_configured,
        changes,
    }
}

fn changes(State { spec, base, kept, .. }: &State) -> Vec<Change> {
    let passing = spec.differences(kept);
    let describe = |(key, [was, value]): (&str, [String; 2])| Change {
        key: key.into(),
        value,
        was,
        kept: passing.iter().all(|it| it.0 != key),
    };
    // A change back to the source's value differs from what a reload would make.
    let mut all = spec.differences(base);
    let back = passing.iter().filter(|it| all.iter().all(|known| known.0 != it.0)).cloned();
    all.extend(back.collect::<Vec<_>>());
    all.into_iter().map(describe).collect()
}

fn describe_filter(name: String, filter: &PortFilter, now: Instant, has_rules: bool) -> Filter {
    let rules = Direction::ALL.iter().filter(|_| has_rules).flat_map(|&(word, direction)| {
        filter.counters(direction).map(move |(rule, hits)| Rule {
            direction: word.into(),
            rule: rule.text.clone(),
            hits: hits.load(Relaxed),
            filter: rule.filter.to_string(),
        })
    });
    let (used, limit) = filter.filter.usage(now);
    Filter {
        name,
        connections: Fill { used: used as u64, limit: limit as u64 },
        rules: rules.collect(),
    }
}

pub fn by_direction(from_guest: u64, to_guest: u64) -> Counts {
    counts([("from_guest", from_guest), ("to_guest", to_guest)])
}

fn histogram(times: &tcps_stack::Histogram) -> Histogram {
    let bucket =
        |(at, bound): (usize, u32)| (f64::from(bound) / 1e6, times.counts[..=at].iter().sum());
    let buckets = tcps_stack::Histogram::BOUNDS.into_iter().enumerate().map(bucket).collect();
    Histogram { buckets, count: times.counts.iter().sum(), sum_seconds: times.micros as f64 / 1e6 }
}

fn connections(tcp: &PortCounters) -> Counts {
    let modes =
        [("terminated", tcp.terminated), ("switched", tcp.switched), ("rings", tcp.on_rings)];
    counts(modes.map(|(mode, count)| (mode, count.into())))
}

fn drops(stats: &PortStats) -> Counts {
    counts(DropReason::ALL.iter().map(|reason| reason.label()).zip(stats.traffic.drops))
}

fn counts(pairs: impl IntoIterator<Item = (&'static str, u64)>) -> Counts {
    pairs.into_iter().map(|(label, count)| (label.to_owned(), count)).collect()
}
