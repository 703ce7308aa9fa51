//! Packet processing engines: pinned threads that run [shards](crate::shard).
//!
//! There is a shard for each PPE. A parked PPE's shard runs on another, so bringing a PPE in or
//! parking it moves a whole shard between two turns, with its rings, its flows and the frames that
//! wait. Nothing can be lost or overtaken. A PPE takes no lock, allocates nothing, and makes system
//! calls only to flush a batch or to sleep. Other threads reach the shards through the [`Engine`].

mod cpus;
mod engine;
mod governor;
mod idle;

#[cfg(test)]
mod allocation_test;
#[cfg(test)]
mod hand_over_test;

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use crossbeam_queue::ArrayQueue;
use nix::sys::eventfd::EventFd;
use tcps_stack::MAX_SHARDS;

pub use cpus::{allowed_cpus, choose_cpus};
pub use engine::{Engine, PpeStats};

use crate::shard::{Shard, doorbell};
use idle::Idle;

/// What the PPEs know of each other.
struct Crew {
    /// The first this many run. The others are parked.
    active: AtomicUsize,
    stop: AtomicBool,
    members: Box<[Member]>,
}

#[repr(align(128))]
struct Member {
    /// Shards on their way to it.
    inbox: ArrayQueue<Box<Shard>>,
    doorbell: EventFd,
    shards: AtomicUsize,
    turns: AtomicU64,
    asleep: AtomicBool,
    busy_nanos: AtomicU64,
    sleeps: AtomicU64,
}

impl Crew {
    /// At first, PPE 0 has all the shards.
    fn new(shards: Vec<Box<Shard>>) -> nix::Result<&'static Self> {
        let member = |_| {
            Ok(Member {
                inbox: ArrayQueue::new(MAX_SHARDS),
                doorbell: doorbell()?,
                shards: 0.into(),
                turns: 0.into(),
                asleep: false.into(),
                busy_nanos: 0.into(),
                sleeps: 0.into(),
            })
        };
        let members = (0..shards.len()).map(member).collect::<nix::Result<_>>()?;
        let crew = Box::leak(Box::new(Self { active: 1.into(), stop: false.into(), members }));
        shards.into_iter().for_each(|shard| crew.members[0].give(shard));
        Ok(crew)
    }

    fn set_active(&self, count: usize) {
        if self.active.swap(count, Relaxed) != count {
            self.members.iter().for_each(Member::ring);
        }
    }
}

impl Member {
    fn give(&self, shard: Box<Shard>) {
        assert!(self.inbox.push(shard).is_ok(), "an inbox has room for every shard");
        self.ring();
    }

    fn ring(&self) {
        // A counter that is too full to add to is ringing already.
        let _ = self.doorbell.write(1);
    }
}

struct Ppe {
    index: usize,
    crew: &'static Crew,
    shards: Vec<Box<Shard>>,
    /// The number of active PPEs by which its shards were last dealt.
    dealt_for: usize,
    idle: Idle,
}

impl Ppe {
    fn new(index: usize, crew: &'static Crew) -> Self {
        let shards = Vec::with_capacity(MAX_SHARDS);
        Self { index, crew, shards, dealt_for: 0, idle: Idle::new() }
    }

    fn run(&mut self) {
        while !self.crew.stop.load(Relaxed) {
            let worked = self.turn();
            self.rest(worked);
        }
    }

    /// Returns whether there was work.
    fn turn(&mut self) -> bool {
        let (own, active) = (&self.crew.members[self.index], self.crew.active.load(Relaxed));
        if active != self.dealt_for || !own.inbox.is_empty() {
            self.hand_over(active);
        }
        let mut busy = 0;
        for shard in &mut self.shards {
            let hub = shard.hub;
            busy += shard.turn(|| hub.nanos());
        }
        own.busy_nanos.store(own.busy_nanos.load(Relaxed) + busy, Relaxed);
        own.turns.store(own.turns.load(Relaxed) + 1, Relaxed);
        busy > 0
    }

    #[cold]
    fn hand_over(&mut self, active: usize) {
        let (members, index) = (&self.crew.members, self.index);
        self.shards.extend(std::iter::from_fn(|| members[index].inbox.pop()));
        for shard in self.shards.extract_if(.., |shard| shard.index() % active != index) {
            members[shard.index() % active].give(shard);
        }
        members[index].shards.store(self.shards.len(), Relaxed);
        self.dealt_for = active;
    }
}
