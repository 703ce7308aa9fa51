//! `tcps flows`, `top`, `capture` and `doctor`, and Prometheus.

use std::fs;
use std::process::Stdio;
use std::time::Duration;

use serde_json::Value;
use tcps_guest_tests::driver::OFFLOADS;
use tcps_guest_tests::frames::Station;
use tcps_guest_tests::link::Faults;
use tcps_guest_tests::*;

use crate::MIB;

const DEPLOY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy");

fn shell(bed: &Testbed) -> NamespaceHost {
    NamespaceHost::new(&bed.lab, bed.host.clone(), 2)
}

/// Most of twenty looks must name it, once one has.
fn assert_limit(
    port: &'static str,
    faults: Faults,
    [guest_steps, far_steps]: [&str; 2],
    limit: &str,
) {
    let bed = Testbed::new(Backend::with_port(port), Wire::Link(faults)).unwrap();
    let guest = bed.guest(1).unwrap();
    let _talk = converse(Family::V4, (&*guest, guest_steps), (&bed.far, far_steps)).unwrap();
    let look = || {
        bed.tcps().flows("--port vm1 --mode terminated").unwrap().pop().unwrap_or_default()["limit"]
            .clone()
    };
    wait_until(limit, 30, || Ok(look() == limit)).unwrap();
    let looks = [(); 20].map(|()| {
        std::thread::sleep(Duration::from_millis(50));
        look()
    });
    assert!(looks.iter().filter(|look| *look == limit).count() >= 15, "{limit}: {looks:?}");
}

#[test]
fn flows_names_a_slow_reader_or_writer() {
    let slow = "pace=200000 recv";
    assert_limit("", Faults::default(), [slow, "flood"], "guest");
    assert_limit("", Faults::default(), ["flood", slow], "far_end");
    assert_limit("", Faults::default(), ["pace=500000 send=100000000", "drain"], "guest");
}

#[test]
fn flows_names_a_lossy_wire() {
    let lossy = Faults { loss: 0.02, delay: Duration::from_millis(5), ..Default::default() };
    assert_limit("", lossy, ["flood", "drain"], "wire");
    assert_limit("", lossy, ["drain", "flood"], "wire");
}

#[test]
fn flows_names_a_rate_cap() {
    assert_limit(",rate=20mbit", Faults::default(), ["flood", "drain"], "share");
    assert_limit(",rate=20mbit", Faults::default(), ["drain", "flood"], "share");
}

#[test]
fn flows_has_filters_and_says_why_a_connection_is_switched() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let guests = [1, 2].map(|index| bed.guest(index).unwrap());
    let _loads =
        [&bed.far, &*guests[1]].map(|other| Verification::between(&*guests[0], other, 1).unwrap());
    let count = |filters| bed.tcps().flows(filters).unwrap().len();
    assert_eq!(
        ["", "--port vm2", "--mode terminated", "--address 198.18.0.12", "--tcp-port 1"].map(count),
        [3, 1, 1, 2, 0]
    );
    let text = bed.tcps().ask("flows --port vm1").unwrap();
    assert!(
        text.contains("switched: local") && text.contains("198.18.0.1:") && text.contains(" ms "),
        "{text}"
    );
}

#[test]
fn a_hundred_thousand_flows_are_listed_while_a_stalled_reader_holds_up_no_one() {
    let bed = Testbed::without_capture(Backend::TCPS, Wire::Veth).unwrap();
    let (mut driver, guest) = (bed.driver(1, OFFLOADS).unwrap(), bed.guest(2).unwrap());
    transfer(Family::V4, &*guest, &bed.far, true, 1).unwrap();
    for n in 0..100_000u32 {
        // Data on a connection whose start was not seen makes a record that lasts.
        let (from, to) =
            (Station::guest(1), Station(Station::FAR.0, [198, 18, 1, (n >> 16) as u8].into()));
        let segment = [&from.tcp(to, [n as u16, 80], 1, 0x10)[34..], b"x"].concat();
        crate::switch::send(&mut driver, &from.ip(to, 6, 0, &segment));
    }
    wait_until("the frames to be taken", 30, || driver.is_idle()).unwrap();
    let mut stalled =
        std::os::unix::net::UnixStream::connect(bed.lab.path("control.sock")).unwrap();
    std::io::Write::write_all(&mut stalled, b"{\"command\":\"flows\"}\n").unwrap();
    transfer(Family::V4, &*guest, &bed.far, true, 4 * MIB).unwrap();
    assert_eq!(bed.tcps().ask("flows --port vm1").unwrap().lines().count(), 1 + 100_000);

    let mut oversized =
        std::os::unix::net::UnixStream::connect(bed.lab.path("control.sock")).unwrap();
    std::io::Write::write_all(&mut oversized, &[b' '; 8192]).unwrap();
    assert!(std::io::read_to_string(oversized).unwrap().contains("a request may have 8192 bytes"));
}

#[test]
fn tcpdump_and_tshark_read_a_capture_that_agrees_with_the_counters() {
    let bed = Testbed::with_tcps(Wire::Veth, "--uplink uplink --port vm1=vm1.sock --ppe-cpus all")
        .unwrap();
    let mut captures =
        [("vm1", "vm1"), ("vm1", "second"), ("uplink", "uplink")].map(|(port, name)| {
            let process = Process::spawn(
                &mut bed.tcps().command(&format!("capture {port} -w {name}.pcapng")).unwrap(),
                &bed.lab.path("capture.log"),
            );
            wait_until("the capture to start", 30, || {
                Ok(!bed.lab.read(&format!("{name}.pcapng")).is_empty())
            })
            .and(process)
            .unwrap()
        });
    let guest = bed.guest(1).unwrap();
    transfer(Family::V4, &*guest, &bed.far, true, MIB).unwrap();
    drop(guest);
    bed.tcps().wait_for_port(0, "waiting").unwrap();
    for capture in &mut captures {
        assert!(capture.signal(Signal::SIGINT).and_then(|()| capture.wait()).unwrap().success());
    }

    for (file, direction, flag) in [("vm1", "to_guest", 1), ("second", "from_guest", 2)] {
        let lengths = shell(&bed).run(&format!("tshark -r {file}.pcapng -Y frame.packet_flags_direction=={flag} -T fields -e frame.len 2>/dev/null")).unwrap();
        let lengths: Vec<u64> = lengths.lines().map(|line| line.parse().unwrap()).collect();
        let counted = ["tcps_port_frames_total", "tcps_port_bytes_total"]
            .map(|name| bed.tcps().metric(name, &[direction]).unwrap());
        assert_eq!([lengths.len() as u64, lengths.iter().sum()], counted);
    }
    let text =
        shell(&bed).run("tcpdump -nr - 'tcp[tcpflags] & tcp-syn != 0' <uplink.pcapng").unwrap();
    assert_eq!(
        (text.matches("198.18.0.11.").count(), text.matches("Flags [S").count()),
        (2, 2),
        "{text}"
    );
}

#[test]
fn a_slow_reader_of_a_capture_loses_frames_and_no_traffic() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let mut reader =
        bed.tcps().command("capture vm1").unwrap().stdout(Stdio::piped()).spawn().unwrap();
    std::io::Read::read_exact(reader.stdout.as_mut().unwrap(), &mut [0; 4]).unwrap();
    let guest = bed.guest(1).unwrap();
    transfer(Family::V4, &*guest, &bed.far, true, 64 * MIB).unwrap();
    drop(reader.stdout.take());
    assert!(reader.wait().unwrap().success());
    bed.tcps().wait_for_log("the capture of vm1 has left out").unwrap();

    let _load = Verification::between(&*guest, &bed.far, 1).unwrap();
    let tcps = built("tcps").unwrap();
    let text = shell(&bed).run(&format!(
        "'{}' capture vm1 -c 3 -s 96 --control control.sock | tcpdump -nr - 2>/dev/null",
        tcps.display()
    ));
    assert_eq!(text.unwrap().lines().count(), 3);
}

#[test]
fn top_fits_a_terminal_of_any_size_and_gives_it_back() {
    let bed = Testbed::new(Backend::with_port(",rate=50mbit"), Wire::Veth).unwrap();
    let guest = bed.guest(1).unwrap();
    let _load = Verification::between(&*guest, &bed.far, 3).unwrap();
    let tmux = |command: &str| {
        shell(&bed).run(&format!("tmux -f /dev/null -S tmux.sock {command}")).unwrap()
    };
    let top = format!(
        "'{}' top --control control.sock; echo ended with \\$?; stty -a | grep -o -e '-*icanon'; sleep 60",
        built("tcps").unwrap().display()
    );
    let _server = shell(&bed).spawn("tmux -f /dev/null -S tmux.sock -D").unwrap();
    bed.lab.wait_for("tmux.sock").unwrap();
    tmux(&format!("new-session -d -x 100 -y 30 \"{top}\""));
    let screen_with = |wanted: &dyn Fn(&str) -> bool| {
        wait_until("the screen", 30, || Ok(wanted(&tmux("capture-pane -p"))))
            .unwrap_or_else(|_| panic!("{}", tmux("capture-pane -p")))
    };
    let is_whole = |screen: &str| {
        screen.matches("198.18.0.11:").count() == 3
            && screen.contains("share")
            && screen.contains("CPU ")
    };
    screen_with(&is_whole);
    tmux("resize-window -x 24 -y 7");
    screen_with(&|screen| {
        screen.starts_with("tcps 0.")
            && ["PPE", "PORT", "vm1", "FLOW OF"].iter().all(|word| screen.contains(word))
    });
    tmux("resize-window -x 2 -y 2");
    screen_with(&|screen| screen.starts_with("tc\n"));
    tmux("resize-window -x 120 -y 40");
    screen_with(&is_whole);
    tmux("send-keys q");
    screen_with(&|screen| screen.contains("ended with 0\nicanon") && !screen.contains("FLOW OF"));
    tmux("kill-server");
}

#[test]
fn doctor_names_each_fault_with_a_command_that_mends_it() {
    let bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    bed.host.sh("ip link set uplink down; ethtool -K uplink gro off").unwrap();
    let doctor = |wrapper: &str| {
        let command = format!(
            "{wrapper} '{}' doctor --uplink uplink --state-dir state",
            built("tcps").unwrap().display()
        );
        shell(&bed).run(&format!("{command} || echo failed")).unwrap()
    };
    assert!(doctor("setpriv --bounding-set -net_raw").contains(
        "FAULT  privileges: CAP_NET_RAW is missing\n       $ sudo setcap cap_net_raw+ep"
    ));
    let before = doctor("");
    assert!(
        before.contains("driver veth, MTU 1500, mode packet") && before.ends_with("failed\n"),
        "{before}"
    );
    let mends: Vec<_> = before
        .lines()
        .filter_map(|line| line.trim().strip_prefix("$ sudo "))
        .filter(|mend| mend.contains(" uplink "))
        .collect();
    assert_eq!(mends, ["ip link set uplink up", "ethtool -K uplink gro on"]);
    bed.host.sh(&mends.join("\n")).unwrap();
    wait_until("the faults to be gone", 30, || Ok(!doctor("").contains("failed"))).unwrap();
    assert!(doctor("").contains("ok     state: state is on tmpfs") && !doctor("").contains("GRO"));

    let tcps = Tcps::start(&bed.lab, &bed.host, "--uplink uplink --no-state").unwrap();
    assert!(tcps.ask("doctor").unwrap().contains("advice state: none is kept"));
}

#[test]
fn the_query_for_traffic_by_pod_has_one_result_just_after_a_rollout() {
    let page = include_str!("../../../docs/kubernetes.md");
    let query = page.split("```promql\n").nth(1).unwrap().split("```").next().unwrap();
    // Prometheus gives each series the name of tcps's own pod, unless it has a `pod` already.
    let series = |name: &str, pod: &str, values: &str| {
        let labels = format!("instance='n',port='claim0',namespace='{}',pod='{pod}'", &pod[..2]);
        serde_json::json!({ "series": format!("tcps_port_{name}{{{labels}}}"), "values": values })
    };
    let input = [
        series("bytes_total", "tcps-old", "60+0x8 stale"),
        series("bytes_total", "tcps-new", "_x9 0+0x3"),
        series("pod_info", "vm", "1+0x12"),
    ];
    let result = [
        serde_json::json!({ "labels": "{instance='n',port='claim0',namespace='vm',pod='vm'}", "value": 0 }),
    ];
    let case = [serde_json::json!({ "expr": query, "eval_time": "11m", "exp_samples": result })];
    let file = serde_json::json!({ "tests": [{ "interval": "1m", "input_series": input, "promql_expr_test": case }] });
    let lab = Lab::new().unwrap();
    fs::write(lab.path("test.json"), file.to_string()).unwrap();
    let mut promtool = std::process::Command::new(guest_image().unwrap().join("promtool"));
    let output = promtool.args(["test", "rules"]).arg(lab.path("test.json")).output().unwrap();
    assert!(output.status.success(), "{output:?}");
}

#[test]
fn prometheus_scrapes_a_loaded_tcps_and_answers_every_query_of_the_dashboard() {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    let port = "[port.vm1]\nsocket = 'vm1.sock'\nrate = '100mbit'\nfilter = 'all'";
    let file = format!("[uplink.uplink]\n[filter.all]\nin = ['any']\nout = ['any']\n{port}");
    fs::write(bed.lab.path("c.toml"), file).unwrap();
    bed.start("--config c.toml").unwrap();
    let (guest, host, tools) =
        (bed.guest(1).unwrap(), shell(&bed), guest_image().unwrap().display().to_string());
    let _load = Verification::between(&*guest, &bed.far, 4).unwrap();
    fs::write(bed.lab.path("metrics"), bed.tcps().get("/metrics").unwrap()).unwrap();
    assert_eq!(host.run(&format!("'{tools}/promtool' check metrics <metrics")).unwrap(), "");
    host.run(&format!("'{tools}/promtool' test rules '{DEPLOY}/monitoring/alerts-test.yaml'"))
        .unwrap();

    let settings = "global: {scrape_interval: 200ms}\nscrape_configs: [{job_name: tcps, static_configs: [{targets: ['127.0.0.1:9477']}]}]";
    fs::write(bed.lab.path("prometheus.yml"), settings).unwrap();
    let prometheus = host.spawn(&format!("exec '{tools}/prometheus' --config.file prometheus.yml --storage.tsdb.path data --web.listen-address 127.0.0.1:9090")).unwrap();
    prometheus.wait_for("ready to receive").unwrap();
    let dashboard: Value = serde_json::from_str(
        &fs::read_to_string(format!("{DEPLOY}/monitoring/dashboard.json")).unwrap(),
    )
    .unwrap();
    let targets: Vec<_> = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap())
        .collect();
    // The alerts' tests have made-up series, so their names are tried here.
    let alerts = fs::read_to_string(format!("{DEPLOY}/monitoring/alerts.yaml")).unwrap();
    let names = alerts
        .split(|c: char| !c.is_ascii_lowercase() && c != '_')
        .filter(|word| word.starts_with("tcps_"));
    let page = include_str!("../../../docs/daily-tasks.md");
    let bill = page.split("```promql\n").nth(1).unwrap().lines().next().unwrap();
    let names = names.chain([bill]);
    assert_eq!(targets.len(), 14);
    for query in targets.iter().map(|target| target["expr"].as_str().unwrap()).chain(names) {
        let query = query
            .replace("$instance", ".*")
            .replace("$port", ".*")
            .replace("$__rate_interval", "1m");
        let ask = format!("'{tools}/promtool' query instant http://127.0.0.1:9090 '{query}'");
        wait_until(&query, 60, || {
            Ok(host.run(&ask)?.lines().any(|line| line.contains(" => ") && !line.contains("NaN")))
        })
        .unwrap();
    }
}
