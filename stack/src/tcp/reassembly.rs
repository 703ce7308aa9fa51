//! Which bytes beyond a hole have arrived, and the SACK blocks that tell of them (RFC 2018).
//!
//! smoltcp's assembler stops at 32 holes and is too large for an idle connection to carry.

use super::list::{List, ListPool};
use crate::port::PortId;
use crate::seq::Seq;

#[derive(Clone, Copy)]
pub struct OutOfOrderRange {
    start: Seq,
    end: Seq,
    /// It grew since it last led an ACK.
    unreported: bool,
}

pub struct Reassembly {
    pub list: List,
    /// The end of the last range, if there is one.
    high: Seq,
    unreported: u16,
}

impl Reassembly {
    pub fn new(payer: PortId) -> Self {
        Self { list: List::new(payer), high: Seq(0), unreported: 0 }
    }

    pub fn high(&self) -> Option<Seq> {
        self.list.first.map(|_| self.high)
    }

    pub fn has_news(&self) -> bool {
        self.unreported > 0
    }

    /// Records a range, if there is room to. Returns whether all of it was there already.
    pub fn insert(
        &mut self,
        out_of_order: &mut ListPool<OutOfOrderRange>,
        mut start: Seq,
        mut end: Seq,
    ) -> bool {
        let before = out_of_order.iter(&self.list).take_while(|(_, range)| range.end < start);
        let prev = before.last().map(|(link, _)| link);
        let mut duplicate = false;
        while let Some((_, range)) =
            out_of_order.after(&self.list, prev).filter(|n| n.1.start <= end)
        {
            duplicate |= range.start <= start && end <= range.end;
            (start, end) = (start.min(range.start), end.max(range.end));
            self.unreported -= u16::from(range.unreported);
            out_of_order.remove_after(&mut self.list, prev);
        }
        let link = out_of_order.insert_after(
            &mut self.list,
            prev,
            OutOfOrderRange { start, end, unreported: true },
        );
        self.unreported += u16::from(link.is_some());
        if link.is_some() && link == self.list.last {
            self.high = end;
        }
        duplicate
    }

    /// Where the data in order ends, once it has reached `received`.
    pub fn advance(
        &mut self,
        out_of_order: &mut ListPool<OutOfOrderRange>,
        mut received: Seq,
    ) -> Seq {
        while let Some((_, range)) =
            out_of_order.after(&self.list, None).filter(|n| n.1.start <= received)
        {
            received = received.max(range.end);
            self.unreported -= u16::from(range.unreported);
            out_of_order.remove_after(&mut self.list, None);
        }
        received
    }

    /// The first unreported range, or else the last one, and the two before it. One ACK for each
    /// unreported range thus tells the sender what ACKs for each segment would have.
    pub fn blocks(&self, out_of_order: &ListPool<OutOfOrderRange>) -> [Option<(Seq, Seq)>; 3] {
        let mut blocks = [None; 3];
        for (_, range) in out_of_order.iter(&self.list) {
            blocks = [Some((range.start, range.end)), blocks[0], blocks[1]];
            if range.unreported {
                break;
            }
        }
        blocks
    }

    /// Notes that [`blocks`](Self::blocks) were sent.
    pub fn reported(&mut self, out_of_order: &mut ListPool<OutOfOrderRange>) {
        let first = out_of_order.iter(&self.list).find(|(_, range)| range.unreported);
        if let Some((link, _)) = first {
            out_of_order.get(link).unreported = false;
            self.unreported -= 1;
        }
    }

    pub fn clear(&mut self, out_of_order: &mut ListPool<OutOfOrderRange>) {
        out_of_order.clear(&mut self.list);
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
            let (mut out_of_order, mut reassembly) = (ListPool::new(1, 0), Reassembly::new(PortId(4)));
            let (base, mut arrived) = (Seq(base), [false; 221]);
            for (start, len) in ranges {
                let bytes = &mut arrived[start as usize..][..len as usize];
                let duplicate = reassembly.insert(&mut out_of_order, base + start, base + start + len);
                prop_assert_eq!(duplicate, bytes.iter().all(|&b| b));
                bytes.fill(true);
            }
            let mut reported = [false; 221];
            while reassembly.has_news() {
                let (start, end) = reassembly.blocks(&out_of_order)[0].unwrap();
                reported[(start - base) as usize..(end - base) as usize].fill(true);
                reassembly.reported(&mut out_of_order);
            }
            prop_assert_eq!(reported, arrived);
            let last = arrived.iter().rposition(|&b| b).unwrap() as u32;
            prop_assert_eq!(reassembly.high(), Some(base + last + 1));
            prop_assert_eq!(reassembly.advance(&mut out_of_order, base + last), base + last + 1);
            prop_assert_eq!(out_of_order.in_use(), 0);
        }
    }
}
