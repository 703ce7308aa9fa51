//! Starts the PPEs, and talks to their shards from other threads.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{PoisonError, mpsc};
use std::thread;

use anyhow::{Context, Result, ensure};
use tcps_stack::PortId;

use super::governor::{self, Fixed};
use super::{Crew, Ppe, cpus};
use crate::confine;
use crate::device::Device;
use crate::shard::{Attachment, Hub, Line, Shard, ShardStats};

pub struct Engine {
    pub hub: &'static Hub,
    cpus: Vec<usize>,
    crew: &'static Crew,
    lines: Vec<Line>,
    fixed: Fixed,
}

pub struct PpeStats {
    pub cpu: usize,
    pub shards: usize,
    pub busy_nanos: u64,
    pub sleeps: u64,
}

impl Engine {
    /// There is a CPU for each shard.
    pub fn start(
        cpus: Vec<usize>,
        hub: &'static Hub,
        shards: Vec<(Box<Shard>, Line)>,
    ) -> Result<Self> {
        let (shards, lines) = shards.into_iter().unzip();
        let (crew, mut threads) = (Crew::new(shards)?, Vec::new());
        for (index, &cpu) in cpus.iter().enumerate() {
            let (started, outcome) = mpsc::sync_channel(1);
            threads.push(thread::Builder::new().name(format!("ppe{index}")).spawn(move || {
                let (ready, mut ppe) = (cpus::pin(cpu), Ppe::new(index, crew));
                confine::drop_all_capabilities();
                if started.send(ready).is_ok() && ready.is_ok() {
                    drop(started);
                    ppe.run();
                }
            })?);
            outcome.recv()?.with_context(|| format!("cannot pin a PPE to CPU {cpu}"))?;
        }
        let fixed = Fixed::default();
        governor::spawn(crew, threads, fixed.clone())?;
        Ok(Self { hub, cpus, crew, lines, fixed })
    }

    pub fn shards(&self) -> usize {
        self.lines.len()
    }

    /// Runs `job` on one shard, between two of its turns. It must neither allocate nor free, so it
    /// returns whatever it owns.
    pub fn call<T: Send + 'static>(
        &self,
        shard: usize,
        job: impl FnOnce(&mut Shard) -> T + Send + 'static,
    ) -> Result<T> {
        self.lines[shard].call(job)
    }

    /// Runs `job` on each shard.
    pub fn each<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Shard) -> T + Copy + Send + 'static,
    ) -> Result<Vec<T>> {
        self.lines.iter().map(|line| line.call(job)).collect()
    }

    /// Gives a port that has no devices one for each of these queues.
    pub fn attach(&self, port: PortId, devices: Vec<(usize, Box<dyn Device>)>) -> Result<()> {
        let Some(offloads) = devices.first().map(|(_, device)| device.offloads()) else {
            return Ok(());
        };
        let layout = tcps_stack::Shard { index: 0, count: self.shards() as u8 };
        let home = layout.of_queue(port, devices[0].0);
        let mut dealt: Vec<_> = self.lines.iter().map(|_| Vec::new()).collect();
        for (queue, device) in devices {
            dealt[usize::from(layout.of_queue(port, queue))].push(Attachment::new(device));
        }
        for (line, attachments) in self.lines.iter().zip(dealt) {
            let (_, watched) =
                line.call(move |shard| shard.attach(port, attachments, offloads, home))?;
            ensure!(watched, "a kick descriptor cannot be polled; it must be an eventfd");
        }
        Ok(())
    }

    /// On return, all that was taken from the port's rings has been given back.
    pub fn detach(&self, port: PortId) -> Result<Vec<Box<dyn Device>>> {
        let attachments = self.each(move |shard| shard.detach(port))?;
        Ok(attachments.into_iter().flatten().map(|attachment| attachment.device).collect())
    }

    /// The counters of these ports, and of the shards as a whole.
    pub fn stats(&self, ports: &[PortId]) -> Result<ShardStats> {
        let add = |stats, line: &Line| line.call(move |shard| shard.add_stats(stats));
        self.lines.iter().try_fold(ShardStats::new(ports), add)
    }

    pub fn ppes(&self) -> Vec<PpeStats> {
        let stats = |(member, &cpu): (&super::Member, _)| PpeStats {
            cpu,
            shards: member.shards.load(Relaxed),
            busy_nanos: member.busy_nanos.load(Relaxed),
            sleeps: member.sleeps.load(Relaxed),
        };
        self.crew.members.iter().zip(&self.cpus).map(stats).collect()
    }

    /// Fixes the number of PPEs that run, or has it follow the load again.
    pub fn fix_ppes(&self, count: Option<usize>) -> Result<()> {
        let most = self.cpus.len();
        ensure!(
            count.is_none_or(|count| (1..=most).contains(&count)),
            "the number of PPEs can be 1 to {most}; give --ppe-cpus more CPUs for more"
        );
        let mut fixed = self.fixed.lock().unwrap_or_else(PoisonError::into_inner);
        *fixed = count.inspect(|&count| self.crew.set_active(count));
        Ok(())
    }

    pub fn stop(&self) {
        self.crew.stop.store(true, Relaxed);
        self.crew.members.iter().for_each(super::Member::ring);
    }
}
