//! What a guest's owner does: install the package, set the module's parameters, and see that it works.

use tcps_guest_tests::*;

use crate::boot;

#[test]
fn connections_beyond_the_memory_limit_or_on_a_port_that_is_left_out_stay_terminated() {
    let (guest, bed) = boot(QemuOptions { has_module: false, ..QemuOptions::for_module() });
    let [(_one, skipped), (_other, served)] = [(); 2].map(|()| serve(&guest).unwrap());
    guest.load_socket_rings(&format!("memory_mib=1 skip_ports={}", skipped.port())).unwrap();
    let loads = [skipped, served].map(|at| Verification::start(&bed.far, at, 12, "").unwrap());
    let mut most = 0;
    for _ in 0..50 {
        std::thread::sleep(std::time::Duration::from_millis(200));
        let flows = bed.tcps().flows("--mode rings").unwrap();
        let is_skipped = |flow: &serde_json::Value| flow.to_string().contains(&skipped.to_string());
        assert!(!flows.iter().any(is_skipped), "{flows:?}");
        most = most.max(flows.len());
    }
    // A busy connection takes over 90 KiB.
    assert!((1..=11).contains(&most), "{most} were on rings");
    guest.load_module("tcp_diag").unwrap();
    wait_until("ss to show the module", 30, || Ok(guest.run("ss -ti")?.contains("tcp-ulp-tcps")))
        .unwrap();
    loads.into_iter().for_each(|load| load.finish().unwrap());
    guest.check_kernel().unwrap();
}

#[test]
fn dkms_builds_the_package_and_its_module_does_nothing_behind_a_bridge() {
    let bed = Testbed::new(Backend::Bridge, Wire::Veth).unwrap();
    let (project, image) = (concat!(env!("CARGO_MANIFEST_DIR"), "/.."), guest_image().unwrap());
    bed.far.run(&format!(
        r#"'{project}/scripts/guest-deb' .; dpkg-deb -x tcps-guest-dkms_*.deb root; mkdir tree
        grep -qx tcps_guest root/usr/lib/modules-load.d/tcps-guest.conf; kernel=$(ls '{0}/lib/modules')
        dkms build "$(ls root/usr/src | sed 's|-\([0-9]\)|/\1|')" -k $kernel --dkmstree "$PWD/tree" --sourcetree "$PWD/root/usr/src" \
            --kernelsourcedir '{0}'/headers-$kernel/usr/src/linux-headers-$kernel --no-depmod
        cp tree/tcps-guest/*/*/*/module/tcps_guest.ko* ."#,
        image.display()
    ))
    .unwrap();
    let guest = Qemu::boot(&bed, 1, QemuOptions::default()).unwrap();
    guest.run("insmod tcps_guest.ko*").unwrap();
    transfer(Family::V4, &guest, &bed.far, true, 4_000_000).unwrap();
    guest.run("rmmod tcps_guest").and_then(|_| guest.check_kernel()).unwrap();
    let frames = bed.capture().frames();
    assert!(!frames.iter().any(|frame| frame[12..14] == [0x88, 0xb5]));
}
