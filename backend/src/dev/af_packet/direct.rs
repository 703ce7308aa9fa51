//! Sends a large frame to a packet socket from where it lies, without a ring.
//!
//! Through a ring a frame is copied into its slot, and the kernel copies it again wherever it may be
//! kept for long, as on a veth or in a tunnel. One system call for a large frame costs less than that.

use std::io;
use std::os::fd::AsRawFd;

use libc::c_int;
use socket2::{Domain, Socket, Type};

use super::socket::{SEND_BUFFER, bind_to};
use crate::dev::host_path::FROM_GUESTS;
use crate::dev::interface::Interface;
use crate::dev::queue::Outgoing;
use crate::dev::socket_option::set_option;

/// A shorter frame is cheaper to copy, and to send together with others.
pub const LEAST_LEN: usize = 16 << 10;

/// A socket without rings, which receives nothing.
pub fn open(interface: &Interface, marks: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    set_option(&socket, libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1 as c_int)?;
    if marks {
        set_option(&socket, libc::SOL_SOCKET, libc::SO_MARK, FROM_GUESTS)?;
    }
    socket.set_send_buffer_size(SEND_BUFFER / 2)?;
    bind_to(&socket, interface, 0).map(|()| socket)
}

/// `header` is the frame's virtio header. After an error nothing has been sent.
pub fn send(socket: &Socket, header: &[u8], frame: &Outgoing) -> io::Result<()> {
    let mut pieces = frame.iovecs(header).ok_or(io::ErrorKind::InvalidInput)?;
    // SAFETY: all zeroes is a valid `msghdr`.
    let mut message: libc::msghdr = unsafe { std::mem::zeroed() };
    (message.msg_iov, message.msg_iovlen) = (pieces.as_mut_ptr(), pieces.len() as _);
    // SAFETY: the kernel only reads the pieces, and checks their addresses itself.
    let result = unsafe { libc::sendmsg(socket.as_raw_fd(), &message, libc::MSG_DONTWAIT) };
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}
