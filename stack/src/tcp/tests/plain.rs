//! The least that an end needs of its owner.

use bytemuck::Zeroable;

use crate::frame::{Frame, HEAD_LEN, Offload};
use crate::port::{CongestionControl, PortId};
use crate::seq::Seq;
use crate::tcp::congestion::{Congestion, KnownPath};
use crate::tcp::emit::{Addressing, Head, Outgoing};
use crate::tcp::end::{End, Ranges};
use crate::tcp::options::Options;
use crate::tcp::pipe::{Ledger, NoMemory, Pipe};
use crate::tcp::plan::Limits;
use crate::tcp::receiver::{Offer, Receiver, RestingReceiver};
use crate::tcp::rtt::Rtt;
use crate::tcp::segment::{Flags, Segment};
use crate::tcp::sender::{Expiry, RestingSender, Sender};
use crate::tcp::template::Template;
use crate::time::{Instant, MILLI, Micros};

pub const MSS: u32 = 1000;
pub const CAPACITY: u32 = 60_000;
/// Of the end, and of its peer.
pub const ADDRESSES: [[u8; 4]; 2] = [[198, 18, 0, 1], [198, 18, 0, 2]];
pub const PORTS: [u16; 2] = [80, 40_000];
/// Every kind of end that tcps makes.
pub const KINDS: [Option<CongestionControl>; 3] =
    [None, Some(CongestionControl::Cubic), Some(CongestionControl::Bbr)];

/// It keeps all that was ever written.
pub struct Buffer {
    ledger: Ledger,
    bytes: Vec<u8>,
}

impl Buffer {
    fn new(start: Seq) -> Self {
        Self { ledger: Ledger::new(start.back(1), start, start + CAPACITY), bytes: Vec::new() }
    }

    fn room(&self) -> u32 {
        CAPACITY - self.ledger.held()
    }

    fn read(&self, seq: Seq, len: u32) -> Vec<u8> {
        self.bytes[self.offset(seq)..][..len as usize].to_vec()
    }

    fn offset(&self, seq: Seq) -> usize {
        (seq - self.ledger.initial - 1) as usize
    }
}

impl Pipe for Buffer {
    fn ledger(&self) -> &Ledger {
        &self.ledger
    }

    fn ledger_mut(&mut self) -> &mut Ledger {
        &mut self.ledger
    }

    fn write(
        &mut self,
        seq: Seq,
        len: u32,
        mut fill: impl FnMut(usize, &mut [u8]),
    ) -> Result<(), NoMemory> {
        let (start, end) = (self.offset(seq), self.offset(seq + len));
        self.bytes.resize(self.bytes.len().max(end), 0);
        fill(0, &mut self.bytes[start..end]);
        Ok(())
    }
}

/// A frame from the end, or from its peer. Its checksum is not finished.
pub fn encode(segment: &Outgoing, body: &[u8], is_from_peer: bool) -> Vec<u8> {
    let [from, to] = if is_from_peer { [1, 0] } else { [0, 1] };
    let addressing = Addressing {
        template: &Template { hop_limit: 64, ..Template::zeroed() },
        addresses: [&ADDRESSES[from], &ADDRESSES[to]],
        ports: [PORTS[from], PORTS[to]],
        timestamps: false,
    };
    let mut head = Head::EMPTY;
    segment.encode(&addressing, body.len(), &mut head);
    [&head.bytes[..head.len], body].concat()
}

pub struct Socket {
    end: End,
    ranges: Ranges,
    pub inbound: Buffer,
    pub outbound: Buffer,
}

impl Socket {
    /// `starts` are the first sequence numbers of its peer and of itself.
    pub fn new(kind: Option<CongestionControl>, starts: [Seq; 2], round_trip: Micros) -> Self {
        let [inbound, outbound] = starts.map(Buffer::new);
        let (edge, payer, mut rtt) = (inbound.ledger.edge, PortId(4), Rtt::default());
        rtt.sample(Instant(0), round_trip);
        let options = Options {
            mss: MSS as u16,
            window_shift: 0,
            peer_window_shift: 0,
            timestamps: false,
            sack: true,
            ecn: false,
        };
        let receiver = RestingReceiver { offered: edge, told_edge: edge, ts_recent: 0 };
        let window_seq = inbound.ledger.initial;
        let sender = RestingSender {
            window_seq,
            max_window: CAPACITY,
            rtt,
            path_mss: u16::MAX,
            known_path: KnownPath::default(),
        };
        let congestion = Congestion::new(kind, MSS, starts[1]);
        let end = End {
            options,
            sender: Sender::new(&outbound.ledger, sender, options, congestion, 2 * MILLI, payer),
            receiver: Receiver::new(&inbound.ledger, receiver, payer),
            ident: 0,
        };
        Self { end, ranges: Ranges::new(1, 0), inbound, outbound }
    }

    /// Returns how much there was room for.
    pub fn write(&mut self, now: Instant, bytes: &[u8]) -> usize {
        let (len, ledger) = (self.outbound.room().min(bytes.len() as u32), self.outbound.ledger);
        if ledger.is_settled() {
            self.end.sender.resume(now);
        }
        let fill = |_, to: &mut [u8]| to.copy_from_slice(&bytes[..len as usize]);
        assert!(self.outbound.write(ledger.received, len, fill).is_ok());
        self.outbound.ledger.received = ledger.received + len;
        len as usize
    }

    pub fn read(&mut self) -> Vec<u8> {
        let ledger = self.inbound.ledger;
        let start = ledger.delivered.min(ledger.received);
        let bytes = self.inbound.read(start, ledger.held());
        self.inbound.consume(ledger.end());
        bytes
    }

    pub fn receive(&mut self, now: Instant, bytes: &[u8]) {
        let (mut frame, rest) = (Frame::default(), bytes.get(HEAD_LEN..).unwrap_or_default());
        let copy = |head: &mut [u8]| head.copy_from_slice(&bytes[..head.len()]);
        frame.load(bytes.len(), Offload::NONE, copy).unwrap();
        let (segment, Self { end, ranges, inbound, outbound }) = (Segment::parse(&frame), self);
        if !end.has_sent(segment.ack, &outbound.ledger) {
            return end.receiver.ack_now();
        }
        if segment.ack >= outbound.ledger.delivered {
            end.on_ack(now, &segment, outbound, ranges);
        }
        if segment.seq_len() > 0 {
            let limit = end.receiver.offered;
            assert!(end.on_data((&segment, rest), limit, inbound, ranges).is_ok());
            end.receiver.ack_by(now + 40 * MILLI);
        }
    }

    /// The segments that are due, each with its payload.
    pub fn transmit(&mut self, now: Instant) -> Vec<(Outgoing, Vec<u8>)> {
        let (mut sent, edge) = (Vec::new(), self.inbound.ledger.received + self.inbound.room());
        let ledgers @ [inbound, outbound] = [&self.inbound.ledger, &self.outbound.ledger];
        let (end, ranges) = (&mut self.end, &mut self.ranges);
        let offer = |end: &End| -> Offer { end.offer(inbound.ack(), edge, inbound) };
        if end.expire(now, outbound, |_| true, ranges) == Expiry::ProbeWindow {
            let probe = Outgoing { seq: outbound.delivered.back(1), ..end.header(offer(end)) };
            sent.push((probe, Vec::new()));
        }
        let limits = Limits { end: outbound.end(), frame: 0 };
        while let Some(plan) = end.plan(now, outbound, limits, ranges) {
            let (segment, len) = end.data_segment(plan, offer(end), outbound);
            sent.push((segment, self.outbound.read(plan.seq, len)));
            end.on_sent(&segment, len, ledgers, ranges);
            end.on_planned(now, plan, ranges);
        }
        while end.receiver.must_ack() || end.receiver.has_news(offer(end), inbound, 2 * MSS, MSS) {
            let segment = end.bare_segment(offer(end), ledgers, ranges);
            assert!(!segment.flags.has(Flags::FIN));
            end.on_sent(&segment, 0, ledgers, ranges);
            sent.push((segment, Vec::new()));
        }
        sent
    }

    pub fn deadline(&self, now: Instant) -> Instant {
        self.end.timers(now, &self.outbound.ledger).next()
    }
}
