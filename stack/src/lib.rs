//! The protocol core of tcps: it classifies frames, keeps the switch's tables, and takes over the
//! guests' TCP connections.
//!
//! It does no I/O and reads no clock, and nothing allocates after [`Stack::new`]. For each frame
//! the caller asks [`Stack::admit`] where it goes and [`Stack::sort`] for its receive queue, and later
//! passes it to [`Stack::handle`]. After a flow's frames, or when [`Stack::poll_timer`] names the flow,
//! [`Stack::transmit`] sends what the flow has to send.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod bit_set;
mod bridge;
mod counters;
mod demux;
mod deprecated;
mod filter;
mod flow;
mod frame;
mod icmp;
mod ids;
mod key;
mod policy;
mod port;
mod relay;
mod rings;
mod route;
mod seq;
mod shard;
mod share;
mod sockets;
mod stack;
mod status;
mod store;
mod tcp;
mod time;

pub use bit_set::{BitSet, PortSet, VlanSet};
pub use bridge::block_list::BlockList;
pub use bridge::fdb::{MAX_MACS, MacView};
pub use bridge::flaps::Flap;
pub use counters::{DropReason, Histogram, MoveBackReason, PortCounters, SwitchReason, Usage};
#[allow(deprecated)]
pub use deprecated::is_plain_datagram;
pub use filter::{
    DETAIL_WORDS, Direction, Ends, Filter, MARKED_PLACES, MAX_RULES, Progress, Protocol, Rule,
    TableMemory, Tracked, copy_table, ends_of, fragment_of,
};
pub use flow::recovery::Recovered;
pub use frame::{
    ETHERNET_LEN, Frame, Gso, GsoKind, HEAD_LEN, Offload, Offloads, Oversized, Payload, RunKey,
    Segmenter, VLAN_BITS, unfinished_checksum,
};
pub use ids::{FlowId, Leg};
pub use key::FLOW_HASH_FACTOR;
pub use port::{
    CongestionControl, Full, Links, MAX_GUEST_PIECES, MAX_NETWORKS, MAX_PORTS, MAX_UPLINKS,
    Membership, Pins, PortConfig, PortId, Uplinks,
};
pub use rings::layout::{GuestMemory, RING_LAYOUT};
pub use route::{Route, SharedQueue, Sign, Socket, Target, Verdict};
pub use shard::{MAX_SHARDS, Shard, flow_hash};
pub use share::Shares;
pub use sockets::BOUND_SOCKETS;
pub use stack::Stack;
pub use status::{Backlog, FlowStatus, FlowView, Limit, Mode, Vitals};
pub use store::arena::{Limits, crash_after};
pub use store::pool::MAX_PIECES;
pub use store::saved::Saved;
pub use time::{Instant, Micros};
