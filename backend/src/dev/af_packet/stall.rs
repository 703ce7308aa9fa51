//! Notices a receive ring that has stopped.
//!
//! The kernel drops a frame that it has no virtio header for, such as merged UDP before Linux 6.2 or a
//! large frame of SCTP. Before its commit 33ff111d7ba3 it also keeps that frame's slot for ever, and
//! drops every later frame. Only a new ring mends that. Large frames of TCP always have a header, so
//! the new rings take only TCP, and the rest goes through a socket [without one](super::ringless).

use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use super::socket::{PacketSocket, Statistics};

pub struct StallWatch {
    socket: Arc<PacketSocket>,
    /// As of the last check.
    seen: Statistics,
    had_room: bool,
}

impl StallWatch {
    pub fn new(socket: Arc<PacketSocket>) -> Self {
        Self { socket, seen: Statistics::default(), had_room: true }
    }

    /// Whether the ring has had room since the last call, and has dropped frames and taken none.
    pub fn has_stalled(&mut self) -> bool {
        let now = self.socket.statistics();
        let has_stalled =
            self.had_room && now.taken == self.seen.taken && now.dropped > self.seen.dropped;
        // The kernel fills the slots in turn.
        let next = (now.taken % self.socket.rx_slots as u64) as usize;
        self.had_room = self.socket.status(next).load(Acquire) == libc::TP_STATUS_KERNEL;
        self.seen = now;
        has_stalled
    }
}
