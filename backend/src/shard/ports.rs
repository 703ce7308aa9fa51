//! A shard's ports: their devices, and the frames held in their rings.

use std::collections::VecDeque;
use std::ops::{Index, IndexMut};

use tcps_sched::QueueId;
use tcps_stack::{
    DropReason, HEAD_LEN, Instant, MAX_PORTS, Micros, Offload, Offloads, PortId, flow_hash,
};

use super::crossing::Outbox;
use super::frames::Frames;
use super::gates::{Gate, PATIENCE};
use super::stats::Traffic;
use super::{Event, Hub, Tap};
use crate::device::{Device, Envelope, SendError};
use crate::span::Spans;

/// The frames that a device has given and not got back, oldest first.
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

/// A device, with the memory that a shard needs to run it.
pub struct Attachment {
    pub device: Box<dyn Device>,
    pub(super) held: Held,
    pub(super) is_lossless: bool,
    /// See [`shortcut`](super::shortcut).
    pub(super) is_direct: bool,
    /// The least that the frames sent since the last flush allow between two interrupts.
    pub(super) gap: Micros,
    /// It has been seen to take frames.
    sends: bool,
    /// Its fault has been reported.
    pub(super) failed: bool,
}

impl Attachment {
    pub fn new(device: Box<dyn Device>) -> Self {
        let held = Held { frames: VecDeque::with_capacity(device.window()), first: 0 };
        Self {
            is_lossless: device.is_lossless(),
            device,
            held,
            is_direct: false,
            gap: Micros::MAX,
            sends: false,
            failed: false,
        }
    }

    /// Gives back the oldest frames, as long as they are done with or `must_leave`.
    pub(super) fn release(
        &mut self,
        frames: &mut Frames,
        must_leave: impl Fn(&Held, QueueId) -> bool,
    ) {
        let mut count = 0;
        while let Some(&(slot, _)) = self.held.frames.front() {
            match slot {
                Some(slot) if must_leave(&self.held, frames.get(slot).queue) => frames.park(slot),
                Some(_) => break,
                None => {}
            }
            self.held.frames.pop_front();
            count += 1;
        }
        self.held.first = self.held.first.wrapping_add(count as u32);
        self.device.release(count);
    }

    #[inline]
    pub(super) fn report_fault(&mut self, port: PortId, hub: &Hub) {
        if let Some(fault) = self.device.fault().filter(|_| !self.failed) {
            self.failed = true;
            hub.tell(Event::Fault(port, fault));
        }
    }

    #[inline]
    fn sends(&mut self) -> bool {
        self.sends = self.sends || self.device.can_send();
        self.sends
    }
}

#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    pub offload: Offload,
    /// The VLAN that it is in without a tag, or zero.
    pub vlan: u16,
    /// At most [`HEAD_LEN`] bytes, with all the headers.
    pub head: &'a [u8],
    pub body: Spans<'a>,
}

pub struct Port {
    /// Those of its queues that are on this shard.
    pub attachments: Vec<Attachment>,
    /// While it has devices, the shard of the first.
    pub home: Option<u8>,
    pub offloads: Offloads,
    pub is_metered: bool,
    pub admission: bool,
    pub hurries: bool,
    pub coalesces: bool,
    /// Since when frames have found no room.
    pub full_since: Instant,
    pub was_stalled: bool,
    pub traffic: Traffic,
    pub tap: Option<Tap>,
}

impl Port {
    /// Whether it has taken nothing for so long that no switched frame waits for it.
    pub fn is_stalled(&self, now: Instant) -> bool {
        now >= self.full_since + PATIENCE
    }

    /// Whether a send that found no room is worth trying again.
    pub fn has_room(&mut self) -> bool {
        self.home.is_some() && self.attachments.iter_mut().all(|each| each.device.has_room())
    }

    /// The device for a frame. A flow stays with one.
    #[inline]
    fn choose(&mut self, frame: &Outgoing, is_home: bool) -> Option<usize> {
        if is_home && self.attachments.len() == 1 {
            return Some(0);
        }
        let count =
            self.attachments.iter_mut().map(|each| usize::from(each.sends())).sum::<usize>();
        if count == 0 {
            return is_home.then_some(0);
        }
        // The low bits have chosen the shard.
        let hash = flow_hash(frame.head, frame.head.len() + frame.body.len()) as usize >> 12;
        (0..self.attachments.len()).filter(|&at| self.attachments[at].sends).nth(hash % count)
    }
}

pub struct Ports {
    pub place: tcps_stack::Shard,
    all: Box<[Port; MAX_PORTS]>,
    /// Those that have been configured. The crossings come in as devices of [`PortId::GONE`].
    pub known: Vec<PortId>,
    /// By shard.
    pub outboxes: Vec<Option<Outbox>>,
}

impl Ports {
    pub fn new(place: tcps_stack::Shard, outboxes: Vec<Option<Outbox>>) -> Self {
        let port = |_| Port {
            attachments: Vec::new(),
            home: None,
            offloads: Offloads::default(),
            is_metered: false,
            admission: false,
            hurries: false,
            coalesces: false,
            full_since: Instant::NEVER,
            was_stalled: false,
            traffic: Traffic::default(),
            tap: None,
        };
        Self {
            place,
            all: Box::new(std::array::from_fn(port)),
            known: Vec::with_capacity(MAX_PORTS),
            outboxes,
        }
    }

    pub fn outbox(&mut self, shard: u8) -> &mut Outbox {
        self.outboxes[usize::from(shard)].as_mut().expect("no frame crosses to its own shard")
    }

    /// Calls `visit` for each known port.
    #[inline]
    pub fn each(&mut self, mut visit: impl FnMut(PortId, &mut Port)) {
        for &id in &self.known {
            visit(id, &mut self.all[id.index()]);
        }
    }

    /// Sends a frame that the port [accepts](Offloads::accept), or says where it must wait. Its
    /// interrupt may come `gap` after the last.
    #[inline(always)]
    pub fn send(
        &mut self,
        now: Instant,
        id: PortId,
        frame: Outgoing,
        gap: Micros,
    ) -> Result<(), Gate> {
        let port = &mut self.all[id.index()];
        let home = port.home.ok_or(Gate::to(id))?;
        let Some(at) = port.choose(&frame, home == self.place.index) else {
            return self.outbox(home).send(Envelope::Deliver { to: id }, frame);
        };
        let Outgoing { mut offload, mut head, body, vlan } = frame;
        let mut tagged;
        if vlan != 0 && id.is_uplink() {
            tagged = [0; HEAD_LEN + 4];
            tagged[..12].copy_from_slice(&head[..12]);
            tagged[12..16].copy_from_slice(&(0x8100 << 16 | u32::from(vlan)).to_be_bytes());
            tagged[16..head.len() + 4].copy_from_slice(&head[12..]);
            head = &tagged[..head.len() + 4];
            offload.checksum =
                offload.checksum.map(|(start, field)| (start.saturating_add(4), field));
        }
        match port.attachments[at].device.send(offload, head, body) {
            Ok(()) => {
                port.attachments[at].gap = port.attachments[at].gap.min(gap);
                port.traffic.sent.count(head.len() + body.len());
                (port.full_since, port.was_stalled) = (Instant::NEVER, false);
                if let Some(tap) = &mut port.tap {
                    tap.record(now, true, head, body, 0..body.len());
                }
            }
            Err(SendError::TooLong) => port.traffic.drop(DropReason::TooLong),
            Err(SendError::Full) => return Err(Gate::to(id)),
        }
        Ok(())
    }
}

impl Index<PortId> for Ports {
    type Output = Port;

    #[inline]
    fn index(&self, id: PortId) -> &Port {
        &self.all[id.index()]
    }
}

impl IndexMut<PortId> for Ports {
    #[inline]
    fn index_mut(&mut self, id: PortId) -> &mut Port {
        &mut self.all[id.index()]
    }
}
