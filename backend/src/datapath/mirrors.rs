//! Sends the copies that [taps](super::taps) have made to their mirror ports, as finished frames.
//!
//! That is done only in turns that have no other work, so a busy PPE leaves copies out and delays nobody.

use tcps_stack::{DropReason, Frame, HEAD_LEN, Micros, Offload, PortId};

use super::output::Output;
use super::taps::Copies;
use super::tx::{Batch, STALL_TIMEOUT};
use crate::config::MAX_MIRRORS;
use crate::dev::queue::Outgoing;
use crate::dev::span::{Span, Spans};

/// The frames that one turn sends to each mirror.
const BATCH: u32 = 16;
/// How long a copy waits for room in its port.
const COPY_TIMEOUT: Micros = 10 * STALL_TIMEOUT;

pub struct Mirror {
    port: PortId,
    copies: Copies,
    /// Those of the oldest copy that are sent.
    pieces: usize,
}

impl Mirror {
    pub fn new(port: PortId, copies: Copies) -> Self {
        Self { port, copies, pieces: 0 }
    }

    /// Returns whether it has got anywhere.
    fn serve(&mut self, output: &mut Output) -> bool {
        let (Self { port, copies, pieces }, mut left) = (self, BATCH);
        let Output { now, tx, stats, segmenter, .. } = output;
        let (to, frame) = (*port, &mut Frame::default());
        let mut send = |since, offload: Offload, bytes: Spans| {
            if frame.load(bytes.len(), offload, |head| bytes.read_once(head)).is_err() {
                return true;
            }
            while left > 0
                && let Some(piece) = segmenter.piece(frame, &bytes.skip(HEAD_LEN), *pieces)
            {
                let (head, body) = piece.split_at(piece.len().min(HEAD_LEN));
                let frames =
                    &[Outgoing { offload: Offload::NONE, head, body: Span::from(body).into() }];
                if tx.send(*now, Batch { source: to, to, tag: 0, gap: 0, frames }, stats).is_err() {
                    if *now < since + COPY_TIMEOUT {
                        return false;
                    }
                    stats.on_dropped(*now, to, DropReason::RingFull, &frames[0]);
                    left -= 1;
                    *pieces = 0;
                    return true;
                }
                left -= 1;
                *pieces += 1;
            }
            if left > 0 {
                *pieces = 0;
            }
            left > 0
        };
        while copies.take(|label, offload, bytes| send(label.time, offload, bytes)) {}
        left < BATCH
    }
}

pub struct Mirrors(Vec<Mirror>);

impl Mirrors {
    pub fn new() -> Self {
        Self(Vec::with_capacity(MAX_MIRRORS))
    }

    /// There is room for as many as there can be taps.
    pub fn add(&mut self, mirror: Mirror) {
        self.0.push(mirror);
    }

    pub fn remove(&mut self, port: PortId) -> Option<Mirror> {
        Some(self.0.remove(self.0.iter().position(|it| it.port == port)?))
    }

    #[inline]
    pub fn have_copies(&self) -> bool {
        self.0.iter().any(|it| !it.copies.is_empty())
    }

    /// Returns whether any has got anywhere. Each port pays for its own.
    #[cold]
    pub fn serve(&mut self, output: &mut Output) -> bool {
        let mut has_worked = false;
        for mirror in &mut self.0 {
            if mirror.serve(output) {
                output.meter.lap.add(mirror.port, 1);
                has_worked = true;
            }
        }
        has_worked
    }
}
