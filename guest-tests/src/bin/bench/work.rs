//! The work that a request at a fixed rate costs, counted and not timed.

use std::io::Read;
use std::os::unix::net::UnixStream;

use anyhow::{Context, Result};
use tcps_guest_tests::programs::{Load, PacedClient, Stage};
use tcps_guest_tests::{Family, Host, Tcps, Wire, built, cpus};

use crate::peers::{Peer, Rig};
use crate::programs::chosen;
use crate::table::{Runs, Table, Target};

const SECONDS: f64 = 1.0;
/// GRO then gets about ten frames at a time, as from a gigabit NIC.
const GIGABIT: &str = "root tbf rate 1gbit burst 16k latency 50ms";
/// The guest prints its interrupts and its kicks so far.
const EVENTS: &str = r#"awk '/virtio.*put/ { n += $2 } END { print n }' /proc/interrupts
    ethtool -S eth0 | awk '/kicks/ { n += $2 } END { print n }'"#;

/// Requests a second: about a third of what an emulated guest can serve.
fn rate(load: &Load) -> f64 {
    3e7 / f64::from(load.bytes + 100_000)
}

fn loads() -> impl Iterator<Item = Load> {
    chosen(1).into_iter().filter(|load| load.guest_serves)
}

struct Side {
    stage: Stage,
    rig: Rig,
}

impl Side {
    fn new(rig: Rig) -> Result<Self> {
        let plugin = format!("-plugin {}", built("examples/libinstruction_counter.so")?.display());
        Ok(Self { stage: Stage::with_qemu(|| rig.boot_with_module(plugin.leak()))?, rig })
    }

    fn pace_wire(&self) -> Result<()> {
        self.rig.bed.host.sh(&format!("tc qdisc add dev uplink {GIGABIT}"))?;
        self.rig.bed.far.run(&format!("tc qdisc add dev eth0 {GIGABIT}")).map(drop)
    }

    fn at_far_host<T: Send>(&self, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
        cpus::on(cpus::last_two()?[1], || self.rig.bed.far.namespace.enter(work))
    }

    fn connect(&mut self, load: &Load) -> Result<PacedClient> {
        self.stage.serve(&self.rig.bed, load)?;
        let server = self.stage.guest.host().ip(Family::V4);
        self.at_far_host(|| PacedClient::connect(load, server))
    }

    fn instructions(&self) -> Result<f64> {
        let mut count = String::new();
        UnixStream::connect(self.rig.bed.lab.path("instructions.sock"))?
            .read_to_string(&mut count)?;
        Ok(count.parse()?)
    }

    fn events(&self) -> Result<[f64; 2]> {
        let report = self.stage.guest.host().run(EVENTS)?;
        let (interrupts, kicks) = report.trim().split_once('\n').context("no counts")?;
        Ok([interrupts.parse()?, kicks.parse()?])
    }

    /// The guest's instructions for a request, in thousands.
    fn count(&self, client: &mut PacedClient, load: &Load) -> Result<f64> {
        let count = (SECONDS * rate(load)) as u32;
        self.at_far_host(|| {
            // What ran before has left its traces in the guest's timers and in the windows.
            client.run(count / 8, rate(load))?;
            let before = self.instructions()?;
            client.run(count, rate(load))?;
            Ok((self.instructions()? - before) / f64::from(count) / 1e3)
        })
    }
}

/// Clients whose connections, like their servers, are warm. The sides take turns, so that none goes idle.
fn warm_clients(sides: &mut [Side], load: &Load) -> Result<Vec<PacedClient>> {
    let clients = sides.iter_mut().map(|side| side.connect(load));
    let mut clients = clients.collect::<Result<Vec<_>>>()?;
    for _ in 0..40 {
        for (side, client) in sides.iter().zip(&mut clients) {
            side.at_far_host(|| client.run(load.clients, f64::MAX))?;
        }
    }
    Ok(clients)
}

pub fn in_guest(table: &mut Table) -> Result<()> {
    let peers = Peer::chosen([Peer::Bridge, Peer::NoModule, Peer::Twin]);
    let side = |&peer: &Peer| Side::new(Rig::new(peer, Wire::Veth)?);
    let mut sides = peers.iter().map(side).collect::<Result<Vec<_>>>()?;
    for wire in ["fast", "gigabit"] {
        if wire == "gigabit" {
            sides.iter().try_for_each(Side::pace_wire)?;
        }
        for load in loads() {
            let mut clients = warm_clients(&mut sides, &load)?;
            let events = || sides.iter().map(Side::events).collect::<Result<Vec<_>>>();
            let (before, made) = (events()?, clients[0].made());
            let [counts] = table
                .race(&peers, |place| Ok([sides[place].count(&mut clients[place], &load)?]))?;
            let (after, requests) = (events()?, (clients[0].made() - made) as f64);

            let name = format!("work, {wire} wire: {load}");
            let goals =
                [(Peer::Bridge, Target::Under(0.5)), (Peer::Twin, Target::Between(0.97, 1.03))];
            table.against(&format!("{name}, guest's instructions"), "thousand", &counts, goals);
            // Reading them costs the guest instructions, so they are read once for all rounds.
            for (at, what) in ["interrupts", "kicks"].into_iter().enumerate() {
                let each = |place: usize| (after[place][at] - before[place][at]) / requests;
                let runs = Runs::once(&peers, each).without(Peer::Twin);
                table.against(&format!("{name}, {what}"), "a request", &runs, None);
            }
        }
    }
    Ok(())
}

/// callgrind slows the PPE down, so the requests come so seldom that it sleeps between them.
pub fn in_ppe(table: &mut Table) -> Result<()> {
    let callgrind = ["valgrind", "--tool=callgrind", "--callgrind-out-file=calls"];
    let peers = Peer::chosen([Peer::NoModule, Peer::Plain]);
    let side = |&peer: &Peer| Side::new(Rig::under(peer, &callgrind)?);
    let mut sides = peers.iter().map(side).collect::<Result<Vec<_>>>()?;
    for wire in ["fast", "gigabit"] {
        if wire == "gigabit" {
            sides.iter().try_for_each(Side::pace_wire)?;
        }
        for load in loads() {
            let (count, mut counts) = ((SECONDS * rate(&load) / 3.0) as u32, Vec::new());
            for side in &mut sides {
                let mut client = warm_clients(std::slice::from_mut(side), &load)?.remove(0);
                let before = executed(&side.rig)?;
                side.at_far_host(|| client.run(count, rate(&load) / 3.0))?;
                counts.push((executed(&side.rig)? - before) / f64::from(count) / 1e3);
            }
            let name = format!("work, {wire} wire: {load}, PPE's instructions");
            table.against(
                &name,
                "thousand",
                &Runs::once(&peers, |place| counts[place]),
                Some((Peer::NoModule, Target::Under(1.0))),
            );
        }
    }
    Ok(())
}

/// The instructions of all of a tcps's threads so far. Only the PPE has work.
fn executed(rig: &Rig) -> Result<f64> {
    let Tcps { process, .. } = rig.bed.tcps();
    let status = rig.bed.host.sh(&format!("vgdb --pid={} status internal 2>&1", process.pid()))?;
    // `events-T` is a thread's count, and `events-T-F` that of a frame on its stack.
    let lines = status.lines().filter_map(|line| line.strip_prefix("events-")?.split_once(": "));
    let threads = lines.filter(|(name, _)| !name.contains('-'));
    let counts = threads.filter_map(|(_, count)| count.trim().parse::<f64>().ok());
    counts.reduce(|sum, count| sum + count).with_context(|| format!("callgrind says {status:?}"))
}
