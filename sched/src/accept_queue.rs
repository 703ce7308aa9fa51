//! Keeps a listener's application from being given more connections than it can serve in time.
//!
//! A guest's kernel answers SYNs long after its application has fallen behind. So each connection
//! gets a ticket, and the application's first word on one shows that it has got that far. When many
//! more than usual lie beyond, a probe lets them drain, and times one connection. From then on, only
//! twice that time's worth may wait. For an application that is busy, that is few. For one that is
//! only slow, or far from its clients, it is no limit at all.

/// In microseconds.
const EPOCH: u32 = 100_000;
/// A probe begins when so many connections, and so many epochs' worth, are waiting.
const LONG_QUEUE: (u32, u32) = (64, 2);
/// During a probe, the limit is half an epoch's worth. No limit is below this.
const LEAST_LIMIT: u32 = 16;
/// In epochs: the longest probe, the longest limit, how long a limit that holds nothing back is
/// kept, and how long its outcome is remembered.
const PROBE: u32 = 8;
const HOLD: u32 = 300;
const LINGER: u32 = 10;
const MEMORY: u32 = 6000;

#[derive(Clone, Copy, Default)]
enum Phase {
    #[default]
    Free,
    /// With the ticket that is being timed and its time, once the queue has drained.
    Probe(Option<(u32, u32)>),
    Hold,
}

/// The connections that a listener's application has not got to.
#[derive(Clone, Copy, Default)]
pub struct AcceptQueue {
    phase: Phase,
    /// Epochs since the phase began, and since a connection was held back.
    age: u32,
    calm: u32,
    epoch_start: u32,
    /// Tickets wrap.
    issued: u32,
    reached: u32,
    reached_at_start: u32,
    /// Tickets reached in the last epoch before any probe.
    rate: u32,
    /// The length over the last seconds, and one that has proved to be no sign of overload.
    usual: f32,
    tolerated: u32,
    limit: u32,
    /// One goes in each epoch whatever the limit, since those that wait may never be spoken on.
    has_issued: bool,
}

impl AcceptQueue {
    /// Whether another connection may go.
    pub fn is_open(&mut self, now: u64) -> bool {
        let now = now as u32;
        if let Phase::Probe(Some((ticket, since))) = self.phase
            && self.issued.wrapping_sub(ticket) >= self.len()
        {
            let worth =
                u64::from(self.rate) * u64::from(now.wrapping_sub(since)) / u64::from(EPOCH);
            self.limit = LEAST_LIMIT.max(2 * worth as u32);
            (self.phase, self.age, self.tolerated) = (Phase::Hold, 0, self.limit);
        }
        if now.wrapping_sub(self.epoch_start) >= EPOCH {
            let start = std::mem::replace(&mut self.epoch_start, now);
            self.end_epoch(now.wrapping_sub(start));
        }
        let is_full = !matches!(self.phase, Phase::Free) && self.len() >= self.limit;
        self.calm *= u32::from(!is_full);
        !is_full || !self.has_issued
    }

    /// Notes that one has gone, and returns its ticket.
    pub fn issue(&mut self, now: u64) -> u32 {
        (self.issued, self.has_issued) = (self.issued.wrapping_add(1), true);
        if matches!(self.phase, Phase::Probe(None)) && self.len() <= self.limit {
            self.phase = Phase::Probe(Some((self.issued, now as u32)));
        }
        self.issued
    }

    /// Notes the application's first data, or its close, on a connection.
    pub fn on_reply(&mut self, ticket: u32) {
        if self.issued.wrapping_sub(ticket) < self.len() {
            self.reached = ticket;
        }
    }

    fn len(&self) -> u32 {
        self.issued.wrapping_sub(self.reached)
    }

    fn end_epoch(&mut self, elapsed: u32) {
        let progress = self.reached.wrapping_sub(self.reached_at_start);
        let progress = (u64::from(progress) * u64::from(EPOCH) / u64::from(elapsed)) as u32;
        (self.reached_at_start, self.has_issued) = (self.reached, false);
        [self.age, self.calm] =
            [self.age, self.calm].map(|count| count.saturating_add(elapsed / EPOCH));
        match self.phase {
            Phase::Free => {
                self.tolerated *= u32::from(self.age < MEMORY);
                // The first epoch with any progress shows only a part of the rate.
                let is_known = std::mem::replace(&mut self.rate, progress) > 0 && progress > 0;
                let long = LONG_QUEUE.0.max(LONG_QUEUE.1 * progress).max((1.5 * self.usual) as u32);
                if is_known && self.len() > long.max(self.tolerated) {
                    (self.phase, self.age, self.calm) = (Phase::Probe(None), 0, 0);
                    (self.limit, self.tolerated) =
                        (LEAST_LIMIT.max(progress / 2), self.len().saturating_mul(2));
                }
                // Until then, the length is the application's delay at the load that it has.
                self.usual += (self.len() as f32 - self.usual) / if is_known { 50.0 } else { 1.0 };
            }
            Phase::Probe(_) if self.age < PROBE => {}
            Phase::Hold if self.age < HOLD && self.calm < LINGER => {
                self.limit = self.limit.max(progress)
            }
            Phase::Probe(_) => (self.phase, self.age, self.rate) = (Phase::Free, 0, 0),
            Phase::Hold => (self.phase, self.age, self.usual) = (Phase::Free, 0, 0.0),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::VecDeque;

    /// Two connections are offered in each millisecond of a minute. The application takes one in
    /// every `interval`, no sooner than `latency` after its SYN, and speaks on one in `speaks`.
    /// Returns how many it took, and the longest wait after the first five seconds.
    fn serve(interval: f64, latency: u64, speaks: u32) -> (u32, u64) {
        let (mut queue, mut waiting) = (AcceptQueue::default(), VecDeque::new());
        let (mut taken, mut longest, mut busy_until) = (0, 0, 0.0);
        for milli in 0..60_000 {
            for _ in 0..2 {
                if queue.is_open(1000 * milli) {
                    waiting.push_back((queue.issue(1000 * milli), milli));
                }
            }
            busy_until = f64::max(busy_until, milli as f64);
            while busy_until < (milli + 1) as f64
                && let Some((ticket, since)) =
                    waiting.pop_front_if(|next| next.1 + latency <= milli)
            {
                (taken, busy_until) = (taken + 1, busy_until + interval);
                longest = if milli > 5000 { longest.max(milli - since) } else { 0 };
                if taken % speaks == 0 {
                    queue.on_reply(ticket);
                }
            }
        }
        (taken, longest)
    }

    #[test]
    fn a_busy_application_serves_as_many_and_sooner() {
        for (latency, speaks) in [(1, 1), (1, 4), (80, 1)] {
            let (taken, longest) = serve(1.0, latency, speaks);
            assert!(taken > 59_000 && longest < 500, "{taken} {longest} at {latency} ms");
        }
    }

    #[test]
    fn a_slow_or_silent_application_with_time_to_spare_is_hardly_held_back() {
        let slow = [1, 60, 80, 150, 250, 400, 2000, 20_000].map(|latency| (latency, 1));
        for (latency, speaks) in slow.into_iter().chain([(1, u32::MAX), (1, 1000)]) {
            let taken = serve(0.0, latency, speaks).0 + 2 * latency as u32;
            assert!(taken > 118_000, "{taken} at {latency} ms");
        }
    }

    #[test]
    fn a_slow_application_whose_load_jumps_is_probed_once() {
        for latency in [250, 400, 2000] {
            let (mut queue, mut waiting, mut refused) =
                (AcceptQueue::default(), VecDeque::new(), 0);
            for milli in (0..60_000).filter(|milli| milli % 2 == 0 || *milli > 10_000) {
                match queue.is_open(1000 * milli) {
                    true => waiting.push_back((queue.issue(1000 * milli), milli)),
                    false => refused += 1,
                }
                while let Some((ticket, _)) = waiting.pop_front_if(|next| next.1 + latency <= milli)
                {
                    queue.on_reply(ticket);
                }
            }
            assert!(refused < 1000, "{refused} at {latency} ms");
        }
    }
}
