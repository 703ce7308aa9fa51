//! An uplink through AF_PACKET, with mapped rings and virtio headers.
//!
//! Each slot holds a 64 KB frame, so the kernel's GRO and the NIC's segmentation do the work for
//! every packet. Version 2 rings hand each frame over at once; version 3 packs them more tightly,
//! but keeps them back for a millisecond or more.

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicU32, Ordering};

use anyhow::{Context, Result, anyhow};
use libc::{c_int, tpacket2_hdr};
use memmap2::{MmapOptions, MmapRaw};

use nix::sys::socket::{LinkAddr, SockaddrLike, bind};
use socket2::{Domain, SockFilter, Socket, Type};
use tcps_stack::{DropReason, Offload, Offloads};

use super::interface::{Interface, Mtu};
use super::{get_option, set_option};
use crate::device::{Device, Receive, Received, SendError};
use crate::span::{Span, Spans, prefetch};
use crate::virtio::header;

/// An odd number of cache lines, so that the slots' headers do not share cache sets.
const SLOT: usize = 1033 * 64;
const BLOCK: usize = 2 << 20;
const SLOTS_PER_BLOCK: usize = BLOCK / SLOT;
/// Blocks to receive and to send.
const BLOCKS: (usize, usize) = (16, 6);
const ASIDE_BLOCKS: (usize, usize) = (4, 1);
/// Where a slot to send has its virtio header.
const TX_DATA: usize = size_of::<tpacket2_hdr>().next_multiple_of(libc::TPACKET_ALIGNMENT);
/// Bytes that may wait below the socket. The rest of a backlog stays where it can be scheduled.
const SEND_BUFFER: usize = 1 << 20;

pub struct Packet {
    socket: Socket,
    rx_slots: usize,
    tx_slots: usize,
    /// It only takes what an XDP program lets pass.
    is_aside: bool,
    rings: MmapRaw,
    /// The oldest slot that is not released, and how many from there are received.
    rx_first: usize,
    rx_held: usize,
    /// The oldest slot that the kernel has not taken, and how many from there are filled.
    tx_first: usize,
    tx_pending: usize,
    refused: u64,
    mtu: Mtu,
}

impl Packet {
    /// One socket for each shard, among which the kernel spreads the flows.
    pub fn open_group(interface: &Interface, mtu: &Mtu, count: usize) -> Result<Vec<Self>> {
        let sockets =
            (0..count).map(|_| Self::open(interface, mtu, false)).collect::<Result<Vec<_>>>()?;
        let mut group = (libc::PACKET_FANOUT_HASH | libc::PACKET_FANOUT_FLAG_UNIQUEID) << 16;
        for Self { socket, .. } in sockets.iter().filter(|_| count > 1) {
            set_option(socket, libc::SOL_PACKET, libc::PACKET_FANOUT, group)
                .context("cannot spread its frames over the PPEs; is it up?")?;
            group = get_option::<u32>(socket, libc::SOL_PACKET, libc::PACKET_FANOUT)? & 0xffff;
        }
        Ok(sockets)
    }

    pub fn open(interface: &Interface, mtu: &Mtu, is_aside: bool) -> Result<Self> {
        let blocks = if is_aside { ASIDE_BLOCKS } else { BLOCKS };
        // With protocol 0 it receives nothing before it is bound.
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None).map_err(
            |error| match error.kind() {
                io::ErrorKind::PermissionDenied => {
                    anyhow!(
                        "no permission to open a packet socket; run as root or with CAP_NET_RAW"
                    )
                }
                _ => anyhow!("cannot open a packet socket: {error}"),
            },
        )?;
        let rings = configure(&socket, interface.link, blocks)
            .context("cannot set up the packet socket")?;
        Ok(Self {
            socket,
            rx_slots: blocks.0 * SLOTS_PER_BLOCK,
            tx_slots: blocks.1 * SLOTS_PER_BLOCK,
            is_aside,
            rings,
            rx_first: 0,
            rx_held: 0,
            tx_first: 0,
            tx_pending: 0,
            refused: 0,
            mtu: mtu.clone(),
        })
    }

    fn next_to_send(&self) -> usize {
        self.rx_slots + (self.tx_first + self.tx_pending) % self.tx_slots
    }

    /// The slot must be one to send that the kernel is not using.
    fn set_len(&mut self, index: usize, len: usize) {
        // SAFETY: the slot starts with this header, and the kernel reads it only within `flush`.
        unsafe { (*self.slot(index).cast::<tpacket2_hdr>()).tp_len = len as u32 };
    }

    /// The slots to send follow those to receive.
    fn slot(&self, index: usize) -> *mut u8 {
        let offset = index / SLOTS_PER_BLOCK * BLOCK + index % SLOTS_PER_BLOCK * SLOT;
        self.rings.as_mut_ptr().wrapping_add(offset)
    }

    fn status(&self, index: usize) -> &AtomicU32 {
        assert!(index < self.rx_slots + self.tx_slots);
        // SAFETY: each slot is mapped and aligned, and starts with its status.
        unsafe { AtomicU32::from_ptr(self.slot(index).cast()) }
    }

    fn next_received(&self) -> Option<usize> {
        let index = (self.rx_first + self.rx_held) % self.rx_slots;
        let ours = self.status(index).load(Ordering::Acquire) & libc::TP_STATUS_USER != 0;
        (ours && self.rx_held < self.rx_slots).then_some(index)
    }

    /// The frame in a slot that the kernel has handed over.
    fn read_slot(&mut self, index: usize) -> Result<(Span<'static>, Offload), DropReason> {
        // SAFETY: the slot is mapped, and the kernel leaves it alone until it is released.
        let slot = unsafe { std::slice::from_raw_parts_mut(self.slot(index), SLOT) };
        // SAFETY: a slot starts with this header, aligned.
        let info = unsafe { slot.as_ptr().cast::<tpacket2_hdr>().read() };
        let (mut start, end) =
            (usize::from(info.tp_mac), usize::from(info.tp_mac) + info.tp_len as usize);
        if info.tp_snaplen < info.tp_len {
            return Err(DropReason::TooLong);
        }
        let mut offload = header::decode(slot[..start].last_chunk().ok_or(DropReason::Malformed)?)?;
        if info.tp_status & libc::TP_STATUS_VLAN_VALID != 0 {
            // The kernel took the tag out. It goes back in over the end of the virtio header.
            slot.copy_within(start..start + 12, start - 4);
            slot[start + 8..start + 10].copy_from_slice(&info.tp_vlan_tpid.to_be_bytes());
            slot[start + 10..start + 12].copy_from_slice(&info.tp_vlan_tci.to_be_bytes());
            start -= 4;
            offload.checksum = offload.checksum.map(|(at, field)| (at.saturating_add(4), field));
        }
        // SAFETY: the rings stay mapped for as long as the device that hands spans out.
        Ok((unsafe { Span::new(slot[start..end].as_ptr(), end - start) }, offload))
    }
}

impl Device for Packet {
    fn offloads(&self) -> Offloads {
        Offloads::ALL
    }

    fn window(&self) -> usize {
        self.rx_slots
    }

    fn is_lossless(&self) -> bool {
        false
    }

    fn receive(&mut self, max: usize, each: Receive) {
        for _ in 0..max {
            let Some(index) = self.next_received() else { return };
            self.rx_held += 1;
            let next = self.slot((index + 1) % self.rx_slots);
            (0..3).for_each(|line| prefetch(next.wrapping_add(64 * line), false));
            let _ = match self.read_slot(index) {
                Ok((span, offload)) => each(Ok(Received {
                    spans: &[span],
                    start: 0,
                    len: span.len(),
                    offload,
                    envelope: None,
                })),
                Err(reason) => each(Err(reason)),
            };
        }
    }

    fn release(&mut self, count: usize) {
        for _ in 0..count {
            self.status(self.rx_first).store(libc::TP_STATUS_KERNEL, Ordering::Release);
            self.rx_first = (self.rx_first + 1) % self.rx_slots;
        }
        self.rx_held -= count;
    }

    fn can_send(&mut self) -> bool {
        !self.is_aside
    }

    fn send(&mut self, offload: Offload, head: &[u8], body: Spans) -> Result<(), SendError> {
        let len = header::LEN + head.len() + body.len();
        if TX_DATA + len > SLOT || !self.mtu.allows(offload, head, len - header::LEN) {
            return Err(SendError::TooLong);
        }
        if !self.has_room() {
            return Err(SendError::Full);
        }
        let index = self.next_to_send();
        let mut bytes = header::encode(Offload { verified: false, ..offload }, head);
        if offload.gso.is_none() {
            // The kernel copies this much, and attaches the rest as pages.
            bytes[2..4].copy_from_slice(&(head.len() as u16).to_le_bytes());
        }
        let (slot, mut at) = (self.slot(index), TX_DATA);
        for piece in [bytes[..].into(), head.into()].iter().chain(body.0) {
            // SAFETY: the slot is mapped, and ours until its status changes.
            at += unsafe { piece.copy_to(slot.add(at), SLOT - at) };
        }
        self.set_len(index, len);
        self.status(index).store(libc::TP_STATUS_SEND_REQUEST, Ordering::Release);
        self.tx_pending += 1;
        Ok(())
    }

    fn has_room(&mut self) -> bool {
        let busy = libc::TP_STATUS_SEND_REQUEST | libc::TP_STATUS_SENDING;
        self.status(self.next_to_send()).load(Ordering::Acquire) & busy == 0
    }

    fn flush(&mut self) -> bool {
        for _ in 0..=self.tx_pending {
            if self.tx_pending == 0 {
                break;
            }
            let error = self.socket.send_with_flags(&[], libc::MSG_DONTWAIT).err();
            while self.tx_pending > 0
                && self.status(self.rx_slots + self.tx_first).load(Ordering::Acquire)
                    != libc::TP_STATUS_SEND_REQUEST
            {
                (self.tx_first, self.tx_pending) =
                    ((self.tx_first + 1) % self.tx_slots, self.tx_pending - 1);
            }
            // With a full send buffer or a link that is down, the frames wait in the ring.
            if self.tx_pending == 0
                || error.and_then(|error| error.raw_os_error()) != Some(libc::ENOBUFS)
            {
                break;
            }
            // The kernel would offer a refused frame again for ever, but it skips an empty one.
            self.set_len(self.rx_slots + self.tx_first, 0);
            self.refused += 1;
        }
        self.tx_pending == 0 && self.has_room()
    }

    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [Some(self.socket.as_fd()), None]
    }

    fn arm(&mut self, room: bool) -> bool {
        self.next_received().is_none() && !(room && self.has_room())
    }

    fn collect_drops(&mut self, drops: &mut [u64]) {
        // Reading resets the counts.
        let stats = get_option::<[u32; 2]>(&self.socket, libc::SOL_PACKET, libc::PACKET_STATISTICS);
        drops[DropReason::Overrun as usize] += stats.map_or(0, |[_, dropped]| u64::from(dropped));
        drops[DropReason::Refused as usize] += std::mem::take(&mut self.refused);
    }
}

fn configure(
    socket: &Socket,
    link: libc::sockaddr_ll,
    (rx, tx): (usize, usize),
) -> io::Result<MmapRaw> {
    set_option(
        socket,
        libc::SOL_PACKET,
        libc::PACKET_VERSION,
        libc::tpacket_versions::TPACKET_V2 as c_int,
    )?;
    // PACKET_LOSS skips a frame that the kernel refuses, rather than stop at it.
    for option in [libc::PACKET_VNET_HDR, libc::PACKET_LOSS, libc::PACKET_IGNORE_OUTGOING] {
        set_option(socket, libc::SOL_PACKET, option, 1 as c_int)?;
    }
    for (ring, blocks) in [(libc::PACKET_RX_RING, rx), (libc::PACKET_TX_RING, tx)] {
        let request = libc::tpacket_req {
            tp_block_size: BLOCK as u32,
            tp_block_nr: blocks as u32,
            tp_frame_size: SLOT as u32,
            tp_frame_nr: (blocks * SLOTS_PER_BLOCK) as u32,
        };
        set_option(socket, libc::SOL_PACKET, ring, request)?;
    }
    let rings = MmapOptions::new().len((rx + tx) * BLOCK).map_raw(socket)?;
    rings.advise(memmap2::Advice::DontDump)?;
    socket.set_send_buffer_size(SEND_BUFFER / 2)?;

    // The host's own frames are none of the guests' business.
    let packet_type = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE) as u32;
    socket.attach_filter(&[
        SockFilter::new((libc::BPF_LD | libc::BPF_W | libc::BPF_ABS) as u16, 0, 0, packet_type),
        SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ) as u16, 1, 0, libc::PACKET_HOST.into()),
        // A group of sockets does not heed PACKET_IGNORE_OUTGOING.
        SockFilter::new((libc::BPF_JMP | libc::BPF_JEQ) as u16, 0, 1, libc::PACKET_OUTGOING.into()),
        SockFilter::new(libc::BPF_RET as u16, 0, 0, 0),
        SockFilter::new(libc::BPF_RET as u16, 0, 0, u32::MAX),
    ])?;
    // The kernel ends this when the socket closes, even after a crash.
    let mr_type = libc::PACKET_MR_PROMISC as u16;
    let promiscuous =
        libc::packet_mreq { mr_ifindex: link.sll_ifindex, mr_type, mr_alen: 0, mr_address: [0; 8] };
    set_option(socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, promiscuous)?;

    let address = libc::sockaddr_ll { sll_protocol: (libc::ETH_P_ALL as u16).to_be(), ..link };
    // SAFETY: it is a whole `sockaddr_ll`.
    let address = unsafe { LinkAddr::from_raw((&raw const address).cast(), None) };
    bind(socket.as_raw_fd(), &address.ok_or(io::ErrorKind::InvalidInput)?)?;
    Ok(rings)
}
