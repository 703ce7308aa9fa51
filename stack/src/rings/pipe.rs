//! A pipe whose bytes lie in a guest's pages.

use super::layout::{GuestMemory, Table};
use crate::seq::Seq;
use crate::tcp::pipe::{Ledger, NoMemory, Pipe};

/// Its parts lie apart, so it is put together for each use.
pub struct RingPipe<'p> {
    pub ledger: &'p mut Ledger,
    pub ring: Ring<'p>,
}

/// The descriptors that are still in use. Whatever the guest has put there, no call looks at more than
/// one table of them.
#[derive(Clone, Copy)]
pub struct Ring<'m> {
    pub memory: &'m dyn GuestMemory,
    pub table: Table<'m>,
    /// The number of the oldest.
    pub first: u32,
}

impl Ring<'_> {
    /// The number of the last that starts at or before `seq`.
    #[inline]
    pub fn find(self, seq: Seq) -> u32 {
        let (mut number, mut len) = (self.first, self.table.len_from(self.first));
        while len > 1 {
            let middle = number.wrapping_add(len / 2);
            if self.table.get(middle).seq <= seq {
                number = middle;
            }
            len -= len / 2;
        }
        number
    }

    /// The address and the length of each piece of a range. They end where the descriptors do not go on.
    #[inline]
    pub fn pieces(self, mut seq: Seq, len: u32) -> impl Iterator<Item = (u64, usize)> {
        let (first, end) = (self.find(seq), seq + len);
        (0..self.table.len_from(first)).map_while(move |index| {
            let descriptor = self.table.get(first.wrapping_add(index));
            let offset = seq - descriptor.seq;
            let len = descriptor.len.checked_sub(offset)?.min(end - seq);
            seq = seq + len;
            (len > 0).then_some((descriptor.address.wrapping_add(offset.into()), len as usize))
        })
    }
}

impl Pipe for RingPipe<'_> {
    #[inline]
    fn ledger(&self) -> &Ledger {
        self.ledger
    }

    #[inline]
    fn ledger_mut(&mut self) -> &mut Ledger {
        self.ledger
    }

    #[inline]
    fn write(
        &mut self,
        seq: Seq,
        len: u32,
        mut fill: impl FnMut(usize, &mut [u8]),
    ) -> Result<(), NoMemory> {
        let mut done = 0;
        for (address, len) in self.ring.pieces(seq, len) {
            self.ring.memory.write(address, len, &mut |to| fill(done, to)).ok_or(NoMemory)?;
            done += len;
        }
        if done == len as usize { Ok(()) } else { Err(NoMemory) }
    }
}
