//! The network device on `vhost-user-backend`'s daemon, which maps guest memory and sets rings up.
//!
//! Each VMM's connection has a daemon with one thread and no workers, since the PPEs poll the rings.
//! It is reached through a private socket, and answers every message, so that the caller knows when
//! a message has taken effect.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result, anyhow, bail};
use socket2::{Domain, SockAddr, Socket, Type};
use vhost::vhost_user::message::FrontendReq;
use vhost::vhost_user::{
    Error as ProtocolError, VhostUserProtocolFeatures as Protocol, VhostUserVirtioFeatures as Vhost,
};
use vhost_user_backend::{Error, VhostUserBackend, VhostUserDaemon};
use vm_memory::{GuestAddressSpace, GuestMemoryMmap};
use vmm_sys_util::epoll::EventSet;

use super::message::Message;
use super::vring::{AddressSpace, Vring};
use crate::dev::queue::Fault;
use crate::dev::virtio::memory::Memory;
use crate::dev::virtio::net;
use crate::dev::virtio::ring::{MAX_RING_SIZE, RingSetup};

pub const FEATURES: u64 = net::FEATURES | Vhost::PROTOCOL_FEATURES.bits() | Vhost::LOG_ALL.bits();
const PROTOCOL_FEATURES: Protocol = Protocol::MQ
    .union(Protocol::LOG_SHMFD)
    .union(Protocol::RARP)
    .union(Protocol::REPLY_ACK)
    .union(Protocol::CONFIGURE_MEM_SLOTS);

/// What the VMM has set, apart from the rings.
#[derive(Default)]
pub struct State {
    pub features: u64,
    pub memory: Memory,
}

struct NetBackend {
    rings: usize,
    state: Mutex<State>,
}

impl NetBackend {
    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl VhostUserBackend for NetBackend {
    /// The PPEs mark the dirty log themselves, and the daemon is never told of one.
    type Bitmap = ();
    type Vring = Vring;

    /// QEMU counts pairs against this and Cloud Hypervisor rings, so it must be the larger.
    fn num_queues(&self) -> usize {
        self.rings
    }

    fn max_queue_size(&self) -> usize {
        MAX_RING_SIZE.into()
    }

    fn features(&self) -> u64 {
        FEATURES
    }

    fn protocol_features(&self) -> Protocol {
        PROTOCOL_FEATURES
    }

    fn acked_features(&self, features: u64) {
        self.state().features = features;
    }

    /// It is among the features.
    fn set_event_idx(&self, _: bool) {}

    fn update_memory(&self, space: AddressSpace) -> io::Result<()> {
        self.state().memory.update(&space.memory()).map_err(io::Error::other)
    }

    fn queues_per_thread(&self) -> Vec<u64> {
        Vec::new()
    }

    fn handle_event(&self, _: u16, _: EventSet, _: &[Vring], _: usize) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
}

pub struct Daemon {
    daemon: VhostUserDaemon<Arc<NetBackend>>,
    backend: Arc<NetBackend>,
    space: AddressSpace,
    stream: UnixStream,
    pub rings: Vec<Vring>,
}

impl Daemon {
    pub fn start(name: String, rings: usize) -> Result<Self> {
        let backend = Arc::new(NetBackend { rings, state: Mutex::default() });
        let space = AddressSpace::new(GuestMemoryMmap::new());
        let daemon = VhostUserDaemon::new(name, backend.clone(), space.clone());
        let (rings, mut daemon) = (Vring::take_made(), daemon.map_err(explain)?);
        let (listener, stream) = private_connection().context("cannot make a socket")?;
        daemon.start(&mut listener.into()).map_err(explain)?;
        let mut this = Self { daemon, backend, space, stream, rings };
        // QEMU enables rings before it sets features, and Cloud Hypervisor reconnects without asking
        // for any. The daemon takes neither, unless all has been agreed beforehand.
        for message in [
            Message::new(FrontendReq::GET_FEATURES, &[]),
            Message::new(FrontendReq::SET_PROTOCOL_FEATURES, &[PROTOCOL_FEATURES.bits()]),
            Message::new(FrontendReq::SET_FEATURES, &[Vhost::PROTOCOL_FEATURES.bits()]),
        ] {
            this.handle(&message)?;
        }
        Ok(this)
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.backend.state()
    }

    pub fn setup(&self, ring: &Vring) -> Result<RingSetup, Fault> {
        ring.setup(&self.space.memory())
    }

    /// Returns the payload of the message's reply, if it has one. After an error, the daemon is gone.
    pub fn handle(&mut self, message: &Message) -> Result<Option<Vec<u8>>> {
        let reply = message.pass_on(&self.stream).ok().and_then(|()| {
            Message::receive(&self.stream).ok().flatten().map(|reply| reply.payload().to_vec())
        });
        match reply {
            Some(payload) if message.has_reply() => Ok(Some(payload)),
            Some(status) if status == [0; 8] => Ok(None),
            _ => {
                let _ = self.stream.shutdown(std::net::Shutdown::Both);
                self.daemon.wait().map_err(explain)?;
                bail!("it could not be handled")
            }
        }
    }
}

impl Drop for Daemon {
    /// Its thread holds guest memory until it ends.
    fn drop(&mut self) {
        self.daemon.request_shutdown();
        let _ = self.daemon.wait();
    }
}

/// The daemon only takes a listener. This one has an abstract name, which any local process could
/// connect to. But its backlog holds one connection, so the daemon accepts ours, or ours fails.
fn private_connection() -> io::Result<(UnixListener, UnixStream)> {
    let listener = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    listener.bind(&SockAddr::unix("")?)?;
    listener.listen(0)?;
    let stream = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    stream.connect(&listener.local_addr()?)?;
    stream.set_nonblocking(false)?;
    Ok((OwnedFd::from(listener).into(), OwnedFd::from(stream).into()))
}

fn explain(error: Error) -> anyhow::Error {
    match error {
        Error::HandleRequest(ProtocolError::ReqHandlerError(cause)) => anyhow!("{cause}"),
        Error::HandleRequest(ProtocolError::InvalidMessage) => {
            anyhow!("its length, its values or its descriptors do not fit its kind")
        }
        Error::HandleRequest(cause) => anyhow!("{cause}"),
        other => anyhow!("{other}"),
    }
}
