//! A guest that moves between two hosts, pauses, or is saved to a file.

use tcps_guest_tests::frames::Station;
use tcps_guest_tests::*;

const CONNECTIONS: usize = 2;

/// Two VM hosts, each with its own tcps, and the far host, on one switch.
struct Hosts {
    bed: Testbed,
    tcps: [Tcps; 2],
    labs: [Lab; 2],
}

impl Hosts {
    fn new() -> Self {
        let bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
        bed.host
            .sh("ip link add br0 up type bridge mcast_snooping 0; ip link set uplink master br0")
            .unwrap();
        let labs = [bed.lab.clone(), Lab::new().unwrap()];
        let tcps = [0, 1].map(|side| {
            let host = Netns::new().unwrap();
            host.connect("nic", &bed.host, &format!("host{side}"))
                .and_then(|()| host.sh("ip link set nic up"))
                .unwrap();
            bed.host.sh(&format!("ip link set host{side} master br0 up")).unwrap();
            // The port has the name that libvirt's hook would give it.
            // The cap keeps bytes owed, and leaves the CPUs time for the migration.
            Tcps::start(&labs[side], &host, "--uplink nic --port vm-000101=vm1.sock,rate=100mbit")
                .unwrap()
        });
        Self { bed, tcps, labs }
    }

    fn boot(&self, options: QemuOptions) -> Qemu {
        let memory = "-m 192M -object memory-backend-memfd,id=m,size=192M,share=on -machine memory-backend=m";
        Qemu::boot(&self.bed, 1, QemuOptions { boot: Boot::Alone, memory, ..options }).unwrap()
    }

    /// Starts connections, and waits until they are terminated on one side.
    fn load(&self, side: usize) -> Verification {
        let before = self.tcps[side].metric("tcps_tcp_terminated_bytes_total", &[]).unwrap();
        let load =
            Verification::start(&self.bed.far, (Station::guest(1).1, 7).into(), CONNECTIONS, "")
                .unwrap();
        wait_until("traffic", 60, || {
            Ok(self.tcps[side].metric("tcps_tcp_terminated_bytes_total", &[])? > before + 500_000)
        })
        .unwrap();
        load
    }

    fn wait_for_terminated(&self, count: usize) {
        wait_until("the connections", 60, || {
            Ok(self.tcps[0].metric("tcps_tcp_connections", &["terminated"])? == count as u64)
        })
        .unwrap();
    }
}

fn wait_for_status(guest: &Qemu, question: &str, answer: &str) {
    wait_until(answer, 120, || Ok(guest.order(question)?.contains(answer)))
        .unwrap_or_else(|_| panic!("{}", guest.order(question).unwrap()));
}

#[test]
fn a_guest_migrates_back_and_forth_ten_times_during_transfers() {
    let hosts = Hosts::new();
    let (mut guest, mut loads) =
        (hosts.boot(QemuOptions { version: Version::Ten, ..Default::default() }), Vec::new());
    for round in 0..10 {
        // A connection that has moved is switched, so each move gets some that are terminated too.
        loads.push(hosts.load(round % 2));
        let (there, pipe) = (1 - round % 2, format!("unix:move{round}"));
        hosts.tcps[there].wait_for_port(0, "waiting").unwrap();
        let twin = guest.twin(&hosts.labs[there].path("vm1.sock"), &pipe).unwrap();
        wait_for_status(&twin, "info status", "inmigrate");
        guest.order(&format!("migrate -d {pipe}")).unwrap();
        wait_for_status(&guest, "info migrate", "completed");
        wait_for_status(&twin, "info status", "running");
        guest = twin;
    }
    loads.into_iter().for_each(|load| load.finish().unwrap());
    let logs = hosts.tcps.each_ref().map(Tcps::log).concat();
    assert!(!logs.contains("WARN") && logs.contains("a migration has begun"), "{logs}");
}

#[test]
fn a_guest_that_is_owed_bytes_migrates_as_under_cloud_hypervisor() {
    let mut hosts = Hosts::new();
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
    let hosts = Hosts::new();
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
    let hosts = Hosts::new();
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
    let hosts = Hosts::new();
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
