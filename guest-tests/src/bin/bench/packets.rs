//! Frames in a loop between two of DPDK's virtio-user ports, with one core for the backend.

use std::fs;
use std::io::Write;
use std::net::Ipv4Addr;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tcps_guest_tests::frames::Station;
use tcps_guest_tests::{Lab, Netns, Process, cpus, wait_until};

use crate::peers::{CROSS_CONNECT, HugePages, Peer, forwarder, open_vswitch, testpmd};
use crate::table::{Table, Target};

pub const MACS: [&str; 2] = ["02:00:00:00:01:01", "02:00:00:00:01:02"];
pub const FLOWS: u16 = 1000;

#[derive(Clone, Copy)]
pub enum Load {
    /// One UDP flow each way, with frames of this size.
    Stream(u32),
    /// [`FLOWS`] flows of this IP protocol, with one 64-byte frame each, so that no two neighbours are alike.
    Interleaved(u8),
    /// The same for UDP, with each flow from an odd address of its own.
    Scattered,
}

/// The load, whether tcps's ports have `mac`, `ip` and `vlan`, and the target.
const ROWS: [(Load, bool, f64); 6] = [
    (Load::Stream(64), false, 1.0),
    (Load::Stream(1500), false, 1.4),
    (Load::Stream(64), true, 1.0),
    (Load::Stream(1500), true, 1.4),
    (Load::Interleaved(17), false, 1.0),
    (Load::Interleaved(6), false, 1.0),
];

pub fn run(table: &mut Table) -> Result<()> {
    let _pages = HugePages::reserve()?;
    for (load, is_pinned, target) in ROWS {
        let (peers, work) = match load {
            Load::Stream(size) => (
                Peer::chosen([Peer::Testpmd, Peer::Ovs]),
                format!(
                    "{size}-byte frames between two virtio-user ports{}",
                    if is_pinned { " with mac, ip and vlan" } else { "" }
                ),
            ),
            Load::Scattered => unreachable!("no row has it"),
            Load::Interleaved(protocol) => (
                Peer::chosen([Peer::Ovs]),
                format!(
                    "64-byte frames of {FLOWS} interleaved {} flows",
                    if protocol == 6 { "TCP" } else { "UDP" }
                ),
            ),
        };
        let [first, second] = MACS.map(|mac| {
            if is_pinned { format!(",mac={mac},ip=198.18.0.0/24,vlan=7") } else { String::new() }
        });
        let ports = format!("--port vm1=vm1.sock{first} --port vm2=vm2.sock{second}");
        let [rates] = table.race(&peers, |side| {
            let (lab, namespace) = (Lab::new()?, Netns::new()?);
            let _backend = match peers[side] {
                Peer::Testpmd => forwarder(
                    &lab,
                    &namespace,
                    "--vdev net_vhost0,iface=vm1.sock --vdev net_vhost1,iface=vm2.sock",
                )?,
                Peer::Ovs => open_vswitch(
                    &lab,
                    &namespace,
                    "",
                    ["vm1.sock type=dpdkvhostuser", "vm2.sock type=dpdkvhostuser"],
                    CROSS_CONNECT,
                )?,
                peer => peer.start(&lab, &namespace, &ports)?.process,
            };
            Ok([circulate(&lab, &namespace, load).with_context(|| lab.read("guest.log"))?])
        })?;
        table.against(&work, "Mpps", &rates, Some((rates.fastest(), Target::AtLeast(target))));
    }
    Ok(())
}

/// Sends each frame that one port receives out of the other, and returns the Mpps received.
pub fn circulate(lab: &Lab, namespace: &Netns, load: Load) -> Result<f64> {
    let [first, second] = MACS;
    let (size, ring, source, start) = match load {
        Load::Stream(size) => (size, 256, "", "start tx_first 4"),
        Load::Interleaved(_) | Load::Scattered => {
            fs::write(lab.path("flows.pcap"), interleaved(load))?;
            // A burst each way shows a switch both addresses. Then the file is played into the loop.
            let start = "set portlist 0,1\nset fwd rxonly\nstart tx_first 1\nWAIT\nstop\nset fwd mac retry\nset burst tx delay 10 retry 1000\n\
                set portlist 2,0\nstart\nWAIT\nstop\nset portlist 0,1\nstart";
            (64, 1024, "--vdev net_pcap0,rx_pcap=flows.pcap", start)
        }
    };
    let ports = format!(
        "--no-huge -m 512 --vdev net_virtio_user0,path=vm1.sock,mac={first},queue_size={ring} \
        --vdev net_virtio_user1,path=vm2.sock,mac={second},queue_size={ring} {source}"
    );
    let options = format!(
        "--forward-mode=mac --eth-peer=0,{second} --eth-peer=1,{first} --txpkts={size} --rxd={ring} --txd={ring} \
        --no-flush-rx --portmask=3"
    );
    let guest = testpmd(lab, namespace, "guest", cpus::last_two()?[0], &ports, &options)?;
    let total = receive_rate(lab, &guest, start, &[0, 1])?;
    if !matches!(load, Load::Stream(_)) {
        let left = count_in_loop(lab, &guest)?;
        ensure!(left == u64::from(FLOWS), "only {left} of the frames are still going round");
    }
    Ok(total)
}

/// Gives testpmd the commands of `start`, with a pause for each line `WAIT`. Returns the Mpps that its
/// `ports` then receive.
pub fn receive_rate(lab: &Lab, guest: &Process, start: &str, ports: &[usize]) -> Result<f64> {
    let show = &*ports.iter().map(|port| format!("show port stats {port}\n")).collect::<String>();
    let steps = start.split("\nWAIT\n").map(|step| (step, 400));
    for (command, millis) in [("", 500)].into_iter().chain(steps).chain([(show, 1500), (show, 0)]) {
        writeln!(guest.stdin(), "{command}")?;
        sleep(Duration::from_millis(millis));
    }
    let rates = || -> Vec<f64> {
        let log = lab.read("guest.log");
        log.split("Rx-pps:")
            .skip(1)
            .filter_map(|rest| rest.split_whitespace().next()?.parse().ok())
            .collect()
    };
    wait_until("testpmd's statistics", 10, || Ok(rates().len() == 2 * ports.len()))?;
    let total = rates()[ports.len()..].iter().sum::<f64>() / 1e6;
    ensure!(total > 0.0, "no frames arrived");
    Ok(total)
}

/// Takes all frames out of the loop.
fn count_in_loop(lab: &Lab, guest: &Process) -> Result<u64> {
    writeln!(guest.stdin(), "stop\nset fwd rxonly\nstart")?;
    sleep(Duration::from_millis(300));
    writeln!(guest.stdin(), "stop\nquit")?;
    wait_until("testpmd to end", 10, || Ok(lab.read("guest.log").contains("Bye")))?;
    let log = lab.read("guest.log");
    let count = log
        .rsplit("RX-packets:")
        .next()
        .and_then(|rest| rest.split_whitespace().next()?.parse().ok());
    count.context("testpmd has printed no count")
}

/// A pcap file with one frame of each flow.
fn interleaved(load: Load) -> Vec<u8> {
    let [from, to] = [1, 2].map(|n| Station([2, 0, 0, 0, 1, n], Ipv4Addr::new(198, 18, 0, n)));
    pcap((10_000..10_000 + FLOWS).map(|port| {
        // An ACK with ten bytes of data.
        let segment = [port, port + FLOWS, 0, 1, 0, 1, 0x5010, 0xffff, 0, 0, 0, 0, 0, 0, 0]
            .map(u16::to_be_bytes);
        let own = Ipv4Addr::from(u32::from(port).wrapping_mul(0x9e37_79b1) | 1);
        match load {
            Load::Interleaved(6) => from.ip(to, 6, 0, segment.as_flattened()),
            Load::Scattered => Station(from.0, own).udp(to, [port, port + FLOWS], 22),
            _ => from.udp(to, [port, port + FLOWS], 22),
        }
    }))
}

/// The frames have 64 bytes each.
pub fn pcap(frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4_u32, 2 | 4 << 16, 0, 0, 65535, 1].map(u32::to_le_bytes).concat();
    for frame in frames {
        file.extend([0, 0, 64, 64].map(u32::to_le_bytes).as_flattened().iter().chain(&frame));
    }
    file
}
