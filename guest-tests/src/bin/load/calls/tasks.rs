//! The ways to wait for a socket, and to have another thread, process or the kernel make a call.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::os::unix::net::UnixStream;

use io_uring::{IoUring, squeue};
use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::socket::{ControlMessage, ControlMessageOwned, MsgFlags, recvmsg, sendmsg};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, fork};
use socket2::Socket;

/// A wait that takes this many milliseconds has missed its wake-up.
const HANG: u16 = 60_000;

pub fn count(result: isize) -> io::Result<usize> {
    Ok(Errno::result(result)? as usize)
}

/// The events that are there now, or after up to `millis`.
pub fn poll(socket: &Socket, events: i16, millis: u16) -> io::Result<i16> {
    let mut entry = libc::pollfd { fd: socket.as_raw_fd(), events, revents: 0 };
    // SAFETY: there is one entry.
    Errno::result(unsafe { libc::poll(&mut entry, 1, millis.into()) })?;
    Ok(entry.revents)
}

pub fn await_event(socket: &Socket, event: i16) -> io::Result<()> {
    if poll(socket, event, HANG)? != 0 { Ok(()) } else { Err(io::ErrorKind::TimedOut.into()) }
}

/// Repeats `step`, which is given the count so far, until that is `len`. `wait` follows each `EAGAIN`.
pub fn repeat(
    len: usize,
    mut step: impl FnMut(usize) -> io::Result<usize>,
    mut wait: impl FnMut() -> io::Result<()>,
) -> io::Result<()> {
    let mut done = 0;
    while done < len {
        match step(done) {
            Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
            Ok(count) => done += count,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => wait()?,
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

/// The same for calls that block.
pub fn blocking(len: usize, step: impl FnMut(usize) -> io::Result<usize>) -> io::Result<()> {
    repeat(len, step, || Err(io::ErrorKind::WouldBlock.into()))
}

/// A wait for the next edge of an event.
pub fn edges(
    socket: &Socket,
    event: EpollFlags,
) -> io::Result<impl FnMut() -> io::Result<()> + use<>> {
    let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
    epoll.add(socket, EpollEvent::new(event | EpollFlags::EPOLLET, 0))?;
    Ok(move || match epoll.wait(&mut [EpollEvent::empty()], HANG)? {
        0 => Err(io::ErrorKind::TimedOut.into()),
        _ => Ok(()),
    })
}

/// Has a child of `fork` do the work, which must not allocate.
pub fn in_child(work: impl FnOnce() -> bool) -> io::Result<()> {
    // SAFETY: the child makes only system calls, and then exits.
    match unsafe { fork() }? {
        // SAFETY: it runs nothing of the parent's.
        ForkResult::Child => unsafe { libc::_exit((!work()).into()) },
        ForkResult::Parent { child } => match waitpid(child, None)? {
            WaitStatus::Exited(_, 0) => Ok(()),
            status => Err(io::Error::other(format!("a child has ended as {status:?}"))),
        },
    }
}

/// The same socket, by a descriptor that has passed through a Unix socket.
pub fn passed(socket: &Socket) -> io::Result<Socket> {
    let ((near, far), rights) = (UnixStream::pair()?, [socket.as_raw_fd()]);
    let control = [ControlMessage::ScmRights(&rights)];
    sendmsg::<()>(near.as_raw_fd(), &[IoSlice::new(b".")], &control, MsgFlags::empty(), None)?;
    let (mut byte, mut room) = ([0], nix::cmsg_space!(RawFd));
    let buffers = &mut [IoSliceMut::new(&mut byte)];
    let message =
        recvmsg::<()>(far.as_raw_fd(), buffers, Some(&mut room), MsgFlags::MSG_CMSG_CLOEXEC)?;
    match message.cmsgs()?.next() {
        // SAFETY: the descriptor is new, and nothing else has it.
        Some(ControlMessageOwned::ScmRights(all)) => Ok(unsafe { Socket::from_raw_fd(all[0]) }),
        _ => Err(io::Error::other("no descriptor has come")),
    }
}

/// Has another thread work with an io_uring, since its end would interrupt a later call of this one.
pub fn with_ring(work: impl FnOnce(&mut IoUring) -> io::Result<()> + Send) -> io::Result<()> {
    super::at_once(|| work(&mut IoUring::new(2)?), || Ok(()))
}

/// Runs one request of io_uring.
///
/// # Safety
/// Its buffer must last for this call.
pub unsafe fn submit(ring: &mut IoUring, request: squeue::Entry) -> io::Result<usize> {
    // SAFETY: as the caller promises, since the request is waited for.
    unsafe { ring.submission().push(&request) }.map_err(io::Error::other)?;
    loop {
        match ring.submit_and_wait(1) {
            Err(error) if error.kind() != io::ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
        if let Some(result) = ring.completion().next().map(|it| it.result()) {
            return result.try_into().map_err(|_| io::Error::from_raw_os_error(-result));
        }
    }
}
