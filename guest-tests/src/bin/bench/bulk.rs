//! One connection flat out, from and to a QEMU guest.

use anyhow::Result;
use tcps_guest_tests::{Backend, Qemu, QemuOptions, Testbed, Wire, goodput};

use crate::table::{Table, Target};

const SECONDS: u32 = 4;

pub fn run(table: &mut Table) -> Result<()> {
    let boot = |backend| {
        let bed = Testbed::without_capture(backend, Wire::Veth)?;
        anyhow::Ok((Qemu::boot(&bed, 1, QemuOptions::default())?, bed))
    };
    let sides = [boot(Backend::TCPS)?, boot(Backend::Bridge)?];
    let from =
        table.interleave(|side| Ok(goodput(&sides[side].0, &sides[side].1.far, SECONDS)?.0))?;
    table.ratio(
        "bulk TCP from a QEMU guest, against a bridge",
        "Mbit/s",
        &from,
        Target::AtLeast(1.0),
    );
    let to =
        table.interleave(|side| Ok(goodput(&sides[side].1.far, &sides[side].0, SECONDS)?.0))?;
    table.ratio("bulk TCP to a QEMU guest, against a bridge", "Mbit/s", &to, Target::AtLeast(1.0));
    Ok(())
}
