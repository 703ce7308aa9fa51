//! When ACKs and data leave, and what they say.

use super::*;

#[test]
fn fin_is_acked_only_after_the_far_end_acks_it() {
    let mut script = Script::open();
    script.put(Guest, Packet { flags: ACK | FIN, ..script.packet(Guest, 0, 100) });
    assert!(script.sent(Wire)[0].has(FIN));
    script.ack(Wire, 100);
    script.wait(9 * MS);
    assert_eq!(script.last_ack(Guest), Some(100));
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
    assert_eq!(last.ack + 128 * u32::from(last.window), 2280);
    script.ack(Wire, 2280);
    assert_eq!(script.sent(Guest)[0].window, 10);
}

#[test]
fn rounding_never_closes_a_window_that_the_far_end_has_open() {
    let mut script = Script::open_with(|_, syn| syn.window = 12_800);
    script.data(Guest, 0, 10_000);
    script.ack(Wire, 10_000);
    script.data(Guest, 10_000, 12_720);
    script.wait(5 * MS);
    let last = |script: &mut Script| script.sent(Guest).pop().map(|ack| (ack.ack, ack.window));
    assert_eq!(last(&mut script), Some((22_672, 1)));
    script.ack(Wire, 22_720);
    script.wait(MS);
    assert_eq!(last(&mut script), Some((22_720, 100)));
}

#[test]
fn the_handshake_is_followed_by_no_ack_of_tcpss_own() {
    for client in Leg::BOTH {
        let mut script = Script::open();
        script.flag(Wire, 0, RST);
        script.flag(client, u32::MAX, SYN);
        script.flag(client.other(), u32::MAX, SYN | ACK);
        script.windows[client] = 65_535;
        script.ack(client, 0);
        script.wait(50 * MS);
        assert_eq!(script.middle.counters().takeovers, 2);
        assert!(script.middle.ports.sent.iter().all(|sent| !sent.made));
    }
}

#[test]
fn a_short_message_gets_no_ack_but_the_one_that_its_reply_carries() {
    let mut script = Script::open();
    script.data(Guest, 0, 200);
    script.wait(40 * MS);
    script.acks[Wire] = 200;
    script.data(Wire, 0, 50);
    script.wait(40 * MS);
    let sent: Vec<_> = script.sent(Guest).iter().map(|it| (it.ack, it.payload.len())).collect();
    assert_eq!(sent, [(200, 50)]);
}

#[test]
fn a_sender_hears_of_progress_for_as_long_as_a_slow_path_drains() {
    let mut script = Script::open();
    script.upload(40_000);
    let acks = [4_000, 8_000, 12_000, 16_000].map(|delivered| {
        script.ack(Wire, delivered);
        script.wait(30 * MS);
        script.last_ack(Guest).unwrap()
    });
    assert_eq!(acks, [22_000, 24_000, 26_000, 28_000]);
}

#[test]
fn a_slow_path_is_offered_a_window_of_its_own_size() {
    let mut script = Script::open_with(|_, syn| syn.window = 12_800);
    script.windows[Wire] = 8000;
    let mut edge = 0;
    for end in (1..=100).map(|n| n * MSS) {
        script.data(Guest, end - MSS, MSS);
        script.wait(30 * MS);
        script.ack(Wire, end);
        edge = script.sent(Guest).pop().map_or(edge, |ack| ack.ack + 128 * u32::from(ack.window));
    }
    assert!((120_000..130_000).contains(&edge), "{edge}");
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
fn full_segments_reach_the_guest_as_one_frame_within_eight_of_its_round_trips() {
    // The guest took 50 µs to answer in the handshake.
    let mut script = Script::open();
    for n in 0..20 {
        script.put(Wire, Packet { flags: ACK, ..script.packet(Wire, n * MSS, MSS) });
        script.wait(18);
    }
    let frames =
        |script: &Script| script.middle.ports.sent.iter().filter(|sent| sent.to == Guest).count();
    assert_eq!(frames(&script), 0);
    script.wait(60);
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
fn data_carries_the_real_ends_timestamps() {
    let mut script = Script::open();
    script.put(Wire, Packet { timestamp: Some((150, 42)), ..script.packet(Wire, 0, 10) });
    assert_eq!(script.sent(Guest)[0].timestamp, Some((150, 42)));
    script.ack(Guest, 10);
    assert_eq!(script.sent(Wire)[0].timestamp, Some((100, 150)));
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
fn the_silence_after_a_guests_answer_does_not_count_against_stretching() {
    const FRAME: u32 = 60_000;
    let mut script = Script::open();
    script.windows[Wire] = 65535;
    let mut answer = |number: u32| {
        script.data(Wire, number, 1);
        script.acks[Guest] = number + 1;
        script.sent(Guest);
        for start in (3 * number..3 * number + 3).map(|frame| frame * FRAME) {
            script.data(Guest, start, FRAME);
            while script.acks[Wire] < start + FRAME {
                script.wait(20);
                if let Some(last) = script.sent(Wire).last() {
                    script.acks[Wire] = last.seq + last.payload.len() as u32;
                    script.data(Wire, number + 1, 0);
                }
            }
        }
        script.wait(5 * MS);
        script.sent(Guest).len()
    };
    let acks: Vec<_> = (0..40).map(&mut answer).collect();
    assert_eq!(acks[30..], [1; 10]);
}

#[test]
fn a_first_segment_that_passes_offers_the_guest_no_more_than_tcps_would() {
    let mut script = Script::handshake(Script::middle(CongestionControl::Cubic), Guest, |_, _| {});
    let first = Packet { ack: START[Guest] - 1, ..script.packet(Wire, u32::MAX, 1) };
    assert_eq!((first.window, script.put(Wire, first)), (8000, Verdict::Forward));
    // The handshake has offered 65,535 bytes.
    assert_eq!(script.sent(Guest)[0].window, 512);
}

/// The far host's last ACK of the handshake has passed, with a window of a megabyte.
#[test]
fn what_a_guest_sends_far_ahead_of_its_path_is_not_acknowledged_early() {
    let mut script = Script::open();
    script.upload(500_000);
    script.wait(5 * MS);
    assert_eq!(script.held()[Guest], 500_000);
    assert!(script.last_ack(Guest).unwrap() < 40_000);
}
