//! The memory in which a port's filter tracks connections: two files of the state directory, so that a
//! restart or a crash cuts none.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use anyhow::{Context, Result, ensure};
use log::warn;
use nix::fcntl::posix_fallocate;
use nix::time::{ClockId, clock_gettime};
use tcps_stack::{DETAIL_WORDS, Instant, MARKED_PLACES, TableMemory, copy_table};
use vm_memory::{FileOffset, MmapRegion};

use crate::dev::virtio::mapping::Mapping;

/// Of the files of a table and of its details, before the port's name.
const PREFIXES: [&str; 2] = ["filter-", "details-"];
/// Their names until they are whole.
const DRAFTS: [&str; 2] = ["filter.new", "details.new"];
/// The format and its version.
const MAGIC: u64 = u64::from_le_bytes(*b"tcpsflt1");
/// The header's words: [`MAGIC`], the key's two halves, and the host's boot.
const HEADER: usize = 8;
const LEAST_PLACES: usize = 64;

pub struct FilterTable {
    table: Mapping,
    details: Mapping,
    marks: Box<[AtomicU64]>,
    key: [u64; 2],
    epoch: u32,
}

/// Where a port's table is kept, and how many places it should have.
#[derive(Clone, Copy)]
pub struct Home<'a> {
    pub directory: &'a Path,
    pub port: &'a str,
    pub places: usize,
}

/// The bytes of a table and of its details.
fn lens_for(places: usize) -> [usize; 2] {
    let places = places.max(LEAST_PLACES);
    [8 * (HEADER + 2 * places), 8 * DETAIL_WORDS * places]
}

/// The entries' times mean nothing after the host's next start.
fn boot() -> u64 {
    let id = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
    u64::from_str_radix(id.replace('-', "").get(..16).unwrap_or_default(), 16).unwrap_or(0)
}

/// Removes the tables of the ports that `is_gone` names.
pub fn remove(directory: &Path, is_gone: impl Fn(&str) -> bool) {
    for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
        let name = entry.file_name();
        let port = PREFIXES.iter().find_map(|prefix| name.to_str()?.strip_prefix(prefix));
        if port.is_some_and(&is_gone) {
            let _ = fs::remove_file(entry.path());
        }
    }
}

fn open_file(path: &Path, may_create: bool) -> Result<File> {
    let mut options = File::options();
    options.read(true).write(true).create(may_create).mode(0o600);
    let file = options.custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
    ensure!(file.metadata()?.uid() == nix::unistd::geteuid().as_raw(), "it is another user's");
    Ok(file)
}

fn words_of(mapping: &Mapping) -> &[AtomicU64] {
    // SAFETY: the mapping is aligned, lives as long as the borrow, and is only ever accessed atomically.
    unsafe { std::slice::from_raw_parts(mapping.start().cast(), mapping.size() / 8) }
}

impl Home<'_> {
    fn paths(&self) -> [PathBuf; 2] {
        PREFIXES.map(|prefix| self.directory.join(format!("{prefix}{}", self.port)))
    }
}

impl FilterTable {
    /// One that goes with the process, with the connections of an `old` one.
    pub fn anonymous(places: usize, now: Instant, old: Option<&Arc<Self>>) -> Result<Arc<Self>> {
        let [table, details] = lens_for(places).map(MmapRegion::new);
        let table = table
            .and_then(|table| Ok([table, details?]))
            .context("there is no memory for its filter")?;
        let new = Arc::new(Self::of(table, now)?.formatted(old.map(|old| old.key)));
        old.map(|old| copy_table(now, old.clone(), new.clone()));
        Ok(new)
    }

    /// A port's table, with the connections that an earlier process has left.
    pub fn open(home: Home, now: Instant) -> Result<Arc<Self>> {
        let Ok(old) = Self::earlier(home, now).map(Arc::new) else {
            return Self::create(home, now, None);
        };
        if old.table.size() == lens_for(home.places)[0] {
            return Ok(old);
        }
        Self::create(home, now, Some(&old)).or_else(|error| {
            warn!(
                "port {}: its filter's table keeps its {} places: {error:#}",
                home.port,
                old.words().len() / 2
            );
            Ok(old)
        })
    }

    /// A table in new files, with the connections of an `old` one.
    pub fn create(home: Home, now: Instant, old: Option<&Arc<Self>>) -> Result<Arc<Self>> {
        let (drafts, paths) = (DRAFTS.map(|name| home.directory.join(name)), home.paths());
        let remove_drafts = || drafts.iter().for_each(|path| drop(fs::remove_file(path)));
        let write = || {
            let new = Self::map(
                [open_file(&drafts[0], true)?, open_file(&drafts[1], true)?],
                home.places,
                now,
            )?;
            let new = Arc::new(new.formatted(old.map(|old| old.key)));
            let lost = old.map_or(0, |old| copy_table(now, old.clone(), new.clone()));
            let is_smaller = old.is_some_and(|old| new.table.size() < old.table.size());
            ensure!(lost == 0 || !is_smaller, "{lost} of its connections would not fit");
            if lost > 0 {
                warn!(
                    "port {}: {lost} connections have no place in its filter's new table",
                    home.port
                );
            }
            drafts.iter().zip(&paths).try_for_each(|(draft, path)| fs::rename(draft, path))?;
            Ok(new)
        };
        remove_drafts();
        write()
            .inspect_err(|_| remove_drafts())
            .with_context(|| format!("cannot write {}", paths[0].display()))
    }

    /// Whether a file has been cut short, or its file system is full. Blank memory has then taken its place.
    pub fn is_cut(&self) -> bool {
        self.table.is_cut() || self.details.is_cut()
    }

    fn earlier(home: Home, now: Instant) -> Result<Self> {
        let [table, details] = home.paths();
        let table = open_file(&table, false)?;
        let places = (table.metadata()?.len() as usize / 8).saturating_sub(HEADER) / 2;
        ensure!(places >= LEAST_PLACES, "it is too short");
        let old = Self::map([table, open_file(&details, true)?], places, now)?;
        ensure!(
            [0, 3].map(|at| words_of(&old.table)[at].load(SeqCst)) == [MAGIC, boot()],
            "it is foreign"
        );
        Ok(old)
    }

    fn map([table, details]: [File; 2], places: usize, now: Instant) -> Result<Self> {
        let lens = lens_for(places);
        // All the table's pages are there from the start, so a file system that fills up cannot deny one.
        posix_fallocate(&table, 0, lens[0] as _)?;
        details.set_len(lens[1] as u64)?;
        let region = |file: File, len: usize| MmapRegion::from_file(FileOffset::new(file, 0), len);
        Self::of([region(table, lens[0])?, region(details, lens[1])?], now)
    }

    fn of([table, details]: [MmapRegion; 2], now: Instant) -> Result<Self> {
        let (table, details) = (Mapping::new(table.into())?, Mapping::new(details.into())?);
        let seconds = clock_gettime(ClockId::CLOCK_MONOTONIC)?.tv_sec() as u64;
        let key = [1, 2].map(|at| words_of(&table)[at].load(SeqCst));
        let marks = (0..(table.size() / 16).div_ceil(64 * MARKED_PLACES))
            .map(|_| u64::MAX.into())
            .collect();
        Ok(Self {
            table,
            details,
            marks,
            key,
            epoch: seconds.saturating_sub(now.0 / 1_000_000) as u32,
        })
    }

    fn formatted(self, key: Option<[u64; 2]>) -> Self {
        // The standard library keys its hasher with the kernel's random bytes.
        let random = RandomState::new();
        let key = key.unwrap_or([1, 2].map(|half| random.hash_one(half)));
        for (at, word) in [(1, key[0]), (2, key[1]), (3, boot()), (0, MAGIC)] {
            words_of(&self.table)[at].store(word, SeqCst);
        }
        self.marks.iter().for_each(|word| word.store(0, SeqCst));
        Self { key, ..self }
    }
}

impl TableMemory for FilterTable {
    fn words(&self) -> &[AtomicU64] {
        &words_of(&self.table)[HEADER..]
    }

    fn details(&self) -> &[AtomicU64] {
        words_of(&self.details)
    }

    fn marks(&self) -> &[AtomicU64] {
        &self.marks
    }

    fn key(&self) -> [u64; 2] {
        self.key
    }

    fn epoch(&self) -> u32 {
        self.epoch
    }
}
