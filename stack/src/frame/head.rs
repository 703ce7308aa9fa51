//! A frame as the stack sees it: a private copy of its headers, and a way to read the rest.

use super::bytes::{be16, put_be16};
use super::checksum::{self, pseudo_header};
use super::layout::{self, ETHERNET_LEN, Kind, Layout, TCP};
use super::offload::Offload;
use crate::bit_set::PortSet;
use crate::counters::DropReason;
use crate::ids::Domain;

/// How much of a frame is copied before it is looked at: two VLAN tags and the longest IPv4 and TCP
/// headers fit.
pub const HEAD_LEN: usize = 144;
/// The largest IPv6 packet behind two VLAN tags.
pub const MAX_LEN: usize = ETHERNET_LEN + 8 + 40 + 65535;

/// The part of a [tag](Frame::tag) that names the VLAN.
pub const VLAN_BITS: u16 = 0xfff;

/// The bytes of a frame that follow its head. They may lie in memory that a guest can change.
pub trait Payload {
    /// Fills `to`, starting `offset` bytes past the head.
    fn read(&self, offset: usize, to: &mut [u8]);
}

impl Payload for [u8] {
    fn read(&self, offset: usize, to: &mut [u8]) {
        to.copy_from_slice(&self[offset..][..to.len()]);
    }
}

/// The head of a frame and what it means.
#[derive(Clone)]
pub struct Frame {
    pub(super) head: [u8; HEAD_LEN],
    pub(super) head_len: u8,
    tag: u16,
    pub(crate) network: u8,
    pub(super) was_tagged: bool,
    must_be_cut: bool,
    pub(super) len: u32,
    pub(super) offload: Offload,
    pub(crate) layout: Layout,
    /// If it is flooded: the ports that are to be left out.
    pub(crate) excluded: Option<PortSet>,
}

impl Default for Frame {
    fn default() -> Self {
        Self {
            head: [0; HEAD_LEN],
            head_len: 0,
            tag: 0,
            network: 0,
            was_tagged: false,
            must_be_cut: false,
            len: 0,
            offload: Offload::NONE,
            layout: Layout::OTHER,
            excluded: None,
        }
    }
}

impl Frame {
    /// Makes this a frame of `len` bytes, whose first [`HEAD_LEN`], or all if it has fewer,
    /// `copy_head` provides.
    #[inline]
    pub fn load(
        &mut self,
        len: usize,
        offload: Offload,
        copy_head: impl FnOnce(&mut [u8]),
    ) -> Result<(), DropReason> {
        if len < ETHERNET_LEN {
            return Err(DropReason::Malformed);
        }
        if len > MAX_LEN {
            return Err(DropReason::TooLong);
        }
        let head = &mut self.head[..len.min(HEAD_LEN)];
        copy_head(head);
        self.layout = Layout::parse(head, len);
        (self.len, self.head_len, self.tag) = (len as u32, len.min(HEAD_LEN) as u8, 0);
        (self.offload, self.was_tagged, self.excluded) = (offload, false, None);
        self.must_be_cut = !offload.fits(len, &self.layout);
        if self.must_be_cut && !offload.fits_deeper(self.head(), len, &self.layout) {
            // If its headers go on beyond the head, the offload may well be right.
            let is_long = self.layout.extended && self.layout.kind == Kind::Other;
            return Err(if is_long { DropReason::TooLong } else { DropReason::BadOffload });
        }
        Ok(())
    }

    /// Whether it is a large frame that no port takes as it is, since its TCP or UDP header lies in
    /// a tunnel or beyond the head, or it has an urgent pointer. Linux would copy that into every piece,
    /// where it points at other bytes. A [`Segmenter`](super::Segmenter) cuts it.
    #[inline]
    pub fn must_be_cut(&self) -> bool {
        let is_urgent = || self.transport().get(13).is_some_and(|flags| flags & 0x20 != 0);
        self.must_be_cut
            || (self.offload.gso.is_some() && self.layout.kind == Kind::Tcp && is_urgent())
    }

    /// How many segments a NIC would make of a large frame, if it is of a kind that every NIC cuts right.
    /// Drivers take the segments' length from the frame's and not from its IP header, expect a payload,
    /// and may sum the wrong address behind a routing header.
    #[inline]
    pub fn nic_segments(&self) -> Option<u32> {
        let size = u32::from(self.offload.gso?.size);
        let payload = self.len - u32::from(self.layout.payload);
        let is_plain = !self.must_be_cut && !self.layout.extended && self.layout.end == self.len;
        (is_plain && payload > size).then(|| payload.div_ceil(size))
    }

    /// Whether it is a TCP segment without data.
    #[inline]
    pub fn is_bare_segment(&self) -> bool {
        self.layout.kind == Kind::Tcp && self.layout.end == self.layout.payload.into()
    }

    /// The copied part.
    #[inline]
    pub fn head(&self) -> &[u8] {
        &self.head[..self.head_len.into()]
    }

    /// The VLAN that it is in without having its tag, or zero.
    #[inline]
    pub fn vlan(&self) -> u16 {
        self.tag & VLAN_BITS
    }

    /// That VLAN, with the priority that the frame came with in the upper four bits, as 802.1Q has them.
    #[inline]
    pub fn tag(&self) -> u16 {
        self.tag
    }

    /// Puts a frame in a VLAN, for which it has no tag. A [`tag`](Self::tag) will do too.
    pub fn set_vlan(&mut self, vlan: u16) {
        self.tag = vlan;
    }

    /// Its network and its VLAN, with or without a tag.
    #[inline]
    pub(crate) fn domain(&self) -> Domain {
        let vlan = if self.tag != 0 { self.vlan() } else { self.layout.vlan };
        Domain { network: self.network, vlan }
    }

    /// Whether it is for a multicast or the broadcast address.
    #[inline]
    pub(crate) fn is_for_group(&self) -> bool {
        self.head[0] & 1 != 0
    }

    /// Whether its outer tag is 802.1Q's.
    #[inline]
    pub(crate) fn has_customer_tag(&self) -> bool {
        be16(&self.head, 12) == 0x8100
    }

    /// Whether it has one tag, which names no VLAN. It then counts as untagged.
    #[inline]
    pub(crate) fn has_only_priority_tag(&self) -> bool {
        self.has_customer_tag()
            && self.layout.vlan == 0
            && usize::from(self.layout.network) == ETHERNET_LEN + 4
    }

    /// Whether its [domain](Self::domain) says all about its VLAN: it has no second tag, and none of 802.1ad.
    #[inline]
    pub(crate) fn is_in_plain_vlan(&self) -> bool {
        let has_one_tag = usize::from(self.layout.network) == ETHERNET_LEN + 4;
        !self.layout.is_tagged() || (has_one_tag && self.has_customer_tag() && self.tag == 0)
    }

    /// Takes the outer tag out of a frame that has one.
    pub(crate) fn untag(&mut self) {
        (self.tag, self.was_tagged) = (be16(&self.head, ETHERNET_LEN), true);
        self.head.copy_within(16.., 12);
        (self.len, self.head_len) = (self.len - 4, self.head_len - 4);
        self.offload.checksum = self.offload.checksum.map(|(start, field)| (start - 4, field));
        self.layout = Layout::parse(self.head(), self.size());
    }

    /// The length of the whole frame.
    #[inline]
    pub fn size(&self) -> usize {
        self.len as usize
    }

    /// What is left to do on it.
    #[inline]
    pub fn offload(&self) -> Offload {
        self.offload
    }

    /// Whether it came with its VLAN's tag.
    #[inline]
    pub(crate) fn was_tagged(&self) -> bool {
        self.was_tagged
    }

    /// The head, and beyond its end what earlier frames have left.
    #[inline]
    pub(crate) fn whole_head(&self) -> &[u8; HEAD_LEN] {
        &self.head
    }

    pub(crate) fn head_mut(&mut self) -> &mut [u8] {
        let len = self.head().len();
        &mut self.head[..len]
    }

    /// Changes a segment's window field, and its checksum if that is finished (RFC 1624).
    pub(crate) fn set_tcp_window(&mut self, window: u16) {
        let tcp = &mut self.head[self.layout.transport.into()..];
        if self.offload.checksum.is_none() {
            put_be16(tcp, 16, !checksum::combine(&[!be16(tcp, 16), !be16(tcp, 14), window]));
        }
        put_be16(tcp, 14, window);
    }

    /// Fills `to` from `offset` in the whole frame.
    pub(crate) fn read(&self, rest: &(impl Payload + ?Sized), offset: usize, to: &mut [u8]) {
        let head = self.head().get(offset..).unwrap_or_default();
        let (from_head, from_rest) = to.split_at_mut(head.len().min(to.len()));
        from_head.copy_from_slice(&head[..from_head.len()]);
        if !from_rest.is_empty() {
            rest.read(offset.saturating_sub(self.head_len.into()), from_rest);
        }
    }

    /// The source and destination addresses of an IP packet, one after the other.
    pub(crate) fn addresses(&self) -> &[u8] {
        self.layout.addresses(&self.head)
    }

    /// The head from the transport header on.
    pub(crate) fn transport(&self) -> &[u8] {
        &self.head()[self.layout.transport.into()..]
    }

    /// Whether the IP and TCP checksums are right, or vouched for.
    pub(crate) fn tcp_checksum_holds(&self, rest: &(impl Payload + ?Sized)) -> bool {
        self.checksums_hold(rest, Some(TCP), 16)
    }

    pub(crate) fn icmp_checksum_holds(&self, rest: &(impl Payload + ?Sized)) -> bool {
        self.checksums_hold(rest, self.layout.ipv6.then_some(layout::ICMPV6), 2)
    }

    /// `protocol` is for the pseudo-header, if the sum has one. `field` is the checksum's offset.
    fn checksums_hold(
        &self,
        rest: &(impl Payload + ?Sized),
        protocol: Option<u8>,
        field: u16,
    ) -> bool {
        let Layout { network, transport, end, ipv6, .. } = self.layout;
        let (start, end) = (usize::from(transport), end as usize);
        if !ipv6 && checksum::data(&self.head[network.into()..start]) != !0 {
            return false;
        }
        if self.offload.verified || self.offload.checksum == Some((transport.into(), field)) {
            return true;
        }
        let mut sum =
            protocol.map_or(0, |protocol| pseudo_header(self.addresses(), protocol, end - start));
        let mut block = [0; 2048];
        for at in (start..end).step_by(block.len()) {
            let block = &mut block[..(end - at).min(2048)];
            self.read(rest, at, block);
            sum = checksum::combine(&[sum, checksum::data(block)]);
        }
        sum == !0
    }
}
