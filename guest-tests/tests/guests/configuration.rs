//! The configuration file, its reload, and ports that change while tcps runs.

use std::fs;
use std::process::Command;

use tcps_guest_tests::*;

use crate::MIB;

const EXAMPLE: &str = include_str!("../../../deploy/example.toml");

/// What `tcps check` prints for a file, or its complaint.
fn check(bytes: &[u8], flags: &str) -> Result<String, String> {
    let lab = Lab::new().unwrap();
    fs::write(lab.path("c.toml"), bytes).unwrap();
    let mut command = Command::new(built("tcps").unwrap());
    let output = command
        .args(["check", "--config", "c.toml"])
        .args(flags.split_whitespace())
        .current_dir(lab.root())
        .output()
        .unwrap();
    let [out, error] =
        [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(error.lines().count() <= 1 && !(out.clone() + &error).contains('\x1b'), "{out}{error}");
    if output.status.success() { Ok(out) } else { Err(error) }
}

#[test]
fn a_file_means_the_same_however_it_was_saved() {
    let clean = check(EXAMPLE.as_bytes(), "").unwrap();
    for line in [
        "ppe-cpus = \"0,1\"",
        "[port.\"web\"]",
        "weight = 3",
        "rate = \"200mbit\"",
        "ip = [\"192.0.2.10/32\", \"2001:db8::10/128\"]",
    ] {
        assert!(clean.lines().any(|printed| printed == line), "{line} in {clean}");
    }
    let utf16 = |mark: &str, unit: fn(u16) -> [u8; 2]| {
        format!("{mark}{EXAMPLE}").encode_utf16().flat_map(unit).collect::<Vec<_>>()
    };
    let respelled = EXAMPLE
        .replace("1gbit", "1 Gbit")
        .replace("52:54:00:ab:cd:01", "52-54-00-AB-CD-01")
        .replace("\"bbr\"", "\"BBR\"");
    let texts = [
        clean.clone(),
        format!("\u{feff}{EXAMPLE}"),
        EXAMPLE.replace('\n', "\r\n"),
        EXAMPLE.replace('\n', "\r"),
        respelled,
        EXAMPLE.replace("state-dir", "state_dir"),
    ];
    let encoded = [
        utf16("\u{feff}", u16::to_le_bytes),
        utf16("\u{feff}", u16::to_be_bytes),
        utf16("", u16::to_le_bytes),
    ];
    for (number, variant) in texts.map(String::into_bytes).iter().chain(&encoded).enumerate() {
        assert_eq!(check(variant, ""), Ok(clean.clone()), "variant {number}");
    }
}

#[test]
fn flags_override_the_file() {
    let printed =
        check(EXAMPLE.as_bytes(), "--ppe-cpus 1 --port web=/w.sock --port new=/n.sock").unwrap();
    assert!(printed.contains("ppe-cpus = 1\n") && !printed.contains("weight = 3"), "{printed}");
    assert_eq!(printed.matches("[port.").count(), 3);
}

#[test]
fn a_mistake_is_named_with_its_line() {
    for (from, to, complaint) in [
        ("weight", "wieght", "line 12: unknown option \"wieght\"; did you mean weight?"),
        ("metrics", "metric", "line 3: unknown key \"metric\"; did you mean metrics?"),
        (
            "socket = \"/run/tcps/db",
            "soket = \"/run/tcps/db",
            "line 18: unknown option \"soket\"; did you mean socket?",
        ),
        ("socket = \"/run/tcps/db.sock\"", "", "line 17: port db has no socket"),
        ("\"1gbit\"", "1000", "line 7: rate cannot be \"1000\"; give a number with kbit"),
        ("\"bbr\"", "\u{201c}bbr\u{201d}", "U+201C"),
        ("vlan = 7", "vlan = 7\nvlan = 8", "line 25: duplicate key"),
        ("vlan = 7", "scheduler = \"base\"", "line 24: scheduler belongs above the first section"),
        (
            "[uplink.eno2]",
            "[uplink.bond0.100]",
            "line 6: a name with a dot needs quotes: [uplink.\"bond0.100\"]",
        ),
        ("[port.db]", "[port.web1.example.com]", "needs quotes: [port.\"web1.example.com\"]"),
        ("\"52:54:00:ab:cd:01\"", "52:54:00:ab:cd:01", "add quotes: mac = \"52:54:00:ab:cd:01\""),
        ("\"0-1\"", "0-1", "add quotes: ppe-cpus = \"0-1\""),
        ("\"1gbit\"", "1gbit", "add quotes: rate = \"1gbit\""),
        ("[port.db]", "[[port.db]]", "line 17: give each port a section"),
        ("[port.db]", "[port.\"../db\"]", "line 17: a port's name"),
        ("[port.db]", "[port.\"a\\n\\u001b[2J\\\"\"]", "line 17: a port's name"),
        ("[uplink.eno2]", "[uplink.\"e\\u001b[2J\"]", "cannot be an interface's name"),
    ] {
        let error = check(EXAMPLE.replacen(from, to, 1).as_bytes(), "").unwrap_err();
        assert!(error.starts_with("tcps: c.toml: ") && error.contains(complaint), "{to}: {error}");
    }
    assert!(check(b"# caf\xe9\n", "").unwrap_err().contains("line 1: it is not UTF-8"));
    assert!(check(b"\r\n", "").unwrap_err().contains("it is empty"));
}

#[test]
fn a_huge_value_gets_a_short_refusal() {
    let ranges = format!("ppe-cpus = '{}'", "0-65535,".repeat(2000));
    for text in [
        ranges,
        format!("{} = 1", "k".repeat(1_000_000)),
        format!("scheduler = '{}'", "v".repeat(1_000_000)),
    ] {
        let error = check(text.as_bytes(), "").unwrap_err();
        assert!(error.len() < 1000 && error.contains("line 1"), "{}", &error[..200]);
    }
}

/// Whether a command succeeds with a file, and all that it prints.
fn ask(command: &str, file: &str) -> (bool, String) {
    let lab = Lab::new().unwrap();
    fs::write(lab.path("c.toml"), file).unwrap();
    let mut tcps = Command::new(built("tcps").unwrap());
    tcps.args(command.split_whitespace()).args(["--config", "c.toml", "--no-state"]);
    let output = tcps.current_dir(lab.root()).output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
fn a_value_that_probably_means_something_else_gets_a_warning() {
    let port = "[port.a]\nsocket = 'a'\n";
    for (flags, lines, warning) in [
        ("", "ip = '198.18.0.10/24'", "line 3: 198.18.0.10/24 allows all of 198.18.0.0/24"),
        ("", "ip = ['::1', '2001:2::3/64']", "for one address, write 2001:2::3"),
        ("", "[filter.f]\nin = ['tcp 22 from 192.0.2.7/24']", "line 4: 192.0.2.7/24 allows all"),
        ("", "[filter.f]\nin = ['deny any from 192.0.2.7/24']", "192.0.2.7/24 denies all"),
        ("", "filter = 'f'\n[filter.f]\nout = ['deny tcp 25']", "port a has only deny rules"),
        ("", "rate = '500MBps'", "read as bits, 500mbit; if bytes are meant, write 4gbit"),
        ("--port b=b,ip=198.18.0.10/24", "", "allows all of 198.18.0.0/24"),
    ] {
        for command in ["check", "doctor"] {
            let (is_fine, text) = ask(&format!("{command} {flags}"), &format!("{port}{lines}"));
            assert!(is_fine && text.contains(warning), "{command} {flags} {lines}: {text}");
        }
    }
    let clean = format!("{port}ip = ['198.18.0.0/24', '198.18.1.10/32']\nrate = '500Mb/s'");
    let (is_fine, text) = ask("check", &clean);
    assert!(is_fine && text.contains("rate = \"500mbit\"") && !text.contains("tcps:"), "{text}");

    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    for command in ["port set vm1 ip=198.18.0.10/24", "port add b=b,ip=198.18.0.10/24"] {
        let output = bed.tcps().command(command).unwrap().output().unwrap();
        let text = String::from_utf8(output.stderr).unwrap();
        assert!(output.status.success() && text.contains("allows all of"), "{command}: {text}");
    }
    assert!(bed.tcps().ask("doctor").unwrap().contains("advice port vm1: 198.18.0.10/24 allows"));
}

#[test]
fn check_and_doctor_fail_for_an_unknown_owner_when_run_would() {
    for owner in ["group = 'kmv'", "user = 'qmeu'"] {
        let only = format!("[port.a]\nsocket = 'a'\n{owner}\n");
        for command in ["run --control control", "check", "doctor"] {
            let (is_fine, text) = ask(command, &only);
            assert!(!is_fine && text.contains("port a: there is no"), "{command}: {text}");
        }
        for command in ["check", "doctor"] {
            let (is_fine, text) = ask(command, &format!("{only}[port.b]\nsocket = 'b'"));
            assert!(is_fine && text.contains("port a would fail"), "{command}: {text}");
        }
    }
}

#[test]
fn any_is_no_pin() {
    let printed = check(b"[port.a]\nsocket = 'a'\nmac = 'any'\nip = 'any'", "").unwrap();
    assert!(!printed.contains("\nmac") && !printed.contains("\nip"), "{printed}");
}

#[test]
fn an_odd_path_stays_text_everywhere() {
    let (lab, odd) = (Lab::new().unwrap(), "[port.a]\nsocket = \"q\\\"\\n\\u001b[2J.sock\"\n");
    assert!(check(odd.as_bytes(), "").unwrap().contains(r#"q\"\u000A\u001B[2J.sock"#));
    fs::write(lab.path("c.toml"), odd.to_owned() + "mode = \"client\"").unwrap();
    let tcps = Tcps::start(&lab, &Netns::new().unwrap(), "--config c.toml").unwrap();
    tcps.wait_for_log(r#"q"\n\u{1b}[2J.sock"#).unwrap();
    assert!(tcps.ask("ports").unwrap().contains(r#"q"\n\u{1b}[2J.sock"#));
    assert!(tcps.ports().unwrap()[0]["socket"].as_str().unwrap().ends_with("q\"\n\x1b[2J.sock"));
    let refusal = tcps.command("port remove").unwrap().arg("\x1b[2J\n").output().unwrap().stderr;
    assert!(String::from_utf8(refusal).unwrap().contains(r#"there is no port "\u{1b}[2J\n""#));
}

#[test]
fn ports_come_change_and_go_without_disturbing_the_others() {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    let (lab, steady) =
        (bed.lab.clone(), "[uplink.uplink]\n[port.vm1]\nsocket = 'vm1.sock'\nrate = '50mbit'\n");
    fs::write(lab.path("c.toml"), format!("{steady}[port.old]\nsocket = 'old.sock'")).unwrap();
    bed.start("--config c.toml").unwrap();
    let (guest, tcps) = (bed.guest(1).unwrap(), bed.tcps());
    let load = Verification::between(&*guest, &bed.far, 4).unwrap();
    let ports = || {
        tcps.ports()
            .unwrap()
            .as_array()
            .unwrap()
            .iter()
            .map(|port| format!("{}:{}", port["name"].as_str().unwrap(), port["weight"]))
            .collect::<Vec<_>>()
    };
    let reload = |rest: &str, outcome: &str| {
        let before = tcps.log().matches(outcome).count();
        fs::write(lab.path("c.toml"), format!("{steady}{rest}")).unwrap();
        tcps.process.signal(Signal::SIGHUP).unwrap();
        wait_until(outcome, 30, || Ok(tcps.log().matches(outcome).count() > before)).unwrap();
    };

    tcps.ask("port add vm3=vm3.sock,weight=5").unwrap();
    reload("weight = 2\n[port.vm2]\nsocket = 'vm2.sock'", "is reloaded");
    assert_eq!(ports(), ["vm1:2", "vm3:5", "vm2:1"]);
    assert!(!lab.path("old.sock").exists());
    let second = bed.guest(2).unwrap();
    transfer(Family::V4, &*second, &bed.far, true, MIB).unwrap();
    reload("weight = 9\n[port.x]\nsokcet = 'x.sock'", "not reloaded: c.toml: line 7");
    reload(
        "weight = 9\n[port.x]\nsocket = 'x.sock'\n[port.y]\nsocket = 'nowhere/y.sock'",
        "not reloaded: port y",
    );
    assert_eq!(
        (ports(), lab.path("x.sock").exists()),
        (["vm1:2", "vm3:5", "vm2:1"].map(String::from).into(), false)
    );

    // A change that its VMM cannot live through makes the port anew.
    reload("weight = 2\n[port.vm2]\nsocket = 'vm2.sock'\nqueues = 2", "is reloaded");
    transfer(Family::V4, &bed.far, &*second, true, MIB).unwrap();
    tcps.ask("port set vm3 weight=6 cc=bbr").unwrap();
    for (command, complaint) in [
        ("port set vm3 queues=2", "remove port vm3 and add it again"),
        ("port add vm3=s", "exists already"),
        ("port remove vm9", "there is no port"),
    ] {
        assert!(tcps.ask(command).unwrap_err().to_string().contains(complaint), "{command}");
    }
    tcps.ask("port remove vm2").unwrap();
    assert_eq!(ports(), ["vm1:2", "vm3:6"]);
    load.finish().unwrap();
    assert_eq!(tcps.log().matches("port vm1 is changed: weight=2, was 1").count(), 1);
    assert_eq!(tcps.log().matches("port vm1").count(), 2);
    assert_eq!(tcps.metric("tcps_tcp_switched_total", &["vm1"]).unwrap(), 0);
}
