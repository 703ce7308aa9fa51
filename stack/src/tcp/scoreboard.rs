//! What is known of each sent and unacknowledged byte, as ranges that left together.

use super::list::{Link, List, ListPool, MAX_LEN};
use crate::port::PortId;
use crate::seq::Seq;
use crate::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    InFlight,
    Sacked,
    Lost,
}

/// The state of delivery when a range was sent. Times are the low bits of an [`Instant`].
#[derive(Clone, Copy, Default)]
pub struct Stamp {
    /// Bytes delivered so far. It wraps.
    pub delivered: u32,
    pub delivered_at: u32,
    /// When the latest of those bytes had been sent.
    pub first_sent_at: u32,
    /// The sender had run out of data, so the rate says too little of the path.
    pub app_limited: bool,
}

#[derive(Clone, Copy)]
pub struct SentRange {
    pub start: Seq,
    pub end: Seq,
    /// When it was last sent.
    pub sent_at: Instant,
    pub stamp: Stamp,
    pub mark: Mark,
    pub retransmitted: bool,
}

impl SentRange {
    pub fn len(&self) -> u32 {
        self.end - self.start
    }
}

pub struct Scoreboard {
    pub list: List,
    /// By [`Mark`].
    bytes: [u32; 3],
}

impl Scoreboard {
    pub fn new(payer: PortId) -> Self {
        Self { list: List::new(payer), bytes: [0; 3] }
    }

    pub fn is_empty(&self) -> bool {
        self.list.len == 0
    }

    pub fn bytes(&self, mark: Mark) -> u32 {
        self.bytes[mark as usize]
    }

    /// Half of the list is kept for the splits that SACKs make.
    pub fn has_room(&self, sent_ranges: &ListPool<SentRange>) -> bool {
        self.list.len < MAX_LEN / 2 && sent_ranges.can_grow(&self.list)
    }

    pub fn iter<'s>(
        &'s self,
        sent_ranges: &'s ListPool<SentRange>,
    ) -> impl Iterator<Item = SentRange> + 's {
        sent_ranges.iter(&self.list).map(|(_, range)| range)
    }

    /// Adds new data. Check [`has_room`](Self::has_room) first.
    pub fn push(&mut self, sent_ranges: &mut ListPool<SentRange>, range: SentRange) {
        self.bytes[Mark::InFlight as usize] += range.len();
        let last = self.list.last;
        match last.map(|link| sent_ranges.get(link)) {
            Some(old)
                if (old.end, old.sent_at, old.mark) == (range.start, range.sent_at, range.mark)
                    && !old.retransmitted =>
            {
                old.end = range.end;
            }
            _ => drop(sent_ranges.insert_after(&mut self.list, last, range)),
        }
    }

    /// Removes what lies before `ack`, and shows `delivered` what had not been SACKed.
    pub fn acknowledge(
        &mut self,
        sent_ranges: &mut ListPool<SentRange>,
        ack: Seq,
        mut delivered: impl FnMut(&SentRange),
    ) {
        while let Some((link, mut range)) =
            sent_ranges.after(&self.list, None).filter(|n| n.1.start < ack)
        {
            if range.end > ack {
                (sent_ranges.get(link).start, range.end) = (ack, ack);
            } else {
                sent_ranges.remove_after(&mut self.list, None);
            }
            self.bytes[range.mark as usize] -= range.len();
            if range.mark != Mark::Sacked {
                delivered(&range);
            }
        }
    }

    /// Applies `change` to what is not SACKed in `start..end`. If a range that reaches outside cannot
    /// be split, it is left alone when `exact`, and otherwise changed whole.
    pub fn update(
        &mut self,
        sent_ranges: &mut ListPool<SentRange>,
        (start, end): (Seq, Seq),
        exact: bool,
        mut change: impl FnMut(&mut SentRange),
    ) {
        let mut prev = None;
        while let Some((link, range)) =
            sent_ranges.after(&self.list, prev).filter(|n| n.1.start <= end)
        {
            if range.mark != Mark::Sacked && range.end > start && range.start < end {
                if range.start < start && self.split(sent_ranges, link, start) {
                    prev = Some(link);
                    continue;
                }
                if (range.start >= start
                    && (range.end <= end || self.split(sent_ranges, link, end)))
                    || !exact
                {
                    let range = sent_ranges.get(link);
                    self.bytes[range.mark as usize] -= range.len();
                    change(range);
                    self.bytes[range.mark as usize] += range.len();
                }
            }
            let range = *sent_ranges.get(link);
            match prev.map(|prev| sent_ranges.get(prev)) {
                Some(before) if before.mark == Mark::Sacked && range.mark == Mark::Sacked => {
                    before.end = range.end;
                    sent_ranges.remove_after(&mut self.list, prev);
                }
                _ => prev = Some(link),
            }
        }
    }

    /// Gives each range the mark that `mark` returns, until it returns `None`.
    pub fn remark(
        &mut self,
        sent_ranges: &mut ListPool<SentRange>,
        mut mark: impl FnMut(&SentRange) -> Option<Mark>,
    ) {
        let mut prev = None;
        while let Some((link, range)) = sent_ranges.after(&self.list, prev)
            && let Some(new) = mark(&range)
        {
            self.bytes[range.mark as usize] -= range.len();
            self.bytes[new as usize] += range.len();
            sent_ranges.get(link).mark = new;
            prev = Some(link);
        }
    }

    pub fn clear(&mut self, sent_ranges: &mut ListPool<SentRange>) {
        sent_ranges.clear(&mut self.list);
        self.bytes = [0; 3];
    }

    fn split(&mut self, sent_ranges: &mut ListPool<SentRange>, link: Link, at: Seq) -> bool {
        let tail = SentRange { start: at, ..*sent_ranges.get(link) };
        let done = sent_ranges.insert_after(&mut self.list, Some(link), tail).is_some();
        if done {
            sent_ranges.get(link).end = at;
        }
        done
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;

    proptest! {
        #[test]
        fn marks_match_a_model_of_every_byte(
            base in prop_oneof![any::<u32>(), u32::MAX - 200..],
            steps in prop::collection::vec((0u32..200, 1u32..40, any::<bool>()), 0..40),
            ack in 0u32..=200,
        ) {
            let (mut sent_ranges, mut board, base) = (ListPool::new(1, 0), Scoreboard::new(PortId(4)), Seq(base));
            for n in 0..10 {
                let (start, sent_at) = (base + 20 * n, Instant(n.into()));
                let (stamp, mark) = (Stamp::default(), Mark::InFlight);
                let range = SentRange { start, end: start + 20, sent_at, stamp, mark, retransmitted: false };
                board.push(&mut sent_ranges, range);
            }
            let mut model = vec![Mark::InFlight; 200];
            for (start, len, sack) in steps {
                let (end, mark) = ((start + len).min(200), if sack { Mark::Sacked } else { Mark::Lost });
                board.update(&mut sent_ranges, (base + start, base + end), true, |range| range.mark = mark);
                for byte in &mut model[start as usize..end as usize] {
                    *byte = if *byte == Mark::Sacked { *byte } else { mark };
                }
            }
            let mut delivered = 0;
            board.acknowledge(&mut sent_ranges, base + ack, |range| delivered += range.len() as usize);
            let acked = model.drain(..ack as usize).filter(|&mark| mark != Mark::Sacked).count();
            prop_assert_eq!(delivered, acked);
            let marks: Vec<_> = board.iter(&sent_ranges).flat_map(|r| vec![r.mark; r.len() as usize]).collect();
            prop_assert_eq!(&marks, &model);
            for mark in [Mark::InFlight, Mark::Sacked, Mark::Lost] {
                prop_assert_eq!(board.bytes(mark) as usize, model.iter().filter(|&&m| m == mark).count());
            }
        }
    }
}
