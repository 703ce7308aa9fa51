//! The host's block list, as commands change it and as the state directory keeps it.

use std::fmt::Write;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, bail};
use ipnet::IpNet;
use log::info;
use serde::{Deserialize, Serialize};
use tcps_stack::BlockList;

use crate::config::prefix;
use crate::port::handle::lock;
use crate::ppe::Engine;
use crate::state_dir::StateDir;

const FILE: &str = "blocked";
/// The format and its version.
const FIRST_LINE: &str = "# tcps block list 1\n";
/// A log line names this many.
const NAMED: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum BlockChange {
    Add,
    Remove,
    Replace,
}

pub struct Blocked {
    /// In order, and without host bits. It is held for the whole of a change.
    prefixes: Mutex<Arc<Vec<IpNet>>>,
    count: AtomicUsize,
}

fn parse(bytes: &[u8]) -> Result<Vec<IpNet>> {
    let text = str::from_utf8(bytes).ok().filter(|text| text.starts_with(FIRST_LINE));
    prefix::read_lines(text.context("it is damaged, so nothing is blocked")?).collect()
}

fn tidy(mut prefixes: Vec<IpNet>) -> Vec<IpNet> {
    prefixes.iter_mut().for_each(|prefix| *prefix = prefix.trunc());
    // This sort is quick for what is nearly in order.
    prefixes.sort();
    prefixes.dedup();
    prefixes
}

fn compile(prefixes: &[IpNet]) -> Option<Arc<BlockList>> {
    let pairs = prefixes.iter().map(|it| (it.addr(), it.prefix_len()));
    (!prefixes.is_empty()).then(|| BlockList::new(pairs).into())
}

impl Blocked {
    /// Also returns what the shards must be given.
    pub fn open(directory: Option<&StateDir>) -> (Self, Option<Arc<BlockList>>) {
        let prefixes =
            tidy(directory.and_then(|it| it.read_lasting(FILE, parse)).unwrap_or_default());
        let list = compile(&prefixes);
        (Self { count: prefixes.len().into(), prefixes: Mutex::new(prefixes.into()) }, list)
    }

    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    pub fn list(&self) -> Arc<Vec<IpNet>> {
        lock(&self.prefixes).clone()
    }

    /// Makes all of a change, or nothing. It fails afterwards if that leaves a removed prefix blocked, or cannot be kept.
    pub fn change(
        &self,
        (engine, directory): (&Engine, Option<&StateDir>),
        change: BlockChange,
        given: Vec<IpNet>,
    ) -> Result<()> {
        let (given, mut prefixes) = (tidy(given), lock(&self.prefixes));
        let (new, verb) = match change {
            BlockChange::Add => (tidy([&prefixes[..], &given].concat()), "gains"),
            BlockChange::Remove => (without(&prefixes, &given)?, "loses"),
            BlockChange::Replace => (given.clone(), "is replaced by"),
        };
        prefix::check_count(new.len())?;
        let list = compile(&new);
        for shard in 0..engine.shards() {
            let list = list.clone();
            engine.call(shard, move |shard| shard.stack.set_block_list(list))?;
        }
        self.count.store(new.len(), Relaxed);
        *prefixes = new.into();
        let what = match given.len() {
            1..=NAMED => given.iter().map(IpNet::to_string).collect::<Vec<_>>().join(", "),
            count => format!("{count} prefixes"),
        };
        info!("the block list {verb} {what}, and has {}", prefixes.len());

        if let Some(directory) = directory {
            let mut text = FIRST_LINE.to_owned();
            prefixes.iter().try_for_each(|prefix| writeln!(text, "{prefix}"))?;
            let saved = directory.write_lasting(FILE, text.as_bytes());
            saved.context("the change is made, but will not outlast a restart")?;
        }
        let mut removed = given.iter().filter(|_| change == BlockChange::Remove);
        match removed.find_map(|gone| Some((gone, wider(&prefixes, gone)?))) {
            Some((gone, wider)) => {
                bail!("{gone} is removed, but is still blocked, since it lies in {wider}")
            }
            None => Ok(()),
        }
    }
}

/// One of `all`, which are in order, that contains a prefix.
fn wider(all: &[IpNet], prefix: &IpNet) -> Option<IpNet> {
    std::iter::successors(prefix.supernet(), IpNet::supernet)
        .find(|it| all.binary_search(it).is_ok())
}

/// Both lists are in order.
fn without(all: &[IpNet], gone: &[IpNet]) -> Result<Vec<IpNet>> {
    if let Some(absent) = gone.iter().find(|it| all.binary_search(it).is_err()) {
        match wider(all, absent) {
            Some(wider) => bail!("{absent} is not on the block list itself, but lies in {wider}"),
            None => bail!("{absent} is not on the block list"),
        }
    }
    Ok(all.iter().copied().filter(|it| gone.binary_search(it).is_err()).collect())
}
