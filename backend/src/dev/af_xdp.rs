//! An uplink through AF_XDP, with one socket for each of the NIC's queues.
//!
//! The [program](super::bpf) gives the sockets only what is for a guest's address. The rest goes on
//! to the host, where a packet socket takes a copy of broadcasts and of what is for unknown guests.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use libc::{SOL_XDP, xdp_desc};
use memmap2::{MmapOptions, MmapRaw};
use socket2::{Domain, Socket, Type};
use tcps_stack::{
    DropReason, ETHERNET_LEN, Instant, Micros, Offload, Offloads, unfinished_checksum,
};

use super::bpf::{self, Map};
use super::held::Held;
use super::interface::{Interface, Mtu};
use super::netlink;
use super::queue::{Device, Fault, Outgoing, RxQueue, SendError, TxQueue, Wakeup};
use super::socket_option::{get_option, set_option};
use super::span::{Span, SpanMut, scatter};

const CHUNK: usize = 4096;
/// What drivers leave of a page for a frame under XDP.
pub const MAX_MTU: usize = 3046;
/// What the kernel leaves of a chunk.
const MAX_FRAME: i32 = CHUNK as i32 - 256;
/// Chunks to receive into come first, and those to send from follow. With zero-copy, the NIC's own
/// ring is filled from the first kind, so there are twice as many as that holds, within these bounds.
const RX_CHUNKS: (u32, u32) = (2048, 32768);
const TX_CHUNKS: u32 = 512;
/// What comes before a frame to send: a `struct xsk_tx_metadata`, with room for it to grow.
const METADATA_LEN: usize = 64;
/// After a frame, so many looks at an empty ring also run the driver's own poll. That spares the NIC its
/// interrupts if the interface has `napi_defer_hard_irqs` and `gro_flush_timeout` set.
const BUSY_POLLS: u8 = 64;
/// Further queues' frames come through the packet socket.
const MAX_QUEUES: u32 = 16;
const MAX_GUEST_ADDRESSES: u32 = 8192;

/// Undoes all that was done to the interface when it is dropped.
pub struct Program {
    guests: Map<8>,
    sockets: Map<4>,
    link: Option<OwnedFd>,
    /// The interface, if it took VLAN tags out before.
    stripped_tags: Option<Interface>,
    pub kind: String,
}

impl Program {
    pub fn claim(&self, [a, b, c, d, e, f]: [u8; 6]) {
        // An address that is left out is served through the packet socket.
        let _ = self.guests.insert([a, b, c, d, e, f, 0, 0], 0);
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.link = None;
        if let Some(interface) = &self.stripped_tags {
            // It fails if the interface is gone.
            let _ = interface.set_strips_tags(true);
        }
    }
}

/// Why XDP cannot work on an interface, if that is known.
fn check(interface: &Interface) -> Result<()> {
    ensure!(
        interface.mtu <= MAX_MTU,
        "XDP allows an MTU of {MAX_MTU} at most; use mode=packet for jumbo frames"
    );
    ensure!(
        interface.driver() != "bonding",
        "AF_XDP gets no frames from a bond, since they arrive on its members; use mode=packet"
    );
    Ok(())
}

pub fn open(interface: &Interface, mtu: &Mtu) -> Result<(Program, Vec<Device>)> {
    const RIGHTS: &str =
        "it needs Linux 5.9, and CAP_BPF, CAP_NET_ADMIN, CAP_NET_RAW and CAP_IPC_LOCK";
    check(interface)?;
    let maps = Map::new(bpf::LRU_HASH, MAX_GUEST_ADDRESSES)
        .and_then(|guests| Ok((guests, Map::new(bpf::SOCKET_MAP, MAX_QUEUES)?)));
    let (guests, sockets) = maps.with_context(|| format!("cannot make XDP's maps; {RIGHTS}"))?;
    let code = bpf::load(&guests, &sockets, MAX_FRAME)
        .with_context(|| format!("cannot load the XDP program; {RIGHTS}"))?;
    let mut program =
        Program { guests, sockets, link: None, stripped_tags: None, kind: String::new() };
    // A socket would never see a tag that the NIC takes out.
    let stripped =
        interface.set_strips_tags(false).context("cannot stop it from taking VLAN tags out")?;
    program.stripped_tags = stripped.then(|| interface.clone());

    let native = bpf::attach(&code, interface.index(), bpf::ATTACH_XDP, bpf::NATIVE);
    let is_native = native.is_ok();
    let link =
        native.or_else(|_| bpf::attach(&code, interface.index(), bpf::ATTACH_XDP, bpf::GENERIC));
    program.link = Some(link.context("cannot attach the XDP program; does it have another?")?);
    let open_all = |how| {
        (0..interface.queues().min(MAX_QUEUES))
            .map(|queue| open_queue(interface, queue, how, mtu))
            .collect::<io::Result<Vec<_>>>()
    };
    let zero_copy = is_native.then(|| open_all(libc::XDP_ZEROCOPY).ok()).flatten();
    let kinds = [
        if is_native { "native" } else { "generic" },
        if zero_copy.is_some() { "zero-copy" } else { "copying" },
    ];
    let queues = zero_copy.map_or_else(|| open_all(libc::XDP_COPY), Ok);
    let queues = queues.with_context(|| format!("cannot open an AF_XDP socket; {RIGHTS}"))?;
    for (queue, (rx, _)) in (0u32..).zip(&queues) {
        program.sockets.insert(queue.to_ne_bytes(), rx.xsk.socket.as_raw_fd() as u32)?;
    }
    program.kind = format!("{}, {}, queues: {}", kinds[0], kinds[1], queues.len());
    if let Some((rx, tx)) = queues.first() {
        let extras =
            [(rx.polls_driver, "; busy polling"), (tx.leaves_checksums, "; checksum offload")];
        program.kind.extend(extras.iter().filter(|extra| extra.0).map(|extra| extra.1));
    }
    Ok((program, queues.into_iter().map(|(rx, tx)| Device::new(rx, tx)).collect()))
}

/// A ring's parts, in the kernel's order.
const PRODUCER: usize = 0;
const CONSUMER: usize = 1;
const ENTRIES: usize = 2;
const FLAGS: usize = 3;

/// One of a socket's four rings. tcps is at one end of it, and has come as far as `next`.
struct Ring<T> {
    map: MmapRaw,
    /// Where its parts are.
    offsets: [usize; 4],
    size: u32,
    next: u32,
    entries: std::marker::PhantomData<T>,
}

impl<T: Copy> Ring<T> {
    fn map(socket: &Socket, offsets: [u64; 4], page: u64, size: u32) -> io::Result<Self> {
        let offsets = offsets.map(|offset| offset as usize);
        let map = MmapOptions::new()
            .offset(page)
            .len(offsets[ENTRIES] + size as usize * size_of::<T>())
            .map_raw(socket)?;
        Ok(Self { map, offsets, size, next: 0, entries: std::marker::PhantomData })
    }

    fn index(&self, end: usize) -> &AtomicU32 {
        // SAFETY: the kernel has said that an aligned word lies there.
        unsafe { AtomicU32::from_ptr(self.map.as_mut_ptr().add(self.offsets[end]).cast()) }
    }

    fn entry(&mut self) -> *mut T {
        let at = self.next % self.size;
        self.next = self.next.wrapping_add(1);
        self.map
            .as_mut_ptr()
            .wrapping_add(self.offsets[ENTRIES])
            .cast::<T>()
            .wrapping_add(at as usize)
    }

    /// A ring is as large as the number of chunks that can be on it, so there is room.
    fn push(&mut self, value: T) {
        // SAFETY: the entry is mapped, and is ours until it is published.
        unsafe { self.entry().write(value) };
    }

    fn pop(&mut self) -> Option<T> {
        // SAFETY: the entry is mapped, and the kernel has published it.
        (!self.is_level(PRODUCER)).then(|| unsafe { self.entry().read() })
    }

    /// Whether the kernel's end has come as far as ours.
    fn is_level(&self, end: usize) -> bool {
        self.index(end).load(Ordering::Acquire) == self.next
    }

    fn publish(&self, end: usize) {
        self.index(end).store(self.next, Ordering::Release);
    }
}

/// A socket, and the chunks that its frames lie in.
struct Xsk {
    socket: Socket,
    chunks: MmapRaw,
}

struct XskRx {
    held: Held,
    xsk: Arc<Xsk>,
    frames: Ring<xdp_desc>,
    fill: Ring<u64>,
    /// The chunks of the frames that are held.
    chunks: VecDeque<u64>,
    /// What the kernel had dropped at the last look.
    overruns: u64,
    /// Its frames come from software, which may have left their checksums unfinished.
    is_virtual: bool,
    polls_driver: bool,
    polls_left: u8,
}

struct XskTx {
    xsk: Arc<Xsk>,
    frames: Ring<xdp_desc>,
    done: Ring<u64>,
    free: Vec<u64>,
    mtu: Mtu,
    leaves_checksums: bool,
}

/// Gives a socket its chunks. Returns whether frames can carry metadata, as they can from Linux 6.11.
fn register(socket: &Socket, chunks: &MmapRaw, wants_metadata: bool) -> io::Result<bool> {
    let (start, len) = (chunks.as_ptr().expose_provenance() as u64, chunks.len() as u64);
    let sizes: u64 = bytemuck::cast([CHUNK as u32, 0]);
    let metadata: u64 = bytemuck::cast([libc::XDP_UMEM_TX_METADATA_LEN, METADATA_LEN as u32]);
    if wants_metadata
        && set_option(socket, SOL_XDP, libc::XDP_UMEM_REG, [start, len, sizes, metadata]).is_ok()
    {
        return Ok(true);
    }
    set_option(socket, SOL_XDP, libc::XDP_UMEM_REG, [start, len, sizes]).map(|()| false)
}

/// Returns whether the kernel has busy polling, as it may from Linux 5.11.
///
/// With SO_PREFER_BUSY_POLL the kernel would no longer wake the driver to send, but only poll the queue
/// that receives. A driver that has an interrupt for each direction, as igb may, then hardly sends.
fn allow_busy_polling(socket: &Socket) -> bool {
    [(libc::SO_BUSY_POLL_BUDGET, 64), (libc::SO_BUSY_POLL, 20)].into_iter().all(
        |(option, value): (_, libc::c_int)| {
            set_option(socket, libc::SOL_SOCKET, option, value).is_ok()
        },
    )
}

fn open_queue(
    interface: &Interface,
    queue: u32,
    how: u16,
    mtu: &Mtu,
) -> io::Result<(XskRx, XskTx)> {
    let socket = Socket::new(Domain::from(libc::AF_XDP), Type::RAW, None)?;
    let wanted = if how == libc::XDP_ZEROCOPY { 2 * interface.ring_size() } else { 0 };
    let rx_chunks = wanted.clamp(RX_CHUNKS.0, RX_CHUNKS.1).next_power_of_two();
    let len = (rx_chunks + TX_CHUNKS) as usize * CHUNK;
    let chunks = MmapRaw::from(MmapOptions::new().len(len).map_anon()?);
    chunks.advise(memmap2::Advice::DontDump)?;
    // When the kernel copies, it does not say where a frame's IP header is, which NIC drivers rely on.
    let can_finish = match how {
        libc::XDP_ZEROCOPY => netlink::finishes_checksums(interface.index()),
        _ => interface.driver() == "veth",
    };
    let leaves_checksums = register(&socket, &chunks, can_finish)?;
    for (ring, size) in [
        (libc::XDP_RX_RING, rx_chunks),
        (libc::XDP_TX_RING, TX_CHUNKS),
        (libc::XDP_UMEM_FILL_RING, rx_chunks),
        (libc::XDP_UMEM_COMPLETION_RING, TX_CHUNKS),
    ] {
        set_option(&socket, SOL_XDP, ring, size)?;
    }
    let [rx, tx, fill, done] =
        get_option::<[[u64; 4]; 4]>(&socket, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
    let address = |chunk: u32| u64::from(chunk) * CHUNK as u64;
    let xsk = Arc::new(Xsk { socket, chunks });
    let mut rx = XskRx {
        held: Held::new(RX_CHUNKS.0 as usize / 2, false),
        frames: Ring::map(&xsk.socket, rx, libc::XDP_PGOFF_RX_RING as u64, rx_chunks)?,
        fill: Ring::map(&xsk.socket, fill, libc::XDP_UMEM_PGOFF_FILL_RING, rx_chunks)?,
        chunks: VecDeque::with_capacity(RX_CHUNKS.0 as usize),
        overruns: 0,
        is_virtual: !interface.is_physical(),
        polls_driver: allow_busy_polling(&xsk.socket),
        polls_left: 0,
        xsk: xsk.clone(),
    };
    let tx = XskTx {
        frames: Ring::map(&xsk.socket, tx, libc::XDP_PGOFF_TX_RING as u64, TX_CHUNKS)?,
        done: Ring::map(&xsk.socket, done, libc::XDP_UMEM_PGOFF_COMPLETION_RING, TX_CHUNKS)?,
        free: (rx_chunks..rx_chunks + TX_CHUNKS).map(address).collect(),
        mtu: mtu.clone(),
        leaves_checksums,
        xsk: xsk.clone(),
    };
    (0..rx_chunks).for_each(|chunk| rx.fill.push(address(chunk)));
    rx.fill.publish(PRODUCER);

    let (sxdp_family, sxdp_ifindex) = (libc::AF_XDP as u16, interface.index());
    let place = libc::sockaddr_xdp {
        sxdp_family,
        // Without this, a driver that lacks chunks keeps polling for them.
        sxdp_flags: how | libc::XDP_USE_NEED_WAKEUP,
        sxdp_ifindex,
        sxdp_queue_id: queue,
        sxdp_shared_umem_fd: 0,
    };
    // The kernel frees a queue some time after its last socket was closed.
    let mut tries = 0..200;
    // SAFETY: it is a whole `sockaddr_xdp`.
    while unsafe {
        libc::bind(xsk.socket.as_raw_fd(), (&raw const place).cast(), size_of_val(&place) as u32)
    } < 0
    {
        let error = io::Error::last_os_error();
        if error.raw_os_error() != Some(libc::EBUSY) || tries.next().is_none() {
            return Err(error);
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok((rx, tx))
}

impl XskRx {
    /// A driver that has run out of chunks waits to be told of new ones.
    fn wake_driver(&self) {
        std::sync::atomic::fence(Ordering::SeqCst);
        if self.fill.index(FLAGS).load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0 {
            let _ = self.xsk.socket.recv_with_flags(&mut [], libc::MSG_DONTWAIT);
        }
    }
}

impl RxQueue for XskRx {
    fn receive(&mut self, max: usize) -> Result<usize, Fault> {
        let before = self.held.len();
        if !self.frames.is_level(PRODUCER) {
            self.polls_left = if self.polls_driver { BUSY_POLLS } else { 0 };
        } else if self.polls_left > 0 {
            self.polls_left -= 1;
            let _ = self.xsk.socket.recv_with_flags(&mut [], libc::MSG_DONTWAIT);
        }
        for frame in std::iter::from_fn(|| self.frames.pop()).take(max.min(self.held.room())) {
            self.chunks.push_back(frame.addr - frame.addr % CHUNK as u64);
            // SAFETY: the kernel names a range of the chunks, and leaves it alone until it is filled again.
            let bytes = unsafe {
                let start = self.xsk.chunks.as_ptr().add(frame.addr as usize);
                std::slice::from_raw_parts(start, frame.len as usize)
            };
            let checksum = if self.is_virtual { unfinished_checksum(bytes) } else { None };
            // SAFETY: the chunks stay mapped as long as `held`.
            unsafe {
                self.held.push(Span::from(bytes).into(), Ok(Offload { checksum, ..Offload::NONE }))
            };
        }
        self.frames.publish(CONSUMER);
        Ok(self.held.len() - before)
    }

    fn held(&self) -> &Held {
        &self.held
    }

    fn release(&mut self, count: usize, _: Instant, _: bool) {
        self.held.release(count);
        self.chunks.drain(..count).for_each(|chunk| self.fill.push(chunk));
        self.fill.publish(PRODUCER);
        if count > 0 {
            self.wake_driver();
        }
    }

    fn collect_drops(&mut self, drops: &mut [u64; DropReason::ALL.len()]) {
        if let Ok([dropped, _, _, ring_full, ..]) =
            get_option::<[u64; 6]>(&self.xsk.socket, SOL_XDP, libc::XDP_STATISTICS)
        {
            drops[DropReason::Overrun as usize] += dropped + ring_full - self.overruns;
            self.overruns = dropped + ring_full;
        }
    }
}

impl Wakeup for XskRx {
    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [Some(self.xsk.socket.as_fd()), None]
    }

    fn arm(&mut self) -> bool {
        self.wake_driver();
        self.frames.is_level(PRODUCER)
    }
}

impl TxQueue for XskTx {
    fn offloads(&self) -> Offloads {
        Offloads { checksum: self.leaves_checksums, ..Offloads::default() }
    }

    fn send(&mut self, frame: &Outgoing) -> Result<(), SendError> {
        let len = frame.len();
        if METADATA_LEN + len > CHUNK || !self.mtu.allows(frame) {
            return Err(SendError::TooLong);
        }
        let addr = self.has_room().then(|| self.free.pop()).flatten().ok_or(SendError::Full)?;
        // A NIC does not pad what it is given this way.
        let padding = &[0; 60 - ETHERNET_LEN][..60usize.saturating_sub(len)];
        // SAFETY: the chunk is mapped, and ours until it is published.
        let room = unsafe { SpanMut::new(self.xsk.chunks.as_mut_ptr().add(addr as usize), CHUNK) };
        let (mut metadata, mut options) = ([0; METADATA_LEN], 0);
        if let Some((start, field)) = frame.offload.checksum {
            metadata[..8].copy_from_slice(&u64::from(libc::XDP_TXMD_FLAGS_CHECKSUM).to_ne_bytes());
            metadata[8..12].copy_from_slice([start, field].map(u16::to_ne_bytes).as_flattened());
            options = libc::XDP_TX_METADATA;
        }
        scatter(
            [metadata[..].into()].into_iter().chain(frame.pieces()).chain([padding.into()]),
            [room],
        );
        let (addr, len) = (addr + METADATA_LEN as u64, (len + padding.len()) as u32);
        self.frames.push(xdp_desc { addr, len, options });
        Ok(())
    }

    fn has_room(&mut self) -> bool {
        if self.free.is_empty() {
            let done = std::iter::from_fn(|| self.done.pop());
            self.free.extend(done.map(|addr| addr - addr % CHUNK as u64));
            self.done.publish(CONSUMER);
        }
        !self.free.is_empty()
    }

    fn flush(&mut self, _: Instant, _: Option<Micros>) -> bool {
        // When it copies, the kernel takes 32 frames in a call.
        while !self.frames.is_level(CONSUMER) {
            let before = self.frames.index(CONSUMER).load(Ordering::Relaxed);
            self.frames.publish(PRODUCER);
            let _ = self.xsk.socket.send_with_flags(&[], libc::MSG_DONTWAIT);
            if self.frames.index(CONSUMER).load(Ordering::Relaxed) == before {
                return false;
            }
        }
        self.has_room()
    }
}

impl Wakeup for XskTx {
    fn arm(&mut self) -> bool {
        !self.has_room()
    }
}
