//! Whether a VMM's rings are running on the shards, and why not.
//!
//! A fault stops the port until its cause can have gone. Rings that could not be set up are tried
//! again at every chance. Rings that a PPE has found broken are tried again after a message that
//! changes the memory or the rings themselves.
//!
//! QEMU changes a region by removing it and then adding others, with a message for each. A ring or
//! a buffer can be outside memory meanwhile, so such a fault counts only once the VMM has paused.

use anyhow::Result;
use vhost::vhost_user::message::FrontendReq;

use super::adapter::Adapter;
use super::message::Message;
use super::sharing::{NOT_SHARED, SharingCheck};
use crate::dev::queue::{Device, Fault};
use crate::dev::virtio::net;
use crate::dev::virtio::ring::CALL_BLOCKS;
use crate::port::handle::Port;
use crate::port::health::Trouble;
use crate::ppe::Engine;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Detached,
    Attached,
    /// They could not be set up.
    Unusable(Fault),
    /// A PPE has met a fault in them.
    Broken(Fault),
    /// They wait for the end of the port's penalty.
    Barred,
}

pub struct Rings<'a> {
    port: &'a Port,
    engine: &'a Engine,
    state: State,
    /// The VMM's latest message has changed the memory, and more may follow.
    is_remapping: bool,
    sharing: SharingCheck,
}

impl<'a> Rings<'a> {
    pub fn new(port: &'a Port, engine: &'a Engine) -> Self {
        let sharing = SharingCheck::default();
        Self { port, engine, state: State::Detached, is_remapping: false, sharing }
    }

    /// Notes a message that has been handled. They must be detached.
    pub fn on_message(&mut self, message: &Message) {
        use FrontendReq::*;
        self.sharing.observe(message);
        let request = message.request();
        self.is_remapping = matches!(request, Some(SET_MEM_TABLE | ADD_MEM_REG | REM_MEM_REG));
        // QEMU shows a reset of the device by the first of these, Cloud Hypervisor by the second.
        if self.is_remapping || matches!(request, Some(GET_VRING_BASE | SET_VRING_BASE)) {
            self.forget_fault();
        }
    }

    /// Whether [`on_silence`](Self::on_silence) should be called now and then.
    pub fn needs_checks(&self) -> bool {
        matches!(self.state, State::Unusable(_) | State::Barred)
            || self.is_remapping
            || self.sharing.is_open()
    }

    /// The VMM has sent nothing for a while.
    pub fn on_silence(&mut self, adapter: &Adapter) -> Result<()> {
        self.is_remapping = false;
        if self.sharing.has_doubt() {
            self.port.report(Trouble::Doubt(NOT_SHARED));
            return Ok(());
        }
        self.attach(adapter)
    }

    /// Gives the shards the rings that can run, unless they have them.
    pub fn attach(&mut self, adapter: &Adapter) -> Result<()> {
        self.state = match self.state {
            state @ (State::Attached | State::Broken(_)) => state,
            _ if self.port.is_barred() => State::Barred,
            _ => match self.devices(adapter) {
                Ok(devices) if devices.is_empty() => State::Detached,
                Ok(devices) => {
                    // Some shards may get theirs although this fails.
                    self.state = State::Attached;
                    self.engine.attach(self.port.id, devices)?;
                    State::Attached
                }
                Err(fault) => State::Unusable(fault),
            },
        };
        if self.state != State::Attached {
            self.port.health().queues = 0;
        }
        match self.state {
            State::Attached => self.port.report_running(),
            State::Detached => self.port.health().on_idle(),
            State::Barred => self.port.health().trouble = Some(Trouble::Stopped(CALL_BLOCKS)),
            State::Unusable(_) | State::Broken(_) => self.report_fault(),
        }
        Ok(())
    }

    pub fn detach(&mut self) -> Result<()> {
        if self.state == State::Attached {
            self.state = State::Detached;
            let faults = self.engine.detach(self.port.id)?;
            // This one has a penalty, so no other may hide it.
            let worst = faults.iter().copied().max_by_key(|&fault| fault == CALL_BLOCKS);
            self.state = worst.map_or(State::Detached, State::Broken);
            self.report_fault();
        }
        Ok(())
    }

    /// The VMM has gone.
    pub fn close(mut self) -> Result<()> {
        self.detach()?;
        self.forget_fault();
        self.port.health().queues = 0;
        Ok(())
    }

    fn report_fault(&self) {
        if let State::Unusable(fault) | State::Broken(fault) = self.state
            && !self.is_remapping
        {
            self.port.report(Trouble::Stopped(fault));
        }
    }

    fn forget_fault(&mut self) {
        if let State::Broken(fault) = self.state {
            self.state = State::Detached;
            if fault == CALL_BLOCKS {
                self.port.penalize();
            }
        }
    }

    /// One for each pair of rings that runs, with the pair's number.
    fn devices(&mut self, adapter: &Adapter) -> Result<Vec<(usize, Device)>, Fault> {
        let explain = |fault| if self.sharing.lacks_memory() { NOT_SHARED } else { fault };
        let (mut pairs, memory) = (adapter.pairs().map_err(explain)?, adapter.memory());
        // The first device is the one that frames go to when no other takes them.
        pairs.sort_by_key(|(_, [rx, _])| !rx.enabled);
        self.port.health().queues = pairs.iter().filter(|(_, [rx, _])| rx.enabled).count();
        if let Some((_, rings)) = pairs.first() {
            self.sharing.watch(&memory, rings);
        }
        let features = adapter.features();
        let device = |(queue, rings)| Ok((queue, net::device(memory.clone(), features, rings)?));
        pairs.into_iter().map(device).collect()
    }
}
