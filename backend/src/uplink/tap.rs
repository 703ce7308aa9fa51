//! An uplink through a TAP device, for a bridge or a pod's network. It costs a system call for each
//! frame, which large frames make up for.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;

use anyhow::{Context, Result};
use memmap2::{MmapOptions, MmapRaw};
use nix::errno::Errno;
use tcps_stack::{DropReason, Offload, Offloads};

use super::interface::{Interface, Mtu, request};
use crate::config::UplinkSpec;
use crate::device::{Device, Receive, Received, SendError};
use crate::span::{Span, Spans};
use crate::virtio::header;

const SLOT: usize = 1033 * 64;
const SLOTS: usize = 128;
/// More than any frame's body has.
const MAX_PIECES: usize = 32;

pub struct Tap {
    file: File,
    slots: MmapRaw,
    /// The oldest slot that is not released, and how many from there are received.
    first: usize,
    held: usize,
    /// The latest read found nothing, so the next frame rings the doorbell.
    is_dry: bool,
    refused: u64,
    mtu: Mtu,
}

impl Tap {
    /// A device that does not exist is made, and goes away with the process.
    pub fn open(spec: &UplinkSpec, mtu: &Mtu) -> Result<Self> {
        let is_new = Interface::find(&spec.interface).is_err();
        let file = File::options()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun");
        let (file, mut request) =
            (file.context("cannot open /dev/net/tun")?, request(&spec.interface));
        request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as _;
        let offloads = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
        // SAFETY: each request gets the type of argument that it is defined with.
        unsafe {
            Errno::result(libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request))
                .context("cannot attach to it; it must be an unused TAP device, or a new name and tcps have CAP_NET_ADMIN")?;
            Errno::result(libc::ioctl(
                file.as_raw_fd(),
                libc::TUNSETVNETHDRSZ,
                &(header::LEN as libc::c_int),
            ))?;
            Errno::result(libc::ioctl(
                file.as_raw_fd(),
                libc::TUNSETOFFLOAD,
                libc::c_ulong::from(offloads),
            ))?;
        }
        let interface = Interface::find(&spec.interface)?;
        if let Some(bridge) = &spec.bridge {
            interface
                .join(bridge)
                .with_context(|| format!("cannot join the bridge {bridge}; create it first"))?;
        }
        if is_new {
            interface.bring_up().context("cannot bring it up")?;
        }
        let slots = MmapRaw::from(MmapOptions::new().len(SLOTS * SLOT).map_anon()?);
        slots.advise(memmap2::Advice::DontDump)?;
        Ok(Self { file, slots, first: 0, held: 0, is_dry: false, refused: 0, mtu: mtu.clone() })
    }
}

impl Device for Tap {
    fn offloads(&self) -> Offloads {
        Offloads::ALL
    }

    fn window(&self) -> usize {
        SLOTS
    }

    fn is_lossless(&self) -> bool {
        false
    }

    fn receive(&mut self, max: usize, each: Receive) {
        for _ in 0..max {
            let start =
                self.slots.as_mut_ptr().wrapping_add((self.first + self.held) % SLOTS * SLOT);
            // SAFETY: the slot is mapped, and nothing leads to it while it is not held.
            let slot = unsafe { std::slice::from_raw_parts_mut(start, SLOT) };
            let len = self.file.read(slot).map(|len| len.saturating_sub(header::LEN));
            self.is_dry = len.is_err();
            let (Ok(len), Some(bytes)) = (len, slot.first_chunk()) else { return };
            self.held += 1;
            // SAFETY: the slots stay mapped for as long as the device that hands spans out.
            let spans = [unsafe {
                Span::new(start.wrapping_add(header::LEN), len.min(SLOT - header::LEN))
            }];
            let _ = each(header::decode(bytes).map(|offload| Received {
                spans: &spans,
                start: 0,
                len,
                offload,
                envelope: None,
            }));
        }
    }

    fn release(&mut self, count: usize) {
        self.held -= count;
        // An empty ring starts again at the slot that is in the cache.
        self.first = if self.held == 0 { 0 } else { (self.first + count) % SLOTS };
    }

    fn send(&mut self, offload: Offload, head: &[u8], body: Spans) -> Result<(), SendError> {
        if body.0.len() + 2 > MAX_PIECES || !self.mtu.allows(offload, head, head.len() + body.len())
        {
            return Err(SendError::TooLong);
        }
        let bytes = header::encode(Offload { verified: false, ..offload }, head);
        let mut pieces = [libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 }; MAX_PIECES];
        for (piece, span) in
            pieces.iter_mut().zip([bytes[..].into(), head.into()].iter().chain(body.0))
        {
            *piece = libc::iovec { iov_base: span.start().cast_mut().cast(), iov_len: span.len() };
        }
        // SAFETY: the kernel only reads the pieces, and checks their addresses itself.
        if unsafe { libc::writev(self.file.as_raw_fd(), pieces.as_ptr(), body.0.len() as i32 + 2) }
            < 0
        {
            self.refused += 1;
        }
        Ok(())
    }

    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [Some(self.file.as_fd()), None]
    }

    fn arm(&mut self, _room: bool) -> bool {
        self.is_dry
    }

    fn collect_drops(&mut self, drops: &mut [u64]) {
        drops[DropReason::Refused as usize] += std::mem::take(&mut self.refused);
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        // SAFETY: this request takes a number. A device that stays gets its offloads turned off.
        unsafe { libc::ioctl(self.file.as_raw_fd(), libc::TUNSETOFFLOAD, 0 as libc::c_ulong) };
    }
}
