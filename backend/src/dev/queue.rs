//! What a shard needs of a device: a receive queue, a transmit queue, and a way to be woken.
//!
//! The names are the switch's: what a guest sends, tcps receives. Frames move in batches. The other
//! side sees nothing, and no system call is made, before a queue is flushed.

use std::os::fd::BorrowedFd;

use arrayvec::ArrayVec;
use tcps_stack::{
    DropReason, Frame, Gso, Instant, MAX_PORTS, Micros, Offload, Offloads, PortId, Route,
};

use super::held::Held;
use super::span::{Span, Spans};
use super::virtio::handshake::Handshake;
use super::vnet_header;

/// Why a device has stopped working.
pub type Fault = &'static str;

/// One of a port's pairs of queues.
pub struct Device {
    pub rx: Box<dyn RxQueue>,
    pub tx: Option<Box<dyn TxQueue>>,
}

impl Device {
    pub fn new(rx: impl RxQueue + 'static, tx: impl TxQueue + 'static) -> Self {
        Self { rx: Box::new(rx), tx: Some(Box::new(tx)) }
    }
}

/// How a queue lets its PPE sleep.
pub trait Wakeup {
    /// One becomes readable when there is something to do: a frame to receive, or room to send.
    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [None; 2]
    }

    /// Asks for the doorbells to ring. Returns false if there is something to do already.
    fn arm(&mut self) -> bool;

    /// Asks for silence again, as the PPE is polling.
    fn disarm(&mut self) {}

    /// When it must be flushed again, for an interrupt that it has put off.
    fn deadline(&self) -> Instant {
        Instant::NEVER
    }
}

pub trait RxQueue: Wakeup + Send {
    /// Whether its sender waits, rather than loses frames, while they are held.
    fn is_lossless(&self) -> bool {
        false
    }

    /// Adds up to `max` frames to those that are held, and returns how many. A fault of the
    /// device's transmit queue shows here too.
    fn receive(&mut self, max: usize) -> Result<usize, Fault>;

    fn held(&self) -> &Held;

    /// What another shard has said of a frame, and the frame's VLAN.
    fn envelope(&self, _number: u32) -> Option<(Envelope, u16)> {
        None
    }

    /// If a guest sends on it.
    fn handshake(&self) -> Option<&Handshake> {
        None
    }

    /// Gives that guest's kernel the answer to a frame that is held.
    fn answer(&self, _number: u32, _answer: u32) {}

    /// A frame's virtio header has turned out to contradict it.
    fn reject_header(&mut self) {}

    /// Gives back the oldest frames, at once. The sender's interrupt for them may wait if `coalesce`.
    fn release(&mut self, count: usize, now: Instant, coalesce: bool);

    /// Adds the frames that were lost beyond its ring since the last call, by [`DropReason`].
    fn collect_drops(&mut self, _drops: &mut [u64; DropReason::ALL.len()]) {}
}

pub trait TxQueue: Wakeup + Send {
    /// What it accepts undone.
    fn offloads(&self) -> Offloads;

    /// Whether it also accepts a large frame of UDP datagrams.
    fn takes_large_datagrams(&self) -> bool {
        false
    }

    /// Whether anyone is at the other side. Once that is so, it stays so.
    fn is_in_use(&mut self) -> bool {
        true
    }

    fn send(&mut self, frame: &Outgoing) -> Result<(), SendError>;

    /// Sends frames until one fails, and returns how many have gone and why no more.
    fn send_all(&mut self, frames: &[Outgoing]) -> (usize, Option<SendError>) {
        for (count, frame) in frames.iter().enumerate() {
            if let Err(error) = self.send(frame) {
                return (count, Some(error));
            }
        }
        (frames.len(), None)
    }

    /// Whether a send that found no room is worth trying again.
    fn has_room(&mut self) -> bool {
        true
    }

    /// Publishes what was sent. With a `gap`, a guest's interrupt for it may wait until so long
    /// after its last one. Returns false if it must be called again soon.
    fn flush(&mut self, _now: Instant, _gap: Option<Micros>) -> bool {
        true
    }

    /// Whether a frame since the last call has cost far more than usual, by the fault of the other
    /// side's buffers. The queue takes no more until this is asked.
    fn take_strain(&mut self) -> bool {
        false
    }

    /// For an uplink: the next frames come from this port.
    fn set_source(&mut self, _port: PortId) {}

    /// One source's frames that the kernel has turned down, and that no earlier call has told of.
    fn take_refused(&mut self) -> Option<Refused> {
        None
    }

    fn has_failed(&self) -> bool {
        false
    }
}

#[derive(Clone, Copy)]
pub struct Refused {
    pub source: PortId,
    pub frames: u64,
    /// As in [`Outgoing::wire_len`].
    pub bytes: u64,
}

/// A queue's refused frames, until they are taken.
pub struct Refusals {
    /// Of the frames that are being sent.
    pub source: PortId,
    sums: Vec<Refused>,
}

impl Refusals {
    pub fn new() -> Self {
        Self { source: PortId::GONE, sums: Vec::with_capacity(MAX_PORTS) }
    }

    pub fn add(&mut self, source: PortId, bytes: u32) {
        let place = self.sums.iter().position(|it| it.source == source).unwrap_or_else(|| {
            self.sums.push(Refused { source, frames: 0, bytes: 0 });
            self.sums.len() - 1
        });
        self.sums[place].frames += 1;
        self.sums[place].bytes += u64::from(bytes);
    }

    pub fn take(&mut self) -> Option<Refused> {
        self.sums.pop()
    }
}

/// More than any frame has pieces.
const MAX_IOVECS: usize = 64;

/// A frame to send.
#[derive(Clone, Copy)]
pub struct Outgoing<'a> {
    pub offload: Offload,
    /// A private copy of its start. A frame that is still to be cut has all its headers here.
    pub head: &'a [u8],
    pub body: Spans<'a>,
}

impl<'a> Outgoing<'a> {
    /// `body` is what follows the frame's head.
    #[inline]
    pub fn of(frame: &'a Frame, body: Spans<'a>) -> Self {
        Self { offload: frame.offload(), head: frame.head(), body }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.head.len() + self.body.len()
    }

    /// Its bytes on the wire, where each segment of a large frame has the headers, and `tag_len` more.
    #[inline]
    pub fn wire_len(&self, tag_len: u32) -> u32 {
        let len = self.len() as u32;
        let more_headers = |gso: Gso| {
            let headers = u32::from(vnet_header::headers_len(self.offload, self.head));
            len.saturating_sub(headers + 1) / u32::from(gso.size) * (headers + tag_len)
        };
        len + tag_len + self.offload.gso.map_or(0, more_headers)
    }

    #[inline]
    pub fn pieces(&self) -> impl Iterator<Item = Span<'a>> + use<'a> {
        std::iter::once(self.head.into()).chain(self.body.iter())
    }

    /// Its pieces behind a virtio `header`, for one system call, unless they are too many. They may
    /// be used only while both are borrowed.
    #[inline]
    pub fn iovecs(&self, header: &[u8]) -> Option<ArrayVec<libc::iovec, MAX_IOVECS>> {
        let iovec = |span: Span| libc::iovec {
            iov_base: span.start().cast_mut().cast(),
            iov_len: span.len(),
        };
        (self.body.rest.len() + 3 <= MAX_IOVECS).then(|| {
            std::iter::once(iovec(header.into())).chain(self.pieces().map(iovec)).collect()
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendError {
    /// No room now.
    Full,
    /// There will never be room for this frame.
    TooLong,
}

/// Why a frame was handed off to another shard.
#[derive(Clone, Copy)]
pub enum Envelope {
    /// It belongs to a socket of that shard.
    Admitted(Route),
    /// It is ready to go to a port whose ring is there.
    Deliver { source: PortId, to: PortId },
    /// Only its source matters, which is on this port.
    Announce { port: PortId },
}
