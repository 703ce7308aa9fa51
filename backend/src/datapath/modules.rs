//! The guests' modules for socket rings: their messages, and the frames that wake them.

use tcps_stack::{Instant, MAX_PORTS, MoveBackReason, Offload, PortId, RING_LAYOUT, Stack};

use super::rx::Burst;
use super::stats::Stats;
use super::tx::{Batch, Tx};
use crate::dev::queue::Outgoing;
use crate::dev::span::Spans;
use crate::dev::virtio::handshake::{Registration, wake_frame};

#[derive(Clone, Copy, Default)]
pub struct Module {
    /// Its port has `socket-rings=on`.
    pub is_allowed: bool,
    /// While the guest has one.
    pub registration: Option<Registration>,
}

/// By port.
pub struct Modules(pub Box<[Module; MAX_PORTS]>);

impl Modules {
    pub fn new() -> Self {
        Self(Box::new([Module::default(); MAX_PORTS]))
    }

    /// Answers the first frame of a burst, if it is a module's message. Returns whether it is. A port has
    /// one channel on a shard, which is that of its first queue there.
    #[cold]
    pub fn hear(&mut self, now: Instant, burst: &Burst, stack: &mut Stack, tx: &Tx) -> bool {
        let (port, number) = (burst.first.port, burst.first.number);
        let Some(handshake) = burst.queue.handshake() else { return false };
        let module = &mut self.0[port.index()];
        let answer = handshake.answer(burst.held.get(number).0, |registration| {
            if burst.first.source != 0 {
                return 0;
            }
            stack.close_channel(now, port, MoveBackReason::Unloaded);
            module.registration = Some(registration).filter(|it| it.address != 0);
            let channel = (handshake.memory(), registration.address);
            let is_open = module.is_allowed
                && registration.address != 0
                && registration.layout >= RING_LAYOUT
                && stack.open_channel(now, port, channel, tx[port].coalesces);
            if is_open { RING_LAYOUT } else { 0 }
        });
        answer.inspect(|&answer| burst.queue.answer(number, answer)).is_some()
    }

    #[inline]
    pub fn wake(&self, now: Instant, stack: &mut Stack, tx: &mut Tx, stats: &mut Stats) {
        stack.wake_guests(now, |to: PortId| {
            let mac = self.0[to.index()].registration.map(|it| it.mac).unwrap_or_default();
            let head = &wake_frame(mac);
            let frames = &[Outgoing { offload: Offload::NONE, head, body: Spans::EMPTY }];
            tx.send(now, Batch { source: PortId::GONE, to, tag: 0, gap: 0, frames }, stats).is_ok()
        });
    }
}
