//! Calls that show a socket's state, at moments when that is known.

use std::io;
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use socket2::{Socket, TcpKeepalive};

use super::receives::{recv, whole};
use super::tasks::poll;
use crate::queues::{self, Request};
use crate::{name, options};

const EVENTS: i16 = libc::POLLIN | libc::POLLOUT | libc::POLLPRI | libc::POLLRDHUP;
const SHORT: Duration = Duration::from_millis(20);

/// So many bytes are on their way, and no more will follow.
type Probe = fn(&Socket, usize) -> io::Result<String>;

pub const ALL: [Probe; 7] = [
    |socket, len| {
        settle(socket, len)?;
        let queues = [Request::InQ, Request::OutQ, Request::OutQNotSent, Request::AtMark];
        let sizes: io::Result<Vec<_>> =
            queues.into_iter().map(|it| queues::ask(socket, it)).collect();
        Ok(format!("queues {:?}, events {:#x}", sizes?, poll(socket, EVENTS, 0)?))
    },
    |socket, len| {
        settle(socket, len)?;
        let libc::tcp_info { tcpi_state, tcpi_unacked, tcpi_snd_mss, tcpi_options, .. } =
            queues::info(socket)?;
        Ok(format!("info {tcpi_state} {tcpi_unacked} {tcpi_snd_mss} {tcpi_options:#x}"))
    },
    // A time-out ends a wait for more than there is.
    |socket, len| {
        settle(socket, len)?;
        socket.set_read_timeout(Some(SHORT))?;
        let peeked = recv(socket, &mut vec![0; len + 1], libc::MSG_PEEK | libc::MSG_WAITALL);
        socket.set_read_timeout(None).map(|()| show(peeked))
    },
    |socket, len| {
        let seconds = Duration::from_secs(100 + len as u64 % 100);
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(seconds))?;
        socket.set_tcp_user_timeout(Some(seconds))?;
        socket.set_tcp_quickack(true)?;
        Ok(format!("timers {:?} {:?}", socket.tcp_keepalive_time()?, socket.tcp_user_timeout()?))
    },
    // A lower mark wakes a sleeper for the bytes that are there.
    |socket, len| {
        let mark = |bytes: usize| {
            options::set(socket, libc::SOL_SOCKET, libc::SO_RCVLOWAT, &(bytes as i32).to_ne_bytes())
        };
        settle(socket, len).and_then(|()| mark(len + 1))?;
        let epoll = Epoll::new(EpollCreateFlags::empty())?;
        epoll.add(socket, EpollEvent::new(EpollFlags::EPOLLIN, 0))?;
        let ready = || epoll.wait(&mut [EpollEvent::empty()], 0u8);
        Ok(format!("{} ready, and then {}", ready()?, mark(1).map(|()| ready())??))
    },
    // The rings serve neither of these.
    |socket, len| {
        socket.set_ttl_v4(60 + len as u32 % 2 * 4)?;
        Ok(format!("hop limit {}", socket.ttl_v4()?))
    },
    |socket, _| {
        let set = options::set(socket, libc::IPPROTO_TCP, libc::TCP_CONGESTION, b"reno");
        Ok(format!("{} {:?}", show(set.map(|()| 0)), &socket.tcp_congestion()?[..4]))
    },
];

/// A receive that finds nothing, in one of the ways in which that can end.
pub fn when_empty(socket: &Socket, seed: u64) -> io::Result<String> {
    let outcome = match seed % 4 {
        0 => recv(socket, &mut [0], libc::MSG_DONTWAIT),
        1 => poll(socket, libc::POLLIN, 10).map(|events| events as usize),
        2 => {
            socket.set_read_timeout(Some(SHORT))?;
            let outcome = recv(socket, &mut [0][..(seed / 4 % 2) as usize], 0);
            socket.set_read_timeout(None).and(outcome)
        }
        _ => {
            set_alarms(SHORT)?;
            let outcome = recv(socket, &mut [0], 0);
            set_alarms(Duration::ZERO).and(outcome)
        }
    };
    Ok(show(outcome))
}

/// Waits until those bytes are there, and all that was sent is acknowledged.
fn settle(socket: &Socket, len: usize) -> io::Result<()> {
    whole(socket, &mut vec![0; len], libc::MSG_PEEK)?;
    queues::await_outq_below(socket, 1).map_err(io::Error::other)
}

fn show(outcome: io::Result<usize>) -> String {
    outcome.map_or_else(|error| name(&error), |count| count.to_string())
}

/// A signal comes at each `interval`, or none for zero.
fn set_alarms(interval: Duration) -> io::Result<()> {
    extern "C" fn ignore(_: libc::c_int) {}
    let action = SigAction::new(SigHandler::Handler(ignore), SaFlags::empty(), SigSet::empty());
    // SAFETY: the handler does nothing.
    unsafe { sigaction(Signal::SIGALRM, &action) }?;
    let time = libc::timeval { tv_sec: 0, tv_usec: interval.subsec_micros().into() };
    let timer = libc::itimerval { it_interval: time, it_value: time };
    // SAFETY: the call only reads `timer`.
    let result = unsafe { libc::syscall(libc::SYS_setitimer, libc::ITIMER_REAL, &timer, 0usize) };
    super::tasks::count(result as isize).map(drop)
}
