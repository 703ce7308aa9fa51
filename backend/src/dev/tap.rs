//! An uplink through a TAP device, for a bridge or a pod's network. It costs a system call for each
//! frame, which large frames make up for.

use std::fs::File;
use std::io::Read;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::sync::Arc;

use anyhow::{Context, Result};
use nix::errno::Errno;
use tcps_stack::{DropReason, Offload, Offloads, PortId};

use super::copying::{CopyingRx, Filled, FrameSource};
use super::interface::{Interface, Mtu, request};
use super::queue::{Device, Outgoing, Refusals, Refused, SendError, TxQueue, Wakeup};
use super::vnet_header;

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
    let file = Arc::new(file);
    let rx = CopyingRx::new(TapSource(file.clone()))?;
    Ok(Device::new(rx, TapTx { file, refusals: Refusals::new(), mtu: mtu.clone() }))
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

struct TapSource(Arc<File>);

impl FrameSource for TapSource {
    fn read(&mut self, slot: &mut [u8]) -> Option<Filled> {
        let len = (&*self.0).read(slot).ok()?;
        // The kernel gives the length of a frame that it has cut short, too.
        Some(slot.get(..len).ok_or(DropReason::TooLong).and_then(|bytes| {
            let header = bytes.first_chunk().ok_or(DropReason::Malformed)?;
            Ok((vnet_header::LEN..len, vnet_header::decode(header)?))
        }))
    }
}

impl AsFd for TapSource {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

struct TapTx {
    file: Arc<File>,
    refusals: Refusals,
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
        if result < 0 {
            self.refusals.add(self.refusals.source, frame.wire_len(0));
        }
        Ok(())
    }

    fn set_source(&mut self, port: PortId) {
        self.refusals.source = port;
    }

    fn take_refused(&mut self) -> Option<Refused> {
        self.refusals.take()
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
