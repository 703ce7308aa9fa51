//! A guest that moves between two hosts, pauses, or is saved to a file.

use tcps_guest_tests::frames::Station;
use tcps_guest_tests::two_hosts::{CONNECTIONS, Hosts, wait_for_status};
use tcps_guest_tests::*;

#[test]
fn a_guest_migrates_back_and_forth_ten_times_during_transfers() {
    let hosts = Hosts::start();
    let (mut guest, mut loads) =
        (hosts.boot(QemuOptions { version: Version::Ten, ..Default::default() }), Vec::new());
    for round in 0..10 {
        // A connection that has moved is switched, so each move gets some that are terminated too.
        loads.push(hosts.load(round % 2));
        guest = hosts.migrate(guest, 1 - round % 2);
    }
    loads.into_iter().for_each(|load| load.finish().unwrap());
    let logs = hosts.tcps.each_ref().map(Tcps::log).concat();
    assert!(!logs.contains("WARN") && logs.contains("a migration has begun"), "{logs}");
}

#[test]
fn a_guest_that_is_owed_bytes_migrates_as_under_cloud_hypervisor() {
    let mut hosts = Hosts::start();
    hosts.bed.style = driver::Style::CloudHypervisor;
    let guest = hosts.bed.guest(1).unwrap();
    let talk =
        converse(Family::V4, (&hosts.bed.far, "send=30000000 shutdown recv"), (&*guest, "recv"));
    let held = || hosts.tcps[0].status().unwrap()["buffer_bytes"]["used"].as_u64().unwrap();
    wait_until("traffic", 60, || {
        Ok(hosts.tcps[0].metric("tcps_tcp_terminated_bytes_total", &[])? > 3_000_000)
    })
    .unwrap();
    guest.set_paused(true);
    hosts.tcps[0].ask("port set vm-000101 rate=1mbit").unwrap();
    wait_until("bytes to be owed", 60, || Ok(held() > 0)).unwrap();
    guest.migrate(hosts.labs[1].path("vm1.sock")).unwrap();
    hosts.tcps[1].wait_for_port(0, "running").unwrap();
    guest.set_paused(false);
    topology::announce(&guest).unwrap();
    let received = talk.unwrap().server.finish_within(60).unwrap();
    assert!(received.contains(&pattern::expected(30_000_000)), "{received}");
}

/// As `virsh migrate` without `--live` does it. The device has stopped, so tcps sees no migration.
#[test]
fn a_guest_that_migrates_while_it_is_paused_gets_what_it_is_owed() {
    let hosts = Hosts::start();
    let guest = hosts.boot(QemuOptions { version: Version::Ten, ..Default::default() });
    let (load, source) = (hosts.load(0), &hosts.tcps[0]);
    source.ask("port set vm-000101 rate=2mbit").unwrap();
    wait_until("a backlog", 60, || {
        Ok(source
            .flows("")?
            .iter()
            .any(|flow| flow["held_bytes"]["to_guest"].as_u64() > Some(50_000)))
    })
    .unwrap();
    guest.order("stop").unwrap();
    let twin = guest.twin(&hosts.labs[1].path("vm1.sock"), "unix:move").unwrap();
    wait_for_status(&twin, "info status", "inmigrate");
    guest.order("migrate -d unix:move").unwrap();
    wait_for_status(&guest, "info migrate", "completed");
    drop(guest);
    assert!(source.metric("tcps_port_buffer_bytes", &[]).unwrap() > 0);

    let domain =
        "<domain><name>vm</name><devices><interface type='vhostuser'><source path='vm1.sock'/>
        <mac address='02:00:00:00:01:01'/></interface></devices></domain>";
    std::fs::write(hosts.bed.lab.path("vm.xml"), domain).unwrap();
    let hook = "libvirt-hook --control control.sock -- vm release end migrated <vm.xml";
    hosts.bed.far.run(&format!("'{}' {hook}", built("tcps").unwrap().display())).unwrap();
    assert_eq!(source.ports().unwrap(), serde_json::json!([]));
    wait_until("its state to load", 120, || Ok(!twin.order("info status")?.contains("inmigrate")))
        .unwrap();
    twin.order("cont").unwrap();
    load.finish().unwrap();
}

#[test]
fn a_guest_that_cannot_announce_itself_is_announced() {
    let hosts = Hosts::start();
    let guest = hosts.boot(QemuOptions { device: ",guest_announce=off", ..Default::default() });
    let (load, wire) =
        (hosts.load(0), capture::Capture::start(&hosts.bed.lab, &hosts.bed.far.namespace).unwrap());
    let twin = guest.twin(&hosts.labs[1].path("vm1.sock"), "unix:move").unwrap();
    wait_for_status(&twin, "info status", "inmigrate");
    guest.order("migrate -d unix:move").unwrap();
    let rarp = [&Station::guest(1).0[..], &[0x80, 0x35]].concat();
    wait_until("the announcement", 120, || {
        Ok(wire.frames().iter().any(|frame| frame[6..14] == rarp))
    })
    .unwrap();
    load.finish().unwrap();
}

#[test]
fn a_cancelled_migration_a_pause_and_a_snapshot_leave_the_guest_as_it_was() {
    let hosts = Hosts::start();
    let guest = hosts.boot(QemuOptions::default());
    let load = hosts.load(0);
    guest
        .order("migrate_set_parameter max-bandwidth 100K")
        .and_then(|_| guest.order("migrate -d exec:cat>/dev/null"))
        .unwrap();
    hosts.wait_for_terminated(0);
    guest.order("migrate_cancel").unwrap();
    hosts.wait_for_terminated(CONNECTIONS);

    guest.order("stop").unwrap();
    hosts.tcps[0].wait_for_port(0, "connected").unwrap();
    std::thread::sleep(std::time::Duration::from_secs(2));
    guest.order("cont").and_then(|_| hosts.tcps[0].wait_for_port(0, "running")).unwrap();

    // Saved while it is paused, so that bytes stay owed to it until it is back.
    guest
        .order("stop")
        .and_then(|_| guest.order("migrate_set_parameter max-bandwidth 1G"))
        .unwrap();
    guest.order("migrate -d exec:cat>snapshot").unwrap();
    wait_for_status(&guest, "info migrate", "completed");
    guest.process.signal(Signal::SIGKILL).unwrap();
    hosts.tcps[0].wait_for_port(0, "waiting").unwrap();
    let restored = guest.twin(&hosts.labs[0].path("vm1.sock"), "exec:cat<snapshot").unwrap();
    wait_until("the snapshot to load", 120, || {
        Ok(!restored.order("info status")?.contains("inmigrate"))
    })
    .unwrap();
    restored.order("cont").unwrap();
    hosts.wait_for_terminated(CONNECTIONS);
    load.finish().unwrap();
}
