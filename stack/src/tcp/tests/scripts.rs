//! Timed scripts: at this time this arrives, and that leaves. Each runs with every kind of end.

use super::plain::{CAPACITY, KINDS, MSS, Socket, encode};
use crate::seq::Seq;
use crate::tcp::emit::Outgoing;
use crate::tcp::pipe::Pipe;
use crate::tcp::segment::Flags;
use crate::time::{Instant, MILLI, Micros};

/// Both streams start at zero, and the round trip is 10 ms.
struct Script {
    socket: Socket,
    now: Instant,
    window: u16,
    sent: Vec<(Outgoing, Vec<u8>)>,
}

fn each_end() -> impl Iterator<Item = Script> {
    KINDS.into_iter().map(|kind| Script {
        socket: Socket::new(kind, [Seq(0); 2], 10 * MILLI),
        now: Instant(0),
        window: CAPACITY as u16,
        sent: Vec::new(),
    })
}

impl Script {
    fn wait(&mut self, time: Micros) {
        let end = self.now + time;
        self.sent.extend(self.socket.transmit(self.now));
        while self.now < end {
            self.now = end.min(self.socket.deadline(self.now));
            self.sent.extend(self.socket.transmit(self.now));
        }
    }

    fn put(&mut self, segment: Outgoing, body: &[u8]) {
        let (flags, window) = (segment.flags | Flags::ACK, self.window);
        self.socket.receive(self.now, &encode(&Outgoing { flags, window, ..segment }, body, true));
        self.wait(0);
    }

    fn data(&mut self, seq: u32, body: &[u8]) {
        self.put(Outgoing { seq: Seq(seq), ..Outgoing::default() }, body);
    }

    fn ack(&mut self, ack: u32, sack: Option<(u32, u32)>) {
        let sacks = [sack.map(|(start, end)| (Seq(start), Seq(end))), None, None];
        self.put(Outgoing { ack: Seq(ack), sacks, ..Outgoing::default() }, &[]);
    }

    /// Has it send ten segments, and waits for a round trip.
    fn send_ten(&mut self) {
        self.socket.write(self.now, &[7; 10 * MSS as usize]);
        self.wait(10 * MILLI);
        assert_eq!(self.starts(), (0..10).map(|n| n * MSS).collect::<Vec<_>>());
    }

    /// Where each segment since the last call starts.
    fn starts(&mut self) -> Vec<u32> {
        self.sent.drain(..).map(|(segment, _)| segment.seq.0).collect()
    }

    /// The latest ACK since the last call, with its SACK blocks.
    fn last_ack(&mut self) -> Option<(u32, Vec<(u32, u32)>)> {
        let (segment, _) = self.sent.drain(..).next_back()?;
        Some((segment.ack.0, segment.sacks.iter().flatten().map(|it| (it.0.0, it.1.0)).collect()))
    }
}

#[test]
fn every_second_segment_is_acked_at_once_and_a_lone_one_when_its_timer_runs_out() {
    for mut script in each_end() {
        let acks = [0, 1, 2].map(|n| {
            script.data(n * MSS, &[7; MSS as usize]);
            script.last_ack().map(|ack| ack.0)
        });
        assert_eq!(acks, [None, Some(2000), None]);
        script.wait(40 * MILLI);
        assert_eq!(script.last_ack(), Some((3000, vec![])));
    }
}

#[test]
fn holes_and_duplicates_are_reported_and_the_bytes_are_read_in_order() {
    for mut script in each_end() {
        let mut put = |seq, body| {
            script.data(seq, body);
            script.last_ack().unwrap()
        };
        assert_eq!(put(2, b"cd"), (0, vec![(2, 4)]));
        assert_eq!(put(6, b"gh"), (0, vec![(6, 8), (2, 4)]));
        assert_eq!(put(0, b"ab"), (4, vec![(6, 8)]));
        assert_eq!(put(2, b"xx"), (4, vec![(2, 4), (6, 8)]));
        assert_eq!(put(4, b"ef"), (8, vec![]));
        assert_eq!(script.socket.read(), b"abcdefgh");
    }
}

#[test]
fn a_full_buffer_closes_the_window_and_a_read_opens_it() {
    for mut script in each_end() {
        script.data(0, &[7; CAPACITY as usize + 100]);
        assert_eq!(script.sent.pop().map(|it| (it.0.ack.0, it.0.window)), Some((CAPACITY, 0)));
        assert_eq!(script.socket.read().len(), CAPACITY as usize);
        script.wait(0);
        assert_eq!(script.sent.pop().map(|it| u32::from(it.0.window)), Some(CAPACITY));
    }
}

#[test]
fn three_sacked_segments_repair_the_hole_and_one_does_not() {
    for mut script in each_end() {
        script.send_ten();
        script.ack(0, Some((1000, 2000)));
        assert_eq!(script.starts(), []);
        script.ack(0, Some((1000, 4000)));
        script.wait(MILLI);
        assert_eq!(script.starts(), [0]);
    }
}

#[test]
fn a_lost_tail_is_probed_and_then_timed_out_with_back_off() {
    for mut script in each_end() {
        script.send_ten();
        for (pause, expected) in
            [(11, &[][..]), (2, &[9000]), (205, &[]), (10, &[0]), (405, &[]), (15, &[0])]
        {
            script.wait(pause * MILLI);
            assert_eq!(script.starts(), expected, "at {:?}", script.now);
        }
    }
}

#[test]
fn a_closed_window_is_probed_until_it_opens() {
    for mut script in each_end() {
        script.send_ten();
        script.window = 0;
        script.ack(10_000, None);
        script.socket.write(script.now, b"more");
        script.wait(700 * MILLI);
        assert_eq!(script.starts(), [9999; 2]);
        script.window = 1000;
        script.ack(10_000, None);
        assert_eq!(script.sent.pop().unwrap().1, b"more");
    }
}

#[test]
fn a_fin_follows_the_last_byte_and_is_repeated_until_it_is_acked() {
    for mut script in each_end() {
        script.socket.write(script.now, b"bye");
        script.socket.outbound.finish();
        script.wait(0);
        script.ack(3, None);
        script.wait(300 * MILLI);
        let shapes: Vec<_> = script
            .sent
            .drain(..)
            .map(|(it, body)| (it.flags.has(Flags::FIN), body.len()))
            .collect();
        assert_eq!(shapes, [(true, 3), (true, 0)]);
        script.ack(4, None);
        assert_eq!(script.socket.deadline(script.now), Instant::NEVER);
    }
}
