//! Starts a PPE, and talks to it from other threads.

use std::os::fd::AsFd;
use std::sync::{Arc, Mutex, PoisonError, mpsc};
use std::thread;

use anyhow::{Context, Result, bail, ensure};
use nix::poll::{PollFd, PollFlags, poll};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::unistd::Pid;
use rtrb::{Consumer, Producer, RingBuffer};
use tcps_stack::{Limits, MAX_PORTS, PortConfig, PortId};

use super::command::{Command, Mailbox, PortStats, Reply, Snapshot};
use super::ports::Attachment;
use super::{Idle, Ppe};
use crate::config::CpuList;
use crate::device::Device;
use crate::state_dir::ArenaMemory;

/// A PPE that takes longer than this to answer is stuck.
const ANSWER_SECONDS: u32 = 5;
const THIS_THREAD: Pid = Pid::from_raw(0);

struct Line {
    commands: Producer<Command>,
    replies: Consumer<Reply>,
    replied: Arc<EventFd>,
    /// A caller gave up waiting, and its reply is still to come.
    behind: bool,
}

pub struct Handle {
    pub cpu: usize,
    line: Mutex<Line>,
    doorbell: EventFd,
}

/// The CPU for the PPE: the last of those asked for, or else of those allowed.
pub fn choose_cpu(wanted: Option<&CpuList>) -> Result<usize> {
    let set = sched_getaffinity(THIS_THREAD).context("cannot read the CPUs that tcps may use")?;
    let allowed: Vec<_> = (0..CpuSet::count()).filter(|&cpu| set.is_set(cpu) == Ok(true)).collect();
    let wanted = wanted.map_or(&allowed, |list| &list.0);
    if let Some(cpu) = wanted.iter().find(|cpu| !allowed.contains(cpu)) {
        let allowed: Vec<_> = allowed.iter().map(usize::to_string).collect();
        bail!(
            "CPU {cpu} is outside the set that tcps may use; give --ppe-cpus from {}",
            allowed.join(",")
        );
    }
    wanted.last().copied().context("no CPU to run on")
}

impl Handle {
    /// `on_fault` is told, on a thread of its own, of each device that fails.
    pub fn start(
        cpu: usize,
        limits: Limits,
        mut arena: ArenaMemory,
        mut on_fault: impl FnMut(PortId, &'static str) + Send + 'static,
    ) -> Result<Self> {
        let (commands, commands_in) = RingBuffer::new(1);
        let (replies_out, replies) = RingBuffer::new(1);
        let (faults, mut faults_in) = RingBuffer::new(MAX_PORTS);
        let logger = thread::Builder::new().name("faults".into()).spawn(move || {
            loop {
                match faults_in.pop() {
                    Ok((port, fault)) => on_fault(port, fault),
                    Err(_) => thread::park(),
                }
            }
        })?;
        let fault_logger = logger.thread().clone();
        let event = || EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK);
        let (doorbell, replied) = (event()?, Arc::new(event()?));
        let mailbox = Mailbox {
            commands: commands_in,
            replies: replies_out,
            replied: replied.clone(),
            faults,
            fault_logger,
        };
        let idle = Idle::new()?;
        idle.watch(doorbell.as_fd())?;

        let (started, outcome) = mpsc::sync_channel(1);
        thread::Builder::new().name("ppe0".into()).spawn(move || {
            // Pinned first, so that its tables are in its own NUMA node.
            let pinned = pin(cpu);
            let mut ppe = Ppe::new(limits, arena.bytes(), mailbox, idle);
            if started.send(pinned).is_ok() && pinned.is_ok() {
                drop(started);
                ppe.run();
            }
        })?;
        outcome.recv()?.with_context(|| format!("cannot pin the PPE to CPU {cpu}"))?;
        Ok(Self {
            cpu,
            line: Mutex::new(Line { commands, replies, replied, behind: false }),
            doorbell,
        })
    }

    pub fn configure(&self, port: PortId, weight: u32, tcp: PortConfig) -> Result<()> {
        self.call(Command::Configure { port, weight, tcp }).map(drop)
    }

    /// The port must have no device.
    pub fn attach(&self, port: PortId, device: Box<dyn Device>) -> Result<()> {
        let reply = self.call(Command::Attach(port, Attachment::new(device)))?;
        ensure!(
            matches!(reply, Reply::Done),
            "a kick descriptor cannot be polled; it must be an eventfd"
        );
        Ok(())
    }

    /// On return, every chain that was taken from the port's rings has been given back.
    pub fn detach(&self, port: PortId) -> Result<Option<Box<dyn Device>>> {
        Ok(match self.call(Command::Detach(port))? {
            Reply::Detached(attachment) => Some(attachment.device),
            _ => None,
        })
    }

    pub fn vacate(&self, port: PortId) -> Result<()> {
        self.call(Command::Vacate(port)).map(drop)
    }

    pub fn drain(&self) -> Result<()> {
        self.call(Command::Drain).map(drop)
    }

    pub fn abort(&self) -> Result<()> {
        self.call(Command::Abort).map(drop)
    }

    pub fn stop(&self) -> Result<()> {
        self.call(Command::Stop).map(drop)
    }

    /// The counters of the uplink and of the first `guests` ports.
    pub fn snapshot(&self, guests: usize) -> Result<Snapshot> {
        let blank =
            Snapshot { ports: vec![PortStats::default(); 1 + guests], ..Snapshot::default() };
        match self.call(Command::Report(Box::new(blank)))? {
            Reply::Report(snapshot) => Ok(*snapshot),
            _ => bail!("the PPE gave no report"),
        }
    }

    fn call(&self, command: Command) -> Result<Reply> {
        let mut line = self.line.lock().unwrap_or_else(PoisonError::into_inner);
        if line.behind {
            line.reply()?;
        }
        ensure!(line.commands.push(command).is_ok(), "the PPE takes no commands");
        line.behind = true;
        self.doorbell.write(1)?;
        line.reply()
    }
}

impl Line {
    fn reply(&mut self) -> Result<Reply> {
        // Counted in short waits, so that a process that was stopped for a while is not judged stuck.
        for _ in 0..10 * ANSWER_SECONDS {
            let _ = poll(&mut [PollFd::new(self.replied.as_fd(), PollFlags::POLLIN)], 100u8);
            if self.replied.read().is_ok() {
                self.behind = false;
                return Ok(self.replies.pop()?);
            }
        }
        bail!(
            "the PPE has not answered for {ANSWER_SECONDS} s; is its CPU taken by something else?"
        )
    }
}

fn pin(cpu: usize) -> nix::Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)?;
    sched_setaffinity(THIS_THREAD, &set)?;
    // The default slack of 50 µs would blur pacing.
    nix::sys::prctl::set_timerslack(1000)
}
