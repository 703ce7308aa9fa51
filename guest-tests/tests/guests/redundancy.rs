//! Bonds, VLAN and VXLAN devices as the uplink, and two uplinks to one switch.

use tcps_guest_tests::*;

use crate::MIB;
use crate::scene::side_by_side;
use crate::sockets::*;

/// A QEMU machine has the VM host in a namespace, with the cables `a0` and `a1`. Their other ends are
/// `b0` and `b1`, in a switch whose bridge `br0` leads to the far host. Each case has the host's commands,
/// the switch's, and whether the uplink outlasts the loss of a cable.
const CASES: [(&str, &str, bool); 4] = [
    (
        "ip link add up0 type bond mode active-backup miimon 100; ip link set a0 master up0; ip link set a1 master up0",
        "ip link set b0 master br0; ip link set b1 master br0",
        true,
    ),
    (
        "ip link add up0 type bond mode 802.3ad miimon 100 lacp_rate fast; ip link set a0 master up0; ip link set a1 master up0",
        "ip link add peer type bond mode 802.3ad miimon 100 lacp_rate fast; ip link set b0 master peer; ip link set b1 master peer",
        true,
    ),
    (
        "ip link add up0 link a0 type vlan id 100",
        "ip link add peer link b0 type vlan id 100",
        false,
    ),
    (
        "ip link set a0 mtu 1600; ip addr add 198.19.0.1/24 dev a0
        ip link add up0 mtu 1500 type vxlan id 42 remote 198.19.0.2 dstport 4789 dev a0",
        "ip link set b0 mtu 1600; ip addr add 198.19.0.2/24 dev b0
        ip link add peer mtu 1500 type vxlan id 42 remote 198.19.0.1 dstport 4789 dev b0",
        false,
    ),
];

#[test]
fn a_bond_a_vlan_or_a_vxlan_device_is_an_uplink() {
    let bed = Testbed::new(Backend::Bridge, Wire::Veth).unwrap();
    let machine =
        Qemu::boot(&bed, 1, QemuOptions { configured: false, ..Default::default() }).unwrap();
    ["tun", "veth", "bridge", "bonding", "8021q", "vxlan"]
        .iter()
        .for_each(|it| machine.load_module(it).unwrap());
    machine.run("touch /run/host; unshare --net=/run/host true; ip link add br0 up type bridge; ip link set eth0 master br0 up").unwrap();
    let (guest, tcps) = (NestedGuest(&machine), format!("'{}'", built("tcps").unwrap().display()));
    let in_host = |script: &str| format!("nsenter --net=/run/host sh -ec \"{script}\"");
    for (number, (host, switch, is_redundant)) in CASES.into_iter().enumerate() {
        let set_up = format!(
            "for n in 0 1; do ip link add b$n type veth peer name a$n netns /run/host; done
            {switch}; ip link set b0 up; ip link set b1 up; ip link set peer master br0 up || true\n{}",
            in_host(&format!("{host}; ip link set a0 up; ip link set a1 up; ip link set up0 up"))
        );
        machine.run(&set_up).unwrap();
        let run = format!(
            "{tcps} run --uplink up0 --port g=/run/g.sock,rate=20mbit --buffer-mib 16 --max-flows 1024"
        );
        let backend = machine
            .spawn(&format!("nsenter --net=/run/host {run} & echo $! >/run/pid; wait $!"))
            .unwrap();
        backend.wait_for("running").unwrap();
        if number == 0 {
            guest.attach("/run/g.sock").unwrap();
        }
        wait_until("the far host", 90, || Ok(guest.run("ping -c 1 -W 1 198.18.0.1").is_ok()))
            .unwrap();
        transfer(Family::V4, &guest, &bed.far, true, MIB).unwrap();
        transfer(Family::V6, &bed.far, &guest, true, MIB).unwrap();
        let ports: serde_json::Value =
            serde_json::from_str(&machine.run(&format!("{tcps} ports --json")).unwrap()).unwrap();
        assert_eq!(ports[0]["takeovers"], 2, "{host}");
        if is_redundant {
            let load = Verification::between(&bed.far, &guest, 2).unwrap();
            machine
                .run(
                    "ip link set b0 down; sleep 1; ip link set b0 up; sleep 3; ip link set b1 down",
                )
                .unwrap();
            load.finish().unwrap();
        }
        let tear_down = in_host("ip link delete up0; ip link delete a0; ip link delete a1");
        machine.run("kill $(cat /run/pid)").and_then(|_| backend.finish()).unwrap();
        machine.run(&format!("ip link delete peer || true; {tear_down}")).unwrap();
    }
}

#[test]
fn with_two_uplinks_to_one_switch_a_broadcast_arrives_once() {
    side_by_side(
        [("plain", ""), ("pinned, two shards", ",mac=02:00:00:00:01:01 --ppe-cpus all")],
        |more| {
            let mut bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
            let lan = "ip link add lan up type bridge mcast_snooping 0; ip link set uplink master lan
            for name in one two; do
                ip link add $name up type veth peer name lan-$name; ip link set lan-$name master lan up
                ip link show $name; ip link show lan-$name
            done";
            bed.host
                .sh(lan)
                .and_then(|_| {
                    bed.start(&format!("--uplink one --uplink two --port vm1=vm1.sock{more}"))
                })
                .unwrap();
            let guest = bed.guest(1).unwrap();
            let [inside, outside] = [(&*guest, 7000), (&bed.far, 7001)]
                .map(|(host, port)| udp(host, any(Family::V4, port)));
            let send = |from: &std::net::UdpSocket, to: &std::net::UdpSocket, frames: usize| {
                for _ in 0..frames {
                    from.send_to(&[0], ("198.18.0.255", to.local_addr().unwrap().port())).unwrap();
                }
            };
            let broadcast = |from, to, least| {
                send(from, to, 20);
                count(to, least)
            };
            let settle = |what: &str| {
                wait_until(what, 30, || Ok(broadcast(&inside, &outside, 0) == 20)).unwrap()
            };
            // The guest's first broadcast shows that the uplinks are twins.
            settle("the twins to be found");
            assert_eq!(
                [broadcast(&outside, &inside, 20), broadcast(&inside, &outside, 20)],
                [20; 2]
            );

            // A PPE that comes late reads all of one uplink's frames before the other's copies.
            bed.tcps().process.stop().unwrap();
            send(&outside, &inside, 200);
            bed.tcps().process.signal(Signal::SIGCONT).unwrap();
            assert_eq!(count(&inside, 200), 200);
            assert!(bed.tcps().metric("tcps_drops_total", &["duplicate"]).unwrap() >= 20);

            for change in ["lan-one nomaster", "lan-one master lan", "lan-one down"] {
                bed.host.sh(&format!("ip link set {change}")).unwrap();
                (0..2).for_each(|_| settle(change));
                assert_eq!(broadcast(&outside, &inside, 20), 20, "{change}");
            }
        },
    );
}
