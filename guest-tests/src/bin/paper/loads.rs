//! One run of each of the paper's loads. Each gives its rate, and how busy the two cores were.

use anyhow::{Context, Result, ensure};
use tcps_guest_tests::{Family, Host, Job, figure, spread};

use crate::server::{Busy, PAGE, Server};

pub const SECONDS: f64 = 2.0;

pub type Load = fn(&Server, f64) -> Result<(f64, Busy)>;

pub fn start_blocks(server: &Server, count: u32, seconds: f64) -> Result<Job> {
    let client = server
        .client(&format!("drive {} blocks count={count} seconds={seconds}", server.blocks))?;
    client.wait_for("connected").map(|()| client)
}

/// The Mbit/s of so many connections.
pub fn blocks(server: &Server, count: f64) -> Result<(f64, Busy)> {
    let (output, busy) = server.finish(start_blocks(server, count as u32, SECONDS)?)?;
    Ok((figure(&output, " Mbit/s")?, busy))
}

/// The Mbit/s of eight connections, beside so many short-lived ones a second.
pub fn beside_short_ones(server: &Server, rate: f64) -> Result<(f64, Busy)> {
    let long = start_blocks(server, 8, 1.5 * SECONDS)?;
    let _short = server.client(&format!("rush {} rate={rate} seconds=60", server.blocks))?;
    let (output, busy) = server.finish(long)?;
    Ok((figure(&output, " Mbit/s")?, busy))
}

/// The pages served in time in a second, of so many that are asked for.
pub fn pages(server: &Server, rate: f64) -> Result<(f64, Busy)> {
    let address = server.guest.ip(Family::V4);
    let client = server.client(&format!(
        "rush {address}:80 get=/page size={PAGE} rate={rate} seconds={}",
        2.0 * SECONDS
    ))?;
    let (output, busy) = server.finish(client)?;
    let offered = figure(&output, " offered/s")?;
    ensure!(
        offered > 0.95 * rate,
        "the client could offer only {offered} of {rate} requests a second"
    );
    Ok((figure(&output, " completed/s")?, busy))
}

pub fn sched(servers: &[Server]) -> Result<&Server> {
    servers.iter().find(|server| server.name == "sched").context("no server has sched")
}

/// The pages in a second that a server completes when it is asked for more, to the nearest 100.
pub fn capacity(server: &Server) -> Result<f64> {
    let run = |rate| pages(server, rate).and_then(|run| server.settle().map(|()| run.0));
    let mut rate = 1000.0;
    while run(rate)? >= 0.95 * rate {
        rate *= 1.5;
    }
    let median = spread([run(rate)?, run(rate)?, run(rate)?].into_iter())[1];
    Ok(100.0 * (median / 100.0).round().max(1.0))
}
