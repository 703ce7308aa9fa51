//! Real programs in a guest, through tcps and its peers.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::{Context, Result};
use tcps_guest_tests::programs::{LOADS, Load, SIX_LOADS, Stage};
use tcps_guest_tests::{Wire, cpus};

use crate::peers::{Peer, Rig};
use crate::table::{Runs, Table, Target};

const NEIGHBOURS: usize = 2;

struct Side {
    stage: Stage,
    rig: Rig,
}

/// What a setting is called, whom it is judged against, and the least mean and the least single ratio.
struct Setting {
    name: &'static str,
    peer: Peer,
    mean: f64,
    least: f64,
}

pub fn in_qemu(table: &mut Table) -> Result<()> {
    let mut sides = sides(&[Peer::Bridge, Peer::NoModule], true)?;
    let setting = Setting { name: "QEMU", peer: Peer::Bridge, mean: 2.0, least: 1.0 };
    compare(table, &mut sides, &setting, chosen(1), 0)
}

/// The six loads by which the design of socket rings was chosen.
pub fn as_prototyped(table: &mut Table) -> Result<()> {
    let mut sides = sides(&[Peer::Bridge, Peer::NoModule], true)?;
    let setting = Setting { name: "QEMU, six loads", peer: Peer::Bridge, mean: 2.3, least: 1.0 };
    compare(table, &mut sides, &setting, named(&SIX_LOADS).unwrap_or(SIX_LOADS.into()), 0)
}

pub fn beside_neighbours(table: &mut Table) -> Result<()> {
    let mut sides = sides(&[Peer::Bridge, Peer::NoModule], true)?;
    let setting = Setting { name: "crowded QEMU", peer: Peer::Bridge, mean: 1.75, least: 1.0 };
    compare(table, &mut sides, &setting, chosen(3), NEIGHBOURS)
}

pub fn at_native_speed(table: &mut Table) -> Result<()> {
    let mut sides = sides(&[Peer::Plain, Peer::Bridge], false)?;
    let setting = Setting { name: "namespace", peer: Peer::Plain, mean: 1.05, least: 0.97 };
    compare(table, &mut sides, &setting, chosen(1), 0)
}

/// Every `step`th load, unless some are [named].
pub fn chosen(step: usize) -> Vec<Load> {
    named(&LOADS).unwrap_or_else(|| LOADS.into_iter().skip(step - 1).step_by(step).collect())
}

/// Those whose names have a part that `TCPS_BENCH_LOADS` lists, with `|` between, if it is set.
fn named(loads: &[Load]) -> Option<Vec<Load>> {
    let parts = std::env::var("TCPS_BENCH_LOADS").ok()?;
    let is_named = |load: &Load| parts.split('|').any(|part| load.to_string().contains(part));
    Some(loads.iter().copied().filter(is_named).collect())
}

fn sides(peers: &[Peer], is_qemu: bool) -> Result<Vec<Side>> {
    let side = |peer: Peer| {
        let rig = Rig::new(peer, Wire::Veth)?;
        let stage = if is_qemu {
            Stage::with_qemu(|| rig.boot_with_module(""))
        } else {
            Stage::with_namespace(&rig.bed)
        };
        Ok(Side { stage: stage?, rig })
    };
    Peer::chosen(peers.iter().copied()).into_iter().map(side).collect()
}

fn compare(
    table: &mut Table,
    sides: &mut [Side],
    setting: &Setting,
    loads: Vec<Load>,
    neighbours: usize,
) -> Result<()> {
    let peers: Vec<_> = sides.iter().map(|side| side.rig.peer).collect();
    let mut all = Vec::new();
    for load in &loads {
        let mut expected = 0.0;
        for Side { stage, rig } in &mut *sides {
            expected = stage.prepare(&rig.bed, load).with_context(|| rig.describe())?
                / (1 + neighbours) as f64;
        }
        let name = format!("{}: {load}", setting.name);
        let [rates, tails] = beside_busy_threads(neighbours, || {
            table.race(&peers, |place| {
                let outcome =
                    sides[place].stage.run(&sides[place].rig.bed, load, expected, None)?;
                Ok([outcome.rate, outcome.tail.unwrap_or(0.0)])
            })
        })?;
        table.against(
            &name,
            "a second",
            &rates,
            [setting.peer, Peer::NoModule].map(|peer| (peer, Target::AtLeast(setting.least))),
        );
        if tails.lowest() > 0.0 {
            table.against(&format!("{name}, 99th percentile"), "µs", &tails, None);
        }
        if neighbours == 0 && load.can_pace() && load.guest_serves {
            at_half_rate(table, sides, load, &name, rates.lowest() / 2.0)?;
        }
        all.push(rates);
    }
    let goal = Some((setting.peer, Target::AtLeast(setting.mean)));
    let name = format!("{}: the geometric mean of {} loads", setting.name, loads.len());
    table.against(
        &name,
        "a second",
        &Runs::geometric_mean(&all).context("no load has such a name")?,
        goal,
    );
    Ok(())
}

fn at_half_rate(
    table: &mut Table,
    sides: &[Side],
    load: &Load,
    name: &str,
    rate: f64,
) -> Result<()> {
    let peers: Vec<_> = sides.iter().map(|side| side.rig.peer).collect();
    let [costs, tails] = table.race(&peers, |place| {
        let Side { stage, rig } = &sides[place];
        let (before, outcome) =
            (stage.guest_seconds()?, stage.run(&rig.bed, load, rate, Some(rate))?);
        let cost = (stage.guest_seconds()? - before) / (outcome.rate * outcome.seconds);
        Ok([1e6 * cost, outcome.tail.context("no percentile")?])
    })?;
    let goal = (load.bytes >= 64 << 10).then_some((Peer::Bridge, Target::Under(0.6)));
    table.against(&format!("{name}, half rate, guest's CPU"), "µs", &costs, goal);
    let goal = Some((Peer::Bridge, Target::Under(1.0)));
    table.against(&format!("{name}, half rate, 99th percentile"), "µs", &tails, goal);
    Ok(())
}

/// They run on the guest's core.
fn beside_busy_threads<T>(count: usize, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let (cpu, is_over) = (cpus::last_two()?[0], AtomicBool::new(false));
    let spin = || {
        cpus::pin(cpus::THIS_THREAD, cpu)?;
        while !is_over.load(Relaxed) {
            std::hint::spin_loop();
        }
        anyhow::Ok(())
    };
    std::thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|_| scope.spawn(spin)).collect();
        let outcome = work();
        is_over.store(true, Relaxed);
        threads
            .into_iter()
            .try_for_each(|thread| thread.join().ok().context("a thread panicked")?)?;
        outcome
    })
}
