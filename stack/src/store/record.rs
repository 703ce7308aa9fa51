//! A flow, as far as a new process would have to know it. The layout is part of the arena's format.

use bytemuck::{Pod, Zeroable};

use crate::key::FlowKey;
use crate::tcp::pipe::Ledger;
use crate::tcp::template::Template;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Record {
    /// The [identity](crate::PortConfig::identity) of the guest's port.
    pub owner: u64,
    pub key: FlowKey,
    /// The port of each leg.
    pub ports: [u8; 2],
    /// Zero once it is handed back. Its ledgers are then out of date.
    pub terminated: u8,
    pub timestamps: u8,
    pub sack: u8,
    pub ecn: u8,
    /// The far end opened it.
    pub guest_is_server: u8,
    /// The upper four bits of the VLAN tag in the guest's part of the handshake.
    pub priority: u8,
    /// By leg: that end's latest headers, so that tcps can send in its name.
    pub ends: [Template; 2],
    /// By the leg that the bytes arrive on. Those that a ledger holds are owed.
    pub ledgers: [Ledger; 2],
}

impl Record {
    /// The [tag](crate::Frame::tag) of the frames that tcps makes for it.
    #[inline]
    pub fn tag(&self) -> u16 {
        u16::from(self.priority) << 12 | self.key.vlan
    }

    /// Whether the code can work with it. A checksum cannot tell that of a file from elsewhere.
    pub fn is_sane(&self) -> bool {
        let flags = [self.terminated, self.timestamps, self.sack, self.ecn];
        let end = |end: &Template| end.mss >= 64 && end.window_shift <= 14;
        let ledger =
            |ledger: &Ledger| ledger.fin <= 1 && ledger.end() - ledger.delivered <= 1 << 30;
        self.key.is_sane()
            && flags.iter().all(|&flag| flag <= 1)
            && self.ends.iter().all(end)
            && self.ledgers.iter().all(ledger)
    }
}
