//! Notices uplinks that lead to one switch, so that a broadcast or multicast arrives once.
//!
//! Such *twins* each bring a copy of a frame from the wire, and the second is dropped. What a guest
//! floods through one twin comes back through the other. From then on only the first twin gets that
//! domain's frames, for as long as it has a carrier and the guests' broadcasts keep coming back.
//! Uplinks that lead to different switches show neither sign, and each gets every frame.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use hashbrown::{DefaultHashBuilder, HashMap};

use super::ports::Ports;
use crate::bit_set::PortSet;
use crate::counters::DropReason;
use crate::frame::{Frame, Kind};
use crate::ids::Domain;
use crate::port::PortId;
use crate::time::{Instant, MILLI, Micros};

/// The longest between two copies of a frame.
const COPY_TIME: Micros = 250 * MILLI;
/// The latest frames that are remembered.
const RECENT: usize = 4096;
/// As many as four uplinks can have, if each pair is a network with all VLANs.
const MAX_STANDBY: usize = 8192;
/// The bytes of an ARP frame before any padding, and those of a head that any tag leaves.
const ARP_LEN: usize = 42;
const COMPARED: usize = 128;

/// A frame, and the uplinks that it has left by and come in by.
#[derive(Clone, Copy, Default)]
struct Seen {
    at: Instant,
    sent: PortSet,
    heard: PortSet,
}

/// The latest [`RECENT`] frames, by their hashes. A whole burst can come through one uplink before its
/// copies come through the other, so none of them may displace another.
struct Recent {
    frames: HashMap<u64, Seen>,
    order: VecDeque<u64>,
}

impl Recent {
    /// A map that stays under half full never allocates again.
    fn new() -> Self {
        Self {
            frames: HashMap::with_capacity(2 * RECENT + 2),
            order: VecDeque::with_capacity(RECENT),
        }
    }

    /// A new one has neither left nor come in.
    fn entry(&mut self, hash: u64) -> &mut Seen {
        if !self.frames.contains_key(&hash) {
            if self.order.len() == RECENT
                && let Some(oldest) = self.order.pop_front()
            {
                self.frames.remove(&oldest);
            }
            self.order.push_back(hash);
        }
        self.frames.entry(hash).or_default()
    }
}

/// An uplink that leaves a domain's frames to its twin.
#[derive(Clone, Copy)]
struct Standby {
    active: PortId,
    /// When the oldest broadcast left that has not come back.
    unanswered: Option<Instant>,
}

pub struct Twins {
    recent: Recent,
    standby: HashMap<(Domain, PortId), Standby>,
    hasher: DefaultHashBuilder,
}

impl Twins {
    pub fn new() -> Self {
        Self {
            recent: Recent::new(),
            standby: HashMap::with_capacity(2 * MAX_STANDBY),
            hasher: DefaultHashBuilder::default(),
        }
    }

    /// Fails for a copy of a frame that has just left, or has just come through another uplink.
    pub fn on_arrival(
        &mut self,
        now: Instant,
        uplink: PortId,
        frame: &Frame,
    ) -> Result<(), DropReason> {
        let (hash, own) = (self.hash(frame), PortSet::from_iter([uplink.index()]));
        let seen = self.recent.entry(hash);
        let has_left = seen.sent != PortSet::EMPTY;
        if now >= seen.at + COPY_TIME || (!has_left && seen.heard | own == own) {
            *seen = Seen { at: now, sent: PortSet::EMPTY, heard: own };
            return Ok(());
        }
        if !has_left {
            let pair = seen.heard | own;
            self.pair(frame.domain(), pair);
            return Err(DropReason::Duplicate);
        }
        // With more uplinks than two, nothing shows which of them a copy has left by.
        seen.heard = seen.heard | own;
        let Seen { sent, heard, .. } = *seen;
        if sent.iter().count() == 1 || heard | sent == heard {
            self.pair(frame.domain(), sent | own);
        }
        Err(DropReason::Looped)
    }

    /// The uplinks that a guest's frame should not leave by.
    pub fn on_departure(&mut self, now: Instant, ports: &Ports, frame: &Frame) -> PortSet {
        // A switch that snoops does not send a multicast back.
        let will_return = frame.head()[..6] == [0xff; 6];
        let holds = |it: &Standby| {
            !ports[it.active].lacks_carrier && it.unanswered.is_none_or(|at| now < at + COPY_TIME)
        };
        let (mut sent, mut excluded) = (PortSet::EMPTY, PortSet::EMPTY);
        for uplink in ports.uplinks_of(frame.network).filter(|&it| !ports[it].lacks_carrier) {
            let key = (frame.domain(), uplink);
            if let Some(kept) = self.standby.get_mut(&key).filter(|it| holds(it)) {
                kept.unanswered = kept.unanswered.or(will_return.then_some(now));
                excluded.insert(uplink.index());
            } else {
                self.standby.remove(&key);
                sent.insert(uplink.index());
            }
        }
        let hash = self.hash(frame);
        *self.recent.entry(hash) = Seen { at: now, sent, heard: PortSet::EMPTY };
        excluded
    }

    pub fn forget(&mut self, port: PortId) {
        self.standby.retain(|&(_, own), it| own != port && it.active != port);
    }

    /// Nothing is learned unless the `uplinks` are two.
    fn pair(&mut self, domain: Domain, uplinks: PortSet) {
        let mut each = uplinks.iter().map(|number| PortId(number as u8));
        if let (Some(active), Some(other), None) = (each.next(), each.next(), each.next())
            && (self.standby.len() < MAX_STANDBY || self.standby.contains_key(&(domain, other)))
        {
            self.standby.insert((domain, other), Standby { active, unanswered: None });
        }
    }

    /// It leaves out what a NIC changes: the padding, and the checksum of UDP.
    fn hash(&self, frame: &Frame) -> u64 {
        let (head, layout) = (frame.head(), &frame.layout);
        let end = if layout.end == 0 { ARP_LEN } else { layout.end as usize };
        let head = &head[..end.min(head.len()).min(COMPARED)];
        let has_udp =
            matches!(layout.kind, Kind::Udp | Kind::Control) && layout.payload > layout.transport;
        let payload = if has_udp { head.len().min(layout.payload.into()) } else { head.len() };
        self.hasher.hash_one((frame.domain(), &head[..payload - 2], &head[payload..]))
    }
}
