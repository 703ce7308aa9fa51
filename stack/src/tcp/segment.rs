//! The meaning of a TCP segment's headers.

use bitflags::bitflags;
use smoltcp::wire::{Ipv4Packet, Ipv6Packet, TcpOption, TcpPacket};

use super::template::Template;
use crate::frame::{ETHERNET_LEN, Frame, Payload, be16};
use crate::seq::Seq;

/// Below this, headers leave too little room for data.
const LEAST_MSS: u16 = 64;

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Flags: u16 {
        const FIN = 0x01;
        const SYN = 0x02;
        const RST = 0x04;
        const PSH = 0x08;
        const ACK = 0x10;
        const URG = 0x20;
        const ECE = 0x40;
        const CWR = 0x80;
        const AE = 0x100;
    }
}

impl Flags {
    pub fn of(tcp_header: &[u8]) -> Self {
        Self::from_bits_truncate(be16(tcp_header, 12))
    }

    /// Whether any of `flags` is set.
    #[inline]
    pub fn has(self, flags: Self) -> bool {
        self.intersects(flags)
    }

    pub fn when(self, condition: bool) -> Self {
        if condition { self } else { Self::empty() }
    }

    pub fn is_first_syn(self) -> bool {
        self.has(Self::SYN) && !self.has(Self::ACK | Self::RST)
    }

    pub fn is_plain_ack(self) -> bool {
        self.has(Self::ACK) && !self.has(Self::SYN | Self::RST | Self::FIN)
    }
}

/// The options that count only in a SYN.
#[derive(Clone, Copy, Default)]
pub struct SynOptions {
    pub mss: Option<u16>,
    pub window_shift: Option<u8>,
    pub sack: bool,
    pub unsupported: Option<Unsupported>,
}

/// What a SYN can have that an end does not implement.
#[derive(Clone, Copy)]
pub enum Unsupported {
    /// TCP-MD5 or TCP-AO.
    Authentication,
    Multipath,
    /// Any other option, or one that is malformed or out of range.
    Option,
    Data,
    IpOptions,
}

pub struct Segment<'a> {
    pub frame: &'a Frame,
    pub seq: Seq,
    pub ack: Seq,
    pub flags: Flags,
    pub window: u16,
    /// Of the payload.
    pub len: u32,
    /// TSval and TSecr.
    pub timestamp: Option<(u32, u32)>,
    pub sacks: [Option<(u32, u32)>; 3],
    pub syn_options: SynOptions,
}

impl<'a> Segment<'a> {
    /// The frame must be of [`Kind::Tcp`](crate::frame::Kind::Tcp), and untagged.
    pub fn parse(frame: &'a Frame) -> Self {
        let layout = &frame.layout;
        let header = &frame.head()[layout.transport.into()..layout.payload.into()];
        let tcp = TcpPacket::new_unchecked(header);
        let mut segment = Self {
            frame,
            seq: Seq(tcp.seq_number().0 as u32),
            ack: Seq(tcp.ack_number().0 as u32),
            flags: Flags::of(header),
            window: tcp.window_len(),
            len: layout.end - u32::from(layout.payload),
            timestamp: None,
            sacks: [None; 3],
            syn_options: SynOptions::default(),
        };
        let in_options = segment.parse_options(&header[20..]);
        segment.syn_options.unsupported = in_options
            .or((segment.len > 0).then_some(Unsupported::Data))
            .or(layout.extended.then_some(Unsupported::IpOptions));
        segment
    }

    fn parse_options(&mut self, mut options: &[u8]) -> Option<Unsupported> {
        let mut unsupported = None;
        while !options.is_empty() {
            let Ok((rest, option)) = TcpOption::parse(options) else {
                return unsupported.or(Some(Unsupported::Option));
            };
            options = rest;
            match option {
                TcpOption::EndOfList => break,
                TcpOption::NoOperation => {}
                TcpOption::TimeStamp { tsval, tsecr } => self.timestamp = Some((tsval, tsecr)),
                TcpOption::SackRange(blocks) => self.sacks = blocks,
                TcpOption::SackPermitted => self.syn_options.sack = true,
                TcpOption::MaxSegmentSize(mss @ LEAST_MSS..) => self.syn_options.mss = Some(mss),
                TcpOption::WindowScale(shift @ ..=14) => {
                    self.syn_options.window_shift = Some(shift)
                }
                // A Fast Open cookie without data changes nothing after the handshake.
                TcpOption::Unknown { kind: 34, .. } => {}
                TcpOption::Unknown { kind: 19 | 29, .. } => {
                    unsupported = Some(Unsupported::Authentication);
                }
                TcpOption::Unknown { kind: 30, .. } => unsupported = Some(Unsupported::Multipath),
                _ => unsupported = unsupported.or(Some(Unsupported::Option)),
            }
        }
        unsupported
    }

    /// The sequence numbers that it takes, a FIN's included.
    #[inline]
    pub fn seq_len(&self) -> u32 {
        self.len + u32::from(self.flags.has(Flags::FIN))
    }

    /// The payload of each segment that it stands for, but the last.
    #[inline]
    pub fn size(&self) -> u32 {
        self.frame.offload().gso.map_or(self.len, |gso| self.len.min(gso.size.into()))
    }

    /// Whether its ACK tells of a hole, a duplicate or congestion.
    #[inline]
    pub fn reports_trouble(&self) -> bool {
        self.sacks[0].is_some() || self.flags.has(Flags::ECE)
    }

    /// Fills pieces of its payload, given their offsets from the byte `start`.
    #[inline]
    pub fn reader(
        &self,
        rest: &(impl Payload + ?Sized),
        start: Seq,
    ) -> impl FnMut(usize, &mut [u8]) {
        let skip = usize::from(self.frame.layout.payload) + (start - self.seq) as usize;
        move |at, to| self.frame.read(rest, skip + at, to)
    }

    /// Whether a router marked it as having met congestion.
    pub fn is_marked(&self) -> bool {
        let second_byte = self.frame.head()[ETHERNET_LEN + 1];
        (if self.frame.layout.ipv6 { second_byte >> 4 } else { second_byte }) & 3 == 3
    }

    /// Notes how the sender builds its Ethernet and IP headers.
    pub fn teach(&self, end: &mut Template) {
        let (ethernet, ip) = self.frame.head().split_at(ETHERNET_LEN);
        end.macs.copy_from_slice(&ethernet[..12]);
        if self.frame.layout.ipv6 {
            let ip = Ipv6Packet::new_unchecked(ip);
            (end.hop_limit, end.flow_label) = (ip.hop_limit(), ip.flow_label());
            end.traffic_class = ip.traffic_class() & !3;
        } else {
            let ip = Ipv4Packet::new_unchecked(ip);
            (end.hop_limit, end.dont_fragment) = (ip.hop_limit(), ip.dont_frag().into());
            end.traffic_class = ip.dscp() << 2;
        }
    }
}
