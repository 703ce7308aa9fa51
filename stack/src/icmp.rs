//! ICMP errors that quote a TCP segment (RFC 792, RFC 4443).

use crate::frame::checksum;
use crate::frame::{Frame, TCP, be16, put_be16};
use crate::ids::Leg;
use crate::key::FlowKey;
use crate::seq::Seq;

pub struct IcmpError {
    /// If the segment was too large (RFC 1191, RFC 8201): the largest that fits, options included.
    pub mss: Option<u16>,
    pub seq: Seq,
    /// Of the quoted segment, from the start of the ICMP header.
    addresses: std::ops::Range<usize>,
}

impl IcmpError {
    /// The frame must be of [`Kind::Icmp`](crate::frame::Kind::Icmp). Its checksum is not checked.
    pub fn read(frame: &Frame) -> Option<Self> {
        let icmp = frame.transport();
        // Smaller claims are raised to these, as by Linux, so that a forged one does little harm.
        let (mss, addresses) = match (frame.layout.ipv6, icmp.get(..18)?) {
            // Unreachable, redirect, time exceeded and parameter problem.
            (false, [3 | 5 | 11 | 12, .., TCP]) if icmp[8] == 0x45 => {
                ((icmp[..2] == [3, 4]).then(|| be16(icmp, 6).max(552) - 40), 20..28)
            }
            (true, [kind @ 1..=4, ..]) if icmp[14] == TCP => {
                let is_too_big = *kind == 2 && be16(icmp, 4) == 0;
                (is_too_big.then(|| be16(icmp, 6).max(1280) - 60), 16..48)
            }
            _ => return None,
        };
        let seq = Seq(u32::from_be_bytes(*icmp.get(addresses.end + 4..)?.first_chunk()?));
        Some(Self { mss, seq, addresses })
    }

    /// The hash of the quoted segment's flow.
    pub fn hash(&self, frame: &Frame) -> u32 {
        self.key(frame, Leg::Wire).hash()
    }

    /// The key of the quoted segment's flow, if the message came from `leg`.
    pub fn key(&self, frame: &Frame, leg: Leg) -> FlowKey {
        let icmp = frame.transport();
        FlowKey::new(
            leg.other(),
            frame.domain(),
            &icmp[self.addresses.clone()],
            &icmp[self.addresses.end..],
        )
    }

    /// Makes the message quote another sequence number (RFC 1624).
    pub fn requote(&self, frame: &mut Frame, seq: Seq) {
        let (start, unfinished) =
            (frame.layout.transport.into(), frame.offload().checksum.is_some());
        let icmp = &mut frame.head_mut()[start..];
        let quoted = &mut icmp[self.addresses.end + 4..][..4];
        let old = checksum::data(quoted);
        quoted.copy_from_slice(&seq.0.to_be_bytes());
        let new = checksum::data(quoted);
        if !unfinished {
            put_be16(icmp, 2, !checksum::combine(&[!be16(icmp, 2), !old, new]));
        }
    }
}
