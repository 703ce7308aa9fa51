//! What stops frames whatever the filters say: the block list, and suspended ports.
//!
//! To a connection, either is a link that loses every frame. So nothing is reset, and the connection
//! goes on if the barrier is lifted before its ends give up.

use std::sync::Arc;

use super::block_cache::BlockCache;
use super::block_list::BlockList;
use crate::bit_set::PortSet;
use crate::counters::DropReason;
use crate::frame::Frame;
use crate::ids::Leg;
use crate::port::PortId;
use crate::route::{Route, Target};
use crate::store::record::Record;

#[derive(Default)]
pub struct Barriers {
    blocked: BlockCache,
    suspended: PortSet,
    are_set: bool,
}

impl Barriers {
    #[inline]
    pub fn are_set(&self) -> bool {
        self.are_set
    }

    pub fn set_block_list(&mut self, list: Option<Arc<BlockList>>) -> Option<Arc<BlockList>> {
        let old = self.blocked.replace(list);
        self.update();
        old
    }

    pub fn set_suspended(&mut self, port: PortId, is_suspended: bool) {
        match is_suspended {
            true => self.suspended.insert(port.index()),
            false => self.suspended.remove(port.index()),
        }
        self.update();
    }

    /// A refusal names the port that it counts for.
    #[inline(never)]
    pub fn check(&self, route: &Route, frame: &Frame) -> Result<(), (PortId, DropReason)> {
        if let Target::Port(to) = route.target
            && self.suspended.contains(to.index())
        {
            return Err((to, DropReason::Suspended));
        }
        match self.blocked.blocks(frame) {
            true => Err((route.owner, DropReason::Blocked)),
            false => Ok(()),
        }
    }

    #[inline(never)]
    pub fn of_flow(&self, record: &Record) -> Option<DropReason> {
        if record.ports.iter().any(|&port| self.suspended.contains(port.into())) {
            return Some(DropReason::Suspended);
        }
        let is_blocked = Leg::BOTH.iter().any(|&leg| self.blocked.has(record.key.address(leg)));
        is_blocked.then_some(DropReason::Blocked)
    }

    fn update(&mut self) {
        self.are_set = self.blocked.is_set() || self.suspended != PortSet::EMPTY;
    }
}
