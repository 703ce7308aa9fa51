//! Starts the PPEs, and talks to their shards from other threads.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{PoisonError, mpsc};
use std::thread;

use anyhow::{Context, Result, ensure};
use log::info;
use tcps_stack::PortId;

use super::cpus;
use super::governor::{self, Fixed};
use super::pool::{Member, PpePool, Task};
use super::rpc::RpcClient;
use super::worker::Ppe;
use crate::confine;
use crate::datapath::shared::SharedState;
use crate::datapath::stats::ShardStats;
use crate::datapath::{Devices, Shard};
use crate::dev::queue::{Device, Fault};

pub struct Engine {
    pub shared: &'static SharedState,
    cpus: Vec<usize>,
    pool: &'static PpePool,
    clients: Vec<RpcClient>,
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
        shared: &'static SharedState,
        shards: Vec<Box<Shard>>,
    ) -> Result<Self> {
        let connect = |shard: Box<Shard>| {
            RpcClient::new(&shard).map(|(client, rpc)| (client, Task { shard, rpc }))
        };
        let (clients, tasks) = shards.into_iter().map(connect).collect::<nix::Result<_>>()?;
        let (pool, mut threads) = (PpePool::new(tasks)?, Vec::new());
        for (index, &cpu) in cpus.iter().enumerate() {
            let (started, outcome) = mpsc::sync_channel(1);
            threads.push(thread::Builder::new().name(format!("ppe{index}")).spawn(move || {
                let (ready, mut ppe) = (cpus::pin(cpu), Ppe::new(index, pool));
                confine::drop_all_capabilities();
                if started.send(ready).is_ok() && ready.is_ok() {
                    drop(started);
                    ppe.run();
                }
            })?);
            outcome.recv()?.with_context(|| format!("cannot pin a PPE to CPU {cpu}"))?;
        }
        let fixed = Fixed::default();
        governor::spawn(pool, threads, fixed.clone())?;
        Ok(Self { shared, cpus, pool, clients, fixed })
    }

    pub fn shards(&self) -> usize {
        self.clients.len()
    }

    /// Runs `job` on one shard, between two of its turns. It must neither allocate nor free, so it
    /// returns whatever it owns.
    pub fn call<T: Send + 'static>(
        &self,
        shard: usize,
        job: impl FnOnce(&mut Shard) -> T + Send + 'static,
    ) -> Result<T> {
        self.clients[shard].call(job)
    }

    /// Runs `job` on each shard.
    pub fn each<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Shard) -> T + Copy + Send + 'static,
    ) -> Result<Vec<T>> {
        self.clients.iter().map(|client| client.call(job)).collect()
    }

    /// Gives a port that has no devices one for each of these queues.
    pub fn attach(&self, port: PortId, devices: Vec<(usize, Device)>) -> Result<()> {
        let Some(tx) = devices.first().and_then(|(_, device)| device.tx.as_ref()) else {
            return Ok(());
        };
        let layout = tcps_stack::Shard { index: 0, count: self.shards() as u8 };
        let (offloads, home) =
            ((tx.offloads(), tx.takes_large_datagrams()), layout.of_queue(port, devices[0].0));
        let mut dealt: Vec<_> = self.clients.iter().map(|_| Devices::default()).collect();
        for (queue, device) in devices {
            dealt[usize::from(layout.of_queue(port, queue))].push(device);
        }
        for (client, devices) in self.clients.iter().zip(dealt) {
            let (_, is_watched) =
                client.call(move |shard| shard.attach(port, devices, offloads, home))?;
            ensure!(is_watched, "a kick descriptor cannot be polled; it must be an eventfd");
        }
        Ok(())
    }

    /// Takes a port's devices away, and returns the faults that had stopped any of them. All that
    /// was taken from their rings has been given back.
    pub fn detach(&self, port: PortId) -> Result<Vec<Fault>> {
        Ok(self.each(move |shard| shard.detach(port))?.iter().flat_map(Devices::faults).collect())
    }

    /// The counters of these ports, and of the shards as a whole.
    pub fn stats(&self, ports: &[PortId]) -> Result<ShardStats> {
        let add = |stats, client: &RpcClient| client.call(move |shard| shard.add_stats(stats));
        self.clients.iter().try_fold(ShardStats::new(ports), add)
    }

    pub fn ppes(&self) -> Vec<PpeStats> {
        let stats = |(member, &cpu): (&Member, _)| PpeStats {
            cpu,
            shards: member.shards.load(Relaxed),
            busy_nanos: member.busy_nanos.load(Relaxed),
            sleeps: member.sleeps.load(Relaxed),
        };
        self.pool.members.iter().zip(&self.cpus).map(stats).collect()
    }

    /// Fixes the number of PPEs that run, or has it follow the load again.
    pub fn fix_ppes(&self, count: Option<usize>) -> Result<()> {
        let most = self.cpus.len();
        ensure!(
            count.is_none_or(|count| (1..=most).contains(&count)),
            "the number of PPEs can be 1 to {most}; give --ppe-cpus more CPUs for more"
        );
        let mut fixed = self.fixed.lock().unwrap_or_else(PoisonError::into_inner);
        info!("the number of PPEs is set to {}", count.map_or("auto".into(), |it| it.to_string()));
        *fixed = count.inspect(|&count| self.pool.set_active(count));
        Ok(())
    }

    pub fn stop(&self) {
        self.pool.stop.store(true, Relaxed);
        self.pool.members.iter().for_each(Member::ring);
    }
}
