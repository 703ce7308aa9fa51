//! The steps that ask the kernel about a socket's queues and its state.

use std::io;
use std::os::fd::AsRawFd;

use anyhow::Result;
use nix::errno::Errno;
use socket2::Socket;
use tcps_guest_tests::wait_until;

/// From `linux/sockios.h`.
#[derive(Clone, Copy)]
pub enum Request {
    AtMark = 0x8905,
    InQ = 0x541b,
    OutQ = 0x5411,
    OutQNotSent = 0x894b,
}

pub fn ask(socket: &Socket, request: Request) -> io::Result<libc::c_int> {
    let mut value: libc::c_int = 0;
    // SAFETY: each of these requests writes one `int`.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), request as _, &mut value) })?;
    Ok(value)
}

pub fn info(socket: &Socket) -> io::Result<libc::tcp_info> {
    // SAFETY: it consists of integers, so all zeroes is a valid value.
    let mut info: libc::tcp_info = unsafe { std::mem::zeroed() };
    let (to, mut len) = ((&raw mut info).cast(), size_of::<libc::tcp_info>() as libc::socklen_t);
    // SAFETY: the kernel writes at most `len` bytes, which is the size of `info`.
    Errno::result(unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_INFO, to, &mut len)
    })?;
    Ok(info)
}

pub fn await_outq_below(socket: &Socket, bytes: libc::c_int) -> Result<()> {
    wait_until("bytes to be acknowledged", 600, || Ok(ask(socket, Request::OutQ)? < bytes))
}

pub fn await_unread(socket: &Socket, bytes: libc::c_int) -> Result<()> {
    wait_until("bytes to come", 600, || Ok(ask(socket, Request::InQ)? >= bytes))
}

pub fn check_silence(socket: &Socket, millis: u32) -> io::Result<()> {
    let silence = info(socket)?.tcpi_last_data_recv;
    if silence < millis {
        println!("data has come {silence} ms ago");
    }
    Ok(())
}

pub fn await_nothing_in_flight(socket: &Socket) -> Result<()> {
    wait_until("tcpi_unacked to be zero", 600, || {
        Ok(ask(socket, Request::OutQNotSent)? == 0 && info(socket)?.tcpi_unacked == 0)
    })
}

pub fn print_agreement(socket: &Socket) -> io::Result<()> {
    let info = info(socket)?;
    let options = ["timestamps", "sack", "scaling"].into_iter().enumerate();
    let agreed: Vec<_> = options
        .filter(|(bit, _)| info.tcpi_options >> bit & 1 == 1)
        .map(|(_, name)| name)
        .collect();
    println!("mss {} with {}", info.tcpi_snd_mss, agreed.join(", "));
    Ok(())
}

pub fn print_unread(socket: &Socket) -> io::Result<()> {
    println!("{} unread", ask(socket, Request::InQ)?);
    Ok(())
}

pub fn print_unsent(socket: &Socket) -> io::Result<()> {
    let (queued, unsent) = (ask(socket, Request::OutQ)?, ask(socket, Request::OutQNotSent)?);
    println!("{queued} queued, {unsent} unsent");
    Ok(())
}

pub fn print_mark(socket: &Socket) -> io::Result<()> {
    println!("{}at the mark", if ask(socket, Request::AtMark)? == 0 { "not " } else { "" });
    Ok(())
}
