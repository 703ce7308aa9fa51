//! What a filter costs: 100 rules together with pins and a VLAN, and 1,000 rules against 10.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result};
use tcps_guest_tests::driver::PLAIN;
use tcps_guest_tests::frames::{Flood, Station};
use tcps_guest_tests::{Backend, Host, Lab, Netns, Tcps, Testbed, Wire, cpus, goodput};

use crate::packets::{FLOWS, Load, MACS, circulate};
use crate::peers::{HugePages, Peer, open_vswitch};
use crate::table::{Table, Target};

/// The TCP ports of 98 rules that no traffic matches. Two that allow TCP and UDP follow them.
const UNUSED: std::ops::Range<u16> = 100..198;

/// Two ports, and an uplink if it is named. With `is_strict`, the ports have a filter and pins.
fn write_config(lab: &Lab, uplink: &str, is_strict: bool, vlan: &str) -> Result<()> {
    let rules = UNUSED
        .map(|port| format!("tcp {port}"))
        .chain(["tcp 1000-65535".into(), "udp 1-65535".into()]);
    let rules: Vec<_> = rules.collect();
    let mut text = format!("{uplink}\n[filter.strict]\nin = {rules:?}\nout = {rules:?}\n");
    for (number, mac) in (1..).zip(MACS) {
        text += &format!("[port.vm{number}]\nsocket = 'vm{number}.sock'\n");
        if is_strict {
            text += &format!("filter = 'strict'\nmac = '{mac}'\nip = '198.18.0.0/24'\n{vlan}\n");
        }
    }
    Ok(fs::write(lab.path("tcps.toml"), text)?)
}

/// The same rules with one lookup in the connection table, where a security group has one for each port.
fn open_flow_rules() -> String {
    let mut rules = "table=0,ip,actions=ct(table=1)\n".to_owned();
    for (from, to) in [(1, 2), (2, 1)] {
        let open = format!("in_port={from},ct_state=+trk+new,actions=ct(commit),{to}\n");
        rules += &format!("table=1,priority=2,ip,in_port={from},ct_state=+trk+est,actions={to}\n");
        rules.extend(UNUSED.map(|port| format!("table=1,priority=1,tcp,tp_dst={port},{open}")));
        rules
            .extend(["tcp", "udp"].map(|protocol| format!("table=1,priority=0,{protocol},{open}")));
    }
    rules
}

pub fn run(table: &mut Table) -> Result<()> {
    bulk(table)?;
    let (_pages, peers) = (HugePages::reserve()?, Peer::chosen([Peer::Ovs]));
    for (load, flows) in [
        (Load::Stream(64), "one UDP flow".into()),
        (Load::Interleaved(17), format!("{FLOWS} interleaved UDP flows")),
    ] {
        let [rates] = table.race(&peers, |side| {
            let (lab, namespace) = (Lab::new()?, Netns::new()?);
            write_config(&lab, "", true, "vlan = 7")?;
            let ports = ["vm1.sock type=dpdkvhostuser", "vm2.sock type=dpdkvhostuser"];
            let _backend = match peers[side] {
                Peer::Ovs => open_vswitch(&lab, &namespace, "", ports, &open_flow_rules())?,
                peer => peer.start(&lab, &namespace, "--config tcps.toml")?.process,
            };
            Ok([circulate(&lab, &namespace, load).with_context(|| lab.read("guest.log"))?])
        })?;
        let work = format!("64-byte frames of {flows} through 100 rules");
        table.against(&work, "Mpps", &rates, Some((Peer::Ovs, Target::AtLeast(1.5))));
    }
    Ok(())
}

/// Two ports with a filter of so many rules. Only its last lets anything of this benchmark pass.
fn write_long_filter(lab: &Lab, count: u16) -> Result<()> {
    let rules = |word: &str| -> Vec<String> {
        let unused = (1..count)
            .map(|n| format!("udp {} {word} 10.{}.{}.0/24", 20_000 + 7 * n, n % 250, n / 4));
        unused.chain(["udp 10000-12000".into()]).collect()
    };
    let mut text = format!("[filter.long]\nin = {:?}\nout = {:?}\n", rules("from"), rules("to"));
    text.extend(
        [1, 2].map(|n| {
            format!("[port.vm{n}]\nsocket = 'vm{n}.sock'\nfilter = 'long'\nflood = 'off'\n")
        }),
    );
    Ok(fs::write(lab.path("tcps.toml"), text)?)
}

pub fn many_rules(table: &mut Table) -> Result<()> {
    let (_pages, counts) = (HugePages::reserve()?, [1000, 10]);
    let passed = table.interleave(|side| {
        let (lab, namespace) = (Lab::new()?, Netns::new()?);
        write_long_filter(&lab, counts[side])?;
        let _backend = Tcps::start(&lab, &namespace, "--config tcps.toml")?;
        Ok(1e3 / circulate(&lab, &namespace, Load::Interleaved(17))?)
    })?;
    let denied = table.interleave(|side| {
        let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth)?;
        write_long_filter(&bed.lab, counts[side])?;
        bed.start("--config tcps.toml")?;
        let frame = |n: u16| Station::guest(1).udp(Station::guest(2), [9, 20_000 + 27 * n], 22);
        let _flood = cpus::on(cpus::last_two()?[0], || {
            Flood::from_ring(bed.driver(1, PLAIN)?, frame, true)
        })?;
        let totals = || -> Result<[f64; 2]> {
            let port = &bed.tcps().ports()?[0];
            Ok([&port["ppe_seconds"], &port["drops"]["filtered"]]
                .map(|it| it.as_f64().unwrap_or(0.0)))
        };
        let before = totals()?;
        std::thread::sleep(Duration::from_secs(1));
        let after = totals()?;
        Ok(1e9 * (after[0] - before[0]) / (after[1] - before[1]))
    })?;
    for (what, pairs) in [("passed", passed), ("denied", denied)] {
        table.ratio(
            &format!("a {what} frame with 1,000 rules, against 10"),
            "ns",
            &pairs,
            Target::Under(1.2),
        );
    }
    Ok(())
}

/// The longest round trip of a ping while a filter changes on a host with 50,000 connections, and without that.
pub fn new_rule(table: &mut Table) -> Result<()> {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth)?;
    let write = |lab: &Lab, extra: u16| {
        let rules: Vec<_> = (1..999)
            .chain([extra])
            .map(|n| format!("tcp {}", 20_000 + n))
            .chain(["any".into()])
            .collect();
        let ports =
            "[port.vm1]\nsocket = 'vm1.sock'\n[port.vm2]\nsocket = 'vm2.sock'\nfilter = 'long'";
        fs::write(
            lab.path("tcps.toml"),
            format!("[uplink.uplink]\n[filter.long]\nin = {rules:?}\nout = {rules:?}\n{ports}"),
        )
    };
    write(&bed.lab, 0)?;
    bed.start("--config tcps.toml")?;
    let (near, mut extra) = (cpus::last_two()?[0], 1000);
    let [guest, server] = cpus::on(near, || Ok([bed.guest(1)?, bed.guest(2)?]))?;
    let _connections = crate::footprint::hold(&bed, &server, 50_000)?;
    let pairs = table.interleave(|side| {
        let pings = cpus::on(near, || guest.spawn("ping -q -i 0.001 -c 1000 198.18.0.1"))?;
        std::thread::sleep(Duration::from_millis(300));
        extra += u16::from(side == 0);
        write(&bed.lab, extra)?;
        bed.tcps().reload()?;
        let report = pings.finish()?;
        report
            .rsplit('/')
            .nth(1)
            .and_then(|most| most.parse().ok())
            .context("ping has printed no times")
    })?;
    for (side, change) in ["a rule is added", "nothing changes"].into_iter().enumerate() {
        let longest: Vec<f64> = pairs.iter().map(|pair| pair[side]).collect();
        let work = format!("the longest ping while {change} beside 50,000 connections");
        table.figure(&work, "ms", &longest, Target::Under(5.0));
    }
    Ok(())
}

/// The far host cannot tag, so only the traffic between guests is in a VLAN.
fn bulk(table: &mut Table) -> Result<()> {
    for (work, vlan) in
        [("from a guest", ""), ("to a guest", ""), ("between guests in a VLAN", "vlan = 7")]
    {
        let side = |is_strict: bool| {
            let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth)?;
            write_config(&bed.lab, "[uplink.uplink]", is_strict, vlan)?;
            bed.start("--config tcps.toml")?;
            anyhow::Ok(([bed.guest(1)?, bed.guest(2)?], bed))
        };
        let sides = [side(true)?, side(false)?];
        let pairs = table.interleave(|side| {
            let ([guest, neighbour], bed) = &sides[side];
            let peer = if vlan.is_empty() { &bed.far } else { &**neighbour };
            let (from, to) =
                if work.starts_with("to") { (peer, &**guest) } else { (&**guest, peer) };
            Ok(goodput(from, to, 1)?.0)
        })?;
        table.ratio(
            &format!("bulk TCP {work} through 100 rules, against an open port"),
            "Mbit/s",
            &pairs,
            Target::AtLeast(0.95),
        );
    }
    Ok(())
}
