//! A packet socket and its mapped slots.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::SeqCst};

use anyhow::{Context, Result, anyhow};
use libc::c_int;
use memmap2::{MmapOptions, MmapRaw};
use nix::sys::socket::{LinkAddr, SockaddrLike, bind};
use socket2::{Domain, Socket, Type};

use super::selection::{InRings, Selection, Slots};
use crate::dev::interface::Interface;
use crate::dev::socket_option::{get_option, set_option};

/// Each is an odd number of cache lines, so that the slots' headers do not share cache sets.
pub const LARGE_SLOT: usize = 1033 * 64;
const SMALL_SLOT: usize = 27 * 64;
const BLOCK: usize = 2 << 20;
/// Bytes that may wait below each of the two sockets that send. The rest of a backlog stays where it can be scheduled.
pub const SEND_BUFFER: usize = 512 << 10;
/// Bytes of frames that are too large for their slots.
const RECEIVE_BUFFER: usize = 32 << 20;

/// Frames that a socket has received, and that the kernel has dropped on their way to it.
#[derive(Clone, Copy, Default)]
pub struct Statistics {
    pub taken: u64,
    pub dropped: u64,
}

/// Since the last call.
pub fn take_statistics(socket: &Socket) -> Statistics {
    let [all, dropped]: [u32; 2] =
        get_option(socket, libc::SOL_PACKET, libc::PACKET_STATISTICS).unwrap_or_default();
    Statistics { taken: all.wrapping_sub(dropped).into(), dropped: dropped.into() }
}

/// It receives nothing before it is bound.
pub fn new_socket() -> Result<Socket> {
    Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => {
            anyhow!("no permission to open a packet socket; run as root or with CAP_NET_RAW")
        }
        _ => anyhow!("cannot open a packet socket: {error}"),
    })
}

/// The slots to send follow those to receive.
pub struct PacketSocket {
    pub socket: Socket,
    rings: MmapRaw,
    /// Where each slot starts.
    offsets: Box<[u32]>,
    pub slot_len: usize,
    pub rx_slots: usize,
    pub tx_slots: usize,
    /// The sums of its statistics so far.
    taken: AtomicU64,
    dropped: AtomicU64,
}

impl PacketSocket {
    /// With so many `blocks` to receive and to send.
    pub fn open(
        interface: &Interface,
        slots: Slots,
        in_rings: InRings,
        blocks: [usize; 2],
    ) -> Result<Arc<Self>> {
        let (socket, selection) = (new_socket()?, Selection::Ring(slots, in_rings));
        let slot_len = if slots == Slots::Large { LARGE_SLOT } else { SMALL_SLOT };
        let rings = map_rings(&socket, slot_len, blocks)
            .and_then(|rings| start(&socket, interface, selection).map(|()| rings))
            .context("cannot set up the packet socket")?;
        let per_block = BLOCK / slot_len;
        let [rx_slots, tx_slots] = blocks.map(|count| count * per_block);
        let offset = |index| (index / per_block * BLOCK + index % per_block * slot_len) as u32;
        let offsets = (0..rx_slots + tx_slots).map(offset).collect();
        let (taken, dropped) = (0.into(), 0.into());
        Ok(Arc::new(Self { socket, rings, offsets, slot_len, rx_slots, tx_slots, taken, dropped }))
    }

    /// Since it was opened. Any thread may ask.
    pub fn statistics(&self) -> Statistics {
        let new = take_statistics(&self.socket);
        self.taken.fetch_add(new.taken, SeqCst);
        let dropped = self.dropped.fetch_add(new.dropped, SeqCst) + new.dropped;
        Statistics { taken: self.taken.load(SeqCst), dropped }
    }

    #[inline]
    pub fn slot(&self, index: usize) -> *mut u8 {
        self.rings.as_mut_ptr().wrapping_add(self.offsets[index] as usize)
    }

    #[inline]
    pub fn status(&self, index: usize) -> &AtomicU32 {
        // SAFETY: each slot is mapped and aligned, and starts with its status.
        unsafe { AtomicU32::from_ptr(self.slot(index).cast()) }
    }
}

fn map_rings(socket: &Socket, slot_len: usize, [rx, tx]: [usize; 2]) -> io::Result<MmapRaw> {
    set_option(
        socket,
        libc::SOL_PACKET,
        libc::PACKET_VERSION,
        libc::tpacket_versions::TPACKET_V2 as c_int,
    )?;
    // PACKET_LOSS skips a frame that the kernel refuses, rather than stop at it.
    for option in [
        libc::PACKET_VNET_HDR,
        libc::PACKET_LOSS,
        libc::PACKET_IGNORE_OUTGOING,
        libc::PACKET_COPY_THRESH,
    ] {
        set_option(socket, libc::SOL_PACKET, option, 1 as c_int)?;
    }
    for (ring, blocks) in [(libc::PACKET_RX_RING, rx), (libc::PACKET_TX_RING, tx)] {
        if blocks == 0 {
            continue;
        }
        let request = libc::tpacket_req {
            tp_block_size: BLOCK as u32,
            tp_block_nr: blocks as u32,
            tp_frame_size: slot_len as u32,
            tp_frame_nr: (blocks * (BLOCK / slot_len)) as u32,
        };
        set_option(socket, libc::SOL_PACKET, ring, request)?;
    }
    let rings = MmapOptions::new().len((rx + tx) * BLOCK).map_raw(socket)?;
    rings.advise(memmap2::Advice::DontDump).map(|()| rings)
}

/// Frames arrive from here on.
pub fn start(socket: &Socket, interface: &Interface, selection: Selection) -> io::Result<()> {
    socket.set_send_buffer_size(SEND_BUFFER / 2)?;
    // Without CAP_NET_ADMIN, `net.core.rmem_max` is the limit.
    set_option(socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, RECEIVE_BUFFER as c_int / 2)
        .or_else(|_| socket.set_recv_buffer_size(RECEIVE_BUFFER / 2))?;

    socket.attach_filter(&selection.program(interface))?;
    // The kernel ends this when the socket closes, even after a crash.
    let (mr_type, link) = (libc::PACKET_MR_PROMISC as u16, interface.link);
    let promiscuous =
        libc::packet_mreq { mr_ifindex: link.sll_ifindex, mr_type, mr_alen: 0, mr_address: [0; 8] };
    if let Selection::Ring(Slots::Large, _) = selection {
        set_option(socket, libc::SOL_PACKET, libc::PACKET_ADD_MEMBERSHIP, promiscuous)?;
    }

    bind_to(socket, interface, libc::ETH_P_ALL as u16)
}

pub fn bind_to(socket: &Socket, interface: &Interface, protocol: u16) -> io::Result<()> {
    let address = libc::sockaddr_ll { sll_protocol: protocol.to_be(), ..interface.link };
    // SAFETY: it is a whole `sockaddr_ll`.
    let address = unsafe { LinkAddr::from_raw((&raw const address).cast(), None) };
    bind(socket.as_raw_fd(), &address.ok_or(io::ErrorKind::InvalidInput)?)?;
    Ok(())
}
