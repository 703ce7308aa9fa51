//! The frames that are in receive queues.
//!
//! A frame's head is copied, but its body stays in the ring that it came in, so that it is copied
//! only once, to where it is going. A frame that keeps its ring waiting is *parked*: its body moves
//! to blocks of the PPE's own.

use std::ptr::NonNull;

use tcps_sched::{Class, QueueId};
use tcps_stack::{
    DropReason, Frame, HEAD_LEN, Instant, Payload, PortId, Route, SharedQueue, Shares, Socket,
    Target,
};

use super::intake::Source;
use super::ports::Outgoing;
use crate::device::Received;
use crate::span::{Span, Spans};

pub const MAX_FRAMES: u32 = 16384;
const BLOCK: usize = 4096;
const BLOCKS: usize = 8192;
/// Enough for the largest frame, in blocks or as Linux's driver sends it.
const MAX_SPANS: usize = 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Ring(Source),
    /// All of it is in its head.
    Head,
    /// In blocks that this port pays for.
    Parked(PortId),
    /// It had to leave its ring, and there were no blocks.
    Lost,
}

/// How far a frame has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Admitted,
    Sorted,
    /// The stack has seen it, and it is waiting to be forwarded.
    Handled,
    /// Another shard has sent it to a port whose ring is here.
    Delivery,
}

#[repr(C)]
pub struct Slot {
    pub route: Route,
    pub place: Place,
    pub arrived: Instant,
    pub stage: Stage,
    pub queue: QueueId,
    pub class: Class,
    span_count: u8,
    /// The pieces sent, if it is being segmented in software.
    pub pieces_sent: u32,
    pub frame: Frame,
    spans: [Span<'static>; MAX_SPANS],
}

impl Slot {
    /// The frame's head, and what follows it.
    #[inline]
    pub fn parts(&mut self) -> (&mut Frame, Spans<'_>) {
        (&mut self.frame, Spans(&self.spans[..self.span_count.into()]))
    }

    #[inline]
    pub fn outgoing(&self) -> Outgoing<'_> {
        let (frame, body) = (&self.frame, Spans(&self.spans[..self.span_count.into()]));
        Outgoing { offload: frame.offload(), vlan: frame.vlan(), head: frame.head(), body }
    }
}

pub struct Frames {
    slots: Vec<Slot>,
    free_slots: Vec<u32>,
    /// Reached only through pointers, as spans lead into it.
    blocks: NonNull<[u8]>,
    free_blocks: Vec<*mut u8>,
    pub shares: Shares<4>,
    /// Frames of this turn whose sources are to be announced.
    pub to_announce: Vec<u32>,
}

// SAFETY: it owns the blocks that its pointers lead into.
unsafe impl Send for Frames {}

impl Frames {
    pub fn new() -> Self {
        let blocks = NonNull::from(Box::leak(vec![0; BLOCKS * BLOCK].into_boxed_slice()));
        let block = |index: usize| blocks.as_ptr().cast::<u8>().wrapping_add(index * BLOCK);
        Self {
            slots: Vec::with_capacity(MAX_FRAMES as usize),
            free_slots: Vec::with_capacity(MAX_FRAMES as usize),
            free_blocks: (0..BLOCKS).rev().map(block).collect(),
            shares: Shares::new(BLOCKS as u32),
            to_announce: Vec::with_capacity(MAX_FRAMES as usize),
            blocks,
        }
    }

    #[inline]
    pub fn get(&mut self, id: u32) -> &mut Slot {
        &mut self.slots[id as usize]
    }

    /// Takes a slot for a frame, whose route is still to be filled in.
    #[inline]
    pub fn add(
        &mut self,
        now: Instant,
        received: &Received,
        source: Source,
    ) -> Result<u32, DropReason> {
        let id = self.free_slots.pop().or_else(|| self.grow()).ok_or(DropReason::NoMemory)?;
        let slot = &mut self.slots[id as usize];
        (slot.arrived, slot.stage, slot.span_count, slot.pieces_sent) =
            (now, Stage::Admitted, 0, 0);
        slot.place =
            if source.waits || received.len > HEAD_LEN { Place::Ring(source) } else { Place::Head };
        let whole = Spans(received.spans);
        if let Err(reason) =
            slot.frame.load(received.len, received.offload, |head| whole.read(received.start, head))
        {
            self.free_slots.push(id);
            return Err(reason);
        }
        if received.len <= HEAD_LEN {
            return Ok(id);
        }
        let mut skip = received.start + HEAD_LEN;
        if whole.0.len() > MAX_SPANS {
            self.move_to_blocks(id, source.port, whole, skip);
            return Ok(id);
        }
        for span in received.spans {
            slot.spans[usize::from(slot.span_count)] = span.skip(skip);
            slot.span_count += u8::from(span.len() > skip);
            skip = skip.saturating_sub(span.len());
        }
        Ok(id)
    }

    /// Makes a frame independent of its ring.
    pub fn park(&mut self, id: u32) {
        let Slot { spans, span_count, route, .. } = self.slots[id as usize];
        self.move_to_blocks(id, route.owner, Spans(&spans[..span_count.into()]), 0);
    }

    #[inline]
    pub fn remove(&mut self, id: u32) {
        let slot = &mut self.slots[id as usize];
        if let Place::Parked(payer) = slot.place {
            self.shares.give_back(payer, slot.span_count.into());
            self.free_blocks.extend(slot.parts().1.0.iter().map(|span| span.start().cast_mut()));
        }
        self.free_slots.push(id);
    }

    fn move_to_blocks(&mut self, id: u32, payer: PortId, body: Spans, start: usize) {
        let (slot, len) = (&mut self.slots[id as usize], body.len() - start);
        let count = len.div_ceil(BLOCK);
        if count as u32 > self.shares.room(payer) {
            (slot.place, slot.span_count) = (Place::Lost, 0);
            return;
        }
        self.shares.take(payer, count as u32);
        (slot.place, slot.span_count) = (Place::Parked(payer), count as u8);
        let kept = self.free_blocks.len() - count;
        for (index, block) in self.free_blocks.drain(kept..).enumerate() {
            let count = (len - index * BLOCK).min(BLOCK);
            // SAFETY: a free block is part of `blocks`, and nothing else leads to it.
            body.read(start + index * BLOCK, unsafe {
                std::slice::from_raw_parts_mut(block, count)
            });
            // SAFETY: `blocks` lives as long as the slots.
            slot.spans[index] = unsafe { Span::new(block, count) };
        }
    }

    #[cold]
    fn grow(&mut self) -> Option<u32> {
        let id = Some(self.slots.len() as u32).filter(|&id| id < MAX_FRAMES)?;
        let (port, socket) = (PortId::UPLINK, Socket::Shared(SharedQueue::Forwarding));
        self.slots.push(Slot {
            route: Route {
                ingress: port,
                target: Target::Flood,
                owner: port,
                socket,
                announce: false,
                sign: None,
            },
            place: Place::Lost,
            arrived: Instant(0),
            stage: Stage::Admitted,
            queue: QueueId(0),
            class: Class::Ready,
            span_count: 0,
            pieces_sent: 0,
            frame: Frame::default(),
            spans: [Span::EMPTY; MAX_SPANS],
        });
        Some(id)
    }
}

impl Drop for Frames {
    fn drop(&mut self) {
        // SAFETY: it came from a box, and the spans that lead into it go with it.
        drop(unsafe { Box::from_raw(self.blocks.as_ptr()) });
    }
}
