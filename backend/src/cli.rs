//! The command line.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{Args, Parser, Subcommand};

use crate::config::{Flags, Given, PortSpec};

const EXAMPLES: &str = "\
Examples:
  tcps run --uplink eno2 --port vm1=vm1.sock
  tcps run --uplink eno2 --port web=web.sock,weight=3,cc=bbr --port db=db.sock,mode=client \\
           --ppe-cpus 7 --metrics 127.0.0.1:9477 --state-dir /run/tcps/state
  tcps run --config /etc/tcps/tcps.toml
  tcps status
  tcps flows --port web
  tcps capture web | tcpdump -nr -

Attach QEMU to a port:
  qemu-system-x86_64 -m 1G -object memory-backend-memfd,id=m,size=1G,share=on -machine memory-backend=m \\
      -chardev socket,id=c,path=vm1.sock -netdev vhost-user,id=n,chardev=c \\
      -device virtio-net-pci,netdev=n,mac=52:54:00:ab:cd:01 ...";

/// A vhost-user network backend and virtual switch that terminates its guests' TCP
#[derive(Parser)]
#[command(name = "tcps", version, after_help = EXAMPLES)]
pub struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the switch in the foreground, logging to standard error
    #[command(after_help = EXAMPLES)]
    Run(Flags),
    #[command(flatten)]
    Client(Client),
}

#[derive(Subcommand)]
pub enum Client {
    /// Print a configuration as it is understood, or what is wrong with it and where
    Check(Flags),
    /// Show the PPEs, the uplinks and the tables of a running tcps
    Status(Query),
    /// Show the ports of a running tcps
    Ports(Query),
    /// Show the guests' connections and other flows, the busiest first, and what limits each
    Flows(FlowQuery),
    /// Show the MAC addresses that a running tcps has learned
    Macs(Query),
    /// Show the rules of the ports' filters, and what each has let pass
    Filters(Query),
    /// List or forget the connections that a port's filter tracks
    Filter {
        #[command(subcommand)]
        task: FilterTask,
    },
    /// Add, change or remove a port of a running tcps
    Port {
        #[command(flatten)]
        control: Control,
        #[command(subcommand)]
        change: PortChange,
    },
    /// Drop all frames from and to some addresses, on every port
    Block {
        #[command(flatten)]
        control: Control,
        #[command(subcommand)]
        task: BlockTask,
    },
    /// Watch the PPEs, the ports and the busiest flows. q quits
    Top {
        #[command(flatten)]
        control: Control,
        /// Seconds between updates
        #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..=3600))]
        interval: u64,
    },
    /// Write the frames of a port or an uplink as pcapng
    Capture(CaptureQuery),
    /// Hand connections back to their ends, and take none over until --undo
    Drain {
        #[command(flatten)]
        control: Control,
        /// [default: all ports]
        port: Option<String>,
        /// Terminate connections again
        #[arg(long)]
        undo: bool,
        /// Seconds to wait before failing. The hand-back goes on
        #[arg(long, default_value_t = 60)]
        timeout: u64,
    },
    /// Fix the number of PPEs that run, or have it follow the load again
    Ppes {
        #[command(flatten)]
        control: Control,
        #[arg(value_name = "N|auto", value_parser = |text: &str| if text == "auto" { Ok(0) } else { text.parse::<std::num::NonZeroUsize>().map(Into::<usize>::into) })]
        count: usize,
    },
    /// Check this host for a configuration, or for a running tcps, and say how to mend it
    Doctor(Flags),
    /// Add or remove the ports of the libvirt domain whose XML is on standard input
    #[command(hide = true)]
    LibvirtHook {
        #[command(flatten)]
        control: Control,
        /// As libvirt gives them: the domain's name, the operation, and two more
        #[arg(num_args = 2.., required = true, allow_hyphen_values = true)]
        arguments: Vec<String>,
    },
    /// Write manual pages and shell completions into a directory
    #[command(hide = true)]
    Manuals { directory: PathBuf },
}

#[derive(Subcommand)]
pub enum PortChange {
    /// Add a port, with the options of `tcps run --port`. It outlasts a restart
    Add {
        #[arg(value_name = "NAME=SOCKET[,OPTION]...", value_parser = |text: &str| text.parse::<Given<PortSpec>>().map(Box::new))]
        port: Box<Given<PortSpec>>,
    },
    /// Change a port's options. KEY+=VALUE and KEY-=VALUE change one value of ip, trunk, filter or mirror
    Set {
        name: String,
        #[arg(value_name = "KEY=VALUE", required = true, value_delimiter = ',')]
        options: Vec<String>,
        /// Keep the change over reloads and restarts, until `tcps port reset`
        #[arg(long)]
        keep: bool,
    },
    /// Forget a port's kept changes, and make it as its file or `tcps port add` has it
    Reset { name: String },
    /// Hand a port's connections back, and remove it
    Remove { name: String },
}

#[derive(Subcommand)]
pub enum BlockTask {
    /// Add addresses or networks to the block list
    Add(Prefixes),
    /// Take them off the list
    Remove(Prefixes),
    /// Replace the whole list by that in a file
    Load {
        /// A prefix on each line, and comments after # or ;. For standard input, give -
        file: PathBuf,
    },
    /// Print the list
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
}

#[derive(Args)]
pub struct Prefixes {
    /// Such as 192.0.2.7 or 2001:db8::/32
    #[arg(value_name = "PREFIX", required_unless_present = "file")]
    pub given: Vec<String>,
    /// A prefix on each line, and comments after # or ;. For standard input, give -
    #[arg(long, value_name = "FILE")]
    pub file: Option<PathBuf>,
}

#[derive(Subcommand)]
pub enum FilterTask {
    /// Show the connections that a port's filter tracks
    Entries {
        port: String,
        #[command(flatten)]
        query: Query,
    },
    /// Make a port's filter forget its connections. Each goes on once a packet of it passes a rule
    Flush {
        port: String,
        #[command(flatten)]
        control: Control,
    },
}

#[derive(Args)]
pub struct Control {
    /// The control socket of the tcps to ask [default: as for `tcps run`]
    #[arg(long = "control", id = "control", value_name = "SOCKET", global = true)]
    pub path: Option<PathBuf>,
}

#[derive(Args)]
pub struct Query {
    #[command(flatten)]
    pub control: Control,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct FlowQuery {
    #[command(flatten)]
    pub query: Query,
    /// Only those of this port
    #[arg(long, value_name = "NAME")]
    pub port: Option<String>,
    /// Only those with this address at either end
    #[arg(long, value_name = "IP")]
    pub address: Option<std::net::IpAddr>,
    /// Only those with this TCP port at either end
    #[arg(long, value_name = "N")]
    pub tcp_port: Option<u16>,
    /// Only those of this protocol
    #[arg(long, value_parser = ["tcp", "udp", "icmp", "sctp"])]
    pub protocol: Option<String>,
    /// Only the TCP connections in this mode
    #[arg(long, value_parser = ["terminated", "switched", "rings"])]
    pub mode: Option<String>,
}

#[derive(Args)]
pub struct CaptureQuery {
    #[command(flatten)]
    pub control: Control,
    /// A port's name, or an uplink's interface. With --dropped, the default is all of them
    #[arg(required_unless_present = "dropped")]
    pub name: Option<String>,
    /// Only the frames that tcps drops, each with its reason as a comment, which Wireshark shows
    #[arg(long)]
    pub dropped: bool,
    /// Put the port and the reason in a pflog header, which `tcpdump -e` shows, in the place of Ethernet's
    #[arg(long, requires = "dropped")]
    pub pflog: bool,
    /// The file to write [default: standard output]
    #[arg(short = 'w', long, value_name = "FILE")]
    pub write: Option<PathBuf>,
    /// Stop after this many frames [default: at Ctrl-C]
    #[arg(short = 'c', long, value_name = "N")]
    pub count: Option<u64>,
    /// Keep only so many bytes of each frame
    #[arg(short = 's', long, value_name = "BYTES", default_value_t = 262_144, value_parser = clap::value_parser!(u32).range(14..=262_144))]
    pub snaplen: u32,
}

/// The command, or the status to exit with after printing help or a complaint.
pub fn parse() -> Result<Command, ExitCode> {
    let error = match Cli::try_parse() {
        Ok(cli) => return Ok(cli.command),
        Err(error) => error,
    };
    if !error.use_stderr() || error.kind() == ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand {
        error.exit();
    }
    // One line, as for every other error: a journal shows it whole.
    let text = error.render().to_string();
    let lines = text.lines().map(str::trim).filter(|line| !line.is_empty());
    let cause: Vec<_> = lines
        .take_while(|line| !line.starts_with("Usage:") && !line.starts_with("For more information"))
        .map(|line| line.trim_start_matches("error: ").replacen("tip:", "-", 1))
        .collect();
    complain(&format!("{}; see --help", cause.join(" ")));
    Err(ExitCode::from(2))
}

pub fn complain(message: &str) {
    eprintln!("tcps: {}", printable(&brief(message)));
}

/// Leaves out the middle of a message that quotes a very long value.
pub fn brief(message: &str) -> String {
    const END: usize = 300;
    if message.len() <= 3 * END {
        return message.to_owned();
    }
    let (head, tail) =
        (message.floor_char_boundary(END), message.ceil_char_boundary(message.len() - END));
    format!("{} ... {}", &message[..head], &message[tail..])
}

/// Escapes control characters, so that a user's text cannot forge a line or drive a terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() })
        .collect()
}
