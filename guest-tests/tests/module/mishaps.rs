//! What can happen to a guest while it has connections on rings.

use tcps_guest_tests::driver::module::{HELLO, REGISTER, message};
use tcps_guest_tests::frames::Station;
use tcps_guest_tests::two_hosts::{self, Hosts, wait_for_status};
use tcps_guest_tests::*;

use crate::{CONNECTIONS, boot, load, unpacked};

#[test]
fn a_guest_migrates_back_and_forth() {
    let hosts = Hosts::start();
    let (mut guest, mut loads) = (hosts.boot(QemuOptions::for_module()), Vec::new());
    for round in 0..4 {
        // A connection that has come with its guest is switched, so each move gets new ones too.
        let here = &hosts.tcps[round % 2];
        loads.push(hosts.load(round % 2));
        wait_until("rings", 120, || Ok(here.flows("--mode rings")?.len() >= 2)).unwrap();
        guest = hosts.migrate(guest, 1 - round % 2);
    }
    loads.into_iter().for_each(|load| load.finish().unwrap());
    guest.check_kernel().unwrap();
}

/// Nothing is owed to it, so it can be restored on a host that has never seen it.
#[test]
fn a_guest_is_saved_and_restored_on_another_host() {
    let hosts = Hosts::start();
    let guest = hosts.boot(QemuOptions::for_module());
    let load = hosts.load(0);
    hosts.tcps[0].wait_for_rings(two_hosts::CONNECTIONS).unwrap();
    for order in ["stop", "migrate_set_parameter max-bandwidth 1G", "migrate -d exec:cat>snapshot"]
    {
        guest.order(order).unwrap();
    }
    wait_for_status(&guest, "info migrate", "completed");
    guest.process.signal(Signal::SIGKILL).unwrap();
    let restored = guest.twin(&hosts.labs[1].path("vm1.sock"), "exec:cat<snapshot").unwrap();
    wait_for_status(&restored, "info status", "paused\r");
    restored.order("cont").and_then(|_| hosts.tcps[1].wait_for_module()).unwrap();
    load.finish().and_then(|()| restored.check_kernel()).unwrap();
}

/// As behind a bridge, the far host learns from the new kernel that its connection is gone.
#[test]
fn a_reset_and_a_kexec_end_the_connections_and_the_rings() {
    let options = QemuOptions { has_module: false, ..QemuOptions::for_module() };
    let (mut guest, bed) = boot(options);
    let (kernel, initrd, _) = options.kernel(&bed.lab, 1).unwrap();
    let kexec = format!(
        "{} -c --force --reuse-cmdline --initrd '{}' '{}'",
        unpacked("sbin/kexec"),
        initrd.display(),
        kernel.display()
    );
    for ending in ["echo b >/proc/sysrq-trigger", &kexec] {
        guest.load_socket_rings("").and_then(|()| bed.tcps().wait_for_module()).unwrap();
        let talk =
            converse(Family::V4, (&bed.far, "send=100000000000"), (&guest, "drain")).unwrap();
        bed.tcps().wait_for_rings(1).unwrap();
        guest.spawn(ending).and_then(|_| guest.wait_for_boot()).unwrap();
        assert_eq!(talk.client.finish().unwrap(), "send failed: ECONNRESET\n");
        assert!(bed.tcps().ports().unwrap()[0]["module"].is_null());
        bed.tcps().wait_for_rings(0).and_then(|()| guest.check_kernel()).unwrap();
    }
}

#[test]
fn connections_wait_for_a_nic_that_is_unplugged_and_comes_back() {
    let options = QemuOptions::for_module();
    let (guest, bed) = boot(options);
    let load = load(&bed, &guest);
    guest.order("device_del nic").unwrap();
    wait_until("the NIC to go", 120, || Ok(!guest.order("info pci")?.contains("\"nic\""))).unwrap();
    bed.tcps().wait_for_rings(0).unwrap();
    guest.order(&format!("device_add {}", options.device(1, true).unwrap())).unwrap();
    guest.wait_for_nic("eth0").and_then(|()| guest.configure()).unwrap();
    bed.tcps().wait_for_rings(CONNECTIONS).unwrap();
    load.finish().and_then(|()| guest.check_kernel()).unwrap();
}

/// The pages of the file are in the memory that goes, and nginx passes them by address.
#[test]
fn memory_is_unplugged_while_a_file_is_sent_from_it() {
    let memory = "-m 512M,slots=2,maxmem=2G -machine memory-backend=m
        -object memory-backend-memfd,id=m,size=512M,share=on";
    let (guest, bed) = boot(QemuOptions { memory, ..QemuOptions::for_module() });
    guest.run("echo online_movable >/sys/devices/system/memory/auto_online_blocks").unwrap();
    guest.order("object_add memory-backend-memfd,id=more,size=128M,share=on").unwrap();
    guest.order("device_add pc-dimm,id=dimm,memdev=more").unwrap();
    guest.run("until grep -q Movable /proc/buddyinfo; do sleep 0.2; done").unwrap();
    bed.far.run("mkdir pages; head -c 4000000 /dev/urandom >pages/file").unwrap();
    let _server = serve_files(&guest).unwrap();
    let client = bed.far.spawn(&format!(
        "until [ -e unplugged ]; do curl -sSf --noproxy '*' -o 'got#1' 'http://{}/file?[1-8]'
            for copy in got*; do cmp pages/file $copy; done
        done",
        guest.ip(Family::V4)
    ));
    bed.tcps().wait_for_rings(1).and_then(|()| guest.order("device_del dimm")).unwrap();
    wait_until("the memory to go", 120, || {
        Ok(!guest.order("info memory-devices")?.contains("dimm"))
    })
    .unwrap();
    bed.tcps().wait_for_rings(1).and_then(|()| bed.lab.touch("unplugged")).unwrap();
    client.unwrap().finish().and_then(|_| guest.check_kernel()).unwrap();
}

#[test]
fn a_guest_with_two_queues_changes_their_number() {
    let (guest, bed) = boot(QemuOptions::for_module().with_two_queues());
    let load = load(&bed, &guest);
    for count in [1, 2] {
        guest.run(&format!("ethtool -L eth0 combined {count}; sleep 2")).unwrap();
        bed.tcps().wait_for_rings(CONNECTIONS).unwrap();
    }
    load.finish().and_then(|()| guest.check_kernel()).unwrap();
}

#[test]
fn a_process_with_a_raw_socket_sees_no_secret_and_moves_nothing() {
    let (guest, bed) = boot(QemuOptions { has_module: false, ..QemuOptions::for_module() });
    let kinds = [[HELLO, 0], [HELLO, 1], [REGISTER, 0], [REGISTER + 1, 0]];
    let frames = [0, 1 << 24].map(|at| kinds.map(|it| message(Station::guest(1).0, it, 0, at)));
    std::fs::write(bed.lab.path("frames"), frames.as_flattened().concat()).unwrap();
    let forge = r#"perl -e 'socket(my $raw, 17, 3, 0) or die; my $to = pack("S n i x12", 17, 0x88b5, 2);
        $/ = \60; while (<>) { for my $again (1..50) { send($raw, $_, 0, $to) or die } }' frames"#;
    guest.run(forge).unwrap();
    assert!(bed.tcps().ports().unwrap()[0]["module"].is_null());

    let watcher = guest.spawn("tcpdump -Z root -lnq -Q out -i eth0 ether proto 0x88b5").unwrap();
    watcher.wait_for("listening").and_then(|()| guest.load_socket_rings("")).unwrap();
    let load = load(&bed, &guest);
    assert!(!watcher.output().contains("Ethertype"), "{}", watcher.output());
    let moves = || bed.tcps().metric("tcps_tcp_moves_back_total", &["device"]).unwrap();
    guest.run(forge).and_then(|_| watcher.wait_for("Ethertype")).unwrap();
    assert!(moves() == 0 && !bed.tcps().ports().unwrap()[0]["module"].is_null());
    load.finish().and_then(|()| guest.check_kernel()).unwrap();
}

/// The guest's TCP may hold no more than a page when the connections come back with their bytes.
#[test]
fn connections_move_back_whole_when_the_guests_tcp_has_no_memory_left() {
    let (guest, bed) = boot(QemuOptions::for_module());
    let ends: [&dyn Host; 2] = [&guest, &bed.far];
    let talks = [0, 1].map(|side| {
        let reader = "ping=200 pace=1000000 recv=6000000 await=short pace=inf recv";
        converse(Family::V4, (ends[side], "ping=200 send=12000000"), (ends[1 - side], reader))
    });
    let limit =
        |pages: &str| guest.run(&format!("echo {pages} >/proc/sys/net/ipv4/tcp_mem")).unwrap();
    bed.tcps().wait_for_rings(2).unwrap();
    limit("1 1 1");
    bed.tcps().ask("drain").and_then(|_| bed.tcps().wait_for_rings(0)).unwrap();
    limit("5000 7000 10000");
    bed.lab.touch("short").unwrap();
    for talk in talks {
        let [sender, reader] = talk.unwrap().finish().unwrap();
        assert!(sender.is_empty() && reader.ends_with(", then end of file\n"), "{sender}{reader}");
    }
    guest.check_kernel().unwrap();
}

#[test]
fn the_next_write_heeds_a_new_route() {
    let (guest, bed) = boot(QemuOptions::for_module());
    // The guest's own process cuts the route, so that no time passes.
    let steps = "ping=300 run=cut send=5 sleep=1000 unsent";
    std::fs::write(bed.lab.path("cut"), "busybox ip route add blackhole 198.18.0.1/32").unwrap();
    let talk = converse(Family::V4, (&guest, steps), (&bed.far, "ping=300 await=never")).unwrap();
    assert!(talk.client.finish().unwrap().starts_with("5 queued"));
    assert_eq!(bed.tcps().metric("tcps_tcp_moves_back_total", &["path"]).unwrap(), 1);
}

#[test]
fn nothing_is_acknowledged_for_an_address_that_the_guest_has_given_up() {
    let (guest, bed) = boot(QemuOptions::for_module());
    for (family, length) in [(Family::V4, 24), (Family::V6, 64)] {
        let steps = format!(
            "ping=300 acked touch=ready{length} await=gone{length} send=5 sleep=1000 unsent"
        );
        let talk = converse(family, (&bed.far, &steps), (&guest, "ping=300 await=never")).unwrap();
        bed.lab.wait_for(&format!("ready{length}")).unwrap();
        bed.tcps().wait_for_rings(1).unwrap();
        guest.run(&format!("ip addr del {}/{length} dev eth0", guest.ip(family))).unwrap();
        bed.lab.touch(&format!("gone{length}")).unwrap();
        assert!(talk.client.finish().unwrap().starts_with("5 queued"), "{family:?}");
    }
    guest.check_kernel().unwrap();
}
