//! The network of the tests in which a guest migrates. Its calls panic where they fail.

use crate::frames::Station;
use crate::*;

pub const CONNECTIONS: usize = 2;

/// Two VM hosts, each with its own tcps, and the far host, on one switch.
pub struct Hosts {
    pub bed: Testbed,
    pub tcps: [Tcps; 2],
    pub labs: [Lab; 2],
}

impl Hosts {
    pub fn start() -> Self {
        let bed = Testbed::bare(Backend::TCPS, Wire::Veth).unwrap();
        bed.host
            .sh("ip link add br0 up type bridge mcast_snooping 0; ip link set uplink master br0")
            .unwrap();
        let labs = [bed.lab.clone(), Lab::new().unwrap()];
        let tcps = [0, 1].map(|side| {
            let host = Netns::new().unwrap();
            host.connect("nic", &bed.host, &format!("host{side}"))
                .and_then(|()| host.sh("ip link set nic up"))
                .unwrap();
            bed.host.sh(&format!("ip link set host{side} master br0 up")).unwrap();
            // The port has the name that libvirt's hook would give it.
            // The cap keeps bytes owed, and leaves the CPUs time for the migration.
            Tcps::start(&labs[side], &host, "--uplink nic --port vm-000101=vm1.sock,rate=100mbit")
                .unwrap()
        });
        Self { bed, tcps, labs }
    }

    pub fn boot(&self, options: QemuOptions) -> Qemu {
        let memory = "-m 192M -object memory-backend-memfd,id=m,size=192M,share=on -machine memory-backend=m";
        Qemu::boot(&self.bed, 1, QemuOptions { boot: Boot::Alone, memory, ..options }).unwrap()
    }

    /// Starts connections, and waits until they are terminated on one side.
    pub fn load(&self, side: usize) -> Verification {
        let before = self.tcps[side].metric("tcps_tcp_terminated_bytes_total", &[]).unwrap();
        let load =
            Verification::start(&self.bed.far, (Station::guest(1).1, 7).into(), CONNECTIONS, "")
                .unwrap();
        wait_until("traffic", 60, || {
            Ok(self.tcps[side].metric("tcps_tcp_terminated_bytes_total", &[])? > before + 500_000)
        })
        .unwrap();
        load
    }

    /// Migrates a running guest to one side.
    pub fn migrate(&self, guest: Qemu, there: usize) -> Qemu {
        let pipe = format!("unix:move{}", self.bed.lab.unique());
        self.tcps[there].wait_for_port(0, "waiting").unwrap();
        let twin = guest.twin(&self.labs[there].path("vm1.sock"), &pipe).unwrap();
        wait_for_status(&twin, "info status", "inmigrate");
        guest.order(&format!("migrate -d {pipe}")).unwrap();
        wait_for_status(&guest, "info migrate", "completed");
        wait_for_status(&twin, "info status", "running");
        twin
    }

    pub fn wait_for_terminated(&self, count: usize) {
        wait_until("the connections", 60, || {
            Ok(self.tcps[0].metric("tcps_tcp_connections", &["terminated"])? == count as u64)
        })
        .unwrap();
    }
}

pub fn wait_for_status(guest: &Qemu, question: &str, answer: &str) {
    wait_until(answer, 120, || Ok(guest.order(question)?.contains(answer)))
        .unwrap_or_else(|_| panic!("{}", guest.order(question).unwrap()));
}
