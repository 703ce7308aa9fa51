//! A packet socket without a ring, for the frames at which a ring could [stop](super::stall).

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use anyhow::{Context, Result};
use libc::c_int;
use nix::errno::Errno;
use socket2::Socket;
use tcps_stack::DropReason;

use super::rx::restore;
use super::selection::Selection;
use super::socket::{new_socket, start, take_statistics};
use crate::dev::copying::{CopyingRx, Filled, FrameSource};
use crate::dev::interface::Interface;
use crate::dev::queue::Device;
use crate::dev::socket_option::set_option;
use crate::dev::vnet_header;

struct Ringless(Socket);

/// The one control message that comes with a frame.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    about: libc::tpacket_auxdata,
}

/// A device that receives all but TCP.
pub fn open(interface: &Interface) -> Result<Device> {
    let socket = new_socket()?;
    let options = [libc::PACKET_VNET_HDR, libc::PACKET_AUXDATA, libc::PACKET_IGNORE_OUTGOING];
    let rx = options
        .into_iter()
        .try_for_each(|option| set_option(&socket, libc::SOL_PACKET, option, 1 as c_int))
        .and_then(|()| start(&socket, interface, Selection::AllButTcp))
        .and_then(|()| CopyingRx::new(Ringless(socket)))
        .context("cannot set up the packet socket")?;
    Ok(Device { rx: Box::new(rx), tx: None })
}

impl FrameSource for Ringless {
    fn read(&mut self, slot: &mut [u8]) -> Option<Filled> {
        // SAFETY: all zeroes is a valid value of both.
        let (mut message, mut control): (libc::msghdr, Control) = unsafe { std::mem::zeroed() };
        let mut room = libc::iovec { iov_base: slot.as_mut_ptr().cast(), iov_len: slot.len() };
        message.msg_iov = &mut room;
        message.msg_iovlen = 1;
        message.msg_control = (&raw mut control).cast();
        message.msg_controllen = size_of::<Control>() as _;
        // SAFETY: the kernel writes within the slot and `control`, which outlive the call.
        let len = unsafe { libc::recvmsg(self.0.as_raw_fd(), &mut message, libc::MSG_TRUNC) };
        match Errno::result(len) {
            Ok(len) if len as usize > slot.len() => Some(Err(DropReason::TooLong)),
            Ok(len) => {
                let libc::tpacket_auxdata { tp_status, tp_vlan_tpid, tp_vlan_tci, .. } =
                    control.about;
                let frame = vnet_header::LEN..len as usize;
                Some(restore(slot, frame, tp_status, [tp_vlan_tpid, tp_vlan_tci]))
            }
            // The kernel has dropped a frame that it has no virtio header for.
            Err(Errno::EINVAL) => Some(Err(DropReason::BadOffload)),
            Err(_) => None,
        }
    }

    fn take_overruns(&mut self) -> u64 {
        take_statistics(&self.0).dropped
    }
}

impl AsFd for Ringless {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
