//! A report in Prometheus's text format.

use std::fmt::Write;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use anyhow::Result;
use prometheus::TextEncoder;
use prometheus::proto::{
    self, Bucket, Counter, Gauge, LabelPair, Metric, MetricFamily, MetricType,
};
use tcps_stack::Direction;

use super::report::{Counts, Filter, Histogram, Port, Ppe, Report, Status, Uplink};
use crate::config::{UPLINK_NAME, Word};
use crate::port::handle;

/// A metric's name, its help, its second label, and where its values are.
type Labelled<T> = (&'static str, &'static str, &'static str, fn(&T) -> &Counts);
type Plain<T> = (&'static str, &'static str, fn(&T) -> f64);

#[rustfmt::skip]
const PORT_COUNTS: [Labelled<Port>; 8] = [
    ("tcps_port_wire_bytes_total", "Bytes to and from the uplinks, as the wire carries them. It outlasts restarts.", "direction", |port| &port.wire_bytes),
    ("tcps_port_frames_total", "Frames through a guest's rings.", "direction", |port| &port.frames),
    ("tcps_port_bytes_total", "Bytes of those frames.", "direction", |port| &port.bytes),
    ("tcps_tcp_terminated_bytes_total", "Payload that tcps itself acknowledged.", "direction", |port| &port.terminated_bytes),
    ("tcps_tcp_connections", "Open connections.", "mode", |port| &port.connections),
    ("tcps_tcp_retransmits_total", "Segments that tcps sent again.", "leg", |port| &port.retransmits),
    ("tcps_tcp_switched_total", "Connections left to their ends.", "reason", |port| &port.switched),
    ("tcps_tcp_moves_back_total", "Connections that have left the guest's socket rings.", "reason", |port| &port.moves_back),
];

#[rustfmt::skip]
const PORTS: [Plain<Port>; 11] = [
    ("tcps_port_suspended", "Whether the port is suspended.", |port| port.suspended.into()),
    ("tcps_port_up", "Whether the guest's device is running.", |port| (port.state == "running").into()),
    ("tcps_port_error", "Whether `tcps status` names something that is wrong with the port.", |port| port.error.is_some().into()),
    ("tcps_port_recoveries_total", "Times that the port has run again after it had failed.", |port| port.recoveries as f64),
    ("tcps_port_weight", "The port's weight.", |port| port.weight.into()),
    ("tcps_port_faults_total", "Times that the guest's driver or its VMM broke the protocol.", |port| port.faults as f64),
    ("tcps_port_ppe_seconds_total", "The PPEs' time that the port has paid for.", |port| port.ppe_seconds),
    ("tcps_port_buffer_bytes", "The port's part of the buffer pool.", |port| port.buffer_bytes as f64),
    ("tcps_tcp_takeovers_total", "Connections taken over.", |port| port.takeovers as f64),
    ("tcps_tcp_moves_in_total", "Connections that have moved to the guest's socket rings.", |port| port.moves_in as f64),
    ("tcps_tcp_timeouts_total", "Connections given up because an end stopped answering.", |port| port.timeouts as f64),
];

const UPLINK_COUNTS: [Labelled<Uplink>; 2] = [
    ("tcps_uplink_frames_total", "Frames through an uplink.", "direction", |uplink| &uplink.frames),
    ("tcps_uplink_bytes_total", "Bytes of those frames.", "direction", |uplink| &uplink.bytes),
];

#[rustfmt::skip]
const UPLINKS: [Plain<Uplink>; 3] = [
    ("tcps_uplink_up", "Whether the uplink has a carrier.", |uplink| uplink.up.into()),
    ("tcps_uplink_stalls_total", "Times that it was opened again because a ring had stopped.", |uplink| uplink.stalls as f64),
    ("tcps_uplink_host", "Whether host=on is in effect.", |uplink| (uplink.host && uplink.host_error.is_none() && uplink.error.is_none()).into()),
];

#[rustfmt::skip]
const FILTERS: [Plain<Filter>; 2] = [
    ("tcps_filter_connections", "Connections that a port's filter tracks.", |filter| filter.connections.used as f64),
    ("tcps_filter_connections_limit", "Connections that it has places for.", |filter| filter.connections.limit as f64),
];

#[rustfmt::skip]
const PPES: [Plain<Ppe>; 2] = [
    ("tcps_ppe_busy_seconds_total", "Time that a PPE has had work.", |ppe| ppe.busy_seconds),
    ("tcps_ppe_active", "Whether a PPE runs, rather than is parked.", |ppe| (ppe.shards > 0).into()),
];

#[rustfmt::skip]
const TABLES: [Plain<Status>; 12] = [
    ("tcps_blocked_prefixes", "Prefixes on the block list.", |status| status.blocked_prefixes as f64),
    ("tcps_flows", "Flow records in use.", |status| status.flows.used as f64),
    ("tcps_flows_limit", "Flow records that there are.", |status| status.flows.limit as f64),
    ("tcps_buffer_bytes", "Bytes of the buffer pool in use.", |status| status.buffer_bytes.used as f64),
    ("tcps_buffer_limit_bytes", "The size of the buffer pool.", |status| status.buffer_bytes.limit as f64),
    ("tcps_mac_addresses", "Addresses in the switch's table.", |status| status.mac_addresses as f64),
    ("tcps_mac_flaps_total", "Times that an address in use on two ports moved between them.", |status| status.mac_flaps as f64),
    ("tcps_reload_failed", "Whether the latest reload of the configuration failed.", |status| status.reload_error.is_some().into()),
    ("tcps_restart_needed", "Whether a reload has left changes for a restart.", |status| (!status.needs_restart.is_empty()).into()),
    ("tcps_handoffs_total", "Frames copied from one PPE's shard to another's.", |status| status.handoffs as f64),
    ("tcps_state_kept", "Whether connections would outlast a crash.", |status| status.state_dir.is_some().into()),
    ("tcps_uptime_seconds", "Time since the process started.", |status| status.uptime_seconds as f64),
];

pub fn render(Report { status, ports }: &Report) -> Result<String> {
    let mut all = Families::default();
    TABLES.iter().for_each(|&(name, help, value)| all.add(name, help, &[], value(status)));
    for ppe in &status.ppes {
        PPES.iter().for_each(|&(name, help, value)| {
            all.add(name, help, &[("cpu", &ppe.cpu.to_string())], value(ppe))
        });
    }
    for (class, stats) in &status.classes {
        let labels = [("class", class.as_str())];
        all.add(
            "tcps_queue_frames",
            "Frames in the receive queues.",
            &labels,
            stats.queued_frames as f64,
        );
        all.add_histogram(
            "tcps_queue_delay_seconds",
            "The wait of a queue's oldest frame, at each turn.",
            &labels,
            &stats.delay,
        );
    }
    let mut uplink_drops = Counts::new();
    for uplink in &status.uplinks {
        all.add_tables(("uplink", &uplink.interface), uplink, &UPLINKS, &UPLINK_COUNTS);
        let labels = [("uplink", &*uplink.interface), ("network", &uplink.network)];
        all.add("tcps_uplink_info", "An uplink's network.", &labels, 1.0);
        uplink
            .drops
            .iter()
            .for_each(|(reason, count)| *uplink_drops.entry(reason.clone()).or_default() += count);
    }
    for port in ports {
        all.add_tables(("port", &port.name), port, &PORTS, &PORT_COUNTS);
        all.add_settings(port);
        all.add_histogram(
            "tcps_tcp_rtt_seconds",
            "Round trips to far ends.",
            &[("port", &port.name)],
            &port.rtt,
        );
    }
    for (port, drops) in ports
        .iter()
        .map(|port| (port.name.as_str(), &port.drops))
        .chain([(UPLINK_NAME, &uplink_drops)])
    {
        for (reason, &count) in drops {
            all.add(
                "tcps_drops_total",
                "Frames dropped.",
                &[("port", port), ("reason", reason)],
                count as f64,
            );
        }
    }
    Ok(TextEncoder::new().encode_to_string(&all.0)?)
}

/// Adds the counters of the filters' rules. They can be a hundred times the rest, so they are written
/// directly. No name and no rule has a character that would need escaping.
pub fn add_rules(text: &mut String, ports: &[Arc<handle::Port>]) {
    const NAME: &str = "tcps_filter_rule_hits_total";
    const HELP: &str = "Connections, and packets of none, that a rule has let pass, or packets that it has denied.";
    let mut header = Some(format!("# HELP {NAME} {HELP}\n# TYPE {NAME} counter\n"));
    for port in ports {
        let Some(filter) = port.state().filter.clone() else { continue };
        let start = format!("{NAME}{{port=\"{}\",filter=\"", port.name);
        for &(word, direction) in Direction::ALL {
            let middle = format!("\",direction=\"{word}\",rule=\"");
            for (rule, hits) in filter.counters(direction) {
                text.extend(header.take());
                text.extend([&start, &*rule.filter, &middle, &rule.text, "\"} "]);
                // Writing to a string cannot fail.
                let _ = writeln!(text, "{}", hits.load(Relaxed));
            }
        }
    }
}

#[derive(Default)]
struct Families(Vec<MetricFamily>);

impl Families {
    fn add_tables<T>(
        &mut self,
        owner: (&str, &str),
        of: &T,
        plain: &[Plain<T>],
        labelled: &[Labelled<T>],
    ) {
        plain.iter().for_each(|&(name, help, value)| self.add(name, help, &[owner], value(of)));
        for &(name, help, label, counts) in labelled {
            counts(of).iter().for_each(|(kind, &count)| {
                self.add(name, help, &[owner, (label, kind)], count as f64)
            });
        }
    }

    fn add_settings(&mut self, port: &Port) {
        let vlan = port.vlan.map(|vlan| vlan.to_string()).unwrap_or_default();
        let (owner, filter) =
            (("port", &*port.name), ("filter", port.filter.as_ref().map_or("", |it| &it.name)));
        let labels = [
            owner,
            ("network", &port.network),
            ("vlan", &vlan),
            ("trunk", &port.trunk.join(",")),
            ("isolated", port.isolated.word()),
            filter,
        ];
        self.add("tcps_port_info", "Whom a port can reach.", &labels, 1.0);
        if let Some((namespace, pod)) = port.pod.as_ref().and_then(|pod| pod.split_once('/')) {
            self.add(
                "tcps_port_pod_info",
                "The pod that has a port.",
                &[owner, ("namespace", namespace), ("pod", pod)],
                1.0,
            );
        }
        if let Some(module) = &port.module {
            let labels = [owner, ("version", &module.version)];
            self.add("tcps_port_module_info", "The guest's module for socket rings.", &labels, 1.0);
        }
        port.filter.iter().for_each(|own| self.add_tables(owner, own, &FILTERS, &[]));
    }

    /// A name that ends in `_total` is a counter, and any other a gauge.
    fn add(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: f64) {
        if name.ends_with("_total") {
            let mut counter = Counter::default();
            counter.set_value(value);
            self.sample(name, help, MetricType::COUNTER, labels).set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(value);
            self.sample(name, help, MetricType::GAUGE, labels).set_gauge(gauge);
        }
    }

    fn add_histogram(
        &mut self,
        name: &str,
        help: &str,
        labels: &[(&str, &str)],
        times: &Histogram,
    ) {
        let bucket = |&(bound, count): &(f64, u64)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(count);
            bucket
        };
        let mut histogram = proto::Histogram::default();
        histogram.set_bucket(times.buckets.iter().map(bucket).collect());
        histogram.set_sample_count(times.count);
        histogram.set_sample_sum(times.sum_seconds);
        self.sample(name, help, MetricType::HISTOGRAM, labels).set_histogram(histogram);
    }

    fn sample(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        labels: &[(&str, &str)],
    ) -> &mut Metric {
        let place = self.0.iter().position(|family| family.name() == name).unwrap_or_else(|| {
            let mut family = MetricFamily::default();
            family.set_name(name.into());
            family.set_help(help.into());
            family.set_field_type(kind);
            self.0.push(family);
            self.0.len() - 1
        });
        let pair = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        self.0[place].mut_metric().push_mut(Metric::from_label(labels.iter().map(pair).collect()))
    }
}
