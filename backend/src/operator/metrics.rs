//! A report in Prometheus's text format.

use anyhow::Result;
use prometheus::{GaugeVec, IntCounterVec, Opts, Registry, TextEncoder};

use super::report::{Counts, Port, Report, Uplink};
use crate::config::UPLINK_NAME;

/// A metric's name, its help, its second label, and where its values are.
type Labelled<T> = (&'static str, &'static str, &'static str, fn(&T) -> &Counts);
type Plain = (&'static str, &'static str, fn(&Port) -> u64);

const DROPS: (&str, &str) = ("tcps_drops_total", "Frames dropped.");

#[rustfmt::skip]
const PORT_METRICS: [Labelled<Port>; 6] = [
    ("tcps_port_frames_total", "Frames through a guest's rings.", "direction", |port| &port.frames),
    ("tcps_port_bytes_total", "Bytes of those frames.", "direction", |port| &port.bytes),
    ("tcps_tcp_terminated_bytes_total", "Payload that tcps itself acknowledged.", "direction", |port| &port.terminated_bytes),
    ("tcps_tcp_connections", "Open connections.", "mode", |port| &port.connections),
    ("tcps_tcp_retransmits_total", "Segments that tcps sent again.", "leg", |port| &port.retransmits),
    ("tcps_tcp_switched_total", "Connections left to their ends.", "reason", |port| &port.switched),
];

#[rustfmt::skip]
const PORT_TOTALS: [Plain; 4] = [
    ("tcps_port_up", "Whether the guest's device is running.", |port| (port.state == "running").into()),
    ("tcps_port_faults_total", "Times that the guest's driver broke a ring.", |port| port.faults),
    ("tcps_tcp_takeovers_total", "Connections taken over.", |port| port.takeovers),
    ("tcps_tcp_timeouts_total", "Connections reset because an end stopped answering.", |port| port.timeouts),
];

const UPLINK_METRICS: [Labelled<Uplink>; 2] = [
    ("tcps_uplink_frames_total", "Frames through an uplink.", "direction", |uplink| &uplink.frames),
    ("tcps_uplink_bytes_total", "Bytes of those frames.", "direction", |uplink| &uplink.bytes),
];

pub fn render(report: &Report) -> Result<String> {
    let (registry, ports, uplinks) = (Registry::new(), &report.ports, &report.status.uplinks);
    for (name, help, label, counts) in PORT_METRICS {
        let samples = ports.iter().flat_map(|port| labelled(&port.name, counts(port)));
        add(&registry, name, help, ["port", label], samples)?;
    }
    for (name, help, value) in PORT_TOTALS {
        add(
            &registry,
            name,
            help,
            ["port"],
            ports.iter().map(|port| ([&*port.name], value(port))),
        )?;
    }
    for (name, help, label, counts) in UPLINK_METRICS {
        let samples = uplinks.iter().flat_map(|uplink| labelled(&uplink.interface, counts(uplink)));
        add(&registry, name, help, ["uplink", label], samples)?;
    }
    let of_ports = ports.iter().flat_map(|port| labelled(&port.name, &port.drops));
    let of_uplinks = uplinks.iter().flat_map(|uplink| labelled(UPLINK_NAME, &uplink.drops));
    add(&registry, DROPS.0, DROPS.1, ["port", "reason"], of_ports.chain(of_uplinks))?;
    Ok(TextEncoder::new().encode_to_string(&registry.gather())?)
}

fn labelled<'a>(owner: &'a str, counts: &'a Counts) -> impl Iterator<Item = ([&'a str; 2], u64)> {
    counts.iter().map(move |(label, &count)| ([owner, label], count))
}

/// A name that ends in `_total` is a counter, and any other a gauge.
fn add<'a, const N: usize>(
    registry: &Registry,
    name: &str,
    help: &str,
    labels: [&str; N],
    samples: impl Iterator<Item = ([&'a str; N], u64)>,
) -> Result<()> {
    if name.ends_with("_total") {
        let family = IntCounterVec::new(Opts::new(name, help), &labels)?;
        samples.for_each(|(labels, value)| family.with_label_values(&labels).inc_by(value));
        Ok(registry.register(Box::new(family))?)
    } else {
        let family = GaugeVec::new(Opts::new(name, help), &labels)?;
        samples.for_each(|(labels, value)| family.with_label_values(&labels).set(value as f64));
        Ok(registry.register(Box::new(family))?)
    }
}
