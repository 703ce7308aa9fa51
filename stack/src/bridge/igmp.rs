//! The messages of IGMP (RFC 2236 and 3376) and of its IPv6 form, MLD (RFC 2710 and 3810).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use crate::frame::{
    Frame, ICMPV6, IGMP, Kind, Offload, Payload, be16, checksum, pseudo_header, put_be16,
};
use crate::time::{MILLI, Micros, SECOND};

const ALL_HOSTS: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(224, 0, 0, 1)),
    IpAddr::V6(Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1)),
];
/// A report with more is read no further. One of 1,500 bytes cannot have them.
const MAX_RECORDS: u16 = 200;
pub const OWN_QUERY_DELAY: Micros = SECOND;
/// The source of the switch's own queries. It is locally administered, and never leaves the host.
const OWN_MAC: [u8; 6] = *b"\x02tcps\0";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Message {
    /// A querier asks for one group or for all, and allows this long for the answers.
    Query(Option<IpAddr>, Micros),
    Join(IpAddr),
    Leave(IpAddr),
}

/// An address of four or sixteen bytes.
pub fn address(bytes: &[u8]) -> IpAddr {
    match <[u8; 16]>::try_from(bytes) {
        Ok(long) => long.into(),
        Err(_) => [bytes[0], bytes[1], bytes[2], bytes[3]].into(),
    }
}

/// The destination of an IP packet.
pub fn destination(frame: &Frame) -> IpAddr {
    address(&frame.addresses()[frame.addresses().len() / 2..])
}

/// What the first header of an IP packet says that it carries.
pub fn protocol(frame: &Frame) -> u8 {
    frame.head()[usize::from(frame.layout.network) + if frame.layout.ipv6 { 6 } else { 9 }]
}

/// The value of a code whose mantissa has so many bits (RFC 3376, 4.1.1, and RFC 3810, 5.1.3).
fn decode_time(code: u32, bits: u32) -> u32 {
    match code.checked_sub(8 << bits) {
        None => code,
        Some(rest) => ((1 << bits) | (rest % (1 << bits))) << (3 + (rest >> bits)),
    }
}

/// Calls `each` with what a frame says, and returns whether it is a report or a leave.
pub fn read(frame: &Frame, rest: &(impl Payload + ?Sized), mut each: impl FnMut(Message)) -> bool {
    let layout = &frame.layout;
    let (len, group_at) = match (layout.kind, layout.ipv6) {
        (Kind::Control, false) if layout.end != 0 && protocol(frame) == IGMP => (4, 4),
        (Kind::Icmp, true) => (16, 8),
        _ => return false,
    };
    let mut buffer = [0; 24];
    let fetch = |at: usize, to: &mut [u8]| {
        let at = usize::from(layout.transport) + at;
        (at + to.len() <= layout.end as usize).then(|| frame.read(rest, at, to)).is_some()
    };
    if !fetch(0, &mut buffer[..group_at + len]) {
        return false;
    }
    let group = address(&buffer[group_at..][..len]);
    match (layout.ipv6, buffer[0]) {
        (false, 0x11) | (true, 130) => {
            let (code, bits, unit) = match layout.ipv6 {
                true => (be16(&buffer, 4).into(), 12, MILLI),
                false => (buffer[1].into(), 4, 100 * MILLI),
            };
            // Only the latest versions have these four bytes, which end in the number of sources.
            let mut more = [0; 4];
            let time =
                if fetch(group_at + len, &mut more) { decode_time(code, bits) } else { code };
            let delay = if time == 0 { 10 * SECOND } else { time.saturating_mul(unit) };
            if group.is_unspecified() && ALL_HOSTS.contains(&destination(frame)) {
                each(Message::Query(None, delay));
            } else if group == destination(frame) && be16(&more, 2) == 0 {
                // A member need not answer a query for sources that it does not want.
                each(Message::Query(Some(group), delay));
            }
            return false;
        }
        (false, 0x12 | 0x16) | (true, 131) => each(Message::Join(group)),
        (false, 0x17) | (true, 132) => each(Message::Leave(group)),
        (false, 0x22) | (true, 143) => {
            let (mut at, count) = (8, be16(&buffer, 6).min(MAX_RECORDS));
            for _ in 0..count {
                if !fetch(at, &mut buffer[..4 + len]) {
                    break;
                }
                let (sources, group) =
                    (usize::from(be16(&buffer, 2)), address(&buffer[4..][..len]));
                // Sources are not told apart, so a member of any gets all.
                match (buffer[0], sources) {
                    (1 | 3, 0) => each(Message::Leave(group)),
                    (1..=5, _) => each(Message::Join(group)),
                    _ => {}
                }
                at += 4 + len * (1 + sources) + 4 * usize::from(buffer[1]);
            }
        }
        _ => return false,
    }
    true
}

/// A query for all groups, to be answered within [`OWN_QUERY_DELAY`]. It may have a VLAN's `tag`.
pub fn query(is_ipv6: bool, tag: Option<u16>) -> Option<Frame> {
    let (mut bytes, mut len) = ([0; 94], 0);
    let parts: &[&[u8]] = match is_ipv6 {
        false => &[
            &[1, 0, 0x5e, 0, 0, 1],
            &OWN_MAC,
            // From 0.0.0.0, as a switch's are (RFC 4541, 2.1.1), and with the router alert option.
            &[
                8, 0, 0x46, 0xc0, 0, 36, 0, 0, 0x40, 0, 1, IGMP, 0, 0, 0, 0, 0, 0, 224, 0, 0, 1,
                0x94, 4, 0, 0,
            ],
            &[0x11, 10, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        ],
        true => &[
            &[0x33, 0x33, 0, 0, 0, 1],
            &OWN_MAC,
            &[0x86, 0xdd, 0x60, 0, 0, 0, 0, 36, 0, 1],
            // The highest link-local address, which loses every election of a querier.
            &(0xfe80 << 112 | u128::from(u64::MAX)).to_be_bytes(),
            &(0xff02_u128 << 112 | 1).to_be_bytes(),
            &[ICMPV6, 0, 5, 2, 0, 0, 1, 0, 130, 0, 0, 0, 0x03, 0xe8],
            &[0; 22],
        ],
    };
    for part in parts {
        bytes[len..][..part.len()].copy_from_slice(part);
        len += part.len();
    }
    if is_ipv6 {
        let sums = [pseudo_header(&bytes[22..54], ICMPV6, 28), checksum::data(&bytes[62..len])];
        put_be16(&mut bytes, 64, !checksum::combine(&sums));
    } else {
        for (covered, field) in [(14..38, 24), (38..50, 40)] {
            let sum = checksum::data(&bytes[covered]);
            put_be16(&mut bytes, field, !sum);
        }
    }
    if let Some(tag) = tag {
        bytes.copy_within(12..len, 16);
        put_be16(&mut bytes, 12, 0x8100);
        put_be16(&mut bytes, 14, tag);
        len += 4;
    }
    let mut frame = Frame::default();
    frame.load(len, Offload::NONE, |head| head.copy_from_slice(&bytes[..len])).ok().map(|()| frame)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn large_codes_are_floating_point() {
        assert_eq!(
            [100, 127, 0x80, 0x92, 0xff].map(|it| decode_time(it, 4)),
            [100, 127, 128, 288, 31744]
        );
        assert_eq!(
            [32767, 0x8000, 0xffff].map(|it| decode_time(it, 12)),
            [32767, 32768, 8_387_584]
        );
    }
}
