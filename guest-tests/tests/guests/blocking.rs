//! Rules that deny, the block list, and suspended ports.

use std::fs;
use std::net::SocketAddr;

use tcps_guest_tests::*;

use crate::MIB;
use crate::filters::filtered;
use crate::sockets::*;

/// It gets more time if it `should` work.
pub fn connects(
    from: &NamespaceHost,
    to: &NamespaceHost,
    (family, port): (Family, u16),
    should: bool,
) -> bool {
    let time = if should { PATIENCE } else { SILENCE };
    connect(from, to, SocketAddr::new(to.ip(family), port), time).is_some()
}

fn drops(bed: &Testbed, reason: &str) -> u64 {
    bed.tcps().metric("tcps_drops_total", &["vm1", reason]).unwrap()
}

#[test]
fn a_deny_rule_beats_the_others_of_all_a_ports_filters_also_on_a_live_connection() {
    let filters = "in = ['tcp 80,443,8000-8010']\nout = ['any']\n[filter.ban]\nin = ['deny tcp 22,443 from 198.18.0.1']";
    let bed = filtered(filters, "filter = 'web'", "");
    let [guest, neighbour] = [1, 2].map(|index| bed.guest(index).unwrap());
    let [far, own] =
        connect(&bed.far, &guest, (guest.ip(Family::V4), 443).into(), PATIENCE).unwrap();
    assert!(carries(&far, &own, PATIENCE));
    bed.tcps().ask("port set vm1 filter+=ban").unwrap();
    assert!(!carries(&far, &own, SILENCE) && !carries(&own, &far, SILENCE));
    for (from, family, port, should) in [
        (&bed.far, Family::V4, 443, false),
        (&bed.far, Family::V6, 443, true),
        (&*neighbour, Family::V4, 443, true),
        (&bed.far, Family::V4, 80, true),
        (&bed.far, Family::V4, 8010, true),
        (&bed.far, Family::V4, 81, false),
    ] {
        assert_eq!(connects(from, &guest, (family, port), should), should, "{family:?} {port}");
    }
    assert!(connects(&guest, &bed.far, (Family::V4, 443), true));
    let denial = ["ban", "deny tcp 22,443 from 198.18.0.1/32"];
    assert!(bed.tcps().metric("tcps_filter_rule_hits_total", &denial).unwrap() >= 3);
    assert!(!bed.tcps().get("/metrics?rules=off").unwrap().contains("rule_hits"));
}

/// Nothing of a guest's passes while the first command holds, and no byte is lost once the second is given.
fn assert_stops_all_and_loses_nothing(stop: &str, go: &str, reason: &str) {
    let bed = Testbed::with_tcps(
        Wire::Veth,
        "--uplink uplink --port vm1=vm1.sock,rate=40mbit --port vm2=vm2.sock --ppe-cpus all",
    )
    .unwrap();
    let [guest, neighbour] = [1, 2].map(|index| bed.guest(index).unwrap());
    let loads =
        [&bed.far, &*neighbour].map(|other| Verification::between(&*guest, other, 2).unwrap());
    bed.tcps().ask(stop).unwrap();
    let passed = || {
        let ports = bed.tcps().ports().unwrap();
        [&ports[0]["wire_bytes"], &ports[0]["bytes"]["to_guest"]].map(Clone::clone)
    };
    // Frames that had been admitted still wait for the rate.
    wait_until("silence", 30, || {
        let before = passed();
        std::thread::sleep(SILENCE);
        Ok(before == passed())
    })
    .unwrap();
    for (from, to) in [(&*guest, &bed.far), (&bed.far, &*guest), (&*neighbour, &*guest)] {
        assert!(!connects(from, to, (Family::V4, 80), false));
    }
    assert!(drops(&bed, reason) > 0);
    assert_eq!(bed.tcps().ports().unwrap()[0]["state"], "running");
    transfer(Family::V6, &*neighbour, &bed.far, true, MIB).unwrap();
    bed.tcps().ask(go).unwrap();
    loads.into_iter().for_each(|load| load.finish().unwrap());
}

#[test]
fn a_blocked_address_loses_its_live_connections_until_it_is_removed() {
    assert_stops_all_and_loses_nothing(
        "block add 198.18.0.11",
        "block remove 198.18.0.11/32",
        "blocked",
    );
}

#[test]
fn a_suspended_port_passes_nothing_and_keeps_its_vmm_and_its_bytes() {
    assert_stops_all_and_loses_nothing("port set vm1 suspended=on", "port reset vm1", "suspended");
}

#[test]
fn a_suspended_port_neither_floods_nor_gets_floods() {
    let bed = Testbed::with_tcps(
        Wire::Veth,
        "--uplink uplink --port vm1=vm1.sock,suspended=on --port vm2=vm2.sock",
    )
    .unwrap();
    let [guest, neighbour] = [1, 2].map(|index| bed.guest(index).unwrap());
    let sockets = [&*guest, &*neighbour, &bed.far].map(|host| udp(host, any(Family::V4, 7)));
    for sender in [0, 2] {
        sockets[sender].send_to(b"x", "198.18.0.255:7").unwrap();
    }
    // A sender hears itself.
    assert_eq!(sockets.each_ref().map(|socket| count(socket, 1)), [1, 1, 1]);
    assert!(bed.tcps().ask("ports").unwrap().contains("vm1   suspended"));
    assert!(!bed.tcps().ask("macs").unwrap().contains("vm1"));
}

#[test]
fn a_million_blocked_prefixes_come_from_a_file_and_outlast_a_reboot() {
    let mut bed =
        Testbed::with_tcps(Wire::Veth, "--uplink uplink --port vm1=vm1.sock --ports-dir disk")
            .unwrap();
    let guest = bed.guest(1).unwrap();
    let mut text = "\u{feff}; a list\r\n\r\n2001:2::/126 ; far\r\n".to_owned();
    text.extend(
        (0..999_999u32).map(|n| format!("{}\r\n", std::net::Ipv4Addr::from((10 << 24) + 3 * n))),
    );
    fs::write(bed.lab.path("list"), text).unwrap();
    assert_eq!(bed.tcps().remarks("block add --file list").unwrap(), "");
    bed.tcps_mut().reboot().unwrap();
    bed.tcps().wait_for_port(0, "running").unwrap();
    assert_eq!(bed.tcps().ask("block list").unwrap().lines().count(), 1_000_000);
    assert!(connects(&bed.far, &guest, (Family::V4, 80), true));
    assert!(!connects(&bed.far, &guest, (Family::V6, 80), false));

    fs::write(bed.lab.path("bad"), "192.0.2.1\n192.0.2.300\n").unwrap();
    fs::write(bed.lab.path("empty"), "").unwrap();
    for (command, cause) in [
        ("block load bad", "bad: line 2: a prefix cannot be"),
        ("block load empty", "it is empty"),
        ("block remove 10.0.0.0 2001:2::1", "lies in 2001:2::/126"),
    ] {
        let error = bed.tcps().ask(command).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
    assert_eq!(bed.tcps().status().unwrap()["blocked_prefixes"], 1_000_000);

    fs::write(bed.lab.path("list"), "::ffff:198.18.0.1\n192.0.2.7/24").unwrap();
    assert!(bed.tcps().remarks("block load list").unwrap().contains("means all of 192.0.2.0/24"));
    assert_eq!(bed.tcps().ask("block list").unwrap(), "192.0.2.0/24\n198.18.0.1/32\n");
    assert!(connects(&guest, &bed.far, (Family::V6, 81), true));
    assert!(!connects(&guest, &bed.far, (Family::V4, 81), false));
}
