//! A ring's set-up, as the daemon keeps it.
//!
//! The daemon shows its rings only to worker threads of its own, and tcps has none. So this type
//! wraps the crate's, and keeps a handle to each ring that the daemon makes.

use std::cell::RefCell;
use std::fs::File;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use vhost_user_backend::{VringMutex, VringState, VringStateGuard, VringStateMutGuard, VringT};
use virtio_queue::{Error, QueueT};
use vm_memory::{GuestMemoryAtomic, GuestMemoryMmap};

use super::regions::Region;
use crate::dev::queue::Fault;
use crate::dev::virtio::ring::{MISPLACED, RingSetup};

pub type AddressSpace = GuestMemoryAtomic<GuestMemoryMmap>;

thread_local! {
    static MADE: RefCell<Vec<Vring>> = const { RefCell::new(Vec::new()) };
}

/// What a guest's driver has chosen. A bad choice stops its port, and leaves its VMM connected.
#[derive(Clone, Copy, Default)]
struct Choices {
    has_bad_size: bool,
    /// Of its descriptors, its available ring and its used ring, in the VMM's address space.
    addresses: Option<[u64; 3]>,
    /// They are aligned, and lie in the memory that the VMM has sent so far.
    is_placed: bool,
}

#[derive(Clone)]
pub struct Vring {
    inner: VringMutex,
    choices: Arc<Mutex<Choices>>,
}

impl Vring {
    /// Those that this thread has made since the last call, in order.
    pub fn take_made() -> Vec<Self> {
        MADE.take()
    }

    /// It is started from its kick descriptor until its position is asked for.
    pub fn is_started(&self) -> bool {
        self.choices().addresses.is_some() && self.get_ref().get_kick().is_some()
    }

    pub fn is_enabled(&self) -> bool {
        self.get_ref().is_enabled()
    }

    pub fn set_addresses(&self, addresses: [u64; 3]) {
        self.choices().addresses = Some(addresses);
    }

    /// Finds its addresses in guest memory, which may come before or after them.
    pub fn place(&self, regions: &[Region]) {
        let translate = |vmm| regions.iter().find_map(|region| region.translate(vmm));
        let mut choices = self.choices();
        choices.is_placed = match choices.addresses.map(|addresses| addresses.map(translate)) {
            Some([Some(descriptors), Some(available), Some(used)]) => {
                self.inner.set_queue_info(descriptors, available, used).is_ok()
            }
            _ => false,
        };
    }

    /// What a PPE needs to run a ring that is started.
    pub fn setup(&self, memory: &GuestMemoryMmap) -> Result<RingSetup, Fault> {
        const NO_DESCRIPTOR: Fault = "tcps is out of file descriptors";
        let (choices, state) = (*self.choices(), self.get_ref());
        let queue = state.get_queue();
        if choices.has_bad_size {
            return Err("a ring's size is not a power of two");
        }
        if !choices.is_placed || !queue.is_valid(memory) {
            return Err(MISPLACED);
        }
        let kick = state.get_kick().as_ref().and_then(|kick| kick.try_clone().ok());
        let call = state.get_call().as_ref().map(|call| call.try_clone()).transpose();
        Ok(RingSetup {
            size: queue.size(),
            descriptors: queue.desc_table(),
            available: queue.avail_ring(),
            used: queue.used_ring(),
            kick: kick.ok_or(NO_DESCRIPTOR)?,
            call: call.map_err(|_| NO_DESCRIPTOR)?,
            enabled: state.is_enabled(),
        })
    }

    fn choices(&self) -> MutexGuard<'_, Choices> {
        self.choices.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl<'a> VringStateGuard<'a, AddressSpace> for Vring {
    type G = MutexGuard<'a, VringState>;
}

impl<'a> VringStateMutGuard<'a, AddressSpace> for Vring {
    type G = MutexGuard<'a, VringState>;
}

macro_rules! delegate {
    ($(fn $name:ident($($argument:ident: $type:ty),*) $(-> $result:ty)?;)*) => {
        $(fn $name(&self, $($argument: $type),*) $(-> $result)? {
            self.inner.$name($($argument),*)
        })*
    };
}

impl VringT<AddressSpace> for Vring {
    fn new(memory: AddressSpace, max_size: u16) -> Result<Self, Error> {
        let ring = Self { inner: VringMutex::new(memory, max_size)?, choices: Arc::default() };
        MADE.with_borrow_mut(|made| made.push(ring.clone()));
        Ok(ring)
    }

    fn set_queue_size(&self, size: u16) {
        let outcome = self.get_mut().get_queue_mut().try_set_size(size);
        self.choices().has_bad_size = outcome.is_err();
    }

    /// Buffers are used in order, so a ring goes on from its used index, even after a crash.
    fn queue_next_avail(&self) -> u16 {
        let is_placed = self.choices().is_placed;
        self.queue_used_idx().ok().filter(|_| is_placed).unwrap_or(0)
    }

    delegate! {
        fn get_ref() -> MutexGuard<'_, VringState>;
        fn get_mut() -> MutexGuard<'_, VringState>;
        fn add_used(head: u16, len: u32) -> Result<(), Error>;
        fn signal_used_queue() -> io::Result<()>;
        fn enable_notification() -> Result<bool, Error>;
        fn disable_notification() -> Result<(), Error>;
        fn needs_notification() -> Result<bool, Error>;
        fn set_enabled(enabled: bool);
        fn set_queue_info(descriptors: u64, available: u64, used: u64) -> Result<(), Error>;
        fn set_queue_next_avail(base: u16);
        fn set_queue_next_used(index: u16);
        fn queue_used_idx() -> Result<u16, Error>;
        fn set_queue_event_idx(enabled: bool);
        fn set_queue_ready(ready: bool);
        fn set_kick(file: Option<File>);
        fn read_kick() -> io::Result<bool>;
        fn set_call(file: Option<File>);
        fn set_err(file: Option<File>);
    }
}
