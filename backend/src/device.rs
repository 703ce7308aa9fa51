//! What a shard needs of a port's queue, be it a guest's pair of rings or an uplink's.

use std::os::fd::BorrowedFd;

use tcps_stack::{DropReason, Instant, Micros, Offload, Offloads, PortId, Route};

use crate::span::{Span, Spans};

/// A frame that still lies in its device's ring.
pub struct Received<'a> {
    /// Valid until the frame is [released](Device::release).
    pub spans: &'a [Span<'static>],
    /// Where the frame starts in `spans`.
    pub start: usize,
    pub len: usize,
    pub offload: Offload,
    /// If it comes from another shard: why, and its VLAN.
    pub envelope: Option<(Envelope, u16)>,
}

#[derive(Clone, Copy)]
pub enum Envelope {
    /// It belongs to a socket of this shard.
    Admitted(Route),
    /// It is ready to go to a port whose ring is here.
    Deliver { to: PortId },
    /// Only its source matters, which is on this port.
    Announce { port: PortId },
}

/// Takes a frame, or the news that one was unusable, and says why it was dropped if it was.
pub type Receive<'a> = &'a mut dyn FnMut(Result<Received, DropReason>) -> Result<(), DropReason>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendError {
    /// No room now.
    Full,
    /// There will never be room for this frame.
    TooLong,
}

/// Frames move in batches: nothing is seen by the other side, and no system call is made, before
/// [`flush`](Self::flush).
pub trait Device: Send {
    /// What [`send`](Self::send) accepts undone.
    fn offloads(&self) -> Offloads;

    /// How many frames may be received and not yet released.
    fn window(&self) -> usize;

    /// Whether its sender waits, rather than loses frames, while they are not released.
    fn is_lossless(&self) -> bool;

    /// Whether [`receive`](Self::receive) would find something. Only a guest's device has to know.
    fn has_frames(&mut self) -> bool {
        true
    }

    /// Shows `each` up to `max` new frames. Those that are errors must be released too.
    fn receive(&mut self, max: usize, each: Receive);

    /// Gives back the oldest frames received.
    fn release(&mut self, count: usize);

    /// Whether anyone is at the other side. Once that is so, it stays so.
    fn can_send(&mut self) -> bool {
        true
    }

    fn send(&mut self, offload: Offload, head: &[u8], body: Spans) -> Result<(), SendError>;

    /// Whether a send that found no room is worth trying again.
    fn has_room(&mut self) -> bool {
        true
    }

    /// Publishes what was sent and released. Returns false if it must be called again soon.
    fn flush(&mut self) -> bool {
        true
    }

    /// Tells a guest of what is flushed. With a `gap`, it may put that off: for the frames sent
    /// since the last call, until so long after its last interrupt.
    fn interrupt(&mut self, _now: Instant, _gap: Option<Micros>) {}

    /// When [`interrupt`](Self::interrupt) must be called for what it has put off.
    fn deadline(&self) -> Instant {
        Instant::NEVER
    }

    /// The descriptors that become readable when there is something to do.
    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2];

    /// Asks for the doorbell to ring for the next frame and, if `room`, for room to send. Returns
    /// false if there is no need to wait.
    fn arm(&mut self, room: bool) -> bool;

    /// Asks for silence again, as the PPE is polling.
    fn disarm(&mut self) {}

    /// Why it has stopped working, if it has.
    fn fault(&self) -> Option<&'static str> {
        None
    }

    /// Adds the frames that were lost beyond its rings since the last call, by [`DropReason`].
    fn collect_drops(&mut self, _drops: &mut [u64]) {}
}
