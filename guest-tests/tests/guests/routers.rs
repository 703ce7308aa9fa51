//! Guests that forward for others: routers, and hosts of containers.

use std::thread::sleep;
use std::time::Duration;

use tcps_guest_tests::topology::{self, Lan};
use tcps_guest_tests::*;

use crate::MIB;
use crate::path_changes::{TRICKLE, whole_trickle};
use crate::scene::{Offload, Scene, Trial, outcome, part, side_by_side, whole};

const SWITCHED: Trial = Trial { offload: Offload::Refused("routed"), ..Trial::ALL };
/// The bridge's side of the comparison is in [`SWITCHED`].
const OFFLOADED: Trial =
    Trial { backends: &[Backend::with_port(",offload-routed=on")], ..Trial::ALL };
const BOTH_SETTINGS: [(&str, Trial); 2] = [("default", SWITCHED), ("offload_routed", OFFLOADED)];
const CONTAINER: Trial = Trial { offload: Offload::Kept, ..Trial::ALL };

/// A host that the far host reaches through the guest.
fn routed_host(scene: &Scene) -> NamespaceHost {
    let inner = topology::host_behind(&scene.guest, 3).unwrap();
    topology::route_via(&scene.bed.far, &inner, &*scene.guest).unwrap();
    inner
}

/// A host whose connections leave the guest under the guest's own address.
fn container(scene: &Scene) -> NamespaceHost {
    topology::masquerade(&scene.guest).unwrap();
    topology::host_behind(&scene.guest, 3).unwrap()
}

/// The guest stops forwarding in mid-stream, and a second later both sides route through `standby`.
fn trickle_through_a_failover(scene: &Scene, standby: &NamespaceHost) -> String {
    let (inner, far) = (routed_host(scene), &scene.bed.far);
    topology::add_router(standby, &inner, "eth1").unwrap();
    let (client, server) = scene.roles(&inner, far);
    let talk = scene.open_between((client, TRICKLE[0]), (server, TRICKLE[1]));
    scene.wait_for("flowing");
    topology::set_forwarding(&scene.guest, false).unwrap();
    sleep(Duration::from_secs(1));
    topology::route_via(far, &inner, standby).unwrap();
    topology::route_by(&inner, far, "eth1").unwrap();
    scene.touch("changed");
    outcome(talk)
}

#[test]
fn a_routed_stream_fails_over_to_another_guest() {
    side_by_side(BOTH_SETTINGS, |trial| {
        trial.expect(&whole_trickle(), |scene| {
            trickle_through_a_failover(scene, &scene.bed.guest(2).unwrap())
        });
    });
}

#[test]
fn a_routed_stream_fails_over_to_a_router_on_another_host() {
    SWITCHED.expect(&whole_trickle(), |scene| {
        let lan = Lan::insert(&scene.bed).unwrap();
        trickle_through_a_failover(scene, &lan.host(4).unwrap())
    });
}

/// Gives the guest's inner link an MTU of 1400 that only a sender's own probing can find, and sends
/// a megabyte over it. The inner host connects, as a container must.
fn send_over_a_narrow_link(scene: &Scene, inner: &NamespaceHost) -> String {
    let (guest, far) = (&scene.guest, &scene.bed.far);
    guest.sh("ip link set inner mtu 1400").unwrap();
    for errors in ["icmp type destination-unreachable", "icmpv6 type packet-too-big"] {
        topology::add_rule(guest, "type filter hook output priority 0", &format!("{errors} drop"))
            .unwrap();
    }
    let (sender, _) = scene.roles(inner, far);
    sender.sh("echo 1 > /proc/sys/net/ipv4/tcp_mtu_probing").unwrap();
    let send = format!("send={MIB}");
    let (inner_steps, far_steps) = scene.roles(&*send, "recv");
    // Only the receiver prints anything.
    outcome(scene.open_between((inner, inner_steps), (far, far_steps))).replace('|', "")
}

#[test]
fn a_sender_finds_the_mtu_behind_a_router_whose_icmp_is_lost() {
    side_by_side(BOTH_SETTINGS, |trial| {
        trial.expect(&whole(MIB), |scene| send_over_a_narrow_link(scene, &routed_host(scene)));
    });
}

#[test]
fn a_container_behind_the_guests_address_stays_terminated() {
    let trial = Trial { guest_is_client: &[true], ..CONTAINER };
    trial.expect(&format!("{}|{}", whole(2 * MIB), part(MIB)), |scene| {
        let (client, server) = (format!("send={MIB} recv"), format!("recv={MIB} send={}", 2 * MIB));
        let container = container(scene);
        outcome(scene.open_between((&container, &client), (&scene.bed.far, &server)))
    });
}

#[test]
fn a_container_on_a_narrow_link_whose_icmp_is_lost_stays_terminated() {
    CONTAINER.expect(&whole(MIB), |scene| send_over_a_narrow_link(scene, &container(scene)));
}
