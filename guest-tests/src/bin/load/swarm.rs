//! Many busy connections, from one thread. `serve` does for each what its first byte asks.
//!
//! | `drive` with | what each of `count=N` connections does |
//! |---|---|
//! | `blocks seconds=S` | gets 8 KB blocks, and acknowledges each; prints the rate |
//! | `download seconds=S` | gets all that it can; prints the rate |
//! | `verify until=FILE` | sends a pattern and checks its echo, until the file exists |
//!
//! With `start=FILE` the connections are idle until that file exists.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use socket2::{Domain, Socket, Type};

use crate::steps::await_file;
use crate::{Step, value};

const BLOCK: usize = 8192;
/// The paper's socket buffers.
const BLOCK_BUFFERS: usize = 64 << 10;
/// How far a verifying connection sends ahead of its echo.
const AHEAD: u64 = 128 << 10;
/// A verifying connection that hears nothing for this long has hung.
const SILENCE: u64 = 120;
const LISTENER: u64 = u64::MAX;

pub fn watch(
    epoll: &Epoll,
    socket: &impl std::os::fd::AsFd,
    key: u64,
    flags: EpollFlags,
) -> nix::Result<()> {
    epoll.add(socket, EpollEvent::new(flags, key))
}

/// The keys of the sockets that are ready.
pub fn ready(epoll: &Epoll, millis: u16) -> Vec<u64> {
    let mut events = [EpollEvent::empty(); 256];
    let count = epoll.wait(&mut events, millis).unwrap_or(0);
    events[..count].iter().map(EpollEvent::data).collect()
}

/// `None` for an operation that would block.
pub fn unless_blocked(outcome: io::Result<usize>) -> io::Result<Option<usize>> {
    match outcome {
        Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(None),
        outcome => outcome.map(Some),
    }
}

struct Served {
    stream: TcpStream,
    kind: Option<u8>,
    unsent: Vec<u8>,
    waits_to_write: bool,
}

impl Served {
    /// Returns false once it is over.
    fn step(&mut self, buffer: &mut [u8]) -> io::Result<bool> {
        if self.unsent.is_empty() && self.kind != Some(b'D') {
            let Some(len) = unless_blocked(self.stream.read(buffer))? else { return Ok(true) };
            let Some(&first) = buffer[..len].first() else { return Ok(false) };
            let is_new = self.kind.is_none();
            match *self.kind.get_or_insert(first) {
                b'B' if is_new => {
                    socket2::SockRef::from(&self.stream).set_send_buffer_size(BLOCK_BUFFERS)?;
                    self.stream.set_nodelay(true)?;
                    self.unsent.resize(BLOCK, 0);
                }
                b'B' => self.unsent.resize(BLOCK, 0),
                b'V' => self.unsent.extend(&buffer[usize::from(is_new)..len]),
                _ => {}
            }
        }
        if self.kind == Some(b'D') {
            unless_blocked(self.stream.write(buffer))?;
        } else if let Some(len) = unless_blocked(self.stream.write(&self.unsent))? {
            self.unsent.drain(..len);
        }
        Ok(true)
    }
}

pub fn serve(address: SocketAddr) -> Result<()> {
    let listener = Socket::new(Domain::for_address(address), Type::STREAM.nonblocking(), None)?;
    listener.bind(&address.into())?;
    listener.listen(4096)?;
    let (epoll, mut buffer) = (Epoll::new(EpollCreateFlags::empty())?, vec![0; 256 << 10]);
    let mut all = std::collections::HashMap::new();
    watch(&epoll, &listener, LISTENER, EpollFlags::EPOLLIN)?;
    println!("listening");
    let mut keys = 0..LISTENER;
    loop {
        for key in ready(&epoll, u16::MAX) {
            if key == LISTENER {
                for ((socket, _), key) in
                    std::iter::from_fn(|| listener.accept4(libc::SOCK_NONBLOCK).ok())
                        .take(64)
                        .zip(&mut keys)
                {
                    watch(&epoll, &socket, key, EpollFlags::EPOLLIN)?;
                    all.insert(
                        key,
                        Served {
                            stream: socket.into(),
                            kind: None,
                            unsent: Vec::new(),
                            waits_to_write: false,
                        },
                    );
                }
            } else if let Some(served) = all.get_mut(&key) {
                if !served.step(&mut buffer).unwrap_or(false) {
                    all.remove(&key);
                    continue;
                }
                let waits = !served.unsent.is_empty() || served.kind == Some(b'D');
                if std::mem::replace(&mut served.waits_to_write, waits) != waits {
                    let flags = if waits { EpollFlags::EPOLLOUT } else { EpollFlags::EPOLLIN };
                    epoll.modify(&served.stream, &mut EpollEvent::new(flags, key))?;
                }
            }
        }
    }
}

pub fn drive(address: SocketAddr, steps: &[Step]) -> Result<()> {
    let kinds = [("blocks", b'B'), ("download", b'D'), ("verify", b'V')];
    let (_, kind) =
        kinds.into_iter().find(|kind| value(steps, kind.0).is_some()).context("drive what?")?;
    let (epoll, mut streams) = (Epoll::new(EpollCreateFlags::empty())?, Vec::new());
    for key in 0..value(steps, "count").unwrap_or("1").parse()? {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if kind == b'B' {
            socket.set_recv_buffer_size(BLOCK_BUFFERS)?;
        }
        socket.connect(&address.into())?;
        socket.set_nonblocking(true)?;
        socket.set_tcp_nodelay(true)?;
        socket.set_linger(Some(Duration::ZERO).filter(|_| kind != b'V'))?;
        watch(&epoll, &socket, key, EpollFlags::EPOLLIN)?;
        streams.push(TcpStream::from(socket));
    }
    streams.iter().try_for_each(|mut stream| stream.write_all(&[kind]))?;
    println!("connected");
    value(steps, "start").map_or(Ok(()), await_file)?;
    match value(steps, "until") {
        Some(file) => verify(
            &epoll,
            &streams,
            Path::new(file),
            value(steps, "silence").map_or(Ok(SILENCE), str::parse)?,
        ),
        None => measure(
            &epoll,
            &streams,
            kind == b'B',
            Duration::from_secs_f64(value(steps, "seconds").context("how long?")?.parse()?),
        ),
    }
}

/// The first quarter of the time is not counted in the rate.
fn measure(epoll: &Epoll, streams: &[TcpStream], blocks: bool, time: Duration) -> Result<()> {
    let (start, mut buffer, mut totals, mut warm) =
        (Instant::now(), vec![0; 256 << 10], vec![0; streams.len()], None);
    while start.elapsed() < time {
        for key in ready(epoll, 10) {
            let (mut stream, total) = (&streams[key as usize], &mut totals[key as usize]);
            *total += unless_blocked(stream.read(&mut buffer))?.unwrap_or(0);
            if blocks && total.is_multiple_of(BLOCK) {
                stream.write_all(b"!")?;
            }
        }
        if warm.is_none() && start.elapsed() >= time / 4 {
            warm = Some((Instant::now(), totals.iter().sum()));
        }
    }
    let ((since, before), total) = (warm.unwrap_or((start, 0)), totals.iter().sum::<usize>());
    println!(
        "{total} bytes, {:.3} Mbit/s",
        (total - before) as f64 * 8e-6 / since.elapsed().as_secs_f64()
    );
    Ok(())
}

/// What one connection sends from an offset on. No shift of it is the same.
fn pattern(key: usize, offset: u64) -> impl Iterator<Item = u8> {
    (offset..).map(move |at| {
        (((at + ((key as u64) << 40)).wrapping_mul(at | 1).wrapping_mul(0x9e37_79b9_7f4a_7c15))
            >> 56) as u8
    })
}

fn verify(epoll: &Epoll, streams: &[TcpStream], until: &Path, silence: u64) -> Result<()> {
    // For each: bytes sent, bytes checked, and when it was last heard from.
    let (mut states, mut buffer) = (vec![(0, 0, Instant::now()); streams.len()], vec![0; 64 << 10]);
    loop {
        let is_over = until.exists();
        for (key, (mut stream, (sent, checked, heard))) in
            streams.iter().zip(&mut states).enumerate()
        {
            if (!is_over || *sent == 0) && *sent - *checked <= AHEAD / 2 {
                let bytes: Vec<_> = pattern(key, *sent).take(AHEAD as usize / 2).collect();
                *sent += unless_blocked(stream.write(&bytes))
                    .with_context(|| format!("connection {key} broke"))?
                    .unwrap_or(0) as u64;
            }
            ensure!(
                sent == checked || heard.elapsed().as_secs() < silence,
                "connection {key} ({}) hangs at {checked} of {sent}",
                stream.local_addr()?
            );
        }
        if is_over && states.iter().all(|(sent, checked, _)| sent == checked && *checked > 0) {
            println!(
                "{} connections intact, with {} bytes",
                streams.len(),
                states.iter().map(|state| state.1).sum::<u64>()
            );
            return Ok(());
        }
        for key in ready(epoll, 20).into_iter().map(|key| key as usize) {
            let (_, checked, heard) = &mut states[key];
            match unless_blocked((&streams[key]).read(&mut buffer))
                .with_context(|| format!("connection {key} broke"))?
            {
                Some(0) => bail!("connection {key} broke: it ended early"),
                Some(len) => {
                    ensure!(
                        pattern(key, *checked).take(len).eq(buffer[..len].iter().copied()),
                        "connection {key} has wrong bytes after {checked}"
                    );
                    (*checked, *heard) = (*checked + len as u64, Instant::now());
                }
                None => {}
            }
        }
    }
}
