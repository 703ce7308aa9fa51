//! What neighbours and strangers must not do to a guest, beside a bridge where that can do the same.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::thread::sleep;
use std::time::Duration;

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::{Domain, Socket, Type};
use tcps_guest_tests::driver::OFFLOADS;
use tcps_guest_tests::frames::{BROADCAST, SYN, Station, raw_socket};
use tcps_guest_tests::*;

use crate::MIB;
use crate::scene::side_by_side;
use crate::sockets::*;
use crate::switch::send;

const BOTH: [(&str, Backend); 2] = [("bridge", Backend::Bridge), ("tcps", Backend::TCPS)];

fn drops(bed: &Testbed, port: &str) -> u64 {
    bed.tcps().metric("tcps_drops_total", &[port]).unwrap()
}

#[test]
fn a_capped_guest_that_downloads_from_its_neighbour_does_not_keep_it_from_the_wire() {
    let ports = "--port vm1=vm1.sock --port vm2=vm2.sock,rate=2mbit";
    let bed = Testbed::with_tcps(Wire::Veth, &format!("--uplink uplink {ports}")).unwrap();
    let [server, capped] = [1, 2].map(|index| bed.guest(index).unwrap());
    let (_job, endpoint) = serve(&*server).unwrap();
    let download =
        capped.spawn(&format!("\"$LOAD\" drive {endpoint} download count=300 seconds=60")).unwrap();
    download.wait_for("connected").unwrap();
    wait_until("a backlog", 60, || Ok(bed.tcps().metric("tcps_queue_frames", &["ready"])? > 600))
        .unwrap();
    sleep(Duration::from_secs(1));
    for port in 1000..1030 {
        let [client, own] =
            connect(&bed.far, &server, (server.ip(Family::V4), port).into(), PATIENCE).unwrap();
        assert!(carries(&client, &own, PATIENCE) && carries(&own, &client, PATIENCE));
    }
    assert_eq!(bed.far.tcp_counter("TCPSynRetrans").unwrap(), 0);
    transfer(Family::V4, &*server, &bed.far, true, 4 * MIB).unwrap();
}

#[test]
fn frames_that_wait_for_many_capped_guests_leave_room_for_another_guests() {
    let capped: String =
        (2..22).map(|n| format!(" --port vm{n}=vm{n}.sock,rate=200kbit")).collect();
    let bed =
        Testbed::with_tcps(Wire::Veth, &format!("--uplink uplink --port vm1=vm1.sock{capped}"))
            .unwrap();
    let (guest, wire) = (bed.guest(1).unwrap(), raw_socket(&bed.far.namespace).unwrap());
    transfer(Family::V4, &*guest, &bed.far, true, 1).unwrap();
    let mut drivers: Vec<_> = (2..22).map(|index| bed.driver(index, OFFLOADS).unwrap()).collect();
    for (index, driver) in (2..).zip(&mut drivers) {
        send(driver, &Station::guest(index).arp(BROADCAST, Station::FAR.1));
    }
    let flood = |number: u16| {
        for index in 2..22 {
            wire.send(&Station::FAR.udp(Station::guest(index), [9, 1 + number % 8], 100)).unwrap();
        }
        sleep(Duration::from_micros(100));
    };
    // Their rings never fill, or their frames would be dropped after a while.
    let mut drain =
        || drivers.iter_mut().for_each(|it| while it.receive(&mut Vec::new()).unwrap() {});
    wait_until("a backlog", 120, || {
        (0..200).for_each(flood);
        drain();
        Ok(bed.tcps().metric("tcps_queue_frames", &["ready"])? > 30_000)
    })
    .unwrap();
    let socket = udp(&guest, any(Family::V4, 7));
    for number in 0..50 {
        flood(number);
        wire.send(&Station::FAR.udp(Station::guest(1), [9, 7], 1000)).unwrap();
    }
    assert_eq!(count(&socket, 50), 50);
}

#[test]
fn a_neighbour_cannot_turn_a_guests_large_frames_off() {
    let bed = Testbed::new(Backend::TCPS, Wire::Veth).unwrap();
    let (guest, mut neighbour) = (bed.guest(1).unwrap(), bed.driver(2, OFFLOADS).unwrap());
    transfer(Family::V4, &*guest, &bed.far, true, 1).unwrap();
    let (from, to) = (Station::guest(2), Station::guest(1));
    guest
        .run(&format!(
            "ip neigh replace {} lladdr {} dev eth0",
            from.1,
            from.0.map(|it| format!("{it:02x}")).join(":")
        ))
        .unwrap();
    send(&mut neighbour, &from.arp(BROADCAST, to.1));
    for round in 0..8 {
        // Without the ACK flag, the guest's reset acknowledges these bytes.
        let header = &from.tcp(to, [5000, 9], 1000 * round, 0x08)[34..];
        let frame = from.ip(to, 6, 0, &[header, &[7; 16]].concat());
        for virtio in
            [[1, 1, 0, 0, 8, 0, 34, 0, 16, 0, 0, 0], [1, 0, 0, 0, 0, 0, 34, 0, 16, 0, 0, 0]]
        {
            neighbour.send(&[&virtio[..], &frame].concat()).unwrap();
        }
        neighbour.kick().unwrap();
        sleep(Duration::from_millis(30));
    }
    assert!(guest.tcp_counter("OutRsts").is_ok_and(|resets| resets >= 8));
    let frames = || bed.tcps().metric("tcps_port_frames_total", &["vm1", "to_guest"]).unwrap();
    let before = frames();
    transfer(Family::V4, &bed.far, &*guest, true, 8 * MIB).unwrap();
    assert!(frames() - before < 8 * MIB / 1448 / 2, "{} frames", frames() - before);
    assert!(!bed.tcps().log().contains("drops large frames"), "{}", bed.tcps().log());
}

/// A listener with a backlog of 4096, and the sockets to go with it.
fn listen(host: &NamespaceHost, port: u16) -> (TcpListener, SocketAddr) {
    let most = getrlimit(Resource::RLIMIT_NOFILE).unwrap().1;
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let address = SocketAddr::new(host.ip(Family::V4), port);
    let listener = host.namespace.enter(|| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        socket.bind(&address.into()).and_then(|()| socket.listen(4096))?;
        Ok(socket.into())
    });
    (listener.unwrap(), address)
}

/// Starts connections without waiting for them, with a pause after each.
fn start(from: &NamespaceHost, to: SocketAddr, count: usize, pause: Duration) -> Vec<TcpStream> {
    let one = |_| {
        let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
        let _ = socket.connect(&to.into());
        sleep(pause);
        Ok(socket.set_nonblocking(false).map(|()| socket.into())?)
    };
    from.namespace.enter(|| (0..count).map(one).collect()).unwrap()
}

#[test]
fn a_burst_of_connections_to_an_idle_server_loses_no_syn() {
    for backend in [Backend::TCPS, Backend::with_port(",admission=off")] {
        let bed = Testbed::without_capture(backend, Wire::Veth).unwrap();
        let mut guest = bed.driver(1, OFFLOADS).unwrap();
        send(&mut guest, &Station::guest(1).arp(BROADCAST, Station::FAR.1));
        wait_until("its address", 30, || Ok(bed.tcps().ask("macs")?.contains("vm1"))).unwrap();
        // They all come before the guest has taken one.
        bed.tcps().process.signal(Signal::SIGSTOP).unwrap();
        let wire = raw_socket(&bed.far.namespace).unwrap();
        for port in 2000..4000 {
            wire.send(&Station::FAR.tcp(Station::guest(1), [port, 80], 1, SYN)).unwrap();
        }
        bed.tcps().process.signal(Signal::SIGCONT).unwrap();
        let (mut syns, mut frame, start) = (0, Vec::new(), std::time::Instant::now());
        while syns < 2000 && start.elapsed() < PATIENCE {
            while guest.receive(&mut frame).unwrap() {
                syns += usize::from(frame.get(12 + 47) == Some(&SYN));
            }
            guest.kick().unwrap();
        }
        assert_eq!((syns, drops(&bed, "vm1")), (2000, 0));
    }
}

#[test]
fn long_polls_after_quick_requests_are_not_held_back() {
    side_by_side(BOTH, |backend| {
        let bed = Testbed::without_capture(backend, Wire::Veth).unwrap();
        let guest = bed.guest(1).unwrap();
        let (listener, address) = listen(&guest, 80);
        let request = || {
            let mut client = start(&bed.far, address, 1, Duration::from_millis(40)).remove(0);
            listener.accept().unwrap().0.write_all(b"!").unwrap();
            client.read_exact(&mut [0]).unwrap();
        };
        (0..50).for_each(|_| request());
        let _polls = start(&bed.far, address, 1000, Duration::from_micros(250));
        let _held: Vec<_> = (0..1000).map(|_| listener.accept().unwrap()).collect();
        (0..10).for_each(|_| request());
        assert_eq!(bed.far.tcp_counter("TCPSynRetrans").unwrap(), 0);
    });
}

/// A load balancer passes SYNs on, and their answers never come from its port.
#[test]
fn syns_that_a_guest_never_answers_all_reach_it() {
    side_by_side(BOTH, |backend| {
        let bed = Testbed::without_capture(backend, Wire::Veth).unwrap();
        let guest = bed.guest(1).unwrap();
        transfer(Family::V4, &*guest, &bed.far, true, 1).unwrap();
        topology::add_rule(
            &guest,
            "type filter hook input priority 0",
            "tcp dport 80 counter drop",
        )
        .unwrap();
        let wire = raw_socket(&bed.far.namespace).unwrap();
        for port in 2000..2300 {
            wire.send(&Station::FAR.tcp(Station::guest(1), [port, 80], 1, SYN)).unwrap();
            sleep(Duration::from_millis(5));
        }
        wait_until("the SYNs", 10, || Ok(guest.run("nft list ruleset")?.contains("packets 300 ")))
            .unwrap();
    });
}

#[test]
fn a_syn_that_has_waited_until_its_sender_repeats_it_is_dropped() {
    side_by_side([("on", ("on", true)), ("off", ("off", false))], |(admission, drops_them)| {
        let arguments =
            format!("--uplink uplink --port vm1=vm1.sock,rate=100kbit,admission={admission}");
        let bed = Testbed::with_tcps(Wire::Veth, &arguments).unwrap();
        let (guest, wire) = (bed.guest(1).unwrap(), raw_socket(&bed.far.namespace).unwrap());
        transfer(Family::V4, &*guest, &bed.far, true, 1).unwrap();
        for port in 2000..2600 {
            wire.send(&Station::FAR.tcp(Station::guest(1), [port, 80], 1, SYN)).unwrap();
        }
        sleep(Duration::from_millis(500));
        wait_until("the queue to empty", 60, || {
            Ok(bed.tcps().metric("tcps_queue_frames", &[])? == 0)
        })
        .unwrap();
        assert_eq!(
            bed.tcps().metric("tcps_drops_total", &["vm1", "admission"]).unwrap() > 0,
            drops_them
        );
    });
}

#[test]
fn strict_admission_holds_syns_back_from_an_application_that_has_fallen_behind() {
    let cases = [("on", (",admission=on", false)), ("strict", (",admission=strict", true))];
    side_by_side(cases, |(option, holds_back)| {
        let bed = Testbed::without_capture(Backend::with_port(option), Wire::Veth).unwrap();
        let guest = bed.guest(1).unwrap();
        let (listener, address) = listen(&guest, 80);
        let serve_slowly = || {
            for _ in 0..150 {
                listener.accept().unwrap().0.write_all(b"!").unwrap();
                sleep(Duration::from_millis(20));
            }
        };
        std::thread::scope(|scope| {
            let server = scope.spawn(serve_slowly);
            let _calm = start(&bed.far, address, 30, Duration::from_millis(25));
            let _rush = start(&bed.far, address, 2000, Duration::from_micros(500));
            server.join().unwrap();
        });
        assert_eq!(
            bed.tcps().metric("tcps_drops_total", &["vm1", "admission"]).unwrap() > 0,
            holds_back
        );
    });
}
