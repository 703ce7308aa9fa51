//! What an ACK means: delivery, loss, and recoveries that were not needed.

use super::congestion::Phase;
use super::congestion::event::AckEvent;
use super::delivery::Delivered;
use super::list::ListPool;
use super::pipe::{Ledger, Pipe};
use super::scoreboard::{Mark, SentRange};
use super::segment::{Flags, Segment};
use super::sender::{DUPLICATE_THRESHOLD, Probe, Sender};
use crate::seq::Seq;
use crate::time::{Instant, Micros};

/// `segment.ack` must lie between what was acknowledged and what was sent. Returns the round
/// trip that it measures.
pub fn on_ack(
    sender: &mut Sender,
    now: Instant,
    outbound: &mut impl Pipe,
    segment: &Segment,
    window: u32,
    ecn: bool,
    sent_ranges: &mut ListPool<SentRange>,
) -> Option<Micros> {
    let ledger = outbound.ledger_mut();
    let (ack, old_edge) = (segment.ack, ledger.edge);
    let advanced = ack - ledger.delivered;
    on_window(sender, ledger, segment, window);
    if ledger.edge <= ack {
        // An end that answers with a closed window may keep it closed for ever.
        sender.retries = 0;
    } else if old_edge <= ledger.delivered {
        (sender.backoff, sender.timer_from) = (0, now);
    }
    let bare = advanced == 0 && segment.seq_len() == 0 && ledger.edge == old_edge;
    outbound.consume(ack);
    if advanced > 0 {
        (sender.timer_from, sender.backoff, sender.retries) = (now, 0, 0);
        sender.path.on_ack(ack);
    }
    let dsack = duplicate_block(segment).filter(|_| sender.sack);
    if sender.board.is_empty() && dsack.is_none() {
        return None;
    }

    let mut acked = deliver(sender, now, segment, sent_ranges);
    let rtt = acked.rtt(now).filter(|_| sender.sack || !acked.retransmitted);
    if let Some(rtt) = rtt {
        sender.rtt.sample(now, rtt);
    }

    if acked.bytes > 0 && sender.probe == Probe::Spent {
        sender.probe = Probe::Armed;
    }
    undo_if_needless(sender, dsack, &acked, sent_ranges);
    if sender.congestion.leave_if_done(ack) {
        sender.rack.on_recovered();
    }

    let lost = match sender.sack {
        true => sender.detect_loss(now, sent_ranges),
        false => count_duplicates(sender, ack, advanced, bare, &mut acked, sent_ranges),
    };
    let probe_repaired = judge_probe(sender, ack, dsack.is_some(), bare);
    if lost {
        sender.reduce(Phase::Recovery, ack);
    } else if probe_repaired
        || (ecn && segment.flags.has(Flags::ECE) && is_past_reduction(sender, ack))
    {
        sender.reduce(Phase::Reducing, ack);
    }
    if acked.bytes > 0 || lost {
        let sample = sender.meter.sample(now, &acked, sender.rtt.least());
        let event = AckEvent {
            bytes: acked.bytes,
            rtt,
            new_round: sender.congestion.starts_round(ack, sender.next),
            advanced: advanced > 0,
            lost,
            ..sender.event(now)
        };
        sender.congestion.on_ack(&event, sample);
    }
    // A proxy may hold back the ACK of bytes that it has SACKed, but never while it has a hole.
    if segment.sacks.iter().flatten().any(|&(start, _)| Seq(start) > ack) {
        sender.check_reneging(now, sent_ranges);
    }
    rtt
}

/// Takes the window from a segment, unless a later one has been seen.
fn on_window(sender: &mut Sender, ledger: &mut Ledger, segment: &Segment, window: u32) {
    let edge = segment.ack + window;
    let same = segment.seq == sender.window_seq && (edge > ledger.edge || window == 0);
    if segment.ack > ledger.delivered || segment.seq > sender.window_seq || same {
        (ledger.edge, sender.window_seq) = (edge, segment.seq);
        sender.max_window = sender.max_window.max(window);
    }
}

/// Enters an ACK and its SACK blocks in the scoreboard.
fn deliver(
    sender: &mut Sender,
    now: Instant,
    segment: &Segment,
    sent_ranges: &mut ListPool<SentRange>,
) -> Delivered {
    let (mut acked, mut highest) = (Delivered::default(), segment.ack);
    let mut note = |range: &SentRange| {
        if Some(range.sent_at) <= sender.untimed_until {
            acked.bytes += range.len();
        } else {
            acked.add(now, sender.rtt.least(), range);
            sender.rack.check_order(range);
        }
    };
    sender.board.acknowledge(sent_ranges, segment.ack, &mut note);
    for &(start, end) in segment.sacks.iter().flatten().filter(|_| sender.sack) {
        let (start, mut end) = (Seq(start), Seq(end));
        // A block may go on into bytes that the peer has got by another way.
        if sender.untimed_until.is_some() {
            end = end.min(sender.next);
        }
        if end.is_within(segment.ack, sender.next)
            && start.is_within(segment.ack, end)
            && start != end
        {
            highest = highest.max(end);
            sender.board.update(sent_ranges, (start, end), true, |range| {
                note(range);
                range.mark = Mark::Sacked;
            });
        }
    }
    sender.rack.on_ack(now, segment.ack, highest, acked.newest);
    acked
}

fn undo_if_needless(
    sender: &mut Sender,
    dsack: Option<(Seq, Seq)>,
    acked: &Delivered,
    sent_ranges: &mut ListPool<SentRange>,
) {
    if dsack.is_some() || acked.needless > 0 {
        sender.rack.on_needless(sender.next);
    }
    // F-RTO (RFC 5682): data that was sent once, before the time-out, has arrived after all.
    let late = sender.sack
        && acked.first_original.is_some_and(|start| sender.congestion.disproves_timeout(start));
    let reordered = sender.congestion.has_repaired_nothing() && sender.board.bytes(Mark::Lost) == 0;
    let needless = sender.congestion.all_needless(dsack, acked.needless);
    if (late || reordered || needless) && sender.congestion.undo() {
        let unmark =
            |range: &SentRange| if range.mark == Mark::Lost { Mark::InFlight } else { range.mark };
        sender.board.remark(sent_ranges, |range| Some(unmark(range)));
    }
}

/// NewReno (RFC 6582). Returns whether the first segment is newly thought lost.
fn count_duplicates(
    sender: &mut Sender,
    ack: Seq,
    advanced: u32,
    duplicate: bool,
    acked: &mut Delivered,
    sent_ranges: &mut ListPool<SentRange>,
) -> bool {
    let (mss, recovering) = (sender.mss(), sender.congestion.phase == Phase::Recovery);
    let lost = if duplicate && sender.congestion.phase != Phase::Timeout {
        sender.duplicate_acks = sender.duplicate_acks.saturating_add(1);
        acked.bytes = mss;
        !recovering && u32::from(sender.duplicate_acks) >= DUPLICATE_THRESHOLD
    } else if advanced > 0 {
        let counted = (advanced / mss).saturating_sub(1).min(sender.duplicate_acks.into());
        acked.bytes = acked.bytes.saturating_sub(counted * mss);
        sender.duplicate_acks = if recovering { sender.duplicate_acks - counted as u16 } else { 0 };
        recovering
    } else {
        false
    };
    if lost {
        sender.board.update(sent_ranges, (ack, ack + mss), false, |range| range.mark = Mark::Lost);
    }
    lost
}

/// Whether a probe turns out to have repaired a loss (RFC 8985, section 7.4).
fn judge_probe(sender: &mut Sender, ack: Seq, dsack: bool, bare: bool) -> bool {
    let judged = sender.probe_end.take_if(|&mut end| ack > end || (ack == end && (dsack || bare)));
    judged.is_some_and(|end| ack > end && !dsack)
}

/// ECE keeps coming until the data that carries CWR has arrived (RFC 3168, section 6.1.2).
fn is_past_reduction(sender: &Sender, ack: Seq) -> bool {
    !sender.cwr_due && ack != sender.congestion.phase_end
}

/// The first SACK block, if it reports a duplicate (RFC 2883).
fn duplicate_block(segment: &Segment) -> Option<(Seq, Seq)> {
    let [first, second, _] =
        segment.sacks.map(|block| block.map(|(start, end)| (Seq(start), Seq(end))));
    first.filter(|&(start, end)| {
        start < end
            && (end <= segment.ack || second.is_some_and(|(from, to)| from <= start && end <= to))
    })
}
