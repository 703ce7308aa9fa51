//! The command line.

use std::path::PathBuf;
use std::process::ExitCode;

use clap::error::ErrorKind;
use clap::{Args, Parser, Subcommand};

use crate::config::Config;

const EXAMPLES: &str = "\
Examples:
  tcps run --uplink eno2 --port vm1=vm1.sock
  tcps run --uplink eno2 --port web=web.sock,weight=3,cc=bbr --port db=db.sock,mode=client \\
           --ppe-cpus 7 --metrics 127.0.0.1:9477 --state-dir /run/tcps
  tcps status
  tcps ports --json

Attach QEMU to a port:
  qemu-system-x86_64 -m 1G -object memory-backend-memfd,id=m,size=1G,share=on -machine memory-backend=m \\
      -chardev socket,id=c,path=vm1.sock -netdev vhost-user,id=n,chardev=c -device virtio-net-pci,netdev=n ...";

/// A vhost-user network backend and virtual switch that terminates its guests' TCP
#[derive(Parser)]
#[command(name = "tcps", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the switch in the foreground, logging to standard error
    #[command(after_help = EXAMPLES)]
    Run(Config),
    /// Show the PPE, the uplink and the tables of a running tcps
    Status(Query),
    /// Show the ports of a running tcps
    Ports(Query),
}

#[derive(Args)]
pub struct Query {
    /// The control socket of the tcps to ask [default: as for `tcps run`]
    #[arg(long, value_name = "SOCKET")]
    pub control: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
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
    eprintln!("tcps: {}", printable(message));
}

/// Escapes control characters, so that a user's text cannot forge a line or drive a terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() { c.escape_default().to_string() } else { c.into() })
        .collect()
}
