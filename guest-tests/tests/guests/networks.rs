//! Trunks, and several networks.

use tcps_guest_tests::driver::{Driver, OFFLOADS};
use tcps_guest_tests::frames::BROADCAST;
use tcps_guest_tests::link::{Direction, Faults};
use tcps_guest_tests::*;

use crate::MIB;
use crate::sockets::*;
use crate::switch::{frame, mac, receive, send};

#[test]
fn each_port_gets_a_vlans_frames_with_or_without_the_tag() {
    let ports = "--port vm1=vm1.sock,vlan=5,trunk=7-8 --port vm2=vm2.sock,vlan=7 --port vm3=vm3.sock,trunk=5,7 --port vm4=vm4.sock";
    let bed = Testbed::with_tcps(Wire::Veth, &format!("{ports} --ppe-cpus all")).unwrap();
    let mut drivers: [Driver; 4] = [1, 2, 3, 4].map(|port| bed.driver(port, OFFLOADS).unwrap());
    (0..4).for_each(|place| bed.tcps().wait_for_port(place, "running").unwrap());
    let (none, five, seven): (&[u8], &[u8], &[u8]) = (&[], &[0x81, 0, 0, 5], &[0x81, 0, 0, 7]);
    // The sender and its tags, and each port's tags if it gets the frame.
    let (urgent, hidden): (&[u8], &[u8]) = (&[0x81, 0, 0xa0, 7], &[0x81, 0, 0, 5, 0x81, 0, 0, 8]);
    let cases = [
        (0, urgent, [None, Some(none), Some(urgent), None]),
        (0, &[0x81, 0, 0, 9], [None; 4]),
        (2, &[0x81, 0, 0, 8], [None; 4]),
        (2, hidden, [None; 4]),
        (3, seven, [None; 4]),
        (0, &[0x88, 0xa8, 0, 7], [None; 4]),
        (1, &[0x81, 0, 0xa0, 0], [Some(urgent), None, Some(urgent), None]),
        (1, none, [Some(seven), None, Some(seven), None]),
        (0, none, [None, None, Some(five), None]),
        (2, five, [Some(none), None, None, None]),
        (2, none, [None, None, None, Some(none)]),
    ];
    for (number, (sender, tags, heard)) in (0..).zip(cases) {
        let with = |tags: &[u8]| {
            [&frame(BROADCAST, mac(sender as u8), tags, 0)[..], &[number; 50]].concat()
        };
        send(&mut drivers[sender], &with(tags));
        wait_until("the frame to be taken", 30, || drivers[sender].is_idle()).unwrap();
        for (driver, tags) in drivers.iter_mut().zip(heard) {
            tags.iter().for_each(|tags| assert_eq!(receive(driver), with(tags), "case {number}"));
        }
    }
    let sent = |port| bed.tcps().metric("tcps_port_frames_total", &[port, "to_guest"]).unwrap();
    assert_eq!(["vm1", "vm2", "vm3", "vm4"].map(sent), [3, 1, 4, 1]);
    assert_eq!(bed.tcps().metric("tcps_drops_total", &["forged_vlan"]).unwrap(), 4);
}

#[test]
fn a_guests_tagged_tcp_is_terminated_beside_an_access_port() {
    let ports =
        "--port vm1=vm1.sock,trunk=7,mac=02:00:00:00:01:01,rate=20mbit --port vm2=vm2.sock,vlan=7";
    let mut bed =
        Testbed::with_tcps(Wire::Link(Faults::default()), &format!("--uplink uplink {ports}"))
            .unwrap();
    // The far host is on an access port of VLAN 7. The guest's frames must keep their priority.
    bed.link().set_filter(|direction, frame| match direction {
        Direction::ToFar => frame.drain(12..16).eq([0x81, 0, 0x60, 7]),
        Direction::ToGuest => frame.splice(12..12, [0x81, 0, 0, 7]).count() == 0,
    });
    let guest = Qemu::boot(
        &bed,
        1,
        QemuOptions { configured: false, reconnects: true, ..Default::default() },
    )
    .unwrap();
    guest.load_module("8021q").unwrap();
    let tag = "ip link set eth0 name trunk up; ip link add eth0 link trunk type vlan id 7 egress-qos-map 0:3 6:3 7:3";
    guest.run(tag).and_then(|_| guest.configure()).unwrap();
    transfer(Family::V4, &guest, &bed.far, true, MIB).unwrap();
    transfer(Family::V6, &bed.far, &guest, true, MIB).unwrap();
    assert_eq!(bed.tcps().metric("tcps_tcp_terminated_bytes_total", &["vm1"]).unwrap(), 2 * MIB);
    transfer(Family::V4, &*bed.guest(2).unwrap(), &guest, true, MIB).unwrap();

    let load = Verification::between(&bed.far, &guest, 2).unwrap();
    bed.tcps_mut().end(Signal::SIGKILL).and_then(|_| bed.tcps_mut().start_again()).unwrap();
    load.finish().unwrap();
    assert!(!bed.tcps().log().contains("resetting"));
}

#[test]
fn two_networks_use_the_same_addresses_and_never_hear_each_other() {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    let other_far = NamespaceHost::new(&bed.lab, Netns::new().unwrap(), 1);
    bed.host.connect("second", &other_far.namespace, "eth0").unwrap();
    other_far.run("ip link set eth0 address 02:00:00:00:00:01").unwrap();
    bed.host.sh("ip link set second up").and_then(|_| other_far.configure()).unwrap();
    let sides = [
        "--uplink uplink,network=red --port vm1=vm1.sock,network=red",
        "--uplink second,network=blue --port vm2=vm2.sock,network=blue",
    ]
    .map(|side| format!("{side},mac=02:00:00:00:01:01,rate=50mbit"));
    bed.start(&format!("{} {} --port vm3=vm3.sock --ppe-cpus all", sides[0], sides[1])).unwrap();
    let [red, second] = [1, 2].map(|index| bed.guest(index).unwrap());
    let (_outsider, blue) = (
        bed.driver(3, OFFLOADS).unwrap(),
        NamespaceHost::new(&bed.lab, second.namespace.clone(), 11),
    );
    blue.run("ip link set eth0 down address 02:00:00:00:01:01; ip addr flush eth0; echo 0 | tee /proc/sys/net/ipv6/conf/eth0/accept_dad").unwrap();
    blue.configure().unwrap();

    // The two connections agree in every address and port.
    let pairs = [(&*red, &bed.far), (&blue, &other_far)].map(|(guest, far)| {
        guest.run("echo 40000 40000 >/proc/sys/net/ipv4/ip_local_port_range").unwrap();
        let ends = connect(guest, far, (far.ip(Family::V4), 80).into(), PATIENCE).unwrap();
        guest.run("echo 41000 50000 >/proc/sys/net/ipv4/ip_local_port_range").map(|_| ends).unwrap()
    });
    assert_eq!(bed.tcps().metric("tcps_tcp_connections", &["terminated"]).unwrap(), 2);
    let sockets = [&*red, &bed.far, &blue, &other_far].map(|host| udp(host, any(Family::V4, 7000)));
    sockets[..2]
        .iter()
        .for_each(|socket| assert_eq!(socket.send_to(&[0], "198.18.0.255:7000").unwrap(), 1));
    assert_eq!(
        [
            count(&sockets[0], 2),
            count(&sockets[1], 2),
            count(&sockets[2], 0),
            count(&sockets[3], 0)
        ],
        [2, 2, 0, 0]
    );
    assert_eq!(bed.tcps().metric("tcps_port_frames_total", &["vm3"]).unwrap(), 0);
    assert_eq!(bed.tcps().ask("macs").unwrap().matches("02:00:00:00:01:01").count(), 2);

    // In the next process the networks and the uplinks have each other's numbers.
    let loads = [
        Verification::between(&*red, &bed.far, 2).unwrap(),
        Verification::between(&blue, &other_far, 2).unwrap(),
    ];
    // A client is connected before its last ACK of the handshake has passed.
    wait_until("all connections to be taken over", 10, || {
        Ok(bed.tcps().metric("tcps_tcp_connections", &["terminated"])? == 6)
    })
    .unwrap();
    bed.tcps_mut()
        .end(Signal::SIGKILL)
        .and_then(|_| bed.start(&format!("{} {}", sides[1], sides[0])))
        .unwrap();
    assert!(
        pairs.iter().all(|[client, server]| carries(client, server, PATIENCE)
            && carries(server, client, PATIENCE))
    );
    assert_eq!(bed.tcps().metric("tcps_tcp_connections", &["terminated"]).unwrap(), 6);
    loads.into_iter().try_for_each(Verification::finish).unwrap();
}
