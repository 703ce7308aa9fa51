//! A report as text for a person.

use super::report::{Counts, Port, Status};
use crate::cli::printable;

pub fn status(status: &Status) -> String {
    let Status { uptime_seconds: up, ports, flows, buffer_bytes, connections, .. } = status;
    let uptime = format!("{}:{:02}:{:02}", up / 3600, up / 60 % 60, up % 60);
    let mut rows =
        vec![["tcps".into(), format!("{}, pid {}, up {uptime}", status.version, status.pid)]];
    let mut row = |name: &str, text: String| rows.push([name.to_owned(), text]);
    for ppe in &status.ppes {
        row(
            "PPE",
            format!(
                "CPU {}, busy {:.1} s, scheduler {}",
                ppe.cpu, ppe.busy_seconds, status.scheduler
            ),
        );
    }
    for uplink in &status.uplinks {
        let [received, sent] = ["from_wire", "to_wire"].map(|way| size(count(&uplink.bytes, way)));
        let (name, mode, dropped) =
            (&uplink.interface, &uplink.mode, uplink.drops.values().sum::<u64>());
        row(
            "uplink",
            format!("{name}, mode {mode}, {received} received, {sent} sent, {dropped} dropped"),
        );
    }
    if status.uplinks.is_empty() {
        row("uplink", "none".into());
    }
    row("ports", format!("{} of {} running", ports.used, ports.limit));
    let [terminated, switched] = ["terminated", "switched"].map(|mode| count(connections, mode));
    row("connections", format!("{terminated} terminated, {switched} switched"));
    row("flow table", format!("{} of {}", flows.used, flows.limit));
    row("buffers", format!("{} of {}", size(buffer_bytes.used), size(buffer_bytes.limit)));
    row("addresses", status.mac_addresses.to_string());
    row(
        "arena",
        status.state_dir.as_ref().map_or("in anonymous memory".into(), |path| format!("in {path}")),
    );
    align(&rows)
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
        "SOCKET",
    ];
    let rows = ports.iter().map(|port| {
        [
            port.name.clone(),
            port.state.clone(),
            port.weight.to_string(),
            if port.offload { format!("on, {}", port.cc) } else { "off".into() },
            size(count(&port.bytes, "from_guest")),
            size(count(&port.bytes, "to_guest")),
            count(&port.connections, "terminated").to_string(),
            count(&port.connections, "switched").to_string(),
            port.drops.values().sum::<u64>().to_string(),
            port.socket.clone(),
        ]
    });
    align(&std::iter::once(titles.map(String::from)).chain(rows).collect::<Vec<_>>())
}

fn count(counts: &Counts, label: &str) -> u64 {
    counts.get(label).copied().unwrap_or(0)
}

fn size(bytes: u64) -> String {
    match bytes.checked_ilog2().unwrap_or(0) / 10 {
        0 => format!("{bytes} B"),
        power => format!(
            "{:.1} {}iB",
            bytes as f64 / (1u64 << (10 * power)) as f64,
            b" KMGTPE"[power as usize] as char
        ),
    }
}

fn align<const N: usize>(rows: &[[String; N]]) -> String {
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: [usize; N] = std::array::from_fn(width);
    let line = |row: &[String; N]| {
        let cells: Vec<_> = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{:width$}", printable(cell)))
            .collect();
        cells.join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}
