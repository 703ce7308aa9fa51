//! What a frame or a byte costs the PPE, and how that grows.

use std::hint::black_box;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tcps_guest_tests::driver::{Driver, PLAIN, SIZES};
use tcps_guest_tests::frames::Station;
use tcps_guest_tests::{Backend, Host, Lab, Netns, Tcps, Testbed, Wire, cpus, goodput, serve};

use crate::table::{Table, Target};

const FRAME: usize = 64 << 10;

/// The PPE's busy nanoseconds for each unit by which `work` makes a metric grow.
pub fn time_per(
    tcps: &Tcps,
    metric: &str,
    labels: &[&str],
    work: impl FnOnce() -> Result<()>,
) -> Result<f64> {
    let totals = || {
        let busy = tcps.status()?["ppes"][0]["busy_seconds"].as_f64().context("no busy time")?;
        anyhow::Ok((busy, tcps.metric(metric, labels)? as f64))
    };
    let before = totals()?;
    work()?;
    let after = totals()?;
    Ok(1e9 * (after.0 - before.0) / (after.1 - before.1))
}

pub fn copies(table: &mut Table) -> Result<()> {
    let [guests_cpu, ppe_cpu] = cpus::last_two()?;
    let bed = Testbed::without_capture(Backend::TCPS, Wire::Veth)?;
    let guests = cpus::on(guests_cpu, || Ok([bed.guest(1)?, bed.guest(2)?]))?;
    for (memcpy, is_shared) in [("memcpy", false), ("memcpy of another core's bytes", true)] {
        let pairs = table.interleave(|side| match side {
            0 => time_per(bed.tcps(), "tcps_port_bytes_total", &["to_guest"], || {
                cpus::on(guests_cpu, || goodput(&*guests[0], &*guests[1], 1).map(drop))
            })
            .map(|time| time * FRAME as f64),
            _ => time_copies(ppe_cpu, if is_shared { guests_cpu } else { ppe_cpu }),
        })?;
        table.ratio(
            &format!("PPE time for 64 KB between guests, against {memcpy}"),
            "ns",
            &pairs,
            Target::Under(2.0),
        );
    }
    Ok(())
}

/// The nanoseconds that a frame takes to copy on one CPU, if it was written, and its destination
/// last read, on `users_cpu`. The buffers are as large as a guest's receive ring.
fn time_copies(cpu: usize, users_cpu: usize) -> Result<f64> {
    let [mut from, mut to] = [(); 2].map(|()| vec![1u8; usize::from(SIZES[0]) << 12]);
    let (mut time, rounds) = (Duration::ZERO, 200);
    for round in 0..rounds {
        cpus::on(users_cpu, || {
            from.fill(round);
            Ok(black_box(to.iter().fold(0, |all, byte| all | byte)))
        })?;
        time += cpus::on(cpu, || {
            let start = Instant::now();
            to.chunks_mut(FRAME)
                .zip(from.chunks(FRAME))
                .for_each(|(to, from)| black_box(to).copy_from_slice(from));
            Ok(start.elapsed())
        })?;
    }
    Ok(time.as_nanos() as f64 / f64::from(rounds) / (to.len() / FRAME) as f64)
}

pub fn growth(table: &mut Table) -> Result<()> {
    let bed = Testbed::without_capture(Backend::TCPS, Wire::Veth)?;
    let cpu = cpus::last_two()?[0];
    let guest = cpus::on(cpu, || bed.guest(1))?;
    let (_server, endpoint) = cpus::on(cpu, || serve(&*guest))?;
    let pairs = table.interleave(|side| {
        let load =
            format!("\"$LOAD\" drive {endpoint} blocks count={} seconds=2", [1000, 100][side]);
        time_per(bed.tcps(), "tcps_port_frames_total", &[], || {
            cpus::on(cpu, || bed.far.run(&load).map(drop))
        })
    })?;
    table.ratio(
        "time per frame with 1,000 busy connections, against 100",
        "ns",
        &pairs,
        Target::Under(1.5),
    );

    for (kind, all_are_busy) in [("busy ports", true), ("ports, two of them busy", false)] {
        let pairs = table.interleave(|side| {
            let ports = [40, 4][side];
            time_between_ports(ports, if all_are_busy { ports } else { 2 }, cpu)
        })?;
        table.ratio(
            &format!("time per frame with 40 {kind}, against 4"),
            "ns",
            &pairs,
            Target::Under(1.5),
        );
    }
    Ok(())
}

/// A tcps with a scripted guest on each of so many ports.
pub fn crowd(lab: &Lab, namespace: &Netns, uplink: &str, ports: u8) -> Result<(Tcps, Vec<Driver>)> {
    let arguments: String =
        (0..ports).map(|port| format!(" --port vm{port}=vm{port}.sock")).collect();
    let tcps = Tcps::start(lab, namespace, &format!("{uplink}{arguments}"))?;
    let driver = |port| Driver::connect(&lab.path(&format!("vm{port}.sock")), PLAIN);
    Ok((tcps, (0..ports).map(driver).collect::<Result<_>>()?))
}

/// The busy ports send 64-byte frames in pairs.
fn time_between_ports(ports: u8, busy: u8, cpu: usize) -> Result<f64> {
    let (lab, namespace) = (Lab::new()?, Netns::new()?);
    let (tcps, mut drivers) = crowd(&lab, &namespace, "", ports)?;
    let drivers = &mut drivers[..busy.into()];
    for (port, driver) in (0..).zip(&mut *drivers) {
        let frame = Station::guest(port).udp(Station::guest(port ^ 1), [9, 9], 22);
        (0..SIZES[1]).try_for_each(|_| driver.send(&[&[0; 12][..], &frame].concat()))?;
    }
    let mut run = |time: Duration| {
        cpus::on(cpu, || {
            let (start, mut frame) = (Instant::now(), Vec::new());
            while start.elapsed() < time {
                for driver in &mut *drivers {
                    while driver.receive(&mut frame)? {}
                    driver.send_all_again()?;
                }
            }
            Ok(())
        })
    };
    // Until all addresses are known and all pages touched.
    run(Duration::from_millis(500))?;
    time_per(&tcps, "tcps_port_frames_total", &["to_guest"], || run(Duration::from_secs(1)))
}
