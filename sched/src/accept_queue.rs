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
/// In epochs: the longest probe, of any application and of one that has been quick.
const PROBE: [u32; 2] = [8, 30];
/// In epochs: the longest limit, how long a limit that holds nothing back is kept, and how long
/// its outcome is remembered unless the application is quick.
const HOLD: u32 = 300;
const LINGER: u32 = 10;
const MEMORY: u32 = 6000;

#[derive(Clone, Copy, Default)]
enum Phase {
    #[default]
    Free,
    /// With the ticket that is being timed and its time, once the queue has drained.
    Probe(Option<(u32, u32)>),
    /// With the time that that ticket took, and the least that the limit may shrink to.
    Hold(u32, u32),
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
    issued_at_start: u32,
    reached_at_start: u32,
    /// Tickets reached in an epoch: in the last before a probe, and lately during a hold.
    rate: u32,
    /// The length over the last seconds, and one that has proved to be no sign of overload.
    usual: f32,
    tolerated: u32,
    limit: u32,
    /// It has answered within an epoch, since the last probe that was in vain.
    has_been_quick: bool,
}

impl AcceptQueue {
    /// Whether another connection may go.
    pub fn is_open(&mut self, now: u64) -> bool {
        let now = now as u32;
        if let Phase::Probe(Some((ticket, since))) = self.phase
            && self.issued.wrapping_sub(ticket) >= self.len()
        {
            let time = now.wrapping_sub(since);
            self.limit = LEAST_LIMIT.max(self.twice_the_worth_of(time));
            // An application that slows down may only be waiting for something else.
            let hold = Phase::Hold(time, LEAST_LIMIT.max(self.limit / 4));
            (self.phase, self.age, self.tolerated) = (hold, 0, self.limit);
        }
        if now.wrapping_sub(self.epoch_start) >= EPOCH {
            let start = std::mem::replace(&mut self.epoch_start, now);
            self.end_epoch(now.wrapping_sub(start));
        }
        let is_full = !matches!(self.phase, Phase::Free) && self.len() >= self.limit;
        self.calm *= u32::from(!is_full);
        // One goes in each epoch whatever the limit, since those that wait may never be spoken on.
        !is_full || self.issued == self.issued_at_start
    }

    /// Notes that one has gone, and returns its ticket.
    pub fn issue(&mut self, now: u64) -> u32 {
        self.issued = self.issued.wrapping_add(1);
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

    fn twice_the_worth_of(&self, time: u32) -> u32 {
        (2 * u64::from(self.rate) * u64::from(time) / u64::from(EPOCH)) as u32
    }

    fn end_epoch(&mut self, elapsed: u32) {
        let progress = self.reached.wrapping_sub(self.reached_at_start);
        let progress = (u64::from(progress) * u64::from(EPOCH) / u64::from(elapsed)) as u32;
        let is_quick =
            elapsed < 2 * EPOCH && self.len() < self.issued.wrapping_sub(self.issued_at_start);
        self.has_been_quick |= is_quick;
        (self.issued_at_start, self.reached_at_start) = (self.issued, self.reached);
        [self.age, self.calm] =
            [self.age, self.calm].map(|count| count.saturating_add(elapsed / EPOCH));
        match self.phase {
            Phase::Free => {
                self.tolerated *= u32::from(self.age < MEMORY && !is_quick);
                // The first epoch with any progress shows only a part of the rate.
                let is_known = std::mem::replace(&mut self.rate, progress) > 0 && progress > 0;
                let long = LONG_QUEUE.0.max(LONG_QUEUE.1 * progress).max((1.5 * self.usual) as u32);
                if is_known && self.len() > long.max(self.tolerated) {
                    self.probe();
                }
                // Until then, the length is the application's delay at the load that it has.
                self.usual += (self.len() as f32 - self.usual) / if is_known { 50.0 } else { 1.0 };
            }
            Phase::Probe(_) if self.age < PROBE[usize::from(self.has_been_quick)] => {}
            Phase::Probe(_) => {
                (self.phase, self.age, self.rate, self.has_been_quick) = (Phase::Free, 0, 0, false)
            }
            Phase::Hold(..) if self.calm >= LINGER => {
                (self.phase, self.age, self.usual) = (Phase::Free, 0, 0.0)
            }
            Phase::Hold(..) if self.age >= HOLD => self.probe(),
            // Until then, progress shows what the probe has let in.
            Phase::Hold(time, _) if self.age <= 1 + time / EPOCH => {}
            Phase::Hold(time, least) => {
                self.rate = self.rate.midpoint(self.rate.midpoint(progress));
                self.limit = least.max(self.rate).max(self.twice_the_worth_of(time));
            }
        }
    }

    fn probe(&mut self) {
        (self.phase, self.age, self.calm) = (Phase::Probe(None), 0, 0);
        self.limit = LEAST_LIMIT.max(self.rate / 2);
        self.tolerated = self.len().saturating_mul(2);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::collections::VecDeque;

    /// Two connections are offered in each millisecond of a minute. The application takes one in
    /// every `interval` (which depends on the time), no sooner than `latency` after its SYN, and
    /// speaks on one in `speaks`. Returns how many it took, and the longest wait after `since`.
    fn serve(interval: impl Fn(u64) -> f64, latency: u64, speaks: u32, since: u64) -> (u32, u64) {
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
                && let Some((ticket, came)) = waiting.pop_front_if(|next| next.1 + latency <= milli)
            {
                (taken, busy_until) = (taken + 1, busy_until + interval(milli));
                longest = if milli > since { longest.max(milli - came) } else { 0 };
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
            let (taken, longest) = serve(|_| 1.0, latency, speaks, 5000);
            assert!(taken > 59_000 && longest < 500, "{taken} {longest} at {latency} ms");
        }
    }

    #[test]
    fn an_application_that_is_offered_ten_times_what_it_can_serve_is_protected_too() {
        let (taken, longest) = serve(|_| 5.0, 1, 1, 20_000);
        assert!(taken > 11_800 && longest < 500, "{taken} {longest}");
    }

    #[test]
    fn the_limit_follows_a_busy_application_that_slows_down() {
        let longest = serve(|milli| if milli < 15_000 { 0.6 } else { 6.0 }, 1, 1, 20_000).1;
        assert!(longest < 600, "{longest}");
    }

    #[test]
    fn a_probe_that_a_stall_has_spoilt_is_forgotten_once_the_application_is_quick() {
        let interval = |milli| match milli {
            2000..2300 | 12_000.. => 1.0,
            2300..7000 => 100.0,
            _ => 0.0,
        };
        let longest = serve(interval, 1, 1, 20_000).1;
        assert!(longest < 500, "{longest}");
    }

    #[test]
    fn a_slow_or_silent_application_with_time_to_spare_is_hardly_held_back() {
        let slow = [1, 60, 80, 150, 250, 400, 2000, 20_000].map(|latency| (latency, 1));
        for (latency, speaks) in slow.into_iter().chain([(1, u32::MAX), (1, 1000)]) {
            let taken = serve(|_| 0.0, latency, speaks, 5000).0 + 2 * latency as u32;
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
