//! What one guest cannot do to another.

use tcps_guest_tests::driver::OFFLOADS;
use tcps_guest_tests::frames::{BROADCAST, RST, SYN, Station, tagged};
use tcps_guest_tests::link::{Direction, Faults};
use tcps_guest_tests::*;

use crate::MIB;
use crate::switch::send;

/// A neighbour advertisement for `2001:2::<target>`, from `2001:2::b`.
fn advertisement(kind: u8, target: u8, mac: [u8; 6]) -> Vec<u8> {
    let address = |last: u8| [&[0x20, 1, 0, 2][..], &[0; 11], &[last]].concat();
    let ip = [&[0x86, 0xdd, 0x60, 0, 0, 0, 0, 32, 58, 255][..], &address(11), &address(1)].concat();
    [
        &Station::FAR.0[..],
        &Station::guest(1).0,
        &ip,
        &[kind, 0, 0, 0, 0x20, 0, 0, 0],
        &address(target),
        &[2, 1],
        &mac,
    ]
    .concat()
}

#[test]
fn forged_addresses_and_tags_are_dropped_and_counted() {
    let ports = "--port vm1=vm1.sock,mac=02:00:00:00:01:01,ip=198.18.0.11,ip=2001:2::b --port vm2=vm2.sock --port vm3=vm3.sock,vlan=7";
    let bed = Testbed::with_tcps(Wire::Veth, &format!("--uplink uplink {ports}")).unwrap();
    let wire = capture::Capture::start(&bed.lab, &bed.far.namespace).unwrap();
    let (own, other, far) = (Station::guest(1), Station::guest(2), Station::FAR);
    let (honest, mut drivers) =
        (own.udp(far, [9, 9], 18), [1, 2, 3].map(|port| bed.driver(port, OFFLOADS).unwrap()));
    let mut wrong_sender = own.arp(BROADCAST, far.1);
    wrong_sender[22..28].copy_from_slice(&other.0);
    let forgeries = [
        (0, "forged_mac", Station(other.0, own.1).udp(far, [9, 9], 18)),
        (0, "forged_mac", wrong_sender),
        (0, "forged_mac", advertisement(136, 11, other.0)),
        (0, "forged_ip", Station(own.0, other.1).udp(far, [9, 9], 18)),
        (0, "forged_ip", Station(own.0, other.1).arp(BROADCAST, far.1)),
        (0, "forged_ip", advertisement(136, 12, own.0)),
        (0, "forged_ip", advertisement(137, 11, own.0)),
        (0, "forged_ip", crate::switch::frame(far.0, own.0, &[], 60)),
        (0, "forged_ip", own.udp(other, [67, 68], 300)),
        (0, "forged_ip", own.udp(other, [5000, 68], 300)),
        (0, "forged_vlan", tagged(&honest, 9)),
        // A port without pins cannot take another's address, or enter another's VLAN.
        (1, "forged_mac", honest.clone()),
        (1, "forged_vlan", tagged(&other.udp(far, [9, 9], 18), 7)),
        (1, "forged_vlan", tagged(&tagged(&other.udp(far, [9, 9], 18), 7), 0)),
        (2, "forged_vlan", tagged(&Station::guest(3).udp(far, [9, 9], 18), 9)),
    ];
    for (number, (port, reason, frame)) in forgeries.iter().enumerate() {
        let count = || bed.tcps().ports().unwrap()[port]["drops"][reason].as_u64().unwrap();
        let before = count();
        send(&mut drivers[*port], frame);
        wait_until("the frame to be taken", 30, || drivers[*port].is_idle()).unwrap();
        assert_eq!(count(), before + 1, "forgery {number}");
    }
    let honest = [own.arp(BROADCAST, far.1), advertisement(136, 11, own.0), honest];
    honest.iter().for_each(|frame| send(&mut drivers[0], frame));
    let from_guests =
        || wire.frames().into_iter().filter(|frame| frame[6..11] == own.0[..5]).collect::<Vec<_>>();
    wait_until("the honest frames", 30, || Ok(from_guests().len() >= 3)).unwrap();
    assert_eq!(from_guests(), honest);
}

#[test]
fn the_most_specific_pin_owns_an_address() {
    let wide = "--port vm1=vm1.sock,ip=198.18.0.0/24,ip=2001:2::/64,ip=fe80::/10";
    let bed = Testbed::with_tcps(Wire::Veth, &format!("--uplink uplink {wide}")).unwrap();
    let (own, far, mut driver) =
        (Station::guest(1), Station::FAR, bed.driver(1, OFFLOADS).unwrap());
    let other = Station(own.0, Station::guest(2).1);
    let mut for_link_local = advertisement(136, 0, own.0);
    let link_local: std::net::Ipv6Addr = "fe80::ff:fe00:102".parse().unwrap();
    for_link_local[62..78].copy_from_slice(&link_local.octets());
    let frames = [
        own.udp(far, [9, 9], 18),
        other.udp(far, [9, 9], 18),
        other.arp(BROADCAST, far.1),
        advertisement(136, 3, own.0),
        for_link_local,
    ];
    for (neighbour, expected) in [
        ("ip=198.18.0.12,ip=2001:2::3,mac=02:00:00:00:01:02", [0, 1, 1, 1, 1]),
        ("ip=198.18.0.12/30", [0, 1, 1, 0, 0]),
        ("ip=198.18.0.12,vlan=7,trunk=8", [0; 5]),
        ("ip=198.18.0.12,ip=2001:2::3,network=other", [0; 5]),
        ("ip=198.18.0.0/24,ip=2001:2::/48", [0; 5]),
    ] {
        bed.tcps().ask(&format!("port add vm2=vm2.sock,{neighbour}")).unwrap();
        let count = || bed.tcps().metric("tcps_drops_total", &["vm1", "forged_ip"]).unwrap();
        let drops = frames.each_ref().map(|frame| {
            let before = count();
            send(&mut driver, frame);
            wait_until("the frame to be taken", 30, || driver.is_idle()).unwrap();
            count() - before
        });
        assert_eq!(drops, expected, "{neighbour}");
        bed.tcps().ask("port remove vm2").unwrap();
    }
}

#[test]
fn doctor_sees_that_an_uplinks_network_can_reach_the_host() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let open = "sysctl net.ipv6.conf.uplink.disable_ipv6=0 net.ipv4.conf.uplink.rp_filter=0 net.ipv4.conf.all.rp_filter=0
        ip addr add fe80::77/64 dev uplink nodad; ip addr add 198.18.0.77/32 dev lo
        ip link add away up type veth; ip link set veth0 up; ip route add default dev away";
    bed.host.sh(open).unwrap();
    bed.far.run("ip addr add fe80::78/64 dev eth0 nodad").unwrap();
    // The host's answer to ARP or neighbour discovery shows that it has taken the request.
    let is_answered = |address: &str| {
        let ask = format!(
            "ip neigh flush dev eth0; ping -I eth0 -c 2 -w 2 {address}; ip neigh show {address} dev eth0"
        );
        bed.far.run(&format!("set +e; {ask}")).unwrap().contains("lladdr")
    };
    let addresses = ["fe80::77", "198.18.0.77"];
    assert_eq!(addresses.map(is_answered), [true; 2]);

    let findings = bed.tcps().ask("doctor").unwrap();
    let (_, rest) = findings.split_once("can reach the host's services\n       $ sudo ").unwrap();
    bed.host.sh(rest.lines().next().unwrap()).unwrap();
    assert_eq!(addresses.map(is_answered), [false; 2]);
    assert!(!bed.tcps().ask("doctor").unwrap().contains("can reach the host"));
    let guest = bed.guest(1).unwrap();
    for family in [Family::V4, Family::V6] {
        transfer(family, &*guest, &bed.far, false, MIB).unwrap();
    }
}

#[test]
fn isolated_guests_reach_the_wire_and_other_guests_but_not_each_other() {
    let ports =
        "--port vm1=vm1.sock,isolated=on --port vm2=vm2.sock,isolated=on --port vm3=vm3.sock";
    let bed = Testbed::with_tcps(Wire::Veth, &format!("--uplink uplink {ports}")).unwrap();
    let [one, two, open] = [1, 2, 3].map(|index| bed.guest(index).unwrap());
    let heard = capture::Capture::start(&bed.lab, &two.namespace).unwrap();
    for (from, to) in [(&*one, &bed.far), (&*one, &*open), (&*open, &*two)] {
        transfer(Family::V4, from, to, true, 100_000).unwrap();
    }
    let ping = "ping -c 1 -W 1 198.18.0.12";
    assert!(one.run(ping).is_err());
    assert!(
        one.run(&format!("ip neigh replace 198.18.0.12 lladdr 02:00:00:00:01:02 dev eth0; {ping}"))
            .is_err()
    );
    assert!(bed.tcps().metric("tcps_drops_total", &["vm1", "isolated"]).unwrap() > 0);
    assert!(heard.frames().iter().all(|frame| frame[6..12] != Station::guest(1).0));
    bed.tcps().ask("port set vm2 isolated=off").unwrap();
    transfer(Family::V4, &*one, &*two, true, 100_000).unwrap();
}

#[test]
fn the_mac_table_is_listed_and_an_address_that_flaps_is_named() {
    let bed =
        Testbed::with_tcps(Wire::Veth, "--port vm1=vm1.sock,vlan=7 --port vm2=vm2.sock,vlan=7")
            .unwrap();
    let mut drivers = [1, 2].map(|index| bed.driver(index, OFFLOADS).unwrap());
    for (port, flaps) in [(0, 0), (1, 0), (0, 1), (1, 2)] {
        send(&mut drivers[port], &Station::guest(1).arp(BROADCAST, Station::FAR.1));
        wait_until("the frame to be taken", 30, || drivers[port].is_idle()).unwrap();
        assert!(
            bed.tcps()
                .get("/metrics")
                .unwrap()
                .contains(&format!("\ntcps_mac_flaps_total {flaps}\n"))
        );
    }
    bed.tcps().wait_for_log("02:00:00:00:01:01 flaps between vm2 and vm1").unwrap();
    assert!(bed.tcps().ask("macs").unwrap().contains("\n02:00:00:00:01:01  7     vm2 "));
    let macs: serde_json::Value =
        serde_json::from_str(&bed.tcps().ask("macs --json").unwrap()).unwrap();
    assert_eq!((&macs[0]["port"], &macs[0]["vlan"], macs.get(1)), (&"vm2".into(), &7.into(), None));
}

#[test]
fn a_pinned_guest_works_as_before() {
    let port = "--port vm1=vm1.sock,mac=02-00-00-00-01-01,ip=198.18.0.11,ip=2001:2::b";
    let bed = Testbed::with_tcps(Wire::Veth, &format!("--uplink uplink {port}")).unwrap();
    let guest = bed.guest(1).unwrap();
    for family in [Family::V4, Family::V6] {
        transfer(family, &*guest, &bed.far, false, MIB).unwrap();
    }
    assert_eq!(bed.tcps().metric("tcps_tcp_terminated_bytes_total", &[]).unwrap(), 2 * MIB);
    let drops = &bed.tcps().ports().unwrap()[0]["drops"];
    assert_eq!(["forged_mac", "forged_ip"].map(|reason| drops[reason].as_u64().unwrap()), [0, 0]);
}

#[test]
fn a_guest_in_a_vlan_is_terminated_and_kept_apart() {
    let ports =
        "--port vm1=vm1.sock,vlan=7 --port vm2=vm2.sock,vlan=7,offload=off --port vm3=vm3.sock";
    let bed = Testbed::with_tcps(
        Wire::Link(Faults::default()),
        &format!("--uplink uplink {ports} --ppe-cpus all"),
    )
    .unwrap();
    // The far host is on an access port of VLAN 7.
    bed.link().set_filter(|direction, frame| match direction {
        Direction::ToFar => frame.drain(12..16).eq([0x81, 0, 0, 7]),
        Direction::ToGuest => {
            *frame = tagged(frame, 7);
            true
        }
    });
    let guests = [1, 2].map(|index| bed.guest(index).unwrap());
    let _outsider = bed.driver(3, OFFLOADS).unwrap();
    for (guest, family) in
        guests.iter().flat_map(|guest| [Family::V4, Family::V6].map(|family| (guest, family)))
    {
        transfer(family, &**guest, &bed.far, true, 2 * MIB).unwrap();
        transfer(family, &bed.far, &**guest, true, 2 * MIB).unwrap();
    }
    transfer(Family::V4, &*guests[0], &*guests[1], true, MIB).unwrap();
    assert_eq!(bed.tcps().metric("tcps_tcp_terminated_bytes_total", &["vm1"]).unwrap(), 8 * MIB);
    assert_eq!(bed.tcps().metric("tcps_port_frames_total", &["vm3"]).unwrap(), 0);
}

#[test]
fn a_reset_forged_for_a_neighbours_connection_has_no_effect() {
    let ports = "--port vm1=vm1.sock,ip=198.18.0.11 --port vm2=vm2.sock,mac=02:00:00:00:01:02,ip=198.18.0.12";
    let bed = Testbed::with_tcps(Wire::Veth, &format!("--uplink uplink {ports}")).unwrap();
    let wire = capture::Capture::start(&bed.lab, &bed.far.namespace).unwrap();
    let (victim, mut forger) = (bed.guest(1).unwrap(), bed.driver(2, OFFLOADS).unwrap());
    let talk = converse(
        Family::V4,
        (&*victim, "touch=open await=forged send=1000 shutdown recv"),
        (&bed.far, "recv"),
    )
    .unwrap();
    bed.lab.wait_for("open").unwrap();
    wait_until("the handshake", 30, || Ok(wire.segments().len() >= 3)).unwrap();

    // With the very sequence numbers, in each end's name, under each MAC address that it could use.
    let (third, guest) = (wire.segments().swap_remove(2).tcp, Station::guest(1));
    let (ports, numbers) = (
        [third.src_port(), third.dst_port()],
        [third.seq_number().0 as u32, third.ack_number().0 as u32],
    );
    for mac in [Station::guest(2).0, guest.0, Station::FAR.0] {
        send(&mut forger, &Station(mac, guest.1).tcp(Station::FAR, ports, numbers[0], RST));
        send(
            &mut forger,
            &Station(mac, Station::FAR.1).tcp(guest, [ports[1], ports[0]], numbers[1], RST),
        );
    }
    wait_until("the frames to be taken", 30, || forger.is_idle()).unwrap();
    assert_eq!(bed.tcps().metric("tcps_drops_total", &["vm2", "forged_ip"]).unwrap(), 2);

    // Even without pins, the flow in tcps is out of its reach.
    bed.tcps().ask("port set vm2 ip=none").unwrap();
    send(
        &mut forger,
        &Station(Station::guest(2).0, guest.1).tcp(
            Station([2; 6], Station::FAR.1),
            ports,
            numbers[0],
            RST,
        ),
    );
    wait_until("the frame to be taken", 30, || forger.is_idle()).unwrap();
    bed.lab.touch("forged").unwrap();
    assert!(talk.finish().unwrap()[1].contains(&(pattern::expected(1000) + ", then end of file")));
    assert_eq!(bed.tcps().metric("tcps_tcp_terminated_bytes_total", &["vm1"]).unwrap(), 1000);
}

#[test]
fn greedy_neighbours_leave_a_guest_its_flow_records_and_addresses() {
    let ports: String = (1..=4).map(|n| format!(" --port vm{n}=vm{n}.sock,flood=off")).collect();
    let bed =
        Testbed::with_tcps(Wire::Veth, &format!("--uplink uplink --max-flows 256{ports}")).unwrap();
    let _greedy = [2, 3, 4].map(|port| {
        let mut driver = bed.driver(port, OFFLOADS).unwrap();
        for n in 0..600u16 {
            let from = Station([2, port, 0, 0, (n >> 8) as u8, n as u8], [198, 18, 1, port].into());
            send(
                &mut driver,
                &from.tcp(Station([2; 6], [198, 18, 2, 1].into()), [1024 + n, 80], 1, SYN),
            );
        }
        wait_until("the frames to be taken", 30, || driver.is_idle()).map(|()| driver).unwrap()
    });
    let status = bed.tcps().status().unwrap();
    assert!(
        status["flows"]["used"].as_u64() > Some(200)
            && status["mac_addresses"].as_u64() < Some(3 * 256 + 9),
        "{status}"
    );
    let guest = bed.guest(1).unwrap();
    Verification::between(&*guest, &bed.far, 16).unwrap().finish().unwrap();
    assert_eq!(bed.tcps().metric("tcps_tcp_takeovers_total", &["vm1"]).unwrap(), 16);
}
