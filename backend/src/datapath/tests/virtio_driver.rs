//! A guest's side of a real pair of rings, in a memory file.

use std::fs::File;
use std::os::unix::fs::FileExt;

use nix::sys::memfd::{MFdFlags, memfd_create};
use virtio_bindings::virtio_ring::{
    VIRTIO_RING_F_EVENT_IDX, VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE,
};
use vm_memory::{FileOffset, GuestAddress, GuestMemoryMmap};
use vmm_sys_util::event::{EventFlag, new_event_consumer_and_notifier};

use crate::dev::queue::Device;
use crate::dev::virtio::memory::Memory;
use crate::dev::virtio::net::{self, FEATURES};
use crate::dev::virtio::ring::{MAX_DESCRIPTORS, RingSetup};

pub const SIZE: u16 = 256;
const BUFFER: u64 = 2048;
/// A ring's descriptors, available ring, used ring and buffers. The last buffer ends with the ring's memory.
const PARTS: [u64; 4] = [0, 4096, 8192, 12288];
const RING: u64 = PARTS[3] + BUFFER * SIZE as u64;

/// Regions by their start and their length, each at the same offset in the file.
pub fn map(file: &File, regions: &[(u64, u64)]) -> GuestMemoryMmap {
    let region = |&(start, len): &(u64, u64)| {
        (GuestAddress(start), len as usize, Some(FileOffset::new(file.try_clone().unwrap(), start)))
    };
    GuestMemoryMmap::from_ranges_with_files(regions.iter().map(region)).unwrap()
}

pub fn ring_setup(size: u16, [descriptors, available, used]: [u64; 3]) -> RingSetup {
    let (kick, _) = new_event_consumer_and_notifier(EventFlag::NONBLOCK).unwrap();
    RingSetup { size, descriptors, available, used, kick, call: None, enabled: true }
}

pub struct VirtioDriver {
    file: File,
    /// The chains and the descriptors that it has sent, and the buffers that it has read.
    chains: u16,
    descriptors: u16,
    read: u16,
}

impl VirtioDriver {
    /// It has no buffers to receive in before [`refill`](Self::refill).
    pub fn new() -> (Self, Device) {
        let file = File::from(memfd_create("guest", MFdFlags::MFD_CLOEXEC).unwrap());
        file.set_len(2 * RING).unwrap();
        let (mut memory, driver) =
            (Memory::default(), Self { file, chains: 0, descriptors: 0, read: 0 });
        memory.update(&map(&driver.file, &[(0, 2 * RING)])).unwrap();
        for slot in 0..SIZE {
            driver.describe(0, slot, BUFFER, VRING_DESC_F_WRITE);
            driver.write(PARTS[1] + 4 + 2 * u64::from(slot), &slot.to_le_bytes());
        }
        let rings = [0, RING].map(|base| {
            let [descriptors, available, used, _] = PARTS.map(|part| base + part);
            ring_setup(SIZE, [descriptors, available, used])
        });
        (driver, net::device(memory, FEATURES & !(1 << VIRTIO_RING_F_EVENT_IDX), rings).unwrap())
    }

    pub fn refill(&self) {
        self.write(PARTS[1] + 2, &self.used(0).wrapping_add(SIZE).to_le_bytes());
    }

    /// The chains that it has sent and not got back.
    pub fn outstanding(&self) -> u16 {
        self.chains.wrapping_sub(self.used(RING))
    }

    /// Sends a virtio header and a frame, cut into descriptors of `piece` bytes.
    pub fn send(&mut self, header: [u8; 12], frame: &[u8], piece: usize) {
        let (bytes, head) = ([&header, frame].concat(), self.descriptors % SIZE);
        for (index, piece_bytes) in bytes.chunks(piece).enumerate() {
            let (slot, is_last) = (self.descriptors % SIZE, (index + 1) * piece >= bytes.len());
            let end = RING + PARTS[3] + BUFFER * (u64::from(slot) + 1);
            self.write(end - piece_bytes.len() as u64, piece_bytes);
            self.describe(
                RING,
                slot,
                piece_bytes.len() as u64,
                if is_last { 0 } else { VRING_DESC_F_NEXT },
            );
            self.descriptors = self.descriptors.wrapping_add(1);
        }
        self.write(RING + PARTS[1] + 4 + 2 * u64::from(self.chains % SIZE), &head.to_le_bytes());
        self.chains = self.chains.wrapping_add(1);
        self.write(RING + PARTS[1] + 2, &self.chains.to_le_bytes());
    }

    /// Points every transmit slot at one indirect table, whose descriptors have `len` bytes each.
    pub fn with_long_chains(self, len: u32) -> Self {
        self.share_table(RING, |_| len, 0);
        self
    }

    /// The same for every receive slot. Only the table's last descriptor has room.
    pub fn with_empty_buffers(self) -> Self {
        self.share_table(0, |is_last| if is_last { BUFFER as u32 } else { 0 }, VRING_DESC_F_WRITE);
        self
    }

    pub fn send_all_again(&mut self) {
        self.chains = self.used(RING).wrapping_add(SIZE);
        self.write(RING + PARTS[1] + 2, &self.chains.to_le_bytes());
    }

    /// The frames that have come since the last call.
    pub fn receive(&mut self) -> Vec<Vec<u8>> {
        let mut frames = Vec::new();
        while self.read != self.used(0) {
            let first = self.next_buffer();
            let rest = (1..first[10]).flat_map(|_| self.next_buffer());
            frames.push(first[12..].iter().copied().chain(rest).collect());
        }
        frames
    }

    fn share_table(&self, ring: u64, len: impl Fn(bool) -> u32, flags: u32) {
        let (table, count) = (ring + PARTS[3], MAX_DESCRIPTORS as u64);
        let write =
            |at: u64, words: [u64; 2]| self.write(at, words.map(u64::to_le_bytes).as_flattened());
        for next in 1..=count {
            let flags = flags | if next < count { VRING_DESC_F_NEXT } else { 0 };
            let rest = u64::from(len(next == count)) | u64::from(flags) << 32 | next << 48;
            write(table + 16 * (next - 1), [table + 16 * count, rest]);
        }
        for slot in 0..u64::from(SIZE) {
            write(ring + 16 * slot, [table, (16 * count) | u64::from(VRING_DESC_F_INDIRECT) << 32]);
        }
    }

    fn next_buffer(&mut self) -> Vec<u8> {
        let entry = self.bytes(PARTS[2] + 4 + 8 * u64::from(self.read % SIZE), 8);
        self.read = self.read.wrapping_add(1);
        self.bytes(
            PARTS[3] + BUFFER * u64::from(entry[0]),
            u16::from_le_bytes([entry[4], entry[5]]).into(),
        )
    }

    fn used(&self, ring: u64) -> u16 {
        u16::from_le_bytes(self.bytes(ring + PARTS[2] + 2, 2).try_into().unwrap())
    }

    /// The descriptor has the last `len` bytes of its buffer.
    fn describe(&self, ring: u64, slot: u16, len: u64, flags: u32) {
        let start = ring + PARTS[3] + BUFFER * (u64::from(slot) + 1) - len;
        let words = [start, len | u64::from(flags) << 32 | u64::from((slot + 1) % SIZE) << 48];
        self.write(ring + 16 * u64::from(slot), words.map(u64::to_le_bytes).as_flattened());
    }

    fn bytes(&self, at: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.file.read_exact_at(&mut bytes, at).map(|()| bytes).unwrap()
    }

    fn write(&self, at: u64, bytes: &[u8]) {
        self.file.write_all_at(bytes, at).unwrap();
    }
}
