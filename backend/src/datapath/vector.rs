//! Frames that skip their receive queues.
//!
//! While nothing waits on their way, there is nothing to schedule. Small frames of many flows, which form no run and
//! are only passed on, are then collected, and go to their port in one call. They are charged as any
//! other, so a port that takes more than its share has its rings [barred](super::meter).

use arrayvec::ArrayVec;
use tcps_stack::{HEAD_LEN, PortId};

use super::output::Output;
use super::packet::{MAX_RUN_LEN, Packets, Place, Run, RunId};
use super::tx::Batch;
use crate::dev::held::Held;
use crate::dev::queue::Outgoing;
use crate::dev::span::Spans;

pub type Frames = ArrayVec<RunId, MAX_RUN_LEN>;

/// Single frames of one burst, for one port and one VLAN.
#[derive(Default)]
pub struct Vector {
    pub frames: Frames,
    /// The port and the tag.
    way: Option<(PortId, u16)>,
    /// The frames of this burst that have joined one, or have been deferred.
    pub in_burst: u32,
    /// The same of this turn.
    pub joined: u32,
    pub deferred: u32,
}

impl Vector {
    /// Whether a frame can go with those that it has.
    #[inline]
    pub fn fits(&self, to: PortId, run: &Run) -> bool {
        self.frames.is_empty() || self.way == Some((to, run.frame.tag()))
    }

    #[inline(always)]
    pub fn push(&mut self, to: PortId, id: RunId, run: &Run) {
        self.way = Some((to, run.frame.tag()));
        self.frames.push(id);
        self.in_burst += 1;
        self.joined += 1;
    }

    /// Notes a frame that is queued only because others are. The turn serves one more for it, or a
    /// backlog would never end once it had begun, since a queued frame costs more.
    #[inline]
    pub fn defer(&mut self) {
        self.in_burst += 1;
        self.deferred += 1;
    }

    /// Sends and frees its frames, and returns those that their port has no room for.
    pub fn send(&mut self, packets: &mut Packets, held: &Held, output: &mut Output) -> Frames {
        let (Some((to, tag)), Some(&first)) = (self.way, self.frames.first()) else {
            return Frames::new();
        };
        let route = packets.peek(first).route;
        output.budget.payer = route.owner;
        let mut frames = ArrayVec::<_, MAX_RUN_LEN>::new();
        for run in self.frames.iter().map(|&id| packets.peek(id)) {
            let body = match run.place {
                Place::Ring(ring) if run.frame.size() > run.frame.head().len() => {
                    held.get(ring.number).0.skip(HEAD_LEN)
                }
                _ => Spans::EMPTY,
            };
            frames.push(Outgoing::of(&run.frame, body));
        }
        // Each flow has its own of several queues.
        let (mut sent, most) = (0, if output.tx[to].has_one_queue() { MAX_RUN_LEN } else { 1 });
        while let Some(frames) = frames[sent..].chunks(most).next()
            && let Ok(count) = output
                .put(Some(route.ingress), Batch { source: route.ingress, to, tag, gap: 0, frames })
        {
            sent += count;
        }
        drop(frames);
        output.meter.served.add(route.owner, sent as u32);
        self.frames.drain(..sent).for_each(|id| packets.remove(id));
        self.frames.take()
    }
}
