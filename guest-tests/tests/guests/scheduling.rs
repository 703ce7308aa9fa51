//! Receive queues, caps, admission and several PPEs. How well they share is for `make bench`.

use std::time::Instant;

use tcps_guest_tests::driver::OFFLOADS;
use tcps_guest_tests::frames::{BROADCAST, Flood, SYN, Station};
use tcps_guest_tests::*;

use crate::MIB;
use crate::switch::send;

fn drops(bed: &Testbed, port: &str, reason: &str) -> u64 {
    bed.tcps().metric("tcps_drops_total", &[port, reason]).unwrap()
}

fn active_ppes(bed: &Testbed) -> u64 {
    bed.tcps().metric("tcps_ppe_active", &[]).unwrap()
}

#[test]
fn each_variant_carries_terminated_and_switched_connections_intact() {
    for variant in ["base", "early", "sched"] {
        let ports = "--port vm1=vm1.sock,rate=400mbit --port vm2=vm2.sock,offload=off";
        let bed = Testbed::with_tcps(
            Wire::Veth,
            &format!("--uplink uplink,rate=1gbit {ports} --scheduler {variant}"),
        )
        .unwrap();
        let guests = [1, 2].map(|index| bed.guest(index).unwrap());
        let loads =
            guests.each_ref().map(|guest| Verification::between(&**guest, &bed.far, 20).unwrap());
        transfer(Family::V6, &*guests[0], &*guests[1], true, 8 * MIB).unwrap();
        loads.into_iter().for_each(|load| load.finish().unwrap());
        assert_eq!(bed.tcps().status().unwrap()["scheduler"], variant);
        assert_eq!(bed.tcps().metric("tcps_tcp_takeovers_total", &["vm1"]).unwrap(), 20);
    }
}

#[test]
fn a_terminated_connection_never_beats_its_cap_and_loses_nothing_to_it() {
    for caps in [[",rate=80mbit", ""], ["", ",rate=80mbit"]] {
        let bed = Testbed::with_tcps(
            Wire::Veth,
            &format!("--uplink uplink{} --port vm1=vm1.sock{}", caps[0], caps[1]),
        )
        .unwrap();
        let guest = bed.guest(1).unwrap();
        for (from, to) in [(&*guest, &bed.far), (&bed.far, &*guest)] {
            let start = Instant::now();
            transfer(Family::V4, from, to, true, 10_000_000).unwrap();
            assert!(start.elapsed().as_secs_f64() > 1.0, "{caps:?}");
        }
        for reason in ["queue_full", "ring_full", "no_memory"] {
            assert_eq!(drops(&bed, "vm1", reason), 0, "{caps:?} {reason}");
        }
    }
}

#[test]
fn a_flooded_socket_overflows_its_own_queue_and_no_other() {
    let bed =
        Testbed::with_tcps(Wire::Veth, "--uplink uplink --port vm1=vm1.sock,rate=2mbit").unwrap();
    let (guest, to) = (bed.guest(1).unwrap(), Station::guest(1));
    transfer(Family::V4, &*guest, &bed.far, true, 1).unwrap();
    let groups = [1, 2].map(|n| Station([1, 0, 0x5e, 0, 0, n], [239, 0, 0, n].into()));
    let socket = guest.namespace.enter(|| Ok(std::net::UdpSocket::bind("0.0.0.0:2000")?)).unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    socket.join_multicast_v4(&groups[1].1, &to.1).unwrap();
    let wire = frames::raw_socket(&bed.far.namespace).unwrap();
    let flood = |frame: Vec<u8>| {
        let before = drops(&bed, "vm1", "queue_full");
        wait_until("its queue to overflow", 30, || {
            (0..100).try_for_each(|_| wire.send(&frame).map(drop))?;
            Ok(drops(&bed, "vm1", "queue_full") > before)
        })
        .unwrap();
    };
    flood(Station::FAR.udp(to, [9, 1000], 1000));
    for destination in [to, groups[1]] {
        wire.send(&Station::FAR.udp(destination, [9, 2000], 77)).unwrap();
        assert_eq!(socket.recv(&mut [0; 100]).unwrap(), 77);
    }
    flood(Station::FAR.ip(to, 17, 100, &[0; 1000]));
    transfer(Family::V4, &bed.far, &*guest, true, 10_000).unwrap();
}

#[test]
fn syns_that_a_firewall_ignores_do_not_hold_up_the_listeners_other_clients() {
    assert_other_clients_pass("ip saddr 198.18.0.77 drop", 10);
    assert_other_clients_pass("ip saddr 198.18.0.77 numgen inc mod 40 != 0 drop", 40);
}

fn assert_other_clients_pass(rule: &str, bursts: u16) {
    let bed = Testbed::without_capture(Backend::TCPS, Wire::Veth).unwrap();
    let (guest, to) = (bed.guest(1).unwrap(), Station::guest(1));
    topology::add_rule(&guest, "type filter hook input priority 0", rule).unwrap();
    let _listener = guest.namespace.enter(|| Ok(std::net::TcpListener::bind((to.1, 80))?)).unwrap();
    let (wire, scanner) = (
        frames::raw_socket(&bed.far.namespace).unwrap(),
        Station(Station::FAR.0, [198, 18, 0, 77].into()),
    );
    let connect = || bed.far.namespace.enter(|| Ok(std::net::TcpStream::connect((to.1, 80))?));
    connect().unwrap();
    for burst in 0..bursts {
        for number in 0..40 {
            wire.send(&scanner.tcp(to, [2000 + 40 * burst + number, 80], 1, SYN)).unwrap();
        }
        std::thread::sleep(std::time::Duration::from_millis(2));
    }
    connect().unwrap();
    assert_eq!(bed.far.tcp_counter("TCPSynRetrans").unwrap(), 0);
}

#[test]
fn a_port_floods_no_more_than_its_limit() {
    let bed = Testbed::new(Backend::with_port(",flood=100"), Wire::Veth).unwrap();
    let ([mut noisy, _quiet], start) =
        ([1, 2].map(|port| bed.driver(port, OFFLOADS).unwrap()), Instant::now());
    (0..1000)
        .for_each(|_| send(&mut noisy, &Station::guest(1).arp(BROADCAST, Station::guest(9).1)));
    wait_until("the frames to be taken", 30, || noisy.is_idle()).unwrap();
    let passed = 1000 - drops(&bed, "vm1", "flood_limit");
    assert!(
        passed >= 20 && (passed as f64) < 22.0 + 100.0 * start.elapsed().as_secs_f64(),
        "{passed}"
    );
}

#[test]
fn a_second_ppe_comes_in_under_load_and_is_parked_after_it() {
    let bed = Testbed::with_tcps(Wire::Veth, "--uplink uplink --port vm1=vm1.sock --ppe-cpus all")
        .unwrap();
    assert_eq!(active_ppes(&bed), 1);
    let frame = |_| Station::guest(1).udp(Station::FAR, [9, 9], 1400);
    let flood = Flood::from_ring(bed.driver(1, OFFLOADS).unwrap(), frame, true).unwrap();
    wait_until("a second PPE", 50, || Ok(active_ppes(&bed) > 1)).unwrap();
    drop(flood);
    wait_until("it to be parked", 50, || Ok(active_ppes(&bed) == 1)).unwrap();
}

#[test]
fn the_kernel_gives_each_frame_from_the_wire_to_the_shard_of_its_guests_queue() {
    let ports = "--port vm1=vm1.sock --port vm2=vm2.sock --port vm3=vm3.sock,queues=2";
    let bed =
        Testbed::with_tcps(Wire::Veth, &format!("--uplink uplink {ports} --ppe-cpus all")).unwrap();
    let wire = frames::raw_socket(&bed.far.namespace).unwrap();
    for (index, pairs) in [(1, 1), (2, 1), (3, 2)] {
        let setup = driver::Setup { features: OFFLOADS, pairs, style: driver::Style::Plain };
        let mut guest =
            driver::Driver::open(&bed.lab.path(&format!("vm{index}.sock")), setup).unwrap();
        guest.use_pair(pairs - 1).unwrap();
        let (to, name) = (Station::guest(index), format!("vm{index}"));
        send(&mut guest, &to.udp(Station::FAR, [9, 9], 18));
        let v4 = |port| Station::FAR.udp(to, [port, 9], 18);
        let v6 = |port: u16| {
            let ends =
                [format!("[fd00::1]:{port}"), "[fd00::2]:9".into()].map(|end| end.parse().unwrap());
            frames::BareAck { macs: [Station::FAR.0, to.0], ends, seq: 0, ack: 0 }
                .frame(frames::IpExtra::Nothing)
        };
        let counts = || {
            let delivered = bed.tcps().metric("tcps_port_frames_total", &[&name, "to_guest"])?;
            anyhow::Ok([delivered, bed.tcps().status()?["handoffs"].as_u64().unwrap()])
        };
        // The kernel hears of an address a moment after tcps has learned it.
        wait_until("frames to need no handoff", 30, || {
            let before = counts()?;
            (1000..1010)
                .flat_map(|port| [v4(port), v6(port)])
                .try_for_each(|frame| wire.send(&frame).map(drop))?;
            wait_until("the frames to arrive", 10, || Ok(counts()?[0] >= before[0] + 20))?;
            Ok(counts()?[1] == before[1])
        })
        .unwrap();
    }
}

#[test]
fn four_queue_pairs_stay_intact_while_their_number_and_the_ppes_change() {
    let bed = Testbed::with_tcps(
        Wire::Veth,
        "--uplink uplink --port vm1=vm1.sock,queues=4 --ppe-cpus all",
    )
    .unwrap();
    let options = QemuOptions {
        version: Version::Ten,
        netdev: ",queues=4",
        device: ",mq=on,vectors=10",
        more: "-smp 2",
        ..Default::default()
    };
    let guest = Qemu::boot(&bed, 1, options).unwrap();
    let load = Verification::between(&bed.far, &guest, 32).unwrap();
    for round in 0..100 {
        if round % 10 == 0 {
            let queues = [4, 1, 3, 2][round / 10 % 4];
            guest.run(&format!("ethtool -L eth0 combined {queues}")).unwrap();
            assert_eq!(bed.tcps().ports().unwrap()[0]["queues"], queues);
        }
        for count in [2, 1] {
            bed.tcps().ask(&format!("ppes {count}")).unwrap();
            wait_until("the shards to move", 30, || Ok(active_ppes(&bed) == count)).unwrap();
        }
    }
    load.finish().unwrap();
    assert_eq!(bed.tcps().metric("tcps_tcp_takeovers_total", &[]).unwrap(), 32);
    assert_eq!(bed.tcps().metric("tcps_tcp_switched_total", &[]).unwrap(), 0);
    let statistics = guest.run("ethtool -L eth0 combined 4; ethtool -S eth0").unwrap();
    for queue in 0..4 {
        let line =
            statistics.lines().find(|line| line.contains(&format!("rx_queue_{queue}_bytes")));
        assert!(!line.unwrap().ends_with(" 0"), "{statistics}");
    }
}
