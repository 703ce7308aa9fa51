//! Who pays for a turn's time.
//!
//! A turn is timed in *laps*: a ring's burst, one port's queues, a flush. The stages note for whom they
//! work, and each lap's time is shared among those ports.
//!
//! The scheduler makes a port's queues wait for what it has used. But a ring can cost time without
//! filling a queue. So while ports compete, one that has had more than its share also has its rings *barred*
//! until the others have caught up.

use tcps_stack::{MAX_PORTS, PortId};

use super::queues::Queues;
use super::stats::Stats;

/// In nanoseconds: how far a port may be ahead without a bar, and the most that it can owe. The
/// PPE's thread can lose its CPU in any lap.
const GRACE: u32 = 16_000;
const MOST_DEBT: u32 = 256_000;
/// Those, and the scheduler's quanta, suit full turns of about this length. Where turns are longer, as on
/// a slow machine, a port's time counts for that much less.
const USUAL_TURN: u32 = 32_000;

/// A sum for each port, with a list of the ports that have one.
pub struct Tally {
    sums: [u32; MAX_PORTS],
    ports: Vec<PortId>,
}

impl Tally {
    fn new() -> Self {
        Self { sums: [0; MAX_PORTS], ports: Vec::with_capacity(MAX_PORTS) }
    }

    #[inline]
    pub fn add(&mut self, port: PortId, amount: u32) {
        let sum = &mut self.sums[port.index()];
        if *sum == 0 {
            self.ports.push(port);
        }
        *sum = sum.saturating_add(amount.max(1));
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.ports.is_empty()
    }

    #[inline]
    fn drain(&mut self, mut each: impl FnMut(PortId, u32)) {
        while let Some(port) = self.ports.pop() {
            each(port, std::mem::take(&mut self.sums[port.index()]));
        }
    }

    /// Empties it, and adds to `spent` each port's part of a time.
    #[inline]
    fn share_out(&mut self, nanos: u32, spent: &mut Self) {
        if let [_] = self.ports[..] {
            return self.drain(|port, _| spent.add(port, nanos));
        }
        let total: u64 = self.ports.iter().map(|port| u64::from(self.sums[port.index()])).sum();
        self.drain(|port, units| {
            spent.add(port, (u64::from(nanos) * u64::from(units) / total) as u32)
        });
    }
}

pub struct Meter {
    /// When the lap began.
    since: u64,
    /// In units of any kind: the work of this lap, what has been served in this turn, and what has been
    /// sent to uplinks, whose flush is most of its cost.
    pub lap: Tally,
    pub served: Tally,
    pub unflushed: Tally,
    /// This turn's nanoseconds, and those of them that no one port has caused.
    spent: Tally,
    common: u32,
    weights: [u32; MAX_PORTS],
    /// The ports whose own rings have cost time in this turn.
    liable: Tally,
    debts: Tally,
    /// The length of a full turn, of late. It is at least [`USUAL_TURN`].
    full_turn: u32,
}

impl Meter {
    pub fn new() -> Self {
        Self {
            since: 0,
            lap: Tally::new(),
            served: Tally::new(),
            unflushed: Tally::new(),
            spent: Tally::new(),
            common: 0,
            weights: [1; MAX_PORTS],
            liable: Tally::new(),
            debts: Tally::new(),
            full_turn: USUAL_TURN,
        }
    }

    pub fn set_weight(&mut self, port: PortId, weight: u32) {
        self.weights[port.index()] = weight.max(1);
    }

    #[inline]
    pub fn begin_turn(&mut self, now: u64) {
        (self.since, self.common) = (now, 0);
    }

    #[inline]
    pub fn lap_start(&self) -> u64 {
        self.since
    }

    #[inline]
    pub fn end_lap(&mut self, now: u64) {
        let nanos = self.elapsed(now);
        match self.lap.is_empty() {
            true => self.common = self.common.saturating_add(nanos),
            false => self.lap.share_out(nanos, &mut self.spent),
        }
    }

    /// Ends a lap whose cost is that of one port's ring, whoever's frames went into it. Returns its length.
    pub fn end_lap_for(&mut self, now: u64, port: PortId) -> u64 {
        let length = now - self.since;
        self.lap.drain(|_, _| {});
        self.lap.add(port, 1);
        self.hold_liable(port);
        self.end_lap(now);
        length
    }

    #[inline]
    pub fn hold_liable(&mut self, port: PortId) {
        self.liable.add(port, 1);
    }

    #[inline]
    pub fn is_barred(&self, port: PortId) -> bool {
        self.debts.sums[port.index()] > GRACE
    }

    /// Ends the last lap, which is the uplinks' flush, and charges each port for what it has used.
    /// Ports compete only if the turn has left work waiting, which `is_full` says.
    #[inline]
    pub fn end_turn(&mut self, now: u64, is_full: bool, queues: &mut Queues, stats: &mut Stats) {
        if [&self.spent, &self.unflushed, &self.debts].iter().all(|it| it.is_empty()) {
            return;
        }
        self.unflushed.drain(|port, units| self.lap.add(port, units));
        self.end_lap(now);
        match is_full {
            true => self.update_debts(queues),
            false => self.forgive(),
        }
        if self.served.is_empty() {
            self.spent.ports.iter().for_each(|&port| self.served.add(port, 1));
        }
        self.served.share_out(self.common, &mut self.spent);
        self.spent.drain(|port, nanos| {
            queues.charge_time(port, nanos / (self.full_turn / USUAL_TURN));
            stats.ports[port.index()].nanos += u64::from(nanos);
        });
    }

    /// Nobody is waiting, so nobody is ahead.
    #[inline]
    fn forgive(&mut self) {
        self.liable.drain(|_, _| {});
        self.debts.drain(|_, _| {});
    }

    /// Each port earns its weight's share of the turn.
    fn update_debts(&mut self, queues: &Queues) {
        let Self { spent, weights, debts, .. } = self;
        let nanos: u64 = spent.ports.iter().map(|port| u64::from(spent.sums[port.index()])).sum();
        let sample = nanos.clamp(USUAL_TURN.into(), 4 * u64::from(self.full_turn));
        self.full_turn =
            ((15 * u64::from(self.full_turn) + sample) / 16).try_into().unwrap_or(u32::MAX);
        let slowness = self.full_turn / USUAL_TURN;
        self.liable.drain(|port, _| debts.add(port, spent.sums[port.index()] / slowness));
        let nanos = nanos / u64::from(slowness);
        let all =
            queues.competing_weight(debts.ports.iter().map(|&port| (port, weights[port.index()])));
        debts.ports.retain(|port| {
            let earned = (nanos * u64::from(weights[port.index()])).div_ceil(all.max(1));
            let debt = &mut debts.sums[port.index()];
            *debt = u64::from(*debt).saturating_sub(earned).min(MOST_DEBT.into()) as u32;
            *debt > 0
        });
    }

    #[inline]
    fn elapsed(&mut self, now: u64) -> u32 {
        (now - std::mem::replace(&mut self.since, now)).try_into().unwrap_or(u32::MAX)
    }
}
