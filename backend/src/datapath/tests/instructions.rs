//! Guards the hot paths: under callgrind, this program counts the instructions of a shard's turns
//! between real rings, on a clock of its own.

use std::process::Command;

use tcps_guest_tests::frames::{SYN, Station};
use tcps_stack::{FlowId, PortConfig, PortId};

use super::rig::Rig;
use super::virtio_driver::VirtioDriver;
use crate::datapath::{Settings, Shard};

const BATCH: u32 = 16;
const ROUNDS: u32 = 200;
const ACK: u8 = 0x10;
const PSH: u8 = 0x08;
const SEGMENT: u32 = 1460;
/// Names the path to run, in the program that callgrind runs.
const PATH: &str = "TCPS_COUNTED_PATH";

/// The uplink has a virtio driver too.
struct End {
    driver: VirtioDriver,
    station: Station,
    seq: u32,
}

impl End {
    fn attach(rig: &mut Rig, id: PortId, station: Station) -> Self {
        let ((driver, device), stack) =
            (VirtioDriver::new(), PortConfig { offload: true, ..PortConfig::default() });
        rig.plug(
            id,
            Settings {
                admission: crate::config::Admission::On,
                coalesces: true,
                stack,
                ..Settings::default()
            },
            device,
        );
        Self { driver, station, seq: 0 }
    }

    fn send(&mut self, header: [u8; 12], frame: &[u8]) {
        self.driver.send(header, frame, 2048);
    }

    /// With its checksum left to do, and an MSS if it is a SYN.
    fn send_segment(&mut self, to: &Self, flags: u8, len: u32) {
        let options = if flags & SYN == 0 { &[][..] } else { &[2, 4, 5, 180] };
        let rest = [(5 + options.len() as u8 / 4) << 4, flags, 255, 255, 0, 0, 0, 0];
        let numbers = [0x0007_0007, self.seq, to.seq].map(u32::to_be_bytes);
        let segment = [numbers.as_flattened(), &rest, options, &vec![0; len as usize]].concat();
        let ([low, high], cut) = ((SEGMENT as u16).to_le_bytes(), u8::from(len > SEGMENT));
        self.send(
            [1, cut, 0, 0, cut * low, cut * high, 34, 0, 16, 0, 0, 0],
            &self.station.ip(to.station, 6, 0, &segment),
        );
        self.seq += len + u32::from(flags & SYN != 0);
    }
}

#[inline(never)]
fn counted_turn(shard: &mut Shard, now: u64) -> bool {
    shard.turn(|| now) > 0
}

fn run(path: &str) {
    let mut rig = Rig::new(1);
    let is_switched = path == "switched" || path.starts_with("many_");
    let (guest, other) = (PortId(4), if is_switched { PortId(5) } else { PortId::UPLINK });
    let mut ends = [(guest, Station::guest(1)), (other, Station::FAR)]
        .map(|(id, station)| End::attach(&mut rig, id, station));
    let mut shard = rig.shards.remove(0);
    ends.rotate_left(path.ends_with("from_wire").into());
    let ([from, to], mut now) = (&mut ends, 0);
    // Bytes are stored for ends that take milliseconds to answer.
    let cuts_through = path.starts_with("cut_");
    let pause = if path == "small_messages" || cuts_through { 10_000 } else { 2_000_000 };
    let mut settle = |ends: [&End; 2]| {
        ends.iter().for_each(|end| end.driver.refill());
        // Long enough for every timer that data waits on.
        for _ in 0..2 {
            now += pause;
            while counted_turn(&mut shard, now) {}
        }
    };
    for end in [&mut *from, &mut *to] {
        end.send([0; 12], &end.station.arp([255; 6], end.station.1));
    }
    settle([from, to]);
    for (is_reply, flags) in [(false, SYN), (true, SYN | ACK), (false, ACK)] {
        if is_reply {
            to.send_segment(from, flags, 0)
        } else {
            from.send_segment(to, flags, 0)
        }
        settle([from, to]);
    }
    if path == "small_messages" {
        for _ in 0..ROUNDS * BATCH / 2 {
            from.send_segment(to, ACK, 100);
            settle([from, to]);
            to.send_segment(from, ACK, 100);
            settle([from, to]);
        }
        return assert_eq!(shard.stack.counters(guest).switched, 1);
    }
    for round in 0..ROUNDS {
        // Within the congestion window from the start.
        let count = if round == 0 { BATCH / 2 } else { BATCH };
        let port = |number: u32| 1000 + ((round * BATCH + number) % 100) as u16;
        match path {
            "switched" => (0..count)
                .for_each(|_| from.send([0; 12], &from.station.udp(to.station, [9, 9], 22))),
            "many_udp_flows" => (0..count)
                .for_each(|n| from.send([0; 12], &from.station.udp(to.station, [port(n); 2], 22))),
            "many_tcp_flows" => (0..count).for_each(|n| {
                let segment =
                    [port(n), 9, 0, 1, 0, 1, 0x5010, 0xffff, 0, 0, 0].map(u16::to_be_bytes);
                from.send([0; 12], &from.station.ip(to.station, 6, 0, segment.as_flattened()));
            }),
            _ if cuts_through => from.send_segment(to, ACK | PSH, count * SEGMENT),
            "large_from_guest" | "large_from_wire" => from.send_segment(to, ACK, count * SEGMENT),
            _ => (0..count).for_each(|_| from.send_segment(to, ACK, SEGMENT)),
        }
        settle([from, to]);
        if !is_switched {
            to.send_segment(from, ACK, 0);
            settle([from, to]);
        }
    }
    let count = u64::from(ROUNDS * BATCH - BATCH / 2);
    match path {
        _ if is_switched => assert!(shard.stats.ports[other.index()].sent.frames >= count),
        _ => assert_eq!(
            shard.stack.counters(guest).terminated_bytes.iter().sum::<u64>(),
            count * u64::from(SEGMENT)
        ),
    }
    let vitals = shard.stack.view(shard.now, FlowId(0)).and_then(|view| view.vitals);
    assert_eq!(vitals.is_some_and(|it| it.cuts_through.contains(&true)), cuts_through);
    assert_eq!(shard.stack.usage().buffer_bytes, 0);
}

/// The counts are of the tests' build, which has debug assertions and no link-time optimisation.
#[test]
fn instructions_per_frame_and_per_segment_stay_within_a_tenth_of_their_budgets() {
    if let Ok(path) = std::env::var(PATH) {
        return run(&path);
    }
    let budgets = [
        ("switched", 1220),
        ("from_guest", 7740),
        ("from_wire", 7700),
        ("large_from_guest", 4860),
        ("large_from_wire", 4860),
        ("cut_from_guest", 2500),
        ("cut_from_wire", 2500),
        ("many_udp_flows", 2000),
        ("many_tcp_flows", 2550),
        ("small_messages", 7700),
    ];
    let counts = budgets.map(|(path, budget)| {
        let output = Command::new("valgrind")
            .args([
                "--tool=callgrind",
                "--callgrind-out-file=/dev/null",
                "--toggle-collect=*counted_turn*",
            ])
            .arg(std::env::current_exe().unwrap())
            .arg("instructions_per_frame")
            .env(PATH, path)
            // callgrind counts `rep stosb` once for each byte, and glibc uses it on some CPUs only.
            .env("GLIBC_TUNABLES", "glibc.cpu.x86_rep_stosb_threshold=0x10000000")
            .output()
            .expect("valgrind is missing; use `make test`");
        let log = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{}{log}", String::from_utf8_lossy(&output.stdout));
        let total = log
            .split("Collected : ")
            .nth(1)
            .and_then(|rest| rest.lines().next()?.parse::<u32>().ok());
        (path, total.unwrap() / (ROUNDS * BATCH), budget)
    });
    println!("path, count and budget: {counts:?}");
    // Far below its budget, a count has missed the work, or the budget is due to be lowered.
    assert!(
        counts.iter().all(|&(_, count, budget)| (budget / 2..=budget * 11 / 10).contains(&count))
    );
}
