//! The backends that tcps is measured against, each with the best settings that we have found.

use std::fs;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use tcps_guest_tests::driver::Style;
use tcps_guest_tests::{
    Backend, Host, Lab, Netns, Process, Qemu, QemuOptions, Signal, Tcps, Testbed, Version, Wire,
    built, cpus, debian_13, target_directory, wait_until,
};

const OTHER: &str = "TCPS_BENCH_OTHER";
const HUGE_PAGES: &str = "/proc/sys/vm/nr_hugepages";
/// Of 2 MiB, for Open vSwitch and testpmd at once.
const HUGE_PAGES_NEEDED: u32 = 1280;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Peer {
    Tcps,
    /// tcps, and a guest without the module for socket rings.
    NoModule,
    /// A second tcps, which shows the noise.
    Twin,
    /// tcps with `offload=off`.
    Switching,
    /// tcps with `offload`, `coalesce` and `admission` off.
    Plain,
    /// The build of tcps that `TCPS_BENCH_OTHER` names.
    Other,
    Bridge,
    VhostNet,
    Passt,
    Ovs,
    Testpmd,
}

impl Peer {
    /// tcps, and those of `peers` that `TCPS_BENCH_PEERS` names, if it is set.
    pub fn chosen(peers: impl IntoIterator<Item = Self>) -> Vec<Self> {
        let names = std::env::var("TCPS_BENCH_PEERS").ok();
        let is_named = |peer: &Self| {
            names.as_ref().is_none_or(|names| {
                names.split(' ').any(|name| name == peer.name().replace(' ', "-"))
            })
        };
        let other = std::env::var_os(OTHER).map(|_| Self::Other);
        [Self::Tcps].into_iter().chain(peers.into_iter().filter(is_named)).chain(other).collect()
    }

    /// The program of a peer that is a tcps.
    fn program(self) -> Result<PathBuf> {
        let other = std::env::var_os(OTHER).filter(|_| self == Self::Other);
        other.map_or_else(|| built("tcps"), |path| Ok(path.into()))
    }

    /// Starts such a peer.
    pub fn start(self, lab: &Lab, namespace: &Netns, arguments: &str) -> Result<Tcps> {
        Tcps::start_program(&self.program()?, lab, namespace, &[], arguments)
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Tcps => "tcps",
            Self::NoModule => "no module",
            Self::Twin => "itself",
            Self::Switching => "offload=off",
            Self::Plain => "switching",
            Self::Other => "other build",
            Self::Bridge => "bridge",
            Self::VhostNet => "vhost-net",
            Self::Passt => "passt",
            Self::Ovs => "OVS-DPDK",
            Self::Testpmd => "testpmd",
        }
    }
}

/// Reserves huge pages for as long as it lives.
pub struct HugePages(u32);

impl HugePages {
    pub fn reserve() -> Result<Self> {
        let count = || anyhow::Ok(fs::read_to_string(HUGE_PAGES)?.trim().parse::<u32>()?);
        let pages = Self(count()?);
        let wanted = pages.0 + HUGE_PAGES_NEEDED;
        println!("    raising {HUGE_PAGES} from {} to {wanted} until this section ends", pages.0);
        fs::write(HUGE_PAGES, wanted.to_string()).context("cannot reserve huge pages for DPDK")?;
        ensure!(count()? == wanted, "DPDK needs {} MiB of free memory", 2 * HUGE_PAGES_NEEDED);
        Ok(pages)
    }
}

impl Drop for HugePages {
    fn drop(&mut self) {
        if let Err(error) = fs::write(HUGE_PAGES, self.0.to_string()) {
            eprintln!("cannot set {HUGE_PAGES} back to {}: {error}", self.0);
        }
    }
}

/// A backend between one guest's socket and the wire.
pub struct Rig {
    pub peer: Peer,
    process: Option<Process>,
    pub bed: Testbed,
}

impl Rig {
    pub fn new(peer: Peer, wire: Wire) -> Result<Self> {
        Self::start(peer, wire, &[])
    }

    /// A tcps is an argument of the program that `wrapper` names.
    pub fn under(peer: Peer, wrapper: &[&str]) -> Result<Self> {
        Self::start(peer, Wire::Veth, wrapper)
    }

    fn start(peer: Peer, wire: Wire, wrapper: &[&str]) -> Result<Self> {
        let mut bed = match peer {
            Peer::Bridge | Peer::VhostNet => Testbed::without_capture(Backend::Bridge, wire),
            _ => Testbed::bare(Backend::TCPS, wire),
        }?;
        let port = match peer {
            Peer::Tcps | Peer::NoModule | Peer::Twin | Peer::Other => Some(""),
            Peer::Switching => Some(",offload=off"),
            Peer::Plain => Some(",offload=off,coalesce=off,admission=off"),
            _ => None,
        };
        if let Some(port) = port {
            let program = peer.program()?;
            let seccomp = if wrapper.is_empty() { "" } else { "--seccomp off" };
            let arguments = format!(
                "--uplink uplink --port vm1=vm1.sock{port} --port vm2=vm2.sock{port} {seccomp}"
            );
            bed.adopt(Tcps::start_program(&program, &bed.lab, &bed.host, wrapper, &arguments)?);
        }
        bed.style = if peer == Peer::Ovs { Style::Listening } else { Style::Lenient };
        bed.far.run("sysctl -w net.ipv4.tcp_tw_reuse=1 net.ipv4.ip_local_port_range='1024 65000' net.ipv4.tcp_max_tw_buckets=1000")?;
        let process = match peer {
            Peer::Passt => Some(passt(&bed)?),
            // Segmentation offload needs it to be the client. Its sleep leaves the shared core to others.
            Peer::Ovs => Some(open_vswitch(
                &bed.lab,
                &bed.host,
                "other_config:userspace-tso-enable=true other_config:pmd-maxsleep=50",
                ["uplink", "vm1 type=dpdkvhostuserclient options:vhost-server-path=$PWD/vm1.sock"],
                CROSS_CONNECT,
            )?),
            Peer::Testpmd => {
                // Its AF_PACKET driver takes only finished frames of one MTU.
                bed.host.sh("ethtool -K uplink gro off")?;
                bed.far.run("ethtool -K eth0 tx off")?;
                let ports = "--vdev net_af_packet0,iface=uplink,framecnt=4096 --vdev net_vhost0,iface=vm1.sock";
                Some(forwarder(&bed.lab, &bed.host, ports)?)
            }
            _ => None,
        };
        Ok(Self { peer, process, bed })
    }

    pub fn boot(&self) -> Result<Qemu> {
        self.boot_with("")
    }

    /// With `more` arguments for QEMU.
    pub fn boot_with(&self, more: &'static str) -> Result<Qemu> {
        let netdev = if self.peer == Peer::VhostNet { ",vhost=on" } else { "" };
        let options = QemuOptions {
            version: Version::Ten,
            listens: self.peer == Peer::Ovs,
            netdev,
            more,
            device: ",rx_queue_size=1024",
            ..Default::default()
        };
        Qemu::boot(&self.bed, 1, options)
    }

    /// The same, with the module for socket rings where tcps is the backend that is measured.
    pub fn boot_with_module(&self, more: &'static str) -> Result<Qemu> {
        let guest = self.boot_with(more)?;
        if matches!(self.peer, Peer::Tcps | Peer::Twin | Peer::Other) {
            guest.load_socket_rings("")?;
        }
        Ok(guest)
    }

    /// Gives both ends of the wire these settings of `ethtool -K`.
    pub fn set_features(&self, features: &str) -> Result<()> {
        self.bed.host.sh(&format!("ethtool -K uplink {features}"))?;
        self.bed.far.run(&format!("ethtool -K eth0 {features}")).map(drop)
    }

    pub fn tune(&self, guest: &dyn Host) -> Result<()> {
        match self.peer {
            // It has no offloads, and hands this MTU out by DHCP instead.
            Peer::Passt => guest.run("ip link set eth0 mtu 65520").map(drop),
            _ => Ok(()),
        }
    }

    /// Its name, and the end of its log.
    pub fn describe(&self) -> String {
        let log = ["passt.log", "ovs.log", "backend.log", "tcps.log"]
            .map(|name| self.bed.lab.read(name))
            .concat();
        let lines: Vec<_> = log.lines().collect();
        format!(
            "{}, whose log ends:\n{}",
            self.peer.name(),
            lines[lines.len().saturating_sub(10)..].join("\n")
        )
    }

    /// A backend that polls would take a core from the others' runs.
    pub fn set_running(&self, running: bool) -> Result<()> {
        match &self.process {
            Some(process) if running => process.signal(Signal::SIGCONT),
            Some(process) => process.stop(),
            None => Ok(()),
        }
    }
}

/// The host has the guest's address, since passt speaks through the host's sockets.
fn passt(bed: &Testbed) -> Result<Process> {
    bed.host.sh(
        "ip addr add 198.18.0.11/24 dev uplink noprefixroute
        ip route add 198.18.0.0/24 dev uplink congctl cubic; ip route add default via 198.18.0.1",
    )?;
    let arguments =
        "--vhost-user --foreground --runas 0 -4 --dns none --no-map-gw -t 5000-5999 -s vm1.sock";
    let mut command = bed.host.command(debian_13()?.join("passt"));
    command.args(arguments.split(' ')).current_dir(bed.lab.root());
    started(
        Process::spawn(&mut command, &bed.lab.path("passt.log"))?,
        &bed.lab,
        "passt.log",
        "You can start",
    )
}

/// OpenFlow rules that send each port's frames out of the other.
pub const CROSS_CONNECT: &str = "in_port=1,actions=2\nin_port=2,actions=1\n";

/// Each port is a name and its settings.
pub fn open_vswitch(
    lab: &Lab,
    namespace: &Netns,
    settings: &str,
    ports: [&str; 2],
    rules: &str,
) -> Result<Process> {
    fs::write(lab.path("rules"), rules)?;
    let (home, cpu) = (target_directory()?.join("ovs"), cpus::last_two()?[1]);
    ensure!(home.exists(), "Open vSwitch is not fetched yet; use `make bench`");
    let ports: String = (1..)
        .zip(ports)
        .map(|(number, port)| {
            let name = port.split(' ').next().unwrap_or(port);
            format!(" -- add-port br0 {name} -- set Interface {port} ofport_request={number}")
        })
        .collect();
    let script = format!(
        "export PATH=\"$1/bin:$PATH\" OVS_RUNDIR=$PWD OVS_LOGDIR=$PWD OVS_SYSCONFDIR=$PWD RUNTIME_DIRECTORY=$PWD
        ovsdb-tool create conf.db \"$1/vswitch.ovsschema\"
        ovsdb-server conf.db --remote=punix:db.sock &
        ovs-vsctl --retry --no-wait init -- set Open_vSwitch . other_config:dpdk-init=true {settings} \
            other_config:pmd-cpu-mask={:x} other_config:dpdk-extra='\"--no-pci --in-memory --no-telemetry\"' \
            -- add-br br0 -- set Bridge br0 datapath_type=netdev fail_mode=secure{ports}
        (until ovs-ofctl add-flows br0 rules; do sleep 0.1; done; echo forwarding) &
        exec ovs-vswitchd",
        1u128 << cpu
    );
    let mut command = namespace.command("sh");
    command.args(["-ec", &script, "sh"]).arg(home).current_dir(lab.root());
    started(Process::spawn(&mut command, &lab.path("ovs.log"))?, lab, "ovs.log", "\nforwarding")
}

/// testpmd as a backend, sending each port's frames out of the other.
pub fn forwarder(lab: &Lab, namespace: &Netns, ports: &str) -> Result<Process> {
    let ports = format!("--in-memory {ports}");
    let process =
        testpmd(lab, namespace, "backend", cpus::last_two()?[1], &ports, "--forward-mode=io")?;
    writeln!(process.stdin(), "start")?;
    Ok(process)
}

pub fn testpmd(
    lab: &Lab,
    namespace: &Netns,
    name: &str,
    cpu: usize,
    ports: &str,
    options: &str,
) -> Result<Process> {
    let arguments = format!(
        "-oL dpdk-testpmd --lcores 0@{cpu},1@{cpu} --no-pci --no-telemetry {ports} -- -i --total-num-mbufs 8192 {options}"
    );
    let (mut command, log) = (namespace.command("stdbuf"), format!("{name}.log"));
    command
        .args(arguments.split_whitespace())
        .current_dir(lab.root())
        .env("RUNTIME_DIRECTORY", lab.root());
    started(Process::spawn(&mut command, &lab.path(&log))?, lab, &log, "Done")
}

fn started(mut process: Process, lab: &Lab, log: &str, sign: &str) -> Result<Process> {
    wait_until("a peer to start", 60, || {
        ensure!(process.status()?.is_none(), "a peer has exited");
        Ok(lab.read(log).contains(sign))
    })
    .with_context(|| lab.read(log))?;
    Ok(process)
}
