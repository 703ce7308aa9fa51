//! Notices memory that the VMM does not seem to share, as no message says that it does not.
//!
//! QEMU without a memory file sets the features and then falls silent. With a file that it maps
//! privately all looks well, but the guest kicks rings that stay blank. Neither is proof, so the VMM
//! stays connected. Other VMMs are not checked: Cloud Hypervisor refuses such memory itself.

use std::fs;
use std::os::fd::AsRawFd;

use vhost::vhost_user::message::FrontendReq;
use vmm_sys_util::event::EventConsumer;

use super::message::Message;
use crate::dev::virtio::memory::Memory;
use crate::dev::virtio::ring::RingSetup;

pub const NOT_SHARED: &str = "it seems that guest memory is not shared; start QEMU with \
    -object memory-backend-memfd,id=m,size=...,share=on -machine memory-backend=m";
/// Checks in a row that may find no memory table, where QEMU sends one at once.
const MAX_SILENT_CHECKS: u8 = 6;

struct WatchedRing {
    descriptors: u64,
    kick: EventConsumer,
    /// The kicks up to the VMM's latest message. QEMU makes some itself when it starts a ring.
    earlier_kicks: Option<u64>,
}

#[derive(Default)]
enum Watch {
    #[default]
    Nothing,
    /// The memory table is awaited, and has been for so many checks.
    Table(u8),
    /// The guest has not been seen to write to these rings.
    Rings(Memory, Vec<WatchedRing>),
}

#[derive(Default)]
pub struct SharingCheck {
    /// Only QEMU enables rings before it has sent memory. Others may take their time.
    is_qemu: bool,
    has_memory: bool,
    watch: Watch,
}

impl SharingCheck {
    pub fn observe(&mut self, message: &Message) {
        self.is_qemu |= !self.has_memory && message.is(FrontendReq::SET_VRING_ENABLE);
        self.has_memory |=
            message.is(FrontendReq::SET_MEM_TABLE) || message.is(FrontendReq::ADD_MEM_REG);
        let awaited = self.is_qemu && !self.has_memory && message.is(FrontendReq::SET_FEATURES);
        self.watch = if awaited { Watch::Table(0) } else { Watch::Nothing };
    }

    pub fn watch(&mut self, memory: &Memory, rings: &[RingSetup; 2]) {
        let watched = |ring: &RingSetup| {
            let (descriptors, kick) = (ring.descriptors, ring.kick.try_clone().ok()?);
            Some(WatchedRing { descriptors, earlier_kicks: kicks(&kick), kick })
        };
        if self.is_qemu {
            self.watch = Watch::Rings(memory.clone(), rings.iter().filter_map(watched).collect());
        }
    }

    /// Whether QEMU has sent no memory at all.
    pub fn lacks_memory(&self) -> bool {
        self.is_qemu && !self.has_memory
    }

    /// Whether [`has_doubt`](Self::has_doubt) should be called now and then.
    pub fn is_open(&self) -> bool {
        !matches!(self.watch, Watch::Nothing)
    }

    pub fn has_doubt(&mut self) -> bool {
        match &mut self.watch {
            Watch::Nothing => false,
            Watch::Table(checks) => {
                *checks = checks.saturating_add(1);
                *checks >= MAX_SILENT_CHECKS
            }
            Watch::Rings(memory, rings) => {
                // A guest writes before it kicks, so the kicks are read first.
                let is_kicked = rings.iter().any(|ring| kicks(&ring.kick) > ring.earlier_kicks);
                let is_written =
                    rings.iter().any(|ring| memory.read(ring.descriptors) != Some([0; 16]));
                if is_written {
                    self.watch = Watch::Nothing;
                }
                is_kicked && !is_written
            }
        }
    }
}

/// Reading the descriptor itself would take a kick away from the PPE.
fn kicks(kick: &EventConsumer) -> Option<u64> {
    let info = fs::read_to_string(format!("/proc/self/fdinfo/{}", kick.as_raw_fd())).ok()?;
    let count = info.lines().find_map(|line| line.strip_prefix("eventfd-count:"))?;
    u64::from_str_radix(count.trim(), 16).ok()
}
