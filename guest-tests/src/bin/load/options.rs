//! The steps that set a socket up. They apply before it connects, wherever they stand.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;
use std::time::Duration;

use anyhow::Result;
use socket2::{Domain, Protocol, SockAddr, Socket, TcpKeepalive, Type};

use crate::Step;

/// Makes the socket, and takes the steps that it used out of `steps`.
pub fn socket(address: SocketAddr, steps: &mut Vec<Step>) -> Result<Socket> {
    let protocol = steps.iter().find_map(|step| match step.0 {
        "mptcp" => Some(Protocol::MPTCP),
        "sctp" => Some(Protocol::SCTP),
        _ => None,
    });
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, protocol)?;
    socket.set_reuse_address(true)?;
    for (word, value) in std::mem::take(steps) {
        match word {
            "mptcp" | "sctp" => {}
            "rcvbuf" => socket.set_recv_buffer_size(value.parse()?)?,
            // Forced, since the limit on SO_SNDBUF differs from machine to machine.
            "sndbuf" => set_int(&socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, value)?,
            "rcvbuf-force" => set_int(&socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, value)?,
            "max-pacing-rate" => {
                set_int(&socket, libc::SOL_SOCKET, libc::SO_MAX_PACING_RATE, value)?
            }
            "notsent-lowat" => set_int(&socket, libc::IPPROTO_TCP, libc::TCP_NOTSENT_LOWAT, value)?,
            "window-clamp" => set_int(&socket, libc::IPPROTO_TCP, libc::TCP_WINDOW_CLAMP, value)?,
            "defer-accept" => set_int(&socket, libc::IPPROTO_TCP, libc::TCP_DEFER_ACCEPT, value)?,
            "linger2" => set_int(&socket, libc::IPPROTO_TCP, libc::TCP_LINGER2, value)?,
            "syncnt" => set_int(&socket, libc::IPPROTO_TCP, libc::TCP_SYNCNT, value)?,
            "recverr" if address.is_ipv4() => {
                set_int(&socket, libc::IPPROTO_IP, libc::IP_RECVERR, "1")?
            }
            "recverr" => set_int(&socket, libc::IPPROTO_IPV6, libc::IPV6_RECVERR, "1")?,
            "oobinline" => socket.set_out_of_band_inline(true)?,
            "linger" => socket.set_linger(Some(Duration::from_secs(value.parse()?)))?,
            "mss" => socket.set_tcp_mss(value.parse()?)?,
            "ttl" if address.is_ipv4() => socket.set_ttl_v4(value.parse()?)?,
            "ttl" => socket.set_unicast_hops_v6(value.parse()?)?,
            "tos" if address.is_ipv4() => socket.set_tos_v4(value.parse()?)?,
            "tos" => socket.set_tclass_v6(value.parse()?)?,
            "nodelay" => socket.set_tcp_nodelay(true)?,
            "from" => socket.bind(&value.parse::<SocketAddr>()?.into())?,
            "user-timeout" => {
                socket.set_tcp_user_timeout(Some(Duration::from_secs(value.parse()?)))?
            }
            "keepalive" => {
                let second = Duration::from_secs(1);
                let probes = TcpKeepalive::new().with_time(second).with_interval(second);
                socket.set_tcp_keepalive(&probes.with_retries(value.parse()?))?;
            }
            "fastopen-server" => {
                set(&socket, libc::IPPROTO_TCP, libc::TCP_FASTOPEN, &5i32.to_ne_bytes())?
            }
            "fastopen" => {
                set(&socket, libc::IPPROTO_TCP, libc::TCP_FASTOPEN_CONNECT, &1i32.to_ne_bytes())?
            }
            // Four no-operation options.
            "ip-options" => set(&socket, libc::IPPROTO_IP, libc::IP_OPTIONS, &[1; 4])?,
            "may-fragment" => set(
                &socket,
                libc::IPPROTO_IP,
                libc::IP_MTU_DISCOVER,
                &libc::IP_PMTUDISC_DONT.to_ne_bytes(),
            )?,
            "md5" => sign(&socket, value.parse()?)?,
            _ => steps.push((word, value)),
        }
    }
    Ok(socket)
}

/// Sets a TCP-MD5 key for a peer, as a `struct tcp_md5sig`.
fn sign(socket: &Socket, peer: IpAddr) -> io::Result<()> {
    let (peer, key, mut option) = (SockAddr::from(SocketAddr::new(peer, 0)), b"test key", [0; 216]);
    // SAFETY: an address has this many bytes.
    let address =
        unsafe { std::slice::from_raw_parts(peer.as_ptr().cast::<u8>(), peer.len() as usize) };
    option[..address.len()].copy_from_slice(address);
    option[130..132].copy_from_slice(&(key.len() as u16).to_ne_bytes());
    option[136..][..key.len()].copy_from_slice(key);
    set(socket, libc::IPPROTO_TCP, libc::TCP_MD5SIG, &option)
}

pub fn set_int(socket: &Socket, level: i32, option: i32, value: &str) -> Result<()> {
    Ok(set(socket, level, option, &value.parse::<i32>()?.to_ne_bytes())?)
}

pub fn set(socket: &Socket, level: i32, option: i32, value: &[u8]) -> io::Result<()> {
    // SAFETY: the kernel reads at most that many bytes from there.
    let result = unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, option, value.as_ptr().cast(), value.len() as _)
    };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}
