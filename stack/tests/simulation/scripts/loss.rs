//! What the sender does about loss, reordering and a closed window.

use std::collections::{BTreeMap, VecDeque};

use super::*;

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
fn a_time_out_in_the_middle_of_a_recovery_is_not_undone() {
    let mut script = Script::open();
    script.upload(60_000);
    script.wait(10 * MS);
    script.sack(0, &[(1000, 4000)]);
    script.wait(500 * MS);
    script.segments();
    // Bytes that were sent only once arrive late, but the first segment was really lost.
    script.ack(Wire, 5000);
    script.wait(5 * MS);
    let next = script.segments();
    assert!(next.len() <= 3 && next[0] == 5000, "{next:?}");
}

#[test]
fn a_lone_segment_is_probed_for_before_it_times_out() {
    let mut script = Script::open();
    script.data(Guest, 0, 100);
    script.wait(300 * MS);
    assert_eq!(script.segments(), [0, 0]);
    assert_eq!(script.data(Guest, 100, 100), Verdict::Consumed, "the stream is not stalled");
}

#[test]
fn the_initial_window_is_ten_segments_of_any_size_or_the_guests_own() {
    for (mss, len, segments) in [(8960, 53_760, 6), (1000, 40_000, 40)] {
        let mut script = Script::open_with(|_, syn| syn.mss = Some(mss + 12));
        script.data(Guest, 0, len);
        assert_eq!(script.segments().len(), segments);
    }
}

#[test]
fn a_guests_paced_first_flight_is_followed_after_a_short_reply_too_but_not_after_a_loss() {
    for (loses, segments) in [(false, 40), (true, 7)] {
        let mut script = Script::open();
        script.upload(10_000);
        script.wait(10 * MS);
        if loses {
            script.sack(0, &[(1000, 10_000)]);
            script.wait(10 * MS);
        }
        script.ack(Wire, 10_000);
        script.wait(5 * MS);
        script.segments();
        for offset in [10_000, 20_000, 30_000, 40_000] {
            script.data(Guest, offset, 10_000);
            script.wait(600);
        }
        assert_eq!(script.segments().len(), segments);
    }
}

#[test]
fn after_a_pause_the_window_starts_small_again_only_if_the_guests_does() {
    // The segments that leave in the first round trip, of 60.
    let after_pause = |pause: u64, first_flight: u32| {
        let (mut script, mut delivered) = (Script::open(), 0);
        script.upload(150_000);
        for _ in 0..6 {
            script.wait(10 * MS);
            delivered = script.segments().last().map_or(delivered, |last| last + MSS).max(10_000);
            script.ack(Wire, delivered);
        }
        assert_eq!(delivered, 150_000);
        script.wait(pause * MS);
        script.data(Guest, 150_000, first_flight);
        script.wait(3 * MS);
        if first_flight < 60_000 {
            script.data(Guest, 150_000 + first_flight, 60_000 - first_flight);
        }
        script.wait(MS);
        script.segments().len()
    };
    for pause in [2000, 60_000] {
        assert_eq!([after_pause(pause, 10_000), after_pause(pause, 20_000)], [10, 60]);
    }
}

#[test]
fn after_an_outage_segments_are_soon_as_large_as_before() {
    let mut script = Script::open();
    script.upload(60_000);
    script.wait(2000 * MS);
    let mut sizes = vec![script.sent(Wire).iter().rfind(|it| it.seq == 0).unwrap().payload.len()];
    script.ack(Wire, 15_000);
    while script.held()[Guest] > 10_000 {
        script.wait(10 * MS);
        let sent = script.sent(Wire);
        sizes.extend(sent.iter().map(|packet| packet.payload.len()));
        script.ack(Wire, sent.iter().map(Packet::data_end).max().unwrap());
    }
    assert_eq!((sizes[0], sizes[sizes.len() - 2]), (500, 1000), "{sizes:?}");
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
        while written + 10_000 <= edge {
            script.data(Guest, written, 10_000);
            written += 10_000;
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
fn a_segment_that_was_sacked_and_then_discarded_is_sent_again_after_ten_milliseconds() {
    let mut script = Script::open();
    script.wait(1000 * MS);
    script.upload(10_000);
    script.wait(10 * MS);
    script.sack(0, &[(1000, 2000)]);
    script.sack(1000, &[(2000, 10_000)]);
    script.segments();
    script.wait(9 * MS);
    assert_eq!(script.segments(), []);
    script.wait(2 * MS);
    assert_eq!(script.segments(), [1000]);
}

/// Its ACKs may be going round tcps, so that a probe without data would never deliver what is owed.
#[test]
fn owed_bytes_go_beyond_a_window_that_has_shrunk_once_its_end_has_long_been_silent() {
    let mut script = Script::open();
    script.upload(40_000);
    script.wait(5 * MS);
    script.windows[Wire] = 0;
    script.ack(Wire, 10_000);
    script.wait(100_000 * MS);
    assert_eq!(script.segments(), []);
    script.wait(200_000 * MS);
    assert!(script.segments().contains(&10_000));
}
