//! Whatever frame GRO can make, or a driver may send, gets through.

use smoltcp::wire::checksum;
use tcps_guest_tests::driver::{Driver, OFFLOADS, PLAIN};
use tcps_guest_tests::frames::{BROADCAST, Station, raw_socket};
use tcps_guest_tests::*;

use crate::MIB;
use crate::switch::send;

const MSS: usize = 1000;
const VXLAN_PORT: u16 = 4789;

fn words(words: &[u16]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_be_bytes()).collect()
}

/// The sum of a pseudo-header.
fn pseudo(addresses: &[u8], protocol: u8, len: usize) -> u16 {
    checksum::combine(&[checksum::data(addresses), protocol.into(), len as u16])
}

fn with_checksum(mut bytes: Vec<u8>, field: usize, start: u16) -> Vec<u8> {
    let sum = !checksum::combine(&[start, checksum::data(&bytes)]);
    bytes[field..field + 2].copy_from_slice(&sum.to_be_bytes());
    bytes
}

fn addresses(is_v6: bool) -> Vec<u8> {
    let one = |last: u8| match is_v6 {
        true => words(&[0x2001, 2, 0, 0, 0, 0, 0, last.into()]),
        false => vec![198, 18, 0, last],
    };
    [one(1), one(11)].concat()
}

/// `number` is IPv4's identification.
fn ip(is_v6: bool, number: usize, protocol: u8, payload: &[u8]) -> Vec<u8> {
    let (len, protocol) = (payload.len() as u16, u16::from(protocol));
    let start = match is_v6 {
        true => words(&[0x6000, 0, len, protocol << 8 | 64]),
        false => words(&[0x4500, 20 + len, number as u16, 0x4000, 64 << 8 | protocol, 0]),
    };
    let header = [start, addresses(is_v6)].concat();
    [&if is_v6 { header } else { with_checksum(header, 10, 0) }, payload].concat()
}

fn ether_type(is_v6: bool) -> u16 {
    if is_v6 { 0x86dd } else { 0x0800 }
}

fn ethernet(is_v6: bool, packet: &[u8]) -> Vec<u8> {
    [&Station::guest(1).0[..], &Station::FAR.0, &words(&[ether_type(is_v6)]), packet].concat()
}

/// So many segments' worth from segment `number` on, with its checksum field at zero.
fn unsummed(number: usize, count: usize) -> Vec<u8> {
    let seq = number * MSS;
    let header = words(&[80, 9, (seq >> 16) as u16, seq as u16, 0, 1, 0x5010, 1000, 0, 0]);
    header.into_iter().chain((seq..seq + count * MSS).map(|at| (at % 251) as u8)).collect()
}

fn segment(is_v6: bool, number: usize) -> Vec<u8> {
    with_checksum(unsummed(number, 1), 16, pseudo(&addresses(is_v6), 6, 20 + MSS))
}

#[derive(Clone, Copy, Debug)]
enum Tunnel {
    IpInIp,
    Gre,
    /// With a checksum, a key, and Ethernet inside.
    FullGre,
    Vxlan {
        has_checksum: bool,
    },
}

fn tunnelled(tunnel: Tunnel, [outer, inner]: [bool; 2], number: usize) -> Vec<u8> {
    let packet = ip(inner, number, 6, &segment(inner, number));
    let (protocol, payload) = match tunnel {
        Tunnel::IpInIp => (if inner { 41 } else { 4 }, packet),
        Tunnel::Gre => (47, [words(&[0, ether_type(inner)]), packet].concat()),
        Tunnel::FullGre => {
            let bytes = [words(&[0xa000, 0x6558, 0, 0, 0, 7]), ethernet(inner, &packet)].concat();
            (47, with_checksum(bytes, 4, 0))
        }
        Tunnel::Vxlan { has_checksum } => {
            let len = 30 + packet.len();
            let header = words(&[50_000, VXLAN_PORT, len as u16, 0, 0x0800, 0, 0, 0x0700]);
            let bytes = [header, ethernet(inner, &packet)].concat();
            let sum = pseudo(&addresses(outer), 17, len);
            (17, if has_checksum { with_checksum(bytes, 6, sum) } else { bytes })
        }
    };
    ethernet(outer, &ip(outer, 100 + number, protocol, &payload))
}

/// Its uplink waits for more frames to merge, as a busy NIC would.
fn merging_bed(prepare: &str) -> Testbed {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    let wait = "mount -t sysfs none /sys; echo 20000000 >/sys/class/net/uplink/gro_flush_timeout";
    bed.host.sh(&format!("unshare --mount sh -ec '{wait}'; {prepare}")).unwrap();
    bed.start("--uplink uplink --port vm1=vm1.sock --port vm2=vm2.sock").unwrap();
    bed
}

fn listening(bed: &Testbed, index: u8, features: u64) -> Driver {
    let mut driver = bed.driver(index, features).unwrap();
    send(&mut driver, &Station::guest(index).arp(BROADCAST, [198, 18, 0, 99].into()));
    wait_until("tcps to learn the address", 30, || driver.is_idle()).unwrap();
    driver
}

/// The next frames that are as long as a segment, without their virtio headers.
fn take(driver: &mut Driver, count: usize) -> Vec<Vec<u8>> {
    let (mut frames, mut frame) = (Vec::new(), Vec::new());
    let outcome = wait_until("the frames", 10, || {
        while driver.receive(&mut frame)? {
            frames.extend((frame.len() > MSS).then(|| frame[12..].to_vec()));
        }
        driver.kick().map(|()| frames.len() >= count)
    });
    assert!(outcome.is_ok(), "{} of {count} frames have come", frames.len());
    frames
}

/// They are sent until GRO has made frames of more than `least` of them, on average.
fn assert_arrive_as_sent(bed: &Testbed, driver: &mut Driver, frames: &[Vec<u8>], least: usize) {
    let socket = raw_socket(&bed.far.namespace).unwrap();
    let received = || bed.tcps().metric("tcps_uplink_frames_total", &["from_wire"]).unwrap();
    wait_until("GRO to merge them", 30, || {
        let before = received();
        frames.iter().try_for_each(|frame| socket.send(frame).map(drop))?;
        assert!(take(driver, frames.len()) == frames, "{:02x?}", &frames[0][..100]);
        Ok((received() - before) as usize * least < frames.len())
    })
    .unwrap();
}

#[test]
fn segments_that_gro_merges_inside_a_tunnel_reach_the_guest_as_they_were_sent() {
    // GRO looks into UDP only where the host has a tunnel on that port.
    let bed =
        merging_bed(&format!("ip link add tunnel up type vxlan dstport {VXLAN_PORT} external"));
    let mut driver = listening(&bed, 1, OFFLOADS);
    let vxlan = Tunnel::Vxlan { has_checksum: true };
    for tunnel in [Tunnel::IpInIp, Tunnel::Gre, Tunnel::FullGre, vxlan] {
        for families in [[false, false], [false, true], [true, false], [true, true]] {
            println!("{tunnel:?}, {families:?}");
            let frames: Vec<_> =
                (0..20).map(|number| tunnelled(tunnel, families, number)).collect();
            assert_arrive_as_sent(&bed, &mut driver, &frames, 2);
        }
    }
    let tunnel = Tunnel::Vxlan { has_checksum: false };
    let frames: Vec<_> = (0..20).map(|number| tunnelled(tunnel, [false; 2], number)).collect();
    assert_arrive_as_sent(&bed, &mut driver, &frames, 0);
}

#[test]
fn segments_that_gro_keeps_as_a_list_reach_the_guest_from_a_tunnel_too() {
    let bed = merging_bed("ethtool -K uplink rx-gro-list on");
    let mut driver = listening(&bed, 1, OFFLOADS);
    for tunnel in [Tunnel::IpInIp, Tunnel::Gre] {
        let frames: Vec<_> = (0..20).map(|number| tunnelled(tunnel, [false; 2], number)).collect();
        assert_arrive_as_sent(&bed, &mut driver, &frames, 2);
    }
}

#[test]
fn segments_that_gro_merges_beyond_64_kb_all_reach_the_guest() {
    let bed = merging_bed("ip link set dev uplink gro_max_size 196608");
    let (mut driver, inside) =
        (listening(&bed, 1, PLAIN), capture::Capture::start(&bed.lab, &bed.host).unwrap());
    // Some kernels merge that far only with room for a jumbo header in front. A raw socket leaves that
    // room while its interface shares a bridge with a tunnel.
    let share = "ip link add room type bridge; ip link set eth0 master room
        ip link add tunnel master room type vxlan id 1 dstport 4789";
    bed.far.run(share).unwrap();
    // The first count makes a frame that is too long for IP, and still fits in a slot of the ring.
    let has_no_length = |frame: &Vec<u8>| frame[12..14] == [0x86, 0xdd] && frame[18..20] == [0, 0];
    // On a busy machine, GRO may give up waiting before a frame has grown that far.
    wait_until("a frame beyond 64 KB", 60, || {
        for count in [66, 100, 190] {
            let frame = |number| ethernet(true, &ip(true, 0, 6, &segment(true, number)));
            assert_arrive_as_sent(
                &bed,
                &mut driver,
                &(0..count).map(frame).collect::<Vec<_>>(),
                20,
            );
        }
        Ok(inside.frames().iter().any(has_no_length))
    })
    .unwrap();
    for tunnel in [Tunnel::IpInIp, Tunnel::FullGre] {
        let frames: Vec<_> = (0..100).map(|number| tunnelled(tunnel, [true; 2], number)).collect();
        assert_arrive_as_sent(&bed, &mut driver, &frames, 20);
    }

    drop(driver);
    bed.far.run("ip link del room").unwrap();
    let guest = bed.guest(1).unwrap();
    bed.host.sh("unshare --mount sh -ec 'mount -t sysfs none /sys; echo 200000 >/sys/class/net/uplink/gro_flush_timeout'").unwrap();
    transfer(Family::V6, &bed.far, &*guest, true, 16 * MIB).unwrap();
    let drops = &bed.tcps().status().unwrap()["uplinks"][0]["drops"];
    assert_eq!(
        [&drops["too_long"], &drops["bad_offload"]].map(|it| it.as_u64().unwrap_or(0)),
        [0; 2]
    );
}

/// With a segment routing header (RFC 8754), whose last address is the one that TCP's sum covers.
fn source_routed(hops: u8, tcp: &[u8]) -> Vec<u8> {
    let header =
        [&[6, 2 * hops, 4, hops - 1, hops - 1, 0, 0, 0][..], &vec![7; 16 * usize::from(hops)], tcp]
            .concat();
    ethernet(true, &ip(true, 0, 43, &header))
}

#[test]
fn a_large_frame_with_an_urgent_pointer_is_cut_so_that_each_piece_points_at_the_same_byte() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let (mut receiver, mut sender) =
        (listening(&bed, 1, OFFLOADS), bed.driver(2, OFFLOADS).unwrap());
    let mut tcp = unsummed(0, 4);
    let sum = pseudo(&addresses(false), 6, tcp.len());
    tcp[13] |= 0x20;
    tcp[16..20].copy_from_slice(&words(&[sum, 2500]));
    let header = [0x0101, 54, MSS as u16, 34, 16, 0].map(u16::to_le_bytes);
    let frame = ethernet(false, &ip(false, 0, 6, &tcp));
    sender.send(&[header.as_flattened(), &frame].concat()).unwrap();
    sender.kick().unwrap();
    let pointer = |piece: &Vec<u8>| {
        (piece[47] & 0x20 != 0).then(|| u16::from_be_bytes([piece[52], piece[53]]))
    };
    let pointers: Vec<_> = take(&mut receiver, 4).iter().map(pointer).collect();
    assert_eq!(pointers, [Some(2500), Some(1500), Some(500), None]);
}

#[test]
fn a_large_frame_with_long_headers_is_cut_with_the_right_checksums() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    bed.tcps().ask("port set vm2 ip=2001:2::1").unwrap();
    let (mut receiver, mut sender) = (listening(&bed, 1, PLAIN), bed.driver(2, OFFLOADS).unwrap());
    let ends = [&addresses(true)[..16], &[7; 16]].concat();
    for hops in [1, 4, 20] {
        let mut tcp = unsummed(0, 10);
        let sum = pseudo(&ends, 6, tcp.len());
        tcp[16..18].copy_from_slice(&sum.to_be_bytes());
        let start = 62 + 16 * u16::from(hops);
        let header = [0x0401, start + 20, MSS as u16, start, 16, 0].map(u16::to_le_bytes);
        sender.send(&[header.as_flattened(), &source_routed(hops, &tcp)].concat()).unwrap();
        sender.kick().unwrap();
        let piece = |number| {
            source_routed(hops, &with_checksum(unsummed(number, 1), 16, pseudo(&ends, 6, 20 + MSS)))
        };
        assert!(take(&mut receiver, 10) == (0..10).map(piece).collect::<Vec<_>>(), "{hops} hops");
    }
}

#[test]
fn a_guest_with_an_xdp_program_goes_on_with_tcp_and_udp() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let (guest, neighbour) =
        (Qemu::boot(&bed, 1, QemuOptions::default()).unwrap(), bed.guest(2).unwrap());
    let load = Verification::between(&bed.far, &guest, 2).unwrap();
    // A tcps without guests has an XDP program that passes everything.
    let run = format!(
        "'{}' run --uplink eth0,mode=xdp --buffer-mib 8 --no-state",
        built("tcps").unwrap().display()
    );
    let program = guest.spawn(&format!("{run} & echo $! >/run/pid; wait $!")).unwrap();
    program.wait_for("native").unwrap();

    transfer(Family::V4, &bed.far, &guest, true, 2 * MIB).unwrap();
    bed.tcps().wait_for_log("port vm1: its guest drops large frames").unwrap();
    transfer(Family::V6, &*neighbour, &guest, true, 2 * MIB).unwrap();
    let datagrams =
        || guest.run("grep ^Udp: /proc/net/snmp | tail -n 1 | cut -d ' ' -f 3").unwrap();
    assert_eq!(datagrams(), "0\n");
    neighbour.run("bash -c 'echo hello >/dev/udp/198.18.0.11/9'").unwrap();
    wait_until("the datagram", 30, || Ok(datagrams() == "1\n")).unwrap();

    guest.run("kill $(cat /run/pid)").and_then(|_| program.finish()).unwrap();
    wait_until("large frames again", 120, || {
        Ok(bed.tcps().log().contains("takes large frames again"))
    })
    .unwrap();
    load.finish().unwrap();
}

#[test]
fn with_large_frames_off_a_guest_gets_none() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let (guest, neighbour) = (bed.guest(1).unwrap(), bed.guest(2).unwrap());
    for setting in ["on", "off"] {
        bed.tcps().ask(&format!("port set vm1 large-frames={setting}")).unwrap();
        for sender in [&bed.far, &*neighbour] {
            let inside = capture::Capture::start(&bed.lab, &guest.namespace).unwrap();
            transfer(Family::V4, sender, &*guest, true, MIB).unwrap();
            let longest = inside.segments().iter().map(|segment| segment.len).max().unwrap();
            assert_eq!(longest > 1500, setting == "on", "{longest}");
        }
    }
}
