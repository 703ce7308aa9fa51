//! TCP frames between the two endpoints, to and from bytes.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use smoltcp::wire::{IpAddress, Ipv4Packet, Ipv6Packet, TcpOption, TcpPacket};
use tcps_stack::Leg;

pub const FIN: u16 = 0x01;
pub const SYN: u16 = 0x02;
pub const RST: u16 = 0x04;
pub const PSH: u16 = 0x08;
pub const ACK: u16 = 0x10;
pub const URG: u16 = 0x20;
pub const ECE: u16 = 0x40;
pub const CWR: u16 = 0x80;
pub const AE: u16 = 0x100;
pub const PORTS: [u16; 2] = [40_000, 80];

/// How far `a` lies past `b`, modulo 2³².
pub fn past(a: u32, b: u32) -> i64 {
    (a.wrapping_sub(b) as i32).into()
}

pub fn address(leg: Leg, ipv6: bool) -> IpAddr {
    let host = 1 + leg as u8;
    if ipv6 {
        Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, host.into()).into()
    } else {
        Ipv4Addr::new(198, 18, 0, host).into()
    }
}

/// Whether a frame from the wire differs from the original only in a smaller window, and its checksum.
pub fn is_narrowed(original: &[u8], frame: &[u8]) -> bool {
    let [Some(old), Some(new)] = [original, frame].map(|it| Packet::decode(it, Leg::Wire)) else {
        return false;
    };
    let changed = original.iter().zip(frame).filter(|(old, new)| old != new).count();
    changed <= 4 && new.window < old.window && Packet { window: old.window, ..new } == old
}

pub fn mac(leg: Leg) -> [u8; 6] {
    [2, 0, 0, 0, 0, 1 + leg as u8]
}

pub fn ethernet(from: Leg, ipv6: bool) -> Vec<u8> {
    [&mac(from.other())[..], &mac(from), if ipv6 { &[0x86, 0xdd] } else { &[8, 0] }].concat()
}

#[derive(Clone, Default, PartialEq)]
pub struct Packet {
    pub seq: u32,
    pub ack: u32,
    pub flags: u16,
    pub window: u16,
    pub urgent: u16,
    pub ecn: u8,
    pub mss: Option<u16>,
    pub shift: Option<u8>,
    pub sack_permitted: bool,
    pub timestamp: Option<(u32, u32)>,
    pub sacks: Vec<(u32, u32)>,
    /// The kind of one more option.
    pub unknown: Option<u8>,
    pub payload: Vec<u8>,
}

impl std::fmt::Debug for Packet {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let flags: String = "FSRP.UEWA"
            .chars()
            .enumerate()
            .filter(|(bit, _)| self.has(1 << bit))
            .map(|f| f.1)
            .collect();
        let Self { seq, ack, window, timestamp, sacks, .. } = self;
        write!(
            f,
            "[{flags}] {seq}+{} ack {ack} win {window} ts {timestamp:?} {sacks:?}",
            self.payload.len()
        )
    }
}

impl Packet {
    pub fn has(&self, flags: u16) -> bool {
        self.flags & flags != 0
    }

    pub fn data_end(&self) -> u32 {
        self.seq.wrapping_add(self.payload.len() as u32)
    }

    pub fn end(&self) -> u32 {
        self.data_end().wrapping_add(u32::from(self.has(SYN)) + u32::from(self.has(FIN)))
    }

    pub fn encode(&self, from: Leg, ipv6: bool) -> Vec<u8> {
        self.encode_between(PORTS, from, ipv6)
    }

    /// With other TCP `ports`, by leg.
    pub fn encode_between(&self, ports: [u16; 2], from: Leg, ipv6: bool) -> Vec<u8> {
        let mut tcp = [ports[from], ports[from.other()]].map(u16::to_be_bytes).concat();
        tcp.extend([self.seq, self.ack].map(u32::to_be_bytes).concat());
        tcp.extend([self.flags, self.window, 0, self.urgent].map(u16::to_be_bytes).concat());
        let mut option = |kind: u8, data: &[u8]| {
            tcp.extend([kind, 2 + data.len() as u8].iter().chain(data));
            tcp.resize(tcp.len().next_multiple_of(4), 1);
        };
        self.mss.inspect(|mss| option(2, &mss.to_be_bytes()));
        self.shift.inspect(|&shift| option(3, &[shift]));
        self.sack_permitted.then(|| option(4, &[]));
        let pairs = |pairs: &[(u32, u32)]| {
            pairs.iter().flat_map(|&(a, b)| [a, b]).flat_map(u32::to_be_bytes).collect::<Vec<_>>()
        };
        self.timestamp.inspect(|&timestamp| option(8, &pairs(&[timestamp])));
        (!self.sacks.is_empty()).then(|| option(5, &pairs(&self.sacks)));
        self.unknown.inspect(|&kind| option(kind, &[0; 2]));
        tcp[12] |= (tcp.len() as u8) << 2;
        tcp.extend(&self.payload);
        let [source, destination] =
            [from, from.other()].map(|leg| IpAddress::from(address(leg, ipv6)));
        TcpPacket::new_unchecked(&mut tcp).fill_checksum(&source, &destination);
        let mut frame = ip_frame(from, ipv6, 6, &tcp);
        set_ecn(&mut frame, self.ecn);
        frame
    }

    /// `None` unless it is a whole TCP frame from that end, with the right checksums.
    pub fn decode(frame: &[u8], from: Leg) -> Option<Self> {
        let ipv6 = frame[12] == 0x86;
        let (source, destination, ecn, payload): (IpAddress, IpAddress, _, _) = if ipv6 {
            let ip = Ipv6Packet::new_checked(&frame[14..]).ok()?;
            (ip.src_addr().into(), ip.dst_addr().into(), ip.traffic_class() & 3, ip.payload())
        } else {
            let ip =
                Ipv4Packet::new_checked(&frame[14..]).ok().filter(Ipv4Packet::verify_checksum)?;
            (ip.src_addr().into(), ip.dst_addr().into(), ip.ecn(), ip.payload())
        };
        let tcp = TcpPacket::new_checked(payload)
            .ok()
            .filter(|tcp| tcp.verify_checksum(&source, &destination))?;
        assert_eq!((source, tcp.src_port()), (address(from, ipv6).into(), PORTS[from]));
        let mut packet = Self {
            seq: tcp.seq_number().0 as u32,
            ack: tcp.ack_number().0 as u32,
            flags: u16::from_be_bytes([payload[12] & 1, payload[13]]),
            window: tcp.window_len(),
            urgent: tcp.urgent_at(),
            ecn,
            payload: tcp.payload().to_vec(),
            ..Self::default()
        };
        let mut options = tcp.options();
        while let Ok((rest, option)) = TcpOption::parse(options) {
            options = rest;
            match option {
                TcpOption::MaxSegmentSize(mss) => packet.mss = Some(mss),
                TcpOption::WindowScale(shift) => packet.shift = Some(shift),
                TcpOption::SackPermitted => packet.sack_permitted = true,
                TcpOption::SackRange(blocks) => {
                    packet.sacks = blocks.into_iter().flatten().collect()
                }
                TcpOption::TimeStamp { tsval, tsecr } => packet.timestamp = Some((tsval, tsecr)),
                TcpOption::Unknown { kind, .. } => packet.unknown = Some(kind),
                TcpOption::EndOfList | TcpOption::NoOperation => {}
            }
        }
        Some(packet)
    }
}

pub fn ip_frame(from: Leg, ipv6: bool, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let mut frame = ethernet(from, ipv6);
    let [high, low] = (payload.len() as u16 + if ipv6 { 0 } else { 20 }).to_be_bytes();
    match ipv6 {
        true => frame.extend([0x60, 0, 0, 0, high, low, protocol, 64]),
        false => frame.extend([0x45, 0, high, low, 0, 0, 0x40, 0, 64, protocol, 0, 0]),
    }
    for leg in [from, from.other()] {
        match address(leg, ipv6) {
            IpAddr::V4(address) => frame.extend(address.octets()),
            IpAddr::V6(address) => frame.extend(address.octets()),
        }
    }
    frame.extend(payload);
    set_ecn(&mut frame, 0);
    frame
}

/// The end that an IP packet is for.
pub fn addressee(frame: &[u8]) -> Leg {
    if frame[if frame[12] == 0x86 { 53 } else { 33 }] == 1 { Leg::Guest } else { Leg::Wire }
}

/// A gratuitous ARP request or an unsolicited neighbour advertisement, without its checksum.
pub fn announcement(from: Leg, ipv6: bool, mac: [u8; 6]) -> Vec<u8> {
    let packet = match address(from, ipv6) {
        IpAddr::V4(ip) => {
            [&[8, 6, 0, 1, 8, 0, 6, 4, 0, 1][..], &mac, &ip.octets(), &[0; 6], &ip.octets()]
                .concat()
        }
        IpAddr::V6(ip) => {
            let icmp = [&[136, 0, 0, 0, 0x20, 0, 0, 0][..], &ip.octets()].concat();
            ip_frame(from, true, 58, &icmp).split_off(12)
        }
    };
    [&[0xff; 6][..], &mac, &packet].concat()
}

pub fn ecn(frame: &[u8]) -> u8 {
    (if frame[12] == 0x86 { frame[15] >> 4 } else { frame[15] }) & 3
}

pub fn set_ecn(frame: &mut [u8], ecn: u8) {
    if frame[12] == 0x86 {
        frame[15] = ecn << 4;
    } else {
        frame[15] = ecn;
        Ipv4Packet::new_unchecked(&mut frame[14..]).fill_checksum();
    }
}
