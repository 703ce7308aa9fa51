//! The packet processing engine: one pinned thread that runs Figure 2 of the paper to completion.
//!
//! It takes no lock, allocates nothing, and makes system calls only to flush a batch or to sleep.
//! Other threads reach it through its [`Handle`].

mod command;
mod frames;
mod handle;
mod idle;
mod intake;
mod ports;
mod queues;
mod serve;

#[cfg(test)]
mod allocation_test;

use std::time::Instant as Clock;

use tcps_sched::Scheduler;
use tcps_stack::{Instant, Limits, Segmenter, Stack};

pub use command::PortStats;
pub use handle::{Handle, choose_cpu};

use command::Mailbox;
use frames::Frames;
use idle::Idle;
use ports::Ports;

/// The work between two looks at the rings. It bounds how long a frame waits to be sorted, and how
/// long what was sent waits to be flushed.
const TURN_BUDGET: u32 = 256;

struct Ppe<'a> {
    stack: Stack<'a>,
    scheduler: Scheduler,
    frames: Frames,
    ports: Ports,
    segmenter: Segmenter,
    mailbox: Mailbox,
    idle: Idle,
    started: Clock,
    /// Read once in each turn of the loop.
    now: Instant,
}

impl<'a> Ppe<'a> {
    fn new(limits: Limits, arena: &'a mut [u8], mailbox: Mailbox, idle: Idle) -> Self {
        Self {
            stack: Stack::new(limits, arena),
            scheduler: queues::scheduler(limits),
            frames: Frames::new(),
            ports: Ports::new(),
            segmenter: Segmenter::default(),
            mailbox,
            idle,
            started: Clock::now(),
            now: Instant(0),
        }
    }

    fn run(&mut self) {
        loop {
            self.now = Instant(self.started.elapsed().as_micros() as u64);
            if self.obey_command().is_break() {
                return;
            }

            // The event handler and the demultiplexer fill the receive queues.
            let received = self.poll_rings();
            self.wake_timers();
            self.open_gates();

            // The scheduler picks a queue, and the packet processing thread serves it.
            let mut work = 0;
            while work < TURN_BUDGET
                && let Some(turn) = self.scheduler.next_turn()
            {
                work += self.serve(turn);
            }

            let flushed = self.flush();
            self.rest(received > 0 || work > 0, flushed);
        }
    }
}
