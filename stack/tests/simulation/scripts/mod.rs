//! Timed scripts: at this time this arrives, and that leaves.

mod acks;
mod damage;
mod forgery;
mod life;
mod loss;
mod paths;
mod small_messages;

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
        let config = PortConfig { offload: true, congestion, ..PortConfig::default() };
        Self::open_on(
            Middle::new(Box::leak(Box::default()), 8 << 20, config, [Offloads::ALL; 2]),
            Guest,
            change,
        )
    }

    fn open_on(middle: Middle<'a>, client: Leg, change: impl Fn(Leg, &mut Packet)) -> Self {
        Self::open_at(middle, 0, client, change)
    }

    fn open_at(
        middle: Middle<'a>,
        now: u64,
        client: Leg,
        change: impl Fn(Leg, &mut Packet),
    ) -> Self {
        let mut script = Self { middle, now, acks: [0; 2], windows: [8000; 2], clocks: [100; 2] };
        for (from, flags, pause) in [(client, SYN, 10 * MS), (client.other(), SYN | ACK, 50)] {
            let (mss, seq) = (Some(MSS as u16 + 12), START[from] - 1);
            let mut syn = Packet {
                seq,
                flags,
                mss,
                shift: Some(7),
                sack_permitted: true,
                window: 65535,
                ..script.packet(from, 0, 0)
            };
            change(from, &mut syn);
            if syn.window < u16::MAX {
                script.windows[from] = syn.window / 128;
            }
            assert_eq!(script.put(from, syn), Verdict::Forward);
            script.now += pause;
        }
        assert_eq!(script.ack(client, 0), Verdict::Forward);
        script.ack(client.other(), 0);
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
        self.put(from, Packet { flags, ..self.packet(from, offset, 0) })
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

    /// The bytes that tcps holds, by the leg that they came on.
    fn held(&self) -> [u32; 2] {
        let view = self.middle.stack.view(tcps_stack::Instant(self.now), tcps_stack::FlowId(0));
        view.and_then(|view| view.vitals).map_or([0; 2], |vitals| vitals.held)
    }

    fn last_ack(&mut self, to: Leg) -> Option<u32> {
        self.sent(to).last().map(|packet| packet.ack)
    }

    /// Has the guest send `len` bytes, of which the first ten segments leave.
    fn upload(&mut self, len: u32) {
        for at in (0..len).step_by(10_000) {
            self.data(Guest, at, 10_000.min(len - at));
        }
        assert_eq!(self.segments(), (0..10).map(|n| n * MSS).collect::<Vec<_>>());
    }
}
