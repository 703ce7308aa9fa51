//! AF_XDP on drivers that only an emulated host has.

use tcps_guest_tests::*;

use crate::machine::tcps;

const MIB: u64 = 1 << 20;

fn boot(options: QemuOptions, modules: &[&str]) -> (Qemu, Testbed) {
    let bed = Testbed::without_capture(Backend::Bridge, Wire::Veth).unwrap();
    let machine = Qemu::boot(&bed, 1, QemuOptions { configured: false, ..options }).unwrap();
    modules.iter().for_each(|module| machine.load_module(module).unwrap());
    (machine, bed)
}

/// How often the kernel has polled its NICs.
fn polls(machine: &Qemu) -> u64 {
    let line = machine.run("grep NET_RX /proc/softirqs").unwrap();
    line.split_whitespace().skip(1).map(|count| count.parse::<u64>().unwrap()).sum()
}

#[test]
fn zero_copy_on_igb_carries_tcp_and_leaves_the_kernel_idle_with_rings_of_4096() {
    let options = QemuOptions {
        version: Version::Ten,
        model: "igb",
        image: "guest-new",
        memory: "-m 1G",
        ..Default::default()
    };
    let (machine, bed) = boot(options, &["igb", "tun"]);
    machine.run("ethtool -G eth0 rx 4096; ip link set eth0 up").unwrap();
    let run = "run --uplink eth0,mode=xdp --port g=/run/g.sock --buffer-mib 32 --seccomp kill";
    let backend = machine.spawn(&format!("{} {run}", tcps())).unwrap();
    backend.wait_for("running").unwrap();
    assert!(backend.output().contains("native, zero-copy"), "{}", backend.output());
    let guest = NestedGuest(&machine);
    guest.attach("/run/g.sock").unwrap();
    guest.run("until ping -c 1 -W 1 198.18.0.1; do :; done").unwrap();

    // More frames than there are chunks.
    transfer(Family::V4, &guest, &bed.far, true, 4 * MIB).unwrap();
    transfer(Family::V6, &bed.far, &guest, true, 16 * MIB).unwrap();
    let before = polls(&machine);
    std::thread::sleep(std::time::Duration::from_secs(3));
    let count = polls(&machine) - before;
    assert!(count < 200, "{count} polls of an idle NIC");
}

#[test]
fn xdp_on_a_bond_is_refused_with_the_cause_and_the_default_mode_works() {
    let (machine, bed) = boot(QemuOptions::default(), &["bonding", "tun"]);
    machine
        .run("ip link add team type bond mode active-backup; ip link set eth0 master team; ip link set team up")
        .unwrap();
    let run = |uplink: &str| {
        format!("{} run --uplink {uplink} --port g=/run/g.sock --buffer-mib 32", tcps())
    };
    let error = machine.run(&run("team,mode=xdp")).unwrap_err().to_string();
    assert!(error.contains("uplink team: AF_XDP gets no frames from a bond"), "{error}");
    let backend = machine.spawn(&run("team")).unwrap();
    backend.wait_for("running").unwrap();
    let guest = NestedGuest(&machine);
    guest.attach("/run/g.sock").unwrap();
    transfer(Family::V4, &bed.far, &guest, true, MIB).unwrap();
}
