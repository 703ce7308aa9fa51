//! What a filter's table remembers, beside nftables where that can do the same.

use std::fs::File;
use std::io::Write;
use std::net::SocketAddr;
use std::thread::sleep;
use std::time::Duration;

use serde_json::Value;
use socket2::{Domain, SockRef, Socket, Type};
use tcps_guest_tests::frames::{RST, SYN, Station, raw_socket};
use tcps_guest_tests::*;

use crate::filters::filtered;
use crate::scene::side_by_side;
use crate::sockets::*;

const WEB: &str = "in = ['tcp 80', 'tcp 81', 'udp 5000']\nout = ['any']";
const FILTER: &str = "filter = 'web'";
const ACK: u8 = 0x10;

fn entries(bed: &Testbed) -> Vec<Value> {
    serde_json::from_str(&bed.tcps().ask("filter entries vm1 --json").unwrap()).unwrap()
}

fn at(host: &NamespaceHost, port: u16) -> SocketAddr {
    (host.ip(Family::V4), port).into()
}

/// Runs a scenario behind [`WEB`], and behind a bridge with the same rules in the guest.
fn beside_nftables(scenario: impl Fn(&Testbed, &NamespaceGuest) + Sync) {
    side_by_side([("nftables", false), ("tcps", true)], |is_tcps| {
        let bed = match is_tcps {
            true => filtered(WEB, FILTER, ""),
            false => Testbed::without_capture(Backend::Bridge, Wire::Veth).unwrap(),
        };
        let guest = bed.guest(1).unwrap();
        let rules = "ct state established,related accept; icmpv6 type { nd-neighbor-solicit, nd-neighbor-advert } accept
            tcp dport { 80, 81 } accept; udp dport { 546, 5000 } accept";
        if !is_tcps {
            let chain =
                format!("chain in {{ type filter hook input priority 0; policy drop; {rules}\n}}");
            guest.run(&format!("nft -f - <<END\ntable inet web {{\n{chain}\n}}\nEND")).unwrap();
        }
        transfer(Family::V4, &*guest, &bed.far, true, 1).unwrap();
        scenario(&bed, &guest);
    });
}

#[test]
fn the_entry_of_an_aborted_connection_goes_in_every_mode() {
    side_by_side(
        [("terminated", FILTER), ("switched", "filter = 'web'\noffload = false")],
        |options| {
            let bed = filtered(WEB, options, "");
            let guest = bed.guest(1).unwrap();
            for round in 0..30 {
                let [remote, _own] = match round % 3 {
                    0 => connect(&guest, &bed.far, at(&bed.far, 1000 + round), PATIENCE)
                        .map(|[a, b]| [b, a]),
                    _ => connect(&bed.far, &guest, at(&guest, 80), PATIENCE),
                }
                .unwrap();
                (&remote).write_all(&[7; 50_000]).unwrap();
                SockRef::from(&remote).set_linger(Some(Duration::ZERO)).unwrap();
                drop(remote);
                // The guest's end stays open, so that it sends no reset of its own.
                std::mem::forget(_own);
            }
            assert!(!entries(&bed).is_empty());
            wait_until("the entries to go", 40, || Ok(entries(&bed).is_empty()))
                .unwrap_or_else(|_| panic!("{:#?}", entries(&bed)));
        },
    );
}

#[test]
fn a_blind_reset_does_not_end_an_entry() {
    let bed = filtered("in = ['tcp 80']", FILTER, "");
    let (guest, wire) = (bed.guest(1).unwrap(), raw_socket(&bed.far.namespace).unwrap());
    let [client, server] = connect(&bed.far, &guest, at(&guest, 80), PATIENCE).unwrap();
    assert!(carries(&client, &server, PATIENCE) && carries(&server, &client, PATIENCE));
    let ports = [client.local_addr().unwrap().port(), 80];
    // One of these is at most in the window, and then the guest's challenge undoes it.
    for seq in [0, 1 << 30, 2 << 30, 3 << 30] {
        wire.send(&Station::FAR.tcp(Station::guest(1), ports, seq, RST)).unwrap();
    }
    sleep(SILENCE);
    let entry = &entries(&bed)[0];
    assert!(
        entry["state"] == "established" && entry["seconds_left"].as_u64() > Some(400_000),
        "{entry}"
    );
    assert_eq!(
        [&entry["protocol"], &entry["guest"], &entry["opened"]],
        ["tcp", &at(&guest, 80).to_string(), "in"]
    );
}

#[test]
fn strangers_that_never_finish_a_handshake_lock_nobody_out() {
    let bed = filtered(WEB, FILTER, "--max-flows 256");
    let (guest, wire) = (bed.guest(1).unwrap(), raw_socket(&bed.far.namespace).unwrap());
    let own = connect(&guest, &bed.far, at(&bed.far, 1000), PATIENCE).unwrap();
    let _listener =
        guest.namespace.enter(|| Ok(std::net::TcpListener::bind(at(&guest, 80))?)).unwrap();
    let stranger = Station(Station::FAR.0, [198, 18, 0, 77].into());
    guest.run(&format!("ip route add {} via {}", stranger.1, Station::FAR.1)).unwrap();
    for ports in (2000..5000).collect::<Vec<_>>().chunks(50) {
        // Its sequence number fits, or is far off. The guest answers with a reset, or with an ACK.
        for (flags, seqs) in [(SYN, [1, 1]), (ACK, [2, 1 << 30])] {
            for &port in ports {
                wire.send(&stranger.tcp(
                    Station::guest(1),
                    [port, 80],
                    seqs[usize::from(port % 2)],
                    flags,
                ))
                .unwrap();
            }
            sleep(Duration::from_millis(10));
        }
    }
    assert!(entries(&bed).len() > 200 && carries(&own[1], &own[0], PATIENCE));
    for port in 1001..1011 {
        let both = [
            connect(&guest, &bed.far, at(&bed.far, port), SILENCE * 5),
            connect(&bed.far, &guest, at(&guest, 81), SILENCE * 5),
        ];
        assert!(both.iter().all(|it| it.as_ref().is_some_and(|[a, b]| carries(b, a, PATIENCE))));
    }
    assert_eq!(bed.tcps().metric("tcps_drops_total", &["vm1", "filter_full"]).unwrap(), 0);
}

#[test]
fn clients_that_fill_the_table_leave_the_guest_room_for_its_own_connections_and_a_flush_frees_it() {
    let bed = filtered(WEB, FILTER, "--max-flows 64");
    let guest = bed.guest(1).unwrap();
    let open = || {
        connect(&bed.far, &guest, at(&guest, 80), 3 * SILENCE)
            .filter(|[a, b]| carries(b, a, PATIENCE))
    };
    let held: Vec<_> = (0..100).map_while(|_| open()).collect();
    assert!((28..=56).contains(&held.len()), "{} connections", held.len());
    for port in 1000..1003 {
        std::mem::forget(connect(&guest, &bed.far, at(&bed.far, port), PATIENCE).unwrap());
    }
    assert!(bed.tcps().ask("filter entries vm1").unwrap().contains(":1002 "));
    bed.tcps().ask("filter flush vm1").unwrap();
    assert!(entries(&bed).len() < 3 && open().is_some());
    assert!(held[..10].iter().all(|[client, server]| carries(client, server, PATIENCE)));
    assert!(
        bed.tcps().ask("filter flush vm2").unwrap_err().to_string().contains("vm2 has no filter")
    );
}

#[test]
fn a_table_follows_max_flows_with_its_entries_and_outlasts_a_file_that_is_cut_short() {
    let mut bed = filtered("in = ['tcp 80']", FILTER, "--max-flows 128 --state-dir state");
    let guest = bed.guest(1).unwrap();
    let held: Vec<_> =
        (0..60).map(|_| connect(&bed.far, &guest, at(&guest, 80), PATIENCE).unwrap()).collect();
    // Only what the filter remembers lets the guest speak first.
    let all_go_on = || held.iter().all(|[client, server]| carries(server, client, PATIENCE));
    assert!(all_go_on());
    for (places, wanted) in [(4096, 4096), (256, 256), (64, 256)] {
        bed.tcps_mut().end(Signal::SIGKILL).unwrap();
        bed.start(&format!("--config tcps.toml --max-flows {places} --state-dir state")).unwrap();
        bed.tcps().wait_for_port(0, "running").unwrap();
        assert_eq!(bed.tcps().metric("tcps_filter_connections_limit", &["vm1"]).unwrap(), wanted);
        assert!(
            entries(&bed).iter().filter(|entry| entry["protocol"] == "tcp").count() == 60
                && all_go_on()
        );
    }
    bed.tcps_mut()
        .end(Signal::SIGKILL)
        .and_then(|_| bed.start("--config tcps.toml --state-dir state"))
        .unwrap();
    bed.tcps().wait_for_port(0, "running").unwrap();
    for name in ["state/filter-vm1", "state/details-vm1"] {
        assert!(held.iter().all(|[client, server]| carries(client, server, PATIENCE)));
        File::options().write(true).open(bed.lab.path(name)).unwrap().set_len(0).unwrap();
        assert!(connect(&bed.far, &guest, at(&guest, 80), PATIENCE).is_some());
        wait_until("a new file", 30, || Ok(std::fs::metadata(bed.lab.path(name))?.len() > 0))
            .unwrap();
    }
    assert!(held.iter().all(|[client, server]| carries(client, server, PATIENCE)));
    assert!(connect(&bed.far, &guest, at(&guest, 81), SILENCE).is_none());
}

#[test]
fn a_packet_of_a_protocol_with_ports_opens_only_those_ports() {
    let bed = filtered("out = ['sctp', 'proto 33', 'proto 136']", FILTER, "");
    let guest = bed.guest(1).unwrap();
    for protocol in [33, 132, 136] {
        let [own, peer] = [&*guest, &bed.far].map(|host| {
            let open = || Ok(Socket::new(Domain::IPV4, Type::RAW, Some(protocol.into()))?);
            std::net::UdpSocket::from(host.namespace.enter(open).unwrap())
        });
        let packet =
            |ports: [u16; 2]| [ports.map(u16::to_be_bytes).as_flattened(), &[0; 28]].concat();
        [&own, &peer].iter().for_each(|it| it.set_read_timeout(Some(SILENCE)).unwrap());
        own.send_to(&packet([5000, 80]), at(&bed.far, 0)).unwrap();
        assert_eq!(count(&peer, 1), 1);
        for ports in [[80, 22], [81, 5000], [80, 5000]] {
            peer.send_to(&packet(ports), at(&guest, 0)).unwrap();
        }
        assert_eq!(count(&own, 1), 1, "protocol {protocol}");
    }
}

#[test]
fn a_dhcpv6_answer_may_come_from_any_port() {
    beside_nftables(|bed, guest| {
        let client = udp(guest, any(Family::V6, 546));
        udp(&bed.far, any(Family::V6, 40_000)).send_to(&[7], (guest.ip(Family::V6), 546)).unwrap();
        assert_eq!(count(&client, 1), 1);
    });
}

#[test]
fn fragments_in_any_order_pass_if_their_datagram_may() {
    beside_nftables(|bed, guest| {
        let (wire, to) = (raw_socket(&bed.far.namespace).unwrap(), Station::guest(1));
        for (round, order) in [[2, 1, 0], [2, 0, 1], [1, 2, 0]].into_iter().enumerate() {
            for (port, wanted) in [(5000, 1), (5001, 0)] {
                let socket = udp(guest, any(Family::V4, port));
                let from = Station(
                    Station::FAR.0,
                    [198, 18, 0, 100 + 2 * round as u8 + wanted as u8].into(),
                );
                let datagram = &from.udp(to, [9, port], 2992)[34..];
                for number in order {
                    let place = (125 * number) | if number < 2 { 0x2000 } else { 0 };
                    wire.send(&from.ip(
                        to,
                        17,
                        place,
                        &datagram[1000 * usize::from(number)..][..1000],
                    ))
                    .unwrap();
                }
                assert_eq!(count(&socket, wanted), wanted, "{order:?}");
            }
        }
    });
}

#[test]
fn a_tftp_server_may_answer_from_another_port() {
    for (rules, guest_asks) in
        [("out = ['any']", true), ("out = ['udp 69']", true), ("in = ['udp 69']", false)]
    {
        let bed = filtered(rules, FILTER, "");
        let guest = bed.guest(1).unwrap();
        let [from, to] = if guest_asks { [&*guest, &bed.far] } else { [&bed.far, &*guest] };
        let [client, bystander] = [2000, 2001].map(|port| udp(from, any(Family::V4, port)));
        let [server, transfer] = [69, 3000].map(|port| udp(to, any(Family::V4, port)));
        client.send_to(b"\0\x01boot\0octet\0", at(to, 69)).unwrap();
        assert_eq!(count(&server, 1), 1);
        for port in [2000, 2001] {
            transfer.send_to(b"\0\x03\0\x01", at(from, port)).unwrap();
        }
        assert_eq!([count(&client, 1), count(&bystander, 0)], [1, 0], "{rules}");
        client.send_to(b"\0\x04\0\x01", at(to, 3000)).unwrap();
        assert_eq!(count(&transfer, 1), 1, "{rules}");
        udp(to, any(Family::V4, 3001)).send_to(b"\0\x03\0\x01", at(from, 2000)).unwrap();
        assert_eq!(count(&client, 0), 0, "{rules}");
    }
}

#[test]
fn a_connection_on_which_nobody_has_spoken_yet_keeps_its_place() {
    let bed = filtered("in = ['tcp 80']", FILTER, "--max-flows 64");
    let guest = bed.guest(1).unwrap();
    let open = |_| connect(&bed.far, &guest, at(&guest, 80), 3 * SILENCE);
    let held: Vec<_> = (0..100).map_while(open).collect();
    assert!((28..=56).contains(&held.len()), "{} connections", held.len());
    assert!(held.iter().all(|[client, server]| carries(server, client, PATIENCE)));
}
