//! 64-byte frames between a virtio-user port and the wire, with one core for the backend.
//!
//! One testpmd on the other core is both ends. It sends in batches, through its AF_PACKET ring on the wire.

use std::fs;
use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use tcps_guest_tests::frames::Station;
use tcps_guest_tests::{Backend, Host, Testbed, Wire, cpus};

use crate::packets::{MACS, pcap, receive_rate};
use crate::peers::{CROSS_CONNECT, HugePages, Peer, forwarder, open_vswitch, testpmd};
use crate::table::{Table, Target};

/// The name, tcps's mode, testpmd's device, and Open vSwitch's port.
const KINDS: [[&str; 4]; 2] = [
    ["AF_PACKET", "packet", "net_af_packet0,iface=uplink,framecnt=4096", "uplink"],
    ["AF_XDP", "xdp", "net_af_xdp0,iface=uplink", "uplink type=afxdp"],
];

pub fn run(table: &mut Table) -> Result<()> {
    let (_pages, peers) = (HugePages::reserve()?, Peer::chosen([Peer::Testpmd, Peer::Ovs]));
    for [kind, mode, device, port] in KINDS {
        for (way, is_from_guest) in [("to", true), ("from", false)] {
            let [rates] = table.race(&peers, |side| {
                let bed = Testbed::bare(Backend::TCPS, Wire::Veth)?;
                let (lab, host) = (&bed.lab, &bed.host);
                let _backend = match peers[side] {
                    Peer::Testpmd => forwarder(
                        lab,
                        host,
                        &format!("--vdev {device} --vdev net_vhost0,iface=vm1.sock"),
                    )?,
                    Peer::Ovs => open_vswitch(
                        lab,
                        host,
                        "",
                        [port, "vm1.sock type=dpdkvhostuser"],
                        CROSS_CONNECT,
                    )?,
                    peer => {
                        let arguments = format!("--uplink uplink,mode={mode} --port vm1=vm1.sock");
                        peer.start(lab, host, &arguments)?.process
                    }
                };
                let log =
                    || ["backend.log", "ovs.log", "guest.log"].map(|it| lab.read(it)).concat();
                Ok([stream(&bed, is_from_guest).with_context(log)?])
            })?;
            let goal = Some((rates.fastest(), Target::AtLeast(1.2)));
            table.against(
                &format!("64-byte frames {way} the wire, by {kind}"),
                "Mpps",
                &rates,
                goal,
            );
        }
    }
    Ok(())
}

/// Returns the Mpps that arrive.
fn stream(bed: &Testbed, is_from_guest: bool) -> Result<f64> {
    let [guest_mac, far_mac] = MACS;
    let stations = [1, 2].map(|n| Station([2, 0, 0, 0, 1, n], Ipv4Addr::new(198, 18, 1, n)));
    let (from, to) = if is_from_guest { (0, 1) } else { (1, 0) };
    let frame = stations[from].udp(stations[to], [9, 9], 22);
    fs::write(bed.lab.path("frames.pcap"), pcap(vec![frame; 64]))?;
    bed.far.run(&format!("ip link set eth0 address {far_mac}"))?;
    let ports = format!(
        "--no-huge -m 512 --vdev net_virtio_user0,path=vm1.sock,mac={guest_mac},queue_size=1024 \
        --vdev net_af_packet0,iface=eth0,framecnt=4096 --vdev net_pcap0,rx_pcap=frames.pcap,infinite_rx=1 \
        --vdev net_null0,no-rx=1"
    );
    let options = format!(
        "--eth-peer=0,{far_mac} --eth-peer=1,{guest_mac} --rxd=1024 --txd=1024 --no-flush-rx"
    );
    let ends =
        testpmd(&bed.lab, &bed.far.namespace, "guest", cpus::last_two()?[0], &ports, &options)?;
    // testpmd keeps the address, and the far host's own stack no longer spends time on the frames.
    bed.far.run("ip link set eth0 address 02:00:00:00:01:03")?;
    // A burst each way shows a switch both addresses.
    let start = format!(
        "set portlist 0,1\nset fwd rxonly\nstart tx_first 1\nWAIT\nstop\nset fwd io\nset portlist 2,{from},{to},3\nstart"
    );
    receive_rate(&bed.lab, &ends, &start, &[to])
}
