//! tcps: a vhost-user network backend and virtual switch that terminates its guests' TCP.
//!
//! `docs/architecture.md` follows a frame through these modules.

mod arena_guard;
mod bills;
mod cli;
mod client;
mod config;
mod confine;
mod control;
mod datapath;
mod dev;
mod filter_table;
mod operator;
mod port;
mod ppe;
mod service;
mod socket_file;
mod start;
mod state_dir;
mod vhost;

use std::io::ErrorKind;
use std::process::ExitCode;

fn main() -> ExitCode {
    let outcome = match cli::parse() {
        Ok(cli::Command::Run(flags)) => service::run(&flags),
        Ok(cli::Command::Client(command)) => client::run(command),
        Err(code) => return code,
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever reads the output has seen enough.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            cli::complain(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}
