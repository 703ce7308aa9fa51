//! What tcps says on the wire in a guest's name.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use smoltcp::wire::Ipv4Packet;
use tcps_guest_tests::capture::Segment;
use tcps_guest_tests::link::Faults;
use tcps_guest_tests::*;

use crate::MIB;

fn testbed() -> (NamespaceGuest, Testbed) {
    let bed = Testbed::new(Backend::TCPS, Wire::Link(Faults::default())).unwrap();
    (bed.guest(1).unwrap(), bed)
}

#[test]
fn ttl_dscp_flow_label_and_a_small_mss_stay_each_ends_own() {
    for family in [Family::V4, Family::V6] {
        let (guest, bed) = testbed();
        let inside = capture::Capture::start(&bed.lab, &guest.namespace).unwrap();
        let client = (&*guest as &dyn Host, "ttl=33 tos=40 mss=400 send=200000 recv");
        converse(family, client, (&bed.far, "ttl=44 tos=72 recv=200000 send=200000"))
            .unwrap()
            .finish()
            .unwrap();
        assert_eq!(bed.tcps().metric("tcps_tcp_terminated_bytes_total", &[]).unwrap(), 400_000);

        for (segments, from_guest, own) in
            [(bed.capture().segments(), true, (33, 40)), (inside.segments(), false, (44, 72))]
        {
            let data: Vec<_> =
                segments.iter().filter(|s| s.from_guest == from_guest && s.len > 0).collect();
            assert!(!data.is_empty() && data.iter().all(|s| (s.hop_limit, s.traffic_class) == own));
            assert!(!from_guest || data.iter().all(|s| s.len <= 388));
        }
        let labels = |segments: Vec<Segment>| {
            segments
                .iter()
                .filter(|s| s.from_guest)
                .map(|s| s.flow_label)
                .collect::<std::collections::BTreeSet<_>>()
        };
        assert!(labels(bed.capture().segments()).is_subset(&labels(inside.segments())));
    }
}

#[test]
fn a_congestion_mark_is_echoed_and_answered_in_both_directions() {
    let (guest, bed) = testbed();
    guest.run("echo 1 > /proc/sys/net/ipv4/tcp_ecn").unwrap();
    let capable = Arc::new(AtomicU32::new(0));
    let count = capable.clone();
    bed.link().set_filter(move |_, frame| {
        if Segment::parse(frame).is_some_and(|s| s.traffic_class & 3 == 2)
            && count.fetch_add(1, Relaxed) % 500 == 100
        {
            let mut ip = Ipv4Packet::new_unchecked(&mut frame[14..]);
            ip.set_ecn(3);
            ip.fill_checksum();
        }
        true
    });
    transfer(Family::V4, &*guest, &bed.far, true, 4 * MIB).unwrap();
    transfer(Family::V4, &bed.far, &*guest, false, 4 * MIB).unwrap();
    assert_eq!(bed.tcps().metric("tcps_tcp_terminated_bytes_total", &[]).unwrap(), 8 * MIB);
    let segments = bed.capture().segments();
    for from_guest in [true, false] {
        let own = || segments.iter().filter(|s| s.from_guest == from_guest && !s.tcp.syn());
        assert!(
            own().any(|s| s.tcp.ece()) && own().any(|s| s.tcp.cwr()),
            "from_guest: {from_guest}"
        );
    }
}

/// Makes the far host a router to host 3, over a link with a smaller MTU at the router's end only.
pub fn narrow_path(bed: &Testbed, guest: &NamespaceGuest) -> NamespaceHost {
    let beyond = NamespaceHost::new(&bed.lab, Netns::new().unwrap(), 3);
    bed.far.namespace.connect("eth1", &beyond.namespace, "eth0").unwrap();
    beyond.configure().unwrap();
    let router = "cd /proc/sys/net; echo 1 > ipv4/ip_forward; echo 1 > ipv6/conf/all/forwarding
        ip link set eth1 mtu 1300 up; ip addr add 198.18.0.1/32 dev eth1; ip addr add 2001:2::1/128 dev eth1 nodad
        ip route add 198.18.0.3 dev eth1; ip route add 2001:2::3 dev eth1";
    bed.far.run(router).unwrap();
    for (host, other) in [(&**guest, 3), (&beyond, guest.number())] {
        let [v4, v6] = [
            format!("198.18.0.{other} via 198.18.0.1"),
            format!("2001:2::{other:x} via 2001:2::1"),
        ];
        host.run(&format!("ip route add {v4}; ip route add {v6}")).unwrap();
    }
    beyond
}

#[test]
fn the_path_mtu_is_discovered_and_the_guest_learns_it_too() {
    let (guest, bed) = testbed();
    let beyond = narrow_path(&bed, &guest);
    for family in [Family::V4, Family::V6] {
        transfer(family, &*guest, &beyond, true, 4 * MIB).unwrap();
        let route = guest.run(&format!("ip route get {}", beyond.ip(family))).unwrap();
        assert!(route.contains("mtu 1300"), "{route}");
    }
    assert_eq!(bed.tcps().metric("tcps_tcp_terminated_bytes_total", &[]).unwrap(), 8 * MIB);
}

#[test]
fn a_path_that_drops_large_segments_silently_still_carries_the_data() {
    let (guest, bed) = testbed();
    bed.link().set_filter(|_, frame| frame.len() <= 1400);
    transfer(Family::V4, &*guest, &bed.far, true, MIB).unwrap();
}
