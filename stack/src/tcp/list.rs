//! Short linked lists whose entries come from one table, so that an idle connection holds none.

use crate::port::PortId;
use crate::share::Shares;

/// Entries that every list can count on, however many the others hold.
const GUARANTEED: u32 = 2;
/// The longest list, which bounds the time for one segment.
pub const MAX_LEN: u32 = 4096;
/// A table has an entry beyond the guaranteed ones for so many bytes of the buffer pool.
const BYTES_PER_SPARE: usize = 512;

/// An entry's place in its table, plus one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Link(std::num::NonZeroU32);

pub struct List {
    pub first: Option<Link>,
    pub last: Option<Link>,
    pub len: u32,
    /// Whose share has its spare entries.
    payer: PortId,
}

impl List {
    pub fn new(payer: PortId) -> Self {
        Self { first: None, last: None, len: 0, payer }
    }
}

pub struct ListPool<T> {
    entries: slab::Slab<(T, Option<Link>)>,
    pub spare: Shares<4>,
}

impl<T: Copy> ListPool<T> {
    pub fn new(lists: u32, pool_bytes: usize) -> Self {
        let spare = (pool_bytes / BYTES_PER_SPARE).clamp(MAX_LEN as usize, 1 << 19) as u32;
        let entries = slab::Slab::with_capacity((lists * GUARANTEED + spare) as usize);
        Self { entries, spare: Shares::new(spare) }
    }

    /// Makes a port pay for a list.
    pub fn charge_to(&mut self, list: &mut List, port: PortId) {
        let old = std::mem::replace(&mut list.payer, port);
        self.spare.transfer(old, port, list.len.saturating_sub(GUARANTEED));
    }

    pub fn in_use(&self) -> u32 {
        self.entries.len() as u32
    }

    pub fn get(&mut self, link: Link) -> &mut T {
        &mut self.entry(link).0
    }

    /// The entry behind `link`, or the first if that is `None`.
    pub fn after(&self, list: &List, link: Option<Link>) -> Option<(Link, T)> {
        let next = link.map_or(list.first, |link| self.entries[link.0.get() as usize - 1].1)?;
        Some((next, self.entries[next.0.get() as usize - 1].0))
    }

    pub fn iter<'s>(&'s self, list: &'s List) -> impl Iterator<Item = (Link, T)> + 's {
        std::iter::successors(self.after(list, None), |&(link, _)| self.after(list, Some(link)))
    }

    pub fn can_grow(&self, list: &List) -> bool {
        list.len < GUARANTEED || (list.len < MAX_LEN && self.spare.room(list.payer) > 0)
    }

    pub fn insert_after(&mut self, list: &mut List, prev: Option<Link>, value: T) -> Option<Link> {
        if !self.can_grow(list) {
            return None;
        }
        let next = prev.map_or(list.first, |prev| self.entry(prev).1);
        let link = Link((self.entries.insert((value, next)) as u32 + 1).try_into().ok()?);
        self.point(list, prev, Some(link));
        if next.is_none() {
            list.last = Some(link);
        }
        self.spare.take(list.payer, (list.len >= GUARANTEED).into());
        list.len += 1;
        Some(link)
    }

    pub fn remove_after(&mut self, list: &mut List, prev: Option<Link>) -> Option<T> {
        let (link, value) = self.after(list, prev)?;
        let next = self.entries.remove(link.0.get() as usize - 1).1;
        self.point(list, prev, next);
        if next.is_none() {
            list.last = prev;
        }
        list.len -= 1;
        self.spare.give_back(list.payer, (list.len >= GUARANTEED).into());
        Some(value)
    }

    pub fn clear(&mut self, list: &mut List) {
        while self.remove_after(list, None).is_some() {}
    }

    fn point(&mut self, list: &mut List, prev: Option<Link>, to: Option<Link>) {
        match prev {
            Some(prev) => self.entry(prev).1 = to,
            None => list.first = to,
        }
    }

    fn entry(&mut self, link: Link) -> &mut (T, Option<Link>) {
        &mut self.entries[link.0.get() as usize - 1]
    }
}
