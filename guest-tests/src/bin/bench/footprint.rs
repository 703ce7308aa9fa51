//! What tcps costs when there is little to do, and with very many connections.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tcps_guest_tests::{
    Backend, Family, Host, Job, NamespaceGuest, Qemu, QemuOptions, Testbed, Wire, converse,
    transfer,
};

use crate::costs::{crowd, time_per};
use crate::table::{Table, Target};

/// 100 Mbit/s, for longer than it is watched.
const PACED: &str = "pace=12500000 send=4000000000";

const MIB: f64 = (1 << 20) as f64;
/// Each pair of processes holds this many connections, which any `ulimit -Hn` allows.
const PER_PROCESS: usize = 4000;

pub fn idle(table: &mut Table) -> Result<()> {
    let bed = Testbed::without_capture(Backend::TCPS, Wire::Veth)?;
    let (guest, tcps) = (Qemu::boot(&bed, 1, QemuOptions::default())?, &bed.tcps().process);
    transfer(Family::V4, &guest, &bed.far, true, 1 << 20)?;
    let cpu = || {
        let (start, before) = (Instant::now(), tcps.cpu_time()?);
        sleep(Duration::from_secs(1));
        anyhow::Ok(100.0 * (tcps.cpu_time()? - before).div_duration_f64(start.elapsed()))
    };
    let rounds = table.rounds;
    let runs = || (0..rounds).map(|_| cpu()).collect::<Result<Vec<_>>>();
    table.figure("CPU with one idle QEMU guest", "%", &runs()?, Target::Under(1.0));
    for (way, steps) in [("from", [PACED, "drain"]), ("to", ["drain", PACED])] {
        let load = converse(Family::V4, (&guest, steps[0]), (&bed.far, steps[1]))?;
        sleep(Duration::from_secs(1));
        table.figure(
            &format!("CPU at 100 Mbit/s {way} a QEMU guest"),
            "%",
            &runs()?,
            Target::Under(25.0),
        );
        // A job in the guest outlives its handle, but not its peer.
        drop(load);
    }

    let bed = Testbed::bare(Backend::TCPS, Wire::Veth)?;
    let (tcps, _guests) = crowd(&bed.lab, &bed.host, "--uplink uplink", 64)?;
    tcps.wait_for_port(63, "running")?;
    table.figure(
        "own memory with 64 idle guests",
        "MiB",
        &[tcps.process.own_memory()? as f64 / MIB],
        Target::Under(100.0),
    );
    Ok(())
}

/// Opens so many idle connections, which last as long as the jobs.
pub fn hold(bed: &Testbed, guest: &NamespaceGuest, connections: usize) -> Result<Vec<Job>> {
    let mut jobs = Vec::new();
    for first in (0..connections).step_by(PER_PROCESS) {
        let (endpoint, count) =
            (bed.far.new_endpoint(Family::V4), PER_PROCESS.min(connections - first));
        for (host, role, done) in [(&bed.far, "accept", "listening"), (&**guest, "open", "opened")]
        {
            let job =
                host.spawn(&format!("\"$LOAD\" {role} {endpoint} count={count} hold=never"))?;
            job.wait_for(done)?;
            jobs.push(job);
        }
    }
    let terminated = bed.tcps().metric("tcps_tcp_connections", &["terminated"])?;
    anyhow::ensure!(
        terminated == connections as u64,
        "only {terminated} connections are terminated"
    );
    Ok(jobs)
}

struct Crowded {
    _jobs: Vec<Job>,
    guest: NamespaceGuest,
    bed: Testbed,
    bytes_each: f64,
}

impl Crowded {
    fn new(connections: usize) -> Result<Self> {
        let bed = Testbed::without_capture(Backend::TCPS, Wire::Veth)?;
        let guest = bed.guest(1)?;
        let before = bed.tcps().process.own_memory()?;
        let jobs = hold(&bed, &guest, connections)?;
        let bytes_each = (bed.tcps().process.own_memory()? - before) as f64 / connections as f64;
        Ok(Self { _jobs: jobs, guest, bed, bytes_each })
    }

    /// The PPE's busy nanoseconds for each frame of a request and reply.
    fn time_per_segment(&self) -> Result<f64> {
        time_per(self.bed.tcps(), "tcps_port_frames_total", &[], || {
            converse(Family::V4, (&*self.guest, "ping=20000"), (&self.bed.far, "echo"))?
                .finish()
                .map(drop)
        })
    }
}

pub fn scale(table: &mut Table) -> Result<()> {
    let sides = [Crowded::new(100_000)?, Crowded::new(100)?];
    table.figure(
        "memory for each of 100,000 idle connections",
        "B",
        &[sides[0].bytes_each],
        Target::Under(1024.0),
    );
    let pairs = table.interleave(|side| sides[side].time_per_segment())?;
    table.ratio(
        "time per segment beside 100,000 connections, against 100",
        "ns",
        &pairs,
        Target::Under(2.0),
    );
    Ok(())
}

pub fn churn(table: &mut Table) -> Result<()> {
    let bed = Testbed::without_capture(Backend::TCPS, Wire::Veth)?;
    let (guest, mut jobs) = (bed.guest(1)?, Vec::new());
    for _ in 0..20 {
        let endpoint = bed.far.new_endpoint(Family::V4);
        jobs.push(bed.far.spawn(&format!("\"$LOAD\" accept {endpoint} count=50000 exchange"))?);
        jobs[jobs.len() - 1].wait_for("listening")?;
        jobs.push(guest.spawn(&format!("\"$LOAD\" open {endpoint} count=50000 exchange"))?);
    }
    jobs.into_iter().try_for_each(|job| job.finish().map(drop))?;
    // What is left after the wait is the result, so running out of time is no error here.
    let _ = bed.tcps().wait_for_flows(0);
    let (status, taken) =
        (bed.tcps().status()?, bed.tcps().metric("tcps_tcp_takeovers_total", &[])?);
    let left = ["flows", "buffer_bytes"]
        .iter()
        .map(|table| status[table]["used"].as_f64())
        .sum::<Option<f64>>();
    table.figure(
        "short connections terminated, of a million",
        "%",
        &[taken as f64 / 1e4],
        Target::AtLeast(99.0),
    );
    table.figure(
        "flow records and buffers left after them",
        "",
        &[left.context("no usage")?],
        Target::Under(1.0),
    );
    Ok(())
}
