//! What the stack tells its caller about a flow.

use std::net::SocketAddr;

use crate::counters::SwitchReason;
use crate::ids::Leg;
use crate::port::PortId;
use crate::time::Micros;

/// What the paper's weight needs to know of a terminated connection, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backlog {
    /// Taken from the guest and not yet acknowledged by the far end.
    pub pending_send: u32,
    /// The most that would be taken.
    pub max_send: u32,
    /// The guest's window, less what is held for it.
    pub receive_room: u32,
    /// The largest window that the guest has offered.
    pub max_receive: u32,
    /// The payload of a full segment.
    pub segment: u32,
}

/// How a flow stands after [`Stack::transmit`](crate::Stack::transmit).
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct FlowStatus {
    /// Frames sent.
    pub frames: u32,
    /// Payload sent.
    pub bytes: u32,
    /// Data has gone the other way than before, so an answer may soon follow.
    pub reversed: bool,
    /// It stopped at its budget, and has more to send.
    pub unfinished: bool,
    /// For each leg, its port if that was full.
    pub blocked: [Option<PortId>; 2],
    /// It is over: [`release`](crate::Stack::release) it once none of its frames is queued.
    pub closed: bool,
    /// For a terminated connection.
    pub backlog: Option<Backlog>,
}

/// Who runs a connection's TCP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Its handshake is passing.
    Opening,
    /// tcps does.
    Terminated,
    /// tcps does, until it has delivered what it owes.
    Leaving(SwitchReason),
    /// Its ends do.
    Switched(SwitchReason),
    /// It has lost bytes, and its ends are being reset.
    Resetting,
}

/// What keeps a terminated connection from going faster, if its ports have room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Limit {
    /// The end on this leg reads or writes no faster.
    End(Leg),
    /// Loss or congestion on the wire.
    Wire,
}

/// The numbers of a terminated connection. Arrays are by the leg that the bytes arrive on.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Vitals {
    /// Bytes taken, modulo 2³².
    pub taken: [u32; 2],
    /// Bytes owed.
    pub held: [u32; 2],
    /// Whether new bytes pass on unstored.
    pub cuts_through: [bool; 2],
    /// Whether its bytes lie in the guest's socket rings, so that tcps owes none of them.
    pub is_on_rings: bool,
    /// Towards the far end.
    pub rtt: Micros,
    /// Towards the far end, or zero while it is dormant.
    pub cwnd: u32,
    /// Segments sent again, since it was last dormant.
    pub retransmits: u32,
    /// The share of the far end's recent bytes that did not arrive in their turn, from 0 to 1.
    pub inbound_loss: f32,
    /// `None` while it is idle.
    pub limit: Option<Limit>,
}

/// One flow.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct FlowView {
    /// The port of each leg.
    pub ports: [PortId; 2],
    /// The address of each leg's end.
    pub ends: [SocketAddr; 2],
    /// Who runs it.
    pub mode: Mode,
    /// Whether each end has closed its half.
    pub fin: [bool; 2],
    /// While it is terminated.
    pub vitals: Option<Vitals>,
}
