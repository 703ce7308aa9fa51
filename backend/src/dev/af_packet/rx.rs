//! Receiving from the two rings of a pair of packet sockets, in the order of arrival.
//!
//! The kernel stamps each frame with the time, and the older of the two rings' next frames goes
//! first. A frame is taken only if it was there before the other ring was looked at, so that any
//! earlier frame of its flow can be seen too. A frame that is too large for its slot also waits
//! whole in the socket's own queue, and is read from there and [split](crate::dev::splitter).

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use libc::tpacket2_hdr;
use nix::sys::socket::{MsgFlags, recv};
use tcps_stack::{DropReason, Instant, Oversized};

use super::socket::PacketSocket;
use crate::dev::copying::Filled;
use crate::dev::held::Held;
use crate::dev::queue::{Fault, RxQueue, Wakeup};
use crate::dev::span::{Span, prefetch};
use crate::dev::splitter::Splitter;
use crate::dev::vnet_header;

const TAG_LEN: usize = 4;
/// So many CPUs may be filling slots of one ring at once without any frame being overtaken.
const MOST_WRITERS: usize = 8;

struct Ring {
    socket: Arc<PacketSocket>,
    /// The oldest slot that is not given back, and how many are not.
    first: usize,
    taken: usize,
    /// The frames that the kernel had dropped when they were last counted.
    dropped: u64,
}

impl Ring {
    /// The slot that is `ahead` of the next one to take, if the kernel has handed it over.
    #[inline]
    fn filled(&self, ahead: usize) -> Option<usize> {
        let (count, slots) = (self.taken + ahead, self.socket.rx_slots);
        let index = if self.first + count < slots {
            self.first + count
        } else {
            self.first + count - slots
        };
        let is_ours = count < slots
            && self.socket.status(index).load(Ordering::Acquire) & libc::TP_STATUS_USER != 0;
        is_ours.then_some(index)
    }

    /// Of the next frame.
    #[inline]
    fn info(&self) -> Option<tpacket2_hdr> {
        // SAFETY: a slot starts with this header, aligned, and the kernel has done with it.
        self.filled(0).map(|index| unsafe { self.socket.slot(index).cast::<tpacket2_hdr>().read() })
    }

    #[inline]
    fn give_back(&mut self) {
        self.socket.status(self.first).store(libc::TP_STATUS_KERNEL, Ordering::Release);
        self.first = if self.first + 1 == self.socket.rx_slots { 0 } else { self.first + 1 };
        self.taken -= 1;
    }
}

/// What a frame that is held has to give back.
#[derive(Clone, Copy)]
enum Place {
    /// A slot of this ring.
    Slot(u8),
    /// It is a part of an oversized frame. The last part also has that frame's slot.
    Part { ring: u8, is_last: bool },
}

pub struct PacketRx {
    held: Held,
    places: VecDeque<Place>,
    rings: [Ring; 2],
    splitter: Splitter,
    /// The ring of the latest frame.
    latest: u8,
}

/// Reads the virtio header before a frame, and puts back the tag that the kernel took out of it.
/// `status` is the kernel's for the frame, and says whether there was such a `tag`.
pub fn restore(
    bytes: &mut [u8],
    Range { mut start, end }: Range<usize>,
    status: u32,
    tag: [u16; 2],
) -> Filled {
    let mut offload =
        vnet_header::decode(bytes[..start].last_chunk().ok_or(DropReason::Malformed)?)?;
    if status & libc::TP_STATUS_VLAN_VALID != 0 {
        // The tag goes in over the end of the virtio header.
        bytes.copy_within(start..start + 12, start - TAG_LEN);
        bytes[start + 8..start + 12].copy_from_slice(tag.map(u16::to_be_bytes).as_flattened());
        start -= TAG_LEN;
        offload.checksum = offload.checksum.map(|(at, field)| (at.saturating_add(4), field));
    }
    Ok((start..end, offload))
}

#[inline]
fn tag_of(info: &tpacket2_hdr) -> [u16; 2] {
    [info.tp_vlan_tpid, info.tp_vlan_tci]
}

impl PacketRx {
    pub fn new(sockets: [Arc<PacketSocket>; 2]) -> io::Result<Self> {
        let most = sockets[0].rx_slots.min(sockets[1].rx_slots);
        Ok(Self {
            held: Held::new(most, false),
            places: VecDeque::with_capacity(most),
            rings: sockets.map(|socket| Ring { socket, first: 0, taken: 0, dropped: 0 }),
            splitter: Splitter::new(most)?,
            latest: 0,
        })
    }

    /// The ring whose frame is next, if that can be told. `is_dry` notes the rings that were found empty.
    #[inline]
    fn choose(&self, is_dry: &mut [bool; 2]) -> Option<usize> {
        let mut times = [(u32::MAX, 0); 2];
        for (number, ring) in self.rings.iter().enumerate() {
            match (!is_dry[number]).then(|| ring.info()) {
                None => {}
                Some(Some(info)) => times[number] = (info.tp_sec, info.tp_nsec),
                // A frame may be waiting behind one that another CPU is still copying.
                Some(None) if (1..MOST_WRITERS).any(|ahead| ring.filled(ahead).is_some()) => {
                    return None;
                }
                Some(None) => is_dry[number] = true,
            }
        }
        Some(usize::from(times[1] < times[0]))
    }

    /// Holds a ring's next frame, or starts to split it.
    #[inline]
    fn take(&mut self, number: usize) -> Result<(), DropReason> {
        let ring = &mut self.rings[number];
        let (index, info) = ring.filled(0).zip(ring.info()).expect("the frame has been seen");
        (ring.taken, self.latest) = (ring.taken + 1, number as u8);
        // SAFETY: the slot is mapped, and the kernel leaves it alone until it is released.
        let slot = unsafe {
            std::slice::from_raw_parts_mut(ring.socket.slot(index), ring.socket.slot_len)
        };
        let (start, len) = (usize::from(info.tp_mac), info.tp_len as usize);
        if len > Oversized::PART_LEN || info.tp_snaplen < info.tp_len {
            return self.split(slot, &info);
        }
        let (range, offload) = restore(slot, start..start + len, info.tp_status, tag_of(&info))?;
        // SAFETY: the rings stay mapped for as long as this has the socket, and so as long as `held`.
        unsafe { self.held.push(Span::from(&slot[range]).into(), Ok(offload)) };
        Ok(())
    }

    #[cold]
    fn split(&mut self, slot: &[u8], info: &tpacket2_hdr) -> Result<(), DropReason> {
        let len = vnet_header::LEN + info.tp_len as usize;
        let socket = self.rings[usize::from(self.latest)].socket.socket.as_raw_fd();
        self.splitter.start(|room| {
            if info.tp_status & libc::TP_STATUS_COPY != 0 {
                let received = recv(socket, room, MsgFlags::MSG_DONTWAIT);
                received.ok().filter(|&count| count == len).ok_or(DropReason::TooLong)?;
            } else if info.tp_snaplen < info.tp_len {
                // The socket's own queue was full.
                return Err(DropReason::Overrun);
            } else {
                let start = usize::from(info.tp_mac) - vnet_header::LEN;
                room[..len].copy_from_slice(&slot[start..][..len]);
            }
            restore(room, vnet_header::LEN..len, info.tp_status, tag_of(info))
        })
    }

    /// Counts a ring's frames, up to `max`, and has their first bytes fetched.
    #[inline]
    fn look_ahead(ring: &Ring, max: usize) -> usize {
        let slots = (0..max).map_while(|ahead| ring.filled(ahead));
        let fetch = |&index: &usize| {
            (1..3)
                .for_each(|line| prefetch(ring.socket.slot(index).wrapping_add(64 * line), false));
        };
        slots.inspect(fetch).count()
    }
}

impl RxQueue for PacketRx {
    fn receive(&mut self, max: usize) -> Result<usize, Fault> {
        let max = max.min(self.held.room());
        let mut seen = self.rings.each_ref().map(|ring| Self::look_ahead(ring, max));
        let mut is_dry = [false; 2];
        for count in 0..max {
            if !self.splitter.is_busy() {
                let next = (seen != [0; 2]).then(|| self.choose(&mut is_dry)).flatten();
                let Some(number) = next.filter(|&number| seen[number] > 0) else {
                    return Ok(count);
                };
                seen[number] -= 1;
                if let Err(reason) = self.take(number) {
                    self.held.push_unusable(reason);
                }
            }
            let place = match self.splitter.next_part() {
                Some((part, offload)) => {
                    // SAFETY: the part stays as it is until `release`, and mapped as long as `held`.
                    unsafe { self.held.push(part.into(), Ok(offload)) };
                    Place::Part { ring: self.latest, is_last: !self.splitter.is_busy() }
                }
                None => Place::Slot(self.latest),
            };
            self.places.push_back(place);
        }
        Ok(max)
    }

    fn held(&self) -> &Held {
        &self.held
    }

    fn release(&mut self, count: usize, _: Instant, _: bool) {
        self.held.release(count);
        for place in self.places.drain(..count) {
            if let Place::Part { .. } = place {
                self.splitter.release();
            }
            if let Place::Slot(ring) | Place::Part { ring, is_last: true } = place {
                self.rings[usize::from(ring)].give_back();
            }
        }
    }

    fn collect_drops(&mut self, drops: &mut [u64; DropReason::ALL.len()]) {
        for ring in &mut self.rings {
            let dropped = ring.socket.statistics().dropped;
            drops[DropReason::Overrun as usize] += dropped - ring.dropped;
            ring.dropped = dropped;
        }
    }
}

impl Wakeup for PacketRx {
    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        self.rings.each_ref().map(|ring| Some(ring.socket.socket.as_fd()))
    }

    fn arm(&mut self) -> bool {
        let is_empty = self.rings.iter().all(|ring| ring.filled(0).is_none());
        self.held.room() == 0 || (is_empty && !self.splitter.is_busy())
    }
}
