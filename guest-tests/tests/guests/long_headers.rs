//! Pins and filters on frames whose headers go on beyond the first 144 bytes.

use std::fs;

use tcps_guest_tests::driver::{Driver, OFFLOADS};
use tcps_guest_tests::frames::{Flood, Station, destination_options};
use tcps_guest_tests::*;
use vm_memory::{Bytes, GuestAddress};

use crate::switch::send;

const CONFIGURATION: &str = r#"[filter.web]
in = ["tcp 80", "udp 53"]
out = ["any"]
[port.vm1]
socket = "vm1.sock"
mac = "02:00:00:00:01:01"
[port.vm2]
socket = "vm2.sock"
"#;

struct Pair {
    drivers: [Driver; 2],
    bed: Testbed,
}

impl Pair {
    fn new(change: &str) -> Self {
        let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
        fs::write(bed.lab.path("tcps.toml"), CONFIGURATION).unwrap();
        bed.start("--config tcps.toml").and_then(|()| bed.tcps().ask(change)).unwrap();
        let mut pair = Self { drivers: [1, 2].map(|it| bed.driver(it, OFFLOADS).unwrap()), bed };
        let (from, to) = (Station::guest(2), Station::guest(1));
        assert!(pair.passes(1, &from.udp(to, [5000, 5001], 8)));
        pair
    }

    /// Whether a frame from one of the two arrives at the other as it was sent.
    fn passes(&mut self, from: usize, frame: &[u8]) -> bool {
        let dropped = || self.bed.tcps().metric("tcps_drops_total", &[]).unwrap();
        let (before, mut got) = (dropped(), Vec::new());
        send(&mut self.drivers[from], frame);
        wait_until("its fate", 30, || {
            Ok(self.drivers[1 - from].receive(&mut got)? || dropped() > before)
        })
        .unwrap();
        got.get(12..) == Some(frame)
    }
}

/// With four prefixes and a search domain, and then the address of its sender.
fn router_advertisement(mac: [u8; 6]) -> Vec<u8> {
    let option = |kind: u8, eighths: u8| {
        [vec![kind, eighths], vec![0; 8 * usize::from(eighths) - 2]].concat()
    };
    let options = [option(3, 4).repeat(4), option(31, 5), vec![1, 1], mac.into()].concat();
    Station::guest(1).ipv6(Station::guest(2), 58, &[&[134][..], &[0; 15], &options].concat())
}

/// Behind `len` bytes of destination options.
fn behind_options(len: usize, protocol: u8, upper: &[u8]) -> Vec<u8> {
    Station::guest(1).ipv6(
        Station::guest(2),
        60,
        &[&destination_options(protocol, len), upper].concat(),
    )
}

fn ports(to: u16) -> Vec<u8> {
    [[9, to].map(u16::to_be_bytes).as_flattened(), &[0, 20, 0, 0, 0, 0, 0, 0, 0x50, 2], &[0; 6]]
        .concat()
}

#[test]
fn a_port_that_is_pinned_to_its_mac_address_sends_any_ordinary_frame() {
    let (mut pair, own) = (Pair::new("port set vm1 weight=1"), Station::guest(1));
    let neighbour_advertisement =
        |mac: [u8; 6]| [&[136][..], &[0; 7], &own.ipv6_address(), &[2, 1], &mac].concat();
    for (what, frame, passes) in [
        ("a long advertisement", router_advertisement(own.0), true),
        ("one for another address", router_advertisement([2; 6]), false),
        ("a redirect", own.ipv6(Station::guest(2), 58, &[&[137][..], &[0; 199]].concat()), true),
        ("ip6gre", behind_options(8, 47, &[0; 300]), true),
        ("ESP", behind_options(200, 50, &[0; 300]), true),
        ("UDP", behind_options(200, 17, &ports(53)), true),
        ("a ping", behind_options(200, 58, &[128, 0, 0, 0, 0, 0, 0, 0]), true),
        (
            "a hidden claim of its own",
            behind_options(200, 58, &neighbour_advertisement(own.0)),
            true,
        ),
        ("a hidden forgery", behind_options(200, 58, &neighbour_advertisement([2; 6])), false),
        ("a chain without an end", behind_options(200, 60, &[]), false),
    ] {
        assert_eq!(pair.passes(0, &frame), passes, "{what}");
    }
}

#[test]
fn a_port_that_is_pinned_to_its_ip_address_hides_nothing_behind_long_headers() {
    let mut pair = Pair::new("port set vm1 ip=2001:2::b");
    for (frame, passes) in [
        (behind_options(200, 17, &ports(53)), true),
        (behind_options(200, 17, &ports(546)), false),
        (behind_options(200, 58, &[&[134][..], &[0; 15]].concat()), false),
    ] {
        assert_eq!(pair.passes(0, &frame), passes, "{frame:?}");
    }
}

#[test]
fn a_filter_finds_the_ports_behind_long_headers() {
    let mut pair = Pair::new("port set vm2 filter=web");
    // Each length puts the end of the head elsewhere.
    for len in (64..=104).step_by(8).chain([256]) {
        for (protocol, port, passes) in
            [(6, 80, true), (6, 81, false), (17, 53, true), (17, 54, false)]
        {
            let frame = behind_options(len, protocol, &ports(port));
            assert_eq!(pair.passes(0, &frame), passes, "{len} bytes before {protocol}/{port}");
        }
    }
    // An error about a packet of the guest's that had long headers.
    let (guest, peer) = (Station::guest(2), Station::guest(1));
    let asked = |port| guest.ipv6(peer, 60, &[destination_options(17, 128), ports(port)].concat());
    let error =
        |port| peer.ipv6(guest, 58, &[&[1, 4, 0, 0, 0, 0, 0, 0], &asked(port)[14..]].concat());
    assert!(pair.passes(1, &asked(99)));
    assert_eq!([99, 98].map(|port| pair.passes(0, &error(port))), [true, false]);
}

#[test]
fn an_option_that_is_changed_while_it_is_read_gets_no_forgery_through() {
    let Pair { drivers: [bad, mut other], bed } = Pair::new("port set vm1 rate=20mbit");
    let (memory, last) = (bad.memory.clone(), bad.transmit_addresses()[2]);
    let honest = router_advertisement(Station::guest(1).0);
    let place = GuestAddress(last.0 + 12 + honest.len() as u64 - 1);
    let _flood = Flood::from_ring(bad, |_| honest.clone(), true).unwrap();
    let (mut got, mut count) = (Vec::new(), 0);
    wait_until("both values to be met often", 50, || {
        (0..200_001).try_for_each(|n| memory.write_obj([1u8, 66][(n + count) % 2], place))?;
        while other.receive(&mut got)? {
            assert!(got[12..] == honest);
            count += 1;
        }
        other.kick()?;
        Ok(count > 1000 && bed.tcps().metric("tcps_drops_total", &["vm1", "forged_mac"])? > 50)
    })
    .unwrap();
}
