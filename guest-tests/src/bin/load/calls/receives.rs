//! The ways to receive an exact number of bytes.

use std::fs::File;
use std::io::{self, IoSliceMut, Read};
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::process::Command;

use io_uring::{opcode, types};
use nix::fcntl::{SpliceFFlags, splice};
use nix::sys::epoll::EpollFlags;
use nix::sys::memfd::{MFdFlags, memfd_create};
use socket2::Socket;

use super::tasks::{self, blocking, repeat};
use crate::options;

/// It fits any receive buffer, so a call can wait for this much without reading it.
const FEW: usize = 8000;

type Way = (&'static str, fn(&Socket, &mut [u8]) -> io::Result<()>);

pub const WAYS: [Way; 13] = [
    ("read", |mut socket, room| socket.read_exact(room)),
    ("MSG_WAITALL", |socket, room| whole(socket, room, 0)),
    ("readv", |mut socket, room| {
        blocking(room.len(), |at| {
            let size = 1 + room.len() / 7;
            let pieces = room[at..].chunks_mut(size).map(IoSliceMut::new);
            socket.read_vectored(&mut pieces.collect::<Vec<_>>())
        })
    }),
    ("poll", |socket, room| {
        let (len, wait) = (room.len(), || tasks::await_event(socket, libc::POLLIN));
        repeat(len, |at| recv(socket, &mut room[at..], libc::MSG_DONTWAIT), wait)
    }),
    ("edge-triggered epoll", |socket, room| {
        let (len, wait) = (room.len(), tasks::edges(socket, EpollFlags::EPOLLIN)?);
        repeat(len, |at| recv(socket, &mut room[at..], libc::MSG_DONTWAIT), wait)
    }),
    ("MSG_PEEK and MSG_TRUNC", |socket, room| {
        blocking(room.len(), |at| {
            let len = recv(socket, &mut room[at..], libc::MSG_PEEK)?;
            recv(socket, &mut room[at..at + len], libc::MSG_TRUNC)
        })
    }),
    ("MSG_PEEK with MSG_WAITALL", |socket, room| {
        let mut peeked = vec![0; room.len().min(FEW)];
        whole(socket, &mut peeked, libc::MSG_PEEK).and_then(|()| whole(socket, room, 0))?;
        if room.starts_with(&peeked) { Ok(()) } else { Err(io::Error::other("a wrong peek")) }
    }),
    ("SO_RCVLOWAT", |mut socket, room| {
        let set = |bytes: usize| {
            options::set(socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, &(bytes as i32).to_ne_bytes())
        };
        let least = room.len().min(FEW);
        set(least).and_then(|()| tasks::await_event(socket, libc::POLLIN))?;
        let len = recv(socket, room, libc::MSG_DONTWAIT)?;
        set(1).and_then(|()| socket.read_exact(&mut room[len..]))?;
        if len >= least { Ok(()) } else { Err(io::Error::other("poll has returned too soon")) }
    }),
    ("splice", |socket, room| {
        let (mut from, to) = io::pipe()?;
        blocking(room.len(), |at| {
            let len = splice(socket, None, &to, None, room.len() - at, SpliceFFlags::empty())?;
            from.read_exact(&mut room[at..at + len]).map(|()| len)
        })
    }),
    ("io_uring", |socket, room| {
        let fd = types::Fd(socket.as_raw_fd());
        tasks::with_ring(|ring| {
            blocking(room.len(), |at| {
                let request =
                    opcode::Recv::new(fd, room[at..].as_mut_ptr(), (room.len() - at) as u32);
                // SAFETY: the room is borrowed meanwhile.
                unsafe { tasks::submit(ring, request.build()) }
            })
        })
    }),
    ("fork", |mut socket, room| {
        let file = File::from(memfd_create("bytes", MFdFlags::MFD_CLOEXEC)?);
        tasks::in_child(|| socket.read_exact(room).is_ok() && file.write_all_at(room, 0).is_ok())?;
        file.read_exact_at(room, 0)
    }),
    ("exec", |socket, room| {
        let input = OwnedFd::from(socket.try_clone()?);
        let output =
            Command::new("head").args(["-c", &room.len().to_string()]).stdin(input).output()?;
        (&output.stdout[..]).read_exact(room)
    }),
    ("a passed descriptor", |socket, room| tasks::passed(socket)?.read_exact(room)),
];

pub fn recv(socket: &Socket, room: &mut [u8], flags: i32) -> io::Result<usize> {
    // SAFETY: the kernel writes at most that many bytes there.
    tasks::count(unsafe {
        libc::recv(socket.as_raw_fd(), room.as_mut_ptr().cast(), room.len(), flags)
    })
}

pub fn whole(socket: &Socket, room: &mut [u8], flags: i32) -> io::Result<()> {
    let is_whole = recv(socket, room, flags | libc::MSG_WAITALL)? == room.len();
    if is_whole { Ok(()) } else { Err(io::Error::other("MSG_WAITALL has returned too soon")) }
}
