//! Frames in a loop between two of DPDK's virtio-user ports, with one core for the backend.

use std::io::Write;
use std::thread::sleep;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use tcps_guest_tests::{Lab, Netns, Tcps, cpus, wait_until};

use crate::peers::{HugePages, Peer, forwarder, open_vswitch, testpmd};
use crate::table::{Table, Target};

const MACS: [&str; 2] = ["02:00:00:00:01:01", "02:00:00:00:01:02"];

pub fn run(table: &mut Table) -> Result<()> {
    let (_pages, peers) = (HugePages::reserve()?, Peer::chosen([Peer::Testpmd, Peer::Ovs]));
    for (size, target) in [(64, 1.0), (1500, 1.3)] {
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
                )?,
                _ => {
                    Tcps::start(&lab, &namespace, "--port vm1=vm1.sock --port vm2=vm2.sock")?
                        .process
                }
            };
            Ok([circulate(&lab, &namespace, size).with_context(|| lab.read("guest.log"))?])
        })?;
        let work = format!("{size}-byte frames between two virtio-user ports");
        table.against(&work, "Mpps", &rates, Some((rates.fastest(), Target::AtLeast(target))));
    }
    Ok(())
}

/// Sends each frame that one port receives out of the other, and returns the Mpps received.
fn circulate(lab: &Lab, namespace: &Netns, size: u32) -> Result<f64> {
    let [first, second] = MACS;
    let ports = format!(
        "--no-huge -m 512 --vdev net_virtio_user0,path=vm1.sock,mac={first} --vdev net_virtio_user1,path=vm2.sock,mac={second}"
    );
    let options =
        format!("--forward-mode=mac --eth-peer=0,{second} --eth-peer=1,{first} --txpkts={size}");
    let guest = testpmd(lab, namespace, "guest", cpus::last_two()?[0], &ports, &options)?;
    for (command, millis) in [
        ("", 500),
        ("start tx_first 4", 300),
        ("show port stats all", 1500),
        ("show port stats all", 0),
    ] {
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
    wait_until("testpmd's statistics", 10, || Ok(rates().len() == 4))?;
    let total = rates()[2..].iter().sum::<f64>() / 1e6;
    ensure!(total > 0.0, "no frames went round");
    Ok(total)
}
