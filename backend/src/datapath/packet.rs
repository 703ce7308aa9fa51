//! The frames that wait in receive queues, as runs.
//!
//! A *run* is neighbouring frames of one ring with the same headers. It has one route and one place
//! in a queue. Only its first frame's head is copied and parsed; the bytes stay in the ring, so that
//! they are copied just once, to where they are going. A run that keeps its ring waiting is *parked*:
//! its frames move to the shard's own memory, as a chain of single frames.

use std::ops::Range;

use arrayvec::ArrayVec;
use tcps_sched::{Class, QueueId};
use tcps_stack::{
    DropReason, Frame, HEAD_LEN, Instant, Offload, Payload, PortId, Route, RunKey, SharedQueue,
    Socket, Target,
};

use super::room::{Line, Room};
use crate::dev::held::Held;
use crate::dev::queue::Outgoing;
use crate::dev::span::{Span, Spans};

/// The most frames that wait in a shard.
const MAX_FRAMES: u32 = 65536;
/// Each of those may have to be parked, a vector waits for none, and one more is being classified.
pub const MAX_RUNS: u32 = MAX_FRAMES + MAX_RUN_LEN as u32 + 1;
/// The most frames in a run.
pub const MAX_RUN_LEN: usize = 64;
const BLOCK: usize = 4096;
const BLOCKS: usize = 24576;
/// Enough for the largest frame.
const BLOCKS_PER_FRAME: usize = 17;

pub type RunId = u32;
/// Room for the pieces of a parked frame's body.
pub type Pieces<'a> = ArrayVec<Span<'a>, BLOCKS_PER_FRAME>;

/// A run's place in a ring.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct InRing {
    pub port: PortId,
    /// Which of the port's receive queues.
    pub source: u8,
    /// The number of its first frame among those that are held, and its own among that queue's runs.
    pub number: u32,
    pub ticket: u32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    Ring(InRing),
    /// Its first frame is in its head and in blocks that this line pays for. The rest follow `next`.
    Parked {
        payer: Line,
        next: Option<RunId>,
    },
    /// All that is left of it is to be dropped, for this reason.
    Lost(DropReason),
}

/// How far a frame has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    Admitted,
    Sorted,
    /// Nothing is left but to send it.
    Handled,
    /// The same, for a frame from another shard, which has passed the shapers there.
    Delivery,
}

/// How far the sending of a frame has come, if it takes more than one turn.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Progress {
    /// The pieces sent, if it is being cut in software.
    pub pieces: u32,
    /// If it is being flooded: the first port that has not had it, and whether one has.
    pub next_port: u16,
    pub has_paid: bool,
}

pub struct Run {
    pub route: Route,
    pub place: Place,
    /// Where its frames count, once it is in a queue.
    pub line: Line,
    /// The frames that are left, of which `frame` is the first.
    pub count: u16,
    pub arrived: Instant,
    pub queue: QueueId,
    pub class: Class,
    /// Of its first frame, and of those that follow.
    pub stage: Stage,
    pub rest_stage: Stage,
    pub progress: Progress,
    pub frame: Frame,
    blocks: ArrayVec<u16, BLOCKS_PER_FRAME>,
}

pub struct Packets {
    runs: Vec<Run>,
    free_runs: Vec<RunId>,
    blocks: Box<[u8]>,
    free_blocks: Vec<u16>,
    /// A frame takes its place when it is queued, and its blocks when it is parked.
    pub places: Room,
    block_room: Room,
}

/// What follows the head of a held frame.
#[inline]
fn body_of(held: &Held, number: u32) -> Spans<'_> {
    held.get(number).0.skip(HEAD_LEN)
}

/// The same of a parked run's first frame.
#[inline]
fn parked_body<'a: 'p, 'p>(run: &Run, blocks: &'a [u8], pieces: &'p mut Pieces<'a>) -> Spans<'p> {
    let mut left = run.frame.size() - run.frame.head().len();
    for &block in &run.blocks {
        pieces.push(Span::from(&blocks[usize::from(block) * BLOCK..][..left.min(BLOCK)]));
        left = left.saturating_sub(BLOCK);
    }
    Spans::new(pieces)
}

/// Loads a later frame of a run. It fails only if its sender has changed it since it was sorted.
#[inline]
fn load_next(
    key: Option<&RunKey>,
    frame: &mut Frame,
    held: &Held,
    number: u32,
) -> Result<(), DropReason> {
    let (bytes, offload) = held.get(number);
    key.ok_or(DropReason::Malformed)?
        .load(frame, bytes.len(), offload?, |head| bytes.read_once(head))
}

impl Packets {
    pub fn new() -> Self {
        Self {
            runs: Vec::with_capacity(MAX_RUNS as usize),
            free_runs: Vec::with_capacity(MAX_RUNS as usize),
            blocks: vec![0; BLOCKS * BLOCK].into(),
            free_blocks: (0..BLOCKS as u16).rev().collect(),
            places: Room::new([MAX_FRAMES / 4 * 3, MAX_FRAMES / 4]),
            block_room: Room::new([BLOCKS as u32 / 2; 2]),
        }
    }

    pub fn reserve_for(&mut self, ports: &[PortId]) {
        self.places.reserve_for(ports);
        self.block_room.reserve_for(ports);
    }

    #[inline]
    pub fn get(&mut self, id: RunId) -> &mut Run {
        &mut self.runs[id as usize]
    }

    #[inline]
    pub fn peek(&self, id: RunId) -> &Run {
        &self.runs[id as usize]
    }

    /// Starts a run with one frame. Its route and its queue are still to be filled in.
    #[inline]
    pub fn add(
        &mut self,
        now: Instant,
        place: Place,
        bytes: Spans,
        offload: Offload,
    ) -> Result<RunId, DropReason> {
        let id = self.allocate().ok_or(DropReason::NoMemory)?;
        let run = &mut self.runs[id as usize];
        (run.place, run.count, run.arrived) = (place, 1, now);
        (run.stage, run.progress) = (Stage::Admitted, Progress::default());
        let loaded = run.frame.load(bytes.len(), offload, |head| bytes.read_once(head));
        loaded.inspect_err(|_| self.free_runs.push(id)).map(|()| id)
    }

    /// A run, and what follows the head of its first frame. `held` is its ring's, if it is in one.
    #[inline]
    pub fn open<'a: 'p, 'p>(
        &'a mut self,
        id: RunId,
        held: Option<&'a Held>,
        pieces: &'p mut Pieces<'a>,
    ) -> (&'a mut Run, Spans<'p>) {
        let run = &mut self.runs[id as usize];
        if let (Place::Ring(ring), Some(held)) = (run.place, held) {
            return (run, body_of(held, ring.number));
        }
        let body = parked_body(run, &self.blocks, pieces);
        (run, body)
    }

    /// Shows some of a run's frames, each with its length. Of those that are lost, only the head of the
    /// first is left to stand for them.
    pub fn each_frame(
        &self,
        id: RunId,
        held: Option<&Held>,
        places: Range<u16>,
        mut show: impl FnMut(&Outgoing, usize),
    ) {
        let (mut run, mut latest) = (&self.runs[id as usize], &self.runs[id as usize].frame);
        for place in 0..places.end {
            let mut pieces = Pieces::new();
            let frame = match (run.place, held) {
                (Place::Ring(ring), Some(held)) => {
                    let (body, offload) = held.get(ring.number.wrapping_add(place.into()));
                    Outgoing { offload: offload.unwrap_or_default(), head: &[], body }
                }
                (Place::Parked { .. }, _) => {
                    latest = &run.frame;
                    Outgoing::of(latest, parked_body(run, &self.blocks, &mut pieces))
                }
                _ => Outgoing::of(latest, Spans::EMPTY),
            };
            if place >= places.start {
                show(&frame, if frame.head.is_empty() { frame.len() } else { latest.size() });
            }
            if let Place::Parked { next: Some(next), .. } = run.place {
                run = &self.runs[next as usize];
            }
        }
    }

    /// Goes on to a later frame of a run, which has more than `count`. Only in a ring can that be
    /// further than the next.
    pub fn advance(&mut self, id: RunId, count: u16, held: Option<&Held>) {
        self.free_blocks(id);
        let run = &mut self.runs[id as usize];
        (run.count, run.stage, run.progress) =
            (run.count - count, run.rest_stage, Progress::default());
        match (&mut run.place, held) {
            (Place::Ring(ring), Some(held)) => {
                ring.number = ring.number.wrapping_add(count.into());
                let (key, number) = (RunKey::of(&run.frame), ring.number);
                if let Err(reason) = load_next(key.as_ref(), &mut run.frame, held, number) {
                    run.place = Place::Lost(reason);
                }
            }
            (&mut Place::Parked { next: Some(next), .. }, _) => {
                let Ok([run, second]) = self.runs.get_disjoint_mut([id as usize, next as usize])
                else {
                    unreachable!("a parked frame does not follow itself")
                };
                (run.place, run.blocks) = (second.place, second.blocks.take());
                run.frame.clone_from(&second.frame);
                self.free_runs.push(next);
            }
            _ => run.place = Place::Lost(DropReason::NoMemory),
        }
    }

    /// Makes a run independent of its ring. The frames that there is no room for are lost.
    pub fn park(&mut self, id: RunId, held: &Held) {
        let Run { place: Place::Ring(InRing { number, .. }), count, line, ref frame, .. } =
            self.runs[id as usize]
        else {
            return;
        };
        let (key, mut last) = (RunKey::of(frame), id);
        self.copy_out(id, line, body_of(held, number));
        for number in (1..count).map(|index| number.wrapping_add(index.into())) {
            let Place::Parked { payer, .. } = self.runs[last as usize].place else { return };
            let Some(next) = self.allocate() else { return };
            self.runs[last as usize].place = Place::Parked { payer, next: Some(next) };
            match load_next(key.as_ref(), &mut self.runs[next as usize].frame, held, number) {
                Ok(()) => self.copy_out(next, payer, body_of(held, number)),
                Err(reason) => self.runs[next as usize].place = Place::Lost(reason),
            }
            last = next;
        }
    }

    /// Frees a run, with all the frames that are left of it.
    #[inline]
    pub fn remove(&mut self, id: RunId) {
        let mut run = Some(id);
        while let Some(id) = run {
            self.free_blocks(id);
            self.free_runs.push(id);
            run = if let Place::Parked { next, .. } = self.runs[id as usize].place {
                next
            } else {
                None
            };
        }
    }

    /// A new port has this number. The frames of the port that had it before go nowhere.
    pub fn disown(&mut self, port: PortId) {
        for Run { route, .. } in &mut self.runs {
            if route.ingress == port || route.target == Target::Port(port) {
                route.target = Target::Port(PortId::GONE);
            }
        }
    }

    /// Moves what follows the head of a run's first frame to blocks that a line pays for.
    pub fn copy_out(&mut self, id: RunId, payer: Line, body: Spans) {
        let (run, len) = (&mut self.runs[id as usize], body.len());
        let count = len.div_ceil(BLOCK);
        if count as u32 > self.block_room.left(payer) {
            run.place = Place::Lost(DropReason::NoMemory);
            return;
        }
        self.block_room.take(payer, count as u32);
        run.place = Place::Parked { payer, next: None };
        run.blocks.extend(self.free_blocks.drain(self.free_blocks.len() - count..));
        for (offset, &block) in (0..len).step_by(BLOCK).zip(&run.blocks) {
            body.read(
                offset,
                &mut self.blocks[usize::from(block) * BLOCK..][..BLOCK.min(len - offset)],
            );
        }
    }

    #[inline]
    fn free_blocks(&mut self, id: RunId) {
        let run = &mut self.runs[id as usize];
        if let (Place::Parked { payer, .. }, count @ 1..) = (run.place, run.blocks.len()) {
            self.block_room.give_back(payer, count as u32);
            self.free_blocks.extend(run.blocks.drain(..));
        }
    }

    /// The latest one freed is used first, so that few are ever touched and those stay in the cache.
    #[inline]
    fn allocate(&mut self) -> Option<RunId> {
        self.free_runs.pop().or_else(|| self.grow())
    }

    #[cold]
    fn grow(&mut self) -> Option<RunId> {
        let id = Some(self.runs.len() as u32).filter(|&id| id < MAX_RUNS)?;
        let (port, socket) = (PortId::UPLINK, Socket::Shared(SharedQueue::Forwarding));
        self.runs.push(Run {
            route: Route {
                ingress: port,
                target: Target::Flood,
                owner: port,
                socket,
                announce: false,
                sign: None,
            },
            place: Place::Lost(DropReason::NoMemory),
            line: Line::of_port(port),
            count: 0,
            arrived: Instant(0),
            queue: QueueId(0),
            class: Class::Ready,
            stage: Stage::Admitted,
            rest_stage: Stage::Admitted,
            progress: Progress::default(),
            frame: Frame::default(),
            blocks: ArrayVec::new(),
        });
        Some(id)
    }
}
