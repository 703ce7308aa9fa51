//! Filters, on real traffic.

use std::fs;
use std::io::ErrorKind;
use std::net::SocketAddr;

use tcps_guest_tests::*;

use crate::MIB;
use crate::scene::side_by_side;
use crate::sockets::*;

const WEB: &str = r#"in = ["tcp 80", "tcp 22 from 198.18.0.0/29", "udp 5000-5010", "icmp from 2001:2::/64"]
    out = ["tcp 443", "udp 53 to 198.18.0.1", "udp 53 to 2001:2::1"]"#;
/// The same for nftables, inside the guest.
const NFTABLES: &str = "table inet web {
    chain needed {
        ct state established,related accept
        icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept
    }
    chain in {
        type filter hook input priority 0; policy drop; jump needed
        tcp dport 80 accept; ip saddr 198.18.0.0/29 tcp dport 22 accept; udp dport 5000-5010 accept
        ip6 saddr 2001:2::/64 meta l4proto ipv6-icmp accept
    }
    chain out {
        type filter hook output priority 0; policy drop; jump needed
        tcp dport 443 accept; ip daddr 198.18.0.1 udp dport 53 accept; ip6 daddr 2001:2::1 udp dport 53 accept
    }
}";

fn write_config(bed: &Testbed, filter: &str, options: &str) {
    let port = |name| format!("[port.{name}]\nsocket = '{name}.sock'\n");
    let text = format!(
        "[uplink.uplink]\n[filter.web]\n{filter}\n{}{options}\n{}",
        port("vm1"),
        port("vm2")
    );
    fs::write(bed.lab.path("tcps.toml"), text).unwrap();
}

pub fn filtered(filter: &str, options: &str, arguments: &str) -> Testbed {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
    write_config(&bed, filter, options);
    bed.start(&format!("--config tcps.toml {arguments}")).map(|()| bed).unwrap()
}

fn reload(bed: &Testbed, filter: &str, options: &str) {
    write_config(bed, filter, options);
    assert!(bed.tcps().reload().unwrap(), "{}", bed.tcps().log());
}

#[derive(Clone, Copy, Debug)]
enum Probe {
    Tcp(u16),
    /// To a port, with so many bytes each way.
    Udp(u16, usize),
    /// Works if the ICMP error comes back.
    ClosedUdp(u16),
    Ping(usize),
}

/// Whether it works. It gets more time if it `should`.
fn probe(
    what: Probe,
    family: Family,
    from: &NamespaceHost,
    to: &NamespaceHost,
    should: bool,
) -> bool {
    let (time, at) =
        (if should { PATIENCE } else { SILENCE }, |port| SocketAddr::new(to.ip(family), port));
    let client = udp(from, any(family, 0));
    client.set_read_timeout(Some(time)).unwrap();
    match what {
        Probe::Tcp(port) => connect(from, to, at(port), time)
            .is_some_and(|[a, b]| carries(&a, &b, time) && carries(&b, &a, time)),
        Probe::Udp(port, len) => {
            let (server, mut buffer) = (udp(to, at(port)), vec![0; len]);
            server.set_read_timeout(Some(time)).unwrap();
            let there =
                client.send_to(&buffer, at(port)).and_then(|_| server.recv_from(&mut buffer));
            there
                .and_then(|(_, back)| server.send_to(&buffer, back))
                .and_then(|_| client.recv(&mut buffer))
                .is_ok()
        }
        Probe::ClosedUdp(port) => {
            let answer = client
                .connect(at(port))
                .and_then(|()| client.send(&[0]))
                .and_then(|_| client.recv(&mut [0]));
            answer.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
        }
        Probe::Ping(len) => from
            .run(&format!("ping -c 1 -W {} -s {len} {}", time.as_secs_f32(), to.ip(family)))
            .is_ok(),
    }
}

#[test]
fn a_filter_passes_what_the_same_rules_pass_in_nftables() {
    // Whether it is sent to the guest, and whether it works: with the wire, then with a neighbour, each
    // for IPv4 and IPv6.
    let probes = [
        (Probe::Tcp(80), true, [true; 4]),
        (Probe::Tcp(81), true, [false; 4]),
        (Probe::Tcp(22), true, [true, false, false, false]),
        (Probe::Tcp(443), false, [true; 4]),
        (Probe::Tcp(8080), false, [false; 4]),
        (Probe::Udp(5000, 100), true, [true; 4]),
        (Probe::Udp(5010, 9000), true, [true; 4]),
        (Probe::Udp(5011, 9000), true, [false; 4]),
        // In this order, since a process that another thread forks keeps a socket open for a moment.
        (Probe::ClosedUdp(53), false, [true, true, false, false]),
        (Probe::Udp(53, 4000), false, [true, true, false, false]),
        (Probe::ClosedUdp(5005), true, [true; 4]),
        (Probe::ClosedUdp(6000), true, [false; 4]),
        (Probe::Ping(4000), true, [false, true, false, true]),
        (Probe::Ping(56), false, [false; 4]),
    ];
    let variants = [("nftables", None), ("tcps", Some("")), ("two shards", Some("--ppe-cpus all"))];
    side_by_side(variants, |arguments| {
        let bed = match arguments {
            Some(arguments) => filtered(WEB, "filter = 'web'", arguments),
            None => Testbed::without_capture(Backend::Bridge, Wire::Veth).unwrap(),
        };
        let [guest, neighbour] = [1, 2].map(|index| bed.guest(index).unwrap());
        if arguments.is_none() {
            guest.run(&format!("nft -f - <<END\n{NFTABLES}\nEND")).unwrap();
        }
        let peers = [&bed.far, &*neighbour]
            .into_iter()
            .flat_map(|peer| [(peer, Family::V4), (peer, Family::V6)]);
        side_by_side(
            peers.enumerate().map(|case| (case.0.to_string(), case)),
            |(place, (peer, family))| {
                // The two peers take turns at the guest's ports.
                for (what, is_in, works) in probes {
                    let lock =
                        fs::File::create(bed.lab.path(&format!("{family:?}{what:?}"))).unwrap();
                    let (from, to) = lock
                        .lock()
                        .map(|()| if is_in { (peer, &*guest) } else { (&*guest, peer) })
                        .unwrap();
                    assert_eq!(
                        probe(what, family, from, to, works[place]),
                        works[place],
                        "{what:?}"
                    );
                }
            },
        );
        if arguments.is_some() {
            let hits = |rule| {
                bed.tcps().metric("tcps_filter_rule_hits_total", &["vm1", "web", rule]).unwrap()
            };
            assert_eq!(["tcp 80", "tcp 22 from 198.18.0.0/29", "tcp 443"].map(hits), [4, 1, 4]);
            assert_eq!(bed.tcps().metric("tcps_tcp_takeovers_total", &["vm1"]).unwrap(), 5);
            assert!(bed.tcps().metric("tcps_drops_total", &["vm1", "filtered"]).unwrap() >= 20);
            assert!(bed.tcps().ask("filters").unwrap().contains("udp 5000-5010"));
        }
    });
}

#[test]
fn new_rules_apply_to_connections_that_exist() {
    let (both, one) =
        ("in = ['tcp 22', 'tcp 80']\nout = ['any']", "in = ['tcp 80']\nout = ['any']");
    side_by_side(
        [("changed", "filter = 'web'"), ("attached", ""), ("switched", "offload = false")],
        |options| {
            let bed = filtered(both, options, "");
            let [guest, neighbour] = [1, 2].map(|index| bed.guest(index).unwrap());
            let open = |port| {
                [&bed.far, &*neighbour].map(|peer| {
                    connect(peer, &guest, (guest.ip(Family::V4), port).into(), PATIENCE).unwrap()
                })
            };
            let (ssh, web) = (open(22), open(80));
            let later = if options.contains("offload") {
                "offload = false\nfilter = 'web'"
            } else {
                "filter = 'web'"
            };
            reload(&bed, one, later);
            // The guest speaks first, which `out` would allow for a connection of its own.
            for ([client, server], time) in
                ssh.iter().map(|it| (it, SILENCE)).chain(web.iter().map(|it| (it, PATIENCE)))
            {
                assert_eq!(
                    [carries(server, client, time), carries(client, server, time)],
                    [time == PATIENCE; 2]
                );
            }
            reload(&bed, both, later);
            assert!(ssh.iter().all(|[client, server]| carries(server, client, PATIENCE)));
        },
    );
}

#[test]
fn a_restart_or_a_crash_cuts_no_connection_and_opens_no_hole() {
    let mut bed = filtered("in = ['tcp 80']\nout = ['udp 53']", "filter = 'web'", "");
    let [guest, neighbour] = [1, 2].map(|index| bed.guest(index).unwrap());
    let web = [&bed.far, &*neighbour]
        .map(|peer| connect(peer, &guest, (guest.ip(Family::V6), 80).into(), PATIENCE).unwrap());
    let [client, closed, server] = [(&*guest, 4000), (&*guest, 4001), (&bed.far, 53)]
        .map(|(host, port)| udp(host, any(Family::V4, port)));
    client.send_to(&[0], (bed.far.ip(Family::V4), 53)).unwrap();
    assert_eq!(count(&server, 1), 1);
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let is_over = std::sync::atomic::AtomicBool::new(false);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for _ in
                    (0..60_000).take_while(|_| !is_over.load(std::sync::atomic::Ordering::Relaxed))
                {
                    server.send_to(&[0], (guest.ip(Family::V4), 4001)).unwrap();
                    std::thread::sleep(std::time::Duration::from_millis(1));
                }
            });
            bed.tcps_mut().end(signal).and_then(|_| bed.tcps_mut().start_again()).unwrap();
            (0..2).for_each(|place| bed.tcps().wait_for_port(place, "running").unwrap());
            // Only what the filter has remembered lets these pass.
            assert!(web.iter().all(|[client, server]| carries(server, client, PATIENCE)));
            server.send_to(&[0], (guest.ip(Family::V4), 4000)).unwrap();
            assert_eq!((count(&client, 1), count(&closed, 0)), (1, 0));
            is_over.store(true, std::sync::atomic::Ordering::Relaxed);
        });
    }
}

#[test]
fn a_full_table_stops_only_its_own_ports_new_connections() {
    let bed = filtered("in = ['any']\nout = ['any']", "filter = 'web'", "--max-flows 64");
    bed.tcps().ask("port set vm2 filter=web").unwrap();
    let [guest, neighbour] = [1, 2].map(|index| bed.guest(index).unwrap());
    let open = |port| connect(&guest, &bed.far, (bed.far.ip(Family::V4), port).into(), 3 * SILENCE);
    let held: Vec<_> = (1000..1100).map_while(open).collect();
    assert!((32..=64).contains(&held.len()), "{} connections", held.len());
    assert!(bed.tcps().metric("tcps_drops_total", &["vm1", "filter_full"]).unwrap() > 0);
    assert_eq!(bed.tcps().metric("tcps_filter_connections", &["vm1"]).unwrap(), held.len() as u64);
    assert!(held.iter().all(|[client, server]| carries(server, client, PATIENCE)));
    transfer(Family::V4, &*neighbour, &bed.far, true, MIB).unwrap();
}

#[test]
fn a_priority_tag_neither_stops_a_packet_nor_gets_it_past_a_filter() {
    let bed = filtered("in = ['udp 80']", "filter = 'web'", "");
    let (guest, wire) = (bed.guest(1).unwrap(), frames::raw_socket(&bed.far.namespace).unwrap());
    let sockets = [81, 80].map(|port| udp(&guest, any(Family::V4, port)));
    for port in [81, 80] {
        let frame = frames::Station::FAR.udp(frames::Station::guest(1), [9, port], 10);
        wire.send(&[&frame[..12], &[0x81, 0, 0xa0, 0], &frame[12..]].concat()).unwrap();
    }
    assert_eq!([count(&sockets[1], 1), count(&sockets[0], 0)], [1, 0]);
}

#[test]
fn a_filter_that_is_missing_never_leaves_a_port_open() {
    let mut bed = filtered("in = ['any']", "", "");
    let refusal = bed.tcps().ask("port add vm3=vm3.sock,filter=wbe").unwrap_err().to_string();
    assert!(refusal.contains("there is no filter wbe"), "{refusal}");
    bed.tcps().ask("port add vm3=vm3.sock,filter=web").unwrap();
    fs::write(bed.lab.path("tcps.toml"), "[uplink.uplink]").unwrap();
    bed.tcps().process.signal(Signal::SIGHUP).unwrap();
    bed.tcps().wait_for_log("not reloaded: port vm3: there is no filter web").unwrap();
    let refusal = bed.tcps().ask("check --config tcps.toml").unwrap_err().to_string();
    assert!(refusal.contains("port vm3: there is no filter web"), "{refusal}");
    bed.tcps_mut().end(Signal::SIGKILL).and_then(|_| bed.tcps_mut().start_again()).unwrap();
    bed.tcps().wait_for_log("until then it lets nothing pass").unwrap();
    assert!(bed.tcps().ports().unwrap()[0]["error"].to_string().contains("lets nothing pass"));
    assert_eq!(bed.tcps().metric("tcps_port_error", &["vm3"]).unwrap(), 1);
    assert!(!probe(Probe::Tcp(80), Family::V4, &bed.far, &bed.guest(3).unwrap(), false));
}
