//! The experiments. The variants take turns at each point of each round.

use std::process::Command;

use anyhow::{Context, Result};
use nix::sys::signal::Signal;
use tcps_guest_tests::{Host, figure};

use crate::loads::{self, Load, SECONDS, start_blocks};
use crate::plot::{Figure, Kind};
use crate::server::{Server, VARIANTS, numbers};

fn sweep(
    mut figure: Figure,
    (servers, rounds): (&[Server], usize),
    points: &[f64],
    measure: Load,
) -> Result<Figure> {
    for (round, &point) in
        (1..=rounds).flat_map(|round| points.iter().map(move |point| (round, point)))
    {
        print!("    round {round} of {rounds}, at {point:>6}:");
        for server in servers {
            let (value, busy) = measure(server, point)?;
            print!("  {} {value:.0} (CPUs {:.0}%, {:.0}%)", server.name, busy.guest, busy.others);
            figure.add(server.name, &point.to_string(), value, Some(busy));
            server.settle()?;
        }
        println!();
    }
    Ok(figure)
}

pub fn connections(servers: &[Server], rounds: usize) -> Result<Figure> {
    let plot = Figure::new(
        "Figure 7: 8 KB blocks, each acknowledged",
        "connections",
        "Mbit/s",
        Kind::Lines,
    );
    sweep(plot, (servers, rounds), &[1.0, 4.0, 16.0, 64.0, 256.0, 1024.0, 4096.0], loads::blocks)
}

pub fn cpu_time(servers: &[Server], rounds: usize) -> Result<Figure> {
    let mut plot =
        Figure::new("Figure 8: CPU time at 256 connections", "", "% of a core", Kind::Bars);
    for server in (0..rounds).flat_map(|_| servers) {
        // In ticks: the guest's user, kernel, interrupt and idle time, and the PPE's user and kernel time.
        let ticks = || -> Result<[f64; 6]> {
            let guest = numbers(&server.guest.run("read -r line </proc/stat; echo $line")?);
            let mut ppe = vec![0.0; 12];
            if server.name != "bridge" {
                let process = &server.bed.tcps().process;
                let line = process.read(&format!("task/{}/stat", process.thread("ppe0")?))?;
                ppe = numbers(line.rsplit(')').next().unwrap_or_default());
            }
            Ok([
                guest[0] + guest[1],
                guest[2],
                guest[5] + guest[6],
                guest[3] + guest[4],
                ppe[10],
                ppe[11],
            ])
        };
        let (client, before) = (start_blocks(server, 256, 3.0 * SECONDS)?, ticks()?);
        std::thread::sleep(std::time::Duration::from_secs_f64(2.0 * SECONDS));
        let used: Vec<_> =
            ticks()?.iter().zip(before).map(|(after, before)| after - before).collect();
        let parts = [
            "guest user",
            "guest kernel",
            "guest interrupts",
            "guest idle",
            "PPE user",
            "PPE kernel",
        ];
        for (part, ticks) in parts.into_iter().zip(&used) {
            plot.add(server.name, part, 100.0 * ticks / used[..4].iter().sum::<f64>(), None);
        }
        println!("    {}: {used:?}", server.name);
        client.finish().and_then(|_| server.settle())?;
    }
    Ok(plot)
}

pub fn cache_misses(servers: &[Server], rounds: usize) -> Result<Figure> {
    let count = |program: &str| {
        let output = Command::new("perf")
            .args(["stat", "-a", "-x", " ", "-e", "cache-misses", "sh", "-c", program])
            .output()
            .ok()?;
        String::from_utf8_lossy(&output.stderr).split(' ').next()?.parse::<f64>().ok()
    };
    if count("true").is_none() {
        return simulated_misses(rounds);
    }
    let mut plot = Figure::new(
        "Figure 9: the whole machine's cache misses, by hardware counters",
        "",
        "misses per KB",
        Kind::Bars,
    );
    for server in (0..rounds).flat_map(|_| servers) {
        let client = start_blocks(server, 256, 2.0 * SECONDS)?;
        let misses = count(&format!("sleep {SECONDS}")).context("perf has counted nothing")?;
        let kilobytes = figure(&client.finish()?, " Mbit/s")? * 1e6 / 8192.0 * SECONDS;
        plot.add(server.name, "last level", misses / kilobytes, None);
    }
    Ok(plot)
}

/// The last level has the size of the paper's L2. A kernel bridge cannot be run this way.
fn simulated_misses(rounds: usize) -> Result<Figure> {
    let mut plot = Figure::new(
        "Figure 9: tcps's own cache misses, simulated by cachegrind",
        "",
        "misses per KB",
        Kind::Bars,
    );
    let valgrind = [
        "valgrind",
        "--tool=cachegrind",
        "--cache-sim=yes",
        "--D1=32768,8,64",
        "--LL=524288,8,64",
        "--fair-sched=yes",
    ];
    for name in (0..rounds).flat_map(|_| &VARIANTS[1..4]) {
        let mut server = Server::boot(name, &valgrind)?;
        let kilobytes =
            figure(&start_blocks(&server, 256, 3.0 * SECONDS)?.finish()?, " bytes")? / 1024.0;
        server.bed.tcps_mut().end(Signal::SIGTERM)?;
        let log = server.bed.tcps().log().replace(',', "");
        for (level, label) in
            [("first level (32 KB)", "D1  misses:"), ("last level (512 KB)", "LLd misses:")]
        {
            let misses =
                numbers(log.split(label).nth(1).context("cachegrind has counted nothing")?)[0];
            println!("    {name}, {level}: {:.1}", misses / kilobytes);
            plot.add(name, level, misses / kilobytes, None);
        }
    }
    Ok(plot)
}

pub fn short_lived(servers: &[Server], rounds: usize) -> Result<Figure> {
    let plot = Figure::new(
        "Figure 10: eight long connections beside short-lived ones",
        "short-lived connections offered per second",
        "Mbit/s",
        Kind::Lines,
    );
    let points = [0.0, 500.0, 1000.0, 2000.0, 4000.0, 8000.0];
    sweep(plot, (servers, rounds), &points, loads::beside_short_ones)
}

pub fn web_server(servers: &[Server], rounds: usize) -> Result<Figure> {
    // To warm them up.
    for server in servers {
        loads::pages(server, 1000.0).and_then(|_| server.settle())?;
    }
    let capacity = loads::capacity(loads::sched(servers)?)?;
    let points = [0.5, 0.75, 1.0, 1.25, 1.5, 2.0, 3.0].map(|factor| factor * capacity);
    let plot = Figure::new(
        "Figure 11: nginx with 32 KB pages",
        "requests offered per second",
        "completed within a second, per second",
        Kind::Lines,
    );
    sweep(plot, (servers, rounds), &points, loads::pages)
}

/// A machine's speed can drift too much between the points of a sweep to compare them. So this
/// runs two points back to back, many times, and in alternating order.
pub fn kept(servers: &[Server], rounds: usize) -> Result<Figure> {
    let mut plot = Figure::new("What sched keeps of its peak", "figure: loads", "%", Kind::Bars);
    let server = loads::sched(servers)?;
    let saturating = 1.25 * loads::capacity(server)?;
    let cases: [(&str, Load, [f64; 2]); 5] = [
        ("7: 256 / 64", loads::blocks, [64.0, 256.0]),
        ("7: 256 / 1024", loads::blocks, [1024.0, 256.0]),
        ("10: 2000 / 0", loads::beside_short_ones, [0.0, 2000.0]),
        ("10: 8000 / 0", loads::beside_short_ones, [0.0, 8000.0]),
        ("11: 2× / 1×", loads::pages, [saturating, 2.0 * saturating]),
    ];
    for (name, load, points) in cases {
        for round in 0..5 * rounds {
            let mut values = [0.0; 2];
            for side in [round % 2, 1 - round % 2] {
                values[side] = load(server, points[side])?.0;
                server.settle()?;
            }
            println!("    figure {name}: {values:.0?} at {points:?}");
            plot.add(server.name, name, 100.0 * values[1] / values[0].max(1.0), None);
        }
    }
    Ok(plot)
}
