//! The guest's side of socket rings, as `docs/ring-format.md` has it, for a namespace guest.
//!
//! It moves one socket by `TCP_REPAIR`, and polls where the kernel's module is woken.

use std::io::{Read, Write};
use std::net::{IpAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::sync::atomic::fence;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};
use vmm_sys_util::eventfd::EventFd;

use super::{Driver, SIZES, TX, USED};
use crate::tap::HEADER_LEN;
use crate::wait_until;

pub const HELLO: u8 = 1;
pub const REGISTER: u8 = 2;
/// The answer to a registration that is taken.
pub const TAKEN: u32 = 3 << 30 | 1;

/// Where it keeps things, in a part of the memory that the first ring does not use.
pub const CHANNEL: u64 = 16 << 20;
pub const BLOCK: u64 = CHANNEL + (64 << 10);
const PAGES: [u64; 2] = [CHANNEL + (1 << 20), CHANNEL + (2 << 20)];
/// The end of all that.
pub const END: u64 = CHANNEL + (3 << 20);
/// Each ring has so many pieces of so many bytes.
const PIECES: u32 = 16;
const PIECE: u32 = 32 << 10;

const FOR_HOST: u64 = CHANNEL + 2048;
const SLOTS: u64 = CHANNEL + 4096;
const OFFERED: u8 = 1;
const INVITED: u8 = 2;
const RUNNING: u8 = 3;
const WILLING: u8 = 1;
const READY: u8 = 2;

const TX_END: u64 = 0;
const TX_COUNT: u64 = 1;
const RX_READ: u64 = 5;
const RX_END: u64 = 6;
const RX_COUNT: u64 = 7;
const MSS: u64 = 8;
const TX_ACKED: u64 = 16;
const TX_SENT: u64 = 17;
const RX_RECEIVED: u64 = 20;

/// A module's frame, without its virtio header.
pub fn message(mac: [u8; 6], [kind, part]: [u8; 2], secret: u64, address: u64) -> Vec<u8> {
    let fields = [kind, part, 1, 9, 8, 7];
    [
        &mac[..],
        &mac,
        b"\x88\xb5tcps",
        &fields,
        &secret.to_le_bytes(),
        &address.to_le_bytes(),
        &[0; 20],
    ]
    .concat()
}

impl Driver {
    /// Sends a frame, and returns the length in its used element.
    pub fn ask(&mut self, frame: &[u8]) -> Result<u32> {
        self.send(&[&[0; HEADER_LEN], frame].concat()).and_then(|()| self.kick())?;
        wait_until("an answer", 30, || self.is_idle())?;
        let ring = &self.rings[self.pair + TX];
        let slot = u64::from(ring.offered.wrapping_sub(1) % SIZES[TX]);
        Ok(self.memory.read_obj(GuestAddress(ring.base + USED + 8 + 8 * slot))?)
    }

    pub fn secret(&mut self, mac: [u8; 6]) -> Result<u64> {
        let mut part = |part: u8| {
            let answer = self.ask(&message(mac, [HELLO, part], 0, 0))?;
            ensure!(answer >> 30 == 2, "the answer is {answer:#x}");
            Ok(u64::from(answer & ((1 << 30) - 1)) << (30 * part))
        };
        Ok(part(0)? | part(1)?)
    }

    /// Names a channel.
    pub fn load_module(&mut self, mac: [u8; 6]) -> Result<Module> {
        let secret = self.secret(mac)?;
        let answer = self.ask(&message(mac, [REGISTER, 0], secret, CHANNEL))?;
        ensure!(answer == TAKEN, "the answer is {answer:#x}");
        Ok(Module {
            memory: self.memory.clone(),
            kick: self.rings[self.pair + TX].kick.try_clone()?,
        })
    }
}

pub struct Module {
    pub memory: GuestMemoryMmap,
    kick: EventFd,
}

impl Module {
    /// Tells tcps that a slot has news.
    pub fn tell(&self, slot: u64) -> Result<()> {
        for flag in [64 + slot, 32 + slot / 32, 0] {
            self.memory.store(1u8, GuestAddress(FOR_HOST + flag), Release)?;
        }
        fence(SeqCst);
        if self.byte(FOR_HOST + 1)? != 0 { Ok(self.kick.write(1)?) } else { Ok(()) }
    }

    /// Moves a connection in whose peer echoes all that it gets.
    pub fn move_in(&self, mut stream: TcpStream) -> Result<RingSocket<'_>> {
        let ends = [stream.local_addr()?, stream.peer_addr()?];
        let addresses = ends.map(|end| match end.ip() {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        });
        let tuple =
            [addresses.as_flattened(), ends.map(|it| it.port().to_be_bytes()).as_flattened()]
                .concat();
        let (start, mut found) = (Instant::now(), None);
        let index = loop {
            ensure!(start.elapsed().as_secs() < 60, "tcps has not invited the connection");
            stream.write_all(b"?").and_then(|()| stream.read_exact(&mut [0]))?;
            match found {
                Some(index) if self.byte(SLOTS + 64 * index)? == INVITED => break index,
                Some(_) => {}
                None => {
                    found = (0..960).find(|index| self.is_offered(*index, &tuple).unwrap_or(false));
                    found.map_or(Ok(()), |index| self.set_state(index, WILLING))?;
                }
            }
        };

        let (sent, received) = freeze(&stream)?;
        // In repair mode, it closes without a word.
        drop(stream);
        let mut socket =
            RingSocket { module: self, index, starts: [sent, received], written: 0, read: 0 };
        self.memory.write_slice(&[0; 16 << 10], GuestAddress(BLOCK))?;
        for word in [TX_END, TX_ACKED, TX_SENT] {
            socket.set(word, sent)?;
        }
        socket.set(RX_RECEIVED, received).and_then(|()| socket.set(MSS, 1448))?;
        socket.post()?;
        self.memory.write_obj(BLOCK, GuestAddress(SLOTS + 64 * index + 40))?;
        self.set_state(index, READY)?;
        wait_until("the move", 30, || Ok(self.byte(SLOTS + 64 * index)? == RUNNING))?;
        Ok(socket)
    }

    fn is_offered(&self, index: u64, tuple: &[u8]) -> Result<bool> {
        let mut own = [0; 36];
        self.memory.read_slice(&mut own, GuestAddress(SLOTS + 64 * index + 4))?;
        Ok(self.byte(SLOTS + 64 * index)? == OFFERED && own == tuple)
    }

    fn set_state(&self, index: u64, state: u8) -> Result<()> {
        self.memory.store(state, GuestAddress(SLOTS + 64 * index + 1), Release)?;
        self.tell(index)
    }

    fn byte(&self, address: u64) -> Result<u8> {
        Ok(self.memory.load(GuestAddress(address), Acquire)?)
    }
}

/// Puts a socket that has no bytes on their way in repair mode. Returns its next numbers, to send and to receive.
fn freeze(stream: &TcpStream) -> Result<(u32, u32)> {
    let (fd, mut len) = (stream.as_raw_fd(), 4);
    let set = |option: i32, value: i32| {
        // SAFETY: the kernel reads one `int`.
        Errno::result(unsafe {
            libc::setsockopt(fd, libc::IPPROTO_TCP, option, (&raw const value).cast(), 4)
        })
    };
    set(libc::TCP_REPAIR, 1)?;
    let mut next = |queue: i32| {
        let mut seq = 0u32;
        set(libc::TCP_REPAIR_QUEUE, queue)?;
        // SAFETY: the kernel writes one `int`.
        let result = unsafe {
            libc::getsockopt(
                fd,
                libc::IPPROTO_TCP,
                libc::TCP_QUEUE_SEQ,
                (&raw mut seq).cast(),
                &mut len,
            )
        };
        Errno::result(result).map(|_| seq)
    };
    Ok((next(2)?, next(1)?))
}

pub struct RingSocket<'m> {
    module: &'m Module,
    pub index: u64,
    /// The first sequence numbers of the transmit and the receive ring, and the bytes since.
    starts: [u32; 2],
    written: u32,
    read: u32,
}

impl RingSocket<'_> {
    /// Sends `bytes`, and returns as many that have come. It fails after `limit` without progress.
    pub fn exchange(&mut self, bytes: &[u8], limit: Duration) -> Result<Vec<u8>> {
        let (mut sent, mut got, mut heard) = (0, Vec::new(), Instant::now());
        while got.len() < bytes.len() {
            let before = (sent, got.len());
            sent += self.write(&bytes[sent..])?;
            self.read(&mut got)?;
            if before == (sent, got.len()) {
                ensure!(heard.elapsed() < limit, "the connection hangs");
                std::thread::yield_now();
            } else {
                heard = Instant::now();
            }
        }
        Ok(got)
    }

    fn write(&mut self, bytes: &[u8]) -> Result<usize> {
        let held = self.written.wrapping_sub(self.get(TX_ACKED)?.wrapping_sub(self.starts[0]));
        let room = ((PIECES - 1) * PIECE).checked_sub(held).context("too much is acknowledged")?;
        let len = (bytes.len() as u32).min(room).min(PIECE - self.written % PIECE);
        if len > 0 {
            self.module.memory.write_slice(&bytes[..len as usize], place(0, self.written))?;
            self.describe(0, self.written / PIECE)?;
            self.set(TX_COUNT, self.written / PIECE + 1)?;
            self.written += len;
            self.set(TX_END, self.starts[0].wrapping_add(self.written))?;
            self.module.tell(self.index)?;
        }
        Ok(len as usize)
    }

    fn read(&mut self, to: &mut Vec<u8>) -> Result<()> {
        let unread = self.get(RX_RECEIVED)?.wrapping_sub(self.starts[1]).wrapping_sub(self.read);
        let len = unread.min(PIECE - self.read % PIECE);
        if len > 0 {
            self.module.memory.write_all_volatile_to(place(1, self.read), to, len as usize)?;
            self.read += len;
            self.post().and_then(|()| self.module.tell(self.index))?;
        }
        Ok(())
    }

    /// Gives tcps all pieces that are free.
    fn post(&mut self) -> Result<()> {
        let count = self.read / PIECE + PIECES;
        (self.get(RX_COUNT)?.min(count)..count).try_for_each(|number| self.describe(1, number))?;
        self.set(RX_READ, self.starts[1].wrapping_add(self.read))?;
        self.set(RX_COUNT, count)?;
        self.set(RX_END, self.starts[1].wrapping_add(count * PIECE))
    }

    fn describe(&self, ring: usize, number: u32) -> Result<()> {
        let (table, size) = [(8192, 512), (4096, 256)][ring];
        let seq = self.starts[ring].wrapping_add(number * PIECE);
        let entry = [place(ring, number * PIECE).0, u64::from(PIECE) << 32 | u64::from(seq)];
        Ok(self
            .module
            .memory
            .write_obj(entry, GuestAddress(BLOCK + table + 16 * u64::from(number % size)))?)
    }

    fn get(&self, word: u64) -> Result<u32> {
        Ok(self.module.memory.load(GuestAddress(BLOCK + 4 * word), Acquire)?)
    }

    fn set(&self, word: u64, value: u32) -> Result<()> {
        Ok(self.module.memory.store(value, GuestAddress(BLOCK + 4 * word), Release)?)
    }
}

/// Where a ring has the byte that is `offset` from its first.
fn place(ring: usize, offset: u32) -> GuestAddress {
    GuestAddress(PAGES[ring] + u64::from(offset % (PIECES * PIECE)))
}
