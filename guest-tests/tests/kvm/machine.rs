//! An emulated AMD host with KVM. It has two sides, each with a tcps, for a guest to move between.

use std::net::SocketAddr;

use serde_json::Value;
use tcps_guest_tests::frames::Station;
use tcps_guest_tests::*;

/// The guest inside.
pub const GUEST: u8 = 2;

pub struct Machine {
    backends: Vec<Job>,
    port_options: &'static str,
    pub host: Qemu,
    pub bed: Testbed,
}

pub fn guest_address(port: u16) -> SocketAddr {
    (Station::guest(GUEST).1, port).into()
}

pub fn tcps() -> String {
    format!("'{}'", built("tcps").unwrap().display())
}

impl Machine {
    pub fn with_kvm(port_options: &'static str) -> Self {
        let bed = Testbed::without_capture(Backend::Bridge, Wire::Veth).unwrap();
        let options = QemuOptions {
            version: Version::Ten,
            memory: "-m 3G",
            more: "-cpu max",
            ..Default::default()
        };
        let host = Qemu::boot(&bed, 1, QemuOptions { configured: false, ..options }).unwrap();
        ["kvm-amd", "bridge", "veth"].iter().for_each(|name| host.load_module(name).unwrap());
        host.run(
            "ip link add br0 up type bridge mcast_snooping 0; ip link set eth0 master br0 up
            mkdir /run/tcps /run/side0 /run/side1
            for side in 0 1; do
                ip link add nic$side up type veth peer name lan$side; ip link set lan$side master br0 up
            done",
        )
        .unwrap();
        let mut machine = Self { backends: Vec::new(), port_options, host, bed };
        (0..2).for_each(|side| machine.start(side));
        machine
    }

    /// The cap keeps bytes owed, and leaves the one CPU time for the VMM.
    fn start(&mut self, side: usize) {
        let backend = self.host.spawn(&format!(
            "cd /run/side{side}
            {} run --uplink nic{side} --port vm1=vm1.sock,queues=2,rate=2mbit{} --control control.sock \
                --buffer-mib 16 --max-flows 1024 --seccomp kill &
            echo $! >pid; wait $!",
            tcps(),
            self.port_options
        ));
        self.backends.push(backend.unwrap());
        self.backends.last().unwrap().wait_for("running").unwrap();
    }

    pub fn kill_and_start(&mut self, side: usize) {
        self.host.run(&format!("kill -9 $(cat /run/side{side}/pid)")).unwrap();
        self.start(side);
    }

    /// It takes its time, so that asking again and again leaves the machine's CPU to the guest.
    fn port(&self, side: usize) -> Value {
        std::thread::sleep(std::time::Duration::from_millis(400));
        let command = format!("{} ports --json --control /run/side{side}/control.sock", tcps());
        serde_json::from_str::<Value>(&self.host.run(&command).unwrap()).unwrap()[0].clone()
    }

    /// Waits until the guest has sent more through a side's tcps.
    pub fn wait_for_traffic(&self, side: usize) {
        let sent = || self.port(side)["bytes"]["from_guest"].as_u64().unwrap();
        let before = sent();
        wait_until("traffic", 300, || Ok(sent() > before + 50_000)).unwrap();
    }

    pub fn wait_for_rings(&self, side: usize) {
        let has_some = || Ok(self.port(side)["connections"]["rings"].as_u64() > Some(0));
        wait_until("connections on rings", 300, has_some).unwrap();
    }

    pub fn load(&self, side: usize) -> Verification {
        self.load_with(side, 2)
    }

    /// Starts connections that carry data both ways, and waits until they are terminated.
    pub fn load_with(&self, side: usize, count: usize) -> Verification {
        let terminated = || self.port(side)["terminated_bytes"]["from_guest"].as_u64().unwrap();
        let before = terminated();
        let load = Verification::start(&self.bed.far, guest_address(7), count, "").unwrap();
        wait_until("terminated traffic", 300, || Ok(terminated() > before + 200_000)).unwrap();
        load
    }

    pub fn guest_mappings(&self, side: usize) -> usize {
        let maps = self.host.run(&format!("cat /proc/$(cat /run/side{side}/pid)/maps")).unwrap();
        maps.lines().filter(|line| line.contains("memfd")).count()
    }

    pub fn assert_no_warning(&self) {
        let logs: String = self.backends.iter().map(Job::output).collect();
        assert!(!logs.contains("WARN"), "{logs}");
    }
}
