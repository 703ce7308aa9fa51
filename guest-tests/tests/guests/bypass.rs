//! When traffic starts to go round tcps, tcps delivers what it owes and steps out.

use anyhow::Context;
use serde_json::Value;
use tcps_guest_tests::topology;
use tcps_guest_tests::*;

use crate::MIB;
use crate::scene::{HANG_SECONDS, Scene, Trial, limited, outcome, part, whole};

#[derive(Clone, Copy)]
enum Traffic {
    Data,
    Acks,
}

/// Joins the guest and the far host by a cable that no route uses yet.
fn lay_cable(scene: &Scene) {
    topology::cable((&scene.guest, "side"), (&scene.bed.far, "side")).unwrap();
}

/// The client is the sender of the data.
fn reroute(scene: &Scene, traffic: &[Traffic], nic: &str) {
    let (client, server) = scene.ends();
    for traffic in traffic {
        match traffic {
            Traffic::Data => topology::route_by(client, server, nic).unwrap(),
            Traffic::Acks => topology::route_by(server, client, nic).unwrap(),
        }
    }
}

/// Touches `noticed` once tcps has handed the connection back as `bypassed`, or has begun to. Only a
/// finished hand-back is counted, so the connection must stay open until then.
fn wait_until_noticed(scene: &Scene) {
    if scene.bed.backend != Backend::Bridge {
        let tcps = scene.bed.tcps();
        wait_until("the reason `bypassed`", HANG_SECONDS, || {
            // One that has left its rings is not taken over again.
            let has_left = |flow: &Value| flow["reason"] == "moved_back";
            Ok(tcps.flows("")?.iter().any(|flow| flow["reason"] == "bypassed" || has_left(flow))
                || tcps.metric("tcps_tcp_switched_total", &["bypassed"])? > 0)
        })
        .with_context(|| tcps.ask("flows --json").unwrap_or_default())
        .unwrap();
    }
    scene.touch("noticed");
}

/// In mid-transfer each of `detours` in turn goes by the cable. Then all comes back to the wire.
/// After so short a detour tcps may have stepped out, or may have caught up with the ends.
fn transfer_with_detours(detours: &[&[Traffic]]) {
    const ROUND: u64 = 300_000;
    let mut sender = "send=100000 send=1000000".to_owned();
    let mut receiver = "recv=100000 touch=ready0 recv=1000000".to_owned();
    for round in 0..=detours.len() {
        sender += &format!(" await=changed{round} send={ROUND}");
        receiver += &format!(" recv={ROUND} touch=ready{}", round + 1);
    }
    receiver += " recv";
    let rounds = part(ROUND).repeat(detours.len() + 1);
    let wanted = format!("|{}{}{rounds}{}", part(100_000), part(1_000_000), whole(0));

    Trial { faults: limited(20e6, 50), ..Trial::ALL }.expect(&wanted, |scene| {
        lay_cable(scene);
        let (talk, mut before) = (scene.open(&sender, &receiver), &[][..]);
        for (round, &detour) in detours.iter().chain([&&[][..]]).enumerate() {
            scene.wait_for(&format!("ready{round}"));
            reroute(scene, before, "eth0");
            reroute(scene, detour, "side");
            scene.touch(&format!("changed{round}"));
            before = detour;
        }
        outcome(talk)
    });
}

#[test]
fn data_goes_round_then_acks_then_both_and_then_all_comes_back() {
    transfer_with_detours(&[&[Traffic::Data], &[Traffic::Acks], &[Traffic::Data, Traffic::Acks]]);
}

#[test]
fn acks_go_round_with_bytes_in_flight_and_come_back() {
    transfer_with_detours(&[&[Traffic::Acks]]);
}

#[test]
fn both_directions_go_round_with_bytes_in_flight_and_come_back() {
    transfer_with_detours(&[&[Traffic::Data, Traffic::Acks]]);
}

/// On an idle connection, `traffic` starts to go by the cable for good. `pace` is the sender's step.
fn assert_steps_out(traffic: Traffic, pace: &str) {
    Trial::ALL.expect(&format!("|{}{}", part(MIB), whole(0)), |scene| {
        lay_cable(scene);
        let sender = format!("await=changed {pace} send={MIB} await=noticed");
        let talk = scene.open(&sender, &format!("recv={MIB} touch=arrived recv"));
        reroute(scene, &[traffic], "side");
        scene.touch("changed");
        scene.wait_for("arrived");
        wait_until_noticed(scene);
        outcome(talk)
    });
}

#[test]
fn a_megabyte_reaches_an_end_whose_acks_have_started_to_go_round() {
    assert_steps_out(Traffic::Acks, "");
}

/// It takes two seconds, so that tcps can tell the ACKs from a stray one.
#[test]
fn a_megabyte_that_goes_round_is_acknowledged_through_tcps() {
    assert_steps_out(Traffic::Data, "pace=500000");
}

/// The far host goes on sending to the first NIC, so the two directions use different ports.
#[test]
fn a_megabyte_passes_when_the_guest_has_started_to_send_by_a_nic_on_another_port() {
    Trial::ALL.expect(&format!("|{}", whole(MIB)), |scene| {
        let (guest, far) = (&scene.guest, &scene.bed.far);
        let _nic = scene.bed.second_nic(2, guest).unwrap();
        // Without ARP, the second NIC cannot tell the far host of itself.
        guest.sh("ip link set eth1 arp off up").unwrap();
        let mac = topology::mac(far).unwrap();
        topology::for_each_family(guest, |family| {
            format!("neigh replace {} lladdr {mac} dev eth1", far.ip(family))
        })
        .and_then(|()| topology::allow_asymmetry(guest))
        .unwrap();

        let talk = scene.open(&format!("await=changed send={MIB}"), "recv");
        topology::route_by(guest, far, "eth1").unwrap();
        scene.touch("changed");
        outcome(talk)
    });
}
