//! Waiting that ends when a port is removed.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, ppoll};

use crate::port::handle::Port;

pub enum Waited {
    /// The first source that is readable.
    Ready(usize),
    /// The port is being removed.
    Closed,
    Nothing,
}

/// Waits until one of the `sources` is readable, for `limit` at most.
pub fn wait(port: &Port, sources: &[BorrowedFd], limit: Option<Duration>) -> Waited {
    let fds = [port.signals.closed.as_fd()].into_iter().chain(sources.iter().copied());
    let mut fds: Vec<_> = fds.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
    let _ = ppoll(&mut fds, limit.map(Into::into), None);
    match fds.iter().position(|fd| fd.any() == Some(true)) {
        Some(0) => Waited::Closed,
        Some(place) => Waited::Ready(place - 1),
        None => Waited::Nothing,
    }
}
