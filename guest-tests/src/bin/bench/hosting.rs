//! What a host with many tenants pays for a long block list, for a scrape and for a mirror.

use std::fs;
use std::net::Ipv4Addr;
use std::time::Instant;

use anyhow::{Context, Result};
use tcps_guest_tests::frames::Flood;
use tcps_guest_tests::{Backend, Lab, Netns, Tcps, Testbed, Wire, driver, goodput};

use crate::packets::{FLOWS, Load, circulate};
use crate::peers::HugePages;
use crate::table::{Table, Target};

/// A million addresses that the loads do not use. Some are next to theirs, so that a lookup goes deep.
fn unused_addresses() -> String {
    let near = (3..=254).map(|last| Ipv4Addr::new(198, 18, 0, last));
    let far = (1..).map(|n: u32| Ipv4Addr::from(n.wrapping_mul(0x0101_0193) << 1));
    let all = near.chain(far.filter(|it| it.octets()[..3] != [198, 18, 0]));
    all.take(1_000_000).map(|address| format!("{address}\n")).collect()
}

pub fn block_list(table: &mut Table) -> Result<()> {
    let (_pages, list) = (HugePages::reserve()?, unused_addresses());
    let mut changes = Vec::new();
    for (load, flows) in [
        (Load::Stream(64), "one flow".into()),
        (Load::Interleaved(17), format!("{FLOWS} interleaved flows")),
        (Load::Scattered, format!("{FLOWS} interleaved sources")),
    ] {
        let pairs = table.interleave(|side| {
            let (lab, namespace) = (Lab::new()?, Netns::new()?);
            let tcps = Tcps::start(&lab, &namespace, "--port vm1=vm1.sock --port vm2=vm2.sock")?;
            if side == 0 {
                fs::write(lab.path("list"), &list)?;
                tcps.ask("block load list")?;
                let start = Instant::now();
                tcps.ask("block add 2001:db8::1")?;
                changes.push(1e3 * start.elapsed().as_secs_f64());
            }
            circulate(&lab, &namespace, load)
        })?;
        let work =
            format!("64-byte frames of {flows} with a million blocked prefixes, against none");
        table.ratio(&work, "Mpps", &pairs, Target::AtLeast(0.9));
    }
    table.figure("blocking one more beside a million", "ms", &changes, Target::Under(1000.0));
    Ok(())
}

pub fn scrape(table: &mut Table) -> Result<()> {
    let rules: Vec<_> = (0..1000)
        .map(|n| format!("tcp {} from 10.{}.{}.0/24", 20_000 + n, n % 250, n / 4))
        .collect();
    let ports: String =
        (0..200).map(|n| format!("[port.vm{n}]\nsocket = 'vm{n}'\nfilter = 'long'\n")).collect();
    let (lab, namespace) = (Lab::new()?, Netns::new()?);
    fs::write(lab.path("tcps.toml"), format!("[filter.long]\nin = {rules:?}\n{ports}"))?;
    let tcps = Tcps::start(&lab, &namespace, "--config tcps.toml")?;
    let peak = || -> Result<f64> {
        let status = tcps.process.read("status")?;
        let kib = status
            .split("VmHWM:")
            .nth(1)
            .and_then(|it| it.split_whitespace().next()?.parse::<f64>().ok());
        Ok(kib.context("there is no VmHWM")? / 1024.0)
    };
    let (before, paths) = (peak()?, ["/metrics", "/metrics?rules=off"]);
    let pairs = table.interleave(|side| {
        let start = Instant::now();
        tcps.get(paths[side]).map(|_| 1e3 * start.elapsed().as_secs_f64())
    })?;
    for (side, path) in paths.into_iter().enumerate() {
        let times: Vec<f64> = pairs.iter().map(|pair| pair[side]).collect();
        table.figure(
            &format!("{path} with 200 ports of 1,000 rules"),
            "ms",
            &times,
            Target::Under(100.0),
        );
    }
    table.figure(
        "the memory that those scrapes add",
        "MiB",
        &[peak()? - before],
        Target::Under(50.0),
    );
    Ok(())
}

/// The mirror's guest only empties its ring, since it would else take a CPU from the load.
pub fn mirror(table: &mut Table) -> Result<()> {
    let bed = Testbed::without_capture(Backend::TCPS, Wire::Veth)?;
    let (guest, _mirror) = (bed.guest(1)?, Flood::sink(bed.driver(2, driver::PLAIN)?, true)?);
    let pairs = table.interleave(|side| {
        bed.tcps().ask(["port set vm2 mirror=vm1", "port set vm2 mirror=none"][side])?;
        Ok(goodput(&*guest, &bed.far, 1)?.0)
    })?;
    table.ratio(
        "bulk TCP from a guest that is mirrored, against one that is not",
        "Mbit/s",
        &pairs,
        Target::AtLeast(0.9),
    );
    Ok(())
}
