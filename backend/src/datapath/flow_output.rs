//! The way out for the frames that the stack makes for one flow.

use std::mem::MaybeUninit;
use std::sync::atomic::AtomicU8;

use arrayvec::ArrayVec;
use tcps_stack::{
    DropReason, Full, HEAD_LEN, Links, MAX_GUEST_PIECES, MAX_PIECES, Micros, Offload, PortId,
};

use super::large_frames::Sender;
use super::output::Output;
use super::resource::Resource;
use super::tx::Batch;
use crate::dev::queue::Outgoing;
use crate::dev::span::{Span, Spans, scatter};

pub struct FlowOutput<'o, 's> {
    output: &'o mut Output<'s>,
    /// The flow's ports, by leg, and its VLAN tag.
    ports: [PortId; 2],
    tag: u16,
    /// For the next frame; see [`Links::allow_gap`].
    gap: Micros,
    /// Its frames count as its guest's, which sends none itself.
    pub is_on_rings: bool,
    /// Why its frames are dropped, if they are.
    pub barrier: Option<DropReason>,
    /// What has stopped it, by leg.
    pub blocked: [Option<Resource>; 2],
}

impl<'o, 's> FlowOutput<'o, 's> {
    #[inline]
    pub fn new(output: &'o mut Output<'s>, (ports, tag): ([PortId; 2], u16)) -> Self {
        Self { output, ports, tag, gap: 0, is_on_rings: false, barrier: None, blocked: [None; 2] }
    }

    fn source(&self, to: PortId) -> PortId {
        self.ports[usize::from(to == self.ports[0])]
    }

    /// The port must accept the frame as it is.
    #[inline]
    fn put(&mut self, to: PortId, frame: Outgoing) -> Result<(), Full> {
        if let Some(reason) = self.barrier {
            self.output.stats.on_dropped(self.output.now, self.ports[0], reason, &frame);
            return Ok(());
        }
        let (from, gap) = (Some(self.source(to)), std::mem::take(&mut self.gap));
        let source = if to == self.ports[0] { PortId::GONE } else { self.ports[0] };
        // An ACK goes ahead of the queues that wait. It is paid for all the same.
        let goes_ahead = frame.body.len() == 0 || self.output.tx[self.ports[0]].hurries;
        let batch = Batch { source, to, tag: self.tag, gap, frames: &[frame] };
        let allowed = if goes_ahead { Ok(()) } else { self.output.check(from, to) };
        match allowed.and_then(|()| self.output.put_as(from, Some(Sender::Stack), batch)) {
            Ok(_) if self.is_on_rings => {
                self.output.stats.on_taken(self.output.now, self.ports[0], &frame)
            }
            Ok(_) => {}
            Err(resource) => {
                self.blocked[usize::from(to != self.ports[0])] = Some(resource);
                return Err(Full);
            }
        }
        Ok(())
    }

    /// For a port that leaves the checksum to tcps. The guest could change its bytes once they are summed.
    #[inline(never)]
    fn send_copy(&mut self, to: PortId, frame: Outgoing) -> Result<(), Full> {
        let mut room = [MaybeUninit::uninit(); 1 << 16];
        let room = &mut room[..frame.body.len()];
        scatter(frame.body.iter(), [(&mut *room).into()]);
        // SAFETY: all of it has just been written.
        let copy = unsafe { std::slice::from_raw_parts(room.as_ptr().cast(), room.len()) };
        self.send(to, frame.offload, frame.head, &[copy])
    }
}

impl Links for FlowOutput<'_, '_> {
    fn send(
        &mut self,
        to: PortId,
        mut offload: Offload,
        head: &[u8],
        body: &[&[u8]],
    ) -> Result<(), Full> {
        let spans: ArrayVec<_, MAX_PIECES> = body.iter().map(|&it| Span::from(it)).collect();
        let (mut head, mut finished) = (head, None);
        if !self.output.tx[to].offloads.accept(offload) {
            let finished = &mut finished.insert([0; HEAD_LEN])[..head.len()];
            finished.copy_from_slice(head);
            offload = offload.finish_checksum(finished, body);
            head = finished;
        }
        self.put(to, Outgoing { offload, head, body: Spans::new(&spans) })
    }

    fn send_from_guest(
        &mut self,
        to: PortId,
        offload: Offload,
        head: &[u8],
        body: &[&[AtomicU8]],
    ) -> Result<(), Full> {
        let spans: ArrayVec<_, MAX_GUEST_PIECES> = body.iter().map(|&it| Span::from(it)).collect();
        let frame = Outgoing { offload, head, body: Spans::new(&spans) };
        match self.output.tx[to].offloads.accept(offload) {
            true => self.put(to, frame),
            false => self.send_copy(to, frame),
        }
    }

    fn allow_gap(&mut self, gap: Micros) {
        self.gap = gap;
    }

    fn set_tag(&mut self, tag: u16) {
        self.tag = tag;
    }

    fn burst(&self, to: PortId) -> u32 {
        match self.output.tx[to].large_frames.are_allowed(self.output.now, Sender::Stack) {
            true => self.output.burst(self.source(to), to),
            false => 0,
        }
    }

    fn most_segments(&self, to: PortId, size: u32) -> u32 {
        self.output.tx[to].most_segments(size).unwrap_or(u32::MAX)
    }

    fn is_contended(&self, to: PortId) -> bool {
        self.ports.iter().any(|&port| self.output.tx[port].is_shaped)
            || self.output.queues.is_awaited(Resource::To(to))
    }

    fn is_alive(&self, to: PortId) -> bool {
        self.output.tx[to].home.is_some() && !self.output.tx[to].is_stalled(self.output.now)
    }
}
