//! A guest's TCP through tcps and through each peer.

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result};
use tcps_guest_tests::link::Faults;
use tcps_guest_tests::programs::Guest;
use tcps_guest_tests::{Family, Host, Job, Wire, converse, figure, goodput, serve};

use crate::peers::{HugePages, Peer, Rig};
use crate::table::{Runs, Table, Target};

const SECONDS: u32 = 2;
const PEERS: [Peer; 5] = [Peer::Switching, Peer::Bridge, Peer::Passt, Peer::Ovs, Peer::Testpmd];

struct Side {
    server: (Job, SocketAddr),
    guest: Guest,
    rig: Rig,
}

impl Side {
    fn new(peer: Peer, wire: Wire, is_qemu: bool) -> Result<Self> {
        let rig = Rig::new(peer, wire)?;
        let guest =
            if is_qemu { Guest::Qemu(rig.boot()?) } else { Guest::Namespace(rig.bed.guest(1)?) };
        rig.tune(guest.host())?;
        rig.set_running(false)?;
        Ok(Self { server: serve(guest.host())?, guest, rig })
    }

    /// Its Mbit/s, and its bytes.
    fn bulk(&self, upload: bool) -> Result<(f64, u64)> {
        let (guest, far) = (self.guest.host(), &self.rig.bed.far);
        if upload { goodput(guest, far, SECONDS) } else { goodput(far, guest, SECONDS) }
    }

    fn client(&self, role: &str, steps: &str, unit: &str) -> Result<f64> {
        let command = format!("\"$LOAD\" {role} {} {steps} seconds={SECONDS}", self.server.1);
        figure(&self.rig.bed.far.run(&command)?, unit)
    }

    /// The busy seconds of the whole machine, less those of a QEMU guest's CPU. The kernel does a
    /// backend's work in whatever thread is at hand, so the far host's cannot be told from it.
    fn host_seconds(&self) -> Result<f64> {
        let (uptime, stat) =
            (std::fs::read_to_string("/proc/uptime")?, std::fs::read_to_string("/proc/stat")?);
        let cpus = stat.lines().filter(|line| line.starts_with("cpu")).count() - 1;
        let (up, idle) = uptime.trim().split_once(' ').context("no idle time")?;
        let guest = if let Guest::Qemu(guest) = &self.guest { guest.cpu_seconds()? } else { 0.0 };
        Ok(cpus as f64 * up.parse::<f64>()? - idle.parse::<f64>()? - guest)
    }
}

/// Each of the figures that `measure` gives, for all sides.
fn race<const N: usize>(
    table: &Table,
    sides: &[Side],
    measure: impl Fn(&Side) -> Result<[f64; N]>,
) -> Result<[Runs; N]> {
    let peers: Vec<_> = sides.iter().map(|side| side.rig.peer).collect();
    table.race(&peers, |place| {
        let side = &sides[place];
        side.rig.set_running(true)?;
        let figures = measure(side).with_context(|| side.rig.describe())?;
        // For the resets to pass.
        std::thread::sleep(std::time::Duration::from_millis(50));
        side.rig.set_running(false).map(|()| figures)
    })
}

pub fn qemu(table: &mut Table) -> Result<()> {
    let has_vhost_net = Path::new("/dev/vhost-net").exists();
    if !has_vhost_net {
        table.note("This kernel has no vhost-net, so it is not among the peers.");
    }
    let peers = PEERS.into_iter().chain(has_vhost_net.then_some(Peer::VhostNet));
    compare(table, Peer::chosen(peers), true)
}

pub fn namespace(table: &mut Table) -> Result<()> {
    compare(table, Peer::chosen(PEERS), false)
}

/// Both ends of the wire take whole large frames, as a NIC does. testpmd's port cannot.
pub fn tso(table: &mut Table) -> Result<()> {
    let _pages = HugePages::reserve()?;
    for is_qemu in [true, false] {
        let sides =
            sides(Peer::chosen([Peer::Switching, Peer::Bridge, Peer::Passt, Peer::Ovs]), is_qemu)?;
        sides.iter().try_for_each(|side| side.rig.set_features("tso on gso on"))?;
        bulk(table, &sides, &format!("{}, with TSO", guest_name(is_qemu)), false)?;
    }
    Ok(())
}

fn guest_name(is_qemu: bool) -> &'static str {
    if is_qemu { "a QEMU guest" } else { "a namespace guest" }
}

fn sides(peers: Vec<Peer>, is_qemu: bool) -> Result<Vec<Side>> {
    let side = |peer: Peer| Side::new(peer, Wire::Veth, is_qemu).with_context(|| peer.name());
    peers.into_iter().map(side).collect()
}

fn bulk(table: &mut Table, sides: &[Side], guest: &str, shows_costs: bool) -> Result<()> {
    for (way, upload) in [("from", true), ("to", false)] {
        let [rates, costs] = race(table, sides, |side| {
            let (before, (rate, bytes)) = (side.host_seconds()?, side.bulk(upload)?);
            Ok([rate, 1e9 * (side.host_seconds()? - before) / bytes as f64])
        })?;
        table.against(
            &format!("bulk TCP {way} {guest}"),
            "Mbit/s",
            &rates,
            [(rates.fastest(), Target::AtLeast(1.25)), (Peer::Bridge, Target::AtLeast(1.0))],
        );
        if shows_costs {
            table.against(
                &format!("host CPU time, {way} {guest}"),
                "s/GB",
                &costs,
                Some((Peer::Passt, Target::Under(0.7))),
            );
        }
    }
    Ok(())
}

fn compare(table: &mut Table, peers: Vec<Peer>, is_qemu: bool) -> Result<()> {
    let _pages = HugePages::reserve()?;
    let (sides, guest) = (sides(peers, is_qemu)?, guest_name(is_qemu));
    bulk(table, &sides, guest, is_qemu)?;

    // The other targets are set for the real guest.
    let goal = |peer: Peer, target: Target| Some((peer, target)).filter(|_| is_qemu);
    let [rates] =
        race(table, &sides, |side| Ok([side.client("drive", "blocks count=256", " Mbit/s")?]))?;
    table.against(
        &format!("Figure 7 at 256 connections, {guest}"),
        "Mbit/s",
        &rates,
        goal(Peer::Bridge, Target::AtLeast(1.75)),
    );

    let times = race(table, &sides, |side| {
        let [pings, _] =
            converse(Family::V4, (&side.rig.bed.far, "time-pings=1"), (side.guest.host(), "echo"))?
                .finish()?;
        Ok([figure(&pings, " us median")?, figure(&pings, " us at worst")?])
    })?;
    for (which, times) in ["median", "99th percentile"].iter().zip(&times) {
        table.against(
            &format!("request and reply, {which}, {guest}"),
            "µs",
            times,
            goal(Peer::Bridge, Target::Under(1.0)),
        );
    }
    let [rates] =
        race(table, &sides, |side| Ok([side.client("churn", "count=8", " completed/s")?]))?;
    table.against(
        &format!("connections opened and closed, {guest}"),
        "a second",
        &rates,
        goal(Peer::Bridge, Target::AtLeast(1.0)),
    );
    Ok(())
}

/// On a slow link, GRO has nothing to merge.
pub fn frames(table: &mut Table) -> Result<()> {
    let bottleneck = Some((200e6, std::time::Duration::from_millis(5)));
    let wire = Wire::Link(Faults { bottleneck, ..Default::default() });
    let sides = [Side::new(Peer::Tcps, wire, true)?, Side::new(Peer::Bridge, wire, true)?];
    for (way, upload) in [("from", true), ("to", false)] {
        let [frames] = race(table, &sides, |side| {
            let (before, (_, bytes)) = (side.guest.host().frames()?, side.bulk(upload)?);
            Ok([1e6 * (side.guest.host().frames()? - before) as f64 / bytes as f64])
        })?;
        let work = format!("the guest's frames at 200 Mbit/s, {way} a QEMU guest");
        table.against(&work, "per MB", &frames, Some((Peer::Bridge, Target::Under(0.25))));
    }
    Ok(())
}
