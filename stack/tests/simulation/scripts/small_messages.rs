//! A connection is switched while termination gains it nothing.

use super::*;

/// The guest asks, and each end answers after its own time.
struct Exchange {
    script: Script<'static>,
    sent: [u32; 2],
}

impl Exchange {
    fn new() -> Self {
        Self { script: Script::open(), sent: [0; 2] }
    }

    fn delivered(&mut self, to: Leg) -> u32 {
        self.script.sent(to).iter().map(|packet| packet.payload.len() as u32).sum()
    }

    /// Returns whether the last message was switched.
    fn run(&mut self, rounds: u32, len: u32, times: [u64; 2]) -> bool {
        let mut verdict = Verdict::Consumed;
        for from in (0..rounds).flat_map(|_| [Guest, Wire]) {
            self.script.wait(times[from]);
            self.script.acks[from] = self.sent[from.other()];
            for at in (0..len).step_by(MSS as usize) {
                verdict = self.script.data(from, self.sent[from] + at, MSS.min(len - at));
            }
            let mut delivered = self.delivered(from.other());
            // Taken over in mid-message, tcps asks the receiver how much has passed it by.
            if verdict == Verdict::Consumed && delivered == MSS && len > 8192 {
                self.script.acks[from.other()] = self.sent[from] + delivered;
                self.script.data(from.other(), self.sent[from.other()], 0);
                delivered += self.delivered(from.other());
            }
            assert_eq!(delivered, len, "each message passes without a wait, and once");
            self.sent[from] += len;
        }
        verdict == Verdict::Forward
    }
}

#[test]
fn small_messages_are_switched_until_a_larger_one_comes_or_ten_seconds_pass() {
    let mut exchange = Exchange::new();
    assert!(!exchange.run(500, 100, [50; 2]));
    assert!(exchange.run(20, 100, [50; 2]));
    assert!(exchange.run(20, 8000, [50; 2]));
    assert!(!exchange.run(2, 9000, [50; 2]));
    assert!(exchange.run(520, 4000, [50; 2]));
    exchange.script.wait(10_000 * MS);
    assert!(!exchange.run(2, 100, [50; 2]));
}

#[test]
fn a_slow_guest_a_distant_peer_and_larger_messages_stay_terminated() {
    for (len, times) in [(100, [400, 50]), (100, [50, 1500]), (9000, [50, 50])] {
        assert!(!Exchange::new().run(1200, len, times), "{len} bytes, {times:?}");
    }
}

impl Exchange {
    /// Another connection of the same guest takes this one's place.
    fn reconnect(&mut self) {
        self.script.flag(Guest, self.sent[Guest], RST);
        self.script.wait(2000 * MS);
        let Script { middle, now, .. } = std::mem::replace(&mut self.script, Script::open());
        (self.script, self.sent) = (Script::open_at(middle, now, Guest, |_, _| {}), [0; 2]);
    }
}

#[test]
fn a_ports_connections_pool_their_small_messages_until_one_has_a_large_one() {
    let mut exchange = Exchange::new();
    let switched = [(); 4].map(|()| {
        exchange.reconnect();
        exchange.run(150, 100, [50; 2])
    });
    assert_eq!(switched, [false, false, false, true]);
    exchange.reconnect();
    assert!(!exchange.run(7, 100, [50; 2]), "each shows its own kind first");
    assert!(exchange.run(2, 100, [50; 2]));
    assert!(!exchange.run(2, 9000, [50; 2]));
    exchange.reconnect();
    assert!(!exchange.run(150, 100, [50; 2]));
}

#[test]
fn a_guest_that_is_no_slower_than_its_busy_peer_is_not_the_bottleneck() {
    let mut exchange = Exchange::new();
    exchange.run(1, 100, [50; 2]);
    assert!(exchange.run(600, 100, [3000; 2]));
}

#[test]
fn the_turns_of_a_connection_are_reported_also_while_it_is_switched_for_small_messages() {
    let mut exchange = Exchange::new();
    for is_switched in [false, true] {
        assert_eq!(exchange.run(400, 100, [50; 2]), is_switched);
        let before = exchange.script.middle.reversals;
        exchange.run(10, 100, [50; 2]);
        assert_eq!(exchange.script.middle.reversals - before, 20);
    }
}
