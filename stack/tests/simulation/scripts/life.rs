//! When a connection is taken over, handed back and given up.

use super::*;

#[test]
fn owed_bytes_are_given_up_a_quarter_of_an_hour_after_their_sender_has() {
    for tries_for in [0, 60] {
        let mut script = Script::open();
        script.upload(40_000);
        for _ in 0..tries_for {
            script.wait(60_000 * MS);
            assert_eq!(script.data(Guest, 39_000, 1000), Verdict::Forward);
        }
        script.wait(200_000 * MS);
        assert_eq!((script.held()[Guest], script.middle.counters().timeouts), (40_000, 0));
        script.wait(800_000 * MS);
        let reset = script.sent(Wire).pop().unwrap();
        assert_eq!((reset.has(RST), reset.seq, script.middle.counters().timeouts), (true, 0, 1));
        assert!(!script.sent(Guest).iter().any(|packet| packet.has(RST)));
    }
}

#[test]
fn a_dead_path_with_nothing_owed_is_left_to_the_ends() {
    let mut script = Script::open();
    script.data(Guest, 0, 100);
    script.wait(20_000 * MS);
    assert_eq!(script.middle.mode(), Some(Mode::Switched(SwitchReason::Stalled)));
    assert!(script.sent(Guest).iter().all(|packet| packet.ack == 0 && !packet.has(RST)));
}

#[test]
fn a_reset_for_a_guest_that_never_comes_back_is_forgotten() {
    let mut script = Script::open();
    script.middle.ports.full[Guest] = true;
    script.data(Wire, 0, 5000);
    script.flag(Wire, 5000, RST);
    script.wait(600 * 1000 * MS);
    assert_eq!(script.middle.stack.usage().flows, 1);
    script.wait(3600 * 1000 * MS);
    assert_eq!(script.middle.stack.usage().flows, 0);
}

#[test]
fn a_reset_follows_an_answer_at_once_if_tcps_has_acknowledged_none_of_it() {
    for from in Leg::BOTH {
        let mut script = Script::open();
        script.data(from, 0, 100);
        assert_eq!(script.flag(from, 100, RST), Verdict::Forward);
        let sent = script.sent(from.other());
        let shapes: Vec<_> =
            sent.iter().map(|it| (it.seq, it.payload.len(), it.has(RST))).collect();
        assert_eq!(shapes, [(0, 100, false), (100, 0, true)]);
    }
}

#[test]
fn a_reset_behind_owed_bytes_asks_for_their_ack_when_the_last_has_left() {
    let asks =
        |script: &mut Script| script.sent(Wire).last().is_some_and(|it| it.payload.is_empty());
    for len in [10_000, 15_000] {
        let mut script = Script::open();
        script.upload(len);
        script.wait(3 * MS);
        assert_eq!(script.flag(Guest, len, RST), Verdict::Consumed);
        assert_eq!(asks(&mut script), len == 10_000);
        script.flag(Guest, len, RST);
        assert!(!asks(&mut script), "a repeated reset asks again");
        script.ack(Wire, 9000);
        script.wait(10 * MS);
        assert_eq!(asks(&mut script), len == 15_000);
        script.ack(Wire, len);
        assert!(script.sent(Wire).pop().unwrap().has(RST));
    }
}

#[test]
fn a_reset_that_waits_for_owed_bytes_carries_its_own_timestamp() {
    let mut script = Script::open();
    script.upload(10_000);
    script.wait(3 * MS);
    script.clocks[Guest] = 777;
    assert_eq!(script.flag(Guest, 10_000, RST), Verdict::Consumed);
    script.ack(Wire, 10_000);
    let reset = script.sent(Wire).pop().unwrap();
    assert_eq!((reset.has(RST), reset.timestamp.unwrap().0), (true, 777));
}

#[test]
fn a_syn_ack_that_merely_echoes_both_ecn_flags_does_not_turn_ecn_on() {
    for (answer, ecn) in [(ECE, 2), (ECE | CWR, 0)] {
        let mut script = Script::open_with(|from, syn| {
            syn.flags |= if from == Guest { ECE | CWR } else { answer }
        });
        script.data(Guest, 0, 100);
        assert_eq!(script.sent(Wire)[0].ecn, ecn);
    }
}

#[test]
fn a_quiet_connection_lies_dormant_and_goes_on_where_it_was() {
    let mut script = Script::open();
    script.data(Guest, 0, 100);
    script.ack(Wire, 100);
    for (pause, awake) in [(9_000, 1), (2_000, 0)] {
        script.wait(pause * MS);
        assert_eq!(script.middle.stack.usage().awake, awake);
    }
    assert_eq!(script.segments(), [0]);
    script.data(Guest, 100, 50);
    script.ack(Wire, 150);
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
fn an_end_that_has_bytes_that_tcps_never_saw_gets_its_connection_back() {
    let mut script = Script::open();
    script.data(Guest, 0, 100);
    for _ in 0..3 {
        assert_eq!(script.ack(Wire, 5000), Verdict::Forward);
        script.wait(600 * MS);
    }
    assert_eq!(script.middle.counters().switched_by[SwitchReason::Bypassed as usize], 1);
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
        assert_eq!(script.data(Wire, 0, MSS), verdict);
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
    let cases: [(Change, _); 5] = [
        (|_, syn| syn.unknown = Some(29), SwitchReason::Authenticated),
        (
            |from, syn| syn.flags |= if from == Guest { AE | CWR | ECE } else { CWR },
            SwitchReason::UnknownOption,
        ),
        (|_, syn| syn.mss = Some(20), SwitchReason::UnknownOption),
        (|_, syn| syn.mss = None, SwitchReason::UnknownOption),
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
        assert_eq!(script.middle.stack.usage().awake, 0, "it has carried nothing");
    }
}

#[test]
fn frames_that_pass_are_flooded_while_their_destination_is_unknown() {
    let mut script = Script::open();
    script.middle.stack.forget_addresses(PortId::UPLINK);
    assert_eq!(script.flag(Guest, 0, RST), Verdict::Forward);
    assert_eq!(script.middle.target, Target::Flood);
    for _ in 0..2 {
        script.flag(Guest, 500, SYN);
        assert_eq!(script.middle.target, Target::Flood);
    }
}

#[test]
fn data_that_meets_a_hand_back_passes_and_need_not_be_sent_again() {
    let mut script = Script::open();
    script.upload(10_000);
    script.middle.stack.hand_back(tcps_stack::Instant(script.now), GUEST);
    assert_eq!(script.data(Guest, 9000, 1000), Verdict::Consumed);
    assert_eq!(script.data(Guest, 10_000, 5000), Verdict::Forward);
    assert_eq!(script.held(), [10_000, 0]);
    script.ack(Wire, 15_000);
    assert_eq!(script.middle.mode(), Some(Mode::Switched(SwitchReason::Drained)));
    assert_eq!(script.last_ack(Guest), Some(15_000));
}

#[test]
fn a_new_process_believes_an_ack_of_bytes_that_had_passed_directly() {
    let (mut arena, mut next_arena) = (Vec::new(), Vec::new());
    let config = PortConfig { offload: true, ..PortConfig::default() };
    let middle = Middle::new(&mut arena, 8 << 20, config, [Offloads::ALL; 2]);
    let mut script = Script::open_on(middle, Guest, |_, _| {});
    script.upload(10_000);
    script.wait(300 * MS);
    script.middle.stack.hand_back(tcps_stack::Instant(script.now), GUEST);
    assert_eq!(script.data(Guest, 10_000, 4000), Verdict::Forward);
    let Script { middle, now, acks, windows, clocks } = script;
    drop(middle);

    let middle = Middle::new(&mut next_arena, 8 << 20, config, [Offloads::ALL; 2]);
    let mut script = Script { middle, now, acks, windows, clocks };
    script.middle.stack.recover(tcps_stack::Instant(now), &tcps_stack::Saved::read(&arena));
    assert_eq!(script.held(), [10_000, 0]);
    script.ack(Wire, 14_000);
    assert_eq!((script.held(), script.last_ack(Guest)), ([0; 2], Some(14_000)));
}
