//! The system under test: a guest whose one CPU has a core to itself. The clients, the backend and
//! the rest of QEMU share another core.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::Result;

use tcps_guest_tests::{
    Backend, Host, Job, Qemu, QemuOptions, Tcps, Testbed, Version, Wire, cpus, serve, serve_files,
};

/// The last is `sched`, for a guest with the module for socket rings.
pub const VARIANTS: [&str; 5] = ["bridge", "base", "early", "sched", "rings"];
pub const PAGE: usize = 32 << 10;

pub struct Server {
    pub name: &'static str,
    pub blocks: SocketAddr,
    _jobs: [Job; 2],
    pub guest: Qemu,
    pub bed: Testbed,
}

/// The part of a core that something used while a load ran, in percent.
pub struct Busy {
    pub guest: f64,
    /// The core that the clients are on, with all that shares it.
    pub others: f64,
}

impl Server {
    /// tcps runs under `wrapper`, if that has a program.
    pub fn boot(name: &'static str, wrapper: &[&str]) -> Result<Self> {
        let [own, shared] = cpus::last_two()?;
        cpus::on(shared, || {
            let mut bed = match name {
                "bridge" => Testbed::without_capture(Backend::Bridge, Wire::Veth)?,
                _ => Testbed::bare(Backend::TCPS, Wire::Veth)?,
            };
            let has_module = name == "rings";
            if name != "bridge" {
                let scheduler = if has_module { "sched" } else { name };
                let arguments = format!(
                    "--uplink uplink --port vm1=vm1.sock,admission=strict --scheduler {scheduler} --seccomp off"
                );
                bed.adopt(Tcps::start_under(&bed.lab, &bed.host, wrapper, &arguments)?);
            }
            // QEMU 10 lets both backends have MSI-X.
            let guest = Qemu::boot(
                &bed,
                1,
                QemuOptions { version: Version::Ten, has_module, ..Default::default() },
            )?;
            cpus::pin(guest.cpu()?, own)?;
            bed.far.run("sysctl -w net.ipv4.tcp_tw_reuse=1 net.ipv4.ip_local_port_range='1024 65000' net.ipv4.tcp_max_tw_buckets=1000")?;
            std::fs::create_dir(bed.lab.path("pages"))?;
            std::fs::write(bed.lab.path("pages/page"), vec![b'x'; PAGE])?;
            let (web, (server, blocks)) = (serve_files(&guest)?, serve(&guest)?);
            Ok(Self { name, blocks, _jobs: [web, server], guest, bed })
        })
    }

    pub fn client(&self, arguments: &str) -> Result<Job> {
        cpus::on(cpus::last_two()?[1], || self.bed.far.spawn(&format!("\"$LOAD\" {arguments}")))
    }

    /// Waits for a client, and returns its output. Then waits for the guest to be done with it.
    pub fn finish(&self, client: Job) -> Result<(String, Busy)> {
        let (start, before) = (Instant::now(), self.cpu_seconds()?);
        let output = client.finish()?;
        let (time, after) = (start.elapsed().as_secs_f64(), self.cpu_seconds()?);
        let [guest, idle] = [0, 1].map(|at| 100.0 * (after[at] - before[at]) / time);
        Ok((output, Busy { guest, others: 100.0 - idle }))
    }

    /// Until the guest has worked off what the last load has left.
    pub fn settle(&self) -> Result<()> {
        for _ in 0..100 {
            let before = self.cpu_seconds()?[0];
            std::thread::sleep(Duration::from_millis(100));
            if self.cpu_seconds()?[0] - before < 0.02 {
                break;
            }
        }
        Ok(())
    }

    /// The guest's CPU time, and the idle time of the clients' core.
    fn cpu_seconds(&self) -> Result<[f64; 2]> {
        let (all, name) =
            (std::fs::read_to_string("/proc/stat")?, format!("cpu{} ", cpus::last_two()?[1]));
        let ticks = numbers(all.lines().find(|line| line.starts_with(&name)).unwrap_or_default());
        Ok([self.guest.cpu_seconds()?, ticks[3] / 100.0])
    }
}

pub fn numbers(text: &str) -> Vec<f64> {
    text.split_whitespace().filter_map(|word| word.parse().ok()).collect()
}
