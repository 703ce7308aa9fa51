//! tcps: a vhost-user network backend and virtual switch that terminates its guests' TCP.
//!
//! `docs/architecture.md` follows a frame through these modules.

mod cli;
mod config;
mod device;
mod operator;
mod ppe;
mod service;
mod socket_file;
mod span;
mod state_dir;
mod uplink;
mod vhost;
mod virtio;

use std::process::ExitCode;

use cli::Command;

fn main() -> ExitCode {
    let outcome = match cli::parse() {
        Ok(Command::Run(config)) => service::run(&config),
        Ok(Command::Status(query)) => operator::show(&query, operator::View::Status),
        Ok(Command::Ports(query)) => operator::show(&query, operator::View::Ports),
        Err(code) => return code,
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            cli::complain(&format!("{error:#}"));
            ExitCode::FAILURE
        }
    }
}
