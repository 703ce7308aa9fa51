//! What happens when the way between the ends changes.

use tcps_stack::Instant;

use super::*;

#[test]
fn a_stalled_stream_is_acknowledged_no_further_and_its_segments_pass() {
    let mut script = Script::open();
    script.upload(10_000);
    script.wait(300 * MS);
    assert_eq!(script.last_ack(Guest), Some(5000));
    assert_eq!(script.data(Guest, 10_000, 10_000), Verdict::Forward);
    script.wait(100 * MS);
    assert_eq!(script.last_ack(Guest), None);
    script.ack(Wire, 20_000);
    assert_eq!(script.last_ack(Guest), Some(20_000));
    assert_eq!(script.data(Guest, 20_000, 100), Verdict::Consumed);
}

#[test]
fn owed_bytes_follow_an_end_to_another_port_which_then_pays_for_them() {
    let mut script = Script::open();
    script.data(Wire, 0, 10_000);
    script.middle.places[Guest] = OTHER_GUEST;
    script.middle.announce(script.now, Guest, &announcement(Guest, false, mac(Guest)));
    script.wait(500 * MS);
    assert_eq!(script.ports_of_data(Guest), [GUEST, OTHER_GUEST]);
    let stack = &script.middle.stack;
    let paid =
        [GUEST, OTHER_GUEST].map(|it| (stack.buffer_bytes(it) > 0, stack.counters(it).terminated));
    assert_eq!(paid, [(false, 0), (true, 1)]);
    assert_eq!((script.ack(Guest, 10_000), script.held()), (Verdict::Consumed, [0; 2]));
}

#[test]
fn an_announcement_leads_owed_bytes_to_a_new_mac_address_while_their_sender_is_silent() {
    let (mut script, new) = (Script::open(), [2, 0, 0, 0, 7, 7]);
    script.middle.announce(script.now, Wire, &announcement(Wire, false, mac(Wire)));
    script.upload(10_000);
    script.middle.announce(script.now + 1, Wire, &announcement(Wire, false, new));
    script.wait(300 * MS);
    assert_eq!(script.middle.ports.sent.last().unwrap().pieces[0][..6], new);
}

#[test]
fn a_flow_leaves_an_uplink_that_has_lost_its_carrier() {
    let mut script = Script::open();
    script.middle.stack.set_carrier(PortId::UPLINK, false);
    script.data(Guest, 0, 100);
    assert_eq!(script.ports_of_data(Wire), [OTHER_UPLINK]);
}

#[test]
fn what_is_owed_to_a_guest_that_has_migrated_goes_to_the_wire_under_no_ends_address() {
    let mut script = Script::open();
    script.data(Wire, 0, 20_000);
    script.wait(5 * MS);
    script.middle.ports.sent.clear();
    assert_eq!(script.middle.stack.stranded(Instant(script.now), GUEST, true), 0);
    script.wait(1000 * MS);
    let sent = &script.middle.ports.sent;
    assert!(sent.iter().all(|sent| sent.target != Target::Port(GUEST)));
    assert!(
        sent.iter()
            .all(|sent| !Leg::BOTH.map(mac).contains(sent.pieces[0][6..].first_chunk().unwrap()))
    );
    let starts: Vec<_> = script.sent(Guest).iter().map(|packet| packet.seq).collect();
    assert!((0..10).all(|n| starts.contains(&(n * MSS))), "{starts:?}");
}

#[test]
fn acks_from_a_second_nic_let_a_stalled_flow_step_out() {
    let mut script = Script::open();
    script.data(Wire, 0, 20_000);
    script.middle.places[Guest] = OTHER_GUEST;
    script.acks[Guest] = 20_000;
    let mut frame = script.packet(Guest, 0, 0).encode(Guest, false);
    frame[10] = 9;
    for (pause, mode) in [(0, Mode::Terminated), (500, Mode::Switched(SwitchReason::Bypassed))] {
        script.wait(pause * MS);
        assert_eq!(script.middle.receive(script.now, Guest, &frame), Verdict::Forward);
        script.wait(MS);
        assert_eq!(script.middle.mode(), Some(mode));
    }
}

#[test]
fn urgent_data_passes_untouched_and_what_is_owed_still_arrives() {
    let mut script = Script::open();
    script.upload(10_000);
    let urgent = Packet { flags: ACK | URG, urgent: 0xffff, ..script.packet(Guest, 10_000, 100) };
    assert_eq!(script.put(Guest, urgent), Verdict::Forward);
    assert_eq!(script.held(), [10_000, 0]);
    script.ack(Wire, 10_100);
    assert_eq!(script.middle.mode(), Some(Mode::Switched(SwitchReason::Urgent)));
}

#[test]
fn a_connection_that_the_guest_only_routes_is_switched_unless_its_port_says_otherwise() {
    let mode = |ipv6: bool, prepare: fn(&mut Middle, bool)| {
        let (mut arena, config) =
            (Vec::new(), PortConfig { offload: true, ..PortConfig::default() });
        let mut middle = Middle::new(&mut arena, 8 << 20, config, [Offloads::ALL; 2]);
        prepare(&mut middle, ipv6);
        for (from, flags, seq, ack) in
            [(Guest, SYN, 0, 0), (Wire, SYN | ACK, 0, 1), (Guest, ACK, 1, 1)]
        {
            let mss = (flags & SYN != 0).then_some(1460);
            let mut frame = Packet { flags, seq, ack, mss, ..Packet::default() }.encode(from, ipv6);
            frame[if ipv6 { 21 } else { 22 }] = 63;
            set_ecn(&mut frame, 0);
            middle.receive(0, from, &frame);
        }
        middle.mode().unwrap()
    };
    for ipv6 in [false, true] {
        assert_eq!(mode(ipv6, |_, _| {}), Mode::Switched(SwitchReason::Routed));
        let opted_in = mode(ipv6, |middle, _| middle.stack.set_offload_routed(GUEST, true));
        let own_address = mode(ipv6, |middle, ipv6| {
            middle.announce(0, Guest, &announcement(Guest, ipv6, mac(Guest)))
        });
        assert_eq!([opted_in, own_address], [Mode::Terminated; 2]);
    }
}

#[test]
fn later_sweeps_pass_paws_at_an_end_that_has_seen_later_timestamps_by_another_way() {
    let mut script = Script::open();
    script.data(Wire, 0, 10_000);
    let (start, mut newest) = (script.now, 100);
    while script.now < start + 60_000 * MS {
        script.wait(50 * MS);
        for (value, _) in script.sent(Guest).iter().filter_map(|packet| packet.timestamp) {
            assert!(
                u64::from(value - 100) * MS <= script.now - start,
                "ahead of the sender's clock"
            );
            newest = newest.max(value);
        }
    }
    assert_eq!(newest, 100 + 1024);
}

#[test]
fn an_outage_that_the_senders_own_copy_ends_is_not_taken_for_a_round_trip() {
    let mut script = Script::open();
    script.upload(100_000);
    script.wait(5000 * MS);
    assert_eq!(script.data(Guest, 0, 10_000), Verdict::Forward);
    script.wait(10 * MS);
    script.ack(Wire, 10_000);
    let view = script.middle.stack.view(Instant(script.now), tcps_stack::FlowId(0)).unwrap();
    assert!(u64::from(view.vitals.unwrap().rtt) < 20 * MS, "{:?}", view.vitals);
}

/// As after its address has gone to a guest that knows nothing of the connection.
#[test]
fn a_connection_that_is_reset_from_another_port_ends_once_its_far_end_confirms_that() {
    const NEW_MAC: [u8; 6] = [2, 0, 0, 0, 7, 1];
    let reset = |script: &mut Script, from: Leg| {
        let mut frame = Packet { flags: RST, ..script.packet(from, 0, 0) }.encode(from, false);
        frame[if from == Guest { 6 } else { 0 }..][..6].copy_from_slice(&NEW_MAC);
        assert_eq!(script.middle.receive(script.now, from, &frame), Verdict::Forward);
        script.wait(MS);
        script.middle.transmit(script.now, u32::MAX / 2);
    };
    for is_handed_back in [false, true] {
        let mut script = Script::open();
        if is_handed_back {
            script.middle.stack.hand_back(Instant(script.now), GUEST);
        }
        script.wait(60_000 * MS);
        script.middle.ports.sent.clear();
        script.middle.places[Guest] = OTHER_GUEST;
        reset(&mut script, Guest);
        if !is_handed_back {
            assert_eq!(script.middle.mode(), Some(Mode::Terminated), "it could be forged");
            assert!(script.sent(Wire).iter().any(|probe| probe.seq == u32::MAX));
            reset(&mut script, Wire);
        }
        script.wait(2000 * MS);
        assert_eq!(script.middle.stack.usage().flows, 0);
    }
}

/// One of tcps's own would echo an old timestamp, and Linux would take each time-out for needless.
#[test]
fn the_ack_for_a_repair_that_has_gone_round_reaches_its_sender_as_it_is() {
    let mut script = Script::open();
    script.data(Wire, 5000, 1000);
    script.middle.ports.sent.clear();
    assert_eq!(script.ack(Guest, 1000), Verdict::Forward);
    script.wait(100 * MS);
    assert!(script.middle.ports.sent.iter().all(|sent| !sent.made));
}
