//! What a terminated connection sends, and when it next has to.

use super::connection::{Connection, Context, Fate, Stream};
use super::emit::{Outgoing, TIMESTAMP_LEN, gso_kind};
use super::receiver::{Offer, Receiver};
use super::sender::{Expiry, Plan};
use super::{Flags, Seq};
use crate::counters::SwitchReason;
use crate::flow::{Backlog, FlowStatus, Leg};
use crate::frame::Offloads;
use crate::pool::MAX_PIECES;
use crate::port::{Full, Links, PortId};
use crate::record::Record;
use crate::time::{Instant, Micros, SECOND};

/// What is left of 64 KB behind the longest headers that a data segment has.
const MAX_FRAME: u32 = 65535 - 14 - 40 - 32;
/// A guest may always have this much on its way to the wire: enough for a few large frames.
pub const LEAST_BUFFER: u32 = 512 << 10;
/// However full the pool is. It is two units of the coarsest window scale, so it never rounds to zero.
const LEAST_WINDOW: u32 = 2 << 14;

const GUEST_STEP: u32 = 128 << 10;
/// Data beyond a hole is discarded after this much silence.
const HOLE_PATIENCE: Micros = 120 * SECOND;
/// A connection that is silent for longer than the default keep-alive time is handed back, in case
/// both of its ends are gone.
const IDLE_SECONDS: u32 = 3 * 3600;
/// Time-outs in a row after which the path may be dropping large segments without a word.
const BLACK_HOLE_AFTER: u8 = 3;

struct Output<'o, L> {
    links: &'o mut L,
    status: &'o mut FlowStatus,
    budget: u32,
}

impl Connection {
    pub fn transmit(
        &mut self,
        cx: &mut Context,
        offloads: [Offloads; 2],
        budget: u32,
        links: &mut impl Links,
        status: &mut FlowStatus,
    ) -> Fate {
        self.expire_holes(cx);
        let mut out = Output { links, status, budget };
        for to in Leg::BOTH {
            if cx.record.ledgers[to].reset != 0 {
                continue;
            }
            let segments = offloads[to].segment(gso_kind(cx.record));
            match self.transmit_on(cx, to, segments, &mut out) {
                Ok(Fate::Continues) => {}
                Ok(fate) => return fate,
                Err(Full) => out.status.blocked[to] = Some(PortId(cx.record.ports[to])),
            }
        }
        out.status.backlog = Some(self.backlog(cx));

        let settled = |leg: Leg| {
            let ledger = &cx.record.ledgers[leg];
            ledger.is_settled()
                && ledger.reset == 0
                && self.streams[leg].receiver.reassembly.high().is_none()
        };
        let idle = cx.now >= self.heard.plus_seconds(IDLE_SECONDS);
        if !Leg::BOTH.into_iter().all(settled) {
            // By now this can only be a reset for a port that has not come back.
            return if idle { Fate::Closed } else { Fate::Continues };
        }
        if cx.record.ledgers.iter().all(|ledger| ledger.fin != 0) {
            return if out.status.blocked == [None; 2] || idle {
                Fate::Closed
            } else {
                Fate::Continues
            };
        }
        let Some((reason, _)) = self.leaving else {
            return if idle { Fate::HandedBack(SwitchReason::Idle) } else { Fate::Continues };
        };
        // If these last ACKs are lost, the ends repeat themselves and hear it from each other.
        for to in Leg::BOTH {
            if self.streams[to].receiver.offered < cx.record.ledgers[to].edge {
                let ack = self.outgoing(cx, to, cx.record.ledgers[to].edge);
                out.status.frames += u32::from(ack.send(cx.record, to, &[], out.links).is_ok());
            }
        }
        Fate::HandedBack(reason)
    }

    /// When [`transmit`](Self::transmit), which has just given `status`, has more to do.
    pub fn deadline(&self, now: Instant, record: &Record, status: &FlowStatus) -> Instant {
        let rests_at = Some(self.rests_at(record)).filter(|&at| at > now);
        let mut deadline = rests_at.unwrap_or(self.heard.plus_seconds(IDLE_SECONDS));
        for to in Leg::BOTH.into_iter().filter(|&to| record.ledgers[to].reset == 0) {
            let (stream, ledger) = (&self.streams[to.other()], &record.ledgers[to.other()]);
            deadline = deadline.min(stream.sender.deadline(ledger));
            // An ACK that is overdue has found its port full.
            deadline = deadline.min(
                Some(self.streams[to].receiver.deadline())
                    .filter(|&at| at > now)
                    .unwrap_or(deadline),
            );
            if status.blocked[to].is_none() {
                deadline = deadline.min(stream.sender.pacing_deadline(now, ledger));

                if to == Leg::Guest
                    && stream.sender.next < ledger.received
                    && stream.merge_until > now
                {
                    deadline = deadline.min(stream.merge_until);
                }
            }
        }
        deadline.min(self.holes_expire())
    }

    fn holes_expire(&self) -> Instant {
        match self.streams.iter().any(|stream| stream.receiver.reassembly.high().is_some()) {
            true => self.leaving.map_or(self.heard + HOLE_PATIENCE, |(_, until)| until),
            false => Instant::NEVER,
        }
    }

    /// Data beyond a hole was SACKed, not acknowledged, so its sender still has it.
    fn expire_holes(&mut self, cx: &mut Context) {
        if cx.now >= self.holes_expire() {
            self.streams.iter_mut().for_each(|stream| stream.receiver.reassembly.clear(cx.islands));
            self.trim(cx.pool, cx.record);
        }
    }

    fn transmit_on(
        &mut self,
        cx: &mut Context,
        to: Leg,
        segments: bool,
        out: &mut Output<impl Links>,
    ) -> Result<Fate, Full> {
        let from = to.other();
        let (stream, ledger) = (&mut self.streams[from], cx.record.ledgers[from]);
        let port = PortId(cx.record.ports[to]);
        let only_waits = stream.sender.next == ledger.delivered && ledger.edge > ledger.delivered;
        if only_waits && out.links.is_alive(port) {
            stream.sender.start_timer(cx.now);
        }
        match stream.sender.expire(cx.now, &ledger, cx.runs) {
            Expiry::None => {}
            Expiry::ProbeWindow => stream.question_due = true,
            Expiry::GiveUp => return Ok(self.give_up(cx, to, out)),
        }
        if to == Leg::Wire && stream.sender.retries == BLACK_HOLE_AFTER {
            let safe = if cx.record.key.is_ipv6() { 1220 } else { 1024 };
            stream.sender.shrink_segments(cx.now, safe - TIMESTAMP_LEN, cx.runs);
        }

        let stop = out.status.bytes + out.budget;
        let largest = if segments { out.links.burst(port).min(MAX_FRAME) } else { 0 };
        while let Some(plan) = self.plan(cx, to, largest) {
            if out.status.bytes >= stop {
                out.status.unfinished = true;
                break;
            }
            if self.send_data(cx, to, plan, out).is_err() {
                // An ACK may pass where data has to wait its turn.
                out.status.blocked[to] = Some(port);
                break;
            }
        }

        if ledger.reset != 0 && ledger.is_settled() {
            self.send_bare(cx, to, Flags::RST, ledger.end(), out)?;
            return Ok(Fate::Closed);
        }
        if self.streams[from].question_due {
            self.send_bare(cx, to, Flags::NONE, ledger.delivered.back(1), out)?;
            self.streams[from].question_due = false;
        }
        let Stream { sender, receiver, .. } = &mut self.streams[to];
        if cx.now >= receiver.deadline() {
            receiver.stride.on_silence();
        }
        let mss = sender.mss();
        let stretch = if to == Leg::Guest { receiver.stride.bytes() } else { mss + 1 };
        while self.ack_due(cx, to, stretch, mss) {
            // An end that has shrunk its window ignores a sequence number beyond it.
            let seq = self.streams[from]
                .sender
                .next
                .min((ledger.edge + ledger.fin.into()).max(ledger.delivered));
            self.send_bare(cx, to, Flags::NONE, seq, out)?;
        }
        Ok(Fate::Continues)
    }

    fn ack_due(&self, cx: &Context, to: Leg, stretch: u32, mss: u32) -> bool {
        let offer = self.offer(cx, to, self.edge(cx, to));
        self.streams[to].receiver.ack_due(cx.now, &cx.record.ledgers[to], offer, stretch, mss)
    }

    fn offer(&self, cx: &Context, to: Leg, edge: Seq) -> Offer {
        let shift = cx.record.ends[to.other()].window_shift;
        self.streams[to].receiver.offer(&cx.record.ledgers[to], edge, shift)
    }

    fn plan(&mut self, cx: &Context, to: Leg, largest: u32) -> Option<Plan> {
        let (stream, ledger) = (&mut self.streams[to.other()], &cx.record.ledgers[to.other()]);
        let sender = &mut stream.sender;
        // Neither an urgent pointer nor CWR survives segmentation everywhere.
        let single = ledger.urgent != 0 || (sender.cwr_due && cx.record.ecn != 0);
        let max_frame = if single { 0 } else { largest }.max(sender.mss());

        // A push waits only behind a frame that the guest is still busy with.
        let wanted_now = stream.pushed > sender.next && sender.in_flight() < MAX_FRAME / 2;
        let unsent = ledger.received.beyond(sender.next);
        let can_grow = unsent + sender.mss() <= max_frame
            && ledger.edge.beyond(ledger.received) >= 2 * sender.mss()
            && ledger.fin | ledger.reset == 0;
        let merging = to == Leg::Guest && cx.now < stream.merge_until && can_grow && !wanted_now;
        let end = if merging { sender.next } else { ledger.end() };
        sender.plan(cx.now, ledger, end, max_frame, cx.runs)
    }

    fn send_data(
        &mut self,
        cx: &mut Context,
        to: Leg,
        plan: Plan,
        out: &mut Output<impl Links>,
    ) -> Result<(), Full> {
        let (from, ecn) = (to.other(), cx.record.ecn != 0 && !plan.again);
        let (stream, ledger) = (&self.streams[from], &cx.record.ledgers[from]);
        let len = plan.len.min(ledger.received.beyond(plan.seq));
        let urgent = if ledger.urgent != 0 { ledger.urgent_end.beyond(plan.seq) } else { 0 };
        let mut segment = self.outgoing(cx, to, self.edge(cx, to));
        segment.seq = plan.seq;
        segment.flags = segment.flags
            | Flags::FIN.when(len < plan.len)
            | Flags::PSH.when(len > 0 && plan.seq + len == ledger.received)
            | Flags::URG.when((1..=65535).contains(&urgent))
            | Flags::CWR.when(ecn && stream.sender.cwr_due);
        segment.urgent = urgent.try_into().unwrap_or(0);
        segment.ecn_capable = ecn && len > 0;
        // A Linux receiver sizes its window by this echo, so it must be the real end's.
        segment.ts_ecr = cx.record.ends[from].ts_ecr;
        if to == Leg::Guest && !plan.again {
            out.links.allow_gap(self.patience.gap(len, stream.sender.in_flight() == 0));
            if cx.record.guest_is_server != 0 {
                self.patience.on_request(cx.now);
            }
        }
        segment.send(
            cx.record,
            to,
            cx.pool.read(&stream.buffer, plan.seq, len, &mut [&[]; MAX_PIECES]),
            out.links,
        )?;

        let pieces = len.div_ceil(segment.mss).max(1);
        self.on_sent(cx, to, &segment, pieces, out);
        self.streams[from].sender.on_sent(cx.now, plan, cx.runs);
        out.status.bytes += len;
        out.status.reversed |= self.last_sent_to.replace(to) == Some(from);
        if plan.again {
            cx.counters.retransmits[to] += u64::from(pieces);
            self.retransmits = self.retransmits.saturating_add(pieces);
        }
        Ok(())
    }

    /// An ACK, a probe or a reset.
    fn send_bare(
        &mut self,
        cx: &mut Context,
        to: Leg,
        flags: Flags,
        seq: Seq,
        out: &mut Output<impl Links>,
    ) -> Result<(), Full> {
        let mut segment = self.outgoing(cx, to, self.edge(cx, to));
        (segment.seq, segment.flags) = (seq, segment.flags | flags);
        segment.sacks = self.streams[to].receiver.sack_blocks(cx);
        if to == Leg::Guest && segment.sacks[0].is_none() {
            let Receiver { acked, slack, .. } = self.streams[to].receiver;
            out.links.allow_gap(self.patience.gap(segment.ack.beyond(acked), slack > 0));
        }
        segment.send(cx.record, to, &[], out.links)?;
        self.on_sent(cx, to, &segment, 1, out);
        // A probe lies outside the window, so the end may ignore the rest of what it says.
        if seq >= cx.record.ledgers[to.other()].delivered {
            self.streams[to].receiver.on_lone_ack(cx);
        }
        Ok(())
    }

    fn on_sent<L>(
        &mut self,
        cx: &Context,
        to: Leg,
        segment: &Outgoing,
        pieces: u32,
        out: &mut Output<L>,
    ) {
        let window = u32::from(segment.window) << cx.record.ends[to.other()].window_shift;
        let heeded = segment.seq >= cx.record.ledgers[to.other()].delivered;
        self.streams[to].receiver.on_sent(segment.ack, segment.ack + window, heeded);
        self.streams[to.other()].ident = segment.ident.wrapping_add(pieces as u16);
        out.status.frames += 1;
    }

    /// A plain ACK that offers up to `edge`.
    fn outgoing(&self, cx: &Context, to: Leg, edge: Seq) -> Outgoing {
        let (receiver, stream) = (&self.streams[to].receiver, &self.streams[to.other()]);
        let Offer { ack, window, .. } = self.offer(cx, to, edge);
        Outgoing {
            seq: stream.sender.next,
            ack,
            flags: Flags::ACK | Flags::ECE.when(receiver.echo_congestion),
            window,
            ts_ecr: receiver.ts_recent,
            ident: stream.ident,
            mss: stream.sender.mss(),
            ..Outgoing::default()
        }
    }

    /// The edge to offer on a leg: never past the other end's (rule 2), and never taken back.
    fn edge(&self, cx: &Context, leg: Leg) -> Seq {
        let ledger = &cx.record.ledgers[leg];
        let wanted = match self.leaving {
            Some(_) => ledger.delivered,
            None => ledger.delivered + self.buffer_limit(cx, leg),
        };
        let Stream { receiver, sender, .. } = &self.streams[leg];
        let edge = wanted.max(receiver.offered).min(ledger.edge);
        // A guest fills whatever opens, so while much is unsent, its window opens in large steps.
        let step = (ledger.received.beyond(sender.next) / 2).min(GUEST_STEP);
        if leg == Leg::Guest && edge.beyond(receiver.offered) < step {
            receiver.offered.min(edge)
        } else {
            edge
        }
    }

    /// How much of what arrives on a leg may be held.
    fn buffer_limit(&self, cx: &Context, leg: Leg) -> u32 {
        let sender = &self.streams[leg].sender;
        let for_path = match leg {
            Leg::Guest => (2 * sender.congestion.path_window() + sender.sacked()).max(LEAST_BUFFER),
            Leg::Wire => sender.max_window,
        };
        // Windows close in as the pool fills, which keeps most connections from running it dry.
        let room = cx.pool.room(PortId(cx.record.ports[Leg::Guest]));
        for_path.min(cx.record.ledgers[leg].held() + (room / 4).max(LEAST_WINDOW)).min(1 << 30)
    }

    /// The end on a leg has stopped answering: it and, after what it is owed, the other get a reset.
    fn give_up(&mut self, cx: &mut Context, silent: Leg, out: &mut Output<impl Links>) -> Fate {
        cx.counters.timeouts += 1;
        self.send_reset(cx, silent, out.links);
        cx.record.ledgers[silent].reset = 1;
        out.status.unfinished = true;
        if cx.record.ledgers[silent.other()].reset != 0 { Fate::Closed } else { Fate::Continues }
    }

    /// Resets an end without knowing how much it has received. If both guesses are wrong or lost,
    /// the next thing that it sends reaches the other end, which answers with an exact reset.
    pub fn send_reset(&self, cx: &Context, to: Leg, links: &mut impl Links) {
        let reset =
            Outgoing { flags: Flags::RST | Flags::ACK, ..self.outgoing(cx, to, self.edge(cx, to)) };
        for seq in [reset.seq, cx.record.ledgers[to.other()].delivered] {
            let _ = Outgoing { seq, ..reset }.send(cx.record, to, &[], links);
        }
    }

    fn backlog(&self, cx: &Context) -> Backlog {
        let [from_guest, to_guest] = &cx.record.ledgers;
        let sender = &self.streams[Leg::Wire].sender;
        Backlog {
            pending_send: from_guest.held(),
            max_send: self.buffer_limit(cx, Leg::Guest),
            receive_room: to_guest.edge.beyond(to_guest.received),
            max_receive: sender.max_window,
            segment: sender.mss(),
        }
    }
}
