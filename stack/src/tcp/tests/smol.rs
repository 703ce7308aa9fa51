//! An end and smoltcp exchange bytes over a link that loses and reorders them.

use std::collections::{BTreeMap, VecDeque};

use smoltcp::iface::{Config, Interface, SocketSet};
use smoltcp::phy::{self, ChecksumCapabilities, DeviceCapabilities, Medium};
use smoltcp::socket::tcp;
use smoltcp::wire::{HardwareAddress, IpCidr, Ipv4Address, TcpPacket};

use super::plain::{ADDRESSES, CAPACITY, KINDS, MSS, PORTS, Socket, encode};
use crate::frame::ETHERNET_LEN;
use crate::port::CongestionControl;
use crate::seq::Seq;
use crate::tcp::emit::Outgoing;
use crate::tcp::pipe::Pipe;
use crate::tcp::segment::Flags;
use crate::time::{Instant, MILLI};

/// IP packets for smoltcp, and from it.
#[derive(Default)]
struct Nic(VecDeque<Vec<u8>>, Vec<Vec<u8>>);
struct Received(Vec<u8>);
struct Sending<'a>(&'a mut Vec<Vec<u8>>);

impl phy::RxToken for Received {
    fn consume<R, F: FnOnce(&[u8]) -> R>(self, take: F) -> R {
        take(&self.0)
    }
}

impl phy::TxToken for Sending<'_> {
    fn consume<R, F: FnOnce(&mut [u8]) -> R>(self, len: usize, fill: F) -> R {
        fill(self.0.push_mut(vec![0; len]))
    }
}

impl phy::Device for Nic {
    type RxToken<'a> = Received;
    type TxToken<'a> = Sending<'a>;

    fn receive(&mut self, _: smoltcp::time::Instant) -> Option<(Received, Sending<'_>)> {
        Some((Received(self.0.pop_front()?), Sending(&mut self.1)))
    }

    fn transmit(&mut self, _: smoltcp::time::Instant) -> Option<Sending<'_>> {
        Some(Sending(&mut self.1))
    }

    fn capabilities(&self) -> DeviceCapabilities {
        let mut capabilities = DeviceCapabilities::default();
        capabilities.medium = Medium::Ip;
        capabilities.max_transmission_unit = MSS as usize + 40;
        capabilities.checksum = ChecksumCapabilities::ignored();
        capabilities
    }
}

fn exchange(kind: Option<CongestionControl>, seed: u64) {
    let (mut random, mut nic) = (fastrand::Rng::with_seed(seed), Nic::default());
    let time = |now: Instant| smoltcp::time::Instant::from_micros(now.0 as i64);
    let [own, peer] = ADDRESSES.map(Ipv4Address::from);
    let mut interface =
        Interface::new(Config::new(HardwareAddress::Ip), &mut nic, time(Instant(0)));
    interface.update_ip_addrs(|all| all.push(IpCidr::new(peer.into(), 24)).unwrap());
    let buffer = || tcp::SocketBuffer::new(vec![0; CAPACITY as usize]);
    let (mut smol, mut set) = (tcp::Socket::new(buffer(), buffer()), SocketSet::new(Vec::new()));
    smol.connect(interface.context(), (own, PORTS[0]), PORTS[1]).unwrap();
    let handle = set.add(smol);

    // An end is established from its start, so the handshake is done for it.
    interface.poll(time(Instant(0)), &mut nic, &mut set);
    let syn = TcpPacket::new_unchecked(&nic.1.pop().unwrap()[20..]).seq_number().0 as u32;
    let starts = [Seq(syn) + 1, Seq(u32::MAX - random.u32(..100_000))];
    let (flags, window) = (Flags::SYN | Flags::ACK, CAPACITY as u16);
    let answer =
        Outgoing { seq: starts[1].back(1), ack: starts[0], flags, window, ..Outgoing::default() };
    nic.0.push_back(encode(&answer, &[], false).split_off(ETHERNET_LEN));
    let mut socket = Socket::new(kind, starts, 10 * MILLI);

    // Each array is by the sender: the end, and then smoltcp.
    let streams = [(); 2].map(|()| (0..200_000).map(|_| random.u8(..)).collect::<Vec<_>>());
    let (mut written, mut arrived) = ([0; 2], [Vec::new(), Vec::new()]);
    let mut in_transit = BTreeMap::<_, (bool, Vec<u8>)>::new();
    for now in (0..600_000).map(|millis| Instant(1000 * millis)) {
        while let Some(entry) = in_transit.first_entry().filter(|it| it.key() < &(now, 0)) {
            match entry.remove() {
                (true, packet) => socket.receive(now, &[&[0; 12][..], &[8, 0], &packet].concat()),
                (false, packet) => nic.0.push_back(packet),
            }
        }
        let smol = set.get_mut::<tcp::Socket>(handle);
        written[0] += socket.write(now, &streams[0][written[0]..]);
        written[1] += smol.send_slice(&streams[1][written[1]..]).unwrap_or(0);
        if written[0] == streams[0].len() {
            socket.outbound.finish();
        }
        if written[1] == streams[1].len() {
            smol.close();
        }
        let _ = smol.recv(|bytes| (bytes.len(), arrived[0].extend_from_slice(bytes)));
        arrived[1].extend(socket.read());
        let pipes = [&socket.inbound, &socket.outbound];
        if !smol.is_open() && !smol.can_recv() && pipes.iter().all(|it| it.ledger().fin_delivered())
        {
            return assert!(arrived == streams, "{kind:?}, seed {seed}: the bytes differ");
        }

        interface.poll(time(now), &mut nic, &mut set);
        let sent = socket.transmit(now).into_iter();
        let sent =
            sent.map(|(it, body)| (false, encode(&it, &body, false).split_off(ETHERNET_LEN)));
        for packet in sent.chain(nic.1.drain(..).map(|packet| (true, packet))) {
            if random.u8(..100) >= 2 {
                in_transit.insert((now + random.u32(5000..5100), random.u64(..)), packet);
            }
        }
    }
    panic!("{kind:?}, seed {seed}: {:?} bytes have arrived", arrived.map(|it| it.len()));
}

#[test]
fn every_kind_of_end_exchanges_streams_with_smoltcp_and_closes() {
    for kind in KINDS {
        (0..10).for_each(|seed| exchange(kind, seed));
    }
}
