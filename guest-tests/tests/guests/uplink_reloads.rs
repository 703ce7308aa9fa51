//! Uplinks that a reload adds, changes and removes.

use std::fs;

use tcps_guest_tests::*;

use crate::MIB;
use crate::blocking::connects;

fn reload(bed: &Testbed, text: &str) {
    fs::write(bed.lab.path("tcps.toml"), text).unwrap();
    assert!(bed.tcps().reload().unwrap(), "{}", bed.tcps().log());
    assert_eq!(bed.tcps().status().unwrap()["needs_restart"], serde_json::json!([]));
}

fn start(text: &str) -> Testbed {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    fs::write(bed.lab.path("tcps.toml"), text).unwrap();
    bed.start("--config tcps.toml --ppe-cpus all").map(|()| bed).unwrap()
}

#[test]
fn connections_outlast_an_uplink_that_is_changed_removed_and_added_again() {
    let port = "[port.vm1]\nsocket = 'vm1.sock'\nrate = '50mbit'\n";
    let bed = start(port);
    let guest = bed.guest(1).unwrap();
    reload(&bed, &format!("{port}[uplink.uplink]\n[uplink.missing]"));
    assert!(bed.tcps().status().unwrap()["uplinks"][1]["error"].is_string());
    let load = Verification::between(&*guest, &bed.far, 4).unwrap();
    reload(&bed, &format!("{port}[uplink.uplink]\nring-mib = 6"));
    transfer(Family::V4, &*guest, &bed.far, true, MIB).unwrap();

    // Its number goes to an uplink of another network, which must get nothing of what is owed.
    let stranger = Netns::new().unwrap();
    bed.host.connect("other", &stranger, "eth0").unwrap();
    bed.host.sh("ip link set other up").and(stranger.sh("ip link set eth0 up")).unwrap();
    let seen = capture::Capture::start(&bed.lab, &stranger).unwrap();
    let other = "[uplink.other]\nnetwork = 'other'\n";
    reload(&bed, &format!("{port}{other}"));
    assert!(!connects(&guest, &bed.far, (Family::V4, 80), false));
    assert!(bed.host.sh("ip -details link show uplink").unwrap().contains("promiscuity 0"));
    reload(&bed, &format!("{port}{other}[uplink.uplink]"));
    transfer(Family::V6, &*guest, &bed.far, true, MIB).unwrap();
    load.finish().unwrap();
    assert_eq!(seen.segments().len(), 0);
}

#[test]
fn each_of_seventy_tenants_has_an_uplink_and_its_connections_outlast_a_crash() {
    let mut bed = start("[port.vm1]\nsocket = 'vm1.sock'\nnetwork = 'last'");
    let pairs: String =
        (1..70).map(|n| format!("link add t{n} up type veth peer name p{n}\n")).collect();
    bed.host.sh(&format!("ip -batch - <<END\n{pairs}END")).unwrap();
    let uplink = |name: &str, network: &str| {
        format!("[uplink.{name}]\nnetwork = '{network}'\nring-mib = 6\n")
    };
    let others: String = (1..70).map(|n| uplink(&format!("t{n}"), &format!("n{n}"))).collect();
    let port = |n: u8, network: &str| {
        format!("[port.vm{n}]\nsocket = 'vm{n}.sock'\nnetwork = '{network}'\n")
    };
    let (own, ports) = (uplink("uplink", "last"), port(1, "last") + &port(2, "n69"));
    reload(&bed, &format!("{ports}{others}{own}"));
    assert_eq!(bed.tcps().status().unwrap()["uplinks"].as_array().unwrap().len(), 70);
    let [guest, stranger] = [1, 2].map(|index| bed.guest(index).unwrap());
    let load = Verification::between(&bed.far, &*guest, 4).unwrap();
    assert_eq!(bed.tcps().flows("--mode terminated").unwrap().len(), 4);
    assert!(!connects(&stranger, &bed.far, (Family::V4, 80), false));

    // The uplinks have other numbers in the next process.
    fs::write(bed.lab.path("tcps.toml"), format!("{ports}{own}{others}")).unwrap();
    bed.tcps_mut().end(Signal::SIGKILL).and_then(|_| bed.tcps_mut().start_again()).unwrap();
    bed.tcps().wait_for_log("recovered 4 connections").unwrap();
    load.finish().unwrap();

    let many: String = (2..200).map(|n| port(n, "last")).collect();
    fs::write(bed.lab.path("tcps.toml"), format!("{many}{own}{others}")).unwrap();
    assert!(!bed.tcps().reload().unwrap());
    bed.tcps().wait_for_log("the limit is 185 with so many uplinks").unwrap();
    assert!(bed.tcps_mut().end(Signal::SIGTERM).unwrap().success());
}
