//! Why a frame was dropped, who talks, and mirrors.

use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use tcps_guest_tests::capture::Capture;
use tcps_guest_tests::frames::Station;
use tcps_guest_tests::link::Faults;
use tcps_guest_tests::*;

use crate::MIB;
use crate::filters::filtered;
use crate::sockets::*;

#[test]
fn tshark_and_tcpdump_show_each_dropped_frame_with_its_reason_at_its_guests_port() {
    let bed = filtered("out = ['udp 1-8']", "filter = 'web'\nip = '198.18.0.11'", "--ppe-cpus all");
    transfer(Family::V4, &*bed.guest(2).unwrap(), &bed.far, true, 1).unwrap();
    bed.tcps().ask("block add 192.0.2.0/24").unwrap();
    let mut captures = [("one", "vm1 -c 13"), ("all", "--pflog")].map(|(file, options)| {
        let mut command =
            bed.tcps().command(&format!("capture --dropped {options} -w {file}")).unwrap();
        let process = Process::spawn(&mut command, &bed.lab.path("capture.log"));
        wait_until("the capture to start", 30, || Ok(!bed.lab.read(file).is_empty()))
            .and(process)
            .unwrap()
    });
    let (mut driver, own) = (bed.driver(1, driver::OFFLOADS).unwrap(), Station::guest(1));
    let mut frames = vec![own.udp(Station::FAR, [7, 9], 300); 10];
    frames.extend([
        own.udp(Station::FAR, [7, 1], 10),
        Station(own.0, [198, 18, 0, 99].into()).udp(Station::FAR, [7, 2], 10),
        own.udp(Station(Station::FAR.0, [192, 0, 2, 1].into()), [7, 3], 10),
        own.udp(Station::FAR, [7, 4], 1600),
    ]);
    frames.iter().for_each(|frame| crate::switch::send(&mut driver, frame));
    assert!(captures[0].wait().unwrap().success());
    assert!(
        captures[1].signal(Signal::SIGINT).and_then(|()| captures[1].wait()).unwrap().success()
    );

    let fields =
        "-T fields -e udp.dstport -e frame.comment -e frame.cap_len 2>/dev/null | sort | uniq -c";
    let text = bed.far.run(&format!("tshark -r one {fields}")).unwrap();
    let lines: Vec<_> =
        text.lines().map(|line| line.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
    assert_eq!(
        lines,
        ["1 2 forged_ip 52", "1 3 blocked 52", "1 4 too_long 1642", "10 9 filtered 342"]
    );
    assert_eq!(bed.tcps().metric("tcps_drops_total", &["vm1", "too_long"]).unwrap(), 1);
    let text = bed.far.run("tcpdump -enr - <all").unwrap();
    let line = text.lines().find(|line| line.contains("> 192.0.2.1.3: UDP")).unwrap_or_default();
    assert!(line.contains(".blocked.") && line.contains("on vm1:"), "{text}");
}

#[test]
fn flows_and_top_rank_terminated_switched_and_udp_traffic_within_80_columns() {
    let ports = "--port vm1=vm1.sock,rate-out=5mbit --port vm2=vm2.sock,rate-out=40mbit --port vm3=vm3.sock,rate-out=15mbit";
    let bed =
        Testbed::with_tcps(Wire::Veth, &format!("--uplink uplink {ports} --port vm4=vm4.sock"))
            .unwrap();
    let guests = [1, 2, 3, 4].map(|index| bed.guest(index).unwrap());
    let long = |last: u16| format!("2001:2:0:abcd:abcd:abcd:abcd:{last:x}");
    for (last, host) in (0xaaa1..).zip([&*guests[2], &bed.far]) {
        host.sh(&format!("ip addr add {}/64 dev eth0 nodad", long(last))).unwrap();
    }
    let _talks = [(0, &bed.far), (1, &*guests[3])]
        .map(|(from, to)| converse(Family::V6, (&*guests[from], "flood"), (to, "drain")).unwrap());
    let to: SocketAddr = format!("[{}]:50000", long(0xaaa2)).parse().unwrap();
    let (sender, _receiver) = (udp(&guests[2], any(Family::V6, 40000)), udp(&bed.far, to));
    let keep_sending = || (0..1000).for_each(|_| drop(sender.send_to(&[0; 1400], to)));
    let is_ranked = |text: &str| {
        let places = ["switched", "udp", "terminated"].map(|word| text.find(word));
        places.is_sorted() && places[0].is_some() && text.contains(&to.to_string())
    };

    wait_until("the rates", 60, || {
        keep_sending();
        let flows = bed.tcps().flows("")?;
        let is_near = |(port, protocol, mbit): (&str, &str, f64)| {
            let flow = flows.iter().find(|it| it["port"] == port && it["protocol"] == protocol);
            let bits = flow.and_then(|it| it["rate_bits"]["from_guest"].as_f64());
            bits.is_some_and(|bits| (bits / 1e6 / mbit - 1.0).abs() < 0.25)
        };
        let output = bed.tcps().command("flows")?.env("COLUMNS", "80").output()?;
        let text = String::from_utf8(output.stdout)?;
        assert!(text.lines().all(|line| line.len() <= 80), "{text}");
        Ok([("vm1", "tcp", 5.0), ("vm2", "tcp", 40.0), ("vm3", "udp", 15.0)]
            .into_iter()
            .all(is_near)
            && is_ranked(&text))
    })
    .unwrap();
    assert_eq!(bed.tcps().flows("--mode switched").unwrap().len(), 2);

    let tmux =
        |command: &str| bed.far.run(&format!("tmux -f /dev/null -S tmux.sock {command}")).unwrap();
    let _server = bed.far.spawn("tmux -f /dev/null -S tmux.sock -D").unwrap();
    bed.lab.wait_for("tmux.sock").unwrap();
    tmux(&format!(
        "new-session -d -x 80 -y 40 \"'{}' top --control control.sock\"",
        built("tcps").unwrap().display()
    ));
    wait_until("the screen", 60, || {
        keep_sending();
        Ok(tmux("capture-pane -p").split_once("FLOW OF").is_some_and(|it| is_ranked(it.1)))
    })
    .unwrap_or_else(|_| panic!("{}", tmux("capture-pane -p")));
    tmux("kill-server");
}

#[test]
fn flows_shows_the_loss_of_what_comes_in() {
    let faults = Faults { delay: Duration::from_millis(1), ..Default::default() };
    let bed = Testbed::new(Backend::TCPS, Wire::Link(faults)).unwrap();
    let guest = bed.guest(1).unwrap();
    let mut number = 0;
    bed.link().set_filter(move |_, frame| {
        number += u32::from(frame.len() > 1000);
        frame.len() <= 1000 || number % 25 % 8 != 1
    });
    let _talk = converse(Family::V4, (&*guest, "drain"), (&bed.far, "flood")).unwrap();
    wait_until("a megabyte", 120, || {
        Ok(bed
            .tcps()
            .flows("")?
            .iter()
            .any(|it| it["taken_bytes"]["to_guest"].as_u64() > Some(MIB)))
    })
    .unwrap();
    let loss = bed.tcps().flows("").unwrap()[0]["inbound_loss"].as_f64().unwrap();
    assert!((0.08..0.16).contains(&loss), "{loss}");
}

#[test]
fn a_mirror_gets_each_frame_once_and_finished_also_after_a_restart() {
    let arguments = "--uplink uplink --port vm1=vm1.sock,rate=20mbit --port vm2=vm2.sock --port vm3=vm3.sock --ppe-cpus all";
    let mut bed = Testbed::with_tcps(Wire::Veth, arguments).unwrap();
    let remark = bed.tcps().remarks("port set vm3 mirror=vm1,vm2,later --keep").unwrap();
    assert!(remark.contains("mirrors later, but no port"), "{remark}");
    // Mirrors of each other must not make a loop.
    bed.tcps()
        .ask("port add vm4=vm4.sock,mirror=vm3")
        .and(bed.tcps().ask("port set vm3 mirror+=vm4 --keep"))
        .unwrap();
    bed.tcps_mut().end(Signal::SIGKILL).and_then(|_| bed.tcps_mut().start_again()).unwrap();
    let [guest, neighbour, ids, _other] = [1, 2, 3, 4].map(|index| bed.guest(index).unwrap());
    let seen = Capture::start_with(&bed.lab, &ids.namespace, usize::MAX).unwrap();
    transfer(Family::V4, &*guest, &bed.far, true, MIB).unwrap();
    transfer(Family::V4, &bed.far, &*guest, true, MIB).unwrap();
    let (sender, receiver) = (udp(&guest, any(Family::V4, 0)), udp(&neighbour, any(Family::V4, 9)));
    sender.send_to(b"only once", (neighbour.ip(Family::V4), 9)).unwrap();
    assert_eq!(count(&receiver, 1), 1);

    let copies =
        || seen.frames().iter().filter(|it| it.windows(9).any(|it| it == b"only once")).count();
    let payload = || seen.segments().iter().map(|it| it.len as u64).sum::<u64>();
    wait_until("the copies", 30, || Ok(copies() > 0 && payload() >= 2 * MIB)).unwrap();
    assert_eq!(copies(), 1);
    for frame in seen.frames().iter().filter(|it| it[12..14] == [8, 0] && it[23] == 6) {
        let ip = smoltcp::wire::Ipv4Packet::new_checked(&frame[14..]).unwrap();
        let tcp = smoltcp::wire::TcpPacket::new_checked(ip.payload()).unwrap();
        assert!(frame.len() <= 1514 && ip.verify_checksum());
        assert!(tcp.verify_checksum(&ip.src_addr().into(), &ip.dst_addr().into()));
    }
}

#[test]
fn a_mirror_that_takes_nothing_loses_copies_and_holds_up_nobody() {
    let bed = Testbed::with_tcps(
        Wire::Veth,
        "--uplink uplink --port vm1=vm1.sock --port vm2=vm2.sock,mirror=vm1,uplink",
    )
    .unwrap();
    let (guest, _stalled) = (bed.guest(1).unwrap(), bed.driver(2, driver::OFFLOADS).unwrap());
    transfer(Family::V4, &*guest, &bed.far, true, 64 * MIB).unwrap();
    let drops = |port| bed.tcps().metric("tcps_drops_total", &[port, "queue_full"]).unwrap();
    assert!(drops("vm2") > 0 && drops("vm1") == 0);
    bed.tcps().ask("port remove vm2").unwrap();
    transfer(Family::V4, &*guest, &bed.far, true, MIB).unwrap();
}

#[test]
fn a_scrape_of_two_hundred_ports_with_a_thousand_rules_touches_none_of_their_tables() {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    let rules: Vec<_> = (1..=1000).map(|port| format!("'tcp {port}'")).collect();
    let ports: String =
        (0..200).map(|n| format!("[port.p{n}]\nsocket = 'p{n}'\nfilter = 'f'\n")).collect();
    fs::write(
        bed.lab.path("tcps.toml"),
        format!("[filter.f]\nin = [{}]\n{ports}", rules.join(",")),
    )
    .unwrap();
    bed.start("--config tcps.toml --no-state").unwrap();
    let faults = || {
        let stat = bed.tcps().process.read("stat").unwrap();
        stat.split(' ').nth(9).unwrap().parse::<u64>().unwrap()
    };
    let before = faults();
    assert_eq!(
        bed.tcps().get("/metrics").unwrap().matches("\ntcps_filter_rule_hits_total{").count(),
        200_000
    );
    assert!(faults() - before < (50 << 20) / 4096, "{}", faults() - before);
}
