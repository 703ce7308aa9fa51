//! `tcps block`.

use std::fs::File;
use std::io::{self, BufWriter, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;

use crate::cli::{BlockTask, Control, Prefixes, complain};
use crate::config::{file, prefix};
use crate::control::blocked::BlockChange;
use crate::operator::{Reply, Request};

/// Enough for the longest list in UTF-16, with a comment on each line.
const MAX_FILE_LEN: u64 = 256 << 20;

pub fn run(control: &Control, task: BlockTask) -> Result<()> {
    let (change, Prefixes { given, file }) = match task {
        BlockTask::Add(prefixes) => (BlockChange::Add, prefixes),
        BlockTask::Remove(prefixes) => (BlockChange::Remove, prefixes),
        BlockTask::Load { file } => {
            (BlockChange::Replace, Prefixes { given: Vec::new(), file: Some(file) })
        }
        BlockTask::List { json } => return list(control, json),
    };
    let mut prefixes = given.iter().map(|text| prefix::read(text)).collect::<Result<Vec<_>>>()?;
    if let Some(path) = file {
        prefixes.extend(read(&path).with_context(|| path.display().to_string())?);
    }
    let mut wider = prefixes.iter().filter(|it| it.trunc() != **it);
    if let Some(first) = wider.next() {
        let more =
            Some(wider.count()).filter(|&it| it > 0).map(|it| format!(", and so for {it} more"));
        let (network, address) = (first.trunc(), first.addr());
        complain(&format!(
            "{first} means all of {network}{}; for one address, write {address}",
            more.unwrap_or_default()
        ));
    }

    let mut connection = control.send(&Request::Block { change, count: prefixes.len() })?;
    connection.reply()?;
    let mut out = BufWriter::new(connection.stream.get_ref());
    // If this fails, the reply says why.
    let _ = prefixes.iter().try_for_each(|prefix| writeln!(out, "{prefix}"));
    drop(out);
    connection.reply()?;
    if change != BlockChange::Remove {
        super::changes::tell_lifetime("the block list", &control.report()?.status);
    }
    Ok(())
}

fn read(path: &Path) -> Result<Vec<IpNet>> {
    let (source, mut bytes): (Box<dyn Read>, _) = match path.as_os_str() == "-" {
        true => (Box::new(io::stdin()), Vec::new()),
        false => (Box::new(File::open(path).context("cannot read it")?), Vec::new()),
    };
    source.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes).context("cannot read it")?;
    ensure!(bytes.len() as u64 <= MAX_FILE_LEN, "it is larger than 256 MiB; is it the right file?");
    let text = file::decode(&bytes)?;
    // A download that has failed must not empty the list.
    ensure!(!text.trim().is_empty(), "it is empty; if that is meant, put a comment in it");
    prefix::read_lines(&text).collect()
}

fn list(control: &Control, json: bool) -> Result<()> {
    let (mut connection, mut all) = (control.send(&Request::Blocked)?, Vec::new());
    while let Reply::Prefixes(some) = connection.reply()? {
        all.extend(some);
    }
    let text = match json {
        true => serde_json::to_string_pretty(&all)? + "\n",
        false => all.iter().flat_map(|prefix| [prefix, "\n"]).collect(),
    };
    Ok(io::stdout().write_all(text.as_bytes())?)
}
