//! `make demo`: a real guest behind tcps, beside the same guest behind a kernel bridge.

use anyhow::Result;
use tcps_guest_tests::{
    Backend, Family, Host, Qemu, QemuOptions, Testbed, Wire, built, goodput, transfer,
};

const CHECKED_BYTES: u64 = 32 << 20;
const SECONDS: u32 = 4;

fn main() -> Result<()> {
    let mut rows = Vec::new();
    for (name, backend) in [("tcps", Backend::TCPS), ("kernel bridge", Backend::Bridge)] {
        println!("==> {name}: booting a guest under QEMU, on a private network");
        let bed = Testbed::without_capture(backend, Wire::Veth)?;
        let guest = Qemu::boot(&bed, 1, QemuOptions::default())?;
        let terminated = || match backend {
            Backend::Bridge => Ok(0),
            Backend::Tcps { .. } => bed.tcps().metric("tcps_tcp_terminated_bytes_total", &[]),
        };
        let ways: [(_, &dyn Host, &dyn Host); 2] =
            [("from guest", &guest, &bed.far), ("to guest", &bed.far, &guest)];
        for (index, (way, from, to)) in ways.into_iter().enumerate() {
            let before = terminated()?;
            transfer(Family::V4, from, to, true, CHECKED_BYTES)?;
            let share = 100.0 * (terminated()? - before) as f64 / CHECKED_BYTES as f64;
            println!(
                "    {way}: {} MiB arrived with the right SHA-256; measuring for {SECONDS} s",
                CHECKED_BYTES >> 20
            );
            let before = guest.frames()?;
            let (rate, bytes) = goodput(from, to, SECONDS)?;
            let frames = (guest.frames()? - before) as f64 / (bytes as f64 / 1e6);
            rows.push((
                index,
                format!("{way:<12}{name:<15}{rate:>8.0} Mbit/s{frames:>21.1}{share:>11.1}%"),
            ));
        }
    }

    println!(
        "\n{:<12}{:<15}{:>15}{:>21}{:>12}",
        "direction", "through", "goodput", "guest frames per MB", "terminated"
    );
    rows.sort_by_key(|row| row.0);
    rows.iter().for_each(|row| println!("{}", row.1));
    let vectors = if QemuOptions::default().major()? < 10 {
        "\n\nWithout KVM, this version of QEMU also needs vectors=0 on the device."
    } else {
        ""
    };
    println!(
        "\nThese are single runs of an emulated guest; `make bench` repeats them. To attach your own guest:\n\n  \
         sudo -b {} run --uplink eno2 --port vm1=vm1.sock\n  \
         sudo qemu-system-x86_64 -accel kvm -m 1G -drive file=disk.qcow2,if=virtio \\\n    \
         -object memory-backend-memfd,id=m,size=1G,share=on -machine memory-backend=m \\\n    \
         -chardev socket,id=c,path=vm1.sock -netdev vhost-user,id=n,chardev=c -device virtio-net-pci,netdev=n{vectors}",
        built("tcps")?.display()
    );
    Ok(())
}
