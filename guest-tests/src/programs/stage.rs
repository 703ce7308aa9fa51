//! A guest with one CPU to itself, and a far host that shares the other with the backend.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use anyhow::{Context, Result};

use super::client::{self, Outcome};
use super::loads::{Load, Program};
use super::server;
use crate::{Family, Host, Job, NamespaceGuest, Qemu, Testbed, cpus};

pub enum Guest {
    Qemu(Qemu),
    Namespace(NamespaceGuest),
}

impl Guest {
    pub fn host(&self) -> &(dyn Host + Sync) {
        match self {
            Self::Qemu(guest) => guest,
            Self::Namespace(guest) => &**guest,
        }
    }
}

pub struct Stage {
    /// By program, and whether the guest runs it.
    servers: BTreeMap<(Program, bool), Job>,
    pub guest: Guest,
    cpus: [usize; 2],
}

impl Stage {
    pub fn with_qemu(boot: impl FnOnce() -> Result<Qemu> + Send) -> Result<Self> {
        let (cpus, guest) = (cpus::last_two()?, boot()?);
        for thread in guest.process.threads()? {
            cpus::pin(thread, cpus[1])?;
        }
        cpus::pin(guest.cpu()?, cpus[0])?;
        Ok(Self { servers: BTreeMap::new(), guest: Guest::Qemu(guest), cpus })
    }

    pub fn with_namespace(bed: &Testbed) -> Result<Self> {
        let cpus = cpus::last_two()?;
        let guest = Guest::Namespace(cpus::on(cpus[0], || bed.guest(1))?);
        Ok(Self { servers: BTreeMap::new(), guest, cpus })
    }

    /// Starts the load's server, unless it is running.
    pub fn serve(&mut self, bed: &Testbed, load: &Load) -> Result<()> {
        let (host, cpu) = place(&self.guest, bed, self.cpus, load.guest_serves);
        if let Entry::Vacant(entry) = self.servers.entry((load.program, load.guest_serves)) {
            entry.insert(cpus::on(cpu, || server::start(load.program, host, &bed.far))?);
        }
        Ok(())
    }

    /// Starts the load's server, and warms both ends up. Returns about the rate to expect.
    pub fn prepare(&mut self, bed: &Testbed, load: &Load) -> Result<f64> {
        self.serve(bed, load)?;
        let first = self.run(bed, load, 2e7 / f64::from(load.bytes + 20_000), None)?;
        Ok(first.rate)
    }

    /// `expected` is from [`prepare`](Self::prepare). With a `pace`, it makes that many requests a second.
    pub fn run(
        &self,
        bed: &Testbed,
        load: &Load,
        expected: f64,
        pace: Option<f64>,
    ) -> Result<Outcome> {
        let server = place(&self.guest, bed, self.cpus, load.guest_serves).0.ip(Family::V4);
        let (host, cpu) = place(&self.guest, bed, self.cpus, !load.guest_serves);
        cpus::on(cpu, || client::run(load, host, server, expected, pace))
    }

    /// The time that the guest has run: its CPU's thread, or all that has run on a namespace guest's core.
    pub fn guest_seconds(&self) -> Result<f64> {
        if let Guest::Qemu(guest) = &self.guest {
            return guest.cpu_seconds();
        }
        // The idle time is measured, where the busy time is only sampled.
        let (stat, name) =
            (std::fs::read_to_string("/proc/stat")?, format!("cpu{} ", self.cpus[0]));
        let line = stat.lines().find(|line| line.starts_with(&name));
        let idle: f64 =
            line.and_then(|line| line.split(' ').nth(4)).context("no idle time")?.parse()?;
        let uptime = std::fs::read_to_string("/proc/uptime")?;
        Ok(uptime.split(' ').next().unwrap_or_default().parse::<f64>()? - idle / 100.0)
    }
}

/// The guest or the far host, with the CPU for its programs.
fn place<'a>(
    guest: &'a Guest,
    bed: &'a Testbed,
    cpus: [usize; 2],
    is_guest: bool,
) -> (&'a (dyn Host + Sync), usize) {
    if is_guest { (guest.host(), cpus[0]) } else { (&bed.far, cpus[1]) }
}
