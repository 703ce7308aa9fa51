//! Keeps a listener's application from being given more connections than it can serve in time.
//!
//! A guest's kernel answers SYNs long after its application has fallen behind. So each connection
//! gets a ticket, and the application's first word on one shows that it has got that far. When many
//! lie beyond, only a few are allowed to. An application that is busy then serves as many as before,
//! and sooner. One that is only slow, or far from its clients, serves fewer, and is let be.

/// In microseconds.
const EPOCH: u32 = 100_000;
/// A limit is tried when so many connections, and so many epochs' worth, are waiting.
const LONG_QUEUE: (u32, u32) = (64, 2);
/// The limit is half an epoch's worth, and at least this.
const LEAST_LIMIT: u32 = 32;
/// In epochs: how long a limit that holds nothing back is kept, and a failed one remembered.
const LINGER: u16 = 10;
const MEMORY: u16 = 6000;

/// The connections that a listener's application has not got to.
#[derive(Clone, Copy, Default)]
pub struct AcceptQueue {
    /// Tickets wrap.
    issued: u32,
    reached: u32,
    epoch_start: u32,
    reached_at_start: u32,
    /// Tickets reached in an epoch, lately, and when the limit began.
    rate: u32,
    free_rate: u32,
    /// Zero for none.
    limit: u32,
    /// A length that has proved to be no sign of overload.
    tolerated: u32,
    /// Until the limit is lifted or, without one, until nothing is tolerated.
    epochs_left: u16,
    /// One goes in each epoch whatever the limit, since those that wait may never be spoken on.
    has_issued: bool,
}

impl AcceptQueue {
    /// Whether another connection may go.
    pub fn is_open(&mut self, now: u64) -> bool {
        let elapsed = (now as u32).wrapping_sub(self.epoch_start);
        if elapsed >= EPOCH {
            self.end_epoch(elapsed);
            self.epoch_start = now as u32;
        }
        let is_full = self.limit > 0 && self.len() >= self.limit;
        if is_full {
            self.epochs_left = LINGER;
        }
        !is_full || !self.has_issued
    }

    /// Notes that one has gone, and returns its ticket.
    pub fn issue(&mut self) -> u32 {
        (self.issued, self.has_issued) = (self.issued.wrapping_add(1), true);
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
        self.rate = self.rate.midpoint(progress);
        self.epochs_left = self.epochs_left.saturating_sub((elapsed / EPOCH) as u16);
        if self.limit == 0 {
            if self.epochs_left == 0 {
                self.tolerated = 0;
            }
            let long = LONG_QUEUE.0.max(LONG_QUEUE.1 * self.rate.max(progress)).max(self.tolerated);
            if progress > 0 && self.len() > long {
                (self.free_rate, self.tolerated) = (self.rate, 2 * self.len());
                (self.limit, self.epochs_left) = (LEAST_LIMIT.max(self.rate / 2), LINGER);
            }
        } else if self.epochs_left == 0
            || self.len() < self.limit / 2 && self.epochs_left < LINGER / 2
        {
            (self.limit, self.tolerated) = (0, 0);
        } else if 2 * self.rate <= self.free_rate && self.len() >= self.limit / 2 {
            (self.limit, self.epochs_left) = (0, MEMORY);
        } else {
            self.limit = self.limit.max(self.rate / 2);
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
                    waiting.push_back((queue.issue(), milli));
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
        for speaks in [1, 4] {
            let (taken, longest) = serve(1.0, 1, speaks);
            assert!(taken > 59_000 && longest < 100, "{taken} {longest}");
        }
    }

    #[test]
    fn a_slow_or_silent_application_with_time_to_spare_is_hardly_held_back() {
        for (latency, speaks) in [(1, 1), (150, 1), (400, 1), (2000, 1), (1, u32::MAX), (1, 1000)] {
            let taken = serve(0.0, latency, speaks).0 + 2 * latency as u32;
            assert!(taken > 114_000, "{taken} at {latency} ms");
        }
    }
}
