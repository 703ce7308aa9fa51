//! A shard's block list, behind a cache of the addresses that it has lately found not to be on it.
//!
//! A lookup in the list is a chain of loads, each of which waits for the last. Most addresses come
//! again, and then cost one comparison.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::block_list::{BlockList, addresses};
use crate::frame::Frame;

const PLACES: usize = 1 << 14;

pub struct BlockCache {
    list: Option<Arc<BlockList>>,
    v4: Allowed<1>,
    v6: Allowed<4>,
}

/// Addresses of so many words, each at the place of its hash. A place of zeroes is empty. Only one
/// thread uses it; the words are atomic because a filter's verdict takes no `&mut`.
struct Allowed<const WORDS: usize>(Vec<[AtomicU32; WORDS]>);

impl Default for BlockCache {
    fn default() -> Self {
        Self { list: None, v4: Allowed::new(), v6: Allowed::new() }
    }
}

impl BlockCache {
    pub fn is_set(&self) -> bool {
        self.list.is_some()
    }

    /// Returns the list that it had.
    pub fn replace(&mut self, list: Option<Arc<BlockList>>) -> Option<Arc<BlockList>> {
        self.v4.0.fill_with(Default::default);
        self.v6.0.fill_with(Default::default);
        std::mem::replace(&mut self.list, list)
    }

    /// Whether a frame is IP from or to a blocked address, behind any number of tags.
    #[inline]
    pub fn blocks(&self, frame: &Frame) -> bool {
        let Some(both) = addresses(frame) else { return false };
        let (source, destination) = both.split_at(both.len() / 2);
        self.has(source) || self.has(destination)
    }

    /// For an address of four or sixteen bytes.
    #[inline(always)]
    pub fn has(&self, address: &[u8]) -> bool {
        let Some(list) = &self.list else { return false };
        if address.len() == 4 { self.v4.is_on(list, address) } else { self.v6.is_on(list, address) }
    }
}

impl<const WORDS: usize> Allowed<WORDS> {
    fn new() -> Self {
        Self((0..PLACES).map(|_| [const { AtomicU32::new(0) }; WORDS]).collect())
    }

    #[inline(always)]
    fn is_on(&self, list: &BlockList, address: &[u8]) -> bool {
        let words: [u32; WORDS] =
            std::array::from_fn(|at| u32::from_be_bytes(address.as_chunks().0[at]));
        let hash = words.iter().fold(0u32, |hash, word| (hash ^ word).wrapping_mul(0x9e37_79b1));
        let place = &self.0[(hash >> (32 - PLACES.ilog2())) as usize];
        if place.iter().zip(words).all(|(known, word)| known.load(Relaxed) == word)
            && words != [0; WORDS]
        {
            return false;
        }
        let is_on = list.has(address);
        if !is_on {
            place.iter().zip(words).for_each(|(known, word)| known.store(word, Relaxed));
        }
        is_on
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_that_has_passed_is_blocked_by_the_next_list() {
        let list = |all: &[&str]| {
            Some(BlockList::new(all.iter().map(|it| (it.parse().unwrap(), 32))).into())
        };
        let (mut cache, addresses) =
            (BlockCache::default(), [&[1; 4][..], &[1; 16], &[0; 4], &[0; 16]]);
        for (blocked, is_on) in
            [(&["9.9.9.9"][..], false), (&["1.1.1.1", "101:101::", "0.0.0.0", "::"], true)]
        {
            cache.replace(list(blocked));
            assert!(addresses.iter().chain(&addresses).all(|address| cache.has(address) == is_on));
        }
    }
}
