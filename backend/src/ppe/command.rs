//! What other threads ask of a PPE. Whatever must be allocated or freed, they do.

use std::ops::ControlFlow;
use std::sync::Arc;
use std::thread::Thread;

use nix::sys::eventfd::EventFd;

use rtrb::{Consumer, Producer};
use tcps_stack::{DropReason, PortConfig, PortCounters, PortId, Usage};

use super::Ppe;
use super::ports::Attachment;

pub enum Command {
    Configure {
        port: PortId,
        weight: u32,
        tcp: PortConfig,
    },
    Attach(PortId, Attachment),
    Detach(PortId),
    /// The port's VMM is gone.
    Vacate(PortId),
    /// Take nothing more over, and hand back what is terminated.
    Drain,
    /// Reset what is still terminated.
    Abort,
    Report(Box<Snapshot>),
    Stop,
}

pub enum Reply {
    Done,
    Detached(Attachment),
    Report(Box<Snapshot>),
}

#[derive(Clone, Copy, Default)]
pub struct Volume {
    pub frames: u64,
    pub bytes: u64,
}

impl Volume {
    #[inline]
    pub fn count(&mut self, len: usize) {
        self.frames += 1;
        self.bytes += len as u64;
    }
}

/// As tcps sees it: what a guest sends is received.
#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub received: Volume,
    pub sent: Volume,
    /// By [`DropReason`].
    pub drops: [u64; DropReason::ALL.len()],
    pub faults: u64,
}

impl Traffic {
    pub fn drop(&mut self, reason: DropReason) {
        self.drops[reason as usize] += 1;
    }
}

#[derive(Clone, Copy, Default)]
pub struct PortStats {
    pub running: bool,
    pub failed: bool,
    pub traffic: Traffic,
    pub tcp: PortCounters,
}

#[derive(Default)]
pub struct Snapshot {
    /// By [`PortId`], as many as were asked for.
    pub ports: Vec<PortStats>,
    pub usage: Usage,
    pub busy_micros: u64,
    pub sleeps: u64,
}

/// The PPE's end of its queues.
pub struct Mailbox {
    pub commands: Consumer<Command>,
    pub replies: Producer<Reply>,
    pub replied: Arc<EventFd>,
    pub faults: Producer<(PortId, &'static str)>,
    pub fault_logger: Thread,
}

impl Mailbox {
    pub fn report_fault(&mut self, port: PortId, fault: &'static str) {
        // The fault is counted even if the log is too far behind to take it.
        let _ = self.faults.push((port, fault));
        self.fault_logger.unpark();
    }
}

impl Ppe<'_> {
    /// Breaks when told to stop.
    #[inline]
    pub(super) fn obey_command(&mut self) -> ControlFlow<()> {
        let Ok(command) = self.mailbox.commands.pop() else { return ControlFlow::Continue(()) };
        let stop = matches!(command, Command::Stop);
        let reply = self.obey(command);
        // There is room: a caller takes the last reply before it sends a command.
        let _ = self.mailbox.replies.push(reply);
        let _ = self.mailbox.replied.write(1);
        if stop { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    }

    #[cold]
    fn obey(&mut self, command: Command) -> Reply {
        let Self { stack, ports, idle, now, .. } = self;
        match command {
            Command::Configure { port, weight, tcp } => {
                stack.configure(port, tcp);
                self.scheduler.set_tenant_weight(port.0.into(), weight);
                if !ports.known.contains(&port) {
                    ports.known.push(port);
                }
            }
            Command::Attach(port, attachment) => {
                let doorbells = attachment.device.doorbells();
                if doorbells.iter().flatten().any(|&doorbell| idle.watch(doorbell).is_err()) {
                    doorbells.into_iter().flatten().for_each(|doorbell| idle.unwatch(doorbell));
                    return Reply::Detached(attachment);
                }
                ports[port].offloads = attachment.device.offloads();
                stack.set_offloads(port, ports[port].offloads);
                ports[port].attachment = Some(attachment);
            }
            Command::Detach(port) => {
                if let Some(mut attachment) = ports[port].attachment.take() {
                    // No span may outlive the device's memory.
                    attachment.release(&mut self.frames, |_| true);
                    attachment.device.flush();
                    attachment
                        .device
                        .doorbells()
                        .into_iter()
                        .flatten()
                        .for_each(|fd| idle.unwatch(fd));
                    return Reply::Detached(attachment);
                }
            }
            Command::Vacate(port) => {
                stack.forget_addresses(port);
                stack.hand_back(*now, port);
            }
            Command::Drain => ports.each(|port, _| {
                stack.configure(port, PortConfig::default());
                stack.hand_back(*now, port);
            }),
            Command::Abort => stack.abort(*now, ports),
            Command::Report(mut snapshot) => {
                for (id, stats) in (0..=u8::MAX).map(PortId).zip(&mut snapshot.ports) {
                    let port = &mut ports[id];
                    if let Some(attachment) = &mut port.attachment {
                        attachment.device.collect_drops(&mut port.traffic.drops);
                        (stats.running, stats.failed) = (!attachment.failed, attachment.failed);
                    }
                    (stats.traffic, stats.tcp) = (port.traffic, *stack.counters(id));
                }
                (snapshot.usage, snapshot.busy_micros, snapshot.sleeps) =
                    (stack.usage(), idle.busy, idle.sleeps);
                return Reply::Report(snapshot);
            }
            Command::Stop => {}
        }
        Reply::Done
    }
}
