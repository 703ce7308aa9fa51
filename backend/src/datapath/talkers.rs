//! Who talks: the rates of each guest's busiest flows, of any protocol and in any mode.
//!
//! Only a few frames are looked at. A guest's bytes are counted down, in each direction, from a random
//! number. The frame that reaches zero stands for all bytes since the last such sample. The numbers grow
//! and shrink so that samples stay some milliseconds apart, and a quiet guest has each frame counted.

use arrayvec::ArrayVec;
use tcps_stack::{Direction, Ends, HEAD_LEN, Instant, MAX_PORTS, Micros, PortId, ends_of};

use crate::dev::queue::Outgoing;

/// The flows that are kept for each guest. The slowest makes room for a new one.
pub const MAX_TALKERS: usize = 32;
/// The least and the most time between two samples of a busy guest.
const SPACING: (Micros, Micros) = (5_000, 20_000);
/// A guest without a sample in this time has become quiet.
const QUIET_TIME: Micros = 200_000;
/// Bytes are summed by periods. A rate is that of the current one and the one before.
const PERIOD: u64 = 1_000_000;
/// How long a flow is listed after its last sample.
const LINGER: Micros = 5_000_000;

#[derive(Clone, Copy, Default)]
struct Sampler {
    /// The bytes until the next sample, what that was at first, and the bound on it.
    left: i64,
    start: i64,
    most: i64,
    sampled_at: Instant,
}

#[derive(Clone, Copy)]
struct Entry {
    ends: Ends,
    first: Instant,
    latest: Instant,
    /// In the period of the latest sample and in the one before, by direction.
    bytes: [[u64; 2]; 2],
}

#[derive(Clone, Copy)]
pub struct Talker {
    pub port: PortId,
    pub ends: Ends,
    /// In a second, by direction.
    pub bits: [u64; 2],
}

pub struct Talkers {
    samplers: Box<[[Sampler; 2]; MAX_PORTS]>,
    entries: Vec<ArrayVec<Entry, MAX_TALKERS>>,
    next_check: Instant,
    random: u32,
}

impl Entry {
    /// Its bytes in the period that it is `now`, and in the one before.
    fn recent(&self, now: Instant) -> [[u64; 2]; 2] {
        match now.0 / PERIOD - self.latest.0 / PERIOD {
            0 => self.bytes,
            1 => [[0; 2], self.bytes[0]],
            _ => [[0; 2]; 2],
        }
    }

    fn bits(&self, now: Instant) -> [u64; 2] {
        let [current, before] = self.recent(now);
        let micros = (now.0 - self.first.0).clamp(QUIET_TIME.into(), PERIOD + now.0 % PERIOD);
        [0, 1].map(|way| (8e6 * (current[way] + before[way]) as f64 / micros as f64) as u64)
    }
}

impl Talkers {
    pub fn new() -> Self {
        Self {
            samplers: Box::new([[Sampler::default(); 2]; MAX_PORTS]),
            entries: (0..MAX_PORTS).map(|_| ArrayVec::new()).collect(),
            next_check: Instant(0),
            random: 1,
        }
    }

    /// Notes frames of so many `bytes` to or from a guest. Their other end may be a `neighbour`.
    #[inline]
    pub fn on_frames(
        &mut self,
        now: Instant,
        (guest, way): (PortId, Direction),
        (frames, bytes): (&[Outgoing], usize),
        neighbour: impl FnOnce() -> Option<PortId>,
    ) {
        let sampler = &mut self.samplers[guest.index()][way as usize];
        sampler.left -= bytes as i64;
        if sampler.left < 0 {
            sampler.left += bytes as i64;
            self.sample(now, (guest, way), frames, neighbour());
        }
    }

    /// Has each frame of the guests that have become quiet looked at again.
    #[inline]
    pub fn check_quiet(&mut self, now: Instant) {
        if now >= self.next_check {
            self.next_check = now + QUIET_TIME;
            let samplers = self.samplers.as_flattened_mut().iter_mut();
            samplers
                .filter(|it| now >= it.sampled_at + QUIET_TIME)
                .for_each(|it| *it = Sampler::default());
        }
    }

    pub fn forget(&mut self, port: PortId) {
        self.entries[port.index()].clear();
    }

    pub fn list(&self, now: Instant) -> impl Iterator<Item = Talker> {
        (0..=u8::MAX).map(PortId).zip(&self.entries).flat_map(move |(port, entries)| {
            let recent = entries.iter().filter(move |it| now < it.latest + LINGER);
            recent.map(move |it| Talker { port, ends: it.ends, bits: it.bits(now) })
        })
    }

    #[cold]
    fn sample(
        &mut self,
        now: Instant,
        (guest, way): (PortId, Direction),
        frames: &[Outgoing],
        neighbour: Option<PortId>,
    ) {
        for frame in frames {
            let sampler = &mut self.samplers[guest.index()][way as usize];
            sampler.left -= frame.len() as i64;
            if sampler.left >= 0 {
                continue;
            }
            let bytes = (sampler.start - sampler.left) as u64;
            let most = match now.since(sampler.sampled_at) {
                time if time < SPACING.0 => 2 * (sampler.most + frame.len() as i64),
                time if time > SPACING.1 => sampler.most / 4,
                _ => sampler.most,
            };
            // Any sequence will do that no traffic keeps in step with.
            self.random = self.random.wrapping_mul(0x9e37_79b1).wrapping_add(1);
            let start = most * i64::from(self.random >> 24) / 256;
            *sampler = Sampler { left: start, start, most, sampled_at: now };

            let head = &mut [0; HEAD_LEN][..frame.len().min(HEAD_LEN)];
            let (own, rest) = head.split_at_mut(frame.head.len().min(HEAD_LEN));
            own.copy_from_slice(&frame.head[..own.len()]);
            frame.body.read_once(rest);
            for (port, way) in [(guest, way)].into_iter().chain(neighbour.map(|it| (it, !way))) {
                if let Some(ends) = ends_of(head, way) {
                    self.entry(now, port, ends).bytes[0][way as usize] += bytes;
                }
            }
        }
    }

    fn entry(&mut self, now: Instant, port: PortId, ends: Ends) -> &mut Entry {
        let entries = &mut self.entries[port.index()];
        let place = entries.iter().position(|it| it.ends == ends).unwrap_or_else(|| {
            if entries.is_full() {
                let weight =
                    |at: &usize| entries[*at].recent(now).as_flattened().iter().sum::<u64>();
                entries.swap_remove((0..MAX_TALKERS).min_by_key(weight).unwrap_or(0));
            }
            entries.push(Entry { ends, first: now, latest: now, bytes: [[0; 2]; 2] });
            entries.len() - 1
        });
        let entry = &mut entries[place];
        entry.bytes = entry.recent(now);
        entry.latest = now;
        if entry.bytes == [[0; 2]; 2] {
            entry.first = now;
        }
        entry
    }
}
