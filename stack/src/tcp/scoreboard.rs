//! What is known of each sent and unacknowledged byte, as runs that left together.

use super::Seq;
use super::delivery::Stamp;
use super::list::{Link, List, MAX_LEN, Slab};
use crate::time::Instant;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    InFlight,
    Sacked,
    Lost,
}

#[derive(Clone, Copy)]
pub struct Run {
    pub start: Seq,
    pub end: Seq,
    /// When it was last sent.
    pub sent_at: Instant,
    pub stamp: Stamp,
    pub mark: Mark,
    pub retransmitted: bool,
}

impl Run {
    pub fn len(&self) -> u32 {
        self.end - self.start
    }
}

#[derive(Default)]
pub struct Scoreboard {
    list: List,
    /// By [`Mark`].
    bytes: [u32; 3],
}

impl Scoreboard {
    pub fn is_empty(&self) -> bool {
        self.list.len == 0
    }

    pub fn bytes(&self, mark: Mark) -> u32 {
        self.bytes[mark as usize]
    }

    /// Half of the list is kept for the splits that SACKs make.
    pub fn has_room(&self, runs: &Slab<Run>) -> bool {
        self.list.len < MAX_LEN / 2 && runs.can_grow(&self.list)
    }

    pub fn iter<'s>(&'s self, runs: &'s Slab<Run>) -> impl Iterator<Item = Run> + 's {
        runs.iter(&self.list).map(|(_, run)| run)
    }

    /// Adds new data. Check [`has_room`](Self::has_room) first.
    pub fn push(&mut self, runs: &mut Slab<Run>, run: Run) {
        self.bytes[Mark::InFlight as usize] += run.len();
        let last = self.list.last;
        match last.map(|link| runs.get(link)) {
            Some(old)
                if old.sent_at == run.sent_at && old.mark == run.mark && !old.retransmitted =>
            {
                old.end = run.end;
            }
            _ => drop(runs.insert_after(&mut self.list, last, run)),
        }
    }

    /// Removes what lies before `ack`, and shows `delivered` what had not been SACKed.
    pub fn acknowledge(&mut self, runs: &mut Slab<Run>, ack: Seq, mut delivered: impl FnMut(&Run)) {
        while let Some((link, mut run)) = runs.after(&self.list, None).filter(|n| n.1.start < ack) {
            if run.end > ack {
                (runs.get(link).start, run.end) = (ack, ack);
            } else {
                runs.remove_after(&mut self.list, None);
            }
            self.bytes[run.mark as usize] -= run.len();
            if run.mark != Mark::Sacked {
                delivered(&run);
            }
        }
    }

    /// Applies `change` to what is not SACKed in `start..end`. If a run that reaches outside cannot
    /// be split, it is left alone when `exact`, and otherwise changed whole.
    pub fn update(
        &mut self,
        runs: &mut Slab<Run>,
        (start, end): (Seq, Seq),
        exact: bool,
        mut change: impl FnMut(&mut Run),
    ) {
        let mut prev = None;
        while let Some((link, run)) = runs.after(&self.list, prev).filter(|n| n.1.start <= end) {
            if run.mark != Mark::Sacked && run.end > start && run.start < end {
                if run.start < start && self.split(runs, link, start) {
                    prev = Some(link);
                    continue;
                }
                if (run.start >= start && (run.end <= end || self.split(runs, link, end))) || !exact
                {
                    let run = runs.get(link);
                    self.bytes[run.mark as usize] -= run.len();
                    change(run);
                    self.bytes[run.mark as usize] += run.len();
                }
            }
            let run = *runs.get(link);
            match prev.map(|prev| runs.get(prev)) {
                Some(before) if before.mark == Mark::Sacked && run.mark == Mark::Sacked => {
                    before.end = run.end;
                    runs.remove_after(&mut self.list, prev);
                }
                _ => prev = Some(link),
            }
        }
    }

    /// Gives each run the mark that `mark` returns, until it returns `None`.
    pub fn remark(&mut self, runs: &mut Slab<Run>, mut mark: impl FnMut(&Run) -> Option<Mark>) {
        let mut prev = None;
        while let Some((link, run)) = runs.after(&self.list, prev)
            && let Some(new) = mark(&run)
        {
            self.bytes[run.mark as usize] -= run.len();
            self.bytes[new as usize] += run.len();
            runs.get(link).mark = new;
            prev = Some(link);
        }
    }

    pub fn clear(&mut self, runs: &mut Slab<Run>) {
        runs.clear(&mut self.list);
        self.bytes = [0; 3];
    }

    fn split(&mut self, runs: &mut Slab<Run>, link: Link, at: Seq) -> bool {
        let tail = Run { start: at, ..*runs.get(link) };
        let done = runs.insert_after(&mut self.list, Some(link), tail).is_some();
        if done {
            runs.get(link).end = at;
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
            let (mut runs, mut board, base) = (Slab::new(1), Scoreboard::default(), Seq(base));
            for n in 0..10 {
                let (start, sent_at) = (base + 20 * n, Instant(n.into()));
                let (stamp, mark) = (Stamp::default(), Mark::InFlight);
                let run = Run { start, end: start + 20, sent_at, stamp, mark, retransmitted: false };
                board.push(&mut runs, run);
            }
            let mut model = vec![Mark::InFlight; 200];
            for (start, len, sack) in steps {
                let (end, mark) = ((start + len).min(200), if sack { Mark::Sacked } else { Mark::Lost });
                board.update(&mut runs, (base + start, base + end), true, |run| run.mark = mark);
                for byte in &mut model[start as usize..end as usize] {
                    *byte = if *byte == Mark::Sacked { *byte } else { mark };
                }
            }
            let mut delivered = 0;
            board.acknowledge(&mut runs, base + ack, |run| delivered += run.len() as usize);
            let acked = model.drain(..ack as usize).filter(|&mark| mark != Mark::Sacked).count();
            prop_assert_eq!(delivered, acked);
            let marks: Vec<_> = board.iter(&runs).flat_map(|r| vec![r.mark; r.len() as usize]).collect();
            prop_assert_eq!(&marks, &model);
            for mark in [Mark::InFlight, Mark::Sacked, Mark::Lost] {
                prop_assert_eq!(board.bytes(mark) as usize, model.iter().filter(|&&m| m == mark).count());
            }
        }
    }
}
