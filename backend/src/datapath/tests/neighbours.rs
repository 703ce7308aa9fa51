//! One quiet port among neighbours that misbehave at random. `TCPS_SEEDS=N` runs more seeds.

use std::sync::Arc;

use fastrand::Rng;
use tcps_guest_tests::frames::{BROADCAST, SYN};
use tcps_stack::{Filter, Instant, Offload, PortId, Protocol, Rule};

use super::connection::{ACK, Connection, terminating};
use super::counter::Counter;
use super::fake::Fake;
use super::rig::{MS, Rig, datagrams, station};
use super::virtio_driver::VirtioDriver;
use crate::datapath::Settings;
use crate::filter_table::FilterTable;

const WIRE: PortId = PortId::UPLINK;
const QUIET: PortId = PortId(4);

fn seeds(usual: u64) -> std::ops::Range<u64> {
    0..std::env::var("TCPS_SEEDS")
        .map_or(usual, |count| count.parse::<u64>().unwrap() / 100)
        .max(usual)
}

/// It lets nothing of these tests pass.
fn give_filter(rig: &mut Rig, id: PortId) {
    let rule = |port| Rule { protocol: Protocol::Number(17, Some(port..=port)), remote: None };
    let rules: Vec<_> = (20_000..21_000).map(rule).collect();
    let table = FilterTable::anonymous(1024, Instant(0), None).unwrap();
    let filter = Arc::new(Filter::new([rules.clone(), rules], table));
    rig.shards[0].stack.set_filter(Instant(0), id, Some(filter));
}

/// A datagram for each of many sockets in turn.
fn spray(from: PortId, to: PortId, len: u16, count: u16) -> impl Iterator<Item = Vec<u8>> {
    (0..count).map(move |n| station(from).udp(station(to), [100 + n % 60, 100 + n % 60], len))
}

/// A neighbour takes all the ranges, buffers, flow records and room for frames that it can, and keeps them.
fn hoard(rig: &mut Rig, rng: &mut Rng, (wire, quiet): (&Fake, &Fake), (id, own): (PortId, &Fake)) {
    let mut connections: Vec<_> =
        (1..6).map(|port| Connection::open(rig, wire, (id, own), port)).collect();
    for connection in &mut connections {
        connection.download(4200);
        rig.settle();
        connection.sack_oddly();
        rig.settle();
        connection.leave_holes(2600);
        rig.settle();
    }
    own.side().room = 0;
    for connection in &mut connections {
        (0..32).for_each(|_| connection.download(60_000));
        rig.settle();
    }
    own.side().room = usize::MAX;
    own.give((100..700).map(|port| station(id).tcp(station(WIRE), [port, 80], 0, SYN)));
    rig.settle();

    match rng.u8(..3) {
        0 => rig.shards[0]
            .configure(id, Settings { rates: [rng.u64(8_000..2_000_000); 2], ..terminating() }),
        1 => own.side().room = rng.usize(..100),
        _ => own.side().room = 0,
    }
    // The quiet port sends to it too, and now and then to the wire.
    for _ in 0..rng.u8(..20) {
        quiet.give(spray(QUIET, id, rng.u16(1..1400), 100).chain(spray(QUIET, WIRE, 18, 1)));
    }
    wire.give(spray(WIRE, id, 8400, 2000).chain(spray(WIRE, id, 18, 17_000)));
    rig.settle();
    if rng.bool() {
        give_filter(rig, id);
    }
    [wire, own].iter().for_each(|fake| drop(fake.take()));
}

#[test]
fn a_quiet_port_keeps_its_reserve_of_everything() {
    for seed in seeds(2) {
        let (rng, mut rig) = (&mut Rng::with_seed(seed), Rig::with(1, 512, 8 << 20));
        let [wire, quiet] = [WIRE, QUIET].map(|id| rig.add(id, terminating()));
        let ids = (5..rng.u8(16..20)).map(PortId);
        let neighbours: Vec<_> = ids.map(|id| (id, rig.add(id, terminating()))).collect();
        for (id, own) in &neighbours {
            hoard(&mut rig, rng, (&wire, &quiet), (*id, own));
        }
        let drops = |rig: &mut Rig| rig.stats(QUIET).ports[0].1.traffic.drops;
        let before = drops(&mut rig);

        // Its frames for the wire wait behind none for a neighbour.
        let up = datagrams(QUIET, WIRE, 1000, 0..300);
        quiet.give(up.clone());
        rig.settle();
        let is_its = |frame: &Vec<u8>| frame[6..12] == station(QUIET).0;
        assert!(wire.take().into_iter().filter(is_its).eq(up), "seed {seed}");

        // It pauses, so frames must wait for it, while the neighbours' go on coming.
        quiet.side().room = 0;
        let down =
            [datagrams(WIRE, QUIET, 1000, 0..20), datagrams(WIRE, QUIET, 64, 0..80)].concat();
        wire.give(down.clone());
        neighbours.iter().for_each(|&(id, _)| wire.give(spray(WIRE, id, 1000, 100)));
        rig.settle();
        quiet.side().room = usize::MAX;
        rig.settle();
        assert!(quiet.take() == down, "seed {seed}");

        // A connection is terminated, and has eight segments on their way at once.
        let mut connection = Connection::open(&mut rig, &wire, (QUIET, &quiet), 9);
        quiet.take();
        for _ in 0..8 {
            connection.download(1400);
            rig.now += MS / 2;
            rig.settle();
        }
        rig.run(2 * MS);
        let got: usize = quiet.take().iter().map(|frame| frame.len() - 54).sum();
        let stats = rig.stats(QUIET).ports[0].1;
        assert_eq!(
            (got, stats.tcp.terminated, stats.buffer_bytes > 0),
            (8 * 1400, 1, true),
            "seed {seed}"
        );
        let ranges = rig.shards[0].stack.usage().ranges;
        connection.leave_holes(20);
        rig.settle();
        assert_eq!(rig.shards[0].stack.usage().ranges, ranges + 20, "seed {seed}");
        assert_eq!(drops(&mut rig), before, "seed {seed}");
    }
}

/// A way to use the PPE's time.
enum Vice {
    LongChains(VirtioDriver),
    /// The quiet port sends it a frame now and then.
    EmptyBuffers(VirtioDriver),
    /// The frames, and whom they are given to.
    Flood(Vec<Vec<u8>>, Fake),
}

fn add_vice(rig: &mut Rig, rng: &mut Rng, kind: u64, id: PortId, settings: Settings) -> Vice {
    if kind < 2 {
        let (mut driver, device) = VirtioDriver::new();
        rig.plug(id, settings, device);
        driver.send([0; 12], &station(id).arp(BROADCAST, station(id).1), 2048);
        rig.settle();
        return match kind {
            0 => Vice::LongChains(driver.with_long_chains(rng.u32(30..40))),
            _ => Vice::EmptyBuffers(driver.with_empty_buffers()),
        };
    }
    let fake = rig.add(id, settings);
    if kind == 2 {
        give_filter(rig, id);
    }
    Vice::Flood(spray(id, WIRE, rng.u16(18..1400), 128).collect(), fake)
}

/// The instructions for each of the quiet port's frames, while it has frames without end.
fn cost_among(
    counter: &Counter,
    rig: &mut Rig,
    (wire, quiet): (&Fake, &Fake),
    vices: &mut [(PortId, Vice)],
    budget: u64,
) -> f64 {
    let frames: Vec<_> = spray(QUIET, WIRE, 18, 120).collect();
    let paid = |rig: &Rig| rig.shards[0].stats.ports.iter().map(|port| port.nanos).sum::<u64>();
    let (start, paid_before, mut busy, mut count) = (counter.total(), paid(rig), 0, 0);
    for turn in (0..).take_while(|_| counter.total() < start + budget) {
        let top_up = |fake: &Fake, frames: &[Vec<u8>]| {
            let is_low = fake.side().to_give.len() < 128;
            is_low.then(|| fake.give(frames.iter().cloned()));
        };
        top_up(quiet, &frames);
        for (id, vice) in &mut *vices {
            match vice {
                Vice::LongChains(driver) => driver.send_all_again(),
                Vice::EmptyBuffers(driver) => {
                    driver.refill();
                    quiet.side().to_give.push_front((
                        datagrams(QUIET, *id, 64, turn..turn + 1).remove(0),
                        Offload::NONE,
                    ));
                }
                Vice::Flood(frames, fake) => top_up(fake, frames),
            }
        }
        // A PPE runs about four instructions in a nanosecond.
        let epoch = 1000 * rig.now;
        busy += counter.count(|clock| rig.shards[0].turn(|| epoch + clock() / 4));
        count += wire.take().iter().filter(|frame| frame[6..12] == station(QUIET).0).count();
    }
    assert!(paid(rig) - paid_before >= busy * 99 / 100, "some of the time is charged to nobody");
    (counter.total() - start) as f64 / count as f64
}

#[test]
fn a_quiet_port_gets_its_weights_share_of_the_instructions() {
    let Some(counter) = Counter::or_rerun("its_weights_share_of_the_instructions") else { return };
    let outcomes: Vec<_> = seeds(6)
        .map(|seed| {
            let (rng, mut rig) = (&mut Rng::with_seed(seed), Rig::new(1));
            let weighted = |weight| Settings { weight, ..Settings::default() };
            // The first seeds have each vice by itself.
            let kinds: Vec<_> = if seed < 4 { vec![seed] } else { (0..rng.u8(2..5)).map(|_| rng.u64(..4)).collect() };
            let weights: Vec<_> = (0..=kinds.len()).map(|_| rng.u32(1..4)).collect();
            let (wire, quiet) = (rig.add(WIRE, weighted(1)), rig.add(QUIET, weighted(weights[0])));
            let mut vices = Vec::new();
            for ((id, &kind), &weight) in (5..).map(PortId).zip(&kinds).zip(&weights[1..]) {
                vices.push((id, add_vice(&mut rig, rng, kind, id, weighted(weight))));
            }
            let alone = cost_among(&counter, &mut rig, (&wire, &quiet), &mut [], 2_000_000);
            let share = alone / cost_among(&counter, &mut rig, (&wire, &quiet), &mut vices, 24_000_000);
            let due = f64::from(weights[0]) / f64::from(weights.iter().sum::<u32>());
            println!("seed {seed}: vices {kinds:?}, weights {weights:?}: {share:.3} of the instructions, for {due:.3}");
            (share / due, rig.stats(QUIET).ports[0].1.traffic.drops.iter().sum::<u64>())
        })
        .collect();
    assert!(outcomes.iter().all(|&(ratio, drops)| ratio > 0.9 && drops == 0), "{outcomes:?}");
}

#[test]
fn a_new_filter_meets_many_connections_a_few_in_each_turn_but_each_before_its_next_frame() {
    let mut rig = Rig::with(1, 4096, 8 << 20);
    let [wire, guest] = [WIRE, QUIET].map(|id| rig.add(id, terminating()));
    let connections: Vec<_> =
        (1..=2000).map(|port| Connection::open(&mut rig, &wire, (QUIET, &guest), port)).collect();
    let any = Rule { protocol: Protocol::Any, remote: None };
    let table = FilterTable::anonymous(8192, Instant(0), None).unwrap();
    let filter = Arc::new(Filter::new([Vec::new(), vec![any]], table));
    rig.shards[0].stack.swap_filter(QUIET, Some(filter.clone()));
    // The guest speaks first on a connection that it has not opened, and that the walk comes to last.
    connections[0].send(1, ACK, [1, 1], &[], 100);
    assert!(rig.turn());
    assert!((1..100).contains(&filter.usage(Instant(rig.now)).0));
    assert_eq!(rig.drops(QUIET, tcps_stack::DropReason::Filtered), 1);
    rig.run(MS);
    assert_eq!(
        (filter.usage(Instant(rig.now)).0, rig.stats(QUIET).ports[0].1.tcp.terminated),
        (2000, 0)
    );
}

#[test]
fn nothing_of_a_guests_waits_behind_its_frames_for_a_capped_neighbour() {
    let (mut rig, capped) = (Rig::new(1), PortId(5));
    let [wire, guest] = [WIRE, QUIET].map(|id| rig.add(id, Settings::default()));
    rig.add(capped, Settings { rates: [100_000; 2], ..Settings::default() });
    // UDP of many sockets, GRE, ICMP, a later fragment and a SYN.
    let mix = |to: PortId| {
        let (from, there) = (station(QUIET), station(to));
        let others = [47, 1].map(|protocol| from.ip(there, protocol, 0, &[8; 500]));
        let rest = [from.ip(there, 17, 100, &[0; 500]), from.tcp(there, [9, 9], 0, SYN)];
        spray(QUIET, to, 500, 60).chain(others).chain(rest).collect::<Vec<_>>()
    };
    (0..20).for_each(|_| guest.give(mix(capped)));
    // The second time, the sockets' numbers are free again, but their queues are not empty.
    for pause in [100 * MS, 4000 * MS] {
        rig.run(pause);
        guest.give(mix(WIRE).into_iter().map(|mut frame| {
            frame[34] ^= u8::from(pause > 100 * MS);
            frame
        }));
        rig.settle();
        assert_eq!(wire.take().len(), 64);
    }
}

#[test]
fn a_request_and_its_answer_each_pass_in_the_turn_that_they_come_in_beside_a_denied_flood() {
    let (mut rig, flooded) = (Rig::new(1), PortId(5));
    let [wire, quiet, neighbour] =
        [WIRE, QUIET, flooded].map(|id| rig.add(id, Settings::default()));
    give_filter(&mut rig, flooded);
    for round in 0..100 {
        for ((from, sender), (to, receiver)) in
            [((QUIET, &quiet), (WIRE, &wire)), ((WIRE, &wire), (QUIET, &quiet))]
        {
            neighbour.give(spray(flooded, WIRE, 18, 64));
            wire.give(spray(WIRE, flooded, 18, 100));
            let message = datagrams(from, to, 100, round..round + 1);
            sender.give(message.clone());
            rig.turn();
            assert_eq!(receiver.take(), message);
        }
    }
    let drops = rig.stats(flooded).ports[0].1.traffic.drops;
    assert!(drops[tcps_stack::DropReason::Filtered as usize] >= 200 * 100);
}
