//! One VMM's connection.
//!
//! Messages pass through here on their way to the [`Daemon`], one at a time. Before each, the
//! device is taken from the PPE; after it, the device is built again from the daemon's state if
//! its rings are running. So no ring or mapping ever changes under the PPE, which takes no lock.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use vhost::vhost_user::VhostUserVirtioFeatures;
use vhost::vhost_user::message::FrontendReq;

use super::Port;
use super::backend::Daemon;
use super::message::Message;
use super::sharing::SharingCheck;
use crate::ppe::Handle;
use crate::virtio::Net;

/// How long either side may take over the rest of a message, or over taking one.
const MESSAGE_TIME: Duration = Duration::from_secs(5);
const CHECK_INTERVAL_MS: u16 = 500;

pub struct Session<'a> {
    port: &'a Port,
    ppe: &'a Handle,
    vmm: UnixStream,
    daemon: Daemon,
    to_daemon: UnixStream,
    attached: bool,
    /// The driver broke a ring, which stays stopped until the driver resets.
    failed: bool,
    sharing: SharingCheck,
}

impl<'a> Session<'a> {
    pub fn serve(port: &'a Port, ppe: &'a Handle, vmm: UnixStream) -> Result<()> {
        let (daemon, to_daemon) = Daemon::start().context("cannot start a vhost-user daemon")?;
        for stream in [&vmm, &to_daemon] {
            stream.set_read_timeout(Some(MESSAGE_TIME))?;
            stream.set_write_timeout(Some(MESSAGE_TIME))?;
        }
        let mut session = Self {
            port,
            ppe,
            vmm,
            daemon,
            to_daemon,
            attached: false,
            failed: false,
            sharing: SharingCheck::default(),
        };
        let outcome = session.relay();
        session.detach()?;
        ppe.vacate(port.id)?;
        outcome
    }

    fn relay(&mut self) -> Result<()> {
        // QEMU enables rings before it sets features, which the daemon would hang up on.
        let protocol = VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits().to_ne_bytes();
        self.exchange(&Message::new(FrontendReq::SET_FEATURES, &protocol))?;

        while let Some(message) = self.next_message()? {
            self.sharing.observe(&message);
            self.detach()?;
            self.failed &= !message.is(FrontendReq::GET_VRING_BASE);
            let reply = self.exchange(&message)?;
            self.attach()?;
            if let Some(reply) = reply {
                reply.send(&self.vmm).context("the VMM takes no replies")?;
            }
        }
        Ok(())
    }

    fn next_message(&mut self) -> Result<Option<Message>> {
        loop {
            let wait =
                if self.sharing.is_open() { CHECK_INTERVAL_MS.into() } else { PollTimeout::NONE };
            match poll(&mut [PollFd::new(self.vmm.as_fd(), PollFlags::POLLIN)], wait) {
                Ok(0) | Err(nix::Error::EINTR) => {}
                ready => {
                    return ready.map_err(Into::into).and_then(|_| Message::receive(&self.vmm));
                }
            }
            self.sharing.check()?;
        }
    }

    /// Has the daemon handle a message, and returns its reply, if it has one.
    fn exchange(&mut self, message: &Message) -> Result<Option<Message>> {
        // Most messages have no reply, so the answer to a GET_FEATURES behind it marks the end.
        let is_marker = message.is(FrontendReq::GET_FEATURES);
        message.send(&self.to_daemon)?;
        if !is_marker {
            // If this fails the daemon has hung up, which the reading below explains.
            let _ = Message::new(FrontendReq::GET_FEATURES, &[]).send(&self.to_daemon);
        }
        let mut reply = None;
        loop {
            match Message::receive(&self.to_daemon)? {
                Some(answer) if is_marker => return Ok(Some(answer)),
                Some(answer) if answer.is(FrontendReq::GET_FEATURES) => return Ok(reply),
                Some(answer) => reply = Some(answer),
                None => {
                    bail!("the VMM's {} was refused: {}", message.name(), self.daemon.complaint())
                }
            }
        }
    }

    fn attach(&mut self) -> Result<()> {
        let Some(rings) = self.daemon.rings()?.filter(|_| !self.failed) else { return Ok(()) };
        self.sharing.watch(self.daemon.memory(), &rings)?;
        match Net::new(self.daemon.memory(), self.daemon.features(), rings) {
            Ok(device) => {
                self.attached = true;
                self.ppe.attach(self.port.id, Box::new(device))
            }
            Err(fault) => {
                self.failed = true;
                self.port.report_fault(fault);
                Ok(())
            }
        }
    }

    fn detach(&mut self) -> Result<()> {
        if std::mem::take(&mut self.attached)
            && let Some(device) = self.ppe.detach(self.port.id)?
        {
            self.failed = device.fault().is_some();
            self.daemon.note_progress();
        }
        Ok(())
    }
}
