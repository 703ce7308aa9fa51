//! A thread that moves frames until its owner is dropped.

use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, ppoll};

/// The longest wait, and so the time that a worker may take to stop.
const NAP: Duration = Duration::from_millis(50);

pub struct Worker {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Worker {
    pub fn repeat(
        name: &'static str,
        mut step: impl FnMut() -> Result<()> + Send + 'static,
    ) -> Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = thread::Builder::new().name(name.into()).spawn(move || {
            while !stopped.load(Ordering::Relaxed) {
                if let Err(error) = step() {
                    return eprintln!("the {name} has stopped: {error:#}");
                }
            }
        })?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Worker {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

/// Returns the place of the last that is readable.
pub fn wait_readable(fds: &[BorrowedFd], limit: Duration) -> Result<Option<usize>> {
    let mut fds: Vec<_> = fds.iter().map(|&fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
    match ppoll(&mut fds, Some(limit.min(NAP).into()), None) {
        Ok(_) | Err(nix::Error::EINTR) => Ok(fds.iter().rposition(|fd| fd.any() == Some(true))),
        Err(error) => Err(error.into()),
    }
}
