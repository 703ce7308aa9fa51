//! Which bytes beyond a hole have arrived, and the SACK blocks that tell of them (RFC 2018).
//!
//! smoltcp's assembler stops at 32 holes and is too large for an idle connection to carry.

use super::Seq;
use super::list::{List, Slab};

#[derive(Clone, Copy)]
pub struct Island {
    start: Seq,
    end: Seq,
    /// It grew since it last led an ACK.
    unreported: bool,
}

#[derive(Default)]
pub struct Reassembly {
    list: List,
    /// The end of the last island, if there is one.
    high: Seq,
    unreported: u16,
}

impl Reassembly {
    pub fn high(&self) -> Option<Seq> {
        self.list.first.map(|_| self.high)
    }

    pub fn has_news(&self) -> bool {
        self.unreported > 0
    }

    /// Records a range, if there is room to. Returns whether all of it was there already.
    pub fn insert(&mut self, islands: &mut Slab<Island>, mut start: Seq, mut end: Seq) -> bool {
        let before = islands.iter(&self.list).take_while(|(_, island)| island.end < start);
        let prev = before.last().map(|(link, _)| link);
        let mut duplicate = false;
        while let Some((_, island)) = islands.after(&self.list, prev).filter(|n| n.1.start <= end) {
            duplicate |= island.start <= start && end <= island.end;
            (start, end) = (start.min(island.start), end.max(island.end));
            self.unreported -= u16::from(island.unreported);
            islands.remove_after(&mut self.list, prev);
        }
        let link =
            islands.insert_after(&mut self.list, prev, Island { start, end, unreported: true });
        self.unreported += u16::from(link.is_some());
        if link.is_some() && link == self.list.last {
            self.high = end;
        }
        duplicate
    }

    /// Where the data in order ends, once it has reached `received`.
    pub fn advance(&mut self, islands: &mut Slab<Island>, mut received: Seq) -> Seq {
        while let Some((_, island)) =
            islands.after(&self.list, None).filter(|n| n.1.start <= received)
        {
            received = received.max(island.end);
            self.unreported -= u16::from(island.unreported);
            islands.remove_after(&mut self.list, None);
        }
        received
    }

    /// The first unreported island, or else the last one, and the two before it. One ACK for each
    /// unreported island thus tells the sender what ACKs for each segment would have.
    pub fn blocks(&self, islands: &Slab<Island>) -> [Option<(Seq, Seq)>; 3] {
        let mut blocks = [None; 3];
        for (_, island) in islands.iter(&self.list) {
            blocks = [Some((island.start, island.end)), blocks[0], blocks[1]];
            if island.unreported {
                break;
            }
        }
        blocks
    }

    /// Notes that [`blocks`](Self::blocks) were sent.
    pub fn reported(&mut self, islands: &mut Slab<Island>) {
        let first = islands.iter(&self.list).find(|(_, island)| island.unreported);
        if let Some((link, _)) = first {
            islands.get(link).unreported = false;
            self.unreported -= 1;
        }
    }

    pub fn clear(&mut self, islands: &mut Slab<Island>) {
        islands.clear(&mut self.list);
        self.unreported = 0;
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn islands_are_exactly_the_bytes_that_arrived(
            base in prop_oneof![any::<u32>(), u32::MAX - 200..],
            ranges in prop::collection::vec((1u32..200, 1u32..20), 1..40),
        ) {
            let (mut islands, mut reassembly) = (Slab::new(1), Reassembly::default());
            let (base, mut arrived) = (Seq(base), [false; 221]);
            for (start, len) in ranges {
                let bytes = &mut arrived[start as usize..][..len as usize];
                let duplicate = reassembly.insert(&mut islands, base + start, base + start + len);
                prop_assert_eq!(duplicate, bytes.iter().all(|&b| b));
                bytes.fill(true);
            }
            let mut reported = [false; 221];
            while reassembly.has_news() {
                let (start, end) = reassembly.blocks(&islands)[0].unwrap();
                reported[(start - base) as usize..(end - base) as usize].fill(true);
                reassembly.reported(&mut islands);
            }
            prop_assert_eq!(reported, arrived);
            let last = arrived.iter().rposition(|&b| b).unwrap() as u32;
            prop_assert_eq!(reassembly.high(), Some(base + last + 1));
            prop_assert_eq!(reassembly.advance(&mut islands, base + last), base + last + 1);
            prop_assert_eq!(islands.in_use(), 0);
        }
    }
}
