//! `make test-module`: a QEMU guest with the module for socket rings, under real programs and through mishaps.

mod mishaps;
mod owner;
mod programs;

use tcps_guest_tests::*;

const CONNECTIONS: usize = 3;

/// The cap leaves the guest's CPU time for the test's commands.
fn boot(options: QemuOptions) -> (Qemu, Testbed) {
    let arguments = "--uplink uplink --port vm1=vm1.sock,rate=100mbit,queues=2";
    let bed = Testbed::with_tcps(Wire::Veth, arguments).unwrap();
    let guest = Qemu::boot(&bed, 1, options).unwrap();
    if options.has_module {
        bed.tcps().wait_for_module().unwrap();
    }
    (guest, bed)
}

/// Connections that are busy on rings.
fn load(bed: &Testbed, guest: &Qemu) -> Verification {
    let load = Verification::between(&bed.far, guest, CONNECTIONS).unwrap();
    bed.tcps().wait_for_rings(CONNECTIONS).map(|()| load).unwrap()
}

/// A file that `scripts/servers` has unpacked, quoted for a shell.
fn unpacked(path: &str) -> String {
    format!("'{}'", target_directory().unwrap().join("servers").join(path).display())
}
