//! The wire leg is never more timid than the guest's own TCP, and leaves alone what only looks like TCP.

use std::time::Duration;

use tcps_guest_tests::capture::{Capture, Segment};
use tcps_guest_tests::frames::{SYN, Station, raw_socket};
use tcps_guest_tests::link::{Direction, Faults};
use tcps_guest_tests::*;

fn long_path(backend: Backend) -> Testbed {
    let faults = Faults { delay: Duration::from_millis(25), ..Faults::default() };
    Testbed::new(backend, Wire::Link(faults)).unwrap()
}

/// The bytes of a reply of `len` that leave without an ACK from the far host, and so in one round trip.
/// The guest first takes the steps `before`.
fn first_flight(bed: &Testbed, guest: &NamespaceHost, before: &str, len: usize) -> usize {
    let steps = format!("sndbuf=4000000 {before} touch=ready await=go send={len} await=never");
    let _talk =
        converse(Family::V4, (&bed.far, "rcvbuf-force=4000000 drain"), (guest, &steps)).unwrap();
    bed.lab.wait_for("ready").unwrap();
    let (sender, segments) = std::sync::mpsc::channel();
    bed.link().set_filter(move |direction, frame| {
        let data = Segment::parse(frame).filter(|it| it.from_guest && it.len > 0);
        data.map(|it| sender.send((it.tcp.seq_number().0, it.len)));
        direction == Direction::ToFar
    });
    bed.lab.touch("go").unwrap();
    // The flight has ended when its first segment comes again.
    let next = || segments.recv_timeout(Duration::from_secs(60)).unwrap();
    let (start, first) = next();
    let later = std::iter::repeat_with(next).take_while(|segment| segment.0 != start);
    later.map(|(seq, len)| seq.wrapping_sub(start) as usize + len).fold(first, usize::max)
}

#[test]
fn after_a_pause_a_reply_takes_one_round_trip_if_the_guest_keeps_its_window() {
    for backend in [Backend::Bridge, Backend::TCPS] {
        let flights = [0, 1].map(|restarts| {
            let bed = long_path(backend);
            let guest = bed.guest(1).unwrap();
            guest.run(&format!("sysctl -w net.ipv4.tcp_slow_start_after_idle={restarts}")).unwrap();
            // Reno's window grows until there is a loss, however busy the machine is.
            guest.run("ip route change 198.18.0.0/24 dev eth0 congctl reno").unwrap();
            first_flight(&bed, &guest, "send=2000000 acked sleep=3000", 300_000)
        });
        assert!(flights[0] == 300_000 && flights[1] < 60_000, "{backend:?}: {flights:?}");
    }
}

#[test]
fn a_first_reply_of_50_kb_takes_one_round_trip_with_jumbo_frames_or_a_larger_initcwnd() {
    for backend in [Backend::Bridge, Backend::TCPS] {
        for (mtu, segments) in [(9000, 10), (1500, 40)] {
            let bed = long_path(backend);
            let guest = bed.guest(1).unwrap();
            let links = "for link in $(ip -br link | sed 's/[@ ].*//' | grep -v '^lo$' | tac)";
            for namespace in [&bed.host, &bed.far.namespace, &guest.namespace] {
                namespace.sh(&format!("{links}; do ip link set $link mtu {mtu}; done")).unwrap();
            }
            let route = "ip route change 198.18.0.0/24 dev eth0 congctl cubic";
            guest.run(&format!("{route} initcwnd {segments}")).unwrap();
            bed.far.run(&format!("{route} initrwnd 40")).unwrap();
            assert_eq!(first_flight(&bed, &guest, "", 50_000), 50_000, "{backend:?}, MTU {mtu}");
        }
    }
}

/// As phantun and udp2raw do. The first has no MSS, and the second the options of Linux.
#[test]
fn a_tunnel_that_sends_datagrams_as_segments_has_each_arrive_once_and_as_it_was() {
    const ACK: u8 = 0x10;
    for backend in [Backend::Bridge, Backend::TCPS] {
        for options in [&[][..], &[2, 4, 5, 180, 1, 1, 4, 2, 1, 3, 3, 5]] {
            let bed = Testbed::new(backend, Wire::Link(Faults::default())).unwrap();
            let guest = bed.guest(1).unwrap();
            // No kernel has these addresses, so none answers with a reset.
            let ends = [(Station::guest(1), 77), (Station::FAR, 78)]
                .map(|(station, last)| Station(station.0, [198, 18, 0, last].into()));
            let sockets = [&guest.namespace, &bed.far.namespace].map(|it| raw_socket(it).unwrap());
            let send = |from: usize, flags: u8, numbers: [u32; 2], len: usize| {
                let options = if flags & SYN != 0 { options } else { &[] };
                let rest = [(5 + options.len() as u8 / 4) << 4, flags, 255, 255, 0, 0, 0, 0];
                let (numbers, body) = (numbers.map(u32::to_be_bytes), vec![7; len]);
                let segment =
                    [&[0, 9, 0, 9], numbers.as_flattened(), &rest, options, &body].concat();
                let mut frame = ends[from].ip(ends[1 - from], 6, 0, &segment);
                let [source, destination] = [from, 1 - from].map(|end| ends[end].1.into());
                smoltcp::wire::TcpPacket::new_unchecked(&mut frame[34..])
                    .fill_checksum(&source, &destination);
                sockets[from].send(&frame).unwrap();
            };
            let arrived = || -> Vec<usize> {
                let all = bed.capture().segments().into_iter();
                all.filter(|it| it.tcp.dst_port() == 9 && it.from_guest).map(|it| it.len).collect()
            };
            send(0, SYN, [0, 0], 0);
            wait_until("the SYN", 30, || Ok(arrived().len() == 1)).unwrap();
            let got = Capture::start(&bed.lab, &guest.namespace).unwrap();
            send(1, SYN | ACK, [0, 1], 0);
            wait_until("its answer", 30, || Ok(got.segments().iter().any(|it| it.tcp.syn())))
                .unwrap();
            send(0, ACK, [1, 1], 0);

            let (sizes, mut next): (Vec<_>, _) = ((0..300).map(|n| 100 + n * 4).collect(), [1, 1]);
            for (number, &len) in sizes.iter().enumerate() {
                send(0, ACK, next, len);
                next[0] += len as u32;
                if number % 100 == 99 {
                    // Each end acknowledges only what has reached it.
                    wait_until("the datagrams", 30, || Ok(arrived().len() > number + 2)).unwrap();
                    std::thread::sleep(Duration::from_millis(500));
                    send(1, ACK, [next[1], next[0]], 40);
                    let answers = || got.segments().iter().filter(|it| it.len == 40).count();
                    wait_until("the answer", 30, || Ok(answers() > number / 100)).unwrap();
                    next[1] += 40;
                }
            }
            assert_eq!(arrived()[2..], sizes, "{backend:?}, options {options:?}");
        }
    }
}

#[test]
fn a_quick_transfer_cuts_through_and_outlasts_a_kill_and_a_cap_has_it_stored() {
    let mut bed = Testbed::without_capture(Backend::TCPS, Wire::Veth).unwrap();
    let guest = bed.guest(1).unwrap();
    let load = Verification::between(&bed.far, &*guest, 1).unwrap();
    let wait_for = |bed: &Testbed, cuts_through: bool| {
        wait_until("the way to change", 60, || {
            let flows = bed.tcps().flows("")?;
            let ways = flows.first().and_then(|flow| flow["cut_through"].as_array());
            Ok(ways.is_some_and(|ways| ways.is_empty() != cuts_through))
        })
        .unwrap();
    };
    wait_for(&bed, true);
    bed.tcps_mut().end(Signal::SIGKILL).unwrap();
    bed.tcps_mut().start_again().unwrap();
    wait_for(&bed, true);
    bed.tcps().ask("port set vm1 rate=100mbit").unwrap();
    wait_for(&bed, false);
    load.finish().unwrap();
}
