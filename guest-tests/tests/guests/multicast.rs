//! Multicast snooping, with Linux as the members and as the querier.

use std::net::{IpAddr, UdpSocket};
use std::thread::sleep;
use std::time::Duration;

use tcps_guest_tests::topology::Lan;
use tcps_guest_tests::*;

use crate::scene::side_by_side;
use crate::sockets::*;

const FAMILIES: [(&str, Family); 2] = [("V4", Family::V4), ("V6", Family::V6)];
const PORT: u16 = 7000;

struct Stream {
    group: IpAddr,
    sender: UdpSocket,
    member: UdpSocket,
    /// What the guest that has not joined hears.
    heard: capture::Capture,
    guests: [NamespaceGuest; 2],
}

fn join(socket: &UdpSocket, group: IpAddr) {
    match group {
        IpAddr::V4(group) => socket.join_multicast_v4(&group, &[0; 4].into()).unwrap(),
        IpAddr::V6(group) => socket.join_multicast_v6(&group, 0).unwrap(),
    }
}

impl Stream {
    fn new(bed: &Testbed, family: Family) -> Self {
        let guests = [1, 2].map(|index| bed.guest(index).unwrap());
        for host in [&bed.far, &guests[0]] {
            host.run("ip route add 224.0.0.0/4 dev eth0").unwrap();
        }
        let group = if family == Family::V4 { "239.1.2.3" } else { "ff05::1:2" }.parse().unwrap();
        let (sender, member) = (udp(&bed.far, any(family, 0)), udp(&guests[0], any(family, PORT)));
        join(&member, group);
        Self {
            group,
            sender,
            member,
            heard: capture::Capture::start(&bed.lab, &guests[1].namespace).unwrap(),
            guests,
        }
    }

    /// Sends ten times the flood limit's burst, and returns what the member and the other guest get.
    fn burst(&self) -> [usize; 2] {
        let heard =
            || self.heard.frames().iter().filter(|frame| frame.ends_with(b"stream")).count();
        let before = heard();
        for _ in 0..200 {
            self.sender.send_to(b"stream", (self.group, PORT)).unwrap();
            sleep(Duration::from_micros(200));
        }
        [count(&self.member, 0), heard() - before]
    }

    fn wait_for(&self, what: &str, is_right: impl Fn([usize; 2]) -> bool) {
        wait_until(what, 45, || Ok(is_right(self.burst()))).unwrap();
    }
}

const ARGUMENTS: &str =
    "--uplink uplink,flood=100 --port vm1=vm1.sock --port vm2=vm2.sock --ppe-cpus all";

#[test]
fn without_a_querier_a_member_gets_all_and_others_what_the_limit_allows() {
    side_by_side(FAMILIES, |family| {
        let mut bed = Testbed::with_tcps(Wire::Veth, ARGUMENTS).unwrap();
        let stream = Stream::new(&bed, family);
        stream.wait_for("the whole stream", |[member, other]| {
            member == 200 && (1..200).contains(&other)
        });

        // The stream has used its limit up, and broadcasts still have theirs.
        let (sender, listener) =
            (udp(&bed.far, any(Family::V4, 0)), udp(&stream.guests[1], any(Family::V4, 7001)));
        (0..100)
            .for_each(|_| assert_eq!(stream.sender.send_to(&[0], (stream.group, 9)).unwrap(), 1));
        (0..10).for_each(|_| assert_eq!(sender.send_to(&[0], "198.18.0.255:7001").unwrap(), 1));
        assert_eq!(count(&listener, 10), 10);

        // By now the guest has stopped repeating its report, so the next process has to ask.
        sleep(Duration::from_secs(2));
        bed.tcps_mut().end(Signal::SIGKILL).and_then(|_| bed.tcps_mut().start_again()).unwrap();
        stream.wait_for("the whole stream again", |[member, other]| member == 200 && other < 200);
    });
}

#[test]
fn with_a_querier_only_members_get_a_stream() {
    side_by_side(FAMILIES, |family| {
        let bed = Testbed::with_tcps(Wire::Veth, ARGUMENTS).unwrap();
        let querier =
            "echo 0 >/proc/sys/net/ipv6/conf/br0/disable_ipv6; ip addr add 198.18.0.254/24 dev br0
            ip link set br0 type bridge mcast_snooping 1 mcast_querier 1 mcast_query_interval 200 \
                mcast_startup_query_interval 200 mcast_query_response_interval 100
            bridge link set dev wire mcast_router 2";
        let lan = Lan::insert(&bed).unwrap();
        lan.namespace.sh(querier).unwrap();
        let stream = Stream::new(&bed, family);
        stream.wait_for("pruning", |got| got == [200, 0]);
        transfer(Family::V6, &bed.far, &*stream.guests[1], true, 1000).unwrap();

        match stream.group {
            IpAddr::V4(group) => stream.member.leave_multicast_v4(&group, &[0; 4].into()).unwrap(),
            IpAddr::V6(group) => stream.member.leave_multicast_v6(&group, 0).unwrap(),
        }
        let counted = |name, labels: &[&str]| bed.tcps().metric(name, labels).unwrap();
        let frames = || {
            [
                counted("tcps_uplink_frames_total", &["from_wire"]),
                counted("tcps_port_frames_total", &["to_guest"]),
            ]
        };
        wait_until("the leave", 45, || {
            let (before, _, after) = (frames(), stream.burst(), frames());
            Ok(after[0] - before[0] >= 200 && after[1] - before[1] < 20)
        })
        .unwrap();
    });
}

#[test]
fn a_container_that_leaves_a_group_makes_no_gap_for_another_behind_its_port() {
    side_by_side(FAMILIES, |family| {
        let bed = Testbed::with_tcps(Wire::Veth, ARGUMENTS).unwrap();
        // It allows 10 s for the answers after a leave.
        let querier =
            "echo 0 >/proc/sys/net/ipv6/conf/br0/disable_ipv6; ip addr add 198.18.0.254/24 dev br0
            ip link set br0 type bridge mcast_snooping 1 mcast_query_response_interval 100 mcast_querier 1 \
                mcast_last_member_interval 1000 mcast_last_member_count 2 mcast_startup_query_interval 200
            bridge link set dev wire mcast_router 2";
        let lan = Lan::insert(&bed).unwrap();
        let stream = Stream::new(&bed, family);
        let container = NamespaceHost::new(&bed.lab, Netns::new().unwrap(), 30);
        let path = container.namespace.path();
        stream.guests[0]
            .run(&format!("ip link add link eth0 name eth0 netns {path} type macvlan"))
            .unwrap();
        container
            .configure()
            .and_then(|()| container.run("ip route add 224.0.0.0/4 dev eth0"))
            .unwrap();
        lan.namespace.sh(querier).unwrap();
        stream.wait_for("pruning", |got| got == [200, 0]);

        let leaver = udp(&container, any(family, PORT));
        join(&leaver, stream.group);
        sleep(Duration::from_secs(2));
        drop(leaver);
        let start = std::time::Instant::now();
        while start.elapsed() < Duration::from_secs(14) {
            assert_eq!(stream.burst()[0], 200, "after {:?}", start.elapsed());
        }
    });
}
