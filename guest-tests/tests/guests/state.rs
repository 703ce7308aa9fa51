//! State directories that earlier versions have left. Each format has one in `fixtures/`.
//!
//! In `state-2`, port vm1 is configured and is owed 2000 bytes of the pattern. Port vm2 was added
//! at run time with weight 3, and the far host is owed 3000 bytes of its.
//!
//! Each release has one too, with its configuration file. `compat/fixture.rs` writes those.

use std::fs;

use nix::time::{ClockId, clock_gettime};
use smoltcp::wire::TcpSeqNumber;
use tcps_guest_tests::driver::OFFLOADS;
use tcps_guest_tests::frames::{Station, raw_socket};
use tcps_guest_tests::link::{Direction, Faults};
use tcps_guest_tests::*;

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/state-2.tar.gz");
const RUN: &str = "--uplink uplink --port vm1=vm1.sock --state-dir state";

fn unpack(bed: &Testbed) {
    bed.far.run(&format!("rm -rf state; tar -xzf '{FIXTURE}'")).unwrap();
}

fn payload(frame: &[u8]) -> &[u8] {
    &frame[frame.len() - capture::Segment::parse(frame).map_or(0, |segment| segment.len)..]
}

fn pattern_of(len: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    pattern::blocks(len, |block| std::io::Write::write_all(&mut bytes, block))
        .map(|()| bytes)
        .unwrap()
}

#[test]
fn what_format_2_owes_is_delivered() {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Link(Faults::default())).unwrap();
    let (sent, to_wire) = std::sync::mpsc::channel();
    bed.link().set_filter(move |direction, frame| {
        direction == Direction::ToFar && sent.send(frame.clone()).is_err()
    });
    unpack(&bed);
    bed.start(RUN).unwrap();
    assert!(
        bed.tcps().log().contains("recovered 2 connections") && !bed.tcps().log().contains("WARN")
    );
    assert_eq!(bed.tcps().ports().unwrap()[1]["weight"], 3);

    let (mut driver, mut frame, mut got) =
        (bed.driver(1, OFFLOADS).unwrap(), Vec::new(), [Vec::new(), Vec::new()]);
    wait_until("the bytes", 30, || {
        while driver.receive(&mut frame)? {
            got[0].extend(payload(&frame[12..]));
        }
        to_wire.try_iter().for_each(|frame| got[1].extend(payload(&frame)));
        Ok(got[0].len() >= 2000 && got[1].len() >= 3000)
    })
    .unwrap();
    assert!(got[0].starts_with(&pattern_of(2000)) && got[1].starts_with(&pattern_of(3000)));
}

/// What one end has been sent, without the retransmissions.
#[derive(Default)]
struct Stream {
    start: Option<TcpSeqNumber>,
    bytes: Vec<u8>,
}

impl Stream {
    fn receive(&mut self, frame: &[u8]) {
        let Some(segment) = capture::Segment::parse(frame).filter(|segment| segment.len > 0) else {
            return;
        };
        let seq = segment.tcp.seq_number();
        let next = *self.start.get_or_insert(seq) + self.bytes.len();
        if seq <= next {
            self.bytes.extend(payload(frame).iter().skip(next - seq));
        }
    }
}

/// A table names the host's boot, and its entries expire by that boot's clock.
fn move_filter_table_to_this_boot(lab: &Lab) {
    let (path, then) = (lab.path("state/filter-vm1"), lab.read("seconds-since-boot"));
    let now = clock_gettime(ClockId::CLOCK_MONOTONIC).unwrap().tv_sec();
    let shift = (now - then.parse::<i64>().unwrap()) as u32;
    let mut words: Vec<_> =
        fs::read(&path).unwrap().as_chunks().0.iter().map(|&it| u64::from_ne_bytes(it)).collect();
    words[3] = u64::from_str_radix(&lab.read("state/boot").replace('-', "")[..16], 16).unwrap();
    for entry in words.iter_mut().skip(9).step_by(2).filter(|entry| **entry != 0) {
        *entry = *entry >> 32 << 32 | u64::from((*entry as u32).wrapping_add(shift));
    }
    fs::write(path, words.iter().flat_map(|word| word.to_ne_bytes()).collect::<Vec<_>>()).unwrap();
}

fn deliver_what_a_release_owes(fixture: &str) {
    let mut bed = Testbed::bare(Backend::TCPS, Wire::Link(Faults::default())).unwrap();
    let (sent, to_wire) = std::sync::mpsc::channel();
    bed.link().set_filter(move |direction, frame| {
        direction == Direction::ToFar && sent.send(frame.clone()).is_err()
    });
    // tcps trusts only a directory that was written since the host started.
    bed.far
        .run(&format!("tar -xzf '{fixture}'; cat /proc/sys/kernel/random/boot_id > state/boot"))
        .unwrap();
    let has_filter = bed.lab.read("tcps.toml").contains("[filter.");
    if has_filter {
        move_filter_table_to_this_boot(&bed.lab);
    }
    bed.start("--config tcps.toml").unwrap();
    let log = bed.tcps().log();
    assert!(log.contains("recovered 2 connections") && !log.contains("WARN"), "{fixture}: {log}");
    assert_eq!(bed.tcps().ports().unwrap()[1]["weight"], 3, "{fixture}");

    // The IPv4 connection is vm1's, and the IPv6 connection is vm2's.
    let owed = [[2000, 2100], [3000, 2900]].map(|lens| lens.map(pattern_of));
    let mut drivers = [1, 2].map(|index| bed.driver(index, OFFLOADS).unwrap());
    let (mut got, mut frame) = (<[[Stream; 2]; 2]>::default(), Vec::new());
    wait_until(&format!("the bytes that {fixture} owes"), 30, || {
        let [to_guest, to_far] = &mut got;
        for (driver, stream) in drivers.iter_mut().zip(to_guest) {
            while driver.receive(&mut frame)? {
                stream.receive(&frame[12..]);
            }
        }
        for frame in to_wire.try_iter() {
            to_far[usize::from(frame[12..14] == [0x86, 0xdd])].receive(&frame);
        }
        let mut pairs = got.iter().flatten().zip(owed.iter().flatten());
        Ok(pairs.all(|(got, owed)| got.bytes.len() >= owed.len()))
    })
    .unwrap();
    assert!(got.map(|way| way.map(|stream| stream.bytes)) == owed, "{fixture}: the bytes differ");

    // The guest had sent a datagram from port 4000 to port 5000, and its filter lets nothing else in.
    if has_filter {
        assert_eq!(bed.tcps().ports().unwrap()[2]["drained"], true, "{fixture}");
        let replies =
            [5001, 5000].map(|port| Station::FAR.udp(Station::guest(1), [port, 4000], 18));
        let wire = raw_socket(&bed.far.namespace).unwrap();
        bed.link().set_filter(|direction, _| direction == Direction::ToGuest);
        replies.iter().for_each(|reply| assert_eq!(wire.send(reply).unwrap(), reply.len()));
        wait_until("a reply", 30, || {
            while drivers[0].receive(&mut frame)? && frame[12 + 23] != 17 {}
            Ok(!frame.is_empty())
        })
        .unwrap();
        assert_eq!(frame[12..], replies[1], "{fixture}");
    }
}

#[test]
fn what_each_release_owes_is_delivered() {
    let fixtures: Vec<_> = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures"))
        .unwrap()
        .map(|entry| entry.unwrap())
        .filter(|entry| entry.file_name().to_string_lossy().starts_with("release-"))
        .collect();
    assert!(!fixtures.is_empty());
    fixtures.iter().for_each(|entry| deliver_what_a_release_owes(&entry.path().to_string_lossy()));
}

#[test]
fn random_damage_never_keeps_tcps_from_running() {
    let (mut bed, mut set_aside) = (Testbed::bare(Backend::TCPS, Wire::Veth).unwrap(), 0);
    for seed in 0..crate::sized(60, 2000) {
        unpack(&bed);
        let mut random = fastrand::Rng::with_seed(seed);
        let path = bed.lab.path(if seed % 5 == 0 { "state/ports.json" } else { "state/arena" });
        let mut bytes = fs::read(&path).unwrap();
        let used: Vec<_> = (0..bytes.len()).filter(|&at| bytes[at] != 0).collect();
        // Records come first in the file, and are as likely to be hit as all the owed bytes.
        let mut place = || used[random.usize(..used.len()) >> random.usize(..6)];
        match seed % 4 {
            0 => bytes.truncate(place()),
            1 => bytes[place()..].iter_mut().take(512).for_each(|byte| *byte = 0),
            _ => (0..seed % 7 + 1).for_each(|bit| bytes[place()] ^= 1 << bit),
        }
        fs::write(path, bytes).and_then(|()| fs::write(bed.lab.path("tcps.log"), "")).unwrap();
        bed.start(RUN).unwrap_or_else(|error| panic!("seed {seed}: {error:#}"));
        let _driver = bed.driver(1, OFFLOADS).unwrap();
        bed.tcps().flows("").unwrap_or_else(|error| panic!("seed {seed}: {error:#}"));
        set_aside += usize::from(bed.tcps().log().contains("set aside"));
        assert_eq!(
            bed.tcps_mut().end(Signal::SIGKILL).unwrap().to_string(),
            "signal: 9 (SIGKILL)",
            "seed {seed}"
        );
    }
    assert!(set_aside > 40, "{set_aside}");
}
