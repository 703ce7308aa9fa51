//! The host's list of blocked prefixes.
//!
//! Prefixes that lie within others are left out, so the rest do not overlap. They form a trie with a
//! byte for each step, whose nodes are only where prefixes differ. A lookup follows the nearest branch
//! at or below its address's byte, and compares the address with the one prefix that it ends at. So it
//! takes at most four steps for IPv4 and sixteen for IPv6, however long the list is.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::frame::{Frame, be16, network_offset};

/// Marks a child that is the number of a prefix, and not of a node.
const LEAF: u32 = 1 << 31;

/// Addresses that no frame may come from or go to.
pub struct BlockList {
    v4: Trie<4>,
    v6: Trie<16>,
}

struct Node {
    /// The byte of the address that it looks at.
    depth: u8,
    /// A bit for each value of that byte that has a child.
    values: [u64; 4],
    /// Where the children of each of those words start.
    first: [u32; 4],
}

struct Trie<const LEN: usize> {
    root: Option<u32>,
    nodes: Vec<Node>,
    children: Vec<u32>,
    /// The first and the last address of each prefix, in order.
    ranges: Vec<[[u8; LEN]; 2]>,
}

impl BlockList {
    /// Each prefix is an address and a length. One that is too long for its address is left out.
    pub fn new(prefixes: impl IntoIterator<Item = (IpAddr, u8)>) -> Self {
        let (mut v4, mut v6) = (Vec::new(), Vec::new());
        for prefix in prefixes.into_iter().flat_map(|(address, len)| IpNet::new(address, len)) {
            match prefix {
                IpNet::V4(it) => v4.push([it.network().octets(), it.broadcast().octets()]),
                IpNet::V6(it) => v6.push([it.network().octets(), it.broadcast().octets()]),
            }
        }
        Self { v4: Trie::new(v4), v6: Trie::new(v6) }
    }

    /// Whether a frame is IP from or to one of them.
    pub fn blocks(&self, frame: &Frame) -> bool {
        addresses(frame).is_some_and(|both| both.chunks(both.len() / 2).any(|it| self.has(it)))
    }

    /// For an address of four or sixteen bytes.
    #[inline(never)]
    pub(super) fn has(&self, address: &[u8]) -> bool {
        match address.try_into() {
            Ok(address) => self.v4.has(address),
            Err(_) => address.try_into().is_ok_and(|address| self.v6.has(address)),
        }
    }
}

/// The source and the destination of a frame that is IP, behind any number of tags.
#[inline]
pub(super) fn addresses(frame: &Frame) -> Option<&[u8]> {
    let head = frame.head();
    let at = network_offset(head)?;
    head.get(if be16(head, at - 2) == 0x0800 { at + 12..at + 20 } else { at + 8..at + 40 })
}

impl<const LEN: usize> Trie<LEN> {
    fn new(mut ranges: Vec<[[u8; LEN]; 2]>) -> Self {
        ranges.sort_unstable_by(|one, other| one[0].cmp(&other[0]).then(other[1].cmp(&one[1])));
        ranges.dedup_by(|next, kept| next[0] <= kept[1]);
        ranges.shrink_to_fit();
        let mut trie =
            Self { root: None, nodes: Vec::new(), children: Vec::new(), ranges: Vec::new() };
        trie.root = (!ranges.is_empty()).then(|| trie.add(&ranges, 0));
        Self { ranges, ..trie }
    }

    /// Makes the child for these ranges, of which the first has this `number`.
    fn add(&mut self, ranges: &[[[u8; LEN]; 2]], mut number: u32) -> u32 {
        let (low, high) = (ranges[0][0], ranges[ranges.len() - 1][0]);
        let Some(depth) = (0..LEN).find(|&at| low[at] != high[at]) else { return LEAF | number };
        let groups = ranges.chunk_by(|one, next| one[0][depth] == next[0][depth]);
        let (start, mut values) = (self.children.len(), [0u64; 4]);
        self.children.resize(start + groups.clone().count(), 0);
        for (place, group) in (start..).zip(groups) {
            let value = group[0][0][depth];
            values[usize::from(value / 64)] |= 1 << (value % 64);
            self.children[place] = self.add(group, number);
            number += group.len() as u32;
        }
        let before = |word: usize| values[..word].iter().map(|it| it.count_ones()).sum::<u32>();
        let first = std::array::from_fn(|word| start as u32 + before(word));
        self.nodes.push(Node { depth: depth as u8, values, first });
        self.nodes.len() as u32 - 1
    }

    #[inline]
    fn has(&self, address: &[u8; LEN]) -> bool {
        let Some(mut child) = self.root else { return false };
        while child & LEAF == 0 {
            let node = &self.nodes[child as usize];
            let value = address[usize::from(node.depth) % LEN];
            let word = usize::from(value / 64);
            let beyond = node.first[word] + (node.values[word] << (63 - value % 64)).count_ones();
            if beyond == node.first[0] {
                return false;
            }
            child = self.children[beyond as usize - 1];
        }
        let [first, last] = &self.ranges[(child & !LEAF) as usize];
        first <= address && address <= last
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::*;

    /// With few values for each byte, so that prefixes share bytes and contain each other.
    fn address(rng: &mut Rng, is_v6: bool) -> IpAddr {
        let mut bytes = [[0, 255][rng.usize(..2)]; 16];
        for _ in 0..3 {
            bytes[rng.usize(..if is_v6 { 16 } else { 4 })] =
                [1, 63, 64, 65, 128, 254][rng.usize(..6)];
        }
        if is_v6 { bytes.into() } else { [bytes[0], bytes[1], bytes[2], bytes[3]].into() }
    }

    #[test]
    fn it_finds_what_a_search_of_the_list_finds() {
        let mut outcomes = [0; 2];
        for seed in 0..200 {
            let (rng, is_v6) = (&mut Rng::with_seed(seed), seed % 2 == 0);
            let (bits, count) =
                (if is_v6 { 128 } else { 32 }, [0, 1, 2, 20, 300][seed as usize % 5]);
            let shortest = rng.u8(..=bits);
            let prefixes: Vec<_> =
                (0..count).map(|_| (address(rng, is_v6), rng.u8(shortest..=bits))).collect();
            let list = BlockList::new(prefixes.clone());
            for _ in 0..300 {
                let address = address(rng, is_v6);
                let lists =
                    |&(it, len): &(IpAddr, u8)| IpNet::new(it, len).unwrap().contains(&address);
                let found = match address {
                    IpAddr::V4(it) => list.has(&it.octets()),
                    IpAddr::V6(it) => list.has(&it.octets()),
                };
                assert_eq!(found, prefixes.iter().any(lists), "seed {seed}, {address}");
                outcomes[usize::from(found)] += 1;
            }
        }
        assert!(outcomes.iter().all(|&count| count > 5000), "{outcomes:?}");
    }
}
