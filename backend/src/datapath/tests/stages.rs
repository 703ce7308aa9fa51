//! Runs, blocking, parking, flooding, shaping, handoff and sleeping.

use tcps_guest_tests::frames::{BROADCAST, Station};
use tcps_stack::{DropReason, Gso, GsoKind, Offload, Pins, PortConfig, PortId};

use super::fake::{Fake, WINDOW};
use super::rig::{MS, Rig, datagrams, station};
use crate::datapath::Settings;
use crate::datapath::process::TURN_BUDGET;
use crate::datapath::rx::HOLD_LIMIT;
use crate::datapath::tx::STALL_TIMEOUT;

const A: PortId = PortId(4);
const B: PortId = PortId(5);
const C: PortId = PortId(6);

fn three_guests(shards: usize) -> (Rig, [Fake; 3]) {
    let mut rig = Rig::new(shards);
    let fakes = [A, B, C].map(|id| rig.add(id, Settings::default()));
    (rig, fakes)
}

fn tenant(id: PortId) -> Settings {
    let mut pins = Pins { mac: Some(station(id).0), ..Pins::default() };
    pins.ips[0] = Some((station(id).1.into(), 32));
    Settings { stack: PortConfig { vlan: 7, pins, ..PortConfig::default() }, ..Settings::default() }
}

#[test]
fn frames_of_any_length_arrive_whole_and_in_order() {
    let (mut rig, [a, b, _]) = three_guests(1);
    let frames: Vec<_> =
        (0..3000).flat_map(|n| datagrams(A, B, 46 + (n * n / 7 % 2000) as u16, n..n + 1)).collect();
    a.give(frames.clone());
    rig.settle();
    assert!(b.take() == frames);
    assert_eq!(a.side().held, 0);
}

#[test]
fn a_datagram_in_fragments_is_not_overtaken_by_the_next_of_its_socket() {
    let (mut rig, [a, b, _]) = three_guests(1);
    let wire = rig.add(PortId::UPLINK, Settings::default());
    b.take();
    for (from, sender) in [(A, a), (PortId::UPLINK, wire)] {
        let small = datagrams(from, B, 100, 0..1).remove(0);
        // With more to follow, and from offset 1480 on.
        let [first, last] = [0x2000, 185].map(|place| {
            station(from).ip(station(B), 17, place, &[&small[34..42], &[9; 1472]].concat())
        });
        let frames: Vec<_> = [first, last, small].into_iter().cycle().take(90).collect();
        sender.give(frames.clone());
        rig.settle();
        assert!(b.take() == frames);
    }
}

#[test]
fn a_forged_frame_in_the_middle_of_a_run_is_dropped_whichever_byte_is_forged() {
    let mut rig = Rig::new(1);
    let [a, b] = [A, B].map(|id| rig.add(id, tenant(id)));
    let forgeries = (6..12)
        .map(|at| (at, DropReason::ForgedMac))
        .chain((26..30).map(|at| (at, DropReason::ForgedIp)));
    for (at, reason) in forgeries {
        let (mut frames, before) = (datagrams(A, B, 64, 0..20), rig.drops(A, reason));
        frames[9][at] ^= 0x10;
        a.give(frames.clone());
        rig.settle();
        frames.remove(9);
        assert_eq!((b.take(), rig.drops(A, reason)), (frames, before + 1), "byte {at}");
    }
}

#[test]
fn a_run_for_the_wire_gets_its_vlans_tag_on_every_frame() {
    let mut rig = Rig::new(1);
    let (wire, a) = (rig.add(PortId::UPLINK, Settings::default()), rig.add(A, tenant(A)));
    let tag = |frame: &Vec<u8>| [&frame[..12], &[0x81, 0, 0, 7], &frame[12..]].concat();
    let (out, back) =
        (datagrams(A, PortId::UPLINK, 300, 0..40), datagrams(PortId::UPLINK, A, 300, 0..40));
    wire.give(back.iter().map(tag));
    rig.settle();
    a.give(out.clone());
    rig.settle();
    assert_eq!((wire.take(), a.take()), (out.iter().map(tag).collect(), back));
}

#[test]
fn a_full_port_holds_up_only_what_a_socket_sends_to_it_and_loses_nothing() {
    let (mut rig, [a, b, c]) = three_guests(1);
    b.side().room = 3;
    a.give(datagrams(A, B, 200, 0..10).into_iter().chain(datagrams(A, C, 200, 0..10)));
    rig.settle();
    assert_eq!((b.take(), c.take()), (datagrams(A, B, 200, 0..3), datagrams(A, C, 200, 0..10)));
    b.side().room = 100;
    assert_eq!(rig.sleep_time(), 0);
    rig.settle();
    assert_eq!((b.take(), a.side().held), (datagrams(A, B, 200, 3..10), 0));
}

#[test]
fn a_blocked_run_holds_its_senders_ring_for_a_while_and_is_then_parked() {
    let (mut rig, [a, b, _]) = three_guests(1);
    b.side().room = 0;
    a.give(datagrams(A, B, 9000, 0..20));
    rig.run(u64::from(HOLD_LIMIT) - 1);
    assert_eq!((rig.sleep_time(), a.side().held), (1, 20));
    rig.run(1);
    assert_eq!(a.side().held, 0);
    b.side().room = 100;
    rig.settle();
    assert!(b.take() == datagrams(A, B, 9000, 0..20));
}

#[test]
fn frames_for_a_full_guest_never_fill_an_uplinks_ring() {
    let (mut rig, [a, b, _]) = three_guests(1);
    let wire = rig.add(PortId::UPLINK, Settings::default());
    a.side().room = 0;
    wire.give(datagrams(PortId::UPLINK, A, 1500, 0..400).into_iter().chain(datagrams(
        PortId::UPLINK,
        B,
        1500,
        0..5,
    )));
    rig.settle();
    assert_eq!(b.take().len(), 5);
    assert!(wire.side().held <= WINDOW / 2);
    a.side().room = 400;
    rig.settle();
    assert!(a.take() == datagrams(PortId::UPLINK, A, 1500, 0..400));
}

#[test]
fn frames_for_a_port_that_takes_nothing_are_dropped_and_counted_in_the_end() {
    let (mut rig, [a, b, _]) = three_guests(1);
    b.side().room = 0;
    a.give(datagrams(A, B, 200, 0..50));
    rig.run(u64::from(STALL_TIMEOUT) - MS);
    assert_eq!(rig.drops(B, DropReason::RingFull), 0);
    rig.run(2 * MS);
    assert_eq!(rig.drops(B, DropReason::RingFull), 50);
    assert_eq!(rig.stats(B).classes.map(|class| class.depth), [0; 3]);
}

#[test]
fn what_waits_outlasts_the_device_that_it_came_from() {
    let (mut rig, [a, b, _]) = three_guests(1);
    b.side().room = 0;
    a.give(datagrams(A, B, 1500, 0..30));
    rig.settle();
    drop(rig.shards[0].detach(A));
    b.side().room = 100;
    rig.settle();
    assert!(a.side().held == 0 && b.take() == datagrams(A, B, 1500, 0..30));
}

#[test]
fn a_flooded_frame_that_is_cut_into_thousands_takes_turns_with_other_traffic() {
    let (mut rig, [a, b, c]) = three_guests(1);
    let (nobody, len) = (Station([2, 9, 9, 9, 9, 9], station(B).1), 64_000);
    let segment =
        [&[0, 1, 0, 2, 0, 0, 0, 0, 0, 0, 0, 0, 0x50, 0x10, 1, 0, 0, 0, 0, 0][..], &vec![0; len]]
            .concat();
    let gso = Some(Gso { kind: GsoKind::Tcp4, size: 8, ecn: false });
    let offload = Offload { checksum: Some((34, 16)), gso, ..Offload::NONE };
    a.side().to_give.push_back((station(A).ip(nobody, 6, 0, &segment), offload));
    rig.turn();
    b.give(datagrams(B, A, 64, 0..1));
    let (mut pieces, mut turns, mut overtaken_at) = (0, 0, None);
    loop {
        let sent = b.take().len() + c.take().len();
        assert!(sent <= 2 * TURN_BUDGET as usize, "{sent} pieces in one turn");
        (pieces, turns) = (pieces + sent, turns + 1);
        overtaken_at = overtaken_at.or((!a.take().is_empty()).then_some(turns));
        if !rig.turn() {
            break;
        }
    }
    assert_eq!(pieces, 2 * len / 8);
    assert!(overtaken_at.is_some_and(|turn| turn <= 4), "{overtaken_at:?}");
}

#[test]
fn a_full_port_does_not_hold_up_a_broadcast() {
    let (mut rig, [a, b, c]) = three_guests(1);
    b.side().room = 0;
    a.give([station(A).arp(BROADCAST, station(C).1)]);
    rig.settle();
    assert_eq!((a.take().len(), c.take().len(), rig.drops(B, DropReason::RingFull)), (0, 1, 1));
}

/// The frames of 1000 bytes that pass a port with this rate at once after a rest, and in 100 ms more.
fn shaped(rate: u64) -> [usize; 2] {
    let mut rig = Rig::new(1);
    let (a, b) = (
        rig.add(A, Settings { rates: [rate; 2], ..Settings::default() }),
        rig.add(B, Settings::default()),
    );
    rig.run(1000 * MS);
    let mut counts = [0; 2];
    for step in 0..=1000 {
        let wanted = (4000 - a.side().to_give.len()) as u32;
        a.give(datagrams(A, B, 1000, 0..wanted));
        rig.run(if step == 0 { 0 } else { 100 });
        counts[step.min(1)] += b.take().len();
    }
    counts
}

#[test]
fn a_shaper_keeps_its_rate_and_its_burst_is_short_at_a_high_one() {
    // 10 ms, 256 KiB and 1 ms. What is sent at once can overshoot that by a run.
    for (rate, burst) in [(80_000_000, 100), (800_000_000, 262), (8_000_000_000, 1000)] {
        let ([at_once, later], expected) = (shaped(rate), rate as usize / 80_000);
        assert!((burst..=burst + 65).contains(&at_once), "{at_once} at once at {rate}");
        assert!(later.abs_diff(expected) <= 65, "{later} of {expected}");
    }
}

#[test]
fn ports_share_a_capped_uplink_by_weight() {
    let mut rig = Rig::new(1);
    let wire = rig.add(PortId::UPLINK, Settings { rates: [800_000_000; 2], ..Settings::default() });
    let guests = [(A, 1), (B, 3)]
        .map(|(id, weight)| (id, rig.add(id, Settings { weight, ..Settings::default() })));
    for (id, guest) in &guests {
        guest.give(datagrams(*id, PortId::UPLINK, 1000, 0..20_000));
    }
    rig.run(20 * MS);
    wire.take();
    rig.run(100 * MS);
    let got = wire.take();
    let [light, heavy] =
        [A, B].map(|id| got.iter().filter(|frame| frame[6..12] == station(id).0).count());
    assert!((2.8..3.2).contains(&(heavy as f64 / light as f64)), "{light} and {heavy}");
}

#[test]
fn only_frames_for_another_shards_port_are_handed_off_and_they_stay_in_order() {
    let (mut rig, [a, b, c]) = three_guests(2);
    a.give(datagrams(A, C, 700, 0..2000));
    rig.settle();
    assert_eq!(c.take().len(), 2000);
    let before = rig.stats(A).handoffs;
    assert!(before < 10, "{before} beyond the broadcasts");
    a.give(datagrams(A, B, 700, 0..2000));
    rig.settle();
    assert!(b.take() == datagrams(A, B, 700, 0..2000));
    assert_eq!(rig.stats(A).handoffs, before + 2000);
}

#[test]
fn a_shard_that_does_not_run_holds_up_only_the_frames_for_it() {
    let (mut rig, [a, b, _]) = three_guests(2);
    a.give(datagrams(A, B, 9000, 0..100));
    while rig.shards[0].turn(|| 1000 * rig.now) > 0 {}
    assert!(a.side().held > 0 && b.take().is_empty());
    rig.settle();
    assert!(b.take() == datagrams(A, B, 9000, 0..100));
}

#[test]
fn an_idle_shard_sleeps_for_long_and_a_turn_visits_no_idle_port() {
    let (mut rig, [a, _, c]) = three_guests(1);
    let visits = c.side().visits;
    a.give(datagrams(A, B, 64, 0..500));
    assert_eq!(rig.sleep_time(), 0);
    rig.settle();
    assert!(rig.sleep_time() > 1000 * MS);
    assert_eq!(c.side().visits, visits);
}

#[test]
fn a_backlog_of_large_datagrams_is_dropped_in_the_ring_and_other_sockets_lose_nothing() {
    let (mut rig, [a, b, _]) = three_guests(1);
    let wire = rig.add(PortId::UPLINK, Settings::default());
    let [flood, few] = [(A, 0..400), (B, 0..5)]
        .map(|(to, numbers)| datagrams(PortId::UPLINK, to, 30_000, numbers));
    [&a, &b].iter().for_each(|guest| guest.side().room = 0);
    wire.give(few.iter().chain(&flood).cloned());
    rig.settle();
    [&a, &b].iter().for_each(|guest| guest.side().room = 400);
    rig.settle();
    let (got, dropped) = (a.take(), rig.drops(A, DropReason::QueueFull) as usize);
    assert!(dropped > 0 && got == flood[dropped..], "{} and {dropped}", got.len());
    assert!(b.take() == few);
}

#[test]
fn it_never_sleeps_on_frames_that_a_turn_without_work_has_unblocked() {
    // A port that has room in enough turns in a row has its queues unblocked, and so has a stalled one.
    for room in [10_000, 0] {
        let (mut rig, [a, b, _]) = three_guests(1);
        b.side().room = 0;
        a.give(datagrams(A, B, 60_000, 0..250));
        rig.run(u64::from(STALL_TIMEOUT) - 1);
        (b.side().room, rig.now) = (room, rig.now + 1);
        while rig.turn() || rig.sleep_time() == 0 {}
        let done = b.take().len() as u64 + rig.drops(B, DropReason::RingFull);
        assert_eq!(done, 250, "with room for {room}");
    }
}

/// Each is of another socket than the one before it, and has its number.
fn interleaved(from: PortId, to: PortId, numbers: std::ops::Range<u32>) -> Vec<Vec<u8>> {
    let frame = |number: u32| {
        let frame = station(from).udp(station(to), [100 + number as u16 % 8; 2], 200);
        [&frame[..frame.len() - 4], &number.to_be_bytes()].concat()
    };
    numbers.map(frame).collect()
}

#[test]
fn frames_of_many_flows_skip_their_queues_until_their_port_is_full_and_then_lose_nothing() {
    let (mut rig, [a, b, _]) = three_guests(1);
    let turns = |rig: &mut Rig| rig.stats(A).classes[2].delay.counts.iter().sum::<u64>();
    let (frames, before) = (interleaved(A, B, 0..300), turns(&mut rig));
    a.give(frames[..100].iter().cloned());
    rig.settle();
    assert_eq!((&b.take()[..], turns(&mut rig)), (&frames[..100], before));

    b.side().room = 30;
    a.give(frames[100..].iter().cloned());
    rig.run(5 * MS);
    b.side().room = usize::MAX;
    rig.settle();
    let (mut got, mut sent) = (b.take(), frames[100..].to_vec());
    // Only each socket's order counts.
    [&mut got, &mut sent].into_iter().for_each(|frames| frames.sort_by_key(|frame| frame[35]));
    assert!(got == sent && turns(&mut rig) > before);
}

#[test]
fn requests_and_answers_of_any_kind_are_noticed_and_a_stream_is_not() {
    let (mut rig, [a, b, _]) = three_guests(1);
    let ack = station(B).tcp(station(A), [9, 9], 1, 0x10);
    let mut has_reversed = |fake: &Fake, frames: Vec<Vec<u8>>| {
        fake.give(frames);
        rig.settle();
        rig.shards[0].reversals.take()
    };
    has_reversed(&a, datagrams(A, B, 100, 0..1));
    assert!(!has_reversed(&b, vec![ack]) && !has_reversed(&a, datagrams(A, B, 100, 1..9)));
    assert!(has_reversed(&b, datagrams(B, A, 100, 0..1)));
}

#[test]
fn a_socket_that_gets_a_queue_of_its_own_does_not_overtake_its_earlier_frames() {
    for to in [B, PortId::UPLINK] {
        let mut rig = Rig::new(1);
        let sender = rig.add(A, Settings { rates: [100_000; 2], ..Settings::default() });
        let receiver = rig.add(to, Settings::default());
        // These sockets have all the queues for a while.
        sender.give((1000..1200).map(|port| station(A).udp(station(to), [port; 2], 18)));
        for second in 0..6 {
            sender.give(datagrams(A, to, 100, 150 * second..150 * (second + 1)));
            rig.run(1000 * MS);
        }
        rig.run(5000 * MS);
        let got: Vec<_> = receiver.take().into_iter().filter(|frame| frame.len() == 100).collect();
        assert!(got == datagrams(A, to, 100, 0..900), "{to:?}");
    }
}

#[test]
fn a_frame_that_could_skip_its_queue_does_not_overtake_its_senders_arp() {
    let mut rig = Rig::new(1);
    let [sender, wire] = [A, PortId::UPLINK].map(|id| rig.add(id, Settings::default()));
    let mut frames = vec![station(A).arp(BROADCAST, station(PortId::UPLINK).1)];
    frames.extend(datagrams(A, PortId::UPLINK, 100, 0..1));
    sender.give(frames.clone());
    rig.settle();
    assert_eq!(wire.take(), frames);
}
