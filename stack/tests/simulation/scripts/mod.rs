//! Timed scripts: at this time this arrives, and that leaves.

mod acks;
mod cut_through;
mod damage;
mod forgery;
mod life;
mod loss;
mod paths;

use tcps_stack::Leg::{Guest, Wire};
use tcps_stack::{
    CongestionControl, DropReason, Leg, Mode, Offloads, PortConfig, PortId, SwitchReason, Target,
    Verdict,
};

use crate::middle::{GUEST, Middle, OTHER_GUEST, OTHER_UPLINK};
use crate::packet::*;

const MS: u64 = 1000;
const MSS: u32 = 1000;
/// The first byte of each end.
const START: [u32; 2] = [1_000_000, 5_000_000];
const REFUSED: Verdict = Verdict::Drop(DropReason::Unacceptable);

/// A connection from the guest, over a wire with a round trip of 10 ms. Positions are offsets.
struct Script<'a> {
    middle: Middle<'a>,
    now: u64,
    /// What each end acknowledges, and its window in units of 128 bytes.
    acks: [u32; 2],
    windows: [u16; 2],
    clocks: [u32; 2],
}

impl<'a> Script<'a> {
    fn open() -> Self {
        Self::open_with(|_, _| {})
    }

    fn open_with(change: impl Fn(Leg, &mut Packet)) -> Self {
        Self::open_as(CongestionControl::Cubic, change)
    }

    fn open_as(congestion: CongestionControl, change: impl Fn(Leg, &mut Packet)) -> Self {
        Self::open_on(Self::middle(congestion), Guest, change)
    }

    fn middle(congestion: CongestionControl) -> Middle<'a> {
        let config = PortConfig { offload: true, congestion, ..PortConfig::default() };
        Middle::new(Box::leak(Box::default()), 8 << 20, config, [Offloads::ALL; 2])
    }

    /// One byte each way, with a bare ACK, shows that both ends are a TCP. Offsets start behind those.
    fn open_on(middle: Middle<'a>, client: Leg, change: impl Fn(Leg, &mut Packet)) -> Self {
        let mut script = Self::handshake(middle, client, change);
        for (from, pause) in [(client, 10 * MS), (client.other(), 50)] {
            let first = script.packet(from, u32::MAX, 1);
            script.put(from, Packet { ack: first.ack - u32::from(from == client), ..first });
            script.now += pause;
            script.data(from.other(), if from == client { u32::MAX } else { 0 }, 0);
        }
        script.middle.ports.sent.clear();
        script
    }

    fn handshake(middle: Middle<'a>, client: Leg, change: impl Fn(Leg, &mut Packet)) -> Self {
        let mut script =
            Self { middle, now: 0, acks: [0; 2], windows: [8000; 2], clocks: [100; 2] };
        for (from, flags, pause) in [(client, SYN, 10 * MS), (client.other(), SYN | ACK, 50)] {
            let (mss, seq) = (Some(MSS as u16 + 12), START[from] - 2);
            let mut syn = Packet {
                seq,
                flags,
                mss,
                shift: Some(7),
                sack_permitted: true,
                window: 65535,
                ack: START[from.other()] - 1,
                ..script.packet(from, 0, 0)
            };
            change(from, &mut syn);
            if syn.window < u16::MAX {
                script.windows[from] = syn.window / 128;
            }
            assert_eq!(script.put(from, syn), Verdict::Forward);
            script.now += pause;
        }
        let third = Packet { ack: START[client.other()] - 1, ..script.packet(client, u32::MAX, 0) };
        assert_eq!(script.put(client, third), Verdict::Forward);
        script.middle.ports.sent.clear();
        script
    }

    fn packet(&self, from: Leg, offset: u32, len: u32) -> Packet {
        Packet {
            seq: START[from].wrapping_add(offset),
            ack: START[from.other()] + self.acks[from],
            flags: ACK | PSH,
            window: self.windows[from],
            timestamp: Some((self.clocks[from], 0)),
            payload: vec![7; len as usize],
            ..Packet::default()
        }
    }

    fn put(&mut self, from: Leg, packet: Packet) -> Verdict {
        let verdict = self.middle.receive(self.now, from, &packet.encode(from, false));
        self.middle.transmit(self.now, u32::MAX / 2);
        verdict
    }

    fn data(&mut self, from: Leg, offset: u32, len: u32) -> Verdict {
        self.put(from, self.packet(from, offset, len))
    }

    fn flag(&mut self, from: Leg, offset: u32, flags: u16) -> Verdict {
        let mss = (flags & SYN != 0).then_some(MSS as u16 + 12);
        self.put(from, Packet { flags, mss, ..self.packet(from, offset, 0) })
    }

    fn ack(&mut self, from: Leg, offset: u32) -> Verdict {
        self.acks[from] = offset;
        self.data(from, 0, 0)
    }

    fn sack(&mut self, ack: u32, blocks: &[(u32, u32)]) {
        self.acks[Wire] = ack;
        let sacks =
            blocks.iter().map(|&(start, end)| (START[Guest] + start, START[Guest] + end)).collect();
        self.put(Wire, Packet { sacks, ..self.packet(Wire, 0, 0) });
    }

    fn wait(&mut self, micros: u64) {
        let end = self.now + micros;
        while self.now < end {
            self.now = end.min(self.middle.stack.next_timer().0);
            self.middle.transmit(self.now, u32::MAX / 2);
        }
    }

    /// What has left for one end since the last call.
    fn sent(&mut self, to: Leg) -> Vec<Packet> {
        let frames = self
            .middle
            .ports
            .sent
            .extract_if(.., |sent| sent.to == to)
            .flat_map(|sent| sent.pieces);
        let relative = |packet: Packet| Packet {
            seq: packet.seq.wrapping_sub(START[to.other()]),
            ack: packet.ack.wrapping_sub(START[to]),
            sacks: packet
                .sacks
                .iter()
                .map(|&(start, end)| (start - START[to], end - START[to]))
                .collect(),
            ..packet
        };
        frames.filter_map(|frame| Packet::decode(&frame, to.other())).map(relative).collect()
    }

    /// Where each data segment that has left for the wire starts.
    fn segments(&mut self) -> Vec<u32> {
        self.sent(Wire)
            .iter()
            .filter(|packet| !packet.payload.is_empty())
            .map(|packet| packet.seq)
            .collect()
    }

    /// The ports through which tcps has sent data to one end since the last call, each once.
    fn ports_of_data(&mut self, to: Leg) -> Vec<PortId> {
        let sent = self.middle.ports.sent.extract_if(.., |sent| sent.to == to && sent.made);
        let has_data =
            |frame: &Vec<u8>| !Packet::decode(frame, to.other()).unwrap().payload.is_empty();
        let ports =
            sent.filter(|sent| sent.pieces.iter().any(has_data)).map(|sent| match sent.target {
                Target::Port(port) => port,
                Target::Flood => unreachable!("what tcps makes is not flooded"),
            });
        let mut ports: Vec<_> = ports.collect();
        ports.dedup();
        ports
    }

    fn vitals(&self) -> Option<tcps_stack::Vitals> {
        self.middle.stack.view(tcps_stack::Instant(self.now), tcps_stack::FlowId(0))?.vitals
    }

    /// The bytes that tcps holds, by the leg that they came on.
    fn held(&self) -> [u32; 2] {
        self.vitals().map_or([0; 2], |vitals| vitals.held)
    }

    fn last_ack(&mut self, to: Leg) -> Option<u32> {
        self.sent(to).last().map(|packet| packet.ack)
    }

    /// Has the guest send `len` bytes, of which the first ten segments leave.
    fn upload(&mut self, len: u32) {
        for at in (0..len).step_by(10_000) {
            // As a real guest does, it waits for an ACK after its initial window.
            if at == 10_000 {
                self.wait(2500);
            }
            self.data(Guest, at, 10_000.min(len - at));
        }
        assert_eq!(self.segments(), (0..10).map(|n| n * MSS).collect::<Vec<_>>());
    }
}
