//! A guest's port, as the threads outside the PPEs know it.

use std::fmt::Display;
use std::os::unix::net::UnixListener;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use anyhow::Result;
use log::{Level, log, warn};
use nix::sys::eventfd::EventFd;
use tcps_stack::{Membership, PortConfig, PortId};

use super::filters::PortFilter;
use super::health::{Health, Trouble};
use super::penalty::Penalty;
use super::table::Number;
use crate::config::PortSpec;
use crate::datapath::Settings;
use crate::datapath::bill::Bill;
use crate::datapath::shared::doorbell;
use crate::ppe::Engine;
use crate::socket_file::{Listening, SocketFile};

/// A port logs at most this many lines in each period, whatever its VMM or its guest does.
const LOG_BURST: u32 = 20;
const LOG_PERIOD: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct State {
    pub spec: PortSpec,
    /// As its file or `tcps port add` has it, and that with its kept changes.
    pub base: PortSpec,
    pub kept: PortSpec,
    pub is_configured: bool,
    /// Its network's number.
    pub network: u8,
    pub bill: &'static Bill,
    pub filter: Option<PortFilter>,
    /// Each of these three keeps its connections handed back, as `offload=off` does.
    pub drained: bool,
    pub migrating: bool,
    pub lacks_state: bool,
    /// Its guest is saved, and it goes once it has no connection left.
    pub is_retiring: bool,
    /// Why its socket cannot be made.
    pub error: Option<String>,
}

/// What names a port in the arena. It is FNV-1a, and must stay so.
pub fn identity(name: &str) -> u64 {
    let mix = |hash: u64, byte: u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
    name.bytes().fold(0xcbf2_9ce4_8422_2325, mix)
}

impl State {
    pub fn settings(&self) -> Settings {
        let PortSpec { weight, burst, admission, congestion, queues, vlan, pins, flood, .. } =
            self.spec;
        let identity = identity(&self.spec.name);
        let offload = self.spec.offload && !self.drained && !self.migrating && !self.lacks_state;
        let stack = PortConfig { identity, offload, congestion, queues, vlan, pins, flood };
        let mut membership = Membership::default();
        (membership.network, membership.trunk, membership.is_isolated) =
            (self.network, self.spec.trunk, self.spec.isolated);
        membership.is_suspended = self.spec.suspended;
        Settings {
            weight,
            rates: self.spec.rates(),
            burst,
            bill: Some(self.bill),
            admission,
            coalesces: self.spec.coalesce,
            hurries: self.migrating,
            offloads_routed: self.spec.offload_routed,
            allows_socket_rings: self.spec.socket_rings,
            cuts_all: !self.spec.large_frames,
            large_datagrams: self.spec.large_datagrams,
            nic_segments: None,
            membership,
            stack,
        }
    }
}

/// How other threads wake a port's own.
pub struct Signals {
    /// Readable once it is being removed.
    pub closed: EventFd,
    /// Readable when a PPE has met a fault in its rings.
    pub fault: EventFd,
}

impl Signals {
    pub fn new() -> Result<Self> {
        Ok(Self { closed: doorbell()?, fault: doorbell()? })
    }
}

pub struct Port {
    pub id: PortId,
    pub name: String,
    pub signals: Signals,
    state: Mutex<State>,
    health: Mutex<Health>,
    socket_file: Mutex<Option<SocketFile>>,
    penalty: Mutex<Penalty>,
    log_budget: Mutex<(Instant, u32)>,
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Port {
    pub fn new(
        number: Number,
        spec: PortSpec,
        (network, bill): (u8, &'static Bill),
        signals: Signals,
    ) -> Self {
        Self {
            id: number.into(),
            name: spec.name.clone(),
            signals,
            state: State {
                base: spec.clone(),
                kept: spec.clone(),
                spec,
                is_configured: false,
                network,
                bill,
                filter: None,
                drained: false,
                migrating: false,
                lacks_state: false,
                is_retiring: false,
                error: None,
            }
            .into(),
            health: Mutex::default(),
            socket_file: Mutex::default(),
            penalty: Mutex::default(),
            log_budget: (Instant::now(), 0).into(),
        }
    }

    pub fn health(&self) -> MutexGuard<'_, Health> {
        lock(&self.health)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    pub fn spec(&self) -> PortSpec {
        self.state().spec.clone()
    }

    /// Changes its state, and tells the shards.
    pub fn change(&self, engine: &Engine, change: impl FnOnce(&mut State)) -> Result<()> {
        let mut state = self.state();
        change(&mut state);
        let (id, settings) = (self.id, state.settings());
        engine.each(move |shard| shard.configure(id, settings)).map(drop)
    }

    /// Takes new options, and the filter that they name.
    pub fn update(&self, engine: &Engine, spec: PortSpec, new: Option<PortFilter>) -> Result<()> {
        let old = self.state().filter.clone();
        let [had, has] = [&old, &new].map(|it| it.as_ref().map(|it| Arc::as_ptr(&it.filter)));
        for shard in (0..engine.shards()).filter(|_| had != has) {
            let (id, filter) = (self.id, new.as_ref().map(|new| new.filter.clone()));
            engine.call(shard, move |shard| shard.stack.swap_filter(id, filter))?;
        }
        self.state().filter = new;
        if self.spec() == spec { Ok(()) } else { self.change(engine, |state| state.spec = spec) }
    }

    /// Keeps the file of its socket, or why there is none, and returns the listener.
    pub fn take_socket(&self, socket: Result<Option<Listening>>) -> Result<Option<UnixListener>> {
        self.state().error = socket.as_ref().err().map(|error| format!("{error:#}"));
        let (listener, file) = socket?.unzip();
        *lock(&self.socket_file) = file;
        Ok(listener)
    }

    pub fn remove_socket_file(&self) {
        *lock(&self.socket_file) = None;
    }

    /// The file goes first, so that a VMM that connects again at once does not land in the backlog.
    pub fn close(&self) -> Result<()> {
        self.remove_socket_file();
        Ok(self.signals.closed.write(1).map(drop)?)
    }

    /// Shows and logs a trouble, unless that is known.
    pub fn report(&self, trouble: Trouble) {
        let mut health = self.health();
        if health.trouble.as_ref() != Some(&trouble) {
            self.warn(&trouble);
            health.trouble = Some(trouble);
            if health.is_stopped() {
                health.faults += 1;
                health.awaits_recovery = true;
            }
        }
    }

    /// Its rings are on the shards.
    pub fn report_running(&self) {
        let mut health = self.health();
        health.trouble = None;
        if std::mem::take(&mut health.awaits_recovery) {
            health.recoveries += 1;
            self.info("its rings run again");
        }
    }

    /// Keeps it stopped for a while, since its VMM has made a PPE block.
    pub fn penalize(&self) {
        let length = lock(&self.penalty).impose(Instant::now());
        self.warn(format_args!(
            "its VMM has held up a PPE; it stays stopped for {} s",
            length.as_secs()
        ));
    }

    pub fn is_barred(&self) -> bool {
        lock(&self.penalty).left(Instant::now()).is_some()
    }

    pub fn report_error(&self, message: impl Display) {
        self.health().faults += 1;
        self.warn(message);
    }

    pub fn warn(&self, message: impl Display) {
        self.log(Level::Warn, message);
    }

    pub fn info(&self, message: impl Display) {
        self.log(Level::Info, message);
    }

    fn log(&self, level: Level, message: impl Display) {
        let mut budget = lock(&self.log_budget);
        if budget.0.elapsed() >= LOG_PERIOD {
            *budget = (Instant::now(), 0);
        }
        budget.1 = budget.1.saturating_add(1);
        if budget.1 <= LOG_BURST {
            log!(level, "port {}: {message}", self.name);
        } else if budget.1 == LOG_BURST + 1 {
            warn!("port {}: too many messages; the rest of this minute's are left out", self.name);
        }
    }
}
