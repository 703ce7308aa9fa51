//! The ports' [`Bill`]s, in a file of the state directory that the PPEs add to directly. So a crash
//! loses no byte of them. A port's bill goes by its name, and stays while the port is away.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result};
use log::warn;
use vm_memory::{FileOffset, MmapRegion};

use crate::datapath::bill::Bill;
use crate::dev::virtio::mapping::Mapping;
use crate::state_dir;

const FILE: &str = "wire-bytes";
/// The format and its version. It fills the first place.
const MAGIC: [u8; 8] = *b"tcpsbil1";
/// When all are taken, the bill that has been without a port for longest makes room.
const PLACES: usize = 4096;
const LEN: usize = PLACES * size_of::<Place>();

#[repr(C, align(64))]
struct Place {
    /// Its port's [identity](crate::port::handle::identity), or zero.
    owner: AtomicU64,
    /// Counts up with each port that takes a bill.
    taken: AtomicU64,
    bill: Bill,
}

pub struct Bills {
    places: &'static [Place],
}

impl Bills {
    /// Without a directory that has room, they last as long as the process.
    pub fn open(directory: Option<&Path>) -> Result<Self> {
        let kept = directory.and_then(|directory| {
            let region = map_file(directory).context(directory.join(FILE).display().to_string());
            region
                .inspect_err(|error| {
                    warn!("the counts of wire bytes start anew, and are not kept: {error:#}")
                })
                .ok()
        });
        let region = kept.map_or_else(|| MmapRegion::new(LEN), Ok)?;
        let mapping: &'static Mapping = Box::leak(Mapping::new(region.into())?.into());
        // SAFETY: the mapping has this length, is aligned to a page and is never unmapped. A place has only atomics.
        let places = unsafe { std::slice::from_raw_parts(mapping.start().cast::<Place>(), PLACES) };
        Ok(Self { places: &places[1..] })
    }

    /// A port's, by its `identity`. `others` are those of the ports that exist.
    pub fn of(&self, identity: u64, others: &[u64]) -> &'static Bill {
        let own = self.places.iter().find(|place| place.owner.load(Relaxed) == identity);
        let place = own.unwrap_or_else(|| {
            let unused = self.places.iter().filter(|it| !others.contains(&it.owner.load(Relaxed)));
            let place = unused.min_by_key(|it| it.taken.load(Relaxed)).unwrap_or(&self.places[0]);
            place.bill.words.as_flattened().iter().for_each(|word| word.store(0, Relaxed));
            place.owner.store(identity, Relaxed);
            place
        });
        let latest = self.places.iter().map(|it| it.taken.load(Relaxed)).max().unwrap_or(0);
        place.taken.store(latest.saturating_add(1), Relaxed);
        &place.bill
    }

    /// The next port of that name starts at zero. Returns whether it had a bill.
    pub fn forget(&self, identity: u64) -> bool {
        let own = self.places.iter().find(|it| it.owner.load(Relaxed) == identity);
        own.inspect(|place| {
            place.owner.store(0, Relaxed);
            place.taken.store(0, Relaxed);
        })
        .is_some()
    }
}

/// The file is written anew, so that all its pages are there.
fn map_file(directory: &Path) -> Result<MmapRegion> {
    let old = fs::read(directory.join(FILE)).ok();
    let is_whole = |old: &Vec<u8>| old.len() == LEN && old.starts_with(&MAGIC);
    if old.as_ref().is_some_and(|old| !is_whole(old)) {
        state_dir::set_aside(directory, FILE, "it is damaged, so the counts start anew");
    }
    let mut bytes = old.filter(is_whole).unwrap_or_else(|| MAGIC.into());
    bytes.resize(LEN, 0);
    let mut file = state_dir::create(directory, FILE)?;
    file.write_all(&bytes)?;
    let region = MmapRegion::from_file(FileOffset::new(file, 0), LEN)?;
    state_dir::replace(directory, FILE)?;
    Ok(region)
}
