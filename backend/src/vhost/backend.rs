//! The vhost-user-backend daemon, which keeps the protocol's state for one connection.
//!
//! The PPE polls the rings itself, so the daemon's worker thread has one job: to pass out the rings,
//! which the crate shows to no one else. Then it exits.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, mpsc};

use anyhow::{Result, anyhow};
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::socket::{
    AddressFamily, Backlog, SockFlag, SockType, UnixAddr, bind, listen, socket,
};
use vhost::vhost_user::{Listener, VhostUserProtocolFeatures, VhostUserVirtioFeatures};
use vhost_user_backend::{VhostUserBackend, VhostUserDaemon, VringMutex, VringT};
use virtio_queue::QueueT;
use vm_memory::{
    GuestAddressSpace, GuestMemoryAtomic, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion,
};
use vmm_sys_util::epoll::EventSet;
use vmm_sys_util::event::{
    EventConsumer, EventFlag, EventNotifier, new_event_consumer_and_notifier,
};

use crate::virtio::{self, MAX_RING_SIZE, Memory, RingSetup};

const RINGS: usize = 2;
/// The crate keeps the numbers up to `RINGS` for itself.
const PASS_RINGS: u64 = RINGS as u64 + 1;

type SharedMemory = GuestMemoryAtomic<GuestMemoryMmap>;

struct Backend {
    features: AtomicU64,
    rings: mpsc::Sender<Vec<VringMutex>>,
    exit: (EventConsumer, EventNotifier),
}

impl VhostUserBackend for Backend {
    type Bitmap = ();
    type Vring = VringMutex;

    fn num_queues(&self) -> usize {
        RINGS
    }

    fn max_queue_size(&self) -> usize {
        MAX_RING_SIZE.into()
    }

    fn features(&self) -> u64 {
        virtio::FEATURES | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits()
    }

    fn acked_features(&self, features: u64) {
        self.features.store(features, Ordering::Relaxed);
    }

    fn protocol_features(&self) -> VhostUserProtocolFeatures {
        VhostUserProtocolFeatures::REPLY_ACK
    }

    fn set_event_idx(&self, _enabled: bool) {}

    fn update_memory(&self, memory: SharedMemory) -> io::Result<()> {
        for region in memory.memory().iter() {
            let Some(file) = region.file_offset() else { continue };
            let metadata = file.file().metadata()?;
            if metadata.is_file() && metadata.len() < file.start().saturating_add(region.len()) {
                return Err(io::Error::other("a memory region is larger than its file"));
            }
        }
        Ok(())
    }

    fn exit_event(&self, _thread: usize) -> Option<(EventConsumer, EventNotifier)> {
        Some((self.exit.0.try_clone().ok()?, self.exit.1.try_clone().ok()?))
    }

    fn handle_event(&self, _: u16, _: EventSet, rings: &[VringMutex], _: usize) -> io::Result<()> {
        self.exit.1.notify()?;
        // No one listens after the first time.
        let _ = self.rings.send(rings.to_vec());
        Ok(())
    }
}

pub struct Daemon {
    daemon: VhostUserDaemon<Arc<Backend>>,
    backend: Arc<Backend>,
    memory: SharedMemory,
    rings: Vec<VringMutex>,
}

impl Daemon {
    /// The daemon, and the socket on which it takes messages.
    pub fn start() -> Result<(Self, UnixStream)> {
        let (rings, passed) = mpsc::channel();
        let exit = new_event_consumer_and_notifier(EventFlag::NONBLOCK | EventFlag::CLOEXEC)?;
        let backend = Arc::new(Backend { features: 0.into(), rings, exit });
        let memory = SharedMemory::new(GuestMemoryMmap::new());
        let mut daemon = VhostUserDaemon::new("vhost-user".into(), backend.clone(), memory.clone())
            .map_err(|error| anyhow!("{error}"))?;

        let (ask, asked) =
            new_event_consumer_and_notifier(EventFlag::NONBLOCK | EventFlag::CLOEXEC)?;
        let worker = &daemon.get_epoll_handlers()[0];
        worker.register_listener(ask.as_raw_fd(), EventSet::IN | EventSet::ONE_SHOT, PASS_RINGS)?;
        asked.notify()?;
        let rings = passed.recv()?;

        // The daemon wants a listener. This one has a name of the kernel's choosing, for a moment.
        // If a stranger got in first, the session would hear nothing, and end.
        let listener = socket(AddressFamily::Unix, SockType::Stream, SockFlag::SOCK_CLOEXEC, None)?;
        bind(listener.as_raw_fd(), &UnixAddr::new_unnamed())?;
        listen(&listener, Backlog::new(1)?)?;
        let listener = UnixListener::from(listener);
        let stream = UnixStream::connect_addr(&listener.local_addr()?)?;
        daemon.start(&mut Listener::from(listener)).map_err(|error| anyhow!("{error}"))?;
        Ok((Self { daemon, backend, memory, rings }, stream))
    }

    pub fn features(&self) -> u64 {
        self.backend.features.load(Ordering::Relaxed)
    }

    pub fn memory(&self) -> Memory {
        Memory::new(self.memory.memory().into_inner())
    }

    /// Both rings, if both are started and enabled.
    pub fn rings(&self) -> io::Result<Option<[RingSetup; 2]>> {
        Ok(setup(&self.rings[0])?.zip(setup(&self.rings[1])?).map(Into::into))
    }

    /// Makes GET_VRING_BASE answer with where the PPE stopped.
    pub fn note_progress(&self) {
        for ring in &self.rings {
            if let Ok(index) = ring.queue_used_idx() {
                ring.set_queue_next_avail(index);
            }
        }
    }

    /// Why the daemon hung up.
    pub fn complaint(&mut self) -> String {
        self.daemon.wait().err().map_or_else(|| "it hung up".to_owned(), |error| error.to_string())
    }
}

fn setup(ring: &VringMutex) -> io::Result<Option<RingSetup>> {
    let state = ring.get_ref();
    let queue = state.get_queue();
    let Some(kick) = state.get_kick().as_ref().filter(|_| queue.ready() && state.is_enabled())
    else {
        return Ok(None);
    };
    Ok(Some(RingSetup {
        size: queue.size(),
        descriptors: queue.desc_table(),
        available: queue.avail_ring(),
        used: queue.used_ring(),
        event_index: queue.event_idx_enabled(),
        kick: duplicate(kick.as_raw_fd())?,
        call: state.get_call().as_ref().map(|call| duplicate(call.as_raw_fd())).transpose()?,
    }))
}

fn duplicate(fd: RawFd) -> io::Result<File> {
    // SAFETY: the caller holds the lock of the ring that owns the descriptor.
    let fd = unsafe { BorrowedFd::borrow_raw(fd) };
    fcntl(fd, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    Ok(fd.try_clone_to_owned()?.into())
}
