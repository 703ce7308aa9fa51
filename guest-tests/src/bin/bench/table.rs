//! Interleaved runs, and the table of their medians.

use std::fmt;

use anyhow::{Context, Result};
use serde_json::{Value, json};
use tcps_guest_tests::spread;

use crate::peers::Peer;

#[derive(Clone, Copy)]
pub enum Target {
    AtLeast(f64),
    Under(f64),
    Between(f64, f64),
}

impl Target {
    pub fn is_met_by(self, value: f64) -> bool {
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

/// Each backend's figure in each round. tcps is the first.
pub struct Runs(Vec<(Peer, Vec<f64>)>);

impl Runs {
    /// For a figure that is measured once for each backend, by its place.
    pub fn once(peers: &[Peer], figure: impl Fn(usize) -> f64) -> Self {
        Self(peers.iter().enumerate().map(|(place, &peer)| (peer, vec![figure(place)])).collect())
    }

    pub fn without(mut self, peer: Peer) -> Self {
        self.0.retain(|run| run.0 != peer);
        self
    }

    /// The lowest of the backends' medians.
    pub fn lowest(&self) -> f64 {
        self.0.iter().map(|(_, values)| spread(values.iter().copied())[1]).fold(f64::MAX, f64::min)
    }

    /// Of each backend's figures in each round.
    pub fn geometric_mean(all: &[Self]) -> Option<Self> {
        let mean = |place: usize, round: usize| {
            let sum: f64 = all.iter().map(|runs| runs.0[place].1[round].ln()).sum();
            (sum / all.len() as f64).exp()
        };
        let backends = all.first()?.0.iter().enumerate();
        let means = backends.map(|(place, (peer, values))| {
            (*peer, (0..values.len()).map(|round| mean(place, round)).collect())
        });
        Some(Self(means.collect()))
    }

    /// The peer with the highest median. tcps's own variant is none.
    pub fn fastest(&self) -> Peer {
        let peers =
            self.0[1..].iter().filter(|run| !matches!(run.0, Peer::Switching | Peer::Other));
        let medians = peers.map(|(peer, values)| (*peer, spread(values.iter().copied())[1]));
        medians.max_by(|a, b| a.1.total_cmp(&b.1)).map_or(Peer::Bridge, |best| best.0)
    }
}

pub struct Row {
    pub work: String,
    pub peer: Option<Peer>,
    unit: String,
    /// The medians of the two sides, if the result is their ratio.
    sides: Option<[f64; 2]>,
    /// The least, the median and the most.
    pub result: [f64; 3],
    pub target: Option<Target>,
}

pub struct Table {
    pub rounds: usize,
    pub rows: Vec<Row>,
    notes: Vec<&'static str>,
}

impl Table {
    pub fn new() -> Result<Self> {
        let rounds = std::env::var("TCPS_BENCH_ROUNDS").map_or(Some(5), |text| text.parse().ok());
        let rounds = rounds
            .filter(|&rounds| rounds > 0)
            .context("TCPS_BENCH_ROUNDS must be a number above 0")?;
        Ok(Self { rounds, rows: Vec::new(), notes: Vec::new() })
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

    /// The same for any number of backends, each by its place, and any number of figures.
    pub fn race<const N: usize>(
        &self,
        peers: &[Peer],
        mut measure: impl FnMut(usize) -> Result<[f64; N]>,
    ) -> Result<[Runs; N]> {
        let mut all =
            [(); N].map(|()| Runs(peers.iter().map(|&peer| (peer, Vec::new())).collect()));
        for place in (0..self.rounds)
            .flat_map(|round| (round..round + peers.len()).map(|at| at % peers.len()))
        {
            all.iter_mut()
                .zip(measure(place)?)
                .for_each(|(runs, value)| runs.0[place].1.push(value));
        }
        Ok(all)
    }

    /// A row for each peer, some of which may have targets.
    pub fn against(
        &mut self,
        work: &str,
        unit: &str,
        runs: &Runs,
        goals: impl IntoIterator<Item = (Peer, Target)> + Clone,
    ) {
        for (peer, values) in &runs.0[1..] {
            let pairs: Vec<_> =
                runs.0[0].1.iter().zip(values).map(|(&ours, &theirs)| [ours, theirs]).collect();
            let target = goals.clone().into_iter().find(|goal| goal.0 == *peer).map(|goal| goal.1);
            self.add(Row { peer: Some(*peer), target, ..Row::of_pairs(work, unit, &pairs) });
        }
    }

    /// A row for the ratio of two sides, taken in each round.
    pub fn ratio(&mut self, work: &str, unit: &str, pairs: &[[f64; 2]], target: Target) {
        self.add(Row { target: Some(target), ..Row::of_pairs(work, unit, pairs) });
    }

    /// A row for a figure that has no peer.
    pub fn figure(&mut self, work: &str, unit: &str, values: &[f64], target: Target) {
        let (result, target) = (spread(values.iter().copied()), Some(target));
        self.add(Row {
            work: work.into(),
            peer: None,
            unit: unit.into(),
            sides: None,
            result,
            target,
        });
    }

    /// A row for a figure that is measured once, and has no target.
    pub fn fact(&mut self, work: &str, unit: &str, value: f64) {
        let (work, unit) = (work.into(), unit.into());
        self.add(Row { work, peer: None, unit, sides: None, result: [value; 3], target: None });
    }

    pub fn note(&mut self, note: &'static str) {
        self.notes.push(note);
    }

    pub fn print(&self) {
        println!("\nMedians of {} interleaved runs, with the least and the most.\n", self.rounds);
        println!(
            "| {:<62} | {:<11} | {:<28} | {:<26} | target |\n|---|---|---|---|---|",
            "work", "peer", "tcps vs peer", "result"
        );
        self.rows.iter().for_each(|row| println!("{row}"));
        self.notes.iter().for_each(|note| println!("\n{note}"));
    }

    pub fn json(&self) -> Value {
        let row = |row: &Row| {
            let [least, median, most] = row.result.map(|value| (1e3 * value).round() / 1e3);
            json!({
                "work": row.work, "peer": row.peer.map(Peer::name), "unit": row.unit,
                "sides": row.sides.map(|sides| sides.map(|value| (1e3 * value).round() / 1e3)),
                "least": least, "median": median, "most": most,
                "target": row.target.map(|target| target.to_string()),
                "met": row.target.map(|target| target.is_met_by(row.result[1])),
            })
        };
        json!({ "rounds": self.rounds, "notes": self.notes, "rows": self.rows.iter().map(row).collect::<Vec<_>>() })
    }

    fn add(&mut self, row: Row) {
        println!("    {row}");
        self.rows.push(row);
    }
}

impl Row {
    fn of_pairs(work: &str, unit: &str, pairs: &[[f64; 2]]) -> Self {
        let sides = Some([0, 1].map(|side| spread(pairs.iter().map(|pair| pair[side]))[1]));
        let result = spread(pairs.iter().map(|pair| pair[0] / pair[1]));
        Self { work: work.into(), peer: None, unit: unit.into(), sides, result, target: None }
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let ([least, median, most], Self { work, unit, .. }) = (self.result.map(round), self);
        let (sides, result) = match self.sides.map(|sides| sides.map(round)) {
            Some([ours, theirs]) => {
                (format!("{ours} vs {theirs} {unit}"), format!("{median}× ({least} to {most})"))
            }
            None => (String::new(), format!("{median} {unit} ({least} to {most})")),
        };
        let verdict = self.target.map_or(String::new(), |target| {
            format!("{target}: {}", if target.is_met_by(self.result[1]) { "met" } else { "MISSED" })
        });
        write!(
            f,
            "| {work:<62} | {:<11} | {sides:<28} | {result:<26} | {verdict} |",
            self.peer.map_or("", Peer::name)
        )
    }
}

fn round(value: f64) -> String {
    let decimals = [100.0, 10.0].iter().filter(|&&limit| value < limit).count();
    format!("{value:.decimals$}")
}
