//! `make demo`: a real guest behind tcps, beside the same guest behind a kernel bridge. It measures some
//! of the benchmark's loads, in the same way.

use anyhow::Result;
use tcps_guest_tests::programs::{LOADS, Program, Stage};
use tcps_guest_tests::{
    Backend, Family, Host, Qemu, QemuOptions, Testbed, Version, Wire, built, spread, transfer,
};

const CHECKED_BYTES: u64 = 32 << 20;
const ROUNDS: usize = 5;

fn start(name: &str, backend: Backend) -> Result<(Stage, Testbed)> {
    println!("==> {name}: booting a guest under QEMU, on a private network");
    let bed = Testbed::without_capture(backend, Wire::Veth)?;
    let options =
        QemuOptions { version: Version::Ten, device: ",rx_queue_size=1024", ..Default::default() };
    let stage = Stage::with_qemu(|| Qemu::boot(&bed, 1, options))?;
    let (guest, far): (&dyn Host, &dyn Host) = (stage.guest.host(), &bed.far);
    for (way, from, to) in [("from", guest, far), ("to", far, guest)] {
        transfer(Family::V4, from, to, true, CHECKED_BYTES)?;
        println!("    {} MiB {way} the guest arrived with the right SHA-256", CHECKED_BYTES >> 20);
    }
    Ok((stage, bed))
}

fn main() -> Result<()> {
    let mut sides = [start("tcps", Backend::TCPS)?, start("kernel bridge", Backend::Bridge)?];
    println!("==> Requests a second under wrk, as medians of {ROUNDS} interleaved runs\n");
    println!(
        "{:<34}{:>8}{:>8}   ratio (least to most)",
        "the guest's work ×connections", "tcps", "bridge"
    );
    for load in LOADS.iter().filter(|load| load.program == Program::Nginx && load.bytes >= 64 << 10)
    {
        for (stage, bed) in &mut sides {
            stage.prepare(bed, load)?;
        }
        let mut pairs = [[0.0; 2]; ROUNDS];
        for (round, pair) in pairs.iter_mut().enumerate() {
            for side in [round % 2, 1 - round % 2] {
                pair[side] = sides[side].0.run(&sides[side].1, load, 0.0, None)?.rate;
            }
        }
        let [ours, theirs] = [0, 1].map(|side| spread(pairs.iter().map(|pair| pair[side]))[1]);
        let [least, median, most] = spread(pairs.iter().map(|pair| pair[0] / pair[1]));
        println!(
            "{:<34}{ours:>8.0}{theirs:>8.0}   {median:.2}× ({least:.2} to {most:.2})",
            load.to_string()
        );
    }
    println!(
        "\nThe guest's CPU is emulated. `make bench` has more loads, and a guest at native speed. To attach your own guest:\n\n  \
         sudo -b {} run --uplink eno2 --port vm1=vm1.sock\n  \
         sudo qemu-system-x86_64 -accel kvm -m 1G -drive file=disk.qcow2,if=virtio \\\n    \
         -object memory-backend-memfd,id=m,size=1G,share=on -machine memory-backend=m \\\n    \
         -chardev socket,id=c,path=vm1.sock,{} -netdev vhost-user,id=n,chardev=c -device virtio-net-pci,netdev=n,mac=52:54:00:ab:cd:01",
        built("tcps")?.display(),
        if QemuOptions::default().major()? < 10 { "reconnect=1" } else { "reconnect-ms=100" }
    );
    Ok(())
}
