//! A pipe whose bytes are in the arena.

use super::pool::{Buffer, Pool};
use crate::seq::Seq;
use crate::tcp::pipe::{Ledger, NoMemory, Pipe};

/// Its parts lie apart, so it is put together for each use. Chunks are freed only once its record is saved.
pub struct ArenaPipe<'p, 'a> {
    pub ledger: &'p mut Ledger,
    pub buffer: &'p mut Buffer,
    pub pool: &'p mut Pool<'a>,
}

impl ArenaPipe<'_, '_> {
    /// How many more bytes it has memory for.
    #[inline]
    pub fn room(&self) -> u32 {
        self.pool.room(self.buffer.port())
    }
}

impl Pipe for ArenaPipe<'_, '_> {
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
        fill: impl FnMut(usize, &mut [u8]),
    ) -> Result<(), NoMemory> {
        if !self.pool.cover(self.buffer, self.ledger.delivered, seq + len) {
            return Err(NoMemory);
        }
        self.pool.write(self.buffer, seq, len, fill);
        Ok(())
    }
}
