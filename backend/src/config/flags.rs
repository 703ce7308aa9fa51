//! The flags of `tcps run`.

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Args;

use super::doubt::Given;
use super::filter::Filters;
use super::port::PortSpec;
use super::uplink::UplinkSpec;
use super::words::{self, CpuList, Policy, Seccomp, Word};

pub const FLOWS: std::ops::RangeInclusive<u32> = 16..=1 << 22;
pub const BUFFER_MIB: std::ops::RangeInclusive<u32> = 1..=1 << 16;

/// The flags, or the same words from a file.
#[derive(Args, Clone, Default)]
pub struct Flags {
    /// A TOML file with the same words as the flags, which override it. The *.toml files in the conf.d
    /// beside it count too. SIGHUP reads them again
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,

    /// A NIC that leads to the network; up to 128. Without one, tcps switches among its guests
    ///
    /// Options, each after a comma:
    ///   mode=auto|packet|xdp|tap  how it is reached [default: auto]
    ///   rate=RATE                 a cap for each direction, such as 950mbit
    ///   flood=N|off               broadcasts and the like that it may bring in a second [default: 5000]
    ///   host=on|off               whether the host and the guests reach each other [default: off]
    ///   network=NAME              the network that it serves [default: default]
    ///   bridge=NAME               the bridge to put a TAP in
    ///   ring-mib=N                the size of each PPE's packet rings [default: 52]
    #[arg(long = "uplink", value_name = "IFACE[,OPTION]...", verbatim_doc_comment)]
    pub uplinks: Vec<Given<UplinkSpec>>,

    /// A guest's vhost-user socket. Give it once for each guest
    ///
    /// Options, each after a comma:
    ///   mode=server|client  whether tcps listens or connects [default: server]
    ///   weight=N            its share of a busy PPE or uplink, 1 to 10000 [default: 1]
    ///   offload=on|off      whether its TCP is terminated [default: on]
    ///   offload-routed=on|off
    ///                       the same for connections that the guest only routes [default: off]
    ///   cc=cubic|bbr        congestion control towards the wire [default: cubic]
    ///   queues=N            queue pairs, 1 to 16 [default: 1]
    ///   rate=RATE           a cap for each direction, such as 100mbit
    ///   rate-in=RATE, rate-out=RATE
    ///                       a cap to the guest, and one from it [default: its rate]
    ///   burst=BYTES         what may pass a cap at once after a pause, such as 10MB [default: auto]
    ///   suspended=on|off    whether all its frames are dropped [default: off]
    ///   mirror=NAME         a port or uplink whose frames it gets copies of; repeat it for more
    ///   mac=MAC             the one address that it may send from
    ///   ip=CIDR             a network that it may send from; up to eight
    ///   vlan=N              the VLAN that it is in
    ///   trunk=N[-M]         VLANs that its guest may tag; repeat it for more
    ///   network=NAME        the network that it is in [default: default]
    ///   filter=NAME         a [filter.NAME] section of the file, which lists what may pass; up to 16
    ///   isolated=on|off     whether it is kept from other isolated ports [default: off]
    ///   flood=N|off         broadcasts and the like that it may send in a second [default: 5000]
    ///   admission=on|off|strict  how new connections wait under overload [default: on]
    ///   socket-rings=on|off whether its guest's module gets connections [default: on]
    ///   coalesce=on|off     whether interrupts that can wait are merged [default: on]
    ///   large-frames=on|off whether its guest may get frames beyond the MTU [default: on]
    ///   large-datagrams=on|off  the same for UDP [default: off]
    ///   pod=NAMESPACE/NAME  the Kubernetes pod that has it, for the metrics
    ///   user=USER, group=GROUP, perm=OCTAL
    ///                       who may use the socket [default: tcps's own user]
    #[arg(long = "port", value_name = "NAME=SOCKET[,OPTION]...", verbatim_doc_comment)]
    pub ports: Vec<Given<PortSpec>>,

    /// CPUs for packet processing, such as 3 or 2,4-7, or all. As many run as the load needs
    /// [default: the last CPU that tcps may use]
    #[arg(long, value_name = "LIST")]
    pub ppe_cpus: Option<CpuList>,

    /// How receive queues are served [default: sched]
    #[arg(long, value_name = "sched|early|base", value_parser = |text: &str| Policy::read("scheduler", text))]
    pub scheduler: Option<Policy>,

    /// Serve /metrics, /healthz and /readyz over HTTP
    #[arg(long, value_name = "ADDR:PORT")]
    pub metrics: Option<SocketAddr>,

    /// The socket for `tcps status` and the other commands
    /// [default: /run/tcps/control.sock for root, else tcps/control.sock in $XDG_RUNTIME_DIR]
    #[arg(long, value_name = "SOCKET")]
    pub control: Option<PathBuf>,

    /// Where connections are kept for the next process, best on tmpfs
    /// [default: the control socket's path, ending in .state]
    #[arg(long, value_name = "DIR")]
    pub state_dir: Option<PathBuf>,

    /// Where the ports from `tcps port add` are kept as well, to outlast a reboot
    #[arg(long, value_name = "DIR")]
    pub ports_dir: Option<PathBuf>,

    /// Keep no state, so that a crash costs connections
    #[arg(long, conflicts_with = "state_dir")]
    pub no_state: bool,

    /// Connections that each PPE keeps track of. More are switched [default: 131072]
    #[arg(long, value_name = "N", value_parser = |text: &str| words::number("max-flows", text, FLOWS))]
    pub max_flows: Option<u32>,

    /// Each PPE's buffer pool. Only what is used takes memory [default: 256]
    #[arg(long, value_name = "MIB", value_parser = |text: &str| words::number("buffer-mib", text, BUFFER_MIB))]
    pub buffer_mib: Option<u32>,

    /// What happens to a system call that tcps should never make [default: deny]
    #[arg(long, value_name = "deny|kill|off", value_parser = |text: &str| Seccomp::read("seccomp", text))]
    pub seccomp: Option<Seccomp>,

    /// Only a file has them.
    #[arg(skip)]
    pub filters: Filters,

    /// What a file has that is allowed, but probably a mistake.
    #[arg(skip)]
    pub warnings: Vec<String>,
}

impl Flags {
    /// Its warnings, and those of its uplinks and ports.
    pub fn doubts(&self) -> impl Iterator<Item = &String> {
        let uplinks = self.uplinks.iter().flat_map(|it| &it.doubts);
        self.warnings.iter().chain(uplinks).chain(self.ports.iter().flat_map(|it| &it.doubts))
    }
}
