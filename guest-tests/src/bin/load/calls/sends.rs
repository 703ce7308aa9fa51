//! The ways to send some bytes.

use std::fs::File;
use std::io::{self, IoSlice, Read, Seek, Write};
use std::os::fd::{AsRawFd, OwnedFd};
use std::process::Command;

use io_uring::{opcode, types};
use nix::fcntl::{SpliceFFlags, splice};
use nix::sys::epoll::EpollFlags;
use nix::sys::memfd::{MFdFlags, memfd_create};
use socket2::Socket;

use super::tasks::{self, blocking, repeat};

type Way = (&'static str, fn(&Socket, &[u8]) -> io::Result<()>);

pub const WAYS: [Way; 14] = [
    ("one send", |socket, bytes| match socket.send(bytes)? == bytes.len() {
        true => Ok(()),
        false => Err(io::Error::other("a blocking send was short")),
    }),
    ("writev", |socket, bytes| {
        blocking(bytes.len(), |at| {
            let pieces = bytes[at..].chunks(1 + bytes.len() / 7).map(IoSlice::new);
            socket.send_vectored(&pieces.collect::<Vec<_>>())
        })
    }),
    ("poll", |socket, bytes| {
        let step = |at: usize| socket.send_with_flags(&bytes[at..], libc::MSG_DONTWAIT);
        repeat(bytes.len(), step, || tasks::await_event(socket, libc::POLLOUT))
    }),
    ("edge-triggered epoll", |socket, bytes| {
        let step = |at: usize| socket.send_with_flags(&bytes[at..], libc::MSG_DONTWAIT);
        repeat(bytes.len(), step, tasks::edges(socket, EpollFlags::EPOLLOUT)?)
    }),
    ("cork", |socket, bytes| {
        socket.set_tcp_cork(true)?;
        in_pieces(socket, bytes, 0).and_then(|()| socket.set_tcp_cork(false))
    }),
    ("MSG_MORE", |socket, bytes| in_pieces(socket, bytes, libc::MSG_MORE)),
    ("Nagle", |socket, bytes| {
        socket.set_tcp_nodelay(false)?;
        in_pieces(socket, bytes, 0).and_then(|()| socket.set_tcp_nodelay(true))
    }),
    ("sendfile", |socket, bytes| {
        let file = file_of(bytes)?;
        blocking(bytes.len(), |at| socket.sendfile(&file, at, (bytes.len() - at).try_into().ok()))
    }),
    ("splice", |socket, bytes| {
        let (from, mut to) = io::pipe()?;
        bytes.chunks(30_000).try_for_each(|piece| {
            to.write_all(piece)?;
            blocking(piece.len(), |_| {
                Ok(splice(&from, None, socket, None, piece.len(), SpliceFFlags::empty())?)
            })
        })
    }),
    ("io_uring", |socket, bytes| {
        let fd = types::Fd(socket.as_raw_fd());
        tasks::with_ring(|ring| {
            blocking(bytes.len(), |at| {
                let request =
                    opcode::Send::new(fd, bytes[at..].as_ptr(), (bytes.len() - at) as u32);
                // SAFETY: the bytes are borrowed meanwhile.
                unsafe { tasks::submit(ring, request.build()) }
            })
        })
    }),
    ("fork", |mut socket, bytes| tasks::in_child(|| socket.write_all(bytes).is_ok())),
    ("exec", |socket, bytes| {
        let (input, output) = (file_of(bytes)?, OwnedFd::from(socket.try_clone()?));
        let status = Command::new("cat").stdin(input).stdout(output).status()?;
        if status.success() { Ok(()) } else { Err(io::Error::other("cat has failed")) }
    }),
    ("a passed descriptor", |socket, bytes| tasks::passed(socket)?.write_all(bytes)),
    ("two threads in turn", |mut socket, bytes| {
        let (first, second) = bytes.split_at(bytes.len() / 2);
        super::at_once(move || socket.write_all(first), || Ok(()))?;
        io::copy(&mut second.take(u64::MAX), &mut socket).map(drop)
    }),
];

/// All but the last have the `flags`.
fn in_pieces(socket: &Socket, bytes: &[u8], flags: i32) -> io::Result<()> {
    blocking(bytes.len(), |at| {
        let end = bytes.len().min(at + 1 + bytes.len() / 5);
        socket.send_with_flags(&bytes[at..end], if end < bytes.len() { flags } else { 0 })
    })
}

fn file_of(bytes: &[u8]) -> io::Result<File> {
    let mut file = File::from(memfd_create("bytes", MFdFlags::MFD_CLOEXEC)?);
    file.write_all(bytes).and_then(|()| file.rewind()).map(|()| file)
}
