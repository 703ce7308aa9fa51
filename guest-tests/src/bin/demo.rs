//! `make demo`: a real guest behind a kernel bridge, behind tcps, and behind tcps with the module for
//! socket rings. It measures some of the benchmark's loads, in the same way.

use anyhow::Result;
use tcps_guest_tests::programs::{SIX_LOADS, Stage};
use tcps_guest_tests::{
    Backend, Family, Host, Qemu, QemuOptions, Testbed, Version, Wire, built, spread, transfer,
};

const CHECKED_BYTES: u64 = 32 << 20;
const ROUNDS: usize = 3;

fn start(name: &str, backend: Backend, has_module: bool) -> Result<(Stage, Testbed)> {
    println!("==> {name}: booting a guest under QEMU, on a private network");
    let bed = Testbed::without_capture(backend, Wire::Veth)?;
    let options = QemuOptions {
        version: Version::Ten,
        device: ",rx_queue_size=1024",
        has_module,
        ..Default::default()
    };
    let stage = Stage::with_qemu(|| Qemu::boot(&bed, 1, options))?;
    let (guest, far): (&dyn Host, &dyn Host) = (stage.guest.host(), &bed.far);
    for (way, from, to) in [("from", guest, far), ("to", far, guest)] {
        transfer(Family::V4, from, to, true, CHECKED_BYTES)?;
        println!("    {} MiB {way} the guest arrived with the right SHA-256", CHECKED_BYTES >> 20);
    }
    Ok((stage, bed))
}

fn main() -> Result<()> {
    let mut sides = [
        start("kernel bridge", Backend::Bridge, false)?,
        start("tcps", Backend::TCPS, false)?,
        start("tcps with the module", Backend::TCPS, true)?,
    ];
    println!(
        "==> Requests a second, as medians of {ROUNDS} interleaved runs, and their ratios to the bridge (least to most)\n"
    );
    println!(
        "{:<32}{:>8}{:>8}{:>31}",
        "the guest's work ×connections", "bridge", "tcps", "with module"
    );
    for load in &SIX_LOADS {
        let mut expected = [0.0; 3];
        for ((stage, bed), rate) in sides.iter_mut().zip(&mut expected) {
            *rate = stage.prepare(bed, load)?;
        }
        let mut runs = [[0.0; 3]; ROUNDS];
        for (round, rates) in runs.iter_mut().enumerate() {
            for side in (round..round + 3).map(|side| side % 3) {
                rates[side] = sides[side].0.run(&sides[side].1, load, expected[side], None)?.rate;
            }
        }
        let rate = |side: usize| spread(runs.iter().map(|rates| rates[side]))[1];
        let [plain, rings] = [1, 2].map(|side| {
            let [least, median, most] = spread(runs.iter().map(|rates| rates[side] / rates[0]));
            format!("{:>8.0}  {median:.2}× ({least:.2} to {most:.2})", rate(side))
        });
        println!("{:<32}{:>8.0}{plain:<31}{rings}", load.to_string(), rate(0));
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
