//! Timed scripts: at this time this arrives, and that leaves.

use std::collections::{BTreeMap, VecDeque};

use smoltcp::wire::checksum;
use tcps_stack::Leg::{Guest, Wire};
use tcps_stack::{
    CongestionControl, DropReason, Leg, Offloads, PortConfig, PortId, SwitchReason, Target, Verdict,
};

use crate::middle::{GUEST, Middle};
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
        let mut script =
            Self { middle, now: 0, acks: [0; 2], windows: [8000; 2], clocks: [100; 2] };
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

#[test]
fn fin_is_acked_only_after_the_far_end_acks_it() {
    let mut script = Script::open();
    script.put(Guest, Packet { flags: ACK | FIN, ..script.packet(Guest, 0, 100) });
    script.wait(9 * MS);
    assert_eq!(script.last_ack(Guest), Some(100));
    assert!(script.sent(Wire)[0].has(FIN));
    script.ack(Wire, 101);
    assert_eq!(script.last_ack(Guest), Some(101));
}

#[test]
fn the_window_ends_at_the_far_edge_and_follows_it() {
    let mut script = Script::open_with(|_, syn| syn.window = 1280);
    script.data(Guest, 0, 1000);
    script.ack(Wire, 1000);
    script.data(Guest, 1000, 1280);
    script.wait(5 * MS);
    let last = script.sent(Guest).pop().unwrap();
    assert_eq!((last.ack, last.window), (2280, 0));
    script.ack(Wire, 2280);
    assert_eq!(script.sent(Guest)[0].window, 10);
}

#[test]
fn rounding_never_closes_a_window_that_the_far_end_has_open() {
    let mut script = Script::open_with(|_, syn| syn.window = 1280);
    script.data(Guest, 0, 1200);
    script.wait(5 * MS);
    let last = |script: &mut Script| script.sent(Guest).pop().map(|ack| (ack.ack, ack.window));
    assert_eq!(last(&mut script), Some((1152, 1)));
    script.ack(Wire, 1200);
    assert_eq!(last(&mut script), Some((1200, 10)));
}

#[test]
fn a_short_request_leaves_at_once_and_its_reply_carries_the_ack() {
    let mut script = Script::open();
    script.data(Wire, 0, 50);
    assert_eq!(script.sent(Guest)[0].payload.len(), 50);
    script.acks[Guest] = 50;
    script.data(Guest, 0, 80);
    let reply: Vec<_> =
        script.sent(Wire).iter().map(|packet| (packet.ack, packet.payload.len())).collect();
    assert_eq!(reply, [(50, 80)]);
}

#[test]
fn full_segments_reach_the_guest_as_one_frame_within_a_millisecond() {
    let mut script = Script::open();
    for n in 0..20 {
        script.put(Wire, Packet { flags: ACK, ..script.packet(Wire, n * MSS, MSS) });
        script.wait(40);
    }
    let frames =
        |script: &Script| script.middle.ports.sent.iter().filter(|sent| sent.to == Guest).count();
    assert_eq!(frames(&script), 0);
    script.wait(200);
    assert_eq!((frames(&script), script.sent(Guest).len()), (1, 20));
}

#[test]
fn holes_and_duplicates_are_reported_by_sack() {
    let mut script = Script::open();
    let mut blocks = |offset| {
        script.data(Wire, offset, 100);
        script.sent(Wire).pop().map(|packet| (packet.ack, packet.sacks)).unwrap()
    };
    assert_eq!(blocks(100), (0, vec![(100, 200)]));
    assert_eq!(blocks(300), (0, vec![(300, 400), (100, 200)]));
    assert_eq!(blocks(0), (200, vec![(300, 400)]));
    assert_eq!(blocks(100), (200, vec![(100, 200), (300, 400)]));
}

#[test]
fn three_sacked_segments_repair_the_hole_and_the_window_ends_at_seven_tenths() {
    let mut script = Script::open();
    script.upload(60_000);
    script.wait(10 * MS);
    script.sack(0, &[(1000, 4000)]);
    assert_eq!(script.segments()[0], 0);
    script.sack(0, &[(1000, 10_000)]);
    script.wait(10 * MS);
    let highest = script.segments().into_iter().max().unwrap() + MSS;
    script.ack(Wire, highest);
    script.wait(15 * MS);
    assert_eq!(script.segments().len(), 7);
}

#[test]
fn one_reordered_segment_is_not_sent_again() {
    let mut script = Script::open();
    script.upload(10_000);
    script.wait(10 * MS);
    script.sack(0, &[(1000, 2000)]);
    script.wait(2 * MS);
    script.ack(Wire, 10_000);
    script.wait(1000 * MS);
    assert_eq!(script.segments(), []);
}

#[test]
fn a_lost_tail_is_probed_and_then_timed_out_with_back_off() {
    let mut script = Script::open();
    script.upload(10_000);
    for (pause, expected) in
        [(21, &[][..]), (2, &[9000]), (205, &[]), (10, &[0]), (405, &[]), (15, &[0])]
    {
        script.wait(pause * MS);
        assert_eq!(script.segments(), expected, "at {} ms", script.now / MS);
    }
}

#[test]
fn a_spurious_time_out_is_undone() {
    let mut script = Script::open();
    script.upload(60_000);
    script.wait(300 * MS);
    assert_eq!(script.segments(), [10_000, 0]);
    script.ack(Wire, 5000);
    script.wait(40 * MS);
    let next = script.segments();
    assert!(next.len() >= 4 && next.iter().all(|&seq| seq > 10_000), "{next:?}");
}

#[test]
fn a_window_that_shrinks_to_zero_is_probed_for_as_long_as_it_is_answered() {
    let mut script = Script::open();
    script.upload(20_000);
    script.windows[Wire] = 0;
    for _ in 0..30 {
        script.ack(Wire, 10_000);
        script.wait(120_000 * MS);
        let probes = script.sent(Wire);
        assert!(
            !probes.is_empty()
                && probes.iter().all(|probe| probe.seq == 9999 && probe.payload.is_empty())
        );
    }
    script.windows[Wire] = 100;
    script.ack(Wire, 10_000);
    assert_eq!(script.segments()[0], 10_000);
}

#[test]
fn an_end_that_never_answers_costs_both_ends_a_reset_after_a_quarter_of_an_hour() {
    let mut script = Script::open();
    script.data(Guest, 0, 100);
    script.wait(900_000 * MS);
    assert!(!script.sent(Guest).iter().any(|packet| packet.has(RST)));
    script.wait(60_000 * MS);
    assert!(Leg::BOTH.map(|leg| script.sent(leg).pop().unwrap()).iter().all(|last| last.has(RST)));
    assert_eq!((script.middle.stack.usage().flows, script.middle.counters().timeouts), (0, 1));
}

#[test]
fn a_reset_for_a_guest_that_never_comes_back_is_forgotten() {
    let mut script = Script::open();
    script.middle.ports.full[Guest] = true;
    script.flag(Wire, 0, RST);
    script.wait(3600 * 1000 * MS);
    assert_eq!(script.middle.stack.usage().flows, 1);
    script.wait(3 * 3600 * 1000 * MS);
    assert_eq!(script.middle.stack.usage().flows, 0);
}

#[test]
fn a_quiet_connection_lies_dormant_and_goes_on_where_it_was() {
    let mut script = Script::open();
    assert_eq!(script.middle.stack.usage().awake, 0);
    script.data(Guest, 0, 100);
    script.ack(Wire, 100);
    for (pause, awake) in [(9_000, 1), (2_000, 0)] {
        script.wait(pause * MS);
        assert_eq!(script.middle.stack.usage().awake, awake);
    }
    assert_eq!(script.segments(), [0]);
    script.data(Guest, 100, 50);
    script.wait(5 * MS);
    assert_eq!((script.segments(), script.last_ack(Guest)), (vec![100], Some(150)));
}

#[test]
fn a_connection_that_is_idle_for_hours_is_handed_back_without_a_word() {
    let mut script = Script::open();
    script.wait(2 * 3600 * 1000 * MS);
    assert_eq!(script.middle.counters().terminated, 1);
    script.wait(2 * 3600 * 1000 * MS);
    assert!(script.middle.ports.sent.is_empty());
    assert_eq!(
        (script.middle.stack.usage().flows, script.data(Guest, 0, 10)),
        (0, Verdict::Forward)
    );
}

#[test]
fn blind_resets_acks_and_old_timestamps_change_nothing() {
    let mut script = Script::open();
    assert_eq!(script.flag(Wire, 3_000_000, RST), REFUSED);
    assert_eq!(script.last_ack(Wire), None);
    assert_eq!(script.flag(Wire, 500, RST), REFUSED);
    assert_eq!(script.flag(Wire, 600, RST), REFUSED);
    assert_eq!(script.sent(Wire).len(), 1, "one challenge ACK");
    for ack in [START[Guest] + 1, START[Guest].wrapping_sub(2_000_000)] {
        assert_eq!(script.put(Wire, Packet { ack, ..script.packet(Wire, 0, 10) }), REFUSED);
    }
    assert_eq!(
        script.put(Wire, Packet { timestamp: Some((99, 0)), ..script.packet(Wire, 0, 10) }),
        REFUSED
    );
    assert_eq!(script.last_ack(Guest), None);
    script.flag(Wire, 0, RST);
    assert!(script.sent(Guest)[0].has(RST));
}

#[test]
fn an_end_that_has_bytes_that_tcps_never_saw_gets_its_connection_back() {
    let mut script = Script::open();
    script.data(Guest, 0, 100);
    for expected in [REFUSED, REFUSED, REFUSED, Verdict::Consumed, Verdict::Forward] {
        assert_eq!(script.ack(Wire, 5000), expected);
        script.wait(600 * MS);
    }
    assert_eq!(script.middle.counters().switched_by[SwitchReason::Unseen as usize], 1);
}

#[test]
fn a_blind_syn_leaves_the_connection_as_it_was() {
    let mut script = Script::open();
    assert_eq!(script.flag(Wire, 77_777, SYN), Verdict::Forward);
    script.ack(Guest, 0);
    assert_eq!(script.last_ack(Wire), Some(0));
    assert_eq!(script.data(Wire, 0, 10), Verdict::Consumed);
}

#[test]
fn data_carries_the_real_ends_timestamps() {
    let mut script = Script::open();
    script.put(Wire, Packet { timestamp: Some((150, 42)), ..script.packet(Wire, 0, 10) });
    assert_eq!(script.sent(Guest)[0].timestamp, Some((150, 42)));
    script.wait(5 * MS);
    assert_eq!(script.sent(Wire)[0].timestamp, Some((100, 150)));
}

#[test]
fn an_icmp_message_counts_only_if_it_quotes_bytes_in_flight() {
    let mut script = Script::open();
    script.upload(10_000);
    let too_big = |script: &mut Script, offset| {
        let quoted = script.packet(Guest, offset, 0).encode(Guest, false);
        let mut icmp = [&[3, 4, 0, 0, 0, 0, 2, 140], &quoted[14..42]].concat();
        let sum = !checksum::data(&icmp);
        icmp[2..4].copy_from_slice(&sum.to_be_bytes());
        let verdict = script.middle.receive(script.now, Wire, &ip_frame(Wire, false, 1, &icmp));
        script.wait(5 * MS);
        (verdict, script.sent(Wire).first().map(|packet| (packet.seq, packet.payload.len())))
    };
    assert_eq!(too_big(&mut script, 10_000), (REFUSED, None));
    assert_eq!(too_big(&mut script, 3000), (Verdict::Forward, Some((0, 600))));
}

/// A guest's last frames can still be waiting when it has migrated away.
#[test]
fn a_connection_is_not_taken_over_again_until_its_guest_is_back() {
    let mut script = Script::open();
    script.middle.stack.hand_back(tcps_stack::Instant(script.now), GUEST);
    script.wait(MS);
    for (device, verdict) in [(None, Verdict::Forward), (Some(Offloads::ALL), Verdict::Consumed)] {
        script.middle.stack.set_device(GUEST, device);
        script.ack(Guest, 0);
        script.ack(Wire, 0);
        assert_eq!(script.data(Wire, 0, 10), verdict);
    }
}

#[test]
fn a_handshake_that_ends_after_its_guest_has_stopped_is_switched() {
    let mut script = Script::open();
    script.flag(Wire, 0, RST);
    script.flag(Wire, u32::MAX, SYN);
    script.flag(Guest, u32::MAX, SYN | ACK);
    script.middle.stack.set_device(GUEST, None);
    script.ack(Wire, 0);
    assert_eq!(script.data(Wire, 0, 10), Verdict::Forward);
    assert_eq!(script.middle.counters().switched_by[SwitchReason::OffloadOff as usize], 1);
}

#[test]
fn what_this_kernel_may_lack_is_switched_too() {
    type Change = fn(Leg, &mut Packet);
    let cases: [(Change, _); 4] = [
        (|_, syn| syn.unknown = Some(29), SwitchReason::Authenticated),
        (
            |from, syn| syn.flags |= if from == Guest { AE | CWR | ECE } else { CWR },
            SwitchReason::UnknownOption,
        ),
        (|_, syn| syn.mss = Some(20), SwitchReason::UnknownOption),
        (|_, syn| syn.shift = Some(15), SwitchReason::UnknownOption),
    ];
    for (change, reason) in cases {
        let mut script = Script::open_with(change);
        assert_eq!(script.data(Guest, 0, 10), Verdict::Forward);
        assert_eq!(script.middle.counters().switched_by[reason as usize], 1);
    }
}

#[test]
fn a_connection_to_a_guest_that_was_silent_for_long_is_taken_over() {
    for client in Leg::BOTH {
        let mut script = Script::open();
        script.flag(Wire, 0, RST);
        script.wait(3600 * 1000 * MS);
        for (from, flags) in [(client, SYN), (client.other(), SYN | ACK)] {
            script.flag(from, u32::MAX, flags);
        }
        script.ack(client, 0);
        assert_eq!(script.middle.counters().takeovers, 2);
    }
}

/// Mbit/s over the last ten of twenty seconds, through 100 Mbit/s and 20 ms that lose one segment
/// in a hundred. The guest always has more, and the far end acknowledges each segment.
fn goodput_with_random_loss(congestion: CongestionControl) -> u32 {
    let mut script = Script::open_as(congestion, |_, _| {});
    (script.windows, script.now) = ([60_000; 2], script.now + 1);
    let (mut random, mut in_transit) = (fastrand::Rng::with_seed(1), VecDeque::new());
    let (mut written, mut edge, mut free_at, mut halfway) = (0, 60_000, 0, 0);
    let mut arrived = BTreeMap::from([(0, 0)]);
    while script.now < 20_000 * MS {
        edge = script.sent(Guest).last().map_or(edge, |ack| ack.ack + 128 * u32::from(ack.window));
        while written + 30_000 <= edge {
            script.data(Guest, written, 30_000);
            written += 30_000;
        }
        for packet in script.sent(Wire).iter().filter(|_| random.u8(..100) > 0) {
            free_at = script.now.max(free_at) + 80;
            in_transit.push_back((free_at + 20 * MS, packet.seq, packet.data_end()));
        }
        script.wait(80);
        while let Some((_, start, end)) = in_transit.pop_front_if(|next| next.0 <= script.now) {
            let start = arrived
                .range(..=start)
                .last()
                .filter(|run| *run.1 >= start)
                .map_or(start, |run| *run.0);
            let end =
                arrived.extract_if(start..=end, |_, _| true).fold(end, |end, run| end.max(run.1));
            arrived.insert(start, end);
            script.sack(arrived[&0], &[(start, end)][..usize::from(start > 0)]);
        }
        halfway = if script.now < 10_000 * MS { arrived[&0] } else { halfway };
    }
    (arrived[&0] - halfway) / 1_250_000
}

#[test]
fn bbr_fills_a_lossy_path_on_which_cubic_cannot() {
    let [cubic, bbr] =
        [CongestionControl::Cubic, CongestionControl::Bbr].map(goodput_with_random_loss);
    assert!((3..=7).contains(&cubic) && bbr >= 85, "CUBIC {cubic} and BBR {bbr} Mbit/s");
}

#[test]
fn a_connection_finds_an_address_that_is_forgotten_but_a_repeated_syn_is_flooded() {
    let mut script = Script::open();
    script.middle.stack.forget_addresses(PortId::UPLINK);
    assert_eq!(script.flag(Guest, 0, RST), Verdict::Consumed);
    assert_eq!(script.middle.target, Target::Port(PortId::UPLINK));
    for _ in 0..2 {
        script.flag(Guest, 500, SYN);
        assert_eq!(script.middle.target, Target::Flood);
    }
}

#[test]
fn only_the_first_ack_of_a_slow_servers_answer_waits() {
    for (client, waits) in [(Wire, true), (Guest, false)] {
        let (mut arena, config) =
            (Vec::new(), PortConfig { offload: true, ..PortConfig::default() });
        let middle = Middle::new(&mut arena, 8 << 20, config, [Offloads::ALL; 2]);
        let mut script = Script::open_on(middle, client, |_, _| {});
        script.data(Wire, 0, 100);
        script.ack(Guest, 100);
        script.wait(16 * MS);
        script.sent(Guest);
        let acks = |script: &mut Script| script.sent(Guest).iter().map(|packet| packet.ack).max();
        for (end, waits) in [(500, waits), (1000, false)] {
            script.data(Guest, end - 500, 500);
            script.acks[Wire] = end;
            script.data(Wire, 100, 0);
            assert_eq!(acks(&mut script), (!waits).then_some(end), "{client:?}");
            script.wait(2 * MS);
            assert_eq!(acks(&mut script), waits.then_some(end), "{client:?}");
        }
    }
}

#[test]
fn a_guest_that_sends_flat_out_gets_few_acks_and_one_that_waits_for_them_seldom_waits() {
    const FRAME: u32 = 60_000;
    // The ACKs for 1,000 frames, and how often a guest with this send buffer had to wait.
    let upload = |buffer: u32| {
        let (mut script, mut acked, mut acks, mut waits) = (Script::open(), 0, 0, 0);
        script.windows[Wire] = 65535;
        script.ack(Wire, 0);
        for start in (0..1000).map(|frame| frame * FRAME) {
            if start + FRAME - acked > buffer {
                script.wait(500);
                (acked, waits) = (script.last_ack(Guest).expect("an ACK"), waits + 1);
            }
            script.data(Guest, start, FRAME);
            while script.acks[Wire] < start + FRAME {
                script.wait(20);
                if let Some(last) = script.sent(Wire).last() {
                    script.ack(Wire, last.seq + last.payload.len() as u32);
                }
            }
            for packet in script.sent(Guest) {
                (acked, acks) = (packet.ack, acks + 1);
            }
        }
        (acks, waits)
    };
    let [large, small] = [4 << 20, 128 << 10].map(upload);
    assert!(large.0 < 400 && large.1 == 0, "{large:?}");
    assert!(small.0 > 900 && (1..=6).contains(&small.1), "{small:?}");
}

#[test]
fn a_damaged_arena_yields_the_right_bytes_or_a_reset() {
    let mut arena = Vec::new();
    let config = PortConfig { offload: true, ..PortConfig::default() };
    let start = |memory| Middle::new(memory, 128 << 10, config, [Offloads::ALL; 2]);
    let mut script = Script::open_on(start(&mut arena), Guest, |_, _| {});
    [Guest, Wire]
        .into_iter()
        .for_each(|from| assert_eq!(script.data(from, 0, 9000), Verdict::Consumed));
    drop(script);
    let (used, mut outcomes): (Vec<_>, _) =
        ((0..arena.len()).filter(|&at| arena[at] != 0).collect(), [0; 3]);

    for seed in 0..3000 {
        let (mut random, mut damaged, mut memory) =
            (fastrand::Rng::with_seed(seed), arena.clone(), Vec::new());
        for _ in 0..random.usize(1..4) {
            damaged[used[random.usize(..used.len()) >> random.usize(..10)]] ^= random.u8(1..);
        }
        let saved = tcps_stack::Saved::read(&damaged);
        let mut middle = Middle::new(&mut memory, 128 << 10, config, [Offloads::ALL; 2]);
        let recovered = middle.stack.recover(tcps_stack::Instant(0), &saved);
        middle.transmit(2 * MS, u32::MAX / 2);
        // A probe for a damaged record can go to the wrong address. Data must not.
        let has_data = |frame: &&Vec<u8>| {
            let tcp = if frame[12] == 0x86 { 54 } else { 34 };
            frame.len() > tcp + 4 * usize::from(frame[tcp + 12] >> 4)
        };
        let pieces = middle.ports.sent.iter().flat_map(|sent| {
            sent.pieces.iter().filter(has_data).map(|frame| Packet::decode(frame, sent.to.other()))
        });
        let payload: Vec<_> = pieces.flatten().flat_map(|packet| packet.payload).collect();
        assert_eq!(payload, vec![7; 18_000 * recovered.whole as usize], "seed {seed}");
        assert!(
            recovered.whole == 1 || saved.damage.is_some(),
            "seed {seed}: the loss went unnoticed"
        );
        outcomes[if recovered.whole == 1 { 0 } else { 1 + usize::from(recovered.reset == 0) }] += 1;
    }
    assert!(outcomes.iter().all(|&count| count > 20), "{outcomes:?}");
}
