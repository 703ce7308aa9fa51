//! Frames: their headers, the work that is left to do on them, and runs of them.

mod bytes;
pub mod checksum;
mod head;
mod headers;
mod layout;
pub mod long_headers;
mod offload;
mod oversized;
mod run;
mod segmenter;

pub use bytes::{be16, put_be16};
pub use checksum::pseudo_header;
pub use head::{Frame, HEAD_LEN, Payload, VLAN_BITS};
pub use headers::unfinished_checksum;
pub use layout::{
    DESTINATION_OPTIONS, ETHERNET_LEN, FRAGMENT, HOP_BY_HOP, ICMP, ICMPV6, IGMP, Kind, Layout,
    ROUTING, TCP, UDP, network_offset,
};
pub use offload::{Gso, GsoKind, Offload, Offloads};
pub use oversized::Oversized;
pub use run::RunKey;
pub use segmenter::Segmenter;
