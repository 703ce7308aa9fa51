//! Work that a frame's sender left undone, and which of it a receiver can take.

use super::bytes::put_be16;
use super::checksum;
use super::layout::{Kind, Layout, network_offset};

/// Only SCTP has its checksum here, and it is a CRC (RFC 9260, 6.8). The host's stack leaves it to a
/// NIC that can do it, and a virtio header does not tell it from any other.
const SCTP_FIELD: usize = 8;
static CRC_32C: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);

/// What a frame still needs: the meaning of a virtio-net header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offload {
    /// An unfinished checksum: where its sum starts, and how far past that its field is.
    pub checksum: Option<(u16, u16)>,
    /// A NIC has found the transport checksum right.
    pub verified: bool,
    /// It stands for several frames.
    pub gso: Option<Gso>,
}

/// How a large frame is to be cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gso {
    /// What it holds.
    pub kind: GsoKind,
    /// The payload of each piece.
    pub size: u16,
    /// It has CWR set, which only the first piece may keep.
    pub ecn: bool,
}

/// The protocol of a large frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum GsoKind {
    /// TCP over IPv4.
    Tcp4,
    /// TCP over IPv6.
    Tcp6,
    /// UDP datagrams over either.
    Udp,
}

/// What a port accepts undone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offloads {
    /// Unfinished checksums. The others need this.
    pub checksum: bool,
    /// [`GsoKind::Tcp4`].
    pub tcp4: bool,
    /// [`GsoKind::Tcp6`].
    pub tcp6: bool,
    /// [`Gso::ecn`].
    pub ecn: bool,
}

impl Offload {
    /// A finished frame.
    pub const NONE: Self = Self { checksum: None, verified: false, gso: None };

    /// Finishes the checksum of a frame given to [`Links::send`](crate::Links::send), and returns what is left to do.
    #[must_use]
    pub fn finish_checksum(self, head: &mut [u8], body: &[&[u8]]) -> Self {
        if let Some((start, offset)) = self.checksum {
            let covered = &mut head[start.into()..];
            if body.is_empty() {
                finish_checksum(covered, offset.into());
                return Self { checksum: None, ..self };
            }
            let (mut sum, mut len) = (checksum::data(covered), covered.len());
            for piece in body {
                // A piece that starts at an odd offset has its bytes in the other halves (RFC 1071).
                sum = checksum::combine(&[
                    sum,
                    checksum::data(piece).rotate_left(8 * (len as u32 % 2)),
                ]);
                len += piece.len();
            }
            put_checksum(covered, offset.into(), sum);
        }
        Self { checksum: None, ..self }
    }

    /// Whether it can be true of a frame with this length and layout.
    #[inline]
    pub(crate) fn fits(self, len: usize, layout: &Layout) -> bool {
        let in_frame = |(start, offset): (u16, u16)| {
            start >= layout.network.into() && usize::from(start) + usize::from(offset) + 2 <= len
        };
        let can_cut = |gso: Gso| {
            let (kind, field, version) = match gso.kind {
                GsoKind::Tcp4 => (Kind::Tcp, 16, !layout.ipv6),
                GsoKind::Tcp6 => (Kind::Tcp, 16, layout.ipv6),
                GsoKind::Udp => (Kind::Udp, 6, true),
            };
            let own_checksum =
                self.checksum.is_none_or(|at| at == (layout.transport.into(), field));
            gso.size > 0 && layout.kind == kind && version && own_checksum
        };
        self.checksum.is_none_or(in_frame) && self.gso.is_none_or(can_cut)
    }

    /// Whether it could be true of a large frame whose TCP or UDP header the layout has not found:
    /// one in a tunnel, behind long headers, or in a packet whose IP header gives no length.
    #[cold]
    pub(crate) fn fits_deeper(self, head: &[u8], len: usize, layout: &Layout) -> bool {
        let Some(gso) = self.gso.filter(|gso| gso.size > 0) else { return false };
        // With `rx-gro-list`, GRO leaves the checksums as they were, and so does not say where they are.
        let Some((start, field)) = self.checksum else {
            return self.verified && matches!(layout.kind, Kind::Other | Kind::Udp);
        };
        let (own_field, header_len) = if gso.kind == GsoKind::Udp { (6, 8) } else { (16, 20) };
        let is_deeper = match layout.kind {
            Kind::Other => network_offset(head).is_some_and(|ip| usize::from(start) >= ip + 20),
            Kind::Udp => start > layout.payload.into(),
            _ => false,
        };
        is_deeper && field == own_field && usize::from(start) + header_len <= len
    }
}

/// `field` holds the sum of the pseudo-header, if there is one.
pub fn finish_checksum(covered: &mut [u8], field: usize) {
    match covered.get(SCTP_FIELD..SCTP_FIELD + 4).filter(|_| field == SCTP_FIELD) {
        Some([0, 0, 0, 0]) => {
            let crc = CRC_32C.checksum(covered).to_le_bytes();
            covered[SCTP_FIELD..][..4].copy_from_slice(&crc);
        }
        _ => put_checksum(covered, field, checksum::data(covered)),
    }
}

/// Stores the checksum of bytes whose sum is `sum`.
fn put_checksum(covered: &mut [u8], field: usize, sum: u16) {
    // To UDP, zero means no checksum (RFC 768).
    put_be16(covered, field, if sum == !0 && field == 6 { sum } else { !sum });
}

impl Offloads {
    /// Every offload that is named here.
    pub const ALL: Self = Self { checksum: true, tcp4: true, tcp6: true, ecn: true };

    /// Whether such a frame can go as it is. If not, a [`Segmenter`](super::Segmenter) finishes it.
    #[inline]
    pub fn accept(self, offload: Offload) -> bool {
        match offload.gso {
            Some(gso) => self.segment(gso.kind) && (self.ecn || !gso.ecn),
            None => self.checksum || offload.checksum.is_none(),
        }
    }

    pub(crate) fn segment(self, kind: GsoKind) -> bool {
        self.checksum
            && match kind {
                GsoKind::Tcp4 => self.tcp4,
                GsoKind::Tcp6 => self.tcp6,
                GsoKind::Udp => false,
            }
    }
}
