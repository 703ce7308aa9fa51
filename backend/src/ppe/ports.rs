//! The PPE's ports: their devices, their counters, and the frames held in their rings.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use tcps_stack::{DropReason, Full, Instant, Links, MAX_PORTS, Offload, Offloads, PortId};

use super::command::Traffic;
use crate::device::{Device, SendError};
use crate::span::{Span, Spans};

/// The frames that a port's device has given and not got back, oldest first.
#[derive(Default)]
pub struct Held {
    /// Each one's slot, unless it is done with, and when it came.
    pub frames: VecDeque<(Option<u32>, Instant)>,
    /// The number of the oldest.
    pub first: u32,
}

impl Held {
    #[inline]
    pub fn done(&mut self, number: u32) {
        self.frames[number.wrapping_sub(self.first) as usize].0 = None;
    }
}

/// A device, with the memory that a PPE needs to run it.
pub struct Attachment {
    pub device: Box<dyn Device>,
    pub held: Held,
    /// Its fault has been reported.
    pub failed: bool,
}

impl Attachment {
    pub fn new(device: Box<dyn Device>) -> Self {
        let held = Held { frames: VecDeque::with_capacity(device.window()), first: 0 };
        Self { device, held, failed: false }
    }
}

pub struct Port {
    pub attachment: Option<Attachment>,
    pub offloads: Offloads,
    pub traffic: Traffic,
    /// Since when switched frames have found no room.
    pub full_since: Instant,
    /// When the switched frames that wait for room are to be dropped.
    pub give_up_at: Instant,
}

impl Port {
    #[inline]
    pub fn send(&mut self, offload: Offload, head: &[u8], body: Spans) -> Result<(), Full> {
        match self.attachment.as_mut().ok_or(Full)?.device.send(offload, head, body) {
            Ok(()) => {
                self.traffic.sent.count(head.len() + body.len());
                self.full_since = Instant::NEVER;
            }
            Err(SendError::TooLong) => self.traffic.drop(DropReason::TooLong),
            Err(SendError::Full) => return Err(Full),
        }
        Ok(())
    }
}

pub struct Ports {
    all: Box<[Port]>,
    /// Those that have been configured.
    pub known: Vec<PortId>,
}

impl Ports {
    pub fn new() -> Self {
        let port = |_| Port {
            attachment: None,
            offloads: Offloads::default(),
            traffic: Traffic::default(),
            full_since: Instant::NEVER,
            give_up_at: Instant::NEVER,
        };
        Self { all: (0..MAX_PORTS).map(port).collect(), known: Vec::with_capacity(MAX_PORTS) }
    }

    /// Calls `visit` for each known port.
    #[inline]
    pub fn each(&mut self, mut visit: impl FnMut(PortId, &mut Port)) {
        for &id in &self.known {
            visit(id, &mut self.all[id.index()]);
        }
    }
}

impl Index<PortId> for Ports {
    type Output = Port;

    fn index(&self, id: PortId) -> &Port {
        &self.all[id.index()]
    }
}

impl IndexMut<PortId> for Ports {
    fn index_mut(&mut self, id: PortId) -> &mut Port {
        &mut self.all[id.index()]
    }
}

impl Links for Ports {
    fn send(
        &mut self,
        port: PortId,
        offload: Offload,
        head: &[u8],
        body: &[&[u8]],
    ) -> Result<(), Full> {
        let mut spans = [Span::EMPTY; tcps_stack::MAX_PIECES];
        spans.iter_mut().zip(body).for_each(|(span, &piece)| *span = piece.into());
        let (port, spans) = (&mut self[port], Spans(&spans[..body.len()]));
        if port.offloads.accept(offload) {
            return port.send(offload, head, spans);
        }
        let mut finished = [0; tcps_stack::HEAD_LEN];
        let finished = &mut finished[..head.len()];
        finished.copy_from_slice(head);
        port.send(offload.finish_checksum(finished, body), finished, spans)
    }
}
