//! A report as text for a person.

use crate::cli::printable;
use crate::config::DEFAULT_NETWORK;
use crate::control::manager::UNFINISHED;
use crate::operator::filter_entries::FilterEntry;
use crate::operator::flows::Flow;
use crate::operator::macs::Mac;
use crate::operator::report::{Counts, Port, Status};

pub fn status(status: &Status) -> String {
    let Status { uptime_seconds: up, ports, flows, buffer_bytes, connections, .. } = status;
    let uptime = format!("{}:{:02}:{:02}", up / 3600, up / 60 % 60, up % 60);
    let mut rows =
        vec![["tcps".into(), format!("{}, pid {}, up {uptime}", status.version, status.pid)]];
    let mut row = |name: &str, text: String| rows.push([name.to_owned(), text]);
    for ppe in &status.ppes {
        let state = if ppe.shards > 0 {
            format!("scheduler {}", status.scheduler)
        } else {
            "parked".into()
        };
        row("PPE", format!("CPU {}, busy {:.1} s, {state}", ppe.cpu, ppe.busy_seconds));
    }
    for uplink in &status.uplinks {
        let [received, sent] = ["from_wire", "to_wire"].map(|way| size(count(&uplink.bytes, way)));
        let (name, dropped) = (&uplink.interface, uplink.drops.values().sum::<u64>());
        let link = if uplink.up { "up" } else { "down" };
        row(
            "uplink",
            format!(
                "{name}, {link}, MTU {}, {received} received, {sent} sent, {dropped} dropped",
                uplink.mtu
            ),
        );
        row("", format!("mode {}: {}", uplink.mode, uplink.reason));
        if uplink.stalls > 0 {
            row(
                "",
                format!("times that a ring has stopped and was opened again: {}", uplink.stalls),
            );
        }
        if uplink.network != DEFAULT_NETWORK && !uplink.network.is_empty() {
            row("", format!("network {}", uplink.network));
        }
        match &uplink.host_error {
            Some(error) => row("", format!("the host CANNOT reach its guests: {error}")),
            None if uplink.host => row("", "the host reaches its guests".into()),
            None => {}
        }
    }
    if status.uplinks.is_empty() {
        row("uplink", "none".into());
    }
    row("ports", format!("{} of {} running", ports.used, ports.limit));
    status.port_errors.iter().for_each(|(name, error)| row("", format!("port {name}: {error}")));
    row("connections", modes(connections));
    row("flow table", format!("{} of {}", flows.used, flows.limit));
    row("buffers", format!("{} of {}", size(buffer_bytes.used), size(buffer_bytes.limit)));
    row("addresses", status.mac_addresses.to_string());
    row("block list", format!("{} prefixes", status.blocked_prefixes));
    for (name, changes) in &status.kept {
        row("kept", format!("port {name}: {}", changes.join(",")));
    }
    row(
        "arena",
        status.state_dir.as_ref().map_or("in anonymous memory".into(), |path| format!("in {path}")),
    );
    match &status.reload_error {
        Some(error) if error.starts_with(UNFINISHED) => row("reload", format!("FAILED: {error}")),
        Some(error) => {
            row("reload", format!("FAILED, so the old configuration still runs: {error}"))
        }
        None => {}
    }
    if !status.needs_restart.is_empty() {
        row("restart", format!("NEEDED for the changes to {}", status.needs_restart.join(", ")));
    }
    lay_out(&rows, usize::MAX)
}

pub fn modes(connections: &Counts) -> String {
    let [terminated, switched, rings] =
        ["terminated", "switched", "rings"].map(|mode| count(connections, mode));
    format!("{terminated} terminated, {switched} switched, {rings} on rings")
}

pub fn ports(ports: &[Port]) -> String {
    let titles = [
        "NAME",
        "STATE",
        "WEIGHT",
        "OFFLOAD",
        "FROM GUEST",
        "TO GUEST",
        "TERMINATED",
        "SWITCHED",
        "DROPS",
        "RINGS",
        "MODULE",
        "SOCKET",
    ];
    let rows = ports.iter().map(|port| {
        [
            port.name.clone(),
            state(port).into(),
            port.weight.to_string(),
            match port {
                Port { offload: false, .. } => "off".into(),
                Port { migrating: true, .. } => "migrating".into(),
                Port { drained: true, .. } => "drained".into(),
                _ => format!("on, {}", port.cc),
            },
            size(count(&port.bytes, "from_guest")),
            size(count(&port.bytes, "to_guest")),
            count(&port.connections, "terminated").to_string(),
            count(&port.connections, "switched").to_string(),
            port.drops.values().sum::<u64>().to_string(),
            count(&port.connections, "rings").to_string(),
            port.module.as_ref().map_or("-", |module| &module.version).into(),
            port.socket.clone(),
        ]
    });
    let changes = ports.iter().flat_map(|port| {
        port.changes.iter().map(|change| {
            let until = if change.kept { "port reset" } else { "a reload" };
            [&port.name, &change.key, &change.value, &change.was, until].map(String::from)
        })
    });
    let changes: Vec<_> = changes.collect();
    let changed = (!changes.is_empty()).then(|| {
        "\n".to_owned() + &align(["CHANGED", "OPTION", "IS", "WAS", "UNTIL"], changes.into_iter())
    });
    align(titles, rows) + &changed.unwrap_or_default()
}

pub fn state(port: &Port) -> &str {
    match port {
        Port { retiring: true, .. } => "retiring",
        Port { suspended: true, .. } => "suspended",
        _ => &port.state,
    }
}

/// A connection's mode, or another flow's protocol.
pub fn mode(flow: &Flow) -> &str {
    if matches!(&*flow.protocol, "tcp" | "") { &flow.mode } else { &flow.protocol }
}

pub fn flows(flows: &[Flow], width: usize) -> String {
    let titles = [
        "PORT", "GUEST", "FAR END", "STATE", "MODE", "RTT", "CWND", "RETRANS", "HELD", "WEIGHT",
        "LIMIT", "LOSS IN", "RATE",
    ];
    let mut flows: Vec<_> =
        flows.iter().map(|flow| (flow.rate_bits.values().sum::<u64>(), flow)).collect();
    flows.sort_by_key(|&(bits, _)| std::cmp::Reverse(bits));
    let known = |text: Option<String>| text.unwrap_or_else(|| "-".into());
    let rows = flows.into_iter().map(|(bits, flow)| {
        [
            flow.port.clone(),
            flow.guest.to_string(),
            flow.far.to_string(),
            flow.state.clone(),
            flow.reason
                .as_ref()
                .map_or_else(|| mode(flow).into(), |reason| format!("{}: {reason}", flow.mode)),
            millis(flow.rtt_seconds),
            known(flow.cwnd_bytes.map(|cwnd| size(cwnd.into()))),
            known(flow.retransmits.map(|count| count.to_string())),
            known(flow.held_bytes.as_ref().map(|held| size(held.values().sum()))),
            flow.weight.to_string(),
            known(flow.limit.clone()),
            known(flow.inbound_loss.map(|loss| format!("{:.1}%", 100.0 * loss))),
            known((bits > 0).then(|| rate(bits as f64))),
        ]
    });
    fit(titles, rows, width)
}

pub fn macs(macs: &[Mac]) -> String {
    let row = |mac: &Mac| {
        let vlan = mac.vlan.map_or_else(|| "-".into(), |vlan| vlan.to_string());
        [
            mac.mac.clone(),
            vlan,
            mac.port.clone(),
            mac.network.clone(),
            format!("{} s", mac.age_seconds),
        ]
    };
    align(["MAC", "VLAN", "PORT", "NETWORK", "AGE"], macs.iter().map(row))
}

pub fn filters(ports: &[Port]) -> String {
    let filtered = ports.iter().filter_map(|port| Some((port, port.filter.as_ref()?)));
    let rows = filtered.flat_map(|(port, filter)| {
        let dropped = count(&port.drops, "filtered") + count(&port.drops, "filter_full");
        let rules = filter.rules.iter().map(|rule| {
            let name = if rule.filter.is_empty() { &filter.name } else { &rule.filter };
            (name, &*rule.direction, &*rule.rule, rule.hits)
        });
        rules.chain([(&filter.name, "-", "(frames dropped)", dropped)]).map(
            |(name, direction, rule, hits)| {
                [port.name.clone(), name.clone(), direction.into(), rule.into(), hits.to_string()]
            },
        )
    });
    align(["PORT", "FILTER", "WAY", "RULE", "HITS"], rows)
}

pub fn filter_entries(entries: &[FilterEntry]) -> String {
    let row = |entry: &FilterEntry| {
        let [protocol, guest, remote] = [&entry.protocol, &entry.guest, &entry.remote]
            .map(|it| it.as_deref().unwrap_or("?").into());
        [
            protocol,
            guest,
            remote,
            entry.opened.clone(),
            entry.state.clone(),
            format!("{} s", entry.seconds_left),
        ]
    };
    align(["PROTOCOL", "GUEST", "REMOTE", "OPENED", "STATE", "LEFT"], entries.iter().map(row))
}

pub fn millis(seconds: Option<f64>) -> String {
    seconds.map_or_else(|| "-".into(), |seconds| format!("{:.2} ms", 1e3 * seconds))
}

pub fn align<const N: usize>(titles: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    fit(titles, rows, usize::MAX)
}

/// The columns that would go beyond `width` continue on further lines of each row, which are indented.
pub fn fit<const N: usize>(
    titles: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
    width: usize,
) -> String {
    lay_out(&std::iter::once(titles.map(String::from)).chain(rows).collect::<Vec<_>>(), width)
}

pub fn rate(bits: f64) -> String {
    match bits {
        1e9.. => format!("{:.2} Gbit/s", bits / 1e9),
        1e5.. | 0.0 => format!("{:.1} Mbit/s", bits / 1e6),
        _ => format!("{:.1} kbit/s", bits / 1e3),
    }
}

pub fn count(counts: &Counts, label: &str) -> u64 {
    counts.get(label).copied().unwrap_or(0)
}

pub fn size(bytes: u64) -> String {
    match bytes.checked_ilog2().unwrap_or(0) / 10 {
        0 => format!("{bytes} B"),
        power => format!(
            "{:.1} {}iB",
            bytes as f64 / (1u64 << (10 * power)) as f64,
            b" KMGTPE"[power as usize] as char
        ),
    }
}

fn lay_out<const N: usize>(rows: &[[String; N]], most: usize) -> String {
    const GAP: &str = "  ";
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let mut text = String::new();
    for row in rows {
        let mut used = 0;
        for (column, (cell, width)) in row.iter().zip(widths).enumerate() {
            if column > 0 && used + GAP.len() + width > most {
                text.truncate(text.trim_end_matches(' ').len());
                text.push('\n');
                used = 0;
            }
            let gap = if column > 0 { GAP } else { "" };
            text += &format!("{gap}{:width$}", printable(cell));
            used += gap.len() + width;
        }
        text.truncate(text.trim_end_matches(' ').len());
        text.push('\n');
    }
    text
}
