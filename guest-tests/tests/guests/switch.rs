//! Frames that are not terminated.

use std::io::Write;
use std::net::UdpSocket;
use std::time::Duration;

use tcps_guest_tests::driver::{Driver, OFFLOADS, PLAIN};
use tcps_guest_tests::frames::{BROADCAST, Station};
use tcps_guest_tests::*;

use crate::MIB;

pub fn mac(n: u8) -> [u8; 6] {
    [2, 0, 0, 0, 9, n]
}

/// A frame of a local experimental type, in a VLAN if `tag` has one.
pub fn frame(to: [u8; 6], from: [u8; 6], tag: &[u8], len: usize) -> Vec<u8> {
    let mut frame = [&to[..], &from, tag, &[0x88, 0xb5]].concat();
    frame.extend((frame.len()..len).map(|n| n as u8));
    frame
}

pub fn send(driver: &mut Driver, frame: &[u8]) {
    wait_until("room to send", 30, || driver.can_send()).unwrap();
    driver.send(&[&[0; 12], frame].concat()).unwrap();
    driver.kick().unwrap();
}

/// The next of the frames that [`frame`] makes.
pub fn receive(driver: &mut Driver) -> Vec<u8> {
    let mut frame = Vec::new();
    wait_until("a frame", 30, || {
        while driver.receive(&mut frame)? && frame[18..23] != mac(0)[..5] {}
        driver.kick().map(|()| !frame.is_empty())
    })
    .unwrap();
    frame.split_off(12)
}

#[test]
fn frames_for_the_next_device_on_a_cable_are_not_forwarded() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let [mut from, mut to] = [1, 2].map(|port| bed.driver(port, OFFLOADS).unwrap());
    (0..2).for_each(|place| bed.tcps().wait_for_port(place, "running").unwrap());
    // PAUSE, LACP, 802.1X, LLDP, and then STP.
    let frames = [1, 2, 3, 14, 0].map(|last| frame([1, 0x80, 0xc2, 0, 0, last], mac(1), &[], 60));
    frames.iter().for_each(|frame| send(&mut from, frame));
    assert_eq!(receive(&mut to), frames[4]);
    assert_eq!(bed.tcps().metric("tcps_drops_total", &["vm1", "not_for_us"]).unwrap(), 4);
}

#[test]
fn unknown_addresses_are_flooded_and_learned_ones_are_not() {
    let (lab, host) = (Lab::new().unwrap(), Netns::new().unwrap());
    let _tcps =
        Tcps::start(&lab, &host, "--port a=a.sock --port b=b.sock --port c=c.sock").unwrap();
    let [mut a, mut b, mut c] = ["a.sock", "b.sock", "c.sock"]
        .map(|name| Driver::connect(&lab.path(name), OFFLOADS).unwrap());

    let unknown = frame(mac(2), mac(1), &[], 60);
    send(&mut a, &unknown);
    assert_eq!([receive(&mut b), receive(&mut c)], [unknown.clone(), unknown]);
    let (reply, multicast) =
        (frame(mac(1), mac(2), &[], 9000), frame([1, 0, 0x5e, 0, 0, 1], mac(2), &[], 200));
    send(&mut b, &reply);
    send(&mut b, &multicast);
    assert_eq!(
        [receive(&mut a), receive(&mut a), receive(&mut c)],
        [reply, multicast.clone(), multicast]
    );
}

#[test]
fn tagged_frames_cross_the_uplink_unchanged() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let mut guest = bed.driver(1, OFFLOADS).unwrap();
    let mut wire = frames::raw_socket(&bed.far.namespace).unwrap();
    let outside = capture::Capture::start(&bed.lab, &bed.host).unwrap();
    for tag in [&[0x81, 0, 0x60, 7][..], &[0x88, 0xa8, 0, 5, 0x81, 0, 0, 9], &[]] {
        let (inbound, outbound) =
            (frame(BROADCAST, mac(1), tag, 1000), frame(mac(1), mac(2), tag, 100));
        wire.write_all(&inbound).unwrap();
        assert_eq!(receive(&mut guest), inbound);
        send(&mut guest, &outbound);
        wait_until("the frame on the wire", 30, || Ok(outside.frames().contains(&outbound)))
            .unwrap();
    }
}

#[test]
fn frames_wait_in_order_for_a_receiver_that_is_slower_than_its_sender() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let [mut sender, mut receiver] = [1, 2].map(|port| bed.driver(port, OFFLOADS).unwrap());
    send(&mut receiver, &frame(BROADCAST, mac(2), &[], 60));
    receive(&mut sender);
    // Each takes 15 of the receiver's 1024 buffers, and the sender has 256 descriptors.
    let frames: Vec<_> = (0..100).map(|n| frame(mac(2), mac(1), &[], 60_000 + n)).collect();
    frames.iter().for_each(|frame| send(&mut sender, frame));
    wait_until("the sender's ring to be free", 30, || sender.is_idle()).unwrap();
    send(&mut sender, &frame(BROADCAST, mac(1), &[], 60));
    let arrived: Vec<_> = std::iter::repeat_with(|| receive(&mut receiver))
        .take_while(|frame| frame.len() > 60)
        .collect();
    // Those that waited too long for a receiver that took nothing are dropped, and counted.
    let dropped = bed.tcps().metric("tcps_drops_total", &["vm2", "ring_full"]).unwrap() as usize;
    assert_eq!(arrived.len() + dropped, frames.len());
    assert!(
        arrived.is_sorted_by_key(Vec::len) && arrived.iter().all(|frame| frames.contains(frame))
    );
}

#[test]
fn a_stream_of_datagrams_keeps_its_order_and_heeds_a_new_pin() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let [mut sender, mut receiver] = [1, 2].map(|port| bed.driver(port, OFFLOADS).unwrap());
    let (from, to) =
        (Station(mac(1), [198, 18, 0, 11].into()), Station(mac(2), [198, 18, 0, 12].into()));
    send(&mut receiver, &frame(BROADCAST, mac(2), &[], 60));
    receive(&mut sender);
    // Every length, and now and then one that needs two buffers.
    let datagram = |n: u16| {
        let mut datagram = from.udp(to, [9, 9], if n % 97 == 96 { 3000 } else { n });
        fastrand::fill(&mut datagram[42..]);
        datagram
    };
    for burst in (0..2100).map(datagram).collect::<Vec<_>>().chunks(30) {
        burst.iter().for_each(|datagram| send(&mut sender, datagram));
        burst.iter().for_each(|datagram| assert_eq!(&receive(&mut receiver), datagram));
    }

    bed.tcps().ask("port set vm1 ip=198.18.0.99").unwrap();
    send(&mut sender, &datagram(18));
    wait_until("the drop", 30, || {
        Ok(bed.tcps().metric("tcps_drops_total", &["vm1", "forged_ip"])? == 1)
    })
    .unwrap();
}

#[test]
fn datagrams_pass_whole_in_fragments_and_cut_from_one_large_send() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    bed.far.run("ethtool -K eth0 gso on tx-udp-segmentation on").unwrap();
    for (index, features) in [(1, OFFLOADS), (2, PLAIN)] {
        let guest = bed.guest_with(index, features).unwrap();
        for family in [Family::V4, Family::V6] {
            let [near, far] = [&*guest, &bed.far].map(|host| {
                let endpoint = host.new_endpoint(family);
                let socket = host.namespace.enter(|| Ok(UdpSocket::bind(endpoint)?)).unwrap();
                socket.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
                socket
            });
            let (data, mut buffer) = (frame(mac(1), mac(2), &[], 20_000), [0; 20_000]);
            let mut pass = |from: &UdpSocket, to: &UdpSocket, len: usize, piece: usize| {
                from.send_to(&data[..len], to.local_addr().unwrap()).unwrap();
                for expected in data[..len].chunks(piece) {
                    let len = to.recv(&mut buffer).unwrap();
                    assert_eq!(&buffer[..len], expected);
                }
            };
            for len in [1, 1400, 20_000] {
                pass(&near, &far, len, len);
                pass(&far, &near, len, len);
            }
            nix::sys::socket::setsockopt(&far, nix::sys::socket::sockopt::UdpGsoSegment, &1000)
                .unwrap();
            pass(&far, &near, 5500, 1000);
        }
    }
}

#[test]
fn a_guest_with_offloads_and_one_without_understand_each_other() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let (able, plain) = (bed.guest(1).unwrap(), bed.guest_with(2, PLAIN).unwrap());
    for family in [Family::V4, Family::V6] {
        transfer(family, &*able, &*plain, true, 16 * MIB).unwrap();
        transfer(family, &*plain, &*able, true, 16 * MIB).unwrap();
    }
    assert_eq!(plain.tcp_counter("InCsumErrors").unwrap(), 0);
}

#[test]
fn the_hosts_own_traffic_is_not_shown_to_guests() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let guest = bed.guest(1).unwrap();
    let inside = capture::Capture::start(&bed.lab, &guest.namespace).unwrap();
    bed.host.sh("ip addr add 198.18.0.2/24 dev uplink").unwrap();
    let host = NamespaceHost::new(&bed.lab, bed.host.clone(), 2);
    transfer(Family::V4, &bed.far, &host, true, MIB).unwrap();
    transfer(Family::V6, &bed.far, &*guest, true, 1).unwrap();
    let frames = inside.frames();
    assert!(!inside.segments().is_empty() && frames.iter().all(|frame| frame[12..14] != [8, 0]));
}

#[test]
fn frames_that_the_nic_refuses_do_not_block_the_uplink() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let (mut careless, neighbour) = (bed.driver(1, OFFLOADS).unwrap(), bed.guest(2).unwrap());
    let mut send_and_go_on = |len| {
        (0..3).for_each(|_| send(&mut careless, &frame(mac(2), mac(1), &[], len)));
        transfer(Family::V4, &*neighbour, &bed.far, true, MIB).unwrap();
        let drops = &bed.tcps().ports().unwrap()[0]["drops"];
        ["too_long", "refused"].map(|reason| drops[reason].as_u64().unwrap())
    };
    assert_eq!(send_and_go_on(5000), [3, 0]);
    // Now the frames fit the uplink, and its peer's driver turns them down.
    bed.host.sh("ip link set uplink mtu 9000").unwrap();
    bed.tcps().wait_for_log("MTU 9000").unwrap();
    assert_eq!(send_and_go_on(5000), [3, 3]);
}
