//! Shards with ports on fake devices, and a clock that the test moves.

use std::cell::Cell;
use std::time::Duration;

use tcps_guest_tests::frames::{BROADCAST, Station};
use tcps_stack::{DropReason, Limits, Offloads, PortId};

use super::fake::Fake;
use crate::config::Policy;
use crate::datapath::shared::SharedState;
use crate::datapath::stats::ShardStats;
use crate::datapath::{Devices, Settings, Shard};
use crate::dev::queue::Device;

pub const MS: u64 = 1000;

pub fn station(port: PortId) -> Station {
    Station::guest(port.0)
}

/// UDP of one socket, with a number in each frame. The frames have `len` bytes.
pub fn datagrams(
    from: PortId,
    to: PortId,
    len: u16,
    numbers: std::ops::Range<u32>,
) -> Vec<Vec<u8>> {
    let frame = station(from).udp(station(to), [7, 7], len - 42);
    numbers.map(|number| [&frame[..frame.len() - 4], &number.to_be_bytes()].concat()).collect()
}

pub struct Rig {
    pub shards: Vec<Box<Shard>>,
    /// In microseconds.
    pub now: u64,
    fakes: Vec<Fake>,
}

impl Rig {
    pub fn new(shards: usize) -> Self {
        Self::with(shards, 256, 4 << 20)
    }

    pub fn with(shards: usize, flows: u32, buffer_bytes: u32) -> Self {
        let limits = Limits { flows, buffer_bytes: buffer_bytes as _ };
        let arenas = (0..shards).map(|_| vec![0; limits.arena_len()].leak()).collect();
        let shards =
            Shard::build(SharedState::new().unwrap(), Policy::Sched, limits, arenas, true).unwrap();
        Self { shards, now: 1000 * MS, fakes: Vec::new() }
    }

    pub fn plug(&mut self, id: PortId, settings: Settings, device: Device) {
        let (offloads, mut device) =
            (device.tx.as_ref().map_or(Offloads::ALL, |tx| tx.offloads()), Some(device));
        let home = id.index() % self.shards.len();
        for shard in &mut self.shards {
            let mut devices = Devices::default();
            device.take_if(|_| shard.index() == home).into_iter().for_each(|it| devices.push(it));
            shard.configure(id, Settings { weight: settings.weight.max(1), ..settings });
            assert!(shard.attach(id, devices, (offloads, false), home as u8).1);
        }
    }

    /// Adds a port whose address the switch has learned.
    pub fn add(&mut self, id: PortId, settings: Settings) -> Fake {
        let fake = Fake::new();
        self.plug(id, settings, fake.device(id.0 >= tcps_stack::MAX_UPLINKS));
        fake.give([station(id).arp(BROADCAST, station(id).1)]);
        self.fakes.push(fake.clone());
        self.settle();
        self.fakes.iter().for_each(|fake| drop(fake.take()));
        fake
    }

    /// Gives each shard a turn, and returns whether any had work. Ports pay for a turn as if it took 20 µs.
    pub fn turn(&mut self) -> bool {
        let turn = |shard: &mut Box<Shard>| {
            let time = Cell::new(1000 * self.now);
            shard.turn(|| time.replace(time.get() + 20_000))
        };
        self.shards.iter_mut().map(turn).sum::<u64>() > 0
    }

    /// Runs until there is nothing to do, while the clock stands still.
    pub fn settle(&mut self) {
        assert!((0..100_000).any(|_| !self.turn() && !self.turn()), "it never comes to rest");
    }

    /// How long it would sleep, in microseconds.
    pub fn sleep_time(&mut self) -> u64 {
        let time = self.shards.iter_mut().map(|shard| shard.arm(Duration::ZERO)).min().unwrap();
        self.shards.iter_mut().for_each(|shard| shard.disarm());
        time.as_micros() as u64
    }

    /// Runs for so long, and sleeps whenever a PPE would. No doorbell wakes it.
    pub fn run(&mut self, micros: u64) {
        let end = self.now + micros;
        self.settle();
        while self.now < end {
            self.now = end.min(self.now + self.sleep_time().max(1));
            self.settle();
        }
    }

    pub fn stats(&mut self, port: PortId) -> ShardStats {
        self.shards.iter_mut().fold(ShardStats::new(&[port]), |sums, shard| shard.add_stats(sums))
    }

    pub fn drops(&mut self, port: PortId, reason: DropReason) -> u64 {
        self.stats(port).ports[0].1.traffic.drops[reason as usize]
    }
}
