//! The regions of guest memory, as the VMM has described them.

use anyhow::Result;
use vhost::vhost_user::message::FrontendReq;

use super::message::Message;

/// The records of regions follow eight other bytes, in every kind of message that has them.
const FIRST_RECORD: usize = 8;
const RECORD_LEN: usize = 32;

#[derive(Clone, Copy)]
pub struct Region {
    /// Where it starts in the guest, and in the VMM's own address space.
    guest: u64,
    vmm: u64,
    pub len: u64,
    /// Where it starts in its file.
    pub offset: u64,
}

impl Region {
    pub fn read(message: &Message, index: usize) -> Result<Self> {
        let field = |number: usize| message.u64(FIRST_RECORD + RECORD_LEN * index + 8 * number);
        Ok(Self { guest: field(0)?, len: field(1)?, vmm: field(2)?, offset: field(3)? })
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.guest.wrapping_sub(other.guest) < other.len
            || other.guest.wrapping_sub(self.guest) < self.len
    }

    pub fn has_same_place(&self, other: &Self) -> bool {
        (self.guest, self.len) == (other.guest, other.len)
    }

    /// The message that removes it.
    pub fn removal(&self) -> Message {
        Message::new(FrontendReq::REM_MEM_REG, &[0, self.guest, self.len, self.vmm, self.offset])
    }

    /// The guest's address for one of the VMM's, if that lies in this region.
    pub fn translate(&self, vmm: u64) -> Option<u64> {
        let offset = vmm.checked_sub(self.vmm).filter(|&offset| offset < self.len)?;
        self.guest.checked_add(offset)
    }
}
