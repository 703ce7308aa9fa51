//! A vhost-user frontend that plays the virtio-net driver.

use std::fs::File;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::path::Path;
use std::sync::atomic::{Ordering, fence};

use anyhow::{Result, ensure};
use nix::sys::memfd::{MFdFlags, memfd_create};
use vhost::vhost_user::{
    Frontend, VhostUserFrontend, VhostUserProtocolFeatures, VhostUserVirtioFeatures,
};
use vhost::{VhostBackend, VhostUserMemoryRegionInfo, VringConfigData};
use virtio_bindings::virtio_config::VIRTIO_F_VERSION_1;
use virtio_bindings::virtio_net::*;
use virtio_bindings::virtio_ring::{VRING_DESC_F_WRITE, VRING_USED_F_NO_NOTIFY};
use vm_memory::{Bytes, FileOffset, GuestAddress, GuestMemoryBackend, GuestMemoryMmap};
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

const RX: usize = 0;
const TX: usize = 1;
const SIZES: [u16; 2] = [1024, 256];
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

pub struct Driver {
    frontend: Frontend,
    memory: GuestMemoryMmap,
    rings: [Ring; 2],
}

impl Driver {
    pub fn connect(socket: &Path, features: u64) -> Result<Self> {
        let file = File::from(memfd_create("guest", MFdFlags::MFD_CLOEXEC)?);
        file.set_len(2 * RING_SPACE)?;
        let region = (GuestAddress(0), 2 * RING_SPACE as usize, Some(FileOffset::new(file, 0)));
        let ring = |base| {
            let event = || EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC);
            anyhow::Ok(Ring {
                base,
                offered: 0,
                announced: 0,
                seen: 0,
                kick: event()?,
                call: event()?,
            })
        };
        let mut driver = Self {
            frontend: Frontend::connect(socket, 2)?,
            memory: GuestMemoryMmap::from_ranges_with_files([region])?,
            rings: [ring(0)?, ring(RING_SPACE)?],
        };
        for index in 0..SIZES[RX] {
            driver.offer(
                RX,
                (driver.buffer(RX, index).0, BUFFER_LENS[RX] as u32, VRING_DESC_F_WRITE as u16, 0),
            )?;
        }
        driver.negotiate(features)?;
        driver.kick()?;
        Ok(driver)
    }

    fn negotiate(&mut self, features: u64) -> Result<()> {
        let Self { frontend, memory, rings } = self;
        frontend.set_owner()?;
        ensure!(frontend.get_features()? & features == features, "the backend lacks a feature");
        frontend.get_protocol_features()?;
        frontend.set_protocol_features(VhostUserProtocolFeatures::empty())?;
        frontend.set_features(features | VhostUserVirtioFeatures::PROTOCOL_FEATURES.bits())?;
        let regions: Result<Vec<_>, _> =
            memory.iter().map(VhostUserMemoryRegionInfo::from_guest_region).collect();
        let regions = regions?;
        frontend.set_mem_table(&regions)?;
        for (index, ring) in rings.iter().enumerate() {
            let (start, size) = (regions[0].userspace_addr + ring.base, SIZES[index]);
            let addresses = VringConfigData {
                queue_max_size: size,
                queue_size: size,
                flags: 0,
                desc_table_addr: start,
                avail_ring_addr: start + AVAILABLE,
                used_ring_addr: start + USED,
                log_addr: None,
            };
            frontend.set_vring_num(index, size)?;
            frontend.set_vring_base(index, 0)?;
            frontend.set_vring_addr(index, &addresses)?;
            frontend.set_vring_call(index, &ring.call)?;
            frontend.set_vring_kick(index, &ring.kick)?;
            frontend.set_vring_enable(index, true)?;
        }
        // Its answer shows that the backend has handled all of the above.
        frontend.get_features()?;
        Ok(())
    }

    pub fn can_send(&self) -> Result<bool> {
        Ok(self.rings[TX].offered.wrapping_sub(self.used_index(TX)?) < SIZES[TX])
    }

    /// Whether the backend has given back all that was sent.
    pub fn is_idle(&self) -> Result<bool> {
        Ok(self.rings[TX].offered == self.used_index(TX)?)
    }

    /// Offers a frame with its virtio header, if [`can_send`](Self::can_send).
    pub fn send(&mut self, frame: &[u8]) -> Result<()> {
        let buffer = self.buffer(TX, self.rings[TX].offered);
        self.memory.write_slice(frame, buffer)?;
        self.offer(TX, (buffer.0, frame.len() as u32, 0, 0))
    }

    /// Offers any descriptor at all to the transmit ring.
    pub fn send_descriptor(&mut self, descriptor: Descriptor) -> Result<()> {
        self.offer(TX, descriptor)
    }

    /// Reads the next frame with its virtio header into `frame`, if there is one.
    pub fn receive(&mut self, frame: &mut Vec<u8>) -> Result<bool> {
        frame.clear();
        let published = self.used_index(RX)?;
        let mut buffers = usize::from(published != self.rings[RX].seen);
        while buffers > 0 {
            let Ring { base, seen, .. } = self.rings[RX];
            ensure!(seen != published, "a frame's buffers were not published together");
            let [id, len]: [u32; 2] = self
                .memory
                .read_obj(GuestAddress(base + USED + 4 + 8 * u64::from(seen % SIZES[RX])))?;
            ensure!(id == u32::from(seen % SIZES[RX]), "buffers were used out of order");
            let start = frame.len();
            self.memory.write_all_volatile_to(self.buffer(RX, seen), frame, len as usize)?;
            if start == 0 {
                buffers = u16::from_le_bytes([frame[HEADER_LEN - 2], frame[HEADER_LEN - 1]]).into();
                ensure!(buffers > 0, "a frame claims to have no buffers");
            }
            buffers -= 1;
            // The descriptor and its place in the available ring are as they were.
            self.rings[RX].seen = seen.wrapping_add(1);
            self.rings[RX].offered = self.rings[RX].offered.wrapping_add(1);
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
        self.rings.each_ref().map(|ring| unsafe { BorrowedFd::borrow_raw(ring.call.as_raw_fd()) })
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
            self.rings[ring].base + BUFFERS + u64::from(position % SIZES[ring]) * BUFFER_LENS[ring],
        )
    }

    fn offer(&mut self, index: usize, (address, len, flags, next): Descriptor) -> Result<()> {
        let ring = &mut self.rings[index];
        let slot = ring.offered % SIZES[index];
        let words = [address, u64::from(len) | u64::from(flags) << 32 | u64::from(next) << 48];
        self.memory.write_obj(words, GuestAddress(ring.base + 16 * u64::from(slot)))?;
        self.memory
            .write_obj(slot, GuestAddress(ring.base + AVAILABLE + 4 + 2 * u64::from(slot)))?;
        ring.offered = ring.offered.wrapping_add(1);
        Ok(())
    }
}
