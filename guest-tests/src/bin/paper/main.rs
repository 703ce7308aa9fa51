//! `make paper`: the experiments of the TCPServers paper, with a QEMU guest as the server.
//!
//! `tcps-paper DIRECTORY [FIGURE...]` writes a plot and its data for each figure.

mod figures;
mod loads;
mod plot;
mod server;

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};

use plot::Figure;
use server::Server;

type Experiment = fn(&[Server], usize) -> Result<Figure>;

const FIGURES: [(&str, Experiment); 6] = [
    ("7", figures::connections),
    ("8", figures::cpu_time),
    ("9", figures::cache_misses),
    ("10", figures::short_lived),
    ("11", figures::web_server),
    ("kept", figures::kept),
];

fn main() -> Result<()> {
    let mut arguments = std::env::args().skip(1);
    let directory =
        PathBuf::from(arguments.next().context("usage: tcps-paper DIRECTORY [FIGURE...]")?);
    let wanted: Vec<_> = arguments.collect();
    let is_known = |name: &String| FIGURES.iter().any(|figure| figure.0 == name);
    ensure!(wanted.iter().all(is_known), "the figures are 7, 8, 9, 10, 11 and kept");
    let rounds = std::env::var("TCPS_BENCH_ROUNDS").map_or(Some(3), |text| text.parse().ok());
    let rounds = rounds
        .filter(|&rounds| rounds > 0)
        .context("TCPS_BENCH_ROUNDS must be a number above 0")?;

    println!("==> Booting a guest behind a bridge, and one behind each variant of tcps");
    let servers = server::VARIANTS
        .into_iter()
        .map(|variant| Server::boot(variant, &[]))
        .collect::<Result<Vec<_>>>()?;
    std::fs::create_dir_all(&directory)?;
    for (number, run) in FIGURES
        .into_iter()
        .filter(|figure| wanted.is_empty() || wanted.iter().any(|name| name == figure.0))
    {
        println!("==> Figure {number}");
        let path = directory.join(format!("figure-{number}"));
        run(&servers, rounds)?.write(&path)?;
        println!("    wrote {0}.svg and {0}.csv", path.display());
    }
    Ok(())
}
