//! What the limit on flooding must not cost.

use std::thread::sleep;
use std::time::Duration;

use tcps_guest_tests::driver::{Driver, OFFLOADS};
use tcps_guest_tests::frames::{BROADCAST, Station, raw_socket, tagged};
use tcps_guest_tests::*;

use crate::switch::send;

/// Its burst is 20 frames.
const ARGUMENTS: &str =
    "--uplink uplink,flood=100 --port vm1=vm1.sock --port vm2=vm2.sock --ppe-cpus all";
const GROUP: Station = Station([1, 0, 0x5e, 1, 2, 3], std::net::Ipv4Addr::new(239, 1, 2, 3));

/// How many copies of a frame a guest has been sent since the last call, once there are `least`.
fn copies(driver: &mut Driver, frame: &[u8], least: usize) -> usize {
    let (mut count, mut got) = (0, Vec::new());
    let _ = wait_until("the frames", 10, || {
        while driver.receive(&mut got)? {
            count += usize::from(got[12..].starts_with(frame));
        }
        driver.kick().map(|()| count >= least)
    });
    count
}

fn send_from_wire(bed: &Testbed, frames: &[&[u8]], rounds: usize) {
    let wire = raw_socket(&bed.far.namespace).unwrap();
    for _ in 0..rounds {
        frames.iter().for_each(|frame| assert_eq!(wire.send(frame).unwrap(), frame.len()));
        sleep(Duration::from_micros(200));
    }
}

#[test]
fn no_storm_on_the_wire_crowds_out_arp_of_another_vlan_or_kind() {
    let (far, unknown) = (Station::FAR, Station::guest(9));
    let broadcast = Station(BROADCAST, [198, 18, 0, 255].into());
    let arp = far.arp(BROADCAST, Station::guest(1).1);
    let bed =
        Testbed::with_tcps(Wire::Veth, &format!("{ARGUMENTS} --port vm3=vm3.sock,vlan=7")).unwrap();
    let mut guests = [1, 3].map(|port| bed.driver(port, OFFLOADS).unwrap());
    for (what, storm) in [
        ("multicast in a VLAN that no port names", tagged(&far.udp(GROUP, [9, 9], 18), 99)),
        ("broadcasts there", tagged(&far.udp(broadcast, [9, 9], 18), 99)),
        ("ARP there", tagged(&arp, 99)),
        ("multicast behind two tags", tagged(&tagged(&far.udp(GROUP, [9, 9], 18), 5), 98)),
        ("frames for an unknown address", far.udp(unknown, [9, 9], 18)),
    ] {
        let (named, open) = (tagged(&arp, 7), tagged(&arp, 98));
        let mut frames = vec![&storm[..]; 40];
        frames.extend([&arp[..], &named, &open]);
        sleep(Duration::from_millis(250));
        let before = bed.tcps().metric("tcps_drops_total", &["flood_limit"]).unwrap();
        send_from_wire(&bed, &frames, 15);
        assert_eq!(copies(&mut guests[1], &arp, 15), 15, "beside {what}");
        let (mut counts, mut got) = ([0; 2], Vec::new());
        let _ = wait_until("the requests", 10, || {
            while guests[0].receive(&mut got)? {
                counts[0] += usize::from(got[12..].starts_with(&arp));
                counts[1] += usize::from(got[12..].starts_with(&open));
            }
            guests[0].kick().map(|()| counts == [15; 2])
        });
        assert_eq!(counts, [15; 2], "beside {what}");
        assert!(
            bed.tcps().metric("tcps_drops_total", &["flood_limit"]).unwrap() > before,
            "{what}"
        );
    }
}

#[test]
fn a_member_in_a_vlan_that_no_port_names_gets_all_of_its_stream() {
    let bed = Testbed::with_tcps(Wire::Veth, ARGUMENTS).unwrap();
    let [mut member, mut other] = [1, 2].map(|port| bed.driver(port, OFFLOADS).unwrap());
    let report = tagged(&Station::guest(1).ip(GROUP, 2, 0, &[0x16, 0, 0, 0, 239, 1, 2, 3]), 99);
    send(&mut member, &report);
    assert_eq!(copies(&mut other, &report, 1), 1);
    let datagram = tagged(&Station::FAR.udp(GROUP, [9, 9], 18), 99);
    send_from_wire(&bed, &[&datagram[..]; 10], 50);
    assert_eq!(copies(&mut member, &datagram, 500), 500);
    assert!(copies(&mut other, &datagram, 1) < 500);
}

#[test]
fn all_that_goes_to_a_virtual_mac_address_reaches_each_guest_that_has_named_it() {
    let bed = Testbed::with_tcps(Wire::Veth, &format!("{ARGUMENTS} --port vm3=vm3.sock")).unwrap();
    let mut guests = [1, 2, 3].map(|port| bed.driver(port, OFFLOADS).unwrap());
    // CARP's, one that neighbour discovery names, and a load balancer's, which is a multicast address.
    let macs = [[0, 0, 0x5e, 0, 1, 1], [0, 0, 0x5e, 0, 1, 2], [3, 0xbf, 198, 18, 0, 77]];
    for (number, mac) in macs.into_iter().enumerate() {
        let address = Station(mac, [198, 18, 0, 77].into());
        for index in [1, 2] {
            let own = Station::guest(index);
            let advertisement =
                [&[136][..], &[0; 7], &address.ipv6_address(), &[2, 1], &mac].concat();
            let mut claim = match number {
                1 => own.ipv6(Station(BROADCAST, own.1), 58, &advertisement),
                _ => address.arp(BROADCAST, Station::FAR.1),
            };
            claim[6..12].copy_from_slice(&own.0);
            send(&mut guests[usize::from(index) - 1], &claim);
            assert_eq!(copies(&mut guests[2], &claim, 1), 1);
        }
        let datagram = Station::FAR.udp(address, [9, 9], 18);
        send_from_wire(&bed, &[&datagram[..]; 10], 50);
        assert_eq!([0, 1].map(|at| copies(&mut guests[at], &datagram, 500)), [500; 2], "{mac:?}");
        assert!(copies(&mut guests[2], &datagram, 0) < 500);
    }
}
