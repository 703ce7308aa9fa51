//! Caps for each direction, and the count of what the wire has carried.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use tcps_guest_tests::frames::Station;
use tcps_guest_tests::*;

use crate::MIB;
use crate::sockets::*;

/// To the guest, and from it.
fn billed(bed: &Testbed, port: &str) -> [u64; 2] {
    ["to_guest", "from_guest"]
        .map(|way| bed.tcps().metric("tcps_port_wire_bytes_total", &[port, way]).unwrap())
}

fn assert_close(bed: &Testbed, carried: impl Fn() -> [u64; 2]) {
    let is_close = || {
        billed(bed, "vm1").into_iter().zip(carried()).all(|(own, it)| own.abs_diff(it) <= it / 100)
    };
    wait_until("the bill", 10, || Ok(is_close()))
        .unwrap_or_else(|_| panic!("{:?} are billed for {:?}", billed(bed, "vm1"), carried()));
}

#[test]
fn a_bill_has_what_a_wire_of_plain_frames_has_carried_and_outlasts_a_crash() {
    let arguments = "--uplink uplink --port vm1=vm1.sock --port vm2=vm2.sock --ppe-cpus all";
    let mut bed = Testbed::with_tcps(Wire::Link(Default::default()), arguments).unwrap();
    let carried = Arc::new([0, 0].map(AtomicU64::new));
    let sums = carried.clone();
    bed.link().set_filter(move |_, frame| {
        for (sum, mac) in sums.iter().zip(frame.chunks(6)) {
            sum.fetch_add(if mac == Station::guest(1).0 { frame.len() as u64 } else { 0 }, Relaxed);
        }
        true
    });
    let carried = || carried.each_ref().map(|sum| sum.load(Relaxed));
    let [guest, neighbour] = [1, 2].map(|index| bed.guest(index).unwrap());
    for (offload, family) in [("on", Family::V4), ("off", Family::V6)] {
        bed.tcps().ask(&format!("port set vm1 offload={offload}")).unwrap();
        transfer(family, &*guest, &bed.far, true, 8 * MIB).unwrap();
        transfer(family, &bed.far, &*guest, true, 8 * MIB).unwrap();
        transfer(family, &*guest, &*neighbour, true, 8 * MIB).unwrap();
        bed.tcps_mut().end(Signal::SIGKILL).and_then(|_| bed.tcps_mut().start_again()).unwrap();
        assert_close(&bed, carried);
        (0..2).for_each(|place| bed.tcps().wait_for_port(place, "running").unwrap());
    }
    assert!(billed(&bed, "vm2").iter().all(|&bytes| bytes < 10_000));
}

#[test]
fn a_frame_that_is_flooded_for_an_unknown_address_is_on_nobodys_bill() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let (_guest, wire) = (bed.guest(1).unwrap(), frames::raw_socket(&bed.far.namespace).unwrap());
    for _ in 0..100 {
        wire.send(&Station::FAR.udp(Station::guest(9), [9, 9], 1400)).unwrap();
    }
    let got = || bed.tcps().metric("tcps_port_bytes_total", &["vm1", "to_guest"]);
    wait_until("the frames", 30, || Ok(got()? > 100_000)).unwrap();
    assert!(billed(&bed, "vm1")[0] < 10_000);
}

/// The far host's NIC counts each segment, since nothing on the way is left to a NIC.
fn at_far_host(bed: &Testbed) -> [u64; 2] {
    let line = bed.far.sh("grep eth0: /proc/net/dev").unwrap();
    let numbers: Vec<u64> =
        line.split([' ', ':']).filter_map(|word| word.trim().parse().ok()).collect();
    [numbers[8], numbers[0]]
}

#[test]
fn what_a_cap_or_the_kernel_has_dropped_is_not_billed() {
    for (option, qdisc, reason) in [
        ("rate-out=10mbit", "noqueue", "queue_full"),
        ("rate=off", "tbf rate 10mbit burst 16k limit 16k", "refused"),
    ] {
        let bed = Testbed::with_tcps(
            Wire::Veth,
            &format!("--uplink uplink --port vm1=vm1.sock,{option}"),
        )
        .unwrap();
        bed.host.sh(&format!("tc qdisc replace dev uplink root {qdisc}")).unwrap();
        let guest = bed.guest(1).unwrap();
        transfer(Family::V4, &*guest, &bed.far, true, 1).unwrap();
        let (sender, receiver) =
            (udp(&guest, any(Family::V4, 0)), udp(&bed.far, any(Family::V4, 9)));
        wait_until("drops", 60, || {
            (0..2000).for_each(|_| drop(sender.send_to(&[0; 1400], (bed.far.ip(Family::V4), 9))));
            Ok(bed.tcps().metric("tcps_drops_total", &["vm1", reason])? > 1000
                && at_far_host(&bed)[1] > MIB / 2)
        })
        .unwrap();
        count(&receiver, 1);
        assert_close(&bed, || [billed(&bed, "vm1")[0], at_far_host(&bed)[1]]);
    }
}

#[test]
fn each_direction_has_its_own_cap_and_a_burst_passes_at_once() {
    let bed = Testbed::new(Backend::with_port(",rate=8mbit,rate-in=off"), Wire::Veth).unwrap();
    let guest = bed.guest(1).unwrap();
    // A cap that held one of the large transfers would need hours, and fail its time limit.
    for (change, slow, fast) in
        [("rate-out=8mbit", &*guest, &bed.far), ("rate-in=8mbit rate-out=off", &bed.far, &*guest)]
    {
        bed.tcps().ask(&format!("port set vm1 {change}")).unwrap();
        let start = Instant::now();
        transfer(Family::V4, slow, fast, true, MIB).unwrap();
        assert!(start.elapsed().as_millis() >= 1000);
        let talk =
            converse(Family::V4, (fast, "send=200000000 shutdown recv"), (slow, "drain")).unwrap();
        talk.server.finish_within(120).unwrap();
    }

    // Without the burst, these would take a minute.
    bed.tcps().ask("port set vm1 rate=64kbit burst=600kB").unwrap();
    let (sender, receiver) = (udp(&guest, any(Family::V4, 0)), udp(&bed.far, any(Family::V4, 9)));
    let to = SocketAddr::new(bed.far.ip(Family::V4), 9);
    let start = Instant::now();
    let mut arrived = 0;
    for _ in 0..5 {
        (0..100).for_each(|_| drop(sender.send_to(&[0; 1400], to)));
        arrived += (0..100)
            .take_while(|_| receiver.recv(&mut [0]).is_ok() && start.elapsed().as_secs() < 5)
            .count();
    }
    let allowed = (600_000.0 + 8000.0 * start.elapsed().as_secs_f64()) / 1442.0 + 1.0;
    assert!(arrived >= 400 && arrived as f64 <= allowed, "{arrived} of {allowed}");
    assert_eq!(bed.tcps().ports().unwrap()[0]["caps_bits"]["to_guest"], 64_000);
}
