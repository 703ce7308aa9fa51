//! Sends a segment to one peer, in the name of the other.

use crate::ids::Leg;
use crate::port::{Full, Links, PortId};
use crate::store::record::Record;
use crate::tcp::emit::{Addressing, Head, Outgoing};

#[inline]
pub fn send(
    segment: &Outgoing,
    record: &Record,
    to: Leg,
    body: &[&[u8]],
    links: &mut impl Links,
) -> Result<(), Full> {
    let (key, from, mut head) = (&record.key, to.other(), Head::EMPTY);
    let addressing = Addressing {
        template: &record.ends[from],
        addresses: [key.address(from), key.address(to)],
        ports: [key.tcp_ports[from], key.tcp_ports[to]],
        timestamps: record.timestamps != 0,
    };
    let payload = body.iter().map(|piece| piece.len()).sum();
    let offload = segment.encode(&addressing, payload, &mut head);
    if record.ports.iter().all(|&port| PortId(port).is_uplink()) {
        // Neither peer is on this host. Under a peer's own address, the frame would teach the
        // network's switches that it is, so the source is a locally administered one.
        head.bytes[6] = (head.bytes[6] | 2) ^ 0x40;
    }
    links.send(PortId(record.ports[to]), offload, &head.bytes[..head.len], body)
}
