//! Finds out whether the VMM's memory is really shared.
//!
//! A VMM that maps its memory file privately still sends the file, and all looks well, except that
//! nothing the guest writes ever shows. The sign is a guest that kicks a ring that stays blank.

use std::fs::{self, File};
use std::os::fd::AsRawFd;

use anyhow::{Result, ensure};

use crate::virtio::{Memory, RingSetup};

pub const NOT_SHARED: &str = "guest memory is not shared; start QEMU with -object memory-backend-memfd,share=on and -machine memory-backend";

pub struct SharingCheck {
    memory: Memory,
    /// Each ring's first descriptor and its kick.
    rings: Vec<(u64, File)>,
}

impl SharingCheck {
    pub fn new(memory: Memory, rings: &[RingSetup; 2]) -> Option<Self> {
        let ring = |ring: &RingSetup| Some((ring.descriptors, ring.kick.try_clone().ok()?));
        Some(Self { memory, rings: rings.iter().map(ring).collect::<Option<_>>()? })
    }

    /// True once that is certain, and an error once the opposite is.
    pub fn is_shared(&self) -> Result<bool> {
        // QEMU starts each counter at one.
        let kicked = self.rings.iter().any(|(_, kick)| kicks(kick) > Some(1));
        let written =
            self.rings.iter().filter_map(|&(address, _)| self.memory.find(address, 16)).any(|at| {
                // SAFETY: these sixteen bytes are mapped.
                unsafe { at.cast::<[u8; 16]>().read_volatile() != [0; 16] }
            });
        ensure!(written || !kicked, NOT_SHARED);
        Ok(written)
    }
}

/// Reading the descriptor itself would take a kick away from the PPE.
fn kicks(kick: &File) -> Option<u64> {
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", kick.as_raw_fd())).ok()?;
    let count = info.lines().find_map(|line| line.strip_prefix("eventfd-count:"))?;
    u64::from_str_radix(count.trim(), 16).ok()
}
