//! Interleaved runs, and the table of their medians.

use std::fmt;

use anyhow::{Context, Result};
use tcps_guest_tests::spread;

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    Under(f64),
    Between(f64, f64),
}

impl Target {
    fn is_met_by(self, value: f64) -> bool {
        match self {
            Self::AtLeast(least) => value >= least,
            Self::Under(limit) => value < limit,
            Self::Between(least, most) => (least..=most).contains(&value),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::AtLeast(least) => write!(f, "≥ {least}"),
            Self::Under(limit) => write!(f, "< {limit}"),
            Self::Between(least, most) => write!(f, "{least} to {most}"),
        }
    }
}

pub struct Table {
    pub rounds: usize,
    rows: Vec<String>,
}

impl Table {
    pub fn new() -> Result<Self> {
        let rounds = std::env::var("TCPS_BENCH_ROUNDS").map_or(Some(5), |text| text.parse().ok());
        let rounds = rounds
            .filter(|&rounds| rounds > 0)
            .context("TCPS_BENCH_ROUNDS must be a number above 0")?;
        Ok(Self { rounds, rows: Vec::new() })
    }

    /// Measures tcps (0) and its peer (1) in turns. Who goes first alternates too.
    pub fn interleave<T>(
        &self,
        mut measure: impl FnMut(usize) -> Result<T>,
    ) -> Result<Vec<[T; 2]>> {
        let round = |round: usize| {
            let mut pair = [measure(round % 2)?, measure(1 - round % 2)?];
            pair.rotate_left(round % 2);
            Ok(pair)
        };
        (0..self.rounds).map(round).collect()
    }

    /// A row for the ratio of tcps to its peer, taken in each round.
    pub fn ratio(&mut self, work: &str, unit: &str, pairs: &[[f64; 2]], target: Target) {
        let [ours, theirs] = [0, 1].map(|side| spread(pairs.iter().map(|pair| pair[side]))[1]);
        let values = format!("{} vs {} {unit}", round(ours), round(theirs));
        self.add(work, &values, spread(pairs.iter().map(|pair| pair[0] / pair[1])), "×", target);
    }

    /// A row for a figure that has no peer.
    pub fn figure(&mut self, work: &str, unit: &str, values: &[f64], target: Target) {
        self.add(work, "", spread(values.iter().copied()), &format!(" {unit}"), target);
    }

    pub fn print(&self) {
        println!("\nMedians of {} interleaved runs, with the least and the most.\n", self.rounds);
        println!(
            "| {:<58} | {:<28} | {:<32} | target |\n|---|---|---|---|",
            "work", "tcps vs peer", "result"
        );
        self.rows.iter().for_each(|row| println!("{row}"));
    }

    fn add(
        &mut self,
        work: &str,
        values: &str,
        [least, median, most]: [f64; 3],
        unit: &str,
        target: Target,
    ) {
        let result = format!("{}{unit} ({} to {})", round(median), round(least), round(most));
        let verdict = if target.is_met_by(median) { "met" } else { "MISSED" };
        self.rows
            .push(format!("| {work:<58} | {values:<28} | {result:<32} | {target}: {verdict} |"));
        println!("    {work}: {result}");
    }
}

fn round(value: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|&&limit| value < limit).count();
    format!("{value:.decimals$}")
}
