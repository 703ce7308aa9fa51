//! A guest's memory, as mapped into this process.

use std::sync::Arc;

use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

struct Region {
    guest: u64,
    len: u64,
    host: *mut u8,
}

pub struct Memory {
    regions: Vec<Region>,
    /// Keeps the regions mapped.
    _mappings: Arc<GuestMemoryMmap>,
}

// SAFETY: the pointers lead into mappings that this owns a share of, and that any thread may use.
unsafe impl Send for Memory {}

impl Memory {
    pub fn new(mappings: Arc<GuestMemoryMmap>) -> Self {
        let mut regions: Vec<_> = mappings
            .iter()
            .map(|region| Region {
                guest: region.start_addr().0,
                len: region.len(),
                host: region.as_ptr(),
            })
            .collect();
        // Most buffers lie in the largest.
        regions.sort_by_key(|region| std::cmp::Reverse(region.len));
        Self { regions, _mappings: mappings }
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
}
