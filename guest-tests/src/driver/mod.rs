//! A vhost-user frontend that plays the virtio-net driver.

mod frontend;
pub mod module;

use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::atomic::{Ordering, fence};

use anyhow::{Result, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};
use vhost::vhost_user::Frontend;
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_net::*;
use virtio_bindings::virtio_ring::{VRING_DESC_F_WRITE, VRING_USED_F_NO_NOTIFY};
use vm_memory::{Bytes, FileOffset, GuestAddress, GuestMemoryMmap};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};

use crate::tap::{HEADER_LEN, MAX_FRAME};

pub const PLAIN: u64 = 1 << VIRTIO_F_VERSION_1;
pub const OFFLOADS: u64 = PLAIN
    | 1 << VIRTIO_NET_F_MRG_RXBUF
    | 1 << VIRTIO_NET_F_CSUM
    | 1 << VIRTIO_NET_F_HOST_TSO4
    | 1 << VIRTIO_NET_F_HOST_TSO6
    | 1 << VIRTIO_NET_F_HOST_ECN
    | 1 << VIRTIO_NET_F_GUEST_CSUM
    | 1 << VIRTIO_NET_F_GUEST_TSO4
    | 1 << VIRTIO_NET_F_GUEST_TSO6
    | 1 << VIRTIO_NET_F_GUEST_ECN;
/// UDP segmentation, in both directions.
pub const LARGE_DATAGRAMS: u64 =
    1 << VIRTIO_NET_F_HOST_USO | 1 << VIRTIO_NET_F_GUEST_USO4 | 1 << VIRTIO_NET_F_GUEST_USO6;

const RX: usize = 0;
const TX: usize = 1;
pub const SIZES: [u16; 2] = [1024, 256];
/// Each descriptor has one buffer for good.
const BUFFER_LENS: [u64; 2] = [4096, MAX_FRAME as u64];
/// Each ring has this much memory: descriptors, available ring, used ring and buffers, at these offsets.
const RING_SPACE: u64 = 32 << 20;
const AVAILABLE: u64 = 16 << 10;
const USED: u64 = 32 << 10;
const BUFFERS: u64 = 64 << 10;

struct Ring {
    base: u64,
    offered: u16,
    announced: u16,
    seen: u16,
    kick: EventFd,
    call: EventFd,
}

/// A descriptor as the driver writes it: address, length, flags and next.
pub type Descriptor = (u64, u32, u16, u16);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Style {
    Plain,
    /// It does without the features that the backend lacks.
    Lenient,
    /// The same, and it waits for the backend to connect.
    Listening,
    /// With that VMM's protocol features and replies, and its base of the available index.
    CloudHypervisor,
}

#[derive(Clone, Copy)]
pub struct Setup {
    pub features: u64,
    /// All are enabled. Only those that are [used](Driver::use_pair) get buffers.
    pub pairs: usize,
    pub style: Style,
}

pub struct Driver {
    socket: PathBuf,
    setup: Setup,
    frontend: Option<Frontend>,
    has_connected: bool,
    /// The rings' region, and a small one right behind it.
    pub memory: GuestMemoryMmap,
    pub file: File,
    rings: Vec<Ring>,
    /// The first ring of the pair in use.
    pair: usize,
}

impl Driver {
    pub fn connect(socket: &Path, features: u64) -> Result<Self> {
        Self::open(socket, Setup { features, pairs: 1, style: Style::Plain })
    }

    pub fn open(socket: &Path, setup: Setup) -> Result<Self> {
        let (file, len) = (
            File::from(memfd_create("guest", MFdFlags::MFD_CLOEXEC)?),
            2 * setup.pairs as u64 * RING_SPACE,
        );
        file.set_len(len + 4096)?;
        let region = |start, len| {
            anyhow::Ok((
                GuestAddress(start),
                len as usize,
                Some(FileOffset::new(file.try_clone()?, start)),
            ))
        };
        let ring = |index| {
            let event = || EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC);
            anyhow::Ok(Ring {
                base: index * RING_SPACE,
                offered: 0,
                announced: 0,
                seen: 0,
                kick: event()?,
                call: event()?,
            })
        };
        let mut driver = Self {
            socket: socket.to_owned(),
            setup,
            frontend: None,
            has_connected: false,
            memory: GuestMemoryMmap::from_ranges_with_files([region(0, len)?, region(len, 4096)?])?,
            rings: (0..2 * setup.pairs as u64).map(ring).collect::<Result<_>>()?,
            file,
            pair: 0,
        };
        driver.use_pair(0)?;
        driver.reconnect().map(|()| driver)
    }

    /// Whether the backend has agreed to take large, unfinished frames.
    pub fn has_offloads(&self) -> bool {
        self.setup.features & 1 << VIRTIO_NET_F_HOST_TSO4 != 0
    }

    /// Sends and receives on this pair from now on.
    pub fn use_pair(&mut self, pair: usize) -> Result<()> {
        self.pair = 2 * pair;
        let ring = &self.rings[self.pair + RX];
        for index in ring.offered.wrapping_sub(ring.seen)..SIZES[RX] {
            let buffer = self.buffer(self.pair + RX, index).0;
            self.offer(
                self.pair + RX,
                (buffer, BUFFER_LENS[RX] as u32, VRING_DESC_F_WRITE as u16, 0),
            )?;
        }
        self.kick()
    }

    /// Where the transmit ring has its descriptors, its available index, and the frame that was sent last.
    pub fn transmit_addresses(&self) -> [GuestAddress; 3] {
        let ring = &self.rings[self.pair + TX];
        let last = self.buffer(self.pair + TX, ring.offered.wrapping_sub(1));
        [GuestAddress(ring.base), GuestAddress(ring.base + AVAILABLE + 2), last]
    }

    /// Offers again, as they are, all the frames that the backend has given back. Each place in
    /// the ring must have had one. Returns how many they were.
    pub fn send_all_again(&mut self) -> Result<u16> {
        let offered = self.used_index(self.pair + TX)?.wrapping_add(SIZES[TX]);
        let before = std::mem::replace(&mut self.rings[self.pair + TX].offered, offered);
        self.kick().map(|()| offered.wrapping_sub(before))
    }

    fn clear_rings(&mut self) -> Result<()> {
        for ring in &mut self.rings {
            self.memory.write_slice(&[0; BUFFERS as usize], GuestAddress(ring.base))?;
            (ring.offered, ring.announced, ring.seen) = (0, 0, 0);
        }
        Ok(())
    }

    pub fn can_send(&self) -> Result<bool> {
        Ok(self.rings[self.pair + TX].offered.wrapping_sub(self.used_index(self.pair + TX)?)
            < SIZES[TX])
    }

    /// Whether the backend has given back all that was sent.
    pub fn is_idle(&self) -> Result<bool> {
        Ok(self.rings[self.pair + TX].offered == self.used_index(self.pair + TX)?)
    }

    /// Offers a frame with its virtio header, if [`can_send`](Self::can_send).
    pub fn send(&mut self, frame: &[u8]) -> Result<()> {
        let buffer = self.buffer(self.pair + TX, self.rings[self.pair + TX].offered);
        self.memory.write_slice(frame, buffer)?;
        self.offer(self.pair + TX, (buffer.0, frame.len() as u32, 0, 0))
    }

    /// Offers any descriptor at all to the transmit ring.
    pub fn send_descriptor(&mut self, descriptor: Descriptor) -> Result<()> {
        self.offer(self.pair + TX, descriptor)
    }

    /// Reads the next frame with its virtio header into `frame`, if there is one.
    pub fn receive(&mut self, frame: &mut Vec<u8>) -> Result<bool> {
        frame.clear();
        let published = self.used_index(self.pair + RX)?;
        let mut buffers = usize::from(published != self.rings[self.pair + RX].seen);
        while buffers > 0 {
            let Ring { base, seen, .. } = self.rings[self.pair + RX];
            ensure!(seen != published, "a frame's buffers were not published together");
            let [id, len]: [u32; 2] = self
                .memory
                .read_obj(GuestAddress(base + USED + 4 + 8 * u64::from(seen % SIZES[RX])))?;
            ensure!(id == u32::from(seen % SIZES[RX]), "buffers were used out of order");
            let start = frame.len();
            self.memory.write_all_volatile_to(
                self.buffer(self.pair + RX, seen),
                frame,
                len as usize,
            )?;
            if start == 0 {
                buffers = u16::from_le_bytes([frame[HEADER_LEN - 2], frame[HEADER_LEN - 1]]).into();
                ensure!(buffers > 0, "a frame claims to have no buffers");
            }
            buffers -= 1;
            // The descriptor and its place in the available ring are as they were.
            self.rings[self.pair + RX].seen = seen.wrapping_add(1);
            self.rings[self.pair + RX].offered = self.rings[self.pair + RX].offered.wrapping_add(1);
        }
        Ok(!frame.is_empty())
    }

    /// Publishes what was offered, and kicks if the backend wants that.
    pub fn kick(&mut self) -> Result<()> {
        for ring in self.rings.iter_mut().filter(|ring| ring.announced != ring.offered) {
            ring.announced = ring.offered;
            self.memory.store(
                ring.offered,
                GuestAddress(ring.base + AVAILABLE + 2),
                Ordering::Release,
            )?;
            fence(Ordering::SeqCst);
            let flags: u16 = self.memory.load(GuestAddress(ring.base + USED), Ordering::Relaxed)?;
            if u32::from(flags) & VRING_USED_F_NO_NOTIFY == 0 {
                ring.kick.write(1)?;
            }
        }
        Ok(())
    }

    /// The descriptors on which the receive and the transmit ring interrupt.
    pub fn interrupts(&self) -> [BorrowedFd<'_>; 2] {
        // SAFETY: the rings own them for as long as they are borrowed.
        [RX, TX].map(|ring| unsafe {
            BorrowedFd::borrow_raw(self.rings[self.pair + ring].call.as_raw_fd())
        })
    }

    /// Call it before looking at the rings.
    pub fn acknowledge_interrupts(&self) {
        self.rings.iter().for_each(|ring| drop(ring.call.read()));
    }

    fn used_index(&self, ring: usize) -> Result<u16> {
        Ok(self.memory.load(GuestAddress(self.rings[ring].base + USED + 2), Ordering::Acquire)?)
    }

    fn buffer(&self, ring: usize, position: u16) -> GuestAddress {
        GuestAddress(
            self.rings[ring].base
                + BUFFERS
                + u64::from(position % SIZES[ring % 2]) * BUFFER_LENS[ring % 2],
        )
    }

    fn offer(&mut self, index: usize, (address, len, flags, next): Descriptor) -> Result<()> {
        let ring = &mut self.rings[index];
        let slot = ring.offered % SIZES[index % 2];
        let words = [address, u64::from(len) | u64::from(flags) << 32 | u64::from(next) << 48];
        self.memory.write_obj(words, GuestAddress(ring.base + 16 * u64::from(slot)))?;
        self.memory
            .write_obj(slot, GuestAddress(ring.base + AVAILABLE + 4 + 2 * u64::from(slot)))?;
        ring.offered = ring.offered.wrapping_add(1);
        Ok(())
    }
}
