//! When a new connection is let through. Times are in microseconds.
//!
//! A listener's [`Window`] keeps pace with the answers of the guest's kernel, as its
//! [`AcceptQueue`](crate::AcceptQueue) does with the application's. A guest's [`Guard`] leaves new
//! connections a small share while they are seen to slow established ones down.

/// SYNs that one listener may have unanswered, and how long a missing answer is waited for.
const WINDOW: u32 = 16;
const ANSWER_TIME: u32 = 20_000;

/// Rates are counted over this time.
const EPOCH: u64 = 50_000;
/// While it guards, one connection is let through for this many frames of established ones, and
/// this many in each epoch anyway.
const PRICE: u32 = 128;
const LEAST: u32 = 3;
/// In epochs: a trial of holding back, and then the hold, if the trial has shown a gain.
const TRIAL: u32 = 4;
const HOLD: u32 = 100;
/// In epochs: the look at how things go without a hold, and the most after trials that were in vain.
const LOOK: u32 = 3;
const LONGEST_LOOK: u32 = 1200;

const IGNORED_RUNS: u32 = 8;
const MOST_SLACK: u32 = 1024;

/// The SYNs that a listener has not answered.
#[derive(Clone, Copy, Default)]
pub struct Window {
    unanswered: u32,
    /// Since when an answer has been awaited.
    since: u32,
    /// Since when the guest has been at work on the oldest.
    busy_since: u32,
    /// Room for those that the guest is expected to ignore.
    slack: u32,
}

impl Window {
    /// Whether another may go.
    pub fn is_open(&mut self, now: u64) -> bool {
        if (now as u32).wrapping_sub(self.since) >= ANSWER_TIME {
            self.unanswered = 0;
        }
        self.unanswered < WINDOW + self.slack
    }

    /// Notes how many SYNs the guest has ignored between two answers. A firewall does that, so the
    /// window makes room for several times as many, and forgets them over some hundred answers.
    pub fn on_ignored(&mut self, count: u32) {
        let fading = self.slack - self.slack.div_ceil(64);
        self.slack = fading.max(count.saturating_mul(IGNORED_RUNS)).min(MOST_SLACK);
    }

    /// Notes that one has gone.
    pub fn on_admitted(&mut self, now: u64) {
        if self.unanswered == 0 {
            (self.since, self.busy_since) = (now as u32, now as u32);
        }
        self.unanswered += 1;
    }

    /// Notes a SYN-ACK or a refusal.
    pub fn on_answer(&mut self) {
        self.unanswered = self.unanswered.saturating_sub(1);
    }

    /// Notes the answer to a SYN after which `later` more have gone. A guest takes SYNs in order, so it
    /// has ignored any earlier one that is still unanswered. Returns the time that this one took it.
    pub fn on_answer_before(&mut self, now: u64, later: u32) -> u32 {
        let time = (now as u32).wrapping_sub(std::mem::replace(&mut self.busy_since, now as u32));
        let was_waiting = self.unanswered > 0;
        self.since = now as u32;
        self.unanswered = self.unanswered.saturating_sub(1).min(later);
        if was_waiting { time.min(ANSWER_TIME) } else { 0 }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    Look,
    Trial,
    Hold,
}

/// Protects one guest's established connections.
///
/// A guest's load cannot be seen from outside, so it is found by experiment. When new connections
/// take more than their share, they are held to it for a moment. Only if the established ones then
/// speed up does the hold go on. A guest with time to spare so loses a moment now and then,
/// unless its guard is [for busy guests](Self::for_busy_guests).
#[derive(Clone, Copy)]
pub struct Guard {
    phase: Phase,
    epoch_end: u64,
    /// In this epoch.
    frames: u32,
    admitted: u32,
    held_back: bool,
    busy: u32,
    /// How much of an epoch the guest must have spent on SYNs for a trial to begin.
    least_busy: u32,
    /// Epochs of this phase that have ended, and established frames in them, but for the first.
    epochs: u32,
    phase_frames: u64,
    /// Established frames in an epoch, lately, while nothing was held back.
    free_rate: u64,
    look: u32,
}

impl Default for Guard {
    fn default() -> Self {
        Self {
            phase: Phase::Look,
            epoch_end: 0,
            frames: 0,
            admitted: 0,
            held_back: false,
            busy: 0,
            least_busy: 0,
            epochs: 0,
            phase_frames: 0,
            free_rate: 0,
            look: LOOK,
        }
    }
}

impl Guard {
    /// One that tries nothing on a guest that keeps up: one that has a SYN to answer for less than half of the time.
    pub fn for_busy_guests() -> Self {
        Self { least_busy: EPOCH as u32 / 2, ..Self::default() }
    }

    /// Notes the time that the guest took to answer a SYN.
    pub fn on_busy(&mut self, time: u32) {
        self.busy = self.busy.saturating_add(time);
    }

    /// Notes a frame that the guest sent on an established connection.
    #[inline]
    pub fn on_established(&mut self) {
        self.frames = self.frames.saturating_add(1);
    }

    /// Whether a new connection may go. If so, it counts as gone.
    pub fn admit(&mut self, now: u64) -> bool {
        if now >= self.epoch_end + EPOCH {
            // None has asked for a whole epoch, so they are no burden.
            let Self { look, least_busy, .. } = *self;
            *self = Self { epoch_end: now + EPOCH, look, least_busy, ..Self::default() };
        } else if now >= self.epoch_end {
            self.end_epoch();
        }
        let admit = self.phase == Phase::Look || self.admitted < self.share();
        self.admitted += u32::from(admit);
        self.held_back |= !admit;
        admit
    }

    fn share(&self) -> u32 {
        LEAST.max(self.frames / PRICE)
    }

    fn end_epoch(&mut self) {
        // The first epoch of a phase still shows the one before.
        self.phase_frames += if self.epochs > 0 { self.frames.into() } else { 0 };
        self.epochs += 1;
        let rate = self.phase_frames / u64::from(self.epochs - 1).max(1);
        let next = match self.phase {
            Phase::Look => {
                let latest = u64::from(self.frames);
                self.free_rate =
                    if self.epochs <= 2 { latest } else { self.free_rate.midpoint(latest) };
                let burden = self.frames > 0
                    && self.busy >= self.least_busy
                    && self.admitted > 2 * self.share();
                if burden && self.epochs >= self.look { Phase::Trial } else { Phase::Look }
            }
            Phase::Trial if self.epochs < TRIAL => Phase::Trial,
            Phase::Trial if is_gain(self.free_rate, rate) => {
                self.look = LOOK;
                Phase::Hold
            }
            Phase::Trial => {
                self.look = (4 * self.look).min(LONGEST_LOOK);
                Phase::Look
            }
            Phase::Hold if self.epochs < HOLD && self.held_back && rate > self.free_rate => {
                Phase::Hold
            }
            Phase::Hold if self.epochs == 1 => Phase::Hold,
            Phase::Hold => Phase::Look,
        };
        if next != self.phase {
            (self.phase, self.epochs, self.phase_frames) = (next, 0, 0);
        }
        (self.frames, self.admitted, self.held_back, self.busy) = (0, 0, false, 0);
        self.epoch_end += EPOCH;
    }
}

/// Whether a count has risen by a tenth, and by more than chance would give: three standard deviations.
fn is_gain(before: u64, after: u64) -> bool {
    10 * after > 11 * before && (after - before).pow(2) > 9 * after
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_makes_room_for_ignored_syns_for_as_long_as_there_are_any() {
        let room = |mut window: Window| {
            std::iter::from_fn(|| window.is_open(0).then(|| window.on_admitted(0))).count()
        };
        let mut window = Window::default();
        window.on_ignored(20);
        assert_eq!(room(window), 176);
        window.on_ignored(u32::MAX);
        assert_eq!(room(window), 1040);
        (0..300).for_each(|_| window.on_ignored(0));
        assert_eq!(room(window), 16);
    }

    /// A guest that could send 20 frames in a millisecond, and is offered two connections in each.
    /// Returns the shares of both that it gets in a minute.
    fn shares(frames_lost_to_a_connection: u32) -> [f64; 2] {
        let (mut guard, mut totals) = (Guard::default(), [0, 0]);
        for milli in 0..60_000 {
            let admitted = (0..2).filter(|_| guard.admit(1000 * milli)).count() as u32;
            let frames = 20 - admitted * frames_lost_to_a_connection;
            (0..frames).for_each(|_| guard.on_established());
            totals = [totals[0] + frames, totals[1] + admitted];
        }
        [f64::from(totals[0]) / 1.2e6, f64::from(totals[1]) / 1.2e5]
    }

    #[test]
    fn new_connections_that_slow_established_ones_get_a_small_share() {
        let [established, new] = shares(6);
        assert!(established > 0.92 && new > 0.07, "{established} {new}");
    }

    #[test]
    fn a_slow_guests_established_connections_are_protected_too() {
        // One frame in each millisecond, unless the guest is busy with a new connection.
        let mut guard = Guard::default();
        let is_free = |&milli: &u64| {
            let is_free = !guard.admit(1000 * milli) || milli % 10 == 0;
            is_free.then(|| guard.on_established()).is_some()
        };
        assert!((0..60_000).filter(is_free).count() > 50_000);
    }

    #[test]
    fn a_guest_with_time_to_spare_is_hardly_held_back() {
        assert!(shares(0)[1] > 0.98);
    }

    /// Ten SYNs are offered in each millisecond, beside established traffic that each one slows. The guest
    /// ignores one in a hundred. Returns how many of ten seconds' SYNs have to wait.
    fn delayed(answer_time: u64) -> usize {
        let (mut window, mut guard) = (Window::default(), Guard::for_busy_guests());
        let is_delayed = |&number: &u64| {
            let now = 100 * number;
            let goes = window.is_open(now) && guard.admit(now);
            (0..if goes { 1 } else { 2 }).for_each(|_| guard.on_established());
            if goes {
                window.on_admitted(now);
            }
            if goes && number % 100 != 0 {
                guard.on_busy(window.on_answer_before(now + answer_time, 0));
            }
            !goes
        };
        (0..100_000).filter(is_delayed).count()
    }

    #[test]
    fn no_syn_waits_for_a_guest_that_keeps_up_although_its_firewall_ignores_some() {
        assert_eq!(delayed(20), 0);
        assert!(delayed(90) > 50_000);
    }

    #[test]
    fn a_listener_gets_syns_as_it_answers_and_is_never_starved() {
        let mut window = Window::default();
        let fill = |window: &mut Window, now| {
            std::iter::from_fn(|| window.is_open(now).then(|| window.on_admitted(now))).count()
        };
        assert_eq!(fill(&mut window, 100), 16);
        (0..3).for_each(|_| window.on_answer());
        assert_eq!([200, 20_099, 20_100].map(|now| fill(&mut window, now)), [3, 0, 16]);
    }

    #[test]
    fn a_steady_trickle_that_is_never_answered_does_not_fill_the_window() {
        let mut window = Window::default();
        for now in (0..500).map(|number| 10_000 * number) {
            assert!(window.is_open(now));
            window.on_admitted(now);
        }
    }
}
