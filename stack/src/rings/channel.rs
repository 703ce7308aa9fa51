//! A port's channel on one shard: its slots, the news in both directions, and when the guest is woken.
//!
//! A guest looks for news at the end of each of its calls. So while it has not read the bytes that it was
//! last told of, it will look by itself, and an interrupt would be wasted. A wake-up then waits a little.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, fence};

use super::layout::{Block, GuestMemory, HostState, Page, SLOTS, Word};
use crate::ids::FlowId;
use crate::port::{MAX_PORTS, PortId};
use crate::seq::Seq;
use crate::time::{Instant, MILLI, Micros};

/// The longest that a wake-up waits.
const WAKE_DELAY: Micros = MILLI;
/// The slots that one offer tries.
const TRIES: usize = 16;

/// A slot has something new for the guest.
#[derive(Clone, Copy)]
pub struct News {
    /// More is about to follow.
    pub can_wait: bool,
    pub received: Option<Received>,
}

impl News {
    pub const URGENT: Self = Self { can_wait: false, received: None };
}

/// Bytes for the guest to read: the address of their block, and their end.
#[derive(Clone, Copy)]
pub struct Received(pub u64, pub Seq);

pub struct Channel {
    memory: Arc<dyn GuestMemory>,
    address: u64,
    /// Wake-ups that can wait do.
    coalesces: bool,
    next_slot: u16,
    /// The latest bytes that the guest is sure to hear of, and the latest of all.
    told: Option<Received>,
    latest: Option<Received>,
    wake_at: Instant,
}

impl Channel {
    #[inline]
    pub fn memory(&self) -> &dyn GuestMemory {
        &*self.memory
    }

    #[inline]
    pub fn page(&self) -> Page<'_> {
        Page::at(self.memory(), self.address).expect("it was found when it was opened")
    }

    #[inline]
    pub fn tell(&mut self, now: Instant, slot: u16, news: News) {
        let events = self.page().for_guest();
        let has_taken_all = events.any().load(Relaxed) == 0;
        events.raise(slot);
        // The guest reads its bytes, and then looks for news. This is the other half of that.
        fence(SeqCst);
        if has_taken_all {
            (self.told, self.wake_at) = (self.latest, Instant::NEVER);
        }
        self.latest = news.received.or(self.latest);
        let is_unread = |Received(block, end)| {
            Block::at(self.memory(), block).is_some_and(|block| block.seq(Word::RxRead) < end)
        };
        let waits = self.coalesces && (news.can_wait || self.told.is_some_and(is_unread));
        self.wake_at = self.wake_at.min(if waits { now + WAKE_DELAY } else { now });
    }

    /// Has `send` wake the guest, if that is due. It returns whether it could.
    #[inline]
    fn wake(&mut self, now: Instant, send: impl FnOnce() -> bool) {
        if now < self.wake_at {
            return;
        }
        let events = self.page().for_guest();
        let is_needed = events.any().load(Relaxed) != 0 && events.sleeps().load(Relaxed) != 0;
        if is_needed {
            events.sleeps().store(0, Relaxed);
            if !send() {
                events.sleeps().store(1, Relaxed);
                self.wake_at = now + WAKE_DELAY;
                return;
            }
        }
        (self.told, self.wake_at) = (self.latest, Instant::NEVER);
    }
}

/// The channels of all ports.
pub struct Channels {
    all: Box<[Option<Channel>; MAX_PORTS]>,
    pub open: Vec<PortId>,
    /// By port and slot: one more than the number of the flow that has it, or zero.
    flows: Vec<u32>,
}

impl Channels {
    pub fn new() -> Self {
        Self {
            all: Box::new([const { None }; MAX_PORTS]),
            open: Vec::with_capacity(MAX_PORTS),
            flows: vec![0; MAX_PORTS * SLOTS],
        }
    }

    #[inline]
    pub fn get(&self, port: PortId) -> Option<&Channel> {
        self.all[port.index()].as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, port: PortId) -> Option<&mut Channel> {
        self.all[port.index()].as_mut()
    }

    /// The port must have none. Returns false if the address is outside the memory.
    pub fn open(
        &mut self,
        port: PortId,
        (memory, address): (Arc<dyn GuestMemory>, u64),
        coalesces: bool,
    ) -> bool {
        let Some(page) = Page::at(&*memory, address) else { return false };
        page.open();
        self.open.push(port);
        self.all[port.index()] = Some(Channel {
            memory,
            address,
            coalesces,
            next_slot: 0,
            told: None,
            latest: None,
            wake_at: Instant::NEVER,
        });
        true
    }

    /// All of its slots must have been released.
    pub fn close(&mut self, port: PortId) {
        self.all[port.index()].take().inspect(|channel| channel.page().close());
        self.open.retain(|&open| open != port);
    }

    #[inline]
    pub fn flow_in(&self, port: PortId, slot: usize) -> Option<FlowId> {
        self.flows[port.index() * SLOTS + slot].checked_sub(1).map(FlowId)
    }

    /// Gives a flow a free slot.
    pub fn claim(&mut self, port: PortId, flow: FlowId) -> Option<u16> {
        let channel = self.all[port.index()].as_mut()?;
        let flows = &mut self.flows[port.index() * SLOTS..];
        let slot = (0..TRIES).find_map(|_| {
            let slot = channel.next_slot;
            channel.next_slot = (slot + 1) % SLOTS as u16;
            (flows[usize::from(slot)] == 0 && channel.page().slot(slot).is_free()).then_some(slot)
        })?;
        flows[usize::from(slot)] = flow.0 + 1;
        Some(slot)
    }

    /// tcps will not touch the slot's rings again.
    pub fn release(&mut self, port: PortId, slot: u16) {
        self.flows[port.index() * SLOTS + usize::from(slot)] = 0;
        if let Some(channel) = self.get_mut(port) {
            channel.page().slot(slot).set_host(HostState::Left);
            (channel.told, channel.latest) = (None, None);
            channel.tell(Instant(0), slot, News::URGENT);
        }
    }

    /// Names each flow that the guest has news for. Returns whether it had anything to say.
    #[inline]
    pub fn take_news(&self, port: PortId, mut each: impl FnMut(FlowId)) -> bool {
        let Some(events) = self.get(port).map(|channel| channel.page().for_host()) else {
            return false;
        };
        if !take(events.any()) {
            return false;
        }
        take(events.ping());
        for (group, _) in events.groups().iter().enumerate().filter(|(_, flag)| take(flag)) {
            let slots = events.slots(group).filter(|(_, flag)| take(flag));
            slots.filter_map(|(slot, _)| self.flow_in(port, slot)).for_each(&mut each);
        }
        true
    }

    /// Says whether tcps must be kicked for news. Returns whether there is some already.
    pub fn set_asleep(&self, is_asleep: bool) -> bool {
        let events = || self.channels().map(|channel| channel.page().for_host());
        events().for_each(|events| events.sleeps().store(is_asleep.into(), Relaxed));
        fence(SeqCst);
        events().any(|events| events.any().load(Relaxed) != 0)
    }

    #[inline]
    pub fn wake_guests(&mut self, now: Instant, mut send: impl FnMut(PortId) -> bool) {
        for &port in &self.open {
            self.all[port.index()].iter_mut().for_each(|it| it.wake(now, || send(port)));
        }
    }

    pub fn next_wake(&self) -> Instant {
        self.channels().map(|channel| channel.wake_at).fold(Instant::NEVER, Instant::min)
    }

    fn channels(&self) -> impl Iterator<Item = &Channel> {
        self.open.iter().filter_map(|&port| self.get(port))
    }
}

/// Clears a flag, if it is set. News that comes after that sets it again.
#[inline]
fn take(flag: &AtomicU8) -> bool {
    let is_set = flag.load(Acquire) != 0;
    if is_set {
        flag.store(0, Relaxed);
        fence(SeqCst);
    }
    is_set
}
