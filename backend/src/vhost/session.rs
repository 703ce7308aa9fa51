//! One VMM's connection.
//!
//! Before each message the port's devices are taken from the shards, and after it they are built
//! again for the rings that are running. So no ring or mapping ever changes under a PPE.

use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use vhost::vhost_user::message::FrontendReq;

use super::adapter::{Adapter, unoffered_features};
use super::message::Message;
use super::prealloc;
use super::rings::Rings;
use super::wait::{Waited, wait};
use crate::port::handle::Port;
use crate::port::health::Trouble;
use crate::ppe::Engine;

/// How long the VMM may take over the rest of a message, or over taking a reply.
const MESSAGE_TIME: Duration = Duration::from_secs(5);
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
const PROGRESS_TIME: Duration = Duration::from_millis(60);
/// How long the start or the end of a migration is held up for bytes that are still owed.
const LAST_DELIVERY: Duration = Duration::from_secs(2);

pub struct Session<'a> {
    port: &'a Port,
    engine: &'a Engine,
    vmm: UnixStream,
    adapter: Adapter,
    rings: Rings<'a>,
    /// A migration has stopped the guest, and it has not gone on here.
    has_moved: bool,
}

impl<'a> Session<'a> {
    pub fn serve(port: &'a Port, engine: &'a Engine, vmm: UnixStream) -> Result<()> {
        vmm.set_read_timeout(Some(MESSAGE_TIME))?;
        vmm.set_write_timeout(Some(MESSAGE_TIME))?;
        let adapter = Adapter::new(format!("vhost{}", port.id.0), port.spec().queues)?;
        let rings = Rings::new(port, engine);
        let mut session = Self { port, engine, vmm, adapter, rings, has_moved: false };
        let (outcome, id) = (session.converse(), port.id);
        session.rings.close()?;
        if session.has_moved {
            engine.each(move |shard| shard.send_after_guest(id))?;
        }
        engine.each(move |shard| shard.vacate(id))?;
        port.change(engine, |state| state.migrating = false)?;
        outcome
    }

    fn converse(&mut self) -> Result<()> {
        let mut has_warned = false;
        while let Some(mut message) = self.next_message()? {
            if !has_warned && prealloc::is_lacking(&message) {
                has_warned = true;
                self.port.warn(prealloc::WARNING);
            }
            let was_logging = self.adapter.is_logging();
            let runs = guest_runs(&message);
            if was_logging && runs == Some(false) && !self.has_moved {
                self.has_moved = true;
                self.deliver_what_is_owed()?;
            }
            self.rings.detach()?;
            let reply = self.adapter.handle(&mut message);
            let reply = reply.with_context(|| format!("the VMM's {} was refused", message.name()));
            let reply = reply.inspect_err(|error| {
                self.port.health().trouble = Some(Trouble::Refused(format!("{error:#}")));
            })?;
            unoffered_features(&message).inspect(|warning| self.port.warn(warning));
            self.rings.on_message(&message);
            self.has_moved &= runs != Some(true);
            let migrating = self.adapter.is_logging();
            if migrating != was_logging {
                self.port.info(if migrating {
                    "a migration has begun; handing connections back"
                } else {
                    "the migration is over"
                });
                self.port.change(self.engine, |state| state.migrating = migrating)?;
                if migrating {
                    self.rings.attach(&self.adapter)?;
                    self.follow_hand_back()?;
                }
            }
            self.rings.attach(&self.adapter)?;
            if message.is(FrontendReq::SEND_RARP) {
                let (id, frame) = (self.port.id, rarp(message.u64(0)?));
                self.engine.call(0, move |shard| shard.inject(id, frame))?;
            }
            message.reply(&self.vmm, reply).context("the VMM takes no replies")?;
        }
        Ok(())
    }

    fn next_message(&mut self) -> Result<Option<Message>> {
        loop {
            let sources = [self.vmm.as_fd(), self.port.signals.fault.as_fd()];
            match wait(self.port, &sources, self.rings.needs_checks().then_some(CHECK_INTERVAL)) {
                Waited::Ready(0) => return Message::receive(&self.vmm),
                Waited::Ready(_) => {
                    let _ = self.port.signals.fault.read();
                    self.rings.detach()?;
                    self.rings.attach(&self.adapter)?;
                }
                Waited::Closed => return Ok(None),
                Waited::Nothing => self.rings.on_silence(&self.adapter)?,
            }
        }
    }

    /// The migration cannot begin before the reply, while a guest under KVM goes on running. An
    /// emulated one does not, so the wait ends when nothing moves.
    fn follow_hand_back(&self) -> Result<()> {
        let owed = || anyhow::Ok(self.engine.stats(&[self.port.id])?.ports[0].1.buffer_bytes);
        let (deadline, mut before) = (Instant::now() + LAST_DELIVERY, u64::MAX);
        while let now @ 1.. = owed()?
            && now < std::mem::replace(&mut before, now)
            && Instant::now() < deadline
        {
            std::thread::sleep(PROGRESS_TIME);
        }
        Ok(())
    }

    fn deliver_what_is_owed(&mut self) -> Result<()> {
        let deadline = Instant::now() + LAST_DELIVERY;
        let (engine, id) = (self.engine, self.port.id);
        let stranded = || engine.each(move |shard| shard.stack.stranded(shard.now, id, false));
        while stranded()?.iter().any(|&count| count > 0) {
            if Instant::now() >= deadline {
                self.port.info(
                    "the guest has stopped while bytes are owed; they follow it if it leaves",
                );
                break;
            }
            std::thread::sleep(Duration::from_millis(2));
        }
        Ok(())
    }
}

/// Whether the guest goes on or stops, if a message shows that. QEMU stops the rings, while Cloud
/// Hypervisor only disables them. A guest cannot disable its first ring by itself.
fn guest_runs(message: &Message) -> Option<bool> {
    match message.request()? {
        FrontendReq::GET_VRING_BASE => Some(false),
        FrontendReq::SET_VRING_KICK => Some(true),
        FrontendReq::SET_VRING_ENABLE if message.u32(0).ok()? == 0 => {
            Some(message.u32(4).ok()? != 0)
        }
        _ => None,
    }
}

/// A reverse ARP request (RFC 903), which shows the network's switches where a guest now is.
fn rarp(mac: u64) -> [u8; 60] {
    let (mac, mut frame) = (&mac.to_ne_bytes()[..6], [0; 60]);
    let bytes =
        [&[0xff; 6], mac, &[0x80, 0x35, 0, 1, 8, 0, 6, 4, 0, 3], mac, &[0; 4], mac].concat();
    frame[..bytes.len()].copy_from_slice(&bytes);
    frame
}
