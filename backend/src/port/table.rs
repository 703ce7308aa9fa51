//! The ports by their numbers, which is what the shards know them by.
//!
//! A port can be made only from a [`Number`], and a number only by filling its place in the table.
//! So two ports cannot share one.

use anyhow::{Context, Result};
use tcps_stack::{MAX_UPLINKS, PortId};

/// It can be neither copied nor made elsewhere.
pub struct Number(PortId);

impl From<Number> for PortId {
    fn from(number: Number) -> Self {
        number.0
    }
}

pub struct PortTable<T> {
    /// In the order in which they were added.
    entries: Vec<(PortId, T)>,
    /// The numbers that uplinks have.
    uplinks: Vec<PortId>,
    /// Numbers are used in turn, so that one stays free for as long as can be.
    last: PortId,
}

impl<T> PortTable<T> {
    pub fn new() -> Self {
        Self { entries: Vec::new(), uplinks: Vec::new(), last: PortId::UPLINK }
    }

    /// Adds an entry under the next free number that `is_allowed`.
    pub fn insert(
        &mut self,
        is_allowed: impl Fn(PortId) -> bool,
        make: impl FnOnce(Number) -> T,
    ) -> Result<&mut T> {
        let mut in_turn = PortId::guests().filter(|id| id.0 > self.last.0).chain(PortId::guests());
        let id = in_turn.find(|&id| is_allowed(id) && self.is_free(id));
        self.last = id.context("there are too many ports; remove some first")?;
        Ok(&mut self.entries.push_mut((self.last, make(Number(self.last)))).1)
    }

    /// Frees a number. The shards must forget it before the next [`insert`](Self::insert).
    pub fn remove(&mut self, id: PortId) -> Option<T> {
        let place = self.entries.iter().position(|entry| entry.0 == id)?;
        Some(self.entries.remove(place).1)
    }

    /// A number for an uplink: one that no port can have, while there is any.
    pub fn add_uplink(&mut self) -> Result<Number> {
        let id = (0..PortId::GONE.0).map(PortId).find(|&id| self.is_free(id));
        Ok(Number(
            *self.uplinks.push_mut(id.context("there are too many ports for another uplink")?),
        ))
    }

    /// As [`remove`](Self::remove).
    pub fn remove_uplink(&mut self, id: PortId) {
        self.uplinks.retain(|&other| other != id);
    }

    /// How many uplinks have numbers that ports could have.
    pub fn lent(&self) -> usize {
        self.uplinks.iter().filter(|id| id.0 >= MAX_UPLINKS).count()
    }

    fn is_free(&self, id: PortId) -> bool {
        !self.uplinks.contains(&id) && self.entries.iter().all(|entry| entry.0 != id)
    }

    pub fn iter(&self) -> impl Iterator<Item = &T> + Clone {
        self.entries.iter().map(|entry| &entry.1)
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.entries.iter_mut().map(|entry| &mut entry.1)
    }
}
