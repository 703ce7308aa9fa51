//! tcps on kernels whose packet rings stop for good at a frame that has no virtio header. A QEMU
//! machine with an igb is the VM host. `make test-kernels` fetches them.

use std::net::{SocketAddr, UdpSocket};

use tcps_guest_tests::*;

const MIB: u64 = 1 << 20;

struct Machine {
    qemu: Qemu,
    backend: Job,
    bed: Testbed,
}

fn tcps() -> String {
    format!("'{}'", built("tcps").unwrap().display())
}

impl Machine {
    fn boot(image: &'static str, uplink: &str) -> Self {
        let bed = Testbed::without_capture(Backend::Bridge, Wire::Veth).unwrap();
        let options = QemuOptions {
            version: Version::Ten,
            image,
            model: "igb",
            configured: false,
            ..Default::default()
        };
        let qemu = Qemu::boot(&bed, 1, options).unwrap();
        ["igb", "tun", "crc32c", "sctp"].iter().for_each(|it| qemu.load_module(it).unwrap());
        qemu.configure()
            .and_then(|()| qemu.run("until ping -c 1 -W 1 198.18.0.1; do :; done"))
            .unwrap();
        let run = format!(
            "run --uplink {uplink} --port g=/run/g.sock --buffer-mib 32 --max-flows 1024 --seccomp kill"
        );
        let backend = qemu.spawn(&format!("{} {run}", tcps())).unwrap();
        backend.wait_for("running").unwrap();
        NestedGuest(&qemu).attach("/run/g.sock").unwrap();
        Self { qemu, backend, bed }
    }

    fn uplink(&self) -> serde_json::Value {
        let status = self.qemu.run(&format!("{} status --json", tcps())).unwrap();
        serde_json::from_str::<serde_json::Value>(&status).unwrap()["uplinks"][0].take()
    }

    /// `provoke` sends frames that have no virtio header.
    fn assert_heals(&self, provoke: impl Fn()) {
        let (guest, far) = (NestedGuest(&self.qemu), &self.bed.far);
        let (_server, endpoint) = serve(&guest).unwrap();
        let load = Verification::start(far, endpoint, 2, "").unwrap();
        wait_until("a ring to stop", 120, || {
            provoke();
            Ok(self.uplink()["stalls"] == 1)
        })
        .unwrap();
        self.backend.wait_for("is open again").unwrap();
        assert!(self.backend.output().contains("a receive ring has stopped"));

        // From now on they cost only themselves.
        wait_until("one to be dropped", 120, || {
            provoke();
            Ok(self.uplink()["drops"]["bad_offload"].as_u64() > Some(0))
        })
        .unwrap();
        transfer(Family::V4, far, &guest, true, MIB).unwrap();
        transfer(Family::V6, &guest, far, true, MIB).unwrap();
        guest.run("ping -c 2 -i 0.2 -s 3000 198.18.0.1").unwrap();
        load.finish().unwrap();
        assert_eq!(self.uplink()["stalls"], 1);
        let doctor = self.qemu.run(&format!("{} doctor", tcps())).unwrap();
        assert!(doctor.contains("a receive ring has stopped"), "{doctor}");
    }
}

#[test]
fn merged_udp_on_linux_6_1_176_costs_only_those_frames() {
    let machine = Machine::boot("guest-6.1.176", "eth0");
    let merge = "ethtool -K eth0 rx-udp-gro-forwarding on; echo 2000000 >/sys/class/net/eth0/gro_flush_timeout";
    machine.qemu.run(merge).unwrap();
    let socket = machine.bed.far.namespace.enter(|| Ok(UdpSocket::bind("0.0.0.0:0")?)).unwrap();
    let to = SocketAddr::new(NestedGuest(&machine.qemu).ip(Family::V4), 9);
    // Merged, the first burst is for the ring of small slots, and the second for the other.
    machine.assert_heals(|| {
        for (count, len) in [(8, 100), (32, 1200)] {
            (0..count).for_each(|_| assert_eq!(socket.send_to(&vec![0; len], to).unwrap(), len));
        }
    });
}

#[test]
fn sctp_from_the_host_on_linux_6_12_100_costs_only_those_frames() {
    let machine = Machine::boot("guest-6.12.100", "eth0,host=on");
    let (guest, jobs) = (NestedGuest(&machine.qemu), std::cell::RefCell::new(Vec::new()));
    // Small messages are no large frames, but the host leaves their CRC to the NIC.
    let ends: [(&dyn Host, &str); 2] = [(&machine.qemu, "sctp send=100"), (&guest, "sctp drain")];
    converse(Family::V4, ends[0], ends[1]).unwrap().finish().unwrap();
    machine.assert_heals(|| {
        let ends: [(&dyn Host, &str); 2] =
            [(&machine.qemu, "sctp chunk=30000 send=300000"), (&guest, "sctp drain")];
        jobs.borrow_mut().push(converse(Family::V4, ends[0], ends[1]).unwrap());
    });
    transfer(Family::V4, &machine.qemu, &guest, true, MIB).unwrap();
}
