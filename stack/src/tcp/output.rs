//! What a terminated connection sends: data, repairs, probes, ACKs and resets.

use super::connection::{Connection, Fate, IDLE_SECONDS};
use super::context::Context;
use super::emit::{Outgoing, gso_kind};
use super::irq_moderation::News;
use super::plan::{self, Plan};
use super::receiver::Receiver;
use super::segment::Flags;
use super::sender::Expiry;
use super::small_messages;
use super::stream::Stream;
use super::sweep::{self, Sweep};
use super::window;
use crate::counters::SwitchReason;
use crate::frame::Offloads;
use crate::ids::Leg;
use crate::port::{Full, Links, PortId};
use crate::seq::Seq;
use crate::status::FlowStatus;
use crate::store::pool::MAX_PIECES;
use crate::time::{MILLI, Micros, SECOND};

/// What is left of 64 KB behind the longest headers that a data segment has.
const MAX_FRAME: u32 = 65535 - 14 - 40 - 32;
/// Over a shorter round trip, the receiving end's own ACK of a message comes soon enough.
const SHORT_ROUND_TRIP: Micros = MILLI;
/// The most that one ACK to the wire covers. The sender answers with a burst of up to twice as much,
/// which then fits a ring of 256 frames.
const LARGEST_ACK: u32 = 128 << 10;

/// Time-outs in a row after which the end's ACKs may be going round tcps, and after which the ends
/// are left to themselves. On a short path those take 1.4 s and 13 s.
const SWEEP_AFTER: u8 = 3;
const BYPASS_AFTER: u8 = 6;
/// Time-outs in a row after which what is owed is given up, as by Linux: some 15 minutes.
const GIVE_UP_AFTER: u8 = 16;
/// Sweeps after which it is given up where the ends talk out of sight, without timestamps. Their
/// sequence numbers could wrap, and the old bytes be taken for new ones.
const BLIND_SWEEPS: u8 = 7;
/// A sender that has not retransmitted for this long, two of the longest time-outs, has stopped trying.
const SENDER_TIMEOUT: Micros = 240 * SECOND;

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
        let held = self.cx.record.ledgers[Leg::Wire].held();
        self.conn.streams[Leg::Wire].is_backlogged = held > 0
            && (self.conn.streams[Leg::Wire].is_backlogged
                || held / 2 > window::backlog_limit(self.conn, &self.cx, Leg::Wire));
        for to in Leg::BOTH {
            if self.cx.record.ledgers[to].reset != 0 {
                continue;
            }
            let segments = offloads[to].segment(gso_kind(self.cx.record));
            match self.transmit_on(to, segments) {
                Ok(Fate::Continues) => {}
                Ok(fate) => return fate,
                Err(Full) => self.status.blocked[to] = Some(PortId(self.cx.record.ports[to])),
            }
        }
        self.status.backlog = Some(window::backlog(self.conn, &self.cx));

        let settled = |leg: Leg| {
            let ledger = &self.cx.record.ledgers[leg];
            (ledger.is_settled() || self.is_left_to_sender(leg))
                && ledger.reset == 0
                && self.conn.streams[leg].receiver.reassembly.high().is_none()
        };
        let idle = self.cx.now >= self.conn.heard.plus_seconds(IDLE_SECONDS);
        if !Leg::BOTH.into_iter().all(settled) {
            // By now this can only be a reset for a port that has not come back.
            return if idle { Fate::Closed } else { Fate::Continues };
        }
        if self.cx.record.ledgers.iter().all(|ledger| ledger.fin_delivered()) {
            return if self.status.blocked == [None; 2] || idle {
                Fate::Closed
            } else {
                Fate::Continues
            };
        }
        let Some((reason, _)) = self.conn.leaving else {
            return if idle { Fate::HandedBack(SwitchReason::Idle) } else { Fate::Continues };
        };
        // If these last ACKs are lost, the ends repeat themselves and hear it from each other.
        for to in Leg::BOTH {
            let (receiver, ledger) = (&self.conn.streams[to].receiver, &self.cx.record.ledgers[to]);
            if receiver.offered < ledger.edge || receiver.acked < ledger.delivered {
                let ack =
                    window::outgoing(self.conn, &self.cx, to, self.cx.record.ledgers[to].edge);
                self.status.frames +=
                    u32::from(ack.send(self.cx.record, to, &[], self.links).is_ok());
            }
        }
        Fate::HandedBack(reason)
    }

    /// Whether a stream that is stalled in a bypassed connection can be dropped, because its sender
    /// still has all that the receiving end lacks.
    fn is_left_to_sender(&self, leg: Leg) -> bool {
        let (Stream { sender, receiver, .. }, ledger) =
            (&self.conn.streams[leg], &self.cx.record.ledgers[leg]);
        // To get so far past any window that tcps knows of, the sender must have had the real ACKs.
        let is_far_ahead = receiver.seen.beyond(ledger.received) / 2 > sender.max_window.max(65536);
        self.conn.is_bypassed
            && sender.is_stalled()
            && (receiver.promised <= ledger.delivered || is_far_ahead)
    }

    fn transmit_on(&mut self, to: Leg, segments: bool) -> Result<Fate, Full> {
        let from = to.other();
        let (stream, ledger) = (&mut self.conn.streams[from], self.cx.record.ledgers[from]);
        let port = PortId(self.cx.record.ports[to]);
        let only_waits = stream.sender.next == ledger.delivered && ledger.edge > ledger.delivered;
        if only_waits && self.links.is_alive(port) {
            stream.sender.start_timer(self.cx.now);
        }
        let expiry = stream.sender.expire(self.cx.now, &ledger, self.cx.sent_ranges);
        stream.question_due |= expiry == Expiry::ProbeWindow;
        if expiry != Expiry::None
            && let Some(fate) = self.on_timeout(to)
        {
            return Ok(fate);
        }

        if to == Leg::Wire {
            self.ack_in_steps()?;
        }
        let stop = self.status.bytes + self.budget;
        let mss = self.conn.streams[from].sender.mss();
        let most = self.links.most_segments(port).saturating_mul(mss).min(MAX_FRAME);
        let largest = if segments { self.links.burst(port).min(most) } else { 0 };
        while let Some(plan) = self.plan(to, largest) {
            if self.status.bytes >= stop {
                self.status.unfinished = true;
                break;
            }
            if self.send_data(to, plan).is_err() {
                // An ACK may pass where data has to wait its turn.
                self.status.blocked[to] = Some(port);
                break;
            }
            plan::on_sent(
                &mut self.conn.streams[from].sender,
                self.cx.now,
                plan,
                self.cx.sent_ranges,
            );
        }

        while let Some(plan) = self.plan_sweep(to, largest) {
            if self.status.bytes >= stop {
                self.status.unfinished = true;
                break;
            }
            self.send_data(to, plan)?;
            let stream = &mut self.conn.streams[from];
            let is_over =
                stream.sweep.take_if(|sweep| !sweep.on_sent(self.cx.now, plan.len)).is_some();
            stream.sweeps = stream.sweeps.saturating_add(is_over.into());
            stream.on_passed(self.cx.now, plan.seq + plan.len);
        }

        if ledger.reset != 0 && self.is_left_to_sender(from) {
            send_reset(self.conn, &self.cx, to, self.links);
            return Ok(Fate::Closed);
        }
        if ledger.reset != 0 && ledger.is_settled() {
            self.send_bare(to, Flags::RST, ledger.end())?;
            return Ok(Fate::Closed);
        }
        if self.conn.streams[from].question_due {
            self.send_bare(to, Flags::empty(), ledger.delivered.back(1))?;
            self.conn.streams[from].question_due = false;
        }
        let Stream { sender, receiver, .. } = &mut self.conn.streams[to];
        let mss = sender.mss();
        receiver.expire(self.cx.now, &self.cx.record.ledgers[to], sender.is_stalled(), mss);
        let stretch = match to {
            _ if receiver.ends_message && sender.rtt.smoothed() < SHORT_ROUND_TRIP => u32::MAX,
            Leg::Guest => receiver.stretch_ack.bytes(),
            Leg::Wire => mss + 1,
        };
        while window::ack_due(self.conn, &self.cx, to, stretch, mss) {
            self.send_bare(to, Flags::empty(), self.bare_seq(to))?;
        }
        Ok(Fate::Continues)
    }

    /// Acknowledges a large batch from the wire in parts, and leaves the last one due. Not while a loss
    /// is repaired, when a partial ACK would tell the sender of another.
    #[inline]
    fn ack_in_steps(&mut self) -> Result<(), Full> {
        const TO: Leg = Leg::Wire;
        let receiver = &self.conn.streams[TO].receiver;
        let acked = receiver.acked;
        if self.cx.record.ledgers[TO].received.beyond(acked) <= LARGEST_ACK
            || receiver.reports_loss()
        {
            return Ok(());
        }
        let (whole, seq) = (current_ack(self.conn, &self.cx, TO), self.bare_seq(TO));
        let shift = self.cx.record.ends[TO.other()].window_shift;
        let edge = whole.ack + (u32::from(whole.window) << shift);
        for step in 1..whole.ack.beyond(acked).div_ceil(LARGEST_ACK) {
            let ack = acked + step * LARGEST_ACK;
            let window = ((edge - ack) >> shift).try_into().unwrap_or(u16::MAX);
            let part = Outgoing { seq, ack, window, ..whole };
            part.send(self.cx.record, TO, &[], self.links)?;
            self.on_sent(TO, &part, 1);
            self.conn.streams[TO].receiver.ack_now();
        }
        Ok(())
    }

    /// An end that has shrunk its window ignores a sequence number beyond it.
    #[inline]
    fn bare_seq(&self, to: Leg) -> Seq {
        let ledger = &self.cx.record.ledgers[to.other()];
        let last = (ledger.edge + ledger.fin.into()).max(ledger.delivered);
        self.conn.streams[to.other()].sender.next.min(last)
    }

    /// The end on a leg has not answered in time. Returns the connection's fate, if that is the end.
    #[cold]
    fn on_timeout(&mut self, to: Leg) -> Option<Fate> {
        let (stream, ledger) = (&self.conn.streams[to.other()], self.cx.record.ledgers[to.other()]);
        let retries = stream.sender.retries;
        if stream.receiver.seen > stream.invited(&ledger) + 1 {
            self.conn.go_round(&mut self.cx);
        } else if retries >= BYPASS_AFTER {
            self.conn.bypass(&mut self.cx, SwitchReason::Stalled);
        }

        // With the sender out of sight, the way that the end's own frames come is the best guess.
        if retries >= SWEEP_AFTER
            && self.conn.streams[to].heard > self.conn.streams[to.other()].heard + SECOND
        {
            let next_hop = self.cx.record.ends[to].macs;
            self.cx.record.ends[to.other()].macs[..6].copy_from_slice(&next_hop[6..]);
        }

        let is_silent = self.cx.now
            >= self.conn.streams[to].heard + self.conn.streams[to.other()].sender.timeout() / 2;
        let stream = &mut self.conn.streams[to.other()];
        let could_wrap = self.conn.goes_round && self.cx.record.timestamps == 0;
        let is_wanted = stream.retransmitted.is_some_and(|at| self.cx.now < at + SENDER_TIMEOUT);
        if !is_wanted && (retries >= GIVE_UP_AFTER || (could_wrap && stream.sweeps >= BLIND_SWEEPS))
        {
            return Some(self.give_up(to));
        }
        if is_silent && (self.conn.goes_round || retries >= SWEEP_AFTER) {
            let end = stream.receiver.promised.min(ledger.received).min(ledger.edge);
            stream.sweep =
                Sweep::new(self.cx.now, ledger.delivered, end, stream.sender.timeout() / 2);
        }
        None
    }

    fn plan_sweep(&self, to: Leg, largest: u32) -> Option<Plan> {
        let stream = &self.conn.streams[to.other()];
        let (seq, len) = stream.sweep.as_ref()?.due(self.cx.now, stream.sender.mss(), largest)?;
        Some(Plan { seq, len, again: true, probes_path: false })
    }

    fn plan(&mut self, to: Leg, largest: u32) -> Option<Plan> {
        let (stream, ledger) =
            (&mut self.conn.streams[to.other()], &self.cx.record.ledgers[to.other()]);
        let sender = &mut stream.sender;
        // Neither an urgent pointer nor CWR survives segmentation everywhere.
        let single = ledger.urgent != 0 || (sender.cwr_due && self.cx.record.ecn != 0);
        let max_frame = if single { 0 } else { largest }.max(sender.mss());

        // A push within a stream waits only behind a frame that the guest is still busy with.
        let wanted_now = stream.pushed > sender.next
            && (stream.receiver.ends_message || sender.in_flight() < MAX_FRAME / 2);
        let unsent = ledger.received.beyond(sender.next);
        let can_grow = unsent + sender.mss() <= max_frame
            && ledger.edge.beyond(ledger.received) >= 2 * sender.mss()
            && ledger.fin | ledger.reset == 0;
        let merging =
            to == Leg::Guest && self.cx.now < stream.merge_until && can_grow && !wanted_now;
        let end = if merging { sender.next } else { ledger.end() };
        plan::next(sender, self.cx.now, ledger, end, max_frame, self.cx.sent_ranges)
    }

    fn send_data(&mut self, to: Leg, plan: Plan) -> Result<(), Full> {
        let (from, ecn) = (to.other(), self.cx.record.ecn != 0 && !plan.again);
        let (stream, ledger) = (&self.conn.streams[from], &self.cx.record.ledgers[from]);
        let len = plan.len.min(ledger.received.beyond(plan.seq));
        // Only a record from an earlier release has an urgent pointer.
        let urgent = if ledger.urgent != 0 { ledger.urgent_end.beyond(plan.seq) } else { 0 };
        let mut segment = current_ack(self.conn, &self.cx, to);
        segment.seq = plan.seq;
        if plan.probes_path {
            segment.mss = plan.len;
        }
        segment.flags = segment.flags
            | Flags::FIN.when(len < plan.len)
            | Flags::PSH.when(len > 0 && plan.seq + len == ledger.received)
            | Flags::URG.when((1..=65535).contains(&urgent))
            | Flags::CWR.when(ecn && stream.sender.cwr_due);
        segment.urgent = urgent.try_into().unwrap_or(0);
        segment.ecn_capable = ecn && len > 0;
        // A Linux receiver sizes its window by this echo, so it must be the real end's.
        segment.ts_ecr = self.cx.record.ends[from].ts_ecr;
        segment.ts_lead = sweep::timestamp_lead(self.cx.now, stream.timestamp_at, stream.sweeps);
        if to == Leg::Guest && !plan.again {
            let ends_message = stream.receiver.ends_message && plan.seq + len == ledger.received;
            let news = News { is_alone: stream.sender.in_flight() == 0, ends_message };
            self.links.allow_gap(self.conn.moderation.gap(len, news, stream.sender.rtt.least()));
            if self.cx.record.guest_is_server != 0 {
                self.conn.moderation.on_request(self.cx.now);
            }
        }
        let (ack, window) = stream.unchecked_ack.unwrap_or((segment.ack, segment.window));
        Outgoing { ack, window, ..segment }.send(
            self.cx.record,
            to,
            self.cx.pool.read(&stream.buffer, plan.seq, len, &mut [&[]; MAX_PIECES]),
            self.links,
        )?;

        // A reset that follows these bytes must not wait for a delayed ACK.
        self.conn.streams[from].question_due |=
            ledger.reset != 0 && plan.seq + len == ledger.received;
        let pieces = len.div_ceil(segment.mss).max(1);
        self.on_sent(to, &segment, pieces);
        self.status.bytes += len;
        if plan.again {
            self.cx.counters.retransmits[to] += u64::from(pieces);
            self.conn.retransmits = self.conn.retransmits.saturating_add(pieces);
            small_messages::end_streak(self.conn, &mut self.cx);
        }
        Ok(())
    }

    /// An ACK, a probe or a reset.
    fn send_bare(&mut self, to: Leg, flags: Flags, seq: Seq) -> Result<(), Full> {
        let mut segment = current_ack(self.conn, &self.cx, to);
        (segment.seq, segment.flags) = (seq, segment.flags | flags);
        segment.sacks = self.conn.streams[to].receiver.sack_blocks(&self.cx, to, segment.ack);
        if to == Leg::Guest && segment.sacks[0].is_none() {
            let Receiver { acked, slack, .. } = self.conn.streams[to].receiver;
            let news = News { is_alone: slack > 0, ends_message: false };
            let round_trip = self.conn.streams[Leg::Wire].sender.rtt.least();
            self.links.allow_gap(self.conn.moderation.gap(
                segment.ack.beyond(acked),
                news,
                round_trip,
            ));
        }
        segment.send(self.cx.record, to, &[], self.links)?;
        self.on_sent(to, &segment, 1);
        // A probe lies outside the window, so the end may ignore the rest of what it says.
        if seq >= self.cx.record.ledgers[to.other()].delivered {
            self.conn.streams[to].receiver.on_lone_ack(&mut self.cx, to);
        }
        Ok(())
    }

    fn on_sent(&mut self, to: Leg, segment: &Outgoing, pieces: u32) {
        let window = u32::from(segment.window) << self.cx.record.ends[to.other()].window_shift;
        let heeded = segment.seq >= self.cx.record.ledgers[to.other()].delivered;
        let ledger = &self.cx.record.ledgers[to];
        self.conn.streams[to].receiver.on_sent(ledger, segment.ack, segment.ack + window, heeded);
        self.conn.streams[to.other()].ident = segment.ident.wrapping_add(pieces as u16);
        self.status.frames += 1;
    }

    /// The end on a leg has never acknowledged what it is owed. It may have it all the same, so it
    /// gets a reset that counts only if it has none of it. The sender has its own time-out.
    fn give_up(&mut self, silent: Leg) -> Fate {
        self.cx.counters.timeouts += 1;
        let ledger = &self.cx.record.ledgers[silent.other()];
        if ledger.reset != 0 {
            send_reset(self.conn, &self.cx, silent, self.links);
            return Fate::Closed;
        }
        let ack = current_ack(self.conn, &self.cx, silent);
        let reset = Outgoing { seq: ledger.delivered, flags: Flags::RST | Flags::ACK, ..ack };
        let _ = reset.send(self.cx.record, silent, &[], self.links);
        Fate::GivenUp(self.conn.leaving.map_or(SwitchReason::Stalled, |(reason, _)| reason))
    }
}

/// A bare ACK for the end on a leg, with the window that it may have now.
#[inline]
fn current_ack(conn: &Connection, cx: &Context, to: Leg) -> Outgoing {
    window::outgoing(conn, cx, to, window::edge(conn, cx, to))
}

/// Resets an end without knowing how much it has received. If both guesses are wrong or lost,
/// the next thing that it sends reaches the other end, which answers with an exact reset.
pub fn send_reset(conn: &Connection, cx: &Context, to: Leg, links: &mut impl Links) {
    let reset = Outgoing { flags: Flags::RST | Flags::ACK, ..current_ack(conn, cx, to) };
    for seq in [reset.seq, cx.record.ledgers[to.other()].delivered] {
        let _ = Outgoing { seq, ..reset }.send(cx.record, to, &[], links);
    }
}
