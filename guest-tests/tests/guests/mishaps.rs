//! Ordinary mishaps on a host take no guest off the network, and are shown.

use std::fs;
use std::os::unix::net::UnixStream;

use serde_json::Value;
use tcps_guest_tests::*;

use crate::MIB;

/// A small tmpfs, unmounted when it is dropped.
struct SmallDisk(std::path::PathBuf);

impl SmallDisk {
    fn mount(lab: &Lab, name: &str, options: &str) -> Self {
        let path = lab.path(name);
        let script = format!("mkdir {0}; mount -t tmpfs -o {options} none {0}", path.display());
        Netns::current().unwrap().sh(&script).unwrap();
        Self(path)
    }
}

impl Drop for SmallDisk {
    fn drop(&mut self) {
        let _ = std::process::Command::new("umount").arg("--lazy").arg(&self.0).status();
    }
}

fn uplink(bed: &Testbed, place: usize) -> Value {
    bed.tcps().status().unwrap()["uplinks"][place].clone()
}

fn doctor_says(bed: &Testbed) -> String {
    let output = bed.tcps().command("doctor").unwrap().output().unwrap();
    assert!(!output.status.success());
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn a_full_file_system_costs_only_the_offload() {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    let _disk = SmallDisk::mount(&bed.lab, "disk", "size=32m");
    bed.start("--uplink uplink --port vm1=vm1.sock,rate=100mbit --state-dir disk/state --buffer-mib 16 --max-flows 1024")
        .unwrap();
    let (guest, fill) = (bed.guest(1).unwrap(), |bed: &Testbed| {
        assert!(
            fs::write(bed.lab.path(&format!("disk/filler{}", bed.lab.unique())), vec![1; 32 << 20])
                .is_err()
        );
    });
    let early = Verification::between(&bed.far, &*guest, 1).unwrap();
    fill(&bed);
    let load = Verification::between(&bed.far, &*guest, 40).unwrap();
    bed.tcps().wait_for_log("its file system is full; connections are switched").unwrap();
    wait_until("the hand-back", 60, || Ok(!bed.lab.path("disk/state/arena").exists())).unwrap();
    assert_eq!(bed.tcps().metric("tcps_tcp_connections", &["terminated"]).unwrap(), 0);
    assert!(bed.tcps().get("/metrics").unwrap().contains("\ntcps_state_kept 0\n"));

    bed.tcps_mut().end(Signal::SIGKILL).and_then(|_| bed.tcps_mut().start_again()).unwrap();
    bed.tcps().wait_for_log("make room or lower --buffer-mib; connections are switched").unwrap();
    transfer(Family::V4, &*guest, &bed.far, true, MIB).unwrap();
    early.finish().and_then(|()| load.finish()).unwrap();
    assert_eq!(bed.tcps().metric("tcps_tcp_takeovers_total", &[]).unwrap(), 0);
}

#[test]
fn a_tap_leaves_its_bridge_as_it_is_and_joins_it_again() {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    let make = "ip link add br0 up type bridge mcast_snooping 0; ip link set uplink master br0";
    bed.host.sh(&format!("ip link set uplink address fe:ff:ff:ff:ff:f0 mtu 9000; {make}")).unwrap();
    let assert_unchanged = |bed: &Testbed| {
        let shown = bed.host.sh("ip link show br0").unwrap();
        assert!(shown.contains("mtu 9000") && shown.contains("ether fe:ff:ff:ff:ff:f0"), "{shown}");
    };
    bed.start("--uplink tap0,mode=tap,bridge=br0 --port vm1=vm1.sock").unwrap();
    let guest = bed.guest(1).unwrap();
    transfer(Family::V4, &*guest, &bed.far, true, MIB).unwrap();
    assert_unchanged(&bed);

    bed.host.sh("ip link delete br0").unwrap();
    wait_until("the loss to show", 30, || Ok(bed.tcps().metric("tcps_uplink_up", &[])? == 0))
        .unwrap();
    assert!(bed.tcps().ask("status").unwrap().contains("cannot join the bridge br0"));
    assert!(doctor_says(&bed).contains("FAULT  uplink tap0: cannot join the bridge br0"));
    bed.host.sh(make).unwrap();
    bed.tcps().wait_for_log("uplink tap0 has joined the bridge br0 again").unwrap();
    transfer(Family::V4, &bed.far, &*guest, true, MIB).unwrap();
    assert_unchanged(&bed);

    bed.host.sh("ip link set tap0 nomaster").unwrap();
    transfer(Family::V4, &*guest, &bed.far, true, MIB).unwrap();
}

#[test]
fn ports_and_uplinks_that_fail_at_the_start_are_shown_and_tried_again() {
    let ports =
        "--port vm1=vm1.sock --port vm2=later/vm2.sock --port vm3=vm3.sock,group=no-such-group";
    let bed = Testbed::with_tcps(Wire::Veth, &format!("--uplink second --uplink uplink {ports}"))
        .unwrap();
    transfer(Family::V4, &*bed.guest(1).unwrap(), &bed.far, true, MIB).unwrap();
    let ports = bed.tcps().ports().unwrap();
    assert_eq!([&ports[1]["state"], &ports[2]["state"]], ["failed"; 2]);
    let findings = doctor_says(&bed);
    for fault in [
        "port vm2: the directory of later/vm2.sock",
        "port vm3: there is no group",
        "uplink second: no such",
    ] {
        assert!(
            findings.contains(fault) && bed.tcps().log().contains(fault),
            "{fault}: {findings}"
        );
    }

    fs::create_dir(bed.lab.path("later")).unwrap();
    bed.host.sh("ip link add second up type veth peer name peer; ip link set peer up").unwrap();
    bed.tcps().wait_for_port(1, "waiting").unwrap();
    let _driver = driver::Driver::connect(&bed.lab.path("later/vm2.sock"), driver::PLAIN).unwrap();
    wait_until("the uplink", 30, || Ok(uplink(&bed, 0)["up"] == true)).unwrap();
}

#[test]
fn a_drain_outlasts_a_restart_and_an_added_port_a_reboot() {
    let (lab, host) = (Lab::new().unwrap(), Netns::new().unwrap());
    let mut tcps = Tcps::start(&lab, &host, "--port a=a.sock --state-dir run").unwrap();
    tcps.ask("port add b=b.sock").and_then(|_| tcps.ask("drain b")).unwrap();
    let drained = |tcps: &Tcps| {
        [0, 1].map(|place| tcps.ports().unwrap()[place]["drained"].as_bool().unwrap())
    };
    tcps.end(Signal::SIGTERM).unwrap();
    let mut tcps =
        Tcps::start(&lab, &host, "--port a=a.sock --state-dir run --ports-dir lasting").unwrap();
    assert_eq!(drained(&tcps), [false, true]);
    tcps.ask("drain b --undo").unwrap();
    tcps.end(Signal::SIGKILL).and_then(|_| tcps.start_again()).unwrap();
    assert_eq!(drained(&tcps), [false, false]);

    tcps.end(Signal::SIGTERM).unwrap();
    fs::remove_dir_all(lab.path("run")).unwrap();
    tcps.start_again().unwrap();
    assert_eq!(tcps.ports().unwrap()[1]["name"], "b");
}

#[test]
fn check_and_doctor_say_what_run_would_say() {
    let lab = Lab::new().unwrap();
    let _disk = SmallDisk::mount(&lab, "frozen", "ro");
    let port = |socket: &str| format!("[port.a]\nsocket = '{socket}'");
    for (text, cause) in [
        (port("nowhere/a.sock"), "does not exist; create it first"),
        (port("~/a.sock"), "tcps does not expand ~"),
        (port(&format!("/{}", "a".repeat(127))), "has 128 bytes"),
        (port("frozen/a.sock"), "read-only file system"),
        (port("c.toml"), "is not a socket"),
        (format!("ppe-cpus = '0-8000'\n{}", port("a.sock")), "is outside the set"),
        (format!("state-dir = 'frozen/state'\n{}", port("a.sock")), "read-only file system"),
    ] {
        fs::write(lab.path("c.toml"), &text).unwrap();
        for command in ["check", "doctor", "run"] {
            let mut tcps = Netns::new().unwrap().command("timeout");
            tcps.arg("20").arg(built("tcps").unwrap()).args([
                command,
                "--config",
                "c.toml",
                "--control",
                "c.sock",
            ]);
            let output = tcps.current_dir(lab.root()).output().unwrap();
            let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
            assert!(
                output.status.code() == Some(1) && said.contains(cause),
                "{command}, {text}: {said}"
            );
        }
    }
}

#[test]
fn a_reload_that_fails_is_shown_until_one_succeeds() {
    let (lab, good) = (Lab::new().unwrap(), "[port.a]\nsocket = 'a.sock'\nvlan = 7\nVLAN = 8\n");
    fs::write(lab.path("c.toml"), good).unwrap();
    let tcps = Tcps::start(&lab, &Netns::new().unwrap(), "--config c.toml").unwrap();
    tcps.wait_for_log("c.toml: lines 3 and 4 both set vlan; line 4 counts").unwrap();
    for (text, has_failed) in [("nonsense", true), (good, false)] {
        fs::write(lab.path("c.toml"), text).unwrap();
        tcps.process.signal(Signal::SIGHUP).unwrap();
        let sample = format!("\ntcps_reload_failed {}\n", u8::from(has_failed));
        wait_until(&sample, 30, || Ok(tcps.get("/metrics")?.contains(&sample))).unwrap();
        assert_eq!(tcps.ask("status").unwrap().contains("still runs: c.toml: line 1"), has_failed);
    }
}

#[test]
fn a_capture_outlasts_idle_clients_and_fails_if_it_is_cut_short() {
    let mut bed = Testbed::without_capture(Backend::TCPS, Wire::Veth).unwrap();
    let guest = bed.guest(1).unwrap();
    let mut command = bed.tcps().command("capture vm1 -w vm1.pcapng").unwrap();
    let mut capture = Process::spawn(&mut command, &bed.lab.path("capture.log")).unwrap();
    let size = |lab: &Lab| fs::metadata(lab.path("vm1.pcapng")).map_or(0, |it| it.len());
    wait_until("the capture", 30, || Ok(size(&bed.lab) > 0)).unwrap();
    let _idle: Vec<_> =
        (0..100).map(|_| UnixStream::connect(bed.lab.path("control.sock")).unwrap()).collect();
    bed.tcps().status().unwrap();
    transfer(Family::V4, &*guest, &bed.far, true, MIB).unwrap();
    wait_until("the frames", 30, || Ok(size(&bed.lab) > MIB)).unwrap();

    bed.tcps_mut().end(Signal::SIGKILL).unwrap();
    assert_eq!(capture.wait().unwrap().code(), Some(1));
    assert!(bed.lab.read("capture.log").contains("the capture was cut short"));
}

#[test]
fn a_reload_says_what_it_has_left_for_a_restart() {
    let (lab, port) = (Lab::new().unwrap(), "[port.a]\nsocket = 'a.sock'\n");
    fs::write(lab.path("c.toml"), port).unwrap();
    let tcps = Tcps::start(&lab, &Netns::new().unwrap(), "--config c.toml").unwrap();
    for (text, left) in
        [(format!("max-flows = 99\n{port}[uplink.new]\nmode = 'xdp'"), true), (port.into(), false)]
    {
        fs::write(lab.path("c.toml"), text).unwrap();
        assert!(tcps.reload().unwrap());
        for command in ["status", "doctor"] {
            let output = tcps.ask(command).unwrap();
            assert_eq!(output.contains("the changes to max-flows, uplink new"), left, "{output}");
        }
        let sample = format!("\ntcps_restart_needed {}\n", u8::from(left));
        assert!(tcps.get("/metrics").unwrap().contains(&sample));
    }
}

#[test]
fn a_capture_ends_with_its_port() {
    let bed = Testbed::without_capture(Backend::TCPS, Wire::Veth).unwrap();
    let mut command = bed.tcps().command("capture vm1 -w vm1.pcapng").unwrap();
    let mut capture = Process::spawn(&mut command, &bed.lab.path("capture.log")).unwrap();
    wait_until("the capture", 30, || Ok(!bed.lab.read("vm1.pcapng").is_empty())).unwrap();
    bed.tcps().ask("port remove vm1").unwrap();
    assert!(capture.wait().unwrap().success());
}
