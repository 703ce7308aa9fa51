//! Builds a segment's headers.

use super::segment::Flags;
use super::template::Template;
use crate::frame::checksum;
use crate::frame::{ETHERNET_LEN, Gso, GsoKind, Offload, TCP, pseudo_header};
use crate::seq::Seq;

pub const TIMESTAMP_LEN: u16 = 12;
const ECT0: u8 = 2;

/// The fields that are the same in all of an end's segments.
pub struct Addressing<'a> {
    pub template: &'a Template,
    /// Source and destination.
    pub addresses: [&'a [u8]; 2],
    pub ports: [u16; 2],
    pub timestamps: bool,
}

/// The fields that differ from one segment to the next.
#[derive(Clone, Copy, Default)]
pub struct Outgoing {
    pub seq: Seq,
    pub ack: Seq,
    pub flags: Flags,
    pub window: u16,
    pub urgent: u16,
    /// How far its timestamp is ahead of its template's.
    pub ts_lead: u32,
    pub ts_ecr: u32,
    pub sacks: [Option<(Seq, Seq)>; 3],
    pub ecn_capable: bool,
    pub ident: u16,
    /// A longer payload is left to be cut to this size.
    pub mss: u32,
}

pub struct Head {
    pub bytes: [u8; 128],
    pub len: usize,
}

impl Head {
    pub const EMPTY: Self = Self { bytes: [0; 128], len: 0 };

    fn put(&mut self, bytes: &[u8]) -> &mut Self {
        self.bytes[self.len..][..bytes.len()].copy_from_slice(bytes);
        self.len += bytes.len();
        self
    }

    fn u16(&mut self, value: u16) -> &mut Self {
        self.put(&value.to_be_bytes())
    }

    fn u32(&mut self, value: u32) -> &mut Self {
        self.put(&value.to_be_bytes())
    }
}

impl Outgoing {
    /// Writes the headers for so much payload, and returns what is left for a device to do.
    #[inline]
    pub fn encode(&self, addressing: &Addressing, payload: usize, out: &mut Head) -> Offload {
        let &Addressing { template: speaker, addresses: [source, destination], ports, timestamps } =
            addressing;
        let is_ipv6 = source.len() == 16;
        let blocks = self.sacks.iter().flatten().count();
        let sack_len = if blocks > 0 { 4 + 8 * blocks } else { 0 };
        let header_len = 20 + usize::from(TIMESTAMP_LEN) * usize::from(timestamps) + sack_len;
        let tcp_len = header_len + payload;
        let class = speaker.traffic_class | if self.ecn_capable { ECT0 } else { 0 };

        out.put(&speaker.macs);
        if is_ipv6 {
            out.u16(0x86dd).u32(6 << 28 | u32::from(class) << 20 | speaker.flow_label);
            out.u16(tcp_len as u16).put(&[TCP, speaker.hop_limit]);
        } else {
            out.u16(0x0800).put(&[0x45, class]).u16(20 + tcp_len as u16).u16(self.ident);
            out.put(&[speaker.dont_fragment << 6, 0, speaker.hop_limit, TCP]).u16(0);
        }
        let addresses = out.len;
        out.put(source).put(destination);
        let transport = out.len;
        if !is_ipv6 {
            let sum = !checksum::data(&out.bytes[ETHERNET_LEN..transport]);
            out.bytes[addresses - 2..addresses].copy_from_slice(&sum.to_be_bytes());
        }

        let partial_sum = pseudo_header(&out.bytes[addresses..transport], TCP, tcp_len);
        out.u16(ports[0]).u16(ports[1]).u32(self.seq.0).u32(self.ack.0);
        out.u16((header_len as u16) << 10 | self.flags.bits()).u16(self.window);
        out.u16(partial_sum).u16(self.urgent);
        if timestamps {
            out.put(&[1, 1, 8, 10]).u32(speaker.ts_val.wrapping_add(self.ts_lead)).u32(self.ts_ecr);
        }
        if blocks > 0 {
            out.put(&[1, 1, 5, sack_len as u8 - 2]);
            for (start, end) in self.sacks.iter().flatten() {
                out.u32(start.0).u32(end.0);
            }
        }

        let kind = if is_ipv6 { GsoKind::Tcp6 } else { GsoKind::Tcp4 };
        let gso = Gso { kind, size: self.mss as u16, ecn: false };
        Offload {
            checksum: Some((transport as u16, 16)),
            verified: false,
            gso: (payload > self.mss as usize).then_some(gso),
        }
    }
}
