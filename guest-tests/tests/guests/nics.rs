//! tcps on Linux's own drivers: a QEMU machine with an emulated NIC is the VM host.

use tcps_guest_tests::*;

use crate::MIB;

fn assert_works(model: &'static str, driver: &str, xdp: &str) {
    let bed = Testbed::new(Backend::Bridge, Wire::Veth).unwrap();
    // QEMU 7.2 has no igb, and its e1000e does not tell the driver of a lost link.
    let options = QemuOptions {
        ten: ["igb", "e1000e"].contains(&model),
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
            "{tcps} run --uplink eth0,mode={mode} --port g=/run/g.sock {limits} & echo $! >/run/pid; wait $!"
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
