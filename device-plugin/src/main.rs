//! Gives pods ports of tcps: as a Kubernetes device plugin, and as a driver for Dynamic Resource Allocation.

mod claims;
mod cluster;
mod flags;
mod health;
mod log;
mod ports;
mod predecessor;
mod resource;
mod tcps;

use std::cell::Cell;
use std::future::pending;
use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{Result, ensure};
use clap::Parser;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use claims::Driver;
use cluster::Cluster;
use flags::Flags;
use ports::Ports;
use resource::Plugin;

/// tcps can have one more, with which the options are tried.
const MAX_PORTS: usize = 250;

#[tokio::main(flavor = "current_thread")]
async fn main() -> ExitCode {
    run(Box::leak(Flags::parse().into())).await.map_or_else(
        |error| {
            eprintln!("tcps-device-plugin: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

async fn run(flags: &'static Flags) -> Result<()> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    ensure!(
        flags.node.is_none() || usize::from(flags.ports) + usize::from(flags.claims) <= MAX_PORTS,
        "--ports and --claims may be {MAX_PORTS} together; lower one of them"
    );
    let (reporter, health) = watch::channel(health::ASSUMED);
    let ports = Arc::new(Ports::open(flags)?.into());
    let cluster = flags.node.as_deref().map(Cluster::connect).transpose()?;
    let driver = cluster.clone().map(|cluster| Driver {
        flags,
        cluster,
        ports: Arc::clone(&ports),
        health: health.clone(),
        registered: Arc::default(),
    });
    let plugin = Plugin { flags, cluster, ports: Arc::clone(&ports), health };
    let serve_claims = async {
        let Some(driver) = &driver else { return pending().await };
        tokio::select! {
            outcome = driver.run() => outcome,
            () = driver.cluster.watch_pods(flags.interval()) => Ok(()),
        }
    };
    let has_taken_over = Cell::new(false);
    let serve = async {
        let sockets: Vec<_> = driver.iter().map(Driver::socket).chain([plugin.socket()]).collect();
        predecessor::wait(&sockets).await;
        has_taken_over.set(true);
        tokio::select! {
            biased;
            () = plugin.run() => Ok(()),
            outcome = serve_claims => outcome,
            () = health::watch(flags, &ports, reporter) => Ok(()),
        }
    };
    let outcome = tokio::select! {
        Err(error) = health::check_options(flags, &ports) => Err(error),
        outcome = serve => outcome,
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    // The ports stay, for the pods that have them and for the next plugin.
    if has_taken_over.get() {
        plugin.close().await;
        driver.iter().for_each(Driver::close);
    }
    outcome
}
