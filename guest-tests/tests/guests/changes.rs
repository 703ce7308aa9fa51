//! How long the changes from commands last, and a file for each customer.

use std::fs;

use serde_json::json;
use tcps_guest_tests::*;

use crate::blocking::connects;

fn start(files: &[(&str, &str)]) -> Testbed {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    fs::create_dir(bed.lab.path("conf.d")).unwrap();
    files.iter().for_each(|(name, text)| fs::write(bed.lab.path(name), text).unwrap());
    bed.start("--config tcps.toml --ports-dir disk").map(|()| bed).unwrap()
}

fn options(bed: &Testbed, name: &str, key: &str) -> String {
    let ports = bed.tcps().ports().unwrap();
    let port = ports.as_array().unwrap().iter().find(|port| port["name"] == name).unwrap();
    let all =
        port["options"].as_array().unwrap().iter().filter_map(|it| it.as_str()?.strip_prefix(key));
    all.collect::<Vec<_>>().join(" ")
}

#[test]
fn a_kept_change_outlasts_a_reload_a_crash_and_a_reboot_until_the_port_is_reset() {
    let file = |ip: &str| format!("[uplink.uplink]\n[port.vm1]\nsocket = 'vm1.sock'\nip = [{ip}]");
    let mut bed = start(&[("tcps.toml", &file("'192.0.2.1', '192.0.2.2'"))]);
    let guest = bed.guest(1).unwrap();
    assert_eq!(
        bed.tcps().remarks("port set vm1 ip+=198.18.0.11 ip-=192.0.2.2 --keep").unwrap(),
        ""
    );
    let remark = bed.tcps().remarks("port set vm1 weight=3").unwrap();
    assert!(remark.contains("the next reload or restart undoes weight=3;"), "{remark}");
    let changes = json!([
        { "key": "weight", "value": "3", "was": "1", "kept": false },
        { "key": "ip", "value": "192.0.2.1/32,198.18.0.11/32", "was": "192.0.2.1/32,192.0.2.2/32", "kept": true },
    ]);
    assert_eq!(bed.tcps().ports().unwrap()[0]["changes"], changes);
    assert!(bed.tcps().ask("ports").unwrap().contains("a reload\nvm1      ip"));
    assert!(bed.tcps().ask("doctor").unwrap().contains("$ tcps port set vm1 weight=3 --keep"));
    bed.tcps().wait_for_log("port vm1 is changed: weight=3, was 1").unwrap();

    // The kept change is made over the file's new list.
    fs::write(bed.lab.path("tcps.toml"), file("'192.0.2.9'")).unwrap();
    assert!(bed.tcps().reload().unwrap());
    let events: [fn(&mut Tcps); 3] = [
        |_| {},
        |tcps| tcps.end(Signal::SIGKILL).and_then(|_| tcps.start_again()).unwrap(),
        |tcps| tcps.reboot().unwrap(),
    ];
    for (port, event) in (80..).zip(events) {
        event(bed.tcps_mut());
        assert_eq!(
            [options(&bed, "vm1", "ip="), options(&bed, "vm1", "weight=")],
            ["192.0.2.9/32 198.18.0.11/32", "1"]
        );
        assert!(connects(&guest, &bed.far, (Family::V4, port), true));
    }
    assert!(
        bed.tcps()
            .remarks("check --config tcps.toml")
            .unwrap()
            .contains("kept until `tcps port reset vm1`")
    );

    bed.tcps().ask("port reset vm1").unwrap();
    assert!(!connects(&guest, &bed.far, (Family::V4, 90), false));
    bed.tcps_mut().reboot().unwrap();
    assert_eq!(options(&bed, "vm1", "ip="), "192.0.2.9/32");
    assert!(
        bed.tcps()
            .ask("port set vm1 ip-=192.0.2.9")
            .unwrap_err()
            .to_string()
            .contains("its last ip")
    );
    assert!(bed.tcps().remarks("port remove vm1").unwrap().contains("brings port vm1 back"));
}

#[test]
fn an_added_port_is_reset_to_what_it_was_without_its_kept_changes_and_takes_them_along() {
    let mut bed = start(&[("tcps.toml", "# nothing")]);
    for command in
        ["add a=a.sock", "set a weight=2", "set a suspended=on weight=5 --keep", "set a cc=bbr"]
    {
        assert_eq!(bed.tcps().remarks(&format!("port {command}")).unwrap(), "");
    }
    bed.tcps_mut().reboot().unwrap();
    let look = |bed: &Testbed| ["weight=", "suspended=", "cc="].map(|key| options(bed, "a", key));
    assert_eq!(look(&bed), ["5", "on", "bbr"]);
    bed.tcps().ask("port reset a").unwrap();
    assert_eq!(look(&bed), ["2", "", "bbr"]);
    for command in ["set a suspended=on --keep", "remove a", "add a=a.sock"] {
        bed.tcps().ask(&format!("port {command}")).unwrap();
    }
    assert_eq!(look(&bed), ["1", "", "cubic"]);
}

#[test]
fn each_customer_has_a_file_whose_faults_are_named_and_change_nothing() {
    let customer = "[filter.acme]\nin = ['tcp 80']\n[port.vm1]\nsocket = 'vm1.sock'\nfilter = ['base', 'acme']";
    let bed = start(&[
        ("tcps.toml", "[uplink.uplink]\n[filter.base]\nin = ['tcp 22']"),
        ("conf.d/acme.toml", customer),
        ("conf.d/acme.toml~", "not TOML"),
        ("conf.d/.acme.toml", "not TOML"),
        ("conf.d/beta.conf", ""),
    ]);
    let guest = bed.guest(1).unwrap();
    for (port, should) in [(22, true), (80, true), (81, false)] {
        assert_eq!(connects(&bed.far, &guest, (Family::V4, port), should), should, "{port}");
    }
    bed.tcps().wait_for_log("beta.conf is not read").unwrap();
    for (text, cause) in [
        ("[port.vm1]\nsocket = 'x'", "conf.d/acme.toml and conf.d/new.toml both have port vm1"),
        ("[filter.base]", "tcps.toml and conf.d/new.toml both have filter base"),
        ("max-flows = 99", "conf.d/new.toml: line 1: max-flows belongs in the main file"),
        ("[port.vm2]\nsocket = 'x'\nwieght = 2", "conf.d/new.toml: line 3: unknown option"),
    ] {
        fs::write(bed.lab.path("conf.d/new.toml"), text).unwrap();
        assert!(!bed.tcps().reload().unwrap());
        assert!(bed.tcps().ask("status").unwrap().contains(cause), "{}", bed.tcps().log());
    }
    fs::write(bed.lab.path("conf.d/new.toml"), "[port.vm2]\nsocket = 'vm2.sock'").unwrap();
    let printed = bed.tcps().ask("check --config tcps.toml").unwrap();
    assert!(
        printed.contains("filter = [\"base\", \"acme\"]") && printed.contains("vm2"),
        "{printed}"
    );
    fs::remove_file(bed.lab.path("conf.d/acme.toml")).unwrap();
    assert!(bed.tcps().reload().unwrap());
    assert!(!bed.lab.path("vm1.sock").exists());
    transfer(Family::V4, &*bed.guest(2).unwrap(), &bed.far, true, 1000).unwrap();
}

#[test]
fn a_change_that_is_taken_back_or_left_behind_hides_nothing() {
    let file = |more: &str| {
        format!("[filter.house]\nout = ['deny tcp 25']\n[port.vm1]\nsocket = 'vm1.sock'\n{more}")
    };
    let mut bed =
        start(&[("tcps.toml", &file("")), ("conf.d/old.toml", "[port.vm2]\nsocket = 'vm2.sock'")]);
    for change in ["vm1 suspended=on rate-in=2mbit", "vm1 suspended=off", "vm2 weight=2"] {
        bed.tcps().ask(&format!("port set {change} --keep")).unwrap();
    }
    fs::write(bed.lab.path("tcps.toml"), file("suspended = true")).unwrap();
    fs::remove_file(bed.lab.path("conf.d/old.toml")).unwrap();
    assert!(bed.tcps().reload().unwrap());
    assert_eq!(
        [options(&bed, "vm1", "suspended="), options(&bed, "vm1", "rate-in=")],
        ["on", "2mbit"]
    );
    fs::write(bed.lab.path("conf.d/new.toml"), "[port.vm2]\nsocket = 'vm2.sock'").unwrap();
    assert!(bed.tcps().reload().unwrap());
    bed.tcps().wait_for_log("port vm2 has the kept changes weight=2").unwrap();

    // The command that `doctor` gives must work.
    let remark = bed.tcps().remarks("port set vm1 rate=5mbit suspended=off filter=house").unwrap();
    assert!(remark.contains("has only deny rules"), "{remark}");
    let advice = bed.tcps().ask("doctor").unwrap();
    let command = advice.lines().find_map(|line| line.split_once("$ tcps port set")).unwrap().1;
    bed.tcps().ask(&format!("port set{command}")).unwrap();
    assert!(!bed.tcps().ask("doctor").unwrap().contains("undoes"));

    bed.tcps().ask("block add 192.0.2.1 192.0.2.0/30").unwrap();
    let error = bed.tcps().ask("block remove 192.0.2.1").unwrap_err().to_string();
    assert!(error.contains("still blocked, since it lies in 192.0.2.0/30"), "{error}");
    fs::write(bed.lab.path("disk/blocked"), "nonsense").unwrap();
    bed.tcps_mut().reboot().unwrap();
    let fault = bed.tcps().command("doctor").unwrap().output().unwrap();
    assert!(
        !fault.status.success()
            && String::from_utf8_lossy(&fault.stdout).contains("blocked.set-aside")
    );
}
