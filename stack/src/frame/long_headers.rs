//! Headers that go on beyond a frame's head: IPv6's extension headers, the options of neighbour
//! discovery, and the packet that an ICMP error quotes. Pins and filters read those on a slow path.

use super::bytes::be16;
use super::head::{Frame, HEAD_LEN, Payload};
use super::layout::{DESTINATION_OPTIONS, FRAGMENT, HOP_BY_HOP, ICMPV6, Kind, ROUTING, TCP, UDP};

/// The most of a frame that is read for its headers: all of a jumbo frame.
const MOST_READ: usize = 9216;
/// The most of a transport header that any verdict rests on.
const TRANSPORT_LEN: usize = 20;

/// What an IPv6 packet carries behind its extension headers.
#[derive(Clone, Copy)]
pub enum Upper {
    Header {
        protocol: u8,
        start: usize,
        is_fragment: bool,
    },
    LaterFragment,
    /// The bytes at hand end before the extension headers do.
    Hidden,
}

impl Upper {
    /// `bytes` is the start of a frame whose IPv6 header is at `network`.
    pub fn find(bytes: &[u8], network: usize) -> Self {
        let Some(&first) = bytes.get(network + 6) else { return Self::Hidden };
        let (mut protocol, mut start, mut is_fragment) = (first, network + 40, false);
        while matches!(protocol, HOP_BY_HOP | ROUTING | FRAGMENT | DESTINATION_OPTIONS) {
            let Some(header) = bytes.get(start..start + 4) else { return Self::Hidden };
            if protocol == FRAGMENT && be16(header, 2) >> 3 != 0 {
                return Self::LaterFragment;
            }
            is_fragment |= protocol == FRAGMENT;
            start += if protocol == FRAGMENT { 8 } else { 8 + 8 * usize::from(header[1]) };
            protocol = header[0];
        }
        Self::Header { protocol, start, is_fragment }
    }
}

/// Whether a frame's head lacks something that pins or filters look at.
#[inline]
pub fn are_long(frame: &Frame) -> bool {
    let (layout, head) = (&frame.layout, frame.head());
    let is_cut = |start: usize| start + TRANSPORT_LEN > head.len();
    let lacks_some = match layout.kind {
        Kind::Tcp | Kind::Udp | Kind::Control => return false,
        Kind::Icmp => {
            !matches!((layout.ipv6, frame.transport()[0]), (false, 0 | 8) | (true, 128 | 129))
        }
        Kind::Fragment | Kind::TcpFragment => is_cut(layout.transport.into()),
        Kind::Other if !(layout.ipv6 && layout.extended) => false,
        Kind::Other => match Upper::find(head, layout.network.into()) {
            Upper::Header { start, .. } => is_cut(start),
            Upper::LaterFragment => false,
            Upper::Hidden => true,
        },
    };
    lacks_some && frame.size() > head.len()
}

/// Shows `judge` the frame's start with all of its headers, or only its head if there is no `rest`.
#[inline]
pub fn read<T>(
    frame: &Frame,
    rest: Option<&(impl Payload + ?Sized)>,
    judge: impl FnOnce(&[u8]) -> T,
) -> T {
    match rest.filter(|_| are_long(frame)) {
        None => judge(frame.head()),
        Some(rest) => with_copy(frame, rest, judge),
    }
}

#[cold]
#[inline(never)]
fn with_copy<T>(
    frame: &Frame,
    rest: &(impl Payload + ?Sized),
    judge: impl FnOnce(&[u8]) -> T,
) -> T {
    let bytes = &mut [0; MOST_READ][..frame.size().min(MOST_READ)];
    frame.read(rest, 0, bytes);
    judge(bytes)
}

/// Whether a frame's checksum, once it is finished, leaves alone all that pins and filters have checked
/// in its `headers`.
#[inline]
pub fn are_spared_by_checksum(frame: &Frame, headers: &[u8]) -> bool {
    let Some((start, field)) = frame.offload.checksum else { return true };
    let at = usize::from(start) + usize::from(field);
    let (layout, transport) = (&frame.layout, usize::from(frame.layout.transport));
    let spares = |protocol: u8, transport: usize| match protocol {
        TCP => at == transport + 16,
        UDP => at == transport + 6 || at >= transport + 8,
        ICMPV6 => at == transport + 2,
        // Such as GRE, whose payload has the checksum.
        _ => at >= transport,
    };
    match layout.kind {
        Kind::Tcp => spares(TCP, transport),
        Kind::Udp => spares(UDP, transport),
        Kind::Control => at == transport + 6,
        Kind::Icmp => at == transport + 2,
        Kind::Other if layout.ipv6 && layout.extended => {
            match Upper::find(headers, layout.network.into()) {
                Upper::Header { protocol, start, is_fragment } => {
                    !is_fragment && spares(protocol, start)
                }
                Upper::LaterFragment => false,
                Upper::Hidden => at >= HEAD_LEN - 4,
            }
        }
        Kind::Other => at >= if transport == 0 { HEAD_LEN - 4 } else { transport },
        Kind::Fragment | Kind::TcpFragment => false,
    }
}
