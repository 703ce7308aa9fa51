//! The ways to reach a NIC, and what happens to one while tcps runs.

use tcps_guest_tests::*;

use crate::MIB;

fn bed_with(prepare: &str, uplink: &str) -> Testbed {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    // As on a real wire, checksums are finished.
    bed.far.run("ethtool -K eth0 tx off").unwrap();
    bed.host.sh(prepare).unwrap();
    bed.start(&format!("--uplink {uplink} --port vm1=vm1.sock --port vm2=vm2.sock")).unwrap();
    bed
}

fn assert_terminated_both_ways(bed: &Testbed, guest: &dyn Host, far: &dyn Host) {
    let terminated = || bed.tcps().metric("tcps_tcp_terminated_bytes_total", &[]).unwrap();
    let before = terminated();
    transfer(Family::V4, guest, far, true, 4 * MIB).unwrap();
    transfer(Family::V6, far, guest, true, 4 * MIB).unwrap();
    assert_eq!(terminated() - before, 8 * MIB);
}

fn uplink(bed: &Testbed) -> serde_json::Value {
    bed.tcps().status().unwrap()["uplinks"][0].clone()
}

#[test]
fn xdp_takes_only_the_guests_frames_and_leaves_the_nic_as_it_was() {
    let state = |bed: &Testbed| bed.host.sh("ip -d link show uplink; ethtool -k uplink").unwrap();
    let mut bed = bed_with("ip addr add 198.18.0.2/24 dev uplink", "uplink");
    assert_eq!(uplink(&bed)["mode"], "packet");
    bed.tcps_mut().end(Signal::SIGTERM).unwrap();
    let (before, host) = (state(&bed), NamespaceHost::new(&bed.lab, bed.host.clone(), 2));

    bed.start("--uplink uplink,mode=xdp --port vm1=vm1.sock --port vm2=vm2.sock --ppe-cpus all")
        .unwrap();
    assert_eq!(uplink(&bed)["mode"], "xdp");
    let reason = uplink(&bed)["reason"].to_string();
    assert!(reason.contains("as asked; native, copying, queues: 1; busy polling"), "{reason}");
    let seen_by_host = capture::Capture::start(&bed.lab, &bed.host).unwrap();
    let guests = [1, 2].map(|index| bed.guest(index).unwrap());
    guests.iter().for_each(|guest| assert_terminated_both_ways(&bed, &**guest, &bed.far));
    assert!(
        seen_by_host
            .frames()
            .iter()
            .filter(|frame| frame[..5] == frames::Station::guest(1).0[..5])
            .count()
            < 50
    );
    transfer(Family::V4, &bed.far, &host, true, MIB).unwrap();
    assert!(state(&bed).contains("xdp") && bed.tcps_mut().end(Signal::SIGTERM).unwrap().success());
    assert_eq!(state(&bed), before);

    bed.tcps_mut().start_again().unwrap();
    bed.tcps_mut().end(Signal::SIGKILL).unwrap();
    transfer(Family::V4, &bed.far, &host, true, MIB).unwrap();
    wait_until("the program to go", 30, || Ok(!state(&bed).contains("xdp"))).unwrap();
}

#[test]
fn checksums_that_xdp_leaves_to_the_kernel_are_right() {
    // The kernel then finishes them in software, and the far host checks them.
    let bed = bed_with("ethtool -K uplink tx off", "uplink,mode=xdp");
    bed.far.run("ethtool -K eth0 rx off").unwrap();
    assert_terminated_both_ways(&bed, &*bed.guest(1).unwrap(), &bed.far);
    assert_eq!(
        bed.far.run("nstat -asz TcpInCsumErrors | awk '/^Tcp/ { print $2 }'").unwrap(),
        "0\n"
    );
}

#[test]
fn xdp_works_on_virtual_devices_whose_frames_are_unfinished() {
    // Below the second device, GRO makes frames that are too large for AF_XDP.
    for (prepare, name) in [
        ("", "uplink"),
        ("ip link add br0 up type bridge mcast_snooping 0; ip link set uplink master br0", "br0"),
    ] {
        let bed = bed_with(prepare, &format!("{name},mode=xdp"));
        bed.far.run("ethtool -K eth0 tx on").unwrap();
        assert_terminated_both_ways(&bed, &*bed.guest(1).unwrap(), &bed.far);
    }
}

#[test]
fn a_macvlan_in_passthru_mode_serves_the_guests_and_keeps_the_hosts_frames_from_them() {
    for mode in ["packet", "xdp"] {
        let prepare = "ip link add link uplink name own up type macvlan mode passthru; ip addr add 198.18.0.2/24 dev own";
        let bed = bed_with(prepare, &format!("own,mode={mode}"));
        let guest = bed.guest(1).unwrap();
        assert_terminated_both_ways(&bed, &*guest, &bed.far);
        let inside = capture::Capture::start(&bed.lab, &guest.namespace).unwrap();
        transfer(
            Family::V4,
            &bed.far,
            &NamespaceHost::new(&bed.lab, bed.host.clone(), 2),
            true,
            MIB,
        )
        .unwrap();
        assert!(inside.segments().iter().all(|segment| segment.len == 0));
    }
}

#[test]
fn a_tap_in_a_bridge_carries_guests_and_lets_the_host_reach_them() {
    let bridge = "ip link add br0 up type bridge mcast_snooping 0; ip link set uplink master br0; ip addr add 198.18.0.2/24 dev br0";
    let mut bed = bed_with(bridge, "tap0,mode=tap,bridge=br0");
    let guest = bed.guest(1).unwrap();
    assert_terminated_both_ways(&bed, &*guest, &bed.far);
    transfer(Family::V4, &NamespaceHost::new(&bed.lab, bed.host.clone(), 2), &*guest, true, MIB)
        .unwrap();
    bed.tcps_mut().end(Signal::SIGTERM).unwrap();
    assert!(bed.host.sh("ip link show tap0").is_err());
}

#[test]
fn jumbo_frames_pass_once_the_mtu_is_raised_and_not_after_it_is_lowered() {
    for mode in ["packet", "xdp"] {
        let bed = bed_with("", &format!("uplink,mode={mode}"));
        let guest = bed.guest(1).unwrap();
        let set_mtu = |mtu: u32| {
            bed.host.sh(&format!("ip link set uplink mtu {mtu}")).unwrap();
            wait_until("tcps to follow", 30, || {
                Ok(uplink(&bed)["mtu"] == mtu && uplink(&bed)["mode"] == "packet")
            })
            .unwrap();
        };
        set_mtu(9000);
        [&*guest, &bed.far]
            .iter()
            .for_each(|host| drop(host.run("ip link set eth0 mtu 9000").unwrap()));
        assert_terminated_both_ways(&bed, &*guest, &bed.far);
        let ping = "ping -M do -c 1 -W 1 -s 8972 198.18.0.1";
        guest.run(ping).unwrap();
        set_mtu(4000);
        assert!(guest.run(ping).is_err());
        assert_eq!(bed.tcps().ports().unwrap()[0]["drops"]["too_long"], 1);
    }
}

#[test]
fn an_uplink_that_is_removed_is_opened_again_when_it_comes_back() {
    for mode in ["packet", "xdp"] {
        let bed = bed_with("", &format!("uplink,mode={mode}"));
        let guest = bed.guest(1).unwrap();
        let load = Verification::between(&*guest, &bed.far, 4).unwrap();
        let away = Netns::new().unwrap();
        bed.host.sh(&format!("ip link set uplink netns {}", away.path())).unwrap();
        wait_until("tcps to notice", 30, || Ok(uplink(&bed)["mode"] == "none")).unwrap();
        assert_eq!(bed.tcps().metric("tcps_uplink_up", &[]).unwrap(), 0);
        away.sh(&format!("ip link set uplink netns {} up", bed.host.path())).unwrap();
        bed.tcps().wait_for_log(&format!("open again, in mode {mode}")).unwrap();
        load.finish().unwrap();
    }
}

#[test]
fn two_uplinks_serve_a_network_each_and_do_not_join_them() {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    let second = NamespaceHost::new(&bed.lab, Netns::new().unwrap(), 3);
    bed.host.connect("second", &second.namespace, "eth0").unwrap();
    bed.host.sh("ip link set second up").and_then(|_| second.configure()).unwrap();
    bed.start("--uplink uplink --uplink second --port vm1=vm1.sock").unwrap();
    let (guest, heard) =
        (bed.guest(1).unwrap(), capture::Capture::start(&bed.lab, &second.namespace).unwrap());
    [&bed.far, &second].iter().for_each(|&far| assert_terminated_both_ways(&bed, &*guest, far));
    assert!(bed.far.run("ping -c 1 -W 1 198.18.0.3").is_err());
    assert!(heard.frames().iter().all(|frame| frame[6..12] != frames::Station::FAR.0));
    assert!(
        bed.tcps().metric("tcps_uplink_bytes_total", &["second", "to_wire"]).unwrap() > 4 * MIB
    );
}

#[test]
fn two_uplinks_on_one_network_make_no_loop() {
    let lan = "ip link add br0 up type bridge mcast_snooping 0; ip link set uplink master br0
        for name in one two; do ip link add $name up type veth peer name lan-$name; ip link set lan-$name master br0 up; done";
    let bed = bed_with(lan, "one --uplink two");
    let guest = bed.guest(1).unwrap();
    assert_terminated_both_ways(&bed, &*guest, &bed.far);
    assert!(bed.tcps().metric("tcps_drops_total", &["uplink", "looped"]).unwrap() > 0);
    let frames = || bed.tcps().metric("tcps_uplink_frames_total", &[]).unwrap();
    let before = frames();
    assert!(guest.run("ping -c 1 -W 1 198.18.0.77").is_err());
    assert!(frames() - before < 100);
}

#[test]
fn thousands_of_small_frames_wait_for_a_busy_ppe_and_keep_their_order_among_large_ones() {
    let bed = bed_with("ip link set uplink mtu 9000", "uplink");
    let (guest, to) = (bed.guest(1).unwrap(), frames::Station::guest(1));
    for host in [&*guest, &bed.far] {
        host.run("ip link set eth0 mtu 9000").unwrap();
    }
    transfer(Family::V4, &*guest, &bed.far, true, 1).unwrap();
    let socket = guest.namespace.enter(|| Ok(std::net::UdpSocket::bind((to.1, 2000))?)).unwrap();
    socket.set_read_timeout(Some(std::time::Duration::from_secs(30))).unwrap();
    let wire = frames::raw_socket(&bed.far.namespace).unwrap();
    let send = |port, len| wire.send(&frames::Station::FAR.udp(to, [9, port], len)).unwrap();
    let lens = [10, 3000, 3001, 11, 1558, 1559, 12, 13, 8000, 14];

    bed.tcps().process.stop().unwrap();
    lens.iter().for_each(|&len| _ = send(2000, len));
    (0..4000).for_each(|_| _ = send(3000, 20));
    bed.tcps().process.signal(Signal::SIGCONT).unwrap();
    assert_eq!(lens.map(|_| socket.recv(&mut [0; 9000]).unwrap() as u16), lens);
    assert_eq!(bed.tcps().metric("tcps_drops_total", &["overrun"]).unwrap(), 0);
}
