//! A split virtqueue, from the device's side (virtio 1.2, section 2.7).
//!
//! Buffers are used in the order that they were offered, so one position serves for both the
//! available and the used ring, and the used index in guest memory is all the state there is. Every
//! value is read from the guest once, and checked before it is used. virtio-queue's own accessors
//! publish one element at a time and log what a guest provokes, so it only holds a ring's set-up.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU16, Ordering, fence};
use std::sync::{Arc, OnceLock};

use nix::errno::Errno;
use virtio_bindings::virtio_ring::{
    VRING_AVAIL_F_NO_INTERRUPT, VRING_DESC_F_WRITE, VRING_USED_F_NO_NOTIFY,
};
use virtio_queue::desc::split::Descriptor;
use vmm_sys_util::event::{EventConsumer, EventNotifier};

use super::memory::Memory;
use crate::dev::queue::Fault;
use crate::dev::span::prefetch;

pub const MAX_RING_SIZE: u16 = 1024;
/// The most descriptors that one frame may take, in all of its chains.
pub const MAX_DESCRIPTORS: usize = 2 * MAX_RING_SIZE as usize;

/// The most chains that are read before their turn.
const AHEAD: usize = 64;

const CUT_SHORT: Fault = "a memory file was cut short";
const OUTSIDE: Fault = "a buffer is outside guest memory";
const TOO_LONG: Fault = "a descriptor chain loops, or is too long";
pub const MISPLACED: Fault = "a ring is misaligned or outside guest memory";
pub const CALL_BLOCKS: Fault = "a call descriptor blocks";

/// A range of a ring's memory.
#[derive(Clone, Copy)]
pub struct Buffer {
    pub start: *mut u8,
    pub len: usize,
}

// SAFETY: it is only an address, which nothing follows without an `unsafe` block of its own.
unsafe impl Send for Buffer {}

/// A chain that was read ahead. Its flags are `u16::MAX` unless its first descriptor is sound.
#[derive(Clone, Copy)]
struct Chain {
    start: *mut u8,
    len: u32,
    head: u16,
    flags: u16,
}

/// A table of descriptors.
#[derive(Clone, Copy)]
enum Table {
    Mapped(*const u8),
    /// It starts at this guest address, and lies in no one region.
    Split(u64),
}

pub struct RingSetup {
    pub size: u16,
    pub descriptors: u64,
    pub available: u64,
    pub used: u64,
    pub kick: EventConsumer,
    pub call: Option<EventNotifier>,
    pub enabled: bool,
}

pub struct Ring {
    /// All pointers lead into this.
    memory: Memory,
    /// What the driver has done wrong, on this ring or on the other of its pair.
    fault: Arc<OnceLock<Fault>>,
    descriptors: *const u8,
    available: *mut u16,
    used: *mut u16,
    size: u16,
    event_index: bool,
    /// The available index, as last read.
    offered: u16,
    /// The first chain that is not taken, not completed, not published, and not announced.
    taken: u16,
    completed: u16,
    published: u16,
    announced: u16,
    /// The next `known` chains, by their position.
    ahead: [Chain; AHEAD],
    known: u16,
    /// An interrupt may have been missed while the ring had no device.
    is_new: bool,
    kick: EventConsumer,
    call: Option<EventNotifier>,
}

// SAFETY: the pointers lead into shared mappings, which any thread may use.
unsafe impl Send for Ring {}

impl Ring {
    pub fn new(
        memory: Memory,
        setup: RingSetup,
        event_index: bool,
        fault: Arc<OnceLock<Fault>>,
    ) -> Result<Self, Fault> {
        let size = usize::from(setup.size);
        assert!(size.is_power_of_two(), "virtio-queue allows no other size");
        let find = |address: u64, len: usize, align: usize| {
            let start =
                memory.find(address, len).filter(|start| start.addr().is_multiple_of(align));
            start.ok_or(MISPLACED)
        };
        let mut ring = Self {
            descriptors: find(setup.descriptors, 16 * size, 16)?,
            available: find(setup.available, 6 + 2 * size, 2)?.cast(),
            used: find(setup.used, 6 + 8 * size, 4)?.cast(),
            size: setup.size,
            event_index,
            offered: 0,
            taken: 0,
            completed: 0,
            published: 0,
            announced: 0,
            ahead: [Chain { start: std::ptr::null_mut(), len: 0, head: 0, flags: u16::MAX }; AHEAD],
            known: 0,
            is_new: true,
            memory,
            fault,
            kick: setup.kick,
            call: setup.call,
        };
        let start = u16::from_le(ring.used_word(1).load(Ordering::Acquire));
        (ring.offered, ring.taken, ring.completed, ring.published) = (start, start, start, start);
        ring.announced = start;
        ring.silence_kicks();
        Ok(ring)
    }

    pub fn size(&self) -> u16 {
        self.size
    }

    pub fn memory(&self) -> &Memory {
        &self.memory
    }

    pub fn kick(&self) -> BorrowedFd<'_> {
        borrow(&self.kick)
    }

    /// Stops both rings of the pair, and returns the first reason.
    #[cold]
    pub fn fail(&self, fault: Fault) -> Fault {
        self.fault.get_or_init(|| if self.memory.is_cut() { CUT_SHORT } else { fault })
    }

    #[inline]
    pub fn has_failed(&self) -> bool {
        self.fault.get().is_some()
    }

    /// Whether the driver has offered anything, as far as is known.
    pub fn is_in_use(&self) -> bool {
        self.offered != 0 || self.taken != 0
    }

    /// Chains that are known to wait.
    #[inline]
    pub fn waiting(&self) -> u16 {
        self.offered.wrapping_sub(self.taken)
    }

    /// Looks for more chains. Returns whether there are any that were not known.
    #[inline]
    pub fn refresh(&mut self) -> Result<bool, Fault> {
        if self.has_failed() || self.memory.is_cut() {
            return Err(self.fail(CUT_SHORT));
        }
        let offered = u16::from_le(self.available_word(1).load(Ordering::Acquire));
        let in_use = offered.wrapping_sub(self.published);
        if in_use > self.size || in_use < self.taken.wrapping_sub(self.published) {
            return Err(self.fail("the available index jumped"));
        }
        Ok(std::mem::replace(&mut self.offered, offered) != offered)
    }

    /// Reads up to `count` of the next chains, shows `fetch` where each starts, and asks for their used
    /// elements. The guest's core has these lines, and asking for many at once overlaps the waits.
    #[inline]
    pub fn look_ahead(&mut self, count: u16, fetch: impl Fn(*const u8)) {
        let count = count.min(self.waiting()).min(AHEAD as u16);
        for ahead in self.known..count {
            let (head, position) = (self.head(ahead), self.taken.wrapping_add(ahead));
            // SAFETY: the table has `size` descriptors.
            let descriptor = unsafe { read_descriptor(self.descriptors, head & (self.size - 1)) };
            let (len, chain) = (descriptor.len(), &mut self.ahead[usize::from(position) % AHEAD]);
            match self.memory.find(descriptor.addr().0, len as usize).filter(|_| head < self.size) {
                Some(start) => {
                    fetch(start);
                    *chain = Chain { start, len, head, flags: descriptor.flags() };
                }
                None => chain.flags = u16::MAX,
            }
            if ahead % 8 == 0 {
                prefetch(self.used_element(position).cast(), true);
            }
        }
        self.known = self.known.max(count);
    }

    #[inline]
    pub fn has_looked_ahead(&self) -> bool {
        self.known > 0
    }

    /// The head and the buffer of the next chain, if that was read ahead and is one sound buffer.
    #[inline]
    pub fn next_single(&self, writable: bool) -> Option<(u16, Buffer)> {
        let Chain { start, len, head, flags } = self.ahead[usize::from(self.taken) % AHEAD];
        let wanted = if writable { VRING_DESC_F_WRITE as u16 } else { 0 };
        (self.known > 0 && flags == wanted).then_some((head, Buffer { start, len: len as usize }))
    }

    /// Adds to `buffers` those of the chain that is `ahead` from the next, and returns its head and
    /// its length. `buffers` must have room for [`MAX_DESCRIPTORS`].
    #[inline]
    pub fn walk(
        &self,
        ahead: u16,
        writable: bool,
        buffers: &mut Vec<Buffer>,
    ) -> Result<(u16, usize), Fault> {
        let head = self.head(ahead);
        let (mut table, mut table_len) = (Table::Mapped(self.descriptors), u32::from(self.size));
        let (mut index, mut total, mut nested) = (head, 0, false);
        loop {
            if u32::from(index) >= table_len {
                return Err("a descriptor's index is outside its table");
            }
            if buffers.len() == MAX_DESCRIPTORS {
                return Err(TOO_LONG);
            }
            let descriptor = match table {
                // SAFETY: the table was checked to have `table_len` descriptors.
                Table::Mapped(table) => unsafe { read_descriptor(table, index) },
                Table::Split(address) => self.read_split_descriptor(address, index)?,
            };
            let (address, len) = (descriptor.addr().0, descriptor.len() as usize);
            let start = self.memory.find(address, len);
            if descriptor.refers_to_indirect_table() {
                if std::mem::replace(&mut nested, true) {
                    return Err("an indirect table is nested");
                }
                if !len.is_multiple_of(16) || len / 16 > u16::MAX.into() {
                    return Err("an indirect table has an impossible length");
                }
                table = start.map_or(Table::Split(address), |start| Table::Mapped(start));
                (table_len, index) = (descriptor.len() / 16, 0);
                continue;
            }
            if descriptor.is_write_only() != writable {
                return Err("a buffer has the wrong direction");
            }
            match start {
                Some(start) => buffers.push(Buffer { start, len }),
                None => self.push_split_buffer(address, len, buffers)?,
            }
            total += len;
            if !descriptor.has_next() {
                return Ok((head, total));
            }
            index = descriptor.next();
        }
    }

    #[cold]
    fn read_split_descriptor(&self, table: u64, index: u16) -> Result<Descriptor, Fault> {
        let address = table.checked_add(16 * u64::from(index));
        let bytes = address.and_then(|address| self.memory.read::<16>(address)).ok_or(OUTSIDE)?;
        // SAFETY: the copy is one descriptor.
        Ok(unsafe { read_descriptor(bytes.as_ptr(), 0) })
    }

    /// Regions that are neighbours in the guest are not so here, so a buffer has a part in each.
    #[cold]
    fn push_split_buffer(
        &self,
        mut address: u64,
        mut left: usize,
        buffers: &mut Vec<Buffer>,
    ) -> Result<(), Fault> {
        while buffers.len() < MAX_DESCRIPTORS {
            let (start, len) = self.memory.find_start(address, left).ok_or(OUTSIDE)?;
            buffers.push(Buffer { start, len });
            if len == left {
                return Ok(());
            }
            (address, left) = (address.checked_add(len as u64).ok_or(OUTSIDE)?, left - len);
        }
        Err(TOO_LONG)
    }

    /// Takes the next chain, and prepares its used element.
    #[inline]
    pub fn take(&mut self, head: u16, written: u32) {
        let element = [u32::from(head).to_le(), written.to_le()];
        // SAFETY: the used ring has `size` elements behind two words, aligned to four.
        unsafe { self.used_element(self.taken).write_volatile(element) };
        (self.taken, self.known) = (self.taken.wrapping_add(1), self.known.saturating_sub(1));
    }

    /// Changes the length in the used element of a chain that is not completed, `back` before the next.
    pub fn rewrite(&self, back: u16, written: u32) {
        let element = self.used_element(self.taken.wrapping_sub(back)).cast::<u32>();
        // SAFETY: as in `take`.
        unsafe { element.add(1).write_volatile(written.to_le()) };
    }

    /// Lets the next [`publish`](Self::publish) return the oldest chains taken.
    #[inline]
    pub fn complete(&mut self, count: u16) {
        self.completed = self.completed.wrapping_add(count);
    }

    /// Returns the completed chains all at once.
    #[inline]
    pub fn publish(&mut self) {
        if self.published != self.completed && !self.has_failed() {
            self.published = self.completed;
            self.used_word(1).store(self.published.to_le(), Ordering::Release);
            self.mark_used();
        }
        if std::mem::take(&mut self.is_new) {
            self.interrupt();
        }
    }

    /// The chains published since the last [`announce`](Self::announce).
    #[inline]
    pub fn unannounced(&self) -> u16 {
        self.published.wrapping_sub(self.announced)
    }

    /// Interrupts the guest, if it wants to hear of what is published and has not seen it yet.
    #[inline]
    pub fn announce(&mut self) {
        let count =
            self.published.wrapping_sub(std::mem::replace(&mut self.announced, self.published));
        // The guest writes its wish and then reads the index; this is the other half of that.
        fence(Ordering::SeqCst);
        let wanted = if self.event_index {
            let event = u16::from_le(self.available_word(2 + self.size).load(Ordering::Relaxed));
            self.published.wrapping_sub(event).wrapping_sub(1) < count
        } else {
            let flags = u16::from_le(self.available_word(0).load(Ordering::Relaxed));
            u32::from(flags) & VRING_AVAIL_F_NO_INTERRUPT == 0
        };
        if wanted {
            self.interrupt();
        }
    }

    /// The VMM can make this write block. A signal then ends it; see `ppe/governor.rs`. The
    /// descriptor's own `notify` would try again.
    fn interrupt(&self) {
        // Any other error means a counter that is too full to add to, which is ringing already.
        if let Some(call) = self.call.as_ref().filter(|_| !self.has_failed())
            && nix::unistd::write(borrow(call), &1u64.to_ne_bytes()) == Err(Errno::EINTR)
        {
            self.fail(CALL_BLOCKS);
        }
    }

    /// Notes for a migration that a buffer has been written.
    #[inline]
    pub fn mark(&self, buffer: Buffer) {
        self.memory.mark(buffer.start, buffer.len);
    }

    #[inline]
    fn mark_used(&self) {
        self.memory.mark(self.used.cast(), 6 + 8 * usize::from(self.size));
    }

    /// Asks for a kick when a chain is added, and returns whether one has been added already.
    pub fn ask_for_kick(&mut self) -> Result<bool, Fault> {
        match self.event_index {
            true => {
                self.used_word(2 + 4 * self.size).store(self.offered.to_le(), Ordering::Relaxed)
            }
            false => self.used_word(0).store(0, Ordering::Relaxed),
        }
        self.mark_used();
        fence(Ordering::SeqCst);
        self.refresh()
    }

    /// With an event index there is nothing to do: the guest kicks only when it passes the index.
    pub fn silence_kicks(&mut self) {
        if !self.event_index {
            self.used_word(0).store((VRING_USED_F_NO_NOTIFY as u16).to_le(), Ordering::Relaxed);
            self.mark_used();
        }
    }

    #[inline]
    fn used_element(&self, position: u16) -> *mut [u32; 2] {
        self.used.wrapping_add(2 + 4 * usize::from(position & (self.size - 1))).cast()
    }

    #[inline]
    fn head(&self, ahead: u16) -> u16 {
        let slot = self.taken.wrapping_add(ahead) & (self.size - 1);
        u16::from_le(self.available_word(2 + slot).load(Ordering::Relaxed))
    }

    #[inline]
    fn available_word(&self, index: u16) -> &AtomicU16 {
        debug_assert!(index <= 2 + self.size);
        // SAFETY: `new` checked that the ring is mapped and aligned for 3 + size words.
        unsafe { AtomicU16::from_ptr(self.available.add(index.into())) }
    }

    #[inline]
    fn used_word(&self, index: u16) -> &AtomicU16 {
        debug_assert!(index <= 2 + 4 * self.size);
        // SAFETY: `new` checked that the ring is mapped and aligned for 3 + 4 × size words.
        unsafe { AtomicU16::from_ptr(self.used.add(index.into())) }
    }
}

fn borrow(event: &impl AsRawFd) -> BorrowedFd<'_> {
    // SAFETY: an event owns its descriptor for as long as it is borrowed.
    unsafe { BorrowedFd::borrow_raw(event.as_raw_fd()) }
}

/// # Safety
/// `table` must have more than `index` descriptors. It need not be aligned.
#[inline]
unsafe fn read_descriptor(table: *const u8, index: u16) -> Descriptor {
    #[derive(Clone, Copy)]
    #[repr(C, packed)]
    struct Unaligned(u64, u64);
    // SAFETY: it is in the table, as the caller promises. Being volatile, it is read only once.
    let Unaligned(address, rest) =
        unsafe { table.cast::<Unaligned>().add(index.into()).read_volatile() };
    let rest = u64::from_le(rest);
    Descriptor::new(u64::from_le(address), rest as u32, (rest >> 32) as u16, (rest >> 48) as u16)
}
