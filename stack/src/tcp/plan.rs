//! What goes next: a repair, new data or a probe, within the windows and the pace.

use super::congestion::Phase;
use super::list::ListPool;
use super::pipe::Ledger;
use super::scoreboard::{Mark, SentRange};
use super::sender::{Probe, Sender};
use crate::seq::Seq;
use crate::time::Instant;

/// A segment to send.
#[derive(Clone, Copy)]
pub struct Plan {
    pub seq: Seq,
    /// In sequence numbers: a FIN counts.
    pub len: u32,
    pub again: bool,
    /// It is one segment, larger than the others, that probes the path.
    pub probes_path: bool,
}

/// What an end's owner allows.
#[derive(Clone, Copy)]
pub struct Limits {
    /// New data stops here.
    pub end: Seq,
    /// The most payload in a frame, which is cut into segments later.
    pub frame: u32,
}

/// The next segment, if the windows and the pace allow one.
pub(super) fn next(
    sender: &mut Sender,
    now: Instant,
    ledger: &Ledger,
    Limits { end, frame: max_frame }: Limits,
    sent_ranges: &ListPool<SentRange>,
) -> Option<Plan> {
    let (mss, in_flight) = (sender.mss(), sender.in_flight());
    // A FIN needs no room in the window.
    let edge = if ledger.edge >= ledger.received { ledger.end() } else { ledger.edge };
    let repair = (sender.board.bytes(Mark::Lost) > 0)
        .then(|| sender.board.iter(sent_ranges).find(|range| range.mark == Mark::Lost))
        .flatten()
        .map(|range| Plan {
            seq: range.start,
            len: range.end.min(edge).beyond(range.start),
            again: true,
            probes_path: false,
        });
    let len = end.min(edge).beyond(sender.next);
    let fresh = Plan { seq: sender.next, len, again: false, probes_path: false };
    let wanted =
        repair.or(sender.board.has_room(sent_ranges).then_some(fresh)).filter(|plan| plan.len > 0);
    if sender.probe == Probe::Due {
        return wanted
            .map(|plan| plan.cut(mss, ledger))
            .or_else(|| tail(sender, edge, sent_ranges));
    }
    let Some(wanted) = wanted else {
        if in_flight < sender.congestion.cwnd() {
            sender.meter.ran_dry(in_flight);
            sender.congestion.on_ran_dry(in_flight);
        }
        return None;
    };
    sender.restart_window(now);

    let whole = |bytes: u32| bytes - bytes % mss;
    let cwnd = sender.congestion.cwnd();
    let quota = if in_flight == 0 { cwnd.max(mss) } else { cwnd.saturating_sub(in_flight) };
    if !wanted.again
        && sender.congestion.phase == Phase::Open
        && let Some(size) = sender.path.probe_size(now).map(u32::from)
        && size <= wanted.len.min(ledger.received.beyond(wanted.seq)).min(cwnd)
    {
        if quota < size {
            sender.congestion.on_window_full();
            return None;
        }
        let probe = Plan { len: size, probes_path: true, ..wanted };
        return sender.congestion.may_send(now).then_some(probe);
    }
    let full = wanted
        .cut(whole(max_frame.min(sender.congestion.burst(&sender.rtt, mss))).max(mss), ledger);
    let plan = if quota >= full.len { full } else { full.cut(whole(quota), ledger) };
    // While plenty of ACKs are on their way, wait for them rather than send a small frame.
    let defer = plan.len < full.len && quota < cwnd / 4 && sender.congestion.phase == Phase::Open;
    if plan.len == 0 || defer {
        sender.congestion.on_window_full();
        return None;
    }
    sender.congestion.may_send(now).then_some(plan)
}

pub(super) fn on_sent(
    sender: &mut Sender,
    now: Instant,
    plan: Plan,
    sent_ranges: &mut ListPool<SentRange>,
) {
    let (start, end) = (plan.seq, plan.seq + plan.len);
    if sender.board.is_empty() {
        sender.timer_from = now;
    }
    let stamp = sender.meter.stamp(now, sender.board.is_empty());
    let sent = SentRange {
        start,
        end,
        sent_at: now,
        stamp,
        mark: Mark::InFlight,
        retransmitted: plan.again,
    };
    if plan.probes_path {
        sender.path.on_probe_sent(start, plan.len as u16);
    }
    if plan.again {
        // RFC 4821, section 7.6.2: as many round trips as the window has segments.
        let pause =
            sender.rtt.smoothed().saturating_mul(sender.congestion.path_window() / sender.mss());
        sender.path.on_retransmitted(now, start, end, pause);
        sender.board.update(sent_ranges, (start, end), false, |range| {
            *range = SentRange { start: range.start, end: range.end, ..sent };
        });
    } else {
        sender.board.push(sent_ranges, sent);
        (sender.next, sender.cwr_due) = (end, false);
    }
    if sender.probe == Probe::Due {
        (sender.probe, sender.timer_from) = (Probe::Spent, now);
        sender.probe_end = (plan.again && sender.congestion.phase == Phase::Open).then_some(end);
    }
    sender.last_sent = now;
    sender.congestion.on_sent(now, plan.len, plan.again, sender.in_flight(), &sender.rtt);
}

/// The last segment that is not SACKed, as a probe.
fn tail(sender: &mut Sender, edge: Seq, sent_ranges: &ListPool<SentRange>) -> Option<Plan> {
    let last = sender.board.iter(sent_ranges).filter(|range| range.mark != Mark::Sacked).last();
    let plan = last.filter(|range| range.end <= edge).map(|range| {
        let len = range.len().min(sender.mss());
        Plan { seq: range.end.back(len), len, again: true, probes_path: false }
    });
    if plan.is_none() {
        sender.probe = Probe::Spent;
    }
    plan
}

impl Plan {
    /// At most `bytes` of data. A FIN right behind them stays.
    fn cut(self, bytes: u32, ledger: &Ledger) -> Self {
        let fits = bytes > 0 && ledger.received.beyond(self.seq) <= bytes;
        Self { len: if fits { self.len } else { self.len.min(bytes) }, ..self }
    }
}
