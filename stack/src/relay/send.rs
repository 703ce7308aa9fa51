//! Sends a segment to one peer, in the name of the other.

use crate::frame::Offload;
use crate::ids::Leg;
use crate::port::{Full, Links, PortId, Uplinks};
use crate::store::record::Record;
use crate::tcp::emit::{Addressing, Head, Outgoing};

/// What is left of 64 KB behind the longest headers that a data segment has.
pub const MAX_FRAME: u32 = 65535 - 14 - 40 - 32;

#[inline]
pub fn send(
    segment: &Outgoing,
    (record, uplinks): (&Record, &Uplinks),
    to: Leg,
    body: &[&[u8]],
    links: &mut impl Links,
) -> Result<(), Full> {
    let (payload, mut head) = (body.iter().map(|piece| piece.len()).sum(), Head::EMPTY);
    let offload = encode(segment, record, to, payload, &mut head);
    if record.ports.iter().all(|&port| uplinks.contains(PortId(port))) {
        // Neither peer is on this host. Under a peer's own address, the frame would teach the
        // network's switches that it is, so the source is a locally administered one.
        head.bytes[6] = (head.bytes[6] | 2) ^ 0x40;
    }
    links.send(PortId(record.ports[to]), offload, &head.bytes[..head.len], body)
}

/// Writes the headers for so much payload, and returns what is left for a device to do.
#[inline]
pub fn encode(
    segment: &Outgoing,
    record: &Record,
    to: Leg,
    payload: usize,
    head: &mut Head,
) -> Offload {
    let (key, from) = (&record.key, to.other());
    let addressing = Addressing {
        template: &record.ends[from],
        addresses: [key.address(from), key.address(to)],
        ports: [key.tcp_ports[from], key.tcp_ports[to]],
        timestamps: record.timestamps != 0,
    };
    segment.encode(&addressing, payload, head)
}
