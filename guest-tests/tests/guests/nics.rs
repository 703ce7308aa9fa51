//! tcps on Linux's own drivers: a QEMU machine with an emulated NIC is the VM host.

use std::fs;

use smoltcp::wire::checksum;
use tcps_guest_tests::frames::{Station, destination_options};
use tcps_guest_tests::*;

use crate::MIB;
use crate::sockets::{any, count, udp};

/// A large frame of TCP behind its virtio header.
fn large_frame(from: Station, payload: usize, segment: u16) -> Vec<u8> {
    let tcp = &from.tcp(Station::FAR, [9, 9], 1, 0x10)[34..];
    let [low, high] = segment.to_le_bytes();
    let header = [1, 1, 54, 0, low, high, 34, 0, 16, 0, 0, 0];
    [&header[..], &from.ip(Station::FAR, 6, 0, &[tcp, &vec![0; payload]].concat())].concat()
}

/// A datagram whose checksum is still to be finished, at byte 316.
fn deep_checksum(from: Station) -> Vec<u8> {
    let addresses = [from, Station::FAR].map(Station::ipv6_address);
    let pseudo = checksum::data(&[addresses.as_flattened(), &[0, 16, 0, 17]].concat());
    let udp = [9, 7000, 16, pseudo, 1, 2, 3, 4].map(u16::to_be_bytes);
    let packet = [&destination_options(17, 256), udp.as_flattened()].concat();
    [&[1, 0, 0, 0, 0, 0, 54, 1, 6, 0, 0, 0][..], &from.ipv6(Station::FAR, 60, &packet)].concat()
}

/// The frames that would hang the NIC, or that it would get wrong, with its smallest ring.
fn assert_limits_hold(bed: &Testbed, machine: &Qemu, guest: &dyn Host) {
    machine.run("ethtool -G eth0 tx 48; until ping -c 1 -W 1 198.18.0.1; do :; done").unwrap();
    // The change takes the link down, and e1000 resets the NIC if it then finds a frame in its ring.
    machine.run("dmesg -c").unwrap();
    let (from, listener) = (Station::guest(7), udp(&bed.far, any(Family::V6, 7000)));
    let sizes = [(65_000, 100), (64 * 127, 127), (32 * 127, 127), (64 * 1000, 1000)];
    let sizes = [&sizes[..], &[(32 * 1023, 1023), (63 * 1024, 1024), (0, 8)]].concat();
    let frames = sizes.iter().map(|&(payload, segment)| large_frame(from, payload, segment));
    for (number, frame) in frames.chain([deep_checksum(from)]).enumerate() {
        fs::write(bed.lab.path(&format!("frame{number}")), frame).unwrap();
    }
    // At first the emulator can be so slow that the uplink counts as stalled, and frames are dropped.
    wait_until("all segments of one burst", 120, || {
        let wire = capture::Capture::start(&bed.lab, &bed.far.namespace)?;
        machine.run("\"$LOAD\" inject /run/raw.sock frame?")?;
        let arrived = || {
            let segments = wire.segments().into_iter();
            segments
                .filter(|it| it.from_guest && it.tcp.dst_port() == 9)
                .map(|it| it.len)
                .sum::<usize>()
        };
        let all: usize = sizes.iter().map(|it| it.0).sum();
        Ok(wait_until("the segments", 10, || Ok(all == arrived())).is_ok())
    })
    .unwrap();
    assert_ne!(count(&listener, 1), 0);

    // The large frames that tcps makes itself.
    let talk =
        converse(Family::V4, (guest, "send=500000 shutdown recv"), (&bed.far, "mss=100 recv"));
    assert!(talk.unwrap().finish().unwrap()[1].contains(&pattern::expected(500_000)));
    let log = machine.run("dmesg").unwrap();
    assert!(!log.contains("Reset adapter") && !log.contains("Hang"), "{log}");
}

#[test]
fn no_large_frame_has_more_segments_than_its_nic_says_that_it_takes() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    bed.host.sh("ethtool -K uplink tso on gso on; ip link set uplink gso_max_segs 4").unwrap();
    bed.far.run("ethtool -K eth0 gro off").unwrap();
    let guest = bed.guest(1).unwrap();
    for offload in ["on", "off"] {
        bed.tcps().ask(&format!("port set vm1 offload={offload}")).unwrap();
        wait_until("the limit to be kept", 30, || {
            let wire = capture::Capture::start(&bed.lab, &bed.far.namespace)?;
            transfer(Family::V4, &*guest, &bed.far, true, 4 * MIB)?;
            let longest = wire.segments().iter().map(|segment| segment.len).max();
            Ok(longest <= Some(4 * 1448) && (offload == "off" || longest == Some(4 * 1448)))
        })
        .unwrap();
    }
}

fn assert_works(model: &'static str, driver: &str, xdp: &str) {
    let bed = Testbed::new(Backend::Bridge, Wire::Veth).unwrap();
    // QEMU 7.2 has no igb, and its e1000e does not tell the driver of a lost link.
    let options = QemuOptions {
        version: if ["igb", "e1000e"].contains(&model) { Version::Ten } else { Version::Installed },
        model,
        configured: false,
        ..Default::default()
    };
    let machine = Qemu::boot(&bed, 1, options).unwrap();
    [driver, "tun"].iter().for_each(|module| machine.load_module(module).unwrap());
    machine.configure().unwrap();
    let (guest, tcps) = (NestedGuest(&machine), format!("'{}'", built("tcps").unwrap().display()));
    let status = |command: &str| {
        serde_json::from_str::<serde_json::Value>(
            &machine.run(&format!("{tcps} {command} --json")).unwrap(),
        )
        .unwrap()
    };
    let wait_for_link = |up: bool| {
        wait_until("the link", 60, || Ok(status("status")["uplinks"][0]["up"] == up)).unwrap()
    };

    for mode in ["packet", "xdp"] {
        let limits = "--buffer-mib 32 --max-flows 1024 --seccomp kill";
        let run = format!(
            "{tcps} run --uplink eth0,mode={mode} --port g=/run/g.sock --port raw=/run/raw.sock {limits} & echo $! >/run/pid; wait $!"
        );
        let backend = machine.spawn(&run).unwrap();
        backend.wait_for("running").unwrap();
        if mode == "packet" {
            guest.attach("/run/g.sock").unwrap();
        } else {
            assert!(backend.output().contains(xdp), "{}", backend.output());
        }
        wait_for_link(true);
        wait_until("the guest", 60, || Ok(status("ports")[0]["state"] == "running")).unwrap();

        transfer(Family::V4, &guest, &bed.far, true, 2 * MIB).unwrap();
        transfer(Family::V6, &bed.far, &guest, true, 2 * MIB).unwrap();
        let terminated = &status("ports")[0]["terminated_bytes"];
        assert_eq!([&terminated["from_guest"], &terminated["to_guest"]], [2 * MIB; 2], "{mode}");
        transfer(Family::V4, &bed.far, &machine, true, MIB / 4).unwrap();

        if mode == "packet" {
            assert_limits_hold(&bed, &machine, &guest);
        }

        let load = Verification::between(&bed.far, &guest, 2).unwrap();
        machine.order("set_link nic off").unwrap();
        std::thread::sleep(std::time::Duration::from_secs(5));
        wait_for_link(false);
        machine.order("set_link nic on").unwrap();
        load.finish().unwrap();
        machine.run("kill $(cat /run/pid)").unwrap();
        backend.finish().unwrap();
    }
}

#[test]
fn igb() {
    assert_works("igb", "igb", "native, copying");
}

#[test]
fn e1000() {
    assert_works("e1000", "e1000", "generic, copying");
}

#[test]
fn e1000e() {
    assert_works("e1000e", "e1000e", "generic, copying");
}

#[test]
fn e1000_82544gc() {
    assert_works("e1000-82544gc", "e1000", "generic, copying");
}
