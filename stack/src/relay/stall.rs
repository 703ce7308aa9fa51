//! What happens while a peer acknowledges nothing.
//!
//! A direction is *stalled* from its first time-out until the receiving peer acknowledges more. tcps
//! then acknowledges nothing new, and passes the sender's segments on as well as keeping them. So
//! whatever the sender does to find a new path reaches the network, and its time-outs are true.

use super::connection::Connection;
use super::context::Context;
use super::send::send;
use super::state::Fate;
use super::sweep::Sweep;
use super::window;
use crate::counters::SwitchReason;
use crate::ids::Leg;
use crate::port::Links;
use crate::tcp::emit::Outgoing;
use crate::tcp::rtt::MAX_TIMEOUT;
use crate::tcp::segment::Flags;
use crate::time::{Micros, SECOND};

/// Time-outs in a row after which the peer's ACKs may be going round tcps, and after which the peers
/// are left to themselves. On a short path those take 1.4 s and 13 s.
const SWEEP_AFTER: u8 = 3;
const BYPASS_AFTER: u8 = 6;
/// Time-outs in a row after which what is owed is given up, as by Linux: some 15 minutes.
const GIVE_UP_AFTER: u8 = 16;
/// Sweeps after which it is given up where the peers talk out of sight, without timestamps. Their
/// sequence numbers could wrap, and the old bytes be taken for new ones.
const BLIND_SWEEPS: u8 = 7;
/// A sender that has not retransmitted for this long has stopped trying.
const SENDER_TIMEOUT: Micros = 2 * MAX_TIMEOUT;

/// The peer on a leg has not answered in time. Returns the connection's fate, if that is the end.
#[cold]
pub fn on_timeout(
    conn: &mut Connection,
    cx: &mut Context,
    to: Leg,
    links: &mut impl Links,
) -> Option<Fate> {
    let (from, sender) = (to.other(), &conn.ends[to].sender);
    let (ledger, retries, half_timeout) = (*cx.ledger(from), sender.retries, sender.timeout() / 2);
    if conn.directions[from].seen > conn.invited(from, &ledger) + 1 {
        conn.go_round(cx);
    } else if retries >= BYPASS_AFTER {
        conn.bypass(cx, SwitchReason::Stalled);
    }

    // With the sender out of sight, the way that the peer's own frames come is the best guess.
    if retries >= SWEEP_AFTER && conn.peers[to].heard > conn.peers[from].heard + SECOND {
        let next_hop = cx.record.ends[to].macs;
        cx.record.ends[from].macs[..6].copy_from_slice(&next_hop[6..]);
    }

    let could_wrap = conn.state.goes_round() && cx.record.timestamps == 0;
    let is_blind = could_wrap && conn.directions[from].sweeps >= BLIND_SWEEPS;
    let is_wanted = conn.peers[from].retransmitted.is_some_and(|at| cx.now < at + SENDER_TIMEOUT);
    if !is_wanted && (retries >= GIVE_UP_AFTER || is_blind) {
        return Some(give_up(conn, cx, to, links));
    }
    let is_silent = cx.now >= conn.peers[to].heard + half_timeout;
    if is_silent && (conn.state.goes_round() || retries >= SWEEP_AFTER) {
        // A window that the peer has taken back may have opened again, out of sight.
        let is_edge_stale = cx.now > conn.peers[to].heard + MAX_TIMEOUT;
        let edge = if is_edge_stale { ledger.received } else { ledger.edge };
        let end = conn.ends[from].receiver.promised.min(ledger.received).min(edge);
        conn.directions[from].sweep = Sweep::new(cx.now, ledger.delivered, end, half_timeout);
    }
    None
}

/// Whether a pipe that is stalled in a bypassed connection can be dropped, because its sending peer
/// still has all that the other lacks.
pub fn is_left_to_sender(conn: &Connection, cx: &Context, from: Leg) -> bool {
    let (sender, ledger) = (conn.sender_of(from), cx.ledger(from));
    // To get so far past any window that tcps knows of, the sender must have had the real ACKs.
    let lead = conn.directions[from].seen.beyond(ledger.received);
    let is_far_ahead = lead / 2 > sender.max_window.max(65536);
    conn.state.is_bypassed()
        && sender.is_stalled()
        && (conn.ends[from].receiver.promised <= ledger.delivered || is_far_ahead)
}

/// Resets a peer without knowing how much it has received. If both guesses are wrong or lost,
/// the next thing that it sends reaches the other peer, which answers with an exact reset.
pub fn send_reset(conn: &Connection, cx: &Context, to: Leg, links: &mut impl Links) {
    let reset = reset_for(conn, cx, to);
    for seq in [reset.seq, cx.ledger(to.other()).delivered] {
        let _ = send(&Outgoing { seq, ..reset }, cx.path(), to, &[], links);
    }
}

/// The peer on a leg has never acknowledged what it is owed. It may have it all the same, so it
/// gets a reset that counts only if it has none of it. The sender has its own time-out.
fn give_up(conn: &Connection, cx: &mut Context, silent: Leg, links: &mut impl Links) -> Fate {
    cx.counters.timeouts += 1;
    let ledger = cx.ledger(silent.other());
    if ledger.reset != 0 {
        send_reset(conn, cx, silent, links);
        return Fate::Closed;
    }
    let reset = Outgoing { seq: ledger.delivered, ..reset_for(conn, cx, silent) };
    let _ = send(&reset, cx.path(), silent, &[], links);
    Fate::GivenUp(conn.state.reason().unwrap_or(SwitchReason::Stalled))
}

fn reset_for(conn: &Connection, cx: &Context, to: Leg) -> Outgoing {
    let header = conn.ends[to].header(window::offer(conn, cx, to));
    Outgoing { flags: Flags::RST | Flags::ACK, ..header }
}
