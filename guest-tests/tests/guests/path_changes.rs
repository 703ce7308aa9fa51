//! A connection follows its ends between MAC addresses, ports and uplinks.

use std::thread::sleep;
use std::time::Duration;

use anyhow::Result;
use tcps_guest_tests::topology::{self, Lan};
use tcps_guest_tests::*;

use crate::scene::{HANG_SECONDS, Scene, Trial, failure, limited, outcome, part, whole};

/// The steps of a sender of 200 bytes every 20 ms, and of its receiver. The test changes the network
/// once `flowing` exists, and then touches `changed`.
pub const TRICKLE: [&str; 2] = [
    "chunk=200 pace=10000 send=2000 send=15000 await=changed send=2000",
    "recv=2000 touch=flowing recv=15000 recv",
];

pub fn whole_trickle() -> String {
    format!("|{}{}{}", part(2000), part(15_000), whole(2000))
}

/// A sender that doubles its time-out may have tried just before an announcement that comes after a
/// second, and then tries again a second later. The rest is for a busy machine.
const AFTER_ANNOUNCEMENT: &str = "within=1500";

/// Lets the client write, and has `announce` tell of the change a second later.
fn announce_late(scene: &Scene, announce: impl FnOnce() -> Result<()>) {
    scene.touch("changed");
    scene.wait_for("written");
    sleep(Duration::from_secs(1));
    announce().unwrap();
    scene.touch("announced");
}

fn write_to_a_new_mac(
    scene: &Scene,
    ends: (&NamespaceHost, &NamespaceHost),
    owner: &NamespaceHost,
) -> String {
    let talk = scene.open_between(
        (ends.0, "await=changed send=7 touch=written recv"),
        (ends.1, &format!("await=announced clock recv=7 {AFTER_ANNOUNCEMENT}")),
    );
    owner.sh("ip link set eth0 address 02:00:00:00:04:00").unwrap();
    announce_late(scene, || topology::announce(owner));
    outcome(talk)
}

#[test]
fn a_write_reaches_a_gateway_that_announces_its_new_mac_late() {
    let trial = Trial { guest_is_client: &[true], ..Trial::ALL };
    trial.expect(&format!("{}|{}", whole(0), part(7)), |scene| {
        let (guest, gateway) = scene.ends();
        let beyond = topology::host_behind(gateway, 3).unwrap();
        topology::route_via(guest, &beyond, gateway).unwrap();
        write_to_a_new_mac(scene, (guest, &beyond), gateway)
    });
}

#[test]
fn a_write_reaches_an_end_that_announces_its_new_mac_late() {
    Trial::ALL.expect(&format!("{}|{}", whole(0), part(7)), |scene| {
        write_to_a_new_mac(scene, scene.ends(), scene.ends().1)
    });
}

#[test]
fn the_new_holder_of_a_virtual_ip_resets_a_client_of_the_old_one() {
    Trial::ALL.expect(&failure("ECONNRESET"), |scene| {
        let (client, old) = scene.ends();
        let lan = scene.guest_is_client.then(|| Lan::insert(&scene.bed).unwrap());
        let neighbour = lan.as_ref().map(|lan| lan.host(3).unwrap());
        let second_guest = scene.bed.guest(2).unwrap();
        let new = neighbour.as_ref().unwrap_or(&second_guest);

        let service = old.with_number(50);
        let address = |host, verb| {
            topology::for_each_family(host, |family| {
                format!("addr {verb} {} dev eth0", service.ip(family))
            })
        };
        address(old, "add").unwrap();
        let steps = format!(
            "await=changed send=7 touch=written await=announced clock recv {AFTER_ANNOUNCEMENT}"
        );
        let talk = scene.open_between((client, &steps), (&service, "await=never"));
        address(old, "del").unwrap();
        announce_late(scene, || address(new, "add").and_then(|()| topology::announce(new)));
        talk.client.finish_within(HANG_SECONDS).unwrap()
    });
}

/// The host falls silent for 200 ms. Then its `eth1` has become its `eth0`, with this MAC address.
fn change_nic(host: &NamespaceHost, mac: &str) {
    host.sh("ip link set eth0 down; ip addr flush dev eth0; ip link set eth0 name old").unwrap();
    sleep(Duration::from_millis(200));
    host.sh(&format!("ip link set eth1 name eth0 address {mac}")).unwrap();
    host.configure().unwrap();
}

/// Moves a host to its second NIC in mid-stream, as a migration would.
fn trickle_while_moving(scene: &Scene, host: &NamespaceHost, lan: Option<&Lan>) -> String {
    let (talk, mac) = (scene.open(TRICKLE[0], TRICKLE[1]), topology::mac(host).unwrap());
    scene.wait_for("flowing");
    change_nic(host, &mac);
    lan.map_or(Ok(()), Lan::settle).and_then(|()| topology::announce(host)).unwrap();
    scene.touch("changed");
    outcome(talk)
}

#[test]
fn a_stream_follows_a_vm_from_the_wire_to_a_port() {
    Trial::ALL.expect(&whole_trickle(), |scene| {
        let _nic = scene.bed.second_nic(2, &scene.bed.far).unwrap();
        trickle_while_moving(scene, &scene.bed.far, None)
    });
}

#[test]
fn a_stream_follows_a_vm_from_a_port_to_the_wire() {
    Trial::ALL.expect(&whole_trickle(), |scene| {
        let lan = Lan::insert(&scene.bed).unwrap();
        lan.plug("moved", &scene.guest, "eth1").unwrap();
        trickle_while_moving(scene, &scene.guest, Some(&lan))
    });
}

#[test]
fn a_stream_follows_a_vm_from_one_port_to_another() {
    Trial::ALL.expect(&whole_trickle(), |scene| {
        let _nic = scene.bed.second_nic(2, &scene.guest).unwrap();
        trickle_while_moving(scene, &scene.guest, None)
    });
}

#[test]
fn a_transfer_with_bytes_in_flight_goes_on_by_a_nic_on_another_port() {
    let wanted = format!("|{}{}{}", part(100_000), part(1_500_000), whole(300_000));
    Trial { faults: limited(20e6, 50), ..Trial::ALL }.expect(&wanted, |scene| {
        let _nic = scene.bed.second_nic(2, &scene.guest).unwrap();
        let talk = scene.open(
            "send=100000 send=1500000 await=changed send=300000",
            "recv=100000 touch=flowing recv=1500000 recv",
        );
        scene.wait_for("flowing");
        change_nic(&scene.guest, "02:00:00:00:01:02");
        topology::announce(&scene.guest).unwrap();
        scene.touch("changed");
        outcome(talk)
    });
}

/// The uplinks `one` and `two` lead to the ports `lan-one` and `lan-two` of the switch `lan`, which
/// is in the VM host's namespace and has the wire as its third port.
fn two_uplinks(backend: Backend, wire: Wire) -> Result<Testbed> {
    let mut bed = Testbed::bare(backend, wire)?;
    bed.host.sh("ip link add lan up type bridge mcast_snooping 0; ip link set uplink master lan
        for name in one two; do
            ip link add $name up type veth peer name lan-$name; ip link set lan-$name master lan up
            ip link show $name; ip link show lan-$name
        done")?;
    if backend == Backend::Bridge {
        // Like tcps, it passes nothing from one uplink to the other.
        bed.host.sh("ip link add br0 up type bridge mcast_snooping 0
            for name in one two; do
                ip link set $name down master br0; bridge link set dev $name isolated on
            done
            for name in one two; do ip link set $name up; ip link show $name; ip link show lan-$name; done")?;
    } else {
        bed.start("--uplink one --uplink two --port vm1=vm1.sock")?;
    }
    Ok(bed)
}

#[test]
fn a_request_takes_the_other_uplink_when_the_one_in_use_loses_its_carrier() {
    let wanted = format!("{}|{}{}", part(9), part(200_000), part(7));
    Trial { testbed: two_uplinks, ..Trial::ALL }.expect(&wanted, |scene| {
        let host = &scene.bed.host;
        if scene.bed.backend == Backend::Bridge {
            // The guest's broadcasts come back by the other uplink, and must not move its address.
            let mac = topology::mac(&scene.guest).unwrap();
            host.sh(&format!("bridge fdb replace {mac} dev vm1 master static sticky")).unwrap();
        }
        let talk = scene.open(
            "send=200000 acked touch=idle await=changed clock send=7 recv=9 within=3000",
            "recv=200000 recv=7 send=9",
        );
        scene.wait_for("idle");
        let carried = |port: &&str| {
            let text = host.sh(&format!("ip -json -stats link show {port}")).unwrap();
            let link: serde_json::Value = serde_json::from_str(&text).unwrap();
            ["rx", "tx"]
                .map(|way| link[0]["stats64"][way]["bytes"].as_u64().unwrap())
                .iter()
                .sum::<u64>()
        };
        let in_use = ["lan-one", "lan-two"].into_iter().max_by_key(carried).unwrap();
        host.sh(&format!("ip link set {in_use} down")).unwrap();
        scene.touch("changed");
        outcome(talk)
    });
}
