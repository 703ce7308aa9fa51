//! The release ends under load, and this tcps goes on from its files.

use std::time::Duration;

use tcps_guest_tests::frames::Station;
use tcps_guest_tests::link::Faults;
use tcps_guest_tests::*;

use crate::{RUN, WAYS, release_directory, released_tcps, testbed};

const CONNECTIONS_EACH: usize = 50;
/// The ports' caps are below the wire's rate, which keeps bytes waiting for the guests too.
const CONFIGURATION: &str = r#"state-dir = "state"

[uplink.uplink]

[port.vm1]
socket = "vm1.sock"
rate = "20mbit"
"#;
const REFUSES_QEMU_7: &str = "de35e801e3714167682d0ee275ccb7e0089fdf60";
const ADDED_PORT: &str = "vm2=vm2.sock,weight=7,cc=bbr,rate=20mbit";

/// Slow and lossy, so that bytes are owed to the far host.
fn wire() -> Wire {
    let delay = Duration::from_millis(5);
    let bottleneck = Some((100e6, 4 * delay));
    Wire::Link(Faults { delay, loss: 0.01, bottleneck, ..Default::default() })
}

/// Waits until this process has every connection, and has taken and owes bytes both ways on each port.
fn wait_for_debt(tcps: &Tcps) {
    wait_until("bytes to be owed both ways", 120, || {
        let flows = tcps.flows("--mode terminated")?;
        let mut in_debt = flows.len() == 2 * CONNECTIONS_EACH;
        for (port, way) in ["vm1", "vm2"].into_iter().flat_map(|port| WAYS.map(|way| (port, way))) {
            in_debt &= tcps.metric("tcps_tcp_terminated_bytes_total", &[port, way])? > 100_000
                && flows
                    .iter()
                    .any(|flow| flow["port"] == port && flow["held_bytes"][way].as_u64() > Some(0));
        }
        Ok(in_debt)
    })
    .unwrap_or_else(|error| panic!("{error:#}\n{}", tcps.log()));
}

/// Returns the log of both processes.
fn upgrade_after(signal: Signal) -> String {
    let mut bed = testbed(&released_tcps(), wire(), CONFIGURATION, ADDED_PORT);
    let guests = [1, 2].map(|index| bed.guest(index).unwrap());
    // The guest is the server of the IPv4 connections, and the client of the IPv6 ones.
    let ends: [(Family, &dyn Host, &dyn Host); 2] =
        [(Family::V4, &bed.far, &*guests[0]), (Family::V6, &*guests[1], &bed.far)];
    let loads = ends.map(|(family, client, server)| {
        let endpoint = server.new_endpoint(family);
        let server = server.spawn(&format!("\"$LOAD\" serve {endpoint}")).unwrap();
        server.wait_for("listening").unwrap();
        (server, Verification::start(client, endpoint, CONNECTIONS_EACH, "").unwrap())
    });
    let before = bed.tcps().ports().unwrap();

    wait_for_debt(bed.tcps());
    bed.tcps_mut().end(signal).unwrap();
    bed.start(RUN).unwrap();

    let after = bed.tcps().ports().unwrap();
    for place in 0..guests.len() {
        let (before, after) = (&before[place], &after[place]);
        assert_eq!((&before["name"], &before["socket"]), (&after["name"], &after["socket"]));
        let [had, has] = [before, after].map(|port| port["options"].as_array().unwrap());
        assert!(had.iter().all(|option| has.contains(option)), "{had:?} has become {has:?}");
    }
    wait_for_debt(bed.tcps());
    for (_server, load) in loads {
        load.finish().unwrap();
    }
    let log = bed.tcps().log();
    assert!(!log.contains("resetting") && !log.contains("set aside"), "{log}");
    log
}

#[test]
fn busy_connections_and_added_ports_survive_a_kill_of_the_release() {
    let log = upgrade_after(Signal::SIGKILL);
    assert!(log.contains(&format!("recovered {} connections", 2 * CONNECTIONS_EACH)), "{log}");
}

#[test]
fn busy_connections_and_added_ports_survive_a_stop_of_the_release() {
    upgrade_after(Signal::SIGTERM);
}

/// The guest has two queue pairs, and the release ends by a `signal`.
fn upgrade_under(version: Version, signal: Signal) {
    let configuration = format!("{CONFIGURATION}queues = 2\n");
    let mut bed = testbed(&released_tcps(), wire(), &configuration, ADDED_PORT);
    let options =
        QemuOptions { version, boot: Boot::Alone, reconnects: true, ..Default::default() };
    let _guest = Qemu::boot(&bed, 1, options.with_two_queues()).unwrap();
    let start_load = |bed: &Testbed| {
        wait_until("both queues", 60, || Ok(bed.tcps().ports()?[0]["queues"] == 2)).unwrap();
        let load = Verification::start(&bed.far, (Station::guest(1).1, 7).into(), 20, "").unwrap();
        let holds = || Ok(bed.tcps().metric("tcps_port_buffer_bytes", &[])? > 100_000);
        wait_until("bytes to be owed", 120, holds).map(|()| load).unwrap()
    };

    // That release refuses such a guest of QEMU before 8.0, which gets its network by the upgrade.
    let is_refused = options.major().unwrap() < 8 && release_directory().ends_with(REFUSES_QEMU_7);
    if is_refused {
        bed.tcps().wait_for_log("ADD_MEM_REG was refused").unwrap();
    }
    let old_load = (!is_refused).then(|| start_load(&bed));
    bed.tcps_mut().end(signal).unwrap();
    std::fs::write(bed.lab.path("tcps.log"), "").unwrap();
    bed.start(RUN).unwrap();
    for load in old_load.into_iter().chain([start_load(&bed)]) {
        load.finish().unwrap();
    }
    assert!(!bed.tcps().log().contains("WARN"), "{}", bed.tcps().log());
}

#[test]
fn a_guest_of_the_distributions_qemu_with_two_queues_survives_the_upgrade() {
    [Signal::SIGKILL, Signal::SIGTERM]
        .into_iter()
        .for_each(|it| upgrade_under(Version::Installed, it));
}

#[test]
fn a_guest_of_qemu_10_with_two_queues_survives_the_upgrade() {
    [Signal::SIGKILL, Signal::SIGTERM].into_iter().for_each(|it| upgrade_under(Version::Ten, it));
}

/// The release knows no socket rings, so the guest takes its connections back by itself.
#[test]
fn connections_on_rings_survive_a_downgrade_to_the_release_and_the_way_back() {
    let mut bed = testbed(&built("tcps").unwrap(), Wire::Veth, CONFIGURATION, ADDED_PORT);
    let guest = Qemu::boot(&bed, 1, QemuOptions::for_module()).unwrap();
    let mut loads = Vec::new();
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        // A SYN that is flooded, since the guest is not known yet, leaves its connection switched.
        transfer(Family::V4, &guest, &bed.far, true, 1000).unwrap();
        loads.push(Verification::between(&bed.far, &guest, 3).unwrap());
        wait_until("rings", 120, || Ok(bed.tcps().flows("--mode rings")?.len() >= 3)).unwrap();
        bed.tcps_mut().end(signal).unwrap();
        bed.adopt(Tcps::start_program(&released_tcps(), &bed.lab, &bed.host, &[], RUN).unwrap());
        let sent = || bed.tcps().metric("tcps_port_bytes_total", &["vm1", "from_guest"]);
        wait_until("traffic", 120, || Ok(sent()? > 1_000_000)).unwrap();
        loads.drain(..).for_each(|load| load.finish().unwrap());
        bed.tcps_mut().end(Signal::SIGTERM).and_then(|_| bed.start(RUN)).unwrap();
    }
    bed.tcps().wait_for_module().and_then(|()| guest.check_kernel()).unwrap();
}
