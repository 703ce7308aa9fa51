//! The wire leg on bad paths, against Linux's CUBIC from end to end. The guests are namespaces.

use std::thread;
use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use tcps_guest_tests::link::Faults;
use tcps_guest_tests::{Backend, Host, NamespaceHost, Netns, Testbed, Wire, goodput};

use crate::peers::Peer;
use crate::table::{Table, Target};

/// Each way, on the paths that test loss and reordering: a round trip within a data centre or a city.
const SHORT: Duration = Duration::from_millis(1);

/// Mbit/s from the guest, and its retransmissions for each MB. `port` has more options for a tcps.
fn upload(peer: Peer, port: &str, faults: Faults, seconds: u32) -> Result<[f64; 2]> {
    let mut bed = match peer {
        Peer::Bridge => Testbed::without_capture(Backend::Bridge, Wire::Link(faults)),
        _ => Testbed::bare(Backend::TCPS, Wire::Link(faults)),
    }?;
    if peer != Peer::Bridge {
        let arguments = format!("--uplink uplink --port vm1=vm1.sock{port}");
        bed.adopt(peer.start(&bed.lab, &bed.host, &arguments)?);
    }
    let guest = bed.guest(1)?;
    let (rate, bytes) = goodput(&*guest, &bed.far, seconds)?;
    if peer != Peer::Bridge {
        let terminated = bed.tcps().metric("tcps_tcp_terminated_bytes_total", &[])?;
        ensure!(
            terminated >= bytes,
            "only {terminated} of {bytes} bytes were terminated: {}",
            bed.tcps().ports()?[0]
        );
    }
    Ok([rate, guest.tcp_counter("RetransSegs")? as f64 / (bytes as f64 / 1e6)])
}

pub fn goodput_on_bad_paths(table: &mut Table) -> Result<()> {
    let lossy = |loss, delay| Faults { delay, loss, ..Faults::default() };
    let reordering = Faults { reorder: (0.01, SHORT), ..lossy(0.0, SHORT) };
    // Without a bottleneck, that path is limited by the CPUs that the link and the hosts share.
    let limited = Faults { bottleneck: Some((500e6, 4 * SHORT)), ..reordering };
    let peers = Peer::chosen([Peer::Bridge]);
    for (path, port, faults, seconds, least) in [
        ("0.1% loss, 2 ms", "", lossy(0.001, SHORT), 5, 1.0),
        ("1% loss, 2 ms", "", lossy(0.01, SHORT), 5, 1.0),
        ("3% loss, 2 ms", "", lossy(0.03, SHORT), 5, 1.0),
        ("1% reordering, 2 ms", "", reordering, 5, 1.0),
        ("1% reordering, 2 ms, 500 Mbit/s", "", limited, 5, 1.0),
        ("a clean 50 ms path", "", lossy(0.0, 25 * SHORT), 8, 1.0),
        ("1% loss, 20 ms, cc=bbr", ",cc=bbr", lossy(0.01, 10 * SHORT), 5, 5.0),
    ] {
        let [rates, again] =
            table.race(&peers, |side| upload(peers[side], port, faults, seconds))?;
        let goal = Some((Peer::Bridge, Target::AtLeast(least)));
        table.against(&format!("goodput on {path}"), "Mbit/s", &rates, goal);
        if port.is_empty() && faults.loss == 0.01 {
            let (work, again) =
                (format!("the guest's retransmissions on {path}"), again.without(Peer::Other));
            table.against(&work, "per MB", &again, Some((Peer::Bridge, Target::Under(0.05))));
        }
    }
    Ok(())
}

/// A terminated flow, and a flow of Linux's from the VM host itself, through one drop-tail queue.
pub fn fairness(table: &mut Table) -> Result<()> {
    let round_trip = 10 * SHORT;
    let faults =
        Faults { delay: round_trip / 2, bottleneck: Some((50e6, round_trip)), ..Faults::default() };
    let share = |_| {
        let bed = Testbed::without_capture(Backend::TCPS, Wire::Link(faults))?;
        let (guest, rival) = (bed.guest(1)?, rival(&bed)?);
        let (ours, theirs) = thread::scope(|scope| {
            let theirs = scope.spawn(|| goodput(&rival, &bed.far, 20));
            (goodput(&*guest, &bed.far, 20), theirs.join())
        });
        let (ours, theirs) =
            (ours?.0, theirs.map_err(|_| anyhow!("the rival's thread panicked"))??.0);
        Ok(100.0 * ours / (ours + theirs))
    };
    let shares = (0..table.rounds).map(share).collect::<Result<Vec<_>>>()?;
    table.figure(
        "share of a 50 Mbit/s, 10 ms bottleneck beside Linux CUBIC",
        "%",
        &shares,
        Target::Between(40.0, 60.0),
    );
    Ok(())
}

fn rival(bed: &Testbed) -> Result<NamespaceHost> {
    let namespace = Netns::new()?;
    bed.host.sh(&format!(
        "ip link add link uplink name eth0 netns {} type macvlan",
        namespace.path()
    ))?;
    let host = NamespaceHost::new(&bed.lab, namespace, 2);
    host.configure()?;
    Ok(host)
}
