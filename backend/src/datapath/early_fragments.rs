//! Fragments that have overtaken their datagram's first one. Only that shows the ports, so a filter
//! cannot judge them before it has come.

use std::collections::VecDeque;

use tcps_stack::{Instant, MAX_PORTS, Micros, PortId};

use super::packet::RunId;

/// For each port. It is enough for the largest datagram.
const LIMIT: usize = 64;
const WAIT: Micros = 100_000;

#[derive(Clone, Copy)]
pub struct Early {
    pub run: RunId,
    /// Its datagram's identification.
    pub datagram: u32,
    /// The port whose filter has refused it.
    pub refuser: PortId,
}

pub struct EarlyFragments {
    /// By the port that pays, oldest first, each with the end of its wait.
    waiting: Vec<VecDeque<(Early, Instant)>>,
    /// No wait ends before this.
    pub next_expiry: Instant,
}

impl EarlyFragments {
    pub fn new() -> Self {
        let waiting = (0..MAX_PORTS).map(|_| VecDeque::with_capacity(LIMIT)).collect();
        Self { waiting, next_expiry: Instant::NEVER }
    }

    #[inline]
    pub fn may_have_any(&self) -> bool {
        self.next_expiry != Instant::NEVER
    }

    /// Returns the one that has had to make room, if any.
    pub fn add(&mut self, now: Instant, payer: PortId, early: Early) -> Option<Early> {
        let own = &mut self.waiting[payer.index()];
        let oldest = (own.len() == LIMIT).then(|| own.pop_front()).flatten();
        own.push_back((early, now + WAIT));
        self.next_expiry = self.next_expiry.min(now + WAIT);
        oldest.map(|(early, _)| early)
    }

    /// Takes one of a datagram's.
    pub fn take(&mut self, payer: PortId, datagram: u32) -> Option<Early> {
        let own = &mut self.waiting[payer.index()];
        own.remove(own.iter().position(|(early, _)| early.datagram == datagram)?)
            .map(|(early, _)| early)
    }

    /// Takes those that have waited in vain. It does so at most once in each [`WAIT`].
    #[inline]
    pub fn expire(&mut self, now: Instant, mut each: impl FnMut(Early)) {
        if now < self.next_expiry {
            return;
        }
        self.next_expiry = Instant::NEVER;
        for own in &mut self.waiting {
            while let Some((early, _)) = own.pop_front_if(|&mut (_, until)| now >= until) {
                each(early);
            }
            self.next_expiry = if own.is_empty() { self.next_expiry } else { now + WAIT };
        }
    }
}
