//! Each version of QEMU, with each kind of socket and number of queues, through all that can change
//! while a guest runs. `make test-vmms` fetches them.

use std::thread::sleep;
use std::time::Duration;

use tcps_guest_tests::*;

const MIB: u64 = 1 << 20;
const MEMORY: &str = "-m 512M,slots=2,maxmem=1G -object memory-backend-memfd,id=m,size=512M,share=on -machine memory-backend=m";
/// Longer than tcps takes to doubt that memory is shared.
const LATE: Duration = Duration::from_secs(4);

fn exchange(bed: &Testbed, guest: &Qemu) {
    let terminated = || bed.tcps().metric("tcps_tcp_terminated_bytes_total", &[]).unwrap();
    let before = terminated();
    transfer(Family::V4, guest, &bed.far, true, 2 * MIB).unwrap();
    transfer(Family::V4, &bed.far, guest, true, 2 * MIB).unwrap();
    assert!(terminated() - before >= 4 * MIB);
}

fn bring_up_late(bed: &Testbed, guest: &Qemu, queues: u8) {
    guest.run("until [ -e /sys/class/net/eth0 ]; do sleep 0.1; done").unwrap();
    sleep(LATE);
    guest.configure().unwrap();
    exchange(bed, guest);
    assert_eq!(bed.tcps().ports().unwrap()[0]["queues"], queues);
}

fn plug_memory_in(bed: &Testbed, guest: &Qemu) {
    let regions = || bed.tcps().process.read("maps").unwrap().matches("memory-backend").count();
    let before = regions();
    guest.order("object_add memory-backend-memfd,id=more,size=256M,share=on").unwrap();
    guest.order("device_add pc-dimm,memdev=more").unwrap();
    let online = "until grep -q offline /sys/devices/system/memory/*/state; do sleep 0.1; done; sleep 0.5
        for block in $(grep -l offline /sys/devices/system/memory/*/state); do echo online > $block; done";
    guest.run(online).unwrap();
    assert_eq!(regions(), before + 1);
}

fn assert_survives_changes(version: Version, listens: bool, queues: u8, ring: u16) {
    let mode = if listens { "client" } else { "server" };
    let port =
        format!("--uplink uplink --port vm1=vm1.sock,mode={mode},queues={queues} --ppe-cpus all");
    let mut bed = Testbed::with_tcps(Wire::Veth, &port).unwrap();
    let mut options = QemuOptions {
        version,
        listens,
        reconnects: true,
        memory: MEMORY,
        configured: false,
        ..Default::default()
    };
    if queues > 1 {
        options = options.with_two_queues();
    }
    options.device = format!("{},rx_queue_size={ring},tx_queue_size={ring}", options.device).leak();
    let mut guest = Qemu::boot(&bed, 1, options).unwrap();
    bring_up_late(&bed, &guest, queues);
    let sizes = guest.run("ethtool -g eth0 | grep -E '^(RX|TX):' | tail -n 2 | cut -f 3").unwrap();
    // The later releases of QEMU 10.0 make every ring as large as it can be.
    let is_largest = version == Version::Ten && sizes == "1024\n1024\n";
    assert!(is_largest || sizes == format!("{ring}\n{ring}\n"), "{sizes}");
    let features = guest.run("cat /sys/class/net/eth0/device/features").unwrap();
    assert_eq!(
        &features[54..57],
        "000",
        "it offers UDP segmentation, so docs/nics.md is out of date"
    );

    let load = Verification::between(&bed.far, &guest, 4).unwrap();
    plug_memory_in(&bed, &guest);
    // This register of the chipset makes QEMU remove the largest region and add others.
    for value in [0, 17] {
        guest.order("o /w 0xcf8 0x80000058").unwrap();
        guest.order(&format!("o /b 0xcfe {value}")).unwrap();
    }
    for setting in ["tso off", "tx off gro off rx-gro-hw off", "tx on tso on gro on rx-gro-hw on"] {
        guest.run(&format!("ethtool -K eth0 {setting}")).unwrap();
        exchange(&bed, &guest);
    }
    bed.tcps_mut().end(Signal::SIGKILL).and_then(|_| bed.tcps_mut().start_again()).unwrap();
    bed.tcps().wait_for_port(0, "running").unwrap();
    exchange(&bed, &guest);
    load.finish().unwrap();

    guest.run("rmmod virtio_net").unwrap();
    bed.tcps().wait_for_port(0, "connected").unwrap();
    sleep(LATE);
    guest.load_module("virtio_net").unwrap();
    bring_up_late(&bed, &guest, queues);

    guest.order("device_del nic").unwrap();
    wait_until("the device to go", 60, || Ok(!guest.order("info network")?.contains("nic")))
        .unwrap();
    guest.order(&format!("device_add {}", options.device(1, true).unwrap())).unwrap();
    bring_up_late(&bed, &guest, queues);

    guest.reboot().unwrap();
    bring_up_late(&bed, &guest, queues);
    let log = bed.tcps().log();
    assert!(!log.contains("WARN") && log.matches("a VMM has connected").count() == 2, "{log}");
}

macro_rules! versions {
    ($($name:ident: $version:expr,)*) => {$(
        mod $name {
            use super::*;

            #[test]
            fn as_client_with_one_queue() {
                assert_survives_changes($version, false, 1, 256);
            }

            #[test]
            fn as_client_with_two_queues() {
                assert_survives_changes($version, false, 2, 1024);
            }

            #[test]
            fn as_server_with_one_queue() {
                assert_survives_changes($version, true, 1, 512);
            }

            #[test]
            fn as_server_with_two_queues() {
                assert_survives_changes($version, true, 2, 256);
            }
        }
    )*};
}

versions! {
    the_distributions_qemu: Version::Installed,
    qemu_10: Version::Ten,
    the_newest_qemu: Version::Newest,
}
