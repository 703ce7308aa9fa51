//! The receiving half of an end: what it accepts, and what its ACKs say.

use super::list::ListPool;
use super::pipe::{Ledger, NoMemory, Pipe};
use super::reassembly::{OutOfOrderRange, Reassembly};
use super::segment::{Flags, Segment};
use crate::frame::Payload;
use crate::port::PortId;
use crate::seq::Seq;
use crate::time::Instant;

/// Enough duplicate ACKs at once for a peer without SACK to retransmit.
const MAX_DUPLICATE_ACKS: u8 = 8;

/// An ACK number, a window field, and the edge that the two make.
#[derive(Clone, Copy)]
pub struct Offer {
    pub ack: Seq,
    pub window: u16,
    pub edge: Seq,
}

#[derive(Clone, Copy)]
pub struct RestingReceiver {
    pub offered: Seq,
    pub told_edge: Seq,
    pub ts_recent: u32,
}

pub struct Receiver {
    pub(super) reassembly: Reassembly,
    /// The furthest edge ever offered, and the highest ACK number ever sent.
    pub offered: Seq,
    pub promised: Seq,
    /// The ACK number and the edge in the latest segment that the peer is sure to have taken.
    pub acked: Seq,
    told_edge: Seq,
    /// The end of what had been received then.
    covered: Seq,
    /// TS.Recent of RFC 7323.
    pub ts_recent: u32,
    pub(super) ack_at: Instant,
    must_ack: bool,
    /// ACKs that must go by themselves: they tell of a hole or a duplicate.
    lone_acks: u8,
    /// To report by D-SACK (RFC 2883).
    duplicate: Option<(Seq, Seq)>,
    /// Where a FIN that arrived out of order belongs.
    fin_at: Option<Seq>,
    /// Congestion was met, and the peer has not yet answered with CWR (RFC 3168).
    pub echo_congestion: bool,
}

impl Receiver {
    pub fn new(inbound: &Ledger, resting: RestingReceiver, payer: PortId) -> Self {
        let RestingReceiver { offered, told_edge, ts_recent } = resting;
        Self {
            reassembly: Reassembly::new(payer),
            offered,
            promised: inbound.ack(),
            acked: inbound.delivered,
            told_edge,
            covered: inbound.received,
            ts_recent,
            ack_at: Instant::NEVER,
            must_ack: false,
            lone_acks: 0,
            duplicate: None,
            fin_at: None,
            echo_congestion: false,
        }
    }

    /// What must be kept of it, if it has nothing left to say.
    pub fn rest(&self, inbound: &Ledger) -> Option<RestingReceiver> {
        let Self { offered, told_edge, ts_recent, .. } = *self;
        let owes_ack = self.acked != inbound.ack() || self.must_ack || self.lone_acks > 0;
        (!owes_ack && !self.has_hole()).then_some(RestingReceiver { offered, told_edge, ts_recent })
    }

    #[inline]
    pub fn has_hole(&self) -> bool {
        self.holds_out_of_order() || self.fin_at.is_some()
    }

    #[inline]
    pub fn holds_out_of_order(&self) -> bool {
        self.reassembly.high().is_some()
    }

    /// Whether the next ACK tells of a hole, of its repair or of a duplicate.
    #[inline]
    pub fn reports_loss(&self) -> bool {
        self.lone_acks > 0 || self.has_hole()
    }

    /// Whether data has come twice since the last report of that.
    pub fn has_duplicate(&self) -> bool {
        self.duplicate.is_some()
    }

    /// The end of all that is held, in order or not.
    pub fn high(&self, inbound: &Ledger) -> Seq {
        self.reassembly.high().unwrap_or(inbound.received)
    }

    /// The bytes that have come in order since its latest ACK.
    #[inline]
    fn unanswered(&self, inbound: &Ledger) -> u32 {
        inbound.received.beyond(self.covered)
    }

    /// Notes a segment's timestamp, if it is the first that the next ACK answers (RFC 7323, 4.3).
    #[inline]
    pub fn on_timestamp(&mut self, segment: &Segment) {
        if let Some((value, _)) = segment.timestamp
            && segment.seq <= self.covered.max(self.acked)
        {
            self.ts_recent = value;
        }
    }

    #[inline]
    pub(super) fn on_ecn(&mut self, segment: &Segment) {
        self.echo_congestion &= !segment.flags.has(Flags::CWR);
        if segment.is_marked() {
            self.echo_congestion = true;
            self.ack_now();
        }
    }

    pub(super) fn accept(
        &mut self,
        (segment, rest): (&Segment, &(impl Payload + ?Sized)),
        limit: Seq,
        sack: bool,
        inbound: &mut impl Pipe,
        out_of_order: &mut ListPool<OutOfOrderRange>,
    ) -> Result<(), NoMemory> {
        let (before, data_end) = (*inbound.ledger(), segment.seq + segment.len);
        if segment.len > 0 && segment.seq < before.received {
            self.note_duplicate(segment.seq, data_end.min(before.received));
        }
        if before.fin != 0 {
            self.must_ack |= before.fin_delivered();
            return Ok(());
        }

        let (start, end) = (segment.seq.max(before.received), data_end.min(limit));
        if start < end {
            inbound.write(start, end - start, segment.reader(rest, start))?;
            if start != before.received || self.holds_out_of_order() {
                self.lone_acks = if sack { 1 } else { MAX_DUPLICATE_ACKS.min(self.lone_acks + 1) };
            }
            if start == before.received {
                inbound.ledger_mut().received = self.reassembly.advance(out_of_order, end);
            } else if self.reassembly.insert(out_of_order, start, end) {
                self.note_duplicate(start, end);
            }
        }

        let received = inbound.ledger().received;
        if segment.flags.has(Flags::FIN) && data_end.is_within(received, limit) {
            self.fin_at = Some(data_end);
            self.lone_acks = self.lone_acks.max(u8::from(data_end != received));
        }
        if self.fin_at == Some(received) {
            self.reassembly.clear(out_of_order);
            inbound.finish();
        }
        self.fin_at = self.fin_at.filter(|&at| at > received);
        Ok(())
    }

    /// Notes where a FIN lies whose data this end does not write.
    pub fn expect_fin(&mut self, at: Seq) {
        self.fin_at = Some(at);
    }

    /// All before `seq` counts as received, although some of it was not written by this end.
    pub fn skip_to(
        &mut self,
        seq: Seq,
        inbound: &mut impl Pipe,
        out_of_order: &mut ListPool<OutOfOrderRange>,
    ) {
        let has_fin = inbound.ledger().fin != 0 || self.fin_at == Some(seq.back(1));
        let received = self.reassembly.advance(out_of_order, seq.back(has_fin.into()));
        inbound.ledger_mut().received = received;
        if has_fin || self.fin_at == Some(received) {
            inbound.finish();
        }
        self.fin_at = self.fin_at.filter(|&at| at > received);
    }

    fn note_duplicate(&mut self, start: Seq, end: Seq) {
        self.duplicate = Some((start, end));
        self.lone_acks = self.lone_acks.max(1);
    }

    pub fn ack_now(&mut self) {
        self.must_ack = true;
    }

    /// Starts the timer of the delayed ACK, unless it runs out sooner.
    pub fn ack_by(&mut self, at: Instant) {
        self.ack_at = self.ack_at.min(at);
    }

    /// Has that timer run out no sooner than this, if it is running.
    pub fn postpone_ack(&mut self, until: Instant) {
        self.ack_at = self.ack_at.max(until);
    }

    pub fn ack_at(&self) -> Instant {
        self.ack_at
    }

    /// A scaled window is rounded down, which can take back less than one unit of it, as RFC 7323
    /// allows. Some peers never recover if that closes the window, so then the last few bytes wait for
    /// their ACK until they are delivered.
    #[inline]
    pub(super) fn offer(&self, ack: Seq, edge: Seq, shift: u8, inbound: &Ledger) -> Offer {
        let (mut ack, unit) = (ack.max(self.acked), 1 << shift);
        let closes = edge.beyond(ack) < unit && self.told_edge > ack && self.told_edge <= edge;
        if closes && inbound.held() > 0 {
            ack = self.told_edge.back(unit).max(self.acked);
        }
        let window = (edge.beyond(ack) >> shift).min(65535);
        Offer { ack, window: window as u16, edge: ack + (window << shift) }
    }

    /// Whether an ACK must go now, whatever it says.
    #[inline]
    pub fn must_ack(&self) -> bool {
        self.must_ack
    }

    /// Whether an offer is worth a segment of its own. `stretch` is how much one ACK may cover.
    #[inline]
    pub fn has_news(&self, offer: Offer, inbound: &Ledger, stretch: u32, mss: u32) -> bool {
        let (known, gain) =
            (self.told_edge.beyond(inbound.ack()), offer.edge.beyond(self.told_edge));
        // A peer that could be waiting for the window hears of it at once; others with their ACK.
        // While bytes are held the ACK number creeps, and rounding alone moves the edge a little.
        let least_gain = if inbound.held() > 0 { mss } else { 1 };
        let worth_an_update =
            inbound.fin == 0 && gain >= least_gain && (known < mss || gain >= known / 2);
        self.lone_acks > 0
            || self.reassembly.has_news()
            || self.duplicate_below(offer.ack, inbound).is_some()
            || (self.unanswered(inbound) >= stretch && offer.ack > self.acked)
            || worth_an_update
    }

    /// The duplicate to report. One of bytes that are not acknowledged yet waits until they are, or it
    /// would read as a SACK of the very bytes that the ACK asks for.
    #[inline]
    fn duplicate_below(&self, ack: Seq, inbound: &Ledger) -> Option<(Seq, Seq)> {
        self.duplicate.filter(|&(start, end)| end <= ack || start > inbound.received)
    }

    pub(super) fn sack_blocks(
        &self,
        ack: Seq,
        inbound: &Ledger,
        out_of_order: &ListPool<OutOfOrderRange>,
    ) -> [Option<(Seq, Seq)>; 3] {
        let blocks = self.reassembly.blocks(out_of_order);
        self.duplicate_below(ack, inbound).map_or(blocks, |it| [Some(it), blocks[0], blocks[1]])
    }

    /// Notes an ACK and a window that the peer may or may not take.
    #[inline]
    pub fn on_offered(&mut self, ack: Seq, edge: Seq) {
        self.promised = self.promised.max(ack);
        self.offered = self.offered.max(edge);
    }

    /// Notes those that it is sure to take, if they reach it.
    #[inline]
    pub fn on_told(&mut self, ack: Seq, edge: Seq, inbound: &Ledger) {
        (self.acked, self.told_edge, self.covered) = (ack, edge, inbound.received);
        (self.ack_at, self.must_ack) = (Instant::NEVER, false);
        self.on_offered(ack, edge);
    }

    /// Notes that they went by themselves, with the SACK blocks.
    pub(super) fn on_lone_ack(
        &mut self,
        inbound: &Ledger,
        out_of_order: &mut ListPool<OutOfOrderRange>,
    ) {
        self.lone_acks = self.lone_acks.saturating_sub(1);
        if self.duplicate_below(self.acked, inbound).is_some() {
            self.duplicate = None;
        }
        self.reassembly.reported(out_of_order);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_peer_that_has_filled_its_window_hears_of_no_less_than_a_segment_while_bytes_are_held() {
        let (full, mss) = (Seq(100_000), 1448);
        let is_due = |delivered: Seq, gain: u32| {
            let ledger = Ledger { delivered, ..Ledger::new(Seq(0), full, full) };
            let resting = RestingReceiver { offered: full, told_edge: full, ts_recent: 0 };
            let receiver = Receiver::new(&ledger, resting, PortId(4));
            let offer = receiver.offer(full, full + gain, 0, &ledger);
            receiver.has_news(offer, &ledger, u32::MAX, mss)
        };
        assert_eq!(
            [is_due(Seq(0), mss - 1), is_due(Seq(0), mss), is_due(full, 1)],
            [false, true, true]
        );
    }
}
