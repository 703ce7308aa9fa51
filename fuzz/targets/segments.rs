//! A terminated connection whose two ends say anything at all. Nothing may panic, spin or leak.

#![no_main]
#![expect(dead_code, reason = "the simulation's helpers have more than this uses")]

#[path = "../../stack/tests/simulation/middle.rs"]
mod middle;
#[path = "../../stack/tests/simulation/packet.rs"]
mod packet;

use arbitrary::Arbitrary;
use smoltcp::wire::{TcpPacket, checksum};
use tcps_stack::{CongestionControl, Instant, Leg, Offloads, PortConfig};

use middle::{GUEST, Middle};
use packet::{ACK, CWR, ECE, Packet, SYN, address, ip_frame};

#[derive(Arbitrary, Debug)]
struct Input {
    ipv6: bool,
    bbr: bool,
    segments: bool,
    sack: bool,
    timestamps: bool,
    initial: [u32; 2],
    mss: [u16; 2],
    shift: [u8; 2],
    steps: Vec<(bool, Step)>,
}

/// A sequence number: anywhere, or near the latest that the stack used.
#[derive(Arbitrary, Debug, Clone, Copy)]
enum Position {
    Exact,
    Near(i16),
    Any(u32),
}

#[derive(Arbitrary, Debug)]
enum Step {
    Segment {
        seq: Position,
        ack: Position,
        flags: Option<u16>,
        window: u16,
        len: u16,
        urgent: u16,
        ecn: u8,
        timestamp: Option<i8>,
        sacks: [Option<(Position, Position)>; 3],
        /// Written over the options.
        scribble: Option<[u8; 12]>,
    },
    TooBig {
        seq: Position,
        mtu: u16,
    },
    Wait(u8),
    Full(bool),
    HandBack,
}

impl Position {
    fn at(self, latest: u32) -> u32 {
        match self {
            Self::Exact => latest,
            Self::Near(offset) => latest.wrapping_add_signed(offset.into()),
            Self::Any(value) => value,
        }
    }
}

fn wait(middle: &mut Middle, now: &mut u64, micros: u64) {
    let end = *now + micros;
    while *now < end {
        *now = end.min(middle.stack.next_timer().0.max(*now + 1));
        middle.transmit(*now, 1 << 16);
    }
}

libfuzzer_sys::fuzz_target!(|input: Input| {
    let Input { ipv6, initial, .. } = input;
    let congestion = if input.bbr { CongestionControl::Bbr } else { CongestionControl::Cubic };
    let offloads = if input.segments { Offloads::ALL } else { Offloads::default() };
    let (mut memory, mut now) = (Vec::new(), 0);
    let mut middle = Middle::new(
        &mut memory,
        192 << 10,
        PortConfig { offload: true, congestion, ..PortConfig::default() },
        [offloads; 2],
    );
    let plain = Packet {
        window: 65535,
        timestamp: input.timestamps.then_some((1000, 0)),
        ..Packet::default()
    };
    // By leg: what the stack expects next, and the end of what it has sent.
    let mut latest =
        Leg::BOTH.map(|leg| (initial[leg].wrapping_add(1), initial[leg.other()].wrapping_add(1)));
    for (from, flags) in
        [(Leg::Guest, SYN | ECE | CWR), (Leg::Wire, SYN | ACK | ECE), (Leg::Guest, ACK)]
    {
        let (seq, ack) =
            (if flags == ACK { latest[from].0 } else { initial[from] }, latest[from].1);
        let (mss, shift) = (Some(input.mss[from].max(64)), Some(input.shift[from] % 15));
        let packet =
            Packet { seq, ack, flags, mss, shift, sack_permitted: input.sack, ..plain.clone() };
        now += 500;
        middle.receive(now, from, &packet.encode(from, ipv6));
    }
    assert_eq!(middle.counters().takeovers, 1);

    for (from_guest, step) in input.steps {
        let from = if from_guest { Leg::Guest } else { Leg::Wire };
        let (expected, sent) = latest[from];
        let [source, destination] = [from, from.other()].map(|leg| address(leg, ipv6).into());
        let transport = if ipv6 { 54 } else { 34 };
        match step {
            Step::Segment {
                seq,
                ack,
                flags,
                window,
                len,
                urgent,
                ecn,
                timestamp,
                sacks,
                scribble,
            } => {
                let packet = Packet {
                    seq: seq.at(expected),
                    ack: ack.at(sent),
                    flags: flags.map_or(ACK, |flags| flags & 0x1ff),
                    window,
                    ecn: ecn & 3,
                    timestamp: timestamp
                        .map(|offset| (1000u32.wrapping_add_signed(offset.into()), 0)),
                    sacks: sacks
                        .iter()
                        .flatten()
                        .map(|(start, end)| (start.at(sent), end.at(sent)))
                        .collect(),
                    payload: vec![0; (len % 20_000).into()],
                    ..Packet::default()
                };
                let mut frame = packet.encode(from, ipv6);
                let mut tcp = TcpPacket::new_unchecked(&mut frame[transport..]);
                tcp.set_urgent_at(urgent);
                tcp.options_mut()
                    .iter_mut()
                    .zip(scribble.iter().flatten())
                    .for_each(|(to, &byte)| *to = byte);
                tcp.fill_checksum(&source, &destination);
                middle.receive(now, from, &frame);
            }
            Step::TooBig { seq, mtu } => {
                let quoted =
                    Packet { seq: seq.at(sent), ..Packet::default() }.encode(from.other(), ipv6);
                let [high, low] = mtu.to_be_bytes();
                let (protocol, kind, code) = if ipv6 { (58, 2, 0) } else { (1, 3, 4) };
                let mut icmp = [&[kind, code, 0, 0, 0, 0, high, low], &quoted[14..]].concat();
                let pseudo = checksum::pseudo_header(
                    &source,
                    &destination,
                    protocol.into(),
                    icmp.len() as u32,
                );
                let sum =
                    !checksum::combine(&[checksum::data(&icmp), if ipv6 { pseudo } else { 0 }]);
                icmp[2..4].copy_from_slice(&sum.to_be_bytes());
                middle.receive(now, from, &ip_frame(from, ipv6, protocol, &icmp));
            }
            Step::Wait(exponent) => wait(&mut middle, &mut now, 1 << (exponent % 29)),
            Step::Full(full) => middle.ports.full[from] = full,
            Step::HandBack => middle.stack.hand_back(Instant(now), GUEST),
        }
        middle.transmit(now, 1 << 16);
        for sent in middle.ports.sent.drain(..).filter(|sent| sent.made) {
            let last = Packet::decode(sent.pieces.last().unwrap(), sent.to.other())
                .expect("a bad frame was made");
            latest[sent.to] = (last.ack, last.end());
        }
    }

    middle.ports.full = [false; 2];
    wait(&mut middle, &mut now, 5 * 3600 * 1_000_000);
    let usage = middle.stack.usage();
    assert_eq!((usage.flows, usage.awake, usage.buffer_bytes, usage.ranges), (0, 0, 0, 0));
});
