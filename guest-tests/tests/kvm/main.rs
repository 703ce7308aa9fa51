//! `make test-kvm`: tcps in an emulated host that has a KVM of its own, under real VMMs and new drivers.

mod machine;
mod nics;
mod vmm;

use tcps_guest_tests::*;

use machine::Machine;
use vmm::{Guest, Kind};

/// All that Cloud Hypervisor has slots for. With the first, a guest then has more than eight.
const PLUGGED_REGIONS: usize = 8;

fn assert_outlasts_kills(machine: &mut Machine, kills: usize) {
    let load = machine.load(0);
    for _ in 0..kills {
        machine.kill_and_start(0);
        machine.wait_for_traffic(0);
    }
    load.finish().unwrap();
}

fn assert_uses_two_queues(machine: &Machine, guest: &Guest) {
    machine.load_with(0, 8).finish().unwrap();
    let interrupts = guest.run("grep input /proc/interrupts");
    let is_busy = |line: &&str| line.split_whitespace().skip(1).take(2).any(|count| count != "0");
    assert_eq!(interrupts.lines().filter(is_busy).count(), 2, "{interrupts}");
}

fn assert_takes_more_memory(machine: &Machine, guest: &Guest, side: usize) {
    let load = machine.load(side);
    let before = (guest.memory_kib(), machine.guest_mappings(side));
    (1..=PLUGGED_REGIONS).for_each(|number| guest.plug_memory(machine, number));
    wait_until("the guest to use the memory", 300, || {
        Ok(guest.memory_kib() >= before.0 + (PLUGGED_REGIONS << 17))
    })
    .unwrap();
    assert_eq!(machine.guest_mappings(side), before.1 + PLUGGED_REGIONS);
    machine.wait_for_traffic(side);
    load.finish().unwrap();
}

/// The interface stays down for longer than tcps takes to look at its rings.
fn assert_driver_can_be_reloaded(machine: &Machine, guest: &Guest) {
    guest.start(
        "rmmod virtio_net; for module in /modules/*; do insmod $module; done; sleep 5
        ip link set eth0 up; ip addr add $alone/24 dev eth0; touch /reloaded",
    );
    guest.wait_for("[ -e /reloaded ]");
    machine.load(0).finish().unwrap();
}

fn assert_lives_through_everything(kind: Kind) {
    let mut machine = Machine::with_kvm(kind.port_options());
    let source = Guest::boot(&machine, kind, 0);
    assert_uses_two_queues(&machine, &source);
    assert_outlasts_kills(&mut machine, 3);
    assert_driver_can_be_reloaded(&machine, &source);
    // Cloud Hypervisor migrates no guest whose backend has been restarted since its boot.
    source.run("touch /old");
    source.start("reboot -f");
    source.wait_for("[ ! -e /old ]");

    let load = machine.load(0);
    let guest = source.migrate(&machine, 1);
    machine.wait_for_traffic(1);
    load.finish().unwrap();
    assert_takes_more_memory(&machine, &guest, 1);
    machine.assert_no_warning();
}

#[test]
fn qemu_with_kvm() {
    assert_lives_through_everything(Kind::Qemu);
}

#[test]
fn cloud_hypervisor_as_the_readme_has_it() {
    assert_lives_through_everything(Kind::CloudServer);
}

#[test]
fn cloud_hypervisor_as_client_outlasts_20_kills() {
    let mut machine = Machine::with_kvm(Kind::CloudClient.port_options());
    let _guest = Guest::boot(&machine, Kind::CloudClient, 0);
    assert_outlasts_kills(&mut machine, 20);
    machine.assert_no_warning();
}

/// It migrates first, as Cloud Hypervisor would not after a kill.
fn assert_rings_outlast_a_migration_and_kills(kind: Kind) {
    let mut machine = Machine::with_kvm(kind.port_options());
    let source = Guest::boot(&machine, kind, 0);
    source.run("insmod /tcps_guest.ko");
    let old = machine.load(0);
    machine.wait_for_rings(0);
    let guest = source.migrate(&machine, 1);
    machine.wait_for_traffic(1);
    old.finish().unwrap();

    let load = machine.load(1);
    for _ in 0..3 {
        machine.wait_for_rings(1);
        machine.kill_and_start(1);
        machine.wait_for_traffic(1);
    }
    load.finish().unwrap();
    let log = guest.run("dmesg");
    assert!(log.contains("tcps_guest") && !log.contains("Call Trace"), "{log}");
    machine.assert_no_warning();
}

#[test]
fn the_module_under_qemu_with_kvm() {
    assert_rings_outlast_a_migration_and_kills(Kind::Qemu);
}

#[test]
fn the_module_under_cloud_hypervisor() {
    assert_rings_outlast_a_migration_and_kills(Kind::CloudServer);
}
