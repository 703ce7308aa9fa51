//! Which shard a frame belongs to.
//!
//! Each PPE's worth of rings and flows is a shard, with a stack of its own. A port's queues are
//! dealt to the shards in turn, and a flow belongs where one of its guest's queues is.

use crate::frame::{Frame, Kind, Layout, be16};
use crate::icmp::IcmpError;
use crate::key::hash;
use crate::port::PortId;

/// The most shards.
pub const MAX_SHARDS: usize = 16;

/// One of `count` shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shard {
    /// Below `count`. Shard 0 also serves all that belongs to no socket.
    pub index: u8,
    /// From 1 to [`MAX_SHARDS`].
    pub count: u8,
}

impl Shard {
    /// The one shard of a switch with one PPE.
    pub const ONLY: Self = Self { index: 0, count: 1 };

    /// The index of the shard that has one of a port's queues.
    pub fn of_queue(self, port: PortId, queue: usize) -> u8 {
        ((port.index() + queue) % usize::from(self.count)) as u8
    }

    pub(crate) fn of_flow(self, guest: PortId, queues: u8, hash: u32) -> u8 {
        self.of_queue(guest, (hash % u32::from(queues.max(1))) as usize)
    }
}

/// A hash of the flow of a frame that starts with `head` and has `len` bytes.
pub fn flow_hash(head: &[u8], len: usize) -> u32 {
    of_layout(head, &Layout::parse(head, len)).unwrap_or(0)
}

/// `None` for a frame of no socket.
pub fn of_frame(frame: &Frame) -> Option<u32> {
    match frame.layout.kind {
        Kind::Icmp => IcmpError::read(frame).map(|message| message.hash(frame)),
        _ => of_layout(frame.head(), &frame.layout),
    }
}

fn of_layout(head: &[u8], layout: &Layout) -> Option<u32> {
    let ports = match layout.kind {
        Kind::Tcp | Kind::Udp | Kind::TcpFragment => {
            [0, 2].map(|at| be16(head, usize::from(layout.transport) + at))
        }
        Kind::Fragment => [0; 2],
        Kind::Other | Kind::Control | Kind::Icmp => return None,
    };
    Some(hash(layout.addresses(head), ports))
}
