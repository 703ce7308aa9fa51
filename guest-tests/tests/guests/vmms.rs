//! What VMMs, and other drivers than Linux's, do to a port.

use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;

use nix::poll::{PollFd, PollFlags, poll};
use tcps_guest_tests::driver::{Driver, OFFLOADS, Setup, Style};
use tcps_guest_tests::frames::Station;
use tcps_guest_tests::*;

use crate::MIB;
use crate::switch::{frame, mac, receive, send};

fn exchange(bed: &Testbed, guest: &dyn Host) {
    let terminated = || bed.tcps().metric("tcps_tcp_terminated_bytes_total", &[]).unwrap();
    let before = terminated();
    transfer(Family::V4, guest, &bed.far, true, 2 * MIB).unwrap();
    transfer(Family::V4, &bed.far, guest, true, 2 * MIB).unwrap();
    assert!(terminated() - before >= 4 * MIB);
}

/// It sends each region once for each queue pair.
#[test]
fn the_distributions_qemu_works_with_two_queues_and_outlasts_a_kill() {
    let mut bed = Testbed::new(Backend::with_port(",queues=2"), Wire::Veth).unwrap();
    let options = QemuOptions { boot: Boot::Alone, reconnects: true, ..Default::default() };
    let _guest = Qemu::boot(&bed, 1, options.with_two_queues()).unwrap();
    wait_until("both queues", 60, || Ok(bed.tcps().ports()?[0]["queues"] == 2)).unwrap();
    let load = Verification::start(&bed.far, (Station::guest(1).1, 7).into(), 8, "").unwrap();
    bed.tcps_mut().end(Signal::SIGKILL).and_then(|_| bed.tcps_mut().start_again()).unwrap();
    bed.tcps().wait_for_port(0, "running").unwrap();
    load.finish().unwrap();
    assert!(!bed.tcps().log().contains("WARN"), "{}", bed.tcps().log());
}

/// The chipset's register decides whether some pages below 1 MiB are RAM. Each change removes the
/// region that has the rings, and adds others.
#[test]
fn the_rings_run_on_when_qemu_10_removes_their_region_and_adds_it_again() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let options = QemuOptions { version: Version::Ten, boot: Boot::Alone, ..Default::default() };
    let guest = Qemu::boot(&bed, 1, options).unwrap();
    let load = Verification::start(&bed.far, (Station::guest(1).1, 7).into(), 2, "").unwrap();
    for value in [0, 17, 0, 17] {
        guest.order("o /w 0xcf8 0x80000058").unwrap();
        guest.order(&format!("o /b 0xcfe {value}")).unwrap();
        assert_eq!(bed.tcps().ports().unwrap()[0]["state"], "running", "{}", bed.tcps().log());
    }
    load.finish().unwrap();
    assert!(!bed.tcps().log().contains("WARN"), "{}", bed.tcps().log());
}

#[test]
fn a_guest_boots_from_the_network_with_ipxe() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let options = QemuOptions { boot: Boot::Network, ..Default::default() };
    let (kernel, initrd, line) = options.kernel(&bed.lab, 1).unwrap();
    fs::create_dir(bed.lab.path("pages")).unwrap();
    let len = [(kernel, "pages/kernel"), (initrd, "pages/initrd")]
        .map(|(from, to)| fs::copy(from, bed.lab.path(to)).unwrap());
    fs::write(
        bed.lab.path("pages/boot.ipxe"),
        format!("#!ipxe\nkernel kernel {line}\ninitrd initrd\nboot\n"),
    )
    .unwrap();
    let _web = serve_files(&bed.far).unwrap();
    let dhcp = "dnsmasq --no-daemon --conf-file=/dev/null --port=0 --interface=eth0 --leasefile-ro --no-ping \
        --dhcp-range=198.18.0.77,198.18.0.77 --dhcp-boot=http://198.18.0.1/boot.ipxe";
    let dhcp = bed.far.spawn(dhcp).unwrap();
    dhcp.wait_for("IP range").unwrap();
    let guest = Qemu::boot(&bed, 1, options).unwrap();
    assert!(
        bed.tcps().metric("tcps_tcp_terminated_bytes_total", &["to_guest"]).unwrap()
            > len[0] + len[1]
    );
    exchange(&bed, &guest);
}

fn cloud_hypervisor() -> (Driver, Testbed) {
    let mut bed = Testbed::without_capture(Backend::TCPS, Wire::Veth).unwrap();
    bed.style = Style::CloudHypervisor;
    (bed.driver(1, OFFLOADS).unwrap(), bed)
}

#[test]
fn a_vmm_that_connects_again_the_moment_tcps_is_killed_is_refused() {
    let (mut driver, mut bed) = cloud_hypervisor();
    for _ in 0..20 {
        let mut gone = [PollFd::new(driver.connection().unwrap(), PollFlags::POLLIN)];
        bed.tcps().process.signal(Signal::SIGKILL).unwrap();
        // Without sleeping, so as to be as quick as can be.
        while poll(&mut gone, 0u8).unwrap() == 0 {}
        let outcome = UnixStream::connect(bed.lab.path("vm1.sock")).map_err(|error| error.kind());
        assert_eq!(outcome.err(), Some(ErrorKind::ConnectionRefused));
        bed.tcps_mut().process.wait().and_then(|_| bed.tcps_mut().start_again()).unwrap();
        driver.reconnect().unwrap();
    }
}

#[test]
fn a_guest_can_have_509_regions_of_memory() {
    let (mut driver, bed) = cloud_hypervisor();
    let (mut other, address) =
        (bed.driver(2, OFFLOADS).unwrap(), |number: u64| (1 << 32) + (number << 13));
    (2..509).for_each(|number| driver.add_region(address(number)).unwrap());
    let sent = frame(mac(2), mac(1), &[], 200);
    driver.file.write_all_at(&sent, driver.file.metadata().unwrap().len() - 4096 + 12).unwrap();
    driver.send_descriptor((address(508), 212, 0, 0)).and_then(|()| driver.kick()).unwrap();
    assert_eq!(receive(&mut other), sent);
    assert!(driver.add_region(address(509)).is_err());
    bed.tcps()
        .wait_for_log("ADD_MEM_REG was refused: a guest can have 509 memory regions")
        .unwrap();
}

#[test]
fn a_port_whose_memory_has_gone_shows_that_and_runs_again_when_it_is_back() {
    let (mut driver, bed) = cloud_hypervisor();
    let (mut other, tcps) = (bed.driver(2, OFFLOADS).unwrap(), bed.tcps());
    let counts = || {
        ["tcps_port_error", "tcps_port_faults_total", "tcps_port_recoveries_total"]
            .map(|name| tcps.metric(name, &["vm1"]).unwrap())
    };
    let sent = frame(mac(2), mac(1), &[], 200);
    (0..2).for_each(|_| driver.set_first_region(false).unwrap());
    send(&mut driver, &sent);
    tcps.wait_for_port(0, "failed").unwrap();
    assert!(tcps.ask("status").unwrap().contains("port vm1: a ring is misaligned or outside"));
    assert_eq!(counts(), [1, 1, 0]);

    (0..2).for_each(|_| driver.set_first_region(true).unwrap());
    assert_eq!((receive(&mut other), counts()), (sent.clone(), [0, 1, 1]));
    tcps.wait_for_log("port vm1: its rings run again").unwrap();

    // A buffer in memory that has yet to be added.
    let address = 1 << 32;
    driver.file.write_all_at(&sent, driver.file.metadata().unwrap().len() - 4096 + 12).unwrap();
    driver.send_descriptor((address, 212, 0, 0)).and_then(|()| driver.kick()).unwrap();
    tcps.wait_for_port(0, "failed").unwrap();
    driver.add_region(address).unwrap();
    assert_eq!((receive(&mut other), counts()), (sent, [0, 2, 2]));
}

#[test]
fn a_reset_under_cloud_hypervisor_that_leaves_the_interface_down_is_no_fault() {
    let (mut driver, bed) = cloud_hypervisor();
    driver.reset_and_stay_down().unwrap();
    // Three of tcps's looks at the rings.
    std::thread::sleep(std::time::Duration::from_millis(1600));
    assert_eq!(bed.tcps().ports().unwrap()[0]["state"], "running", "{}", bed.tcps().log());
}

/// `make test-kvm` has the real one. Here its messages are replayed as its source has them.
#[test]
fn cloud_hypervisors_start_multi_queue_pause_and_reconnection_by_replay() {
    let (lab, host) = (Lab::new().unwrap(), Netns::new().unwrap());
    let mut tcps =
        Tcps::start(&lab, &host, "--port a=a.sock,queues=4 --port b=b.sock --ppe-cpus all")
            .unwrap();
    // The control queue and multi-queue, which it passes on although it handles them itself.
    let setup =
        Setup { features: OFFLOADS | 1 << 17 | 1 << 22, pairs: 4, style: Style::CloudHypervisor };
    let mut cloud = Driver::open(&lab.path("a.sock"), setup).unwrap();
    let mut other = Driver::connect(&lab.path("b.sock"), OFFLOADS).unwrap();
    let (a, b) = (Station::guest(1), Station::guest(2));
    // For each pair of those in use, the source ports of the datagrams that have come.
    let take = |driver: &mut Driver, pairs: usize, count: usize| {
        let (mut ports, mut frame) = (vec![Vec::new(); pairs], Vec::new());
        wait_until("the frames", 30, || {
            for (pair, ports) in ports.iter_mut().enumerate() {
                driver.use_pair(pair)?;
                while driver.receive(&mut frame)? {
                    ports.push(u16::from_be_bytes([frame[46], frame[47]]));
                }
            }
            Ok(ports.concat().len() >= count)
        })
        .map(|()| ports)
        .unwrap()
    };
    let sorted = |ports: Vec<Vec<u16>>| {
        let mut ports = ports.concat();
        ports.sort_unstable();
        ports
    };
    let all: Vec<u16> = (1000..1200).collect();
    let burst = |driver: &mut Driver, from: Station, to| {
        all.iter().for_each(|&port| send(driver, &from.udp(to, [port, 9], 18)))
    };

    // All four pairs are enabled, but the guest uses one.
    burst(&mut cloud, a, b);
    assert_eq!(sorted(take(&mut other, 1, 200)), all);
    burst(&mut other, b, a);
    assert_eq!(sorted(take(&mut cloud, 1, 200)), all);
    take(&mut cloud, 4, 0);
    burst(&mut other, b, a);
    let spread = take(&mut cloud, 4, 200);
    assert!(spread.iter().filter(|ports| !ports.is_empty()).count() > 1 && sorted(spread) == all);

    cloud.set_enabled(false).and_then(|()| tcps.wait_for_port(0, "connected")).unwrap();
    burst(&mut cloud, a, b);
    cloud.set_enabled(true).unwrap();
    assert_eq!(sorted(take(&mut other, 1, 200)), all);

    // It gives the available index as the base, behind which lie frames that no backend has seen.
    tcps.end(Signal::SIGKILL).unwrap();
    burst(&mut cloud, a, b);
    tcps.start_again().and_then(|()| other.reconnect()).and_then(|()| cloud.reconnect()).unwrap();
    assert_eq!(sorted(take(&mut other, 1, 200)), all);
    burst(&mut other, b, a);
    assert_eq!(sorted(take(&mut cloud, 4, 200)), all);
}
