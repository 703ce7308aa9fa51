//! A port's vhost-user socket: one thread that serves one VMM after another.
//!
//! A [`session`] takes each message from the VMM and keeps the PPEs off the [`rings`] meanwhile. The
//! [`adapter`] checks the message, and `vhost-user-backend`'s [`daemon`] acts on it.

mod adapter;
mod connect;
mod daemon;
mod message;
mod prealloc;
mod regions;
mod rings;
mod session;
mod sharing;
mod vring;
mod wait;

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::mpsc::{self, SyncSender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::prctl;

use crate::port::handle::Port;
use crate::ppe::Engine;
use crate::socket_file;
use session::Session;
use wait::{Waited, wait};

const RETRY: Duration = Duration::from_millis(100);
const SOCKET_RETRY: Duration = Duration::from_secs(2);
/// A VMM that has been at fault waits this long, so that it cannot keep a PPE busy with that.
const PENALTY: Duration = Duration::from_secs(1);

type Assignment = (Arc<Port>, Option<UnixListener>, Arc<Engine>);

/// A thread that waits to be given a port. It is made beforehand, since making it can fail.
pub struct Server {
    start: SyncSender<Assignment>,
    thread: JoinHandle<()>,
}

impl Server {
    pub fn new() -> Result<Self> {
        let (start, started) = mpsc::sync_channel::<Assignment>(1);
        let thread = thread::Builder::new().spawn(move || {
            if let Ok((port, listener, engine)) = started.recv() {
                serve(&port, listener, &engine);
            }
        });
        Ok(Self { start, thread: thread.context("cannot start its thread")? })
    }

    /// Serves the port until it is [closed](Port::close). Without a listener, it connects.
    pub fn start(
        self,
        port: Arc<Port>,
        listener: Option<UnixListener>,
        engine: Arc<Engine>,
    ) -> JoinHandle<()> {
        self.start.send((port, listener, engine)).expect("the thread waits for its port");
        self.thread
    }
}

fn serve(port: &Port, mut listener: Option<UnixListener>, engine: &Engine) {
    let _ = CString::new(format!("port{}", port.id.0)).map(|name| prctl::set_name(&name));
    if port.state().error.is_some() {
        let Some(made) = wait_for_socket(port) else { return };
        listener = made;
    }
    while let Some(vmm) = wait_for_vmm(port, listener.as_ref()) {
        listener = listener.map(|listener| renumber_above(listener, &vmm));
        port.info("a VMM has connected");
        port.health().is_connected = true;
        let faults = port.health().faults;
        match Session::serve(port, engine, vmm) {
            Ok(()) => port.info("the VMM has left"),
            Err(error) => port.report_error(format_args!("{error:#}")),
        }
        release_free_memory();
        port.health().on_disconnected();
        let was_at_fault = port.health().faults > faults;
        wait(port, &[], Some(if was_at_fault { PENALTY } else { RETRY }));
    }
}

/// When a process dies, Linux releases its descriptors from the highest number down. With the
/// listener above the connection, a VMM that connects again at once is refused, and tries again.
/// Otherwise it would land in the backlog of the dying listener, and Cloud Hypervisor would give up.
fn renumber_above(listener: UnixListener, vmm: &UnixStream) -> UnixListener {
    match fcntl(&listener, FcntlArg::F_DUPFD_CLOEXEC(vmm.as_raw_fd() + 1)) {
        // SAFETY: the kernel has just made this descriptor, and nothing else knows it.
        Ok(fd) => unsafe { UnixListener::from_raw_fd(fd) },
        Err(_) => listener,
    }
}

/// A device's buffers are mostly untouched. As devices come and go, all of the heap would be in time.
fn release_free_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it only gives pages back that the allocator knows to be free.
    unsafe {
        libc::malloc_trim(0)
    };
}

/// Tries to make the socket of a port that has failed to, until the port is closed.
fn wait_for_socket(port: &Port) -> Option<Option<UnixListener>> {
    let mut last_error = None;
    loop {
        let error = port.state().error.clone();
        if let Some(text) = error.as_ref().filter(|_| error != last_error) {
            port.warn(format_args!("{text}; trying again"));
        }
        last_error = error;
        if let Waited::Closed = wait(port, &[], Some(SOCKET_RETRY)) {
            return None;
        }
        if let Ok(listener) = port.take_socket(socket_file::open_for(&port.spec())) {
            port.info("its socket is made");
            port.health().recoveries += 1;
            return Some(listener);
        }
    }
}

fn wait_for_vmm(port: &Port, listener: Option<&UnixListener>) -> Option<UnixStream> {
    let (path, mut last_error) = (port.spec().socket, None);
    loop {
        let source = listener.map(AsFd::as_fd);
        let attempt = match (
            wait(port, source.as_slice(), listener.is_none().then_some(Duration::ZERO)),
            listener,
        ) {
            (Waited::Closed, _) => return None,
            (Waited::Ready(_), Some(listener)) => listener.accept().map(|(stream, _)| stream),
            (_, Some(_)) => continue,
            (_, None) => connect::connect(&path),
        };
        let error = match attempt {
            Ok(stream) => return Some(stream),
            Err(error) => error,
        };
        match error.kind() {
            kind if last_error.replace(kind) == Some(kind) => {}
            io::ErrorKind::NotFound | io::ErrorKind::ConnectionRefused => {
                port.info(format_args!("waiting for a VMM to listen on {}", path.display()));
            }
            _ => port.warn(format_args!("{}: {error}; trying again", path.display())),
        }
        wait(port, &[], Some(RETRY));
    }
}
