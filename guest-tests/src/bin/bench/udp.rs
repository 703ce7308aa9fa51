//! Bulk UDP with segmentation offload and its GRO. Only the namespace guest can have that: neither
//! QEMU nor Cloud Hypervisor offers it to a guest of a vhost-user backend.

use anyhow::Result;
use tcps_guest_tests::driver::{LARGE_DATAGRAMS, OFFLOADS};
use tcps_guest_tests::{Family, Host, Wire, cpus, figure};

use crate::peers::{Peer, Rig};
use crate::table::{Table, Target};

const SECONDS: u32 = 2;
const GOAL: Option<(Peer, Target)> = Some((Peer::Bridge, Target::AtLeast(1.25)));

/// The sender writes 45 datagrams at once, as QUIC does, and the receiver reads them so.
pub fn run(table: &mut Table) -> Result<()> {
    let (peers, [near, distant]) = (Peer::chosen([Peer::Bridge]), cpus::last_two()?);
    let rigs = peers.iter().map(|&peer| Rig::new(peer, Wire::Veth)).collect::<Result<Vec<_>>>()?;
    rigs.iter().try_for_each(|rig| rig.set_features("gso on tx-udp-segmentation on"))?;
    rigs[0].bed.tcps().ask("port set vm1 large-datagrams=on")?;
    let guest = |rig: &Rig| cpus::on(near, || rig.bed.guest_with(1, OFFLOADS | LARGE_DATAGRAMS));
    let guests = rigs.iter().map(guest).collect::<Result<Vec<_>>>()?;
    for (way, upload) in [("from", true), ("to", false)] {
        let [rates] = table.race(&peers, |place| {
            let ends = [(&*guests[place], near), (&rigs[place].bed.far, distant)];
            let [(from, sending), (to, receiving)] = if upload { ends } else { [ends[1], ends[0]] };
            let endpoint = to.new_endpoint(Family::V4);
            let count = format!("\"$LOAD\" count-datagrams {endpoint} seconds={SECONDS} merged");
            let counter = cpus::on(receiving, || to.spawn(&count))?;
            counter.wait_for("listening")?;
            let send = format!(
                "\"$LOAD\" datagrams {endpoint} size=63000 segment=1400 rate=1e6 seconds=10"
            );
            let _sender = cpus::on(sending, || from.spawn(&send))?;
            Ok([figure(&counter.finish()?, " Mbit/s")?])
        })?;
        table.against(
            &format!("bulk UDP {way} a namespace guest, with an offload that no VMM offers"),
            "Mbit/s",
            &rates,
            GOAL,
        );
    }
    Ok(())
}
