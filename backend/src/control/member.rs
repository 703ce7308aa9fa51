//! A port as its manager holds it, and what is opened for it before it has a number.

use std::os::unix::net::UnixListener;
use std::sync::Arc;
use std::thread::JoinHandle;

use anyhow::{Context, Result, anyhow};
use tcps_stack::PortId;

use super::kept::Kept;
use super::network::Network;
use crate::bills::Bills;
use crate::config::PortSpec;
use crate::port::handle::{Port, Signals, identity};
use crate::port::table::PortTable;
use crate::ppe::Engine;
use crate::socket_file::{self, Listening};
use crate::vhost::Server;

/// Why a port exists.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Configured,
    /// By `tcps port add`.
    Added,
    /// It was added, and its guest has been saved. It goes once it has no connection left.
    Retiring,
}

/// A port as it should be.
#[derive(Clone)]
pub struct Wanted {
    pub spec: PortSpec,
    /// As its file or `tcps port add` has it.
    pub base: PortSpec,
    pub origin: Origin,
}

impl Wanted {
    pub fn new(base: &PortSpec, origin: Origin, kept: &Kept) -> Self {
        Self { spec: kept.over(base), base: base.clone(), origin }
    }
}

/// A port that has its descriptors, and no number yet.
pub struct Opened {
    pub wanted: Wanted,
    signals: Signals,
    socket: Result<Option<Listening>>,
}

impl Opened {
    /// If its socket cannot be made, the port has failed, and tries again once it is served.
    pub fn new(wanted: Wanted) -> Result<Self> {
        let mut opened = Self::without_socket(wanted)?;
        opened.listen();
        Ok(opened)
    }

    /// For a port whose socket another still has.
    pub fn without_socket(wanted: Wanted) -> Result<Self> {
        let signals = Signals::new().with_context(|| format!("port {}", wanted.spec.name))?;
        Ok(Self { wanted, signals, socket: Ok(None) })
    }

    /// Makes its socket, unless it has one.
    pub fn listen(&mut self) {
        if !matches!(self.socket, Ok(Some(_))) {
            self.socket = socket_file::open_for(&self.wanted.spec);
        }
    }

    /// Fails if its socket could not be made.
    pub fn check(&self) -> Result<()> {
        let name = &self.wanted.spec.name;
        self.socket.as_ref().map(drop).map_err(|error| anyhow!("port {name}: {error:#}"))
    }

    /// Gives it a number that `is_allowed`.
    pub fn enter<'m>(
        self,
        members: &'m mut PortTable<Member>,
        bills: &Bills,
        is_allowed: impl Fn(PortId) -> bool,
    ) -> Result<&'m mut Member> {
        let Self { wanted: Wanted { spec, base, origin }, signals, socket } = self;
        let others: Vec<_> = members.iter().map(|it| identity(&it.port.name)).collect();
        let bill = bills.of(identity(&spec.name), &others);
        let network = Network::join(spec.network.as_deref())?;
        members.insert(is_allowed, |number| {
            let port = Arc::new(Port::new(number, spec, (network.number, bill), signals));
            port.state().base = base;
            let listener = port.take_socket(socket).ok().flatten();
            Member {
                port,
                origin,
                is_drained: false,
                is_mirror: false,
                listener,
                thread: None,
                _network: network,
            }
        })
    }
}

pub struct Member {
    pub port: Arc<Port>,
    pub origin: Origin,
    /// By the operator, which outlasts a restart.
    pub is_drained: bool,
    /// The shards make copies for it.
    pub is_mirror: bool,
    /// The first until it is served, and the second from then on.
    listener: Option<UnixListener>,
    thread: Option<JoinHandle<()>>,
    _network: Network,
}

impl Member {
    pub fn wanted(&self) -> Wanted {
        let state = self.port.state();
        Wanted { spec: state.spec.clone(), base: state.base.clone(), origin: self.origin }
    }

    /// Lets its VMM in.
    pub fn serve(&mut self, server: Server, engine: Arc<Engine>) {
        self.thread = Some(server.start(self.port.clone(), self.listener.take(), engine));
    }

    /// Returns once its VMM is disconnected and its rings are off the shards.
    pub fn close(&mut self) -> Result<()> {
        self.port.close()?;
        // A panic would have ended the process.
        let _ = self.thread.take().map(JoinHandle::join);
        self.port.remove_socket_file();
        Ok(())
    }
}

/// Whether the member of this name has a filter.
pub fn has_filter(members: &PortTable<Member>, name: &str) -> bool {
    members.iter().any(|it| it.port.name == name && !it.port.state().spec.filters.is_empty())
}
