//! What a terminated connection sends: data, repairs, probes, ACKs and resets.

use super::connection::{Connection, IDLE_SECONDS};
use super::context::Context;
use super::send::{MAX_FRAME, send};
use super::state::Fate;
use super::{stall, sweep, transfer, window};
use crate::counters::SwitchReason;
use crate::frame::{GsoKind, Offloads};
use crate::ids::Leg;
use crate::policy::acks::{self, Burst};
use crate::policy::storing::Score;
use crate::port::{Full, Links, PortId};
use crate::status::FlowStatus;
use crate::store::pool::MAX_PIECES;
use crate::tcp::emit::Outgoing;
use crate::tcp::plan::{Limits, Plan};
use crate::tcp::receiver::{Offer, Receiver};
use crate::tcp::segment::Flags;
use crate::tcp::sender::Expiry;

/// A connection while it sends. It stops soon after `budget` bytes in each direction.
pub struct Output<'c, 'a, L> {
    pub conn: &'c mut Connection,
    pub cx: Context<'c, 'a>,
    pub links: &'c mut L,
    pub status: &'c mut FlowStatus,
    pub budget: u32,
}

impl<L: Links> Output<'_, '_, L> {
    pub fn transmit(&mut self, offloads: [Offloads; 2]) -> Fate {
        self.status.reversed = self.conn.messages.take_reversal();
        self.conn.expire_holes(&mut self.cx);
        window::note_backlog(self.conn, &self.cx);
        let kind = if self.cx.record.key.is_ipv6() { GsoKind::Tcp6 } else { GsoKind::Tcp4 };
        for to in Leg::BOTH {
            if self.cx.ledger(to).reset != 0 {
                continue;
            }
            match self.transmit_on(to, offloads[to].segment(kind)) {
                Ok(Fate::Continues) => {}
                Ok(fate) => return fate,
                Err(Full) => self.status.blocked[to] = Some(self.port(to)),
            }
        }
        self.status.backlog = Some(window::backlog(self.conn, &self.cx));
        self.fate()
    }

    #[inline]
    fn fate(&mut self) -> Fate {
        let is_settled = |leg: Leg| {
            let ledger = self.cx.ledger(leg);
            (ledger.is_settled() || stall::is_left_to_sender(self.conn, &self.cx, leg))
                && ledger.reset == 0
                && !self.conn.ends[leg].receiver.holds_out_of_order()
        };
        let is_idle = self.cx.now >= self.conn.heard().plus_seconds(IDLE_SECONDS);
        if !Leg::BOTH.into_iter().all(is_settled) {
            // By now this can only be a reset for a port that has not come back.
            return if is_idle { Fate::Closed } else { Fate::Continues };
        }
        if self.cx.record.ledgers.iter().all(|ledger| ledger.fin_delivered()) {
            let has_said_all = self.status.blocked == [None; 2];
            return if has_said_all || is_idle { Fate::Closed } else { Fate::Continues };
        }
        let Some(reason) = self.conn.state.reason() else {
            return if is_idle { Fate::HandedBack(SwitchReason::Idle) } else { Fate::Continues };
        };
        // If these last ACKs are lost, the peers repeat themselves and hear it from each other.
        for to in Leg::BOTH {
            let (end, ledger) = (&self.conn.ends[to], self.cx.ledger(to));
            if end.receiver.offered < ledger.edge || end.receiver.acked < ledger.delivered {
                let offer = end.offer(window::ack(self.conn, &self.cx, to), ledger.edge, ledger);
                let outcome = send(&end.header(offer), self.cx.path(), to, &[], self.links);
                self.status.frames += u32::from(outcome.is_ok());
            }
        }
        Fate::HandedBack(reason)
    }

    fn transmit_on(&mut self, to: Leg, segments: bool) -> Result<Fate, Full> {
        if let Some(fate) = self.expire(to) {
            return Ok(fate);
        }
        let (from, port, mss) = (to.other(), self.port(to), self.conn.ends[to].sender.mss());
        let ledger = *self.cx.ledger(from);
        if self.links.is_contended(port) {
            self.conn.directions[from].score = Score::STORE;
        }
        if !ledger.is_settled() {
            let most = self.links.most_segments(port, mss).saturating_mul(mss).min(MAX_FRAME);
            self.send_pipe(to, if segments { self.links.burst(port).min(most) } else { 0 })?;
        }

        if ledger.reset != 0 && stall::is_left_to_sender(self.conn, &self.cx, from) {
            stall::send_reset(self.conn, &self.cx, to, self.links);
            return Ok(Fate::Closed);
        }
        if ledger.reset != 0 && ledger.is_settled() {
            let ack = self.bare(to, window::offer(self.conn, &self.cx, to));
            let flags = ack.flags | Flags::RST;
            self.send_bare(to, Outgoing { seq: ledger.end(), flags, ..ack })?;
            return Ok(Fate::Closed);
        }
        if self.conn.peers[to].probe_due {
            let ack = self.bare(to, window::offer(self.conn, &self.cx, to));
            self.send_bare(to, Outgoing { seq: ledger.delivered.back(1), ..ack })?;
            self.conn.peers[to].probe_due = false;
        }
        while let Some(offer) = self.due_ack(to) {
            self.send_bare(to, self.bare(to, offer))?;
        }
        Ok(Fate::Continues)
    }

    /// Runs the timers of the end on a leg. Returns the connection's fate, if that is the end.
    #[inline]
    fn expire(&mut self, to: Leg) -> Option<Fate> {
        let (now, [inbound, outbound]) =
            (self.cx.now, [to, to.other()].map(|it| *self.cx.ledger(it)));
        let (ack, mss) = (window::ack(self.conn, &self.cx, to), self.conn.sender_of(to).mss());
        let (is_alive, end) = (self.links.is_alive(self.port(to)), &mut self.conn.ends[to]);
        let only_waits =
            end.sender.next == outbound.delivered && outbound.edge > outbound.delivered;
        if only_waits && is_alive {
            end.sender.start_timer(now);
        }
        let stretch = &mut self.conn.directions[to].stretch;
        // Linux takes no notice of an ACK for less than a segment, so none is sent early.
        let has_news = |receiver: &Receiver| {
            stretch.on_silence();
            inbound.delivered > receiver.acked || ack.beyond(receiver.acked) >= mss
        };
        let expiry = end.expire(now, &outbound, has_news, self.cx.ranges);
        self.conn.peers[to].probe_due |= expiry == Expiry::ProbeWindow;
        if expiry == Expiry::None {
            return None;
        }
        stall::on_timeout(self.conn, &mut self.cx, to, self.links)
    }

    /// Sends what the pipe towards a leg holds, in frames of up to `largest` bytes.
    #[inline]
    fn send_pipe(&mut self, to: Leg, largest: u32) -> Result<(), Full> {
        let (from, now, stop) = (to.other(), self.cx.now, self.status.bytes + self.budget);
        while let Some(plan) = self.plan(to, largest) {
            if self.status.bytes >= stop {
                self.status.unfinished = true;
                break;
            }
            if self.send_data(to, plan).is_err() {
                // An ACK may pass where data has to wait its turn.
                self.status.blocked[to] = Some(self.port(to));
                self.conn.directions[from].score = Score::STORE;
                break;
            }
            self.conn.ends[to].on_planned(now, plan, self.cx.ranges);
        }
        while let Some(sweep) = &self.conn.directions[from].sweep
            && let Some((seq, len)) = sweep.due(now, self.conn.ends[to].sender.mss(), largest)
        {
            if self.status.bytes >= stop {
                self.status.unfinished = true;
                break;
            }
            self.send_data(to, Plan { seq, len, again: true, probes_path: false })?;
            let direction = &mut self.conn.directions[from];
            if direction.sweep.take_if(|sweep| !sweep.on_sent(now, len)).is_some() {
                direction.sweeps = direction.sweeps.saturating_add(1);
            }
            self.conn.on_passed(now, from, seq + len);
        }
        Ok(())
    }

    /// What an ACK to a leg says, if one must go now.
    #[inline]
    fn due_ack(&self, to: Leg) -> Option<Offer> {
        let (receiver, sender) = (&self.conn.ends[to].receiver, self.conn.sender_of(to));
        let (direction, offer) =
            (&self.conn.directions[to], window::offer(self.conn, &self.cx, to));
        let stretch = acks::bytes_per_ack(Burst {
            is_from_guest: to == Leg::Guest,
            is_first: direction.is_first_flight,
            ends_message: direction.ends_message,
            stretch: direction.stretch,
            round_trip: sender.rtt.smoothed(),
            mss: sender.mss(),
        });
        // What has cut through is acknowledged by the receiving peer's ACKs, and not by its size.
        let stretch = if direction.way.passes() { u32::MAX } else { stretch };
        let has_news = || receiver.has_news(offer, self.cx.ledger(to), stretch, sender.mss());
        (receiver.must_ack() || (!sender.is_stalled() && has_news())).then_some(offer)
    }

    #[inline]
    fn plan(&mut self, to: Leg, largest: u32) -> Option<Plan> {
        let (direction, ledger) = (&self.conn.directions[to.other()], self.cx.ledger(to.other()));
        let sender = &self.conn.ends[to].sender;
        let unsent = ledger.received.beyond(sender.next);
        let can_grow = unsent + sender.mss() <= largest.max(sender.mss())
            && ledger.edge.beyond(ledger.received) >= 2 * sender.mss()
            && ledger.fin | ledger.reset == 0;
        let merging = to == Leg::Guest && self.cx.now < direction.merge_until && can_grow;
        let limits =
            Limits { end: if merging { sender.next } else { ledger.end() }, frame: largest };
        self.conn.ends[to].plan(self.cx.now, ledger, limits, self.cx.ranges)
    }

    fn send_data(&mut self, to: Leg, plan: Plan) -> Result<(), Full> {
        let (from, now, offer) = (to.other(), self.cx.now, window::offer(self.conn, &self.cx, to));
        let (direction, ledger) = (&self.conn.directions[from], *self.cx.ledger(from));
        let (end, peer) = (&self.conn.ends[to], &self.conn.peers[from]);
        let (mut segment, len) = end.data_segment(plan, offer, &ledger);
        // A Linux receiver sizes its window by this echo, so it must be the real peer's.
        segment.ts_ecr = self.cx.record.ends[from].ts_ecr;
        segment.ts_lead = sweep::timestamp_lead(now, peer.timestamp_at, direction.sweeps);
        let is_last = plan.seq + len == ledger.received;
        if to == Leg::Guest && !plan.again && end.sender.in_flight() == 0 {
            self.links.allow_gap(acks::request_gap(self.conn.slack));
        }
        let (ack, window) = peer.unchecked_ack.unwrap_or((segment.ack, segment.window));
        let pieces = &mut [&[][..]; MAX_PIECES];
        let body = self.cx.pool.read(&direction.buffer, plan.seq, len, pieces);
        send(&Outgoing { ack, window, ..segment }, self.cx.path(), to, body, self.links)?;

        // A reset that follows these bytes must not wait for a delayed ACK.
        self.conn.peers[to].probe_due |= ledger.reset != 0 && is_last;
        let pieces = self.on_sent(to, &segment, len);
        if plan.again {
            self.cx.counters.retransmits[to] += u64::from(pieces);
            self.conn.retransmits = self.conn.retransmits.saturating_add(pieces);
            self.conn.directions[from].score = Score::STORE;
        }
        Ok(())
    }

    #[inline]
    fn bare(&self, to: Leg, offer: Offer) -> Outgoing {
        let ledgers = [self.cx.ledger(to), self.cx.ledger(to.other())];
        self.conn.ends[to].bare_segment(offer, ledgers, self.cx.ranges)
    }

    /// An ACK, a probe or a reset.
    fn send_bare(&mut self, to: Leg, segment: Outgoing) -> Result<(), Full> {
        send(&segment, self.cx.path(), to, &[], self.links)?;
        self.on_sent(to, &segment, 0);
        Ok(())
    }

    /// Returns how many segments the frame makes on the wire.
    #[inline]
    fn on_sent(&mut self, to: Leg, segment: &Outgoing, len: u32) -> u32 {
        let ledgers = [&self.cx.record.ledgers[to], &self.cx.record.ledgers[to.other()]];
        let pieces = self.conn.ends[to].on_sent(segment, len, ledgers, self.cx.ranges);
        if segment.seq >= ledgers[1].delivered {
            transfer::on_told(self.conn, ledgers[0], to);
        }
        self.status.frames += 1;
        self.status.bytes += len;
        pieces
    }

    #[inline]
    fn port(&self, leg: Leg) -> PortId {
        PortId(self.cx.record.ports[leg])
    }
}
