//! Frames made by hand, and floods of them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use smoltcp::wire::checksum;
use socket2::{Domain, Socket, Type};

use crate::Netns;
use crate::driver::{Driver, SIZES};
use crate::worker::{Worker, wait_readable};

pub const BROADCAST: [u8; 6] = [0xff; 6];
pub const SYN: u8 = 0x02;
pub const RST: u8 = 0x04;

/// A MAC address and an IP address.
#[derive(Clone, Copy)]
pub struct Station(pub [u8; 6], pub Ipv4Addr);

impl Station {
    pub const FAR: Self = Self(crate::addresses::FAR_MAC, Ipv4Addr::new(198, 18, 0, 1));

    pub fn guest(index: u8) -> Self {
        let [a, b, c, d, e] = crate::addresses::GUEST_MAC;
        Self(
            [a, b, c, d, e, index],
            Ipv4Addr::new(198, 18, 0, crate::addresses::guest_number(index)),
        )
    }

    pub fn ip(self, to: Self, protocol: u8, fragment: u16, payload: &[u8]) -> Vec<u8> {
        let (len, fragment) = ((20 + payload.len() as u16).to_be_bytes(), fragment.to_be_bytes());
        let mut header = [
            &[0x45, 0][..],
            &len,
            &[0, 1],
            &fragment,
            &[64, protocol, 0, 0],
            &self.1.octets(),
            &to.1.octets(),
        ]
        .concat();
        let sum = !checksum::data(&header);
        header[10..12].copy_from_slice(&sum.to_be_bytes());
        [&to.0[..], &self.0, &[8, 0], &header, payload].concat()
    }

    /// `ports` has the source and the destination.
    pub fn udp(self, to: Self, ports: [u16; 2], len: u16) -> Vec<u8> {
        let header = [ports[0], ports[1], 8 + len, 0].map(u16::to_be_bytes);
        self.ip(to, 17, 0, &[header.as_flattened(), &vec![0; len.into()]].concat())
    }

    pub fn tcp(self, to: Self, ports: [u16; 2], seq: u32, flags: u8) -> Vec<u8> {
        let mut header = [
            ports.map(u16::to_be_bytes).as_flattened(),
            &seq.to_be_bytes(),
            &[0, 0, 0, 0, 0x50, flags, 0xff, 0xff, 0, 0, 0, 0],
        ]
        .concat();
        let sum = !checksum::data(
            &[&self.1.octets()[..], &to.1.octets(), &[0, 6, 0, 20], &header].concat(),
        );
        header[16..18].copy_from_slice(&sum.to_be_bytes());
        self.ip(to, 6, 0, &header)
    }

    /// From and to the IPv6 addresses that go with the two. `payload` starts with the header `next`.
    pub fn ipv6(self, to: Self, next: u8, payload: &[u8]) -> Vec<u8> {
        let len = (payload.len() as u16).to_be_bytes();
        let start = [0x86, 0xdd, 0x60, 0, 0, 0, len[0], len[1], next, 255];
        [&to.0[..], &self.0, &start, &self.ipv6_address(), &to.ipv6_address(), payload].concat()
    }

    pub fn ipv6_address(self) -> [u8; 16] {
        std::net::Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, self.1.octets()[3].into()).octets()
    }

    /// A request for `wanted`, sent to the MAC address `to`.
    pub fn arp(self, to: [u8; 6], wanted: Ipv4Addr) -> Vec<u8> {
        [
            &to[..],
            &self.0,
            &[8, 6, 0, 1, 8, 0, 6, 4, 0, 1],
            &self.0,
            &self.1.octets(),
            &[0; 6],
            &wanted.octets(),
        ]
        .concat()
    }
}

/// A header of IPv6's destination options that is `len` bytes long. A receiver skips its one option.
pub fn destination_options(next: u8, len: usize) -> Vec<u8> {
    let mut header = vec![next, (len / 8 - 1) as u8, 0x1e, (len - 4) as u8];
    header.resize(len, 0);
    header
}

/// A frame with an 802.1Q tag.
pub fn tagged(frame: &[u8], vlan: u8) -> Vec<u8> {
    [&frame[..12], &[0x81, 0, 0, vlan], &frame[12..]].concat()
}

/// What the IP layer of a [`BareAck`] has besides its fixed header.
#[derive(Clone, Copy)]
pub enum IpExtra {
    Nothing,
    /// Padding, as IPv4 options or as IPv6 destination options.
    Options,
    FirstFragment,
    LaterFragment,
}

/// An ACK without data, of either family. Each pair has the source first.
#[derive(Clone, Copy)]
pub struct BareAck {
    pub macs: [[u8; 6]; 2],
    pub ends: [SocketAddr; 2],
    pub seq: u32,
    pub ack: u32,
}

impl BareAck {
    pub fn frame(self, extra: IpExtra) -> Vec<u8> {
        let addresses = self.ends.map(|end| match end.ip() {
            IpAddr::V4(address) => address.octets().to_vec(),
            IpAddr::V6(address) => address.octets().to_vec(),
        });
        let addresses = addresses.concat();
        // Four no-operation options make it a multiple of eight bytes, as a fragment must be.
        let mut tcp = [
            self.ends.map(|end| end.port().to_be_bytes()).as_flattened(),
            [self.seq, self.ack].map(u32::to_be_bytes).as_flattened(),
            &[0x60, 0x10, 0xff, 0xff, 0, 0, 0, 0, 1, 1, 1, 1],
        ]
        .concat();
        let sum = !checksum::data(&[&addresses[..], &[0, 6, 0, 24], &tcp].concat());
        tcp[16..18].copy_from_slice(&sum.to_be_bytes());
        let header = if self.ends[0].is_ipv4() { ipv4_header } else { ipv6_header };
        [&self.macs[1][..], &self.macs[0], &header(&addresses, extra, tcp.len() as u8), &tcp]
            .concat()
    }
}

/// With the EtherType before it.
fn ipv4_header(addresses: &[u8], extra: IpExtra, tcp_len: u8) -> Vec<u8> {
    let (fragment, options): ([u8; 2], &[u8]) = match extra {
        IpExtra::Nothing => ([0x40, 0], &[]),
        IpExtra::Options => ([0x40, 0], &[1; 4]),
        IpExtra::FirstFragment => ([0x20, 0], &[]),
        IpExtra::LaterFragment => ([0, 100], &[]),
    };
    let len = 20 + options.len() as u8;
    let start = [0x40 | (len / 4), 0, 0, len + tcp_len, 0, 1];
    let mut header = [&start[..], &fragment, &[64, 6, 0, 0], addresses, options].concat();
    let sum = !checksum::data(&header);
    header[10..12].copy_from_slice(&sum.to_be_bytes());
    [&[8, 0][..], &header].concat()
}

/// With the EtherType before it.
fn ipv6_header(addresses: &[u8], extra: IpExtra, tcp_len: u8) -> Vec<u8> {
    let (next, extension): (u8, &[u8]) = match extra {
        IpExtra::Nothing => (6, &[]),
        IpExtra::Options => (60, &[6, 0, 1, 4, 0, 0, 0, 0]),
        IpExtra::FirstFragment => (44, &[6, 0, 0, 1, 0, 0, 0, 1]),
        IpExtra::LaterFragment => (44, &[6, 0, 3, 32, 0, 0, 0, 1]),
    };
    let start = [0x86, 0xdd, 0x60, 0, 0, 0, 0, extension.len() as u8 + tcp_len, next, 64];
    [&start[..], addresses, extension].concat()
}

/// A socket that sends whole frames out of `eth0`.
pub fn raw_socket(namespace: &Netns) -> Result<Socket> {
    namespace.enter(|| {
        let socket = Socket::new(Domain::PACKET, Type::RAW, None)?;
        let eth0 = nix::ifaddrs::getifaddrs()?
            .find_map(|entry| entry.address.filter(|_| entry.interface_name == "eth0"));
        nix::sys::socket::bind(socket.as_raw_fd(), &eth0.context("there is no eth0")?)?;
        Ok(socket)
    })
}

/// Sends as fast as it can, until it is dropped or for a minute.
pub struct Flood {
    sent: Arc<AtomicU64>,
    _worker: Worker,
}

impl Flood {
    /// From a guest's ring. If `drains`, the guest also takes what it is sent.
    pub fn from_ring(
        mut driver: Driver,
        frame: impl Fn(u16) -> Vec<u8>,
        drains: bool,
    ) -> Result<Self> {
        (0..SIZES[1])
            .try_for_each(|number| driver.send(&[&[0; 12][..], &frame(number)].concat()))?;
        let mut received = Vec::new();
        Self::start(move || {
            driver.acknowledge_interrupts();
            while drains && driver.receive(&mut received)? {}
            let count = driver.send_all_again()?;
            if count == 0 {
                wait_readable(&driver.interrupts(), Duration::MAX)?;
            }
            Ok(count.into())
        })
    }

    /// It gives its CPU up after each few frames. Linux may otherwise leave a thread that has woken
    /// waiting behind it until the next tick, whatever their priorities, and a real wire does no such thing.
    pub fn from_wire(namespace: &Netns, frame: impl Fn(u16) -> Vec<u8>) -> Result<Self> {
        let (socket, frames) = (raw_socket(namespace)?, (0..4096).map(frame).collect::<Vec<_>>());
        Self::start(move || {
            let send = |batch: &[Vec<u8>]| {
                std::thread::yield_now();
                batch.iter().filter(|frame| socket.send(frame).is_ok()).count() as u64
            };
            Ok(frames.chunks(16).map(send).sum())
        })
    }

    /// A guest that sends nothing and, if it `drains`, takes what it is sent.
    pub fn sink(mut driver: Driver, drains: bool) -> Result<Self> {
        let mut received = Vec::new();
        Self::start(move || {
            while drains && driver.receive(&mut received)? {}
            driver.kick()?;
            wait_readable(&[], Duration::from_micros(500)).map(|_| 0)
        })
    }

    pub fn sent(&self) -> u64 {
        self.sent.load(Relaxed)
    }

    fn start(mut step: impl FnMut() -> Result<u64> + Send + 'static) -> Result<Self> {
        let (sent, end) =
            (Arc::new(AtomicU64::new(0)), std::time::Instant::now() + Duration::from_secs(60));
        let count = sent.clone();
        let worker = Worker::repeat("flood", move || {
            anyhow::ensure!(std::time::Instant::now() < end, "its minute is over");
            count.fetch_add(step()?, Relaxed);
            Ok(())
        })?;
        Ok(Self { sent, _worker: worker })
    }
}
