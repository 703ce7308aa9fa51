//! An uplink through a TAP device, for a bridge or a pod's network. It costs a system call for each
//! frame, which large frames make up for.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use anyhow::{Context, Result};
use memmap2::{MmapOptions, MmapRaw};
use nix::errno::Errno;
use tcps_stack::{DropReason, Instant, Offload, Offloads};

use super::held::Held;
use super::interface::{Interface, Mtu, request};
use super::queue::{Device, Fault, Outgoing, RxQueue, SendError, TxQueue, Wakeup};
use super::span::Span;
use super::vnet_header;

const SLOT: usize = 1033 * 64;
const SLOTS: usize = 128;

/// A device that does not exist is made, and goes away with the process.
pub fn open(name: &str, mtu: &Mtu) -> Result<Device> {
    let is_new = Interface::find(name).is_err();
    let file =
        File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open("/dev/net/tun");
    let (file, mut request) = (file.context("cannot open /dev/net/tun")?, request(name));
    request.ifr_ifru.ifru_flags = (libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR) as _;
    let offloads = libc::TUN_F_CSUM | libc::TUN_F_TSO4 | libc::TUN_F_TSO6 | libc::TUN_F_TSO_ECN;
    let offloads = offloads
        | if vnet_header::kernel_knows_udp() { libc::TUN_F_USO4 | libc::TUN_F_USO6 } else { 0 };
    // SAFETY: each request gets the type of argument that it is defined with.
    unsafe {
        Errno::result(libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &mut request))
                .context("cannot attach to it; it must be an unused TAP device, or a new name and tcps have CAP_NET_ADMIN")?;
        Errno::result(libc::ioctl(
            file.as_raw_fd(),
            libc::TUNSETVNETHDRSZ,
            &(vnet_header::LEN as libc::c_int),
        ))?;
        Errno::result(libc::ioctl(
            file.as_raw_fd(),
            libc::TUNSETOFFLOAD,
            libc::c_ulong::from(offloads),
        ))?;
    }
    if is_new {
        Interface::find(name)?.bring_up().context("cannot bring it up")?;
    }
    let slots = MmapRaw::from(MmapOptions::new().len(SLOTS * SLOT).map_anon()?);
    slots.advise(memmap2::Advice::DontDump)?;
    let file = Arc::new(file);
    let rx =
        TapRx { held: Held::new(SLOTS, false), file: file.clone(), slots, first: 0, is_dry: false };
    Ok(Device::new(rx, TapTx { file, refused: 0, mtu: mtu.clone() }))
}

/// Puts a TAP in a bridge unless it is in one, and returns the bridge's index. `joined` is that of
/// the last call.
pub fn join(name: &str, bridge: &str, joined: Option<u32>) -> Result<u32> {
    let failure = || format!("cannot join the bridge {bridge}; create it first");
    let (tap, master) =
        (Interface::find(name)?, Interface::find(bridge).ok().with_context(failure)?);
    // A bridge takes the lowest MAC address and the least MTU of its ports. These change neither.
    if joined != Some(master.index()) {
        tap.imitate(&master).context("cannot give it the bridge's MAC address and MTU")?;
    }
    tap.join(bridge).with_context(failure)?;
    Ok(master.index())
}

struct TapRx {
    held: Held,
    file: Arc<File>,
    slots: MmapRaw,
    /// The slot of the oldest frame that is held.
    first: usize,
    /// The latest read found nothing, so the next frame rings the doorbell.
    is_dry: bool,
}

impl RxQueue for TapRx {
    fn receive(&mut self, max: usize) -> Result<usize, Fault> {
        let max = max.min(self.held.room());
        for count in 0..max {
            let offset = (self.first + self.held.len()) % SLOTS * SLOT;
            // SAFETY: the slot is mapped, and nothing leads to it while it is not held.
            let slot = unsafe {
                std::slice::from_raw_parts_mut(self.slots.as_mut_ptr().add(offset), SLOT)
            };
            let len = (&*self.file).read(slot);
            self.is_dry = len.is_err();
            let Ok(len) = len else { return Ok(count) };
            // The kernel gives the length of a frame that it has cut short, too.
            match slot.get(..len).map(<[u8]>::split_first_chunk) {
                // SAFETY: the slots stay mapped for as long as `held`.
                Some(Some((header, frame))) => unsafe {
                    self.held.push(Span::from(frame).into(), vnet_header::decode(header))
                },
                Some(None) => self.held.push_unusable(DropReason::Malformed),
                None => self.held.push_unusable(DropReason::TooLong),
            }
        }
        Ok(max)
    }

    fn held(&self) -> &Held {
        &self.held
    }

    fn release(&mut self, count: usize, _: Instant, _: bool) {
        self.held.release(count);
        // An empty ring starts again at the slot that is in the cache.
        self.first = if self.held.len() == 0 { 0 } else { (self.first + count) % SLOTS };
    }
}

impl Wakeup for TapRx {
    fn doorbells(&self) -> [Option<BorrowedFd<'_>>; 2] {
        [Some(self.file.as_fd()), None]
    }

    fn arm(&mut self) -> bool {
        self.is_dry
    }
}

struct TapTx {
    file: Arc<File>,
    refused: u64,
    mtu: Mtu,
}

impl TxQueue for TapTx {
    fn offloads(&self) -> Offloads {
        Offloads::ALL
    }

    fn takes_large_datagrams(&self) -> bool {
        vnet_header::kernel_knows_udp()
    }

    fn send(&mut self, frame: &Outgoing) -> Result<(), SendError> {
        let header = vnet_header::encode(Offload { verified: false, ..frame.offload }, frame.head);
        let pieces =
            frame.iovecs(&header).filter(|_| self.mtu.allows(frame)).ok_or(SendError::TooLong)?;
        // SAFETY: the kernel only reads the pieces, and checks their addresses itself.
        let result =
            unsafe { libc::writev(self.file.as_raw_fd(), pieces.as_ptr(), pieces.len() as i32) };
        self.refused += u64::from(result < 0);
        Ok(())
    }

    fn take_refused(&mut self) -> u64 {
        std::mem::take(&mut self.refused)
    }
}

impl Wakeup for TapTx {
    fn arm(&mut self) -> bool {
        true
    }
}

impl Drop for TapTx {
    fn drop(&mut self) {
        // SAFETY: this request takes a number. A device that stays gets its offloads turned off.
        unsafe { libc::ioctl(self.file.as_raw_fd(), libc::TUNSETOFFLOAD, 0 as libc::c_ulong) };
    }
}
