//! Sixteen PPEs, stepped in a seeded order while their number keeps changing. Every frame of every
//! flow must arrive once and in order.

use std::collections::HashMap;

use tcps_stack::{Limits, MAX_SHARDS, Offloads, PortConfig, PortId};

use super::pool::{PpePool, Task};
use super::rpc::RpcClient;
use super::worker::Ppe;
use crate::config::Policy;
use crate::datapath::shared::SharedState;
use crate::datapath::tests::fake::Fake;
use crate::datapath::{Devices, Settings, Shard};

const LIMITS: Limits = Limits { flows: 256, buffer_bytes: 1 << 16 };
/// Each port and its number of queues. The first is the uplink.
const PORTS: [(PortId, u8); 4] =
    [(PortId::UPLINK, 16), (PortId(4), 1), (PortId(9), 4), (PortId(18), 16)];
const FLOWS: usize = 64;

/// A TCP segment for an even flow, a UDP datagram for an odd one.
fn frame(from: PortId, to: [u8; 6], flow: usize, number: u32) -> Vec<u8> {
    let len = 60 + (number as usize * 997 + flow) % 9000;
    let mut frame =
        [&to[..], &mac(from), &[8, 0, 0x45, 0], &(len as u16 - 14).to_be_bytes()].concat();
    frame.extend([0, 0, 0, 0, 64, [6, 17][flow % 2], 0, 0, 10, 0, 0, from.0, 10, 0, 0, to[5]]);
    frame.extend(
        [&[1, flow as u8, 2, 2][..], &number.to_be_bytes(), &[0, 0, 0, 0, 0x50, 0x10]].concat(),
    );
    frame.resize(len, number as u8);
    frame
}

fn mac(port: PortId) -> [u8; 6] {
    [2, 0, 0, 0, 0, port.0]
}

fn run(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let arenas = (0..MAX_SHARDS).map(|_| vec![0; LIMITS.arena_len()].leak()).collect();
    let mut shards =
        Shard::build(SharedState::new().unwrap(), Policy::Sched, LIMITS, arenas, false).unwrap();
    let (layout, mut fakes) = (tcps_stack::Shard { index: 0, count: 16 }, HashMap::new());
    for (shard, (port, queues)) in (0..MAX_SHARDS).flat_map(|shard| PORTS.map(|port| (shard, port)))
    {
        let (stack, mut own) = (PortConfig { queues, ..PortConfig::default() }, Devices::default());
        shards[shard].configure(
            port,
            Settings {
                weight: 1,
                admission: crate::config::Admission::On,
                stack,
                ..Settings::default()
            },
        );
        for queue in
            (0..queues).filter(|&queue| usize::from(layout.of_queue(port, queue.into())) == shard)
        {
            own.push(fakes.entry((port, queue)).or_insert_with(Fake::new).device(true));
        }
        shards[shard].attach(port, own, (Offloads::ALL, false), layout.of_queue(port, 0));
    }
    let task = |shard: Box<Shard>| Task { rpc: RpcClient::new(&shard).unwrap().1, shard };
    let pool = PpePool::new(shards.into_iter().map(task).collect()).unwrap();
    let mut ppes: Vec<_> = (0..MAX_SHARDS).map(|index| Ppe::new(index, pool)).collect();
    let settle = |ppes: &mut [Ppe]| {
        while (0..3)
            .map(|_| ppes.iter_mut().map(|ppe| u8::from(ppe.turn())).sum::<u8>())
            .any(|busy| busy > 0)
        {}
    };
    for (port, _) in PORTS {
        fakes[&(port, 0)].give([frame(port, [0xff; 6], 1, 0)]);
    }
    settle(&mut ppes);
    fakes.values().for_each(|fake| drop(fake.take()));

    let flows: Vec<_> = (0..FLOWS)
        .map(|flow| (PORTS[flow / 2 % 4], PORTS[(flow / 2 + random.usize(1..4)) % 4].0))
        .collect();
    let (mut given, mut moves) = ([0; FLOWS], 0);
    for _ in 0..20_000 {
        let flow = random.usize(..FLOWS);
        let ((from, queues), to) = flows[flow];
        if random.u8(..4) == 0 {
            fakes[&(from, flow as u8 % queues)].give([frame(from, mac(to), flow, given[flow])]);
            given[flow] += 1;
        }
        if random.u8(..50) == 0 {
            pool.set_active(random.usize(1..=MAX_SHARDS));
        }
        let ppe = &mut ppes[random.usize(..MAX_SHARDS)];
        let before = ppe.tasks.len();
        ppe.turn();
        moves += before.abs_diff(ppe.tasks.len());
    }
    settle(&mut ppes);

    let mut arrived = [0; FLOWS];
    for got in fakes.values().flat_map(Fake::take) {
        let flow = usize::from(got[35]);
        let ((from, _), to) = flows[flow];
        assert!(
            got == frame(from, mac(to), flow, arrived[flow]),
            "seed {seed}: flow {flow} at {}",
            arrived[flow]
        );
        arrived[flow] += 1;
    }
    assert_eq!(arrived, given, "seed {seed}");
    assert!(moves > 1000, "seed {seed}: only {moves} shards moved");
}

#[test]
fn no_frame_is_lost_or_overtaken_while_sixteen_ppes_come_and_go() {
    (0..5).for_each(run);
}
