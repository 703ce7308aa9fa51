//! A guest that is at its rate, with many connections.

use tcps_guest_tests::frames::SYN;
use tcps_stack::{Gso, GsoKind, Offload, PortId};

use super::connection::{ACK, Connection, terminating};
use super::rig::{MS, Rig, station};
use crate::datapath::Settings;

const WIRE: PortId = PortId::UPLINK;
const CAPPED: PortId = PortId(4);
const NEIGHBOUR: PortId = PortId(5);
/// A full segment takes 6 ms.
const RATE: u64 = 2_000_000;

#[test]
fn a_ping_waits_for_one_segment_of_each_connection_and_not_for_its_large_frames() {
    let mut rig = Rig::new(1);
    let capped = rig.add(CAPPED, Settings { rates: [RATE; 2], ..Settings::default() });
    let neighbour = rig.add(NEIGHBOUR, Settings::default());
    let gso = Some(Gso { kind: GsoKind::Tcp4, size: 1460, ecn: false });
    let offload = Offload { checksum: Some((34, 16)), gso, ..Offload::NONE };
    for port in 1..=30 {
        let header = [0, port, 0, 9, 0, 0, 0, 0, 0, 0, 0, 0, 0x50, ACK, 1, 0, 0, 0, 0, 0];
        let segment = [&header[..], &[0; 40 * 1460]].concat();
        let frame = station(NEIGHBOUR).ip(station(CAPPED), 6, 0, &segment);
        neighbour.side().to_give.push_back((frame, offload));
    }
    rig.run(100 * MS);
    let ping = station(NEIGHBOUR).ip(station(CAPPED), 1, 0, &[8; 64]);
    neighbour.give([ping.clone()]);
    rig.run(400 * MS);
    let mut frames = capped.take();
    assert!(frames.contains(&ping));

    rig.run(8000 * MS);
    frames.extend(capped.take());
    assert_eq!(frames.iter().filter(|frame| frame.len() == 54 + 1460).count(), 30 * 40);
}

#[test]
fn a_full_window_that_waits_for_the_rate_starves_no_connection_and_no_listener() {
    let mut rig = Rig::with(1, 256, 64 << 20);
    let [wire, capped] = [WIRE, CAPPED].map(|id| rig.add(id, terminating()));
    let mut connections: Vec<_> =
        (1..=30).map(|port| Connection::open(&mut rig, &wire, (CAPPED, &capped), port)).collect();
    rig.shards[0].configure(CAPPED, Settings { rates: [RATE; 2], ..terminating() });
    for connection in &mut connections[1..] {
        connection.download(60_000);
    }
    rig.run(50 * MS);
    // The guest's window is 8 MB, and the first connection's sender fills it.
    for _ in 0..139 {
        connections[0].download(60_000);
        rig.settle();
    }
    let syn = station(WIRE).tcp(station(CAPPED), [999, 22], 0, SYN);
    wire.give([syn.clone()]);
    capped.take();
    rig.run(400 * MS);
    let frames = capped.take();
    assert!(frames.contains(&syn));
    let weights = [0, 1].map(|flow| rig.shards[0].queues.flow_weight(tcps_stack::FlowId(flow)));
    assert!(weights[0] > weights[1] / 2, "{weights:?}");
}
