//! A PPE's view of a guest's memory, and the log of what tcps has written to it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU32, Ordering};

use anyhow::{Result, ensure};
use tcps_stack::GuestMemory;
use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion, GuestRegionMmap};

use super::mapping::{MAX_MAPPINGS, Mapping};

/// What `vhost-user-backend` tells a VMM.
const MAX_REGIONS: usize = 509;
/// A port can always have this many. It gets more only while half of all mappings are free.
const ASSURED_REGIONS: usize = 32;
/// What one bit of the log stands for.
const LOG_PAGE: u64 = 4096;

#[derive(Clone)]
struct Region {
    guest: u64,
    len: u64,
    host: *mut u8,
    mapping: Arc<Mapping>,
}

#[derive(Clone, Default)]
pub struct Memory {
    regions: Vec<Region>,
    /// During a migration.
    pub log: Option<Arc<Mapping>>,
}

// SAFETY: the pointers lead into mappings that this owns a share of, and that any thread may use.
unsafe impl Send for Memory {}
// SAFETY: as above, and a shared one changes nothing but the mappings' bytes.
unsafe impl Sync for Memory {}

impl Memory {
    /// Takes on a new table of regions, and guards those that are new.
    pub fn update(&mut self, table: &GuestMemoryMmap) -> Result<()> {
        let count = table.num_regions();
        ensure!(count <= MAX_REGIONS, "a guest can have {MAX_REGIONS} memory regions");
        ensure!(
            count <= ASSURED_REGIONS.max(self.regions.len()) || Mapping::count() < MAX_MAPPINGS / 2,
            "the other guests have so many memory regions that this one gets {ASSURED_REGIONS}"
        );
        let region = |region: &GuestRegionMmap| {
            let (guest, len, host) = (region.start_addr().0, region.len(), region.as_ptr());
            let mapping = match self.regions.iter().find(|known| known.host == host) {
                Some(known) => known.mapping.clone(),
                None => Mapping::new(region.get_mmap())?.into(),
            };
            Ok(Region { guest, len, host, mapping })
        };
        self.regions = table.iter().map(region).collect::<Result<_>>()?;
        // Most buffers lie in the largest.
        self.regions.sort_by_key(|region| std::cmp::Reverse(region.len));
        Ok(())
    }

    /// Where a range of guest addresses is mapped, if it lies within one region.
    #[inline]
    pub fn find(&self, address: u64, len: usize) -> Option<*mut u8> {
        self.regions.iter().find_map(|region| {
            let offset = address.wrapping_sub(region.guest);
            let inside = offset < region.len && len as u64 <= region.len - offset;
            inside.then(|| region.host.wrapping_add(offset as usize))
        })
    }

    /// Where the start of a range is mapped, and how much of the range lies in that region.
    pub fn find_start(&self, address: u64, len: usize) -> Option<(*mut u8, usize)> {
        self.regions.iter().find_map(|region| {
            let offset = Some(address.wrapping_sub(region.guest)).filter(|&at| at < region.len)?;
            Some((
                region.host.wrapping_add(offset as usize),
                len.min((region.len - offset) as usize),
            ))
        })
    }

    /// Copies bytes that may lie in several regions.
    #[cold]
    pub fn read<const N: usize>(&self, address: u64) -> Option<[u8; N]> {
        let mut bytes = [0; N];
        for (offset, byte) in (0..).zip(&mut bytes) {
            // SAFETY: the byte is mapped.
            *byte = unsafe { self.find(address.checked_add(offset)?, 1)?.read_volatile() };
        }
        Some(bytes)
    }

    #[inline]
    pub fn is_cut(&self) -> bool {
        let mappings = || self.regions.iter().map(|region| &region.mapping).chain(&self.log);
        Mapping::any_was_cut() && mappings().any(|mapping| mapping.is_cut())
    }

    /// Notes in the log, if there is one, that bytes from [`find`](Self::find) have been written.
    #[inline]
    pub fn mark(&self, start: *const u8, len: usize) {
        if let Some(log) = self.log.as_ref().filter(|_| len > 0) {
            self.mark_pages(log, start, len);
        }
    }

    #[cold]
    fn mark_pages(&self, log: &Mapping, start: *const u8, len: usize) {
        let offset = |region: &Region| start.addr().wrapping_sub(region.host.addr()) as u64;
        let Some(region) = self.regions.iter().find(|region| offset(region) < region.len) else {
            return;
        };
        let first = region.guest.saturating_add(offset(region));
        let pages = first / LOG_PAGE..=first.saturating_add(len as u64 - 1) / LOG_PAGE;
        for page in pages.take_while(|page| page / 8 < log.size() as u64) {
            // SAFETY: the byte lies in the log, which the VMM too changes only atomically.
            let byte = unsafe { AtomicU8::from_ptr(log.start().add(page as usize / 8)) };
            byte.fetch_or(1 << (page % 8), Ordering::Release);
        }
    }
}

/// Socket rings are closed during a migration, so nothing here is logged.
impl GuestMemory for Memory {
    #[inline]
    fn bytes(&self, address: u64, len: usize) -> Option<&[AtomicU8]> {
        // SAFETY: the range stays mapped as long as this, and atomics may change at any time.
        Some(unsafe { std::slice::from_raw_parts(self.find(address, len)?.cast(), len) })
    }

    #[inline]
    fn words(&self, address: u64, count: usize) -> Option<&[AtomicU32]> {
        let start = self.find(address, count.checked_mul(4)?)?.cast::<AtomicU32>();
        // SAFETY: as above, and it is aligned.
        start.is_aligned().then(|| unsafe { std::slice::from_raw_parts(start, count) })
    }

    #[inline]
    fn write(&self, address: u64, len: usize, fill: &mut dyn FnMut(&mut [u8])) -> Option<()> {
        // SAFETY: the range is mapped. It is only copied to, so no value of it decides anything here, and
        // a guest that writes it too only gets wrong bytes in its own ring.
        fill(unsafe { std::slice::from_raw_parts_mut(self.find(address, len)?, len) });
        Some(())
    }
}
