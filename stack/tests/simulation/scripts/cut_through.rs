//! Bytes cut through while storing them gains nothing, and small messages are then switched.

use super::*;

const FRAME: u32 = 40 * MSS;

/// Both ends send in turn, and each answers after its own time.
struct Exchange {
    script: Script<'static>,
    sent: [u32; 2],
}

impl Exchange {
    fn new() -> Self {
        Self { script: Script::open(), sent: [0; 2] }
    }

    /// One whose bytes from one end cut through.
    fn cutting(from: Leg) -> Self {
        let mut exchange = Self::new();
        exchange.converse(1, 100, [50; 2]);
        exchange.ack(Guest, 100, Vec::new());
        while !exchange.cuts_through(from) {
            assert!(exchange.sent[from] < 40 * FRAME);
            exchange.send(from, FRAME);
            exchange.deliver(from, 50);
        }
        exchange.script.wait(5 * MS);
        exchange.script.middle.ports.sent.clear();
        exchange
    }

    fn cuts_through(&self, from: Leg) -> bool {
        self.script.vitals().is_some_and(|vitals| vitals.cuts_through[from])
    }

    fn send(&mut self, from: Leg, len: u32) -> Verdict {
        self.sent[from] += len;
        self.script.data(from, self.sent[from] - len, len)
    }

    fn ack(&mut self, from: Leg, ack: u32, sacks: Vec<(u32, u32)>) -> Verdict {
        self.script.acks[from] = ack;
        self.script.put(from, Packet { sacks, ..self.script.packet(from, self.sent[from], 0) })
    }

    /// Has the other end acknowledge what it gets, each time after a `pause`.
    fn deliver(&mut self, from: Leg, pause: u64) {
        while self.script.acks[from.other()] < self.sent[from] {
            let sent = self.script.sent(from.other());
            self.script.wait(pause);
            if let Some(last) = sent.iter().rfind(|packet| !packet.payload.is_empty()) {
                self.ack(from.other(), last.data_end(), Vec::new());
            }
        }
    }

    /// Returns whether the connection is switched after so many messages each way.
    fn converse(&mut self, rounds: u32, len: u32, times: [u64; 2]) -> bool {
        for from in (0..rounds).flat_map(|_| [Guest, Wire]) {
            self.script.wait(times[from]);
            self.script.acks[from] = self.sent[from.other()];
            self.send(from, len);
            let sent = self.script.sent(from.other());
            let delivered: usize = sent.iter().map(|packet| packet.payload.len()).sum();
            assert_eq!(delivered, len as usize, "each message passes without a wait, and once");
        }
        self.script.middle.mode() == Some(Mode::Switched(SwitchReason::SmallMessages))
    }
}

#[test]
fn bytes_that_cut_through_are_not_held_and_are_acked_only_when_the_other_end_has() {
    for from in Leg::BOTH {
        let mut exchange = Exchange::cutting(from);
        assert_eq!(exchange.send(from, FRAME), Verdict::Forward);
        exchange.script.wait(5 * MS);
        let script = &mut exchange.script;
        assert_eq!((script.middle.stack.usage().buffer_bytes, script.last_ack(from)), (0, None));
        exchange.deliver(from, 50);
        exchange.script.wait(MS);
        assert_eq!(exchange.script.last_ack(from), Some(exchange.sent[from]));
        let counted = exchange.script.middle.counters().terminated_bytes[from];
        assert_eq!(counted, 1 + u64::from(exchange.sent[from]));
    }
}

#[test]
fn bytes_are_stored_for_a_long_path_after_a_pause_and_where_they_can_be_merged() {
    for (from, len, pause) in [(Guest, FRAME, 1500), (Wire, FRAME, 25_000), (Wire, 4 * MSS, 50)] {
        let mut exchange = Exchange::new();
        if from == Wire {
            exchange.send(Guest, 1);
            exchange.deliver(Guest, 50);
        }
        for _ in 0..100 {
            let packet = exchange.script.packet(from, exchange.sent[from], len);
            assert_eq!(
                exchange.script.put(from, Packet { flags: ACK, ..packet }),
                Verdict::Consumed
            );
            exchange.sent[from] += len;
            exchange.deliver(from, pause);
        }
    }
}

#[test]
fn a_slow_or_quick_guest_is_spared_the_sacks_of_a_short_path_that_reorders() {
    for client in [Wire, Guest] {
        // The script's server takes 10 ms to answer.
        let script = Script::open_on(Script::middle(CongestionControl::Cubic), client, |_, _| {});
        let (mut exchange, mut sacks) = (Exchange { script, sent: [0; 2] }, 0);
        for _ in 0..100 {
            let start = exchange.sent[Guest];
            let end = START[Guest] + start + 2 * MSS;
            exchange.send(Guest, 2 * MSS);
            exchange.script.wait(50);
            exchange.ack(Wire, start, vec![(end - MSS, end)]);
            exchange.ack(Wire, start + 2 * MSS, Vec::new());
            sacks += exchange.script.sent(Guest).iter().filter(|it| !it.sacks.is_empty()).count();
        }
        assert_eq!((sacks, exchange.cuts_through(Guest)), (0, false));
    }
}

#[test]
fn after_a_loss_the_sender_repairs_what_has_passed_and_tcps_what_follows() {
    let mut exchange = Exchange::cutting(Guest);
    let start = exchange.sent[Guest];
    exchange.send(Guest, 5 * MSS);
    let block = (START[Guest] + start + MSS, START[Guest] + start + 5 * MSS);
    assert_eq!(exchange.ack(Wire, start, vec![block]), Verdict::Forward);
    assert_eq!(exchange.script.data(Guest, start, MSS), Verdict::Forward);
    assert_eq!(exchange.send(Guest, 5 * MSS), Verdict::Forward);
    assert!(exchange.script.middle.ports.sent.iter().all(|sent| !sent.made));

    exchange.ack(Wire, start + 5 * MSS, Vec::new());
    assert_eq!((exchange.cuts_through(Guest), exchange.script.held()), (false, [5 * MSS, 0]));
    exchange.script.middle.ports.sent.clear();
    assert_eq!(exchange.send(Guest, 5 * MSS), Verdict::Consumed);
    assert_eq!(exchange.script.segments().first(), Some(&(start + 10 * MSS)));
    exchange.script.wait(300 * MS);
    assert!(exchange.script.segments().contains(&(start + 5 * MSS)));
}

#[test]
fn a_fin_or_a_reset_behind_bytes_that_cut_through_passes_once() {
    for flag in [FIN, RST] {
        let mut exchange = Exchange::cutting(Guest);
        exchange.send(Guest, FRAME);
        let end = exchange.sent[Guest];
        assert_eq!(exchange.script.flag(Guest, end, ACK | flag), Verdict::Forward);
        exchange.ack(Wire, end, Vec::new());
        exchange.script.wait(5 * MS);
        assert_eq!(exchange.script.sent(Wire).iter().filter(|it| it.has(flag)).count(), 1);
        if flag == FIN {
            exchange.ack(Wire, end + 1, Vec::new());
            assert_eq!(exchange.script.last_ack(Guest), Some(end + 1));
        }
    }
}

#[test]
fn a_tunnel_that_acknowledges_only_on_its_own_data_has_each_datagram_passed_as_it_is() {
    let mut script = Script::handshake(Script::middle(CongestionControl::Cubic), Guest, |_, _| {});
    let mut next = [u32::MAX; 2];
    for number in 0..600 {
        let (from, len) = (if number % 50 == 49 { Wire } else { Guest }, 100 + number % 7 * 100);
        let (offset, ack) = (next[from], START[from.other()].wrapping_add(next[from.other()]));
        next[from] = offset.wrapping_add(len);
        // Some are lost before tcps, and never sent again.
        if number % 90 != 20 {
            let packet = Packet { ack, ..script.packet(from, offset, len) };
            assert_eq!(script.put(from, packet), Verdict::Forward);
        }
        script.wait(20 * MS);
    }
    assert!(script.middle.ports.sent.iter().all(|sent| !sent.made));
}

#[test]
fn small_messages_are_switched_until_a_larger_one_comes_or_ten_seconds_pass() {
    let mut exchange = Exchange::new();
    assert!(!exchange.converse(20, 100, [50; 2]));
    assert!(exchange.converse(20, 100, [50; 2]));
    assert!(exchange.converse(20, 8000, [50; 2]));
    assert!(!exchange.converse(2, 9000, [50; 2]));
    assert!(exchange.converse(40, 4000, [50; 2]));
    exchange.script.wait(10_000 * MS);
    assert!(!exchange.converse(2, 100, [50; 2]));
}

#[test]
fn a_slow_guest_a_distant_peer_and_larger_messages_stay_terminated() {
    for (len, times) in [(100, [9000, 50]), (100, [50, 1500]), (9000, [50, 50])] {
        assert!(!Exchange::new().converse(300, len, times), "{len} bytes, {times:?}");
    }
}

#[test]
fn a_guest_that_is_no_slower_than_its_busy_peer_is_not_the_bottleneck() {
    let mut exchange = Exchange::new();
    exchange.converse(1, 100, [50; 2]);
    assert!(exchange.converse(100, 100, [3000; 2]));
}

#[test]
fn the_turns_of_a_connection_are_reported_also_while_it_is_switched_for_small_messages() {
    let mut exchange = Exchange::new();
    for is_switched in [false, true] {
        assert_eq!(exchange.converse(20, 100, [50; 2]), is_switched);
        let before = exchange.script.middle.reversals;
        exchange.converse(5, 100, [50; 2]);
        assert_eq!(exchange.script.middle.reversals - before, 10);
    }
}
