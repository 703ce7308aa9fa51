//! The connections that one filter tracks.
//!
//! A place has two words: a keyed hash of the connection's [`Name`], and its [`Entry`]. The key is
//! secret, so nobody can find addresses that pass for another connection's. Each change is the write
//! of one word. The shards therefore share the table without a lock, and a file that holds it is whole
//! whichever instruction the process dies at.
//!
//! A place's *details* lie apart, since most packets need none: the name itself, and the guest's [`Numbers`].

use std::panic::RefUnwindSafe;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};

use siphasher::sip::SipHasher13;

use super::entry::{Entry, Numbers};
use super::name::{self, Name};
use super::tuple::Direction;
use crate::bit_set::BitSet;
use crate::time::{Instant, SECOND};

/// A connection can be in this many neighbouring places.
const WINDOW: usize = 32;
/// One place in so many is kept for the connections that the guest opens.
const RESERVED: usize = 8;
/// The words of [`TableMemory::details`] for each connection.
pub const DETAIL_WORDS: usize = name::WORDS + 1;
/// The places that share one of [`TableMemory::marks`].
pub const MARKED_PLACES: usize = 4;

type Details = [AtomicU64; DETAIL_WORDS];

/// Where a filter keeps its connections.
pub trait TableMemory: Send + Sync + RefUnwindSafe {
    /// Two for each connection, and at least 64. They are zero at first.
    fn words(&self) -> &[AtomicU64];

    /// [`DETAIL_WORDS`] for each connection, also zero at first. Without them, a listing has no
    /// addresses, and no sequence number is checked.
    fn details(&self) -> &[AtomicU64] {
        &[]
    }

    /// A bit for every [`MARKED_PLACES`] places, which is set while one of them may be in use. With them,
    /// counting the connections reads only those places. They need not outlast the process, but must
    /// all be set at first unless the words are zero.
    fn marks(&self) -> &[AtomicU64] {
        &[]
    }

    /// Random, secret, and the same for as long as the words are kept.
    fn key(&self) -> [u64; 2];

    /// The seconds at [`Instant`](crate::Instant) zero, by a clock that goes on from one process to the next.
    fn epoch(&self) -> u32;
}

pub struct Table {
    memory: Arc<dyn TableMemory>,
    hasher: SipHasher13,
    epoch: u32,
}

/// A connection's place, and what it held when it was found.
pub struct Found<'t> {
    table: &'t Table,
    index: usize,
    word: &'t AtomicU64,
    pub entry: Entry,
}

impl Found<'_> {
    /// If another shard has been quicker, its change stands.
    #[inline]
    pub fn update(&self, new: Entry) {
        if new != self.entry {
            let [old, new] = [self.entry, new].map(bytemuck::cast);
            let _ = self.word.compare_exchange(old, new, Release, Relaxed);
        }
    }

    pub fn forget(&self) {
        self.update(bytemuck::Zeroable::zeroed());
    }

    #[inline]
    pub fn numbers(&self) -> Option<Numbers> {
        let [.., word] = self.table.details(self.index)?;
        Some(bytemuck::cast(word.load(Relaxed))).filter(|&it| it != Numbers::default())
    }

    #[inline]
    pub fn set_numbers(&self, numbers: Numbers) {
        if let Some([.., word]) = self.table.details(self.index) {
            word.store(bytemuck::cast(numbers), Relaxed);
        }
    }

    /// `None` if the details are missing, or another connection's.
    pub fn name(&self) -> Option<Name> {
        let (details, hash) = (self.table.details(self.index)?, self.hash());
        let readings = Name::readings(std::array::from_fn(|at| details[at].load(Relaxed)));
        readings.into_iter().find(|name| self.table.hash(name) == hash)
    }

    fn hash(&self) -> u64 {
        self.table.places()[self.index][0].load(Acquire)
    }
}

/// Copies the connections of one table into an empty one of any size that has the same key. Returns how
/// many have found no place.
pub fn copy_table(now: Instant, from: Arc<dyn TableMemory>, to: Arc<dyn TableMemory>) -> usize {
    let [from, to] = [from, to].map(Table::new);
    let now = from.seconds(now);
    let is_lost = |old: &Found| {
        let is_free = |there: Entry| (now >= there.expires).then_some(0);
        let name = old.name().map_or([0; name::WORDS], |name| name.words);
        let new = to.claim(now, old.hash(), name, old.entry, is_free);
        new.map(|new| new.set_numbers(old.numbers().unwrap_or_default())).is_none()
    };
    from.live(now).filter(is_lost).count()
}

impl Table {
    pub fn new(memory: Arc<dyn TableMemory>) -> Self {
        let ([first, second], epoch) = (memory.key(), memory.epoch());
        Self { memory, hasher: SipHasher13::new_with_keys(first, second), epoch }
    }

    /// The time, as entries have it.
    #[inline]
    pub fn seconds(&self, now: Instant) -> u32 {
        self.epoch + (now.0 / u64::from(SECOND)) as u32
    }

    #[inline(always)]
    pub fn find(&self, now: u32, name: &Name) -> Option<Found<'_>> {
        let hash = self.hash(name);
        for (index, [own, word]) in self.window(hash) {
            match own.load(Acquire) {
                0 if !index.is_multiple_of(RESERVED) => return None,
                seen if seen == hash => {
                    let entry: Entry = bytemuck::cast(word.load(Acquire));
                    // Another connection may have taken the place between the two reads.
                    if entry.is_live(now) && own.load(Acquire) == hash {
                        return Some(Found { table: self, index, word, entry });
                    }
                }
                _ => {}
            }
        }
        None
    }

    /// Takes the place whose loss hurts least, unless all are of connections that must stay.
    pub fn insert(&self, now: u32, name: &Name, entry: Entry) -> Option<Found<'_>> {
        let worth = |there: Entry| there.worth(now, entry.direction());
        self.claim(now, self.hash(name), name.words, entry, worth)
    }

    pub fn live(&self, now: u32) -> impl Iterator<Item = Found<'_>> {
        let all = self.places().iter().enumerate();
        all.map(|(index, [_, word])| Found {
            table: self,
            index,
            word,
            entry: bytemuck::cast(word.load(Acquire)),
        })
        .filter(move |found| found.entry.is_live(now))
    }

    /// How many places are in use. It clears the marks of those that are not.
    pub fn count(&self, now: u32) -> usize {
        let marks = self.memory.marks();
        if marks.is_empty() {
            return self.live(now).count();
        }
        let count_in = |group: usize| {
            let places = self.places().chunks(MARKED_PLACES).nth(group).unwrap_or_default();
            let entries =
                places.iter().map(|[_, word]| bytemuck::cast::<_, Entry>(word.load(SeqCst)));
            entries.filter(|entry| entry.is_live(now)).count()
        };
        let mut total = 0;
        for (at, word) in marks.iter().enumerate() {
            for bit in BitSet::from_word(word.load(Relaxed)).iter() {
                let mut count = count_in(64 * at + bit);
                if count == 0 {
                    // A shard fills a place and then marks it. This is the other half of that.
                    word.fetch_and(!(1 << bit), SeqCst);
                    count = count_in(64 * at + bit);
                    word.fetch_or(u64::from(count > 0) << bit, SeqCst);
                }
                total += count;
            }
        }
        total
    }

    pub fn len(&self) -> usize {
        self.places().len()
    }

    fn claim(
        &self,
        now: u32,
        hash: u64,
        name: [u64; name::WORDS],
        entry: Entry,
        worth: impl Fn(Entry) -> Option<u8>,
    ) -> Option<Found<'_>> {
        let is_open =
            |index: usize| entry.direction() == Direction::Out || !index.is_multiple_of(RESERVED);
        loop {
            let mut best: Option<((u8, u32), usize, Entry)> = None;
            for (index, [_, word]) in self.window(hash).filter(|&(index, _)| is_open(index)) {
                let old: Entry = bytemuck::cast(word.load(Acquire));
                let Some(worth) = worth(old) else { continue };
                if best.is_none_or(|(least, ..)| (worth, old.expires) < least) {
                    best = Some(((worth, old.expires), index, old));
                }
                if worth == 0 {
                    break;
                }
            }
            let (_, index, old) = best?;
            let ([own, word], claim) = (&self.places()[index], bytemuck::cast(Entry::claim(now)));
            if word.compare_exchange(bytemuck::cast(old), claim, AcqRel, Relaxed).is_ok() {
                let details = self.details(index).into_iter().flatten();
                details.zip(name.into_iter().chain([0])).for_each(|(to, it)| to.store(it, Relaxed));
                own.store(hash, Release);
                word.store(bytemuck::cast(entry), Release);
                let group = index / MARKED_PLACES;
                let mark = self.memory.marks().get(group / 64);
                mark.map(|mark| mark.fetch_or(1 << (group % 64), SeqCst));
                return Some(Found { table: self, index, word, entry });
            }
        }
    }

    /// Never zero.
    #[inline(always)]
    fn hash(&self, name: &Name) -> u64 {
        name.hash_with(self.hasher) | 1
    }

    #[inline]
    fn places(&self) -> &[[AtomicU64; 2]] {
        self.memory.words().as_chunks().0
    }

    #[inline]
    fn details(&self, index: usize) -> Option<&Details> {
        self.memory.details().as_chunks().0.get(index)
    }

    #[inline]
    fn window(&self, hash: u64) -> impl Iterator<Item = (usize, &[AtomicU64; 2])> {
        let places = self.places();
        let first = (((hash >> 32) * (places.len() - WINDOW + 1) as u64) >> 32) as usize;
        (first..).zip(&places[first..][..WINDOW])
    }
}
