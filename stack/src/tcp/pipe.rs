//! A stream of bytes, named by their sequence numbers.

use bytemuck::{Pod, Zeroable};

use crate::seq::Seq;

/// A pipe's positions: it holds the bytes from `delivered` to `received`. The layout is part of the
/// arena's format.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Ledger {
    /// The sequence number of the SYN.
    pub initial: Seq,
    /// What the reader is done with: SND.UNA. One past `received` once that includes the FIN.
    pub delivered: Seq,
    /// The end of the data that has been written in order: RCV.NXT.
    pub received: Seq,
    /// How far the reader may send: the right edge of its peer's window.
    pub edge: Seq,
    /// The urgent pointer, if `urgent` is set.
    pub urgent_end: Seq,
    pub urgent: u8,
    /// A FIN follows `received`.
    pub fin: u8,
    /// A reset follows `received`.
    pub reset: u8,
    pub reserved: u8,
}

impl Ledger {
    /// An empty pipe, whose next byte is `start`.
    pub fn new(initial: Seq, start: Seq, edge: Seq) -> Self {
        Self { initial, delivered: start, received: start, edge, ..Self::zeroed() }
    }

    /// The end of what must be delivered, the FIN included.
    pub fn end(&self) -> Seq {
        self.received + u32::from(self.fin)
    }

    pub fn is_settled(&self) -> bool {
        self.delivered == self.end()
    }

    pub fn fin_delivered(&self) -> bool {
        self.fin != 0 && self.is_settled()
    }

    /// The most that can be acknowledged. A FIN counts only once it is delivered.
    pub fn ack(&self) -> Seq {
        self.received.max(self.delivered)
    }

    pub fn held(&self) -> u32 {
        self.received.beyond(self.delivered)
    }
}

/// There is no memory for data that is in the window.
pub struct NoMemory;

pub trait Pipe {
    fn ledger(&self) -> &Ledger;

    fn ledger_mut(&mut self) -> &mut Ledger;

    /// Has `fill` write each piece of a range, given the piece's offset in that range. It may lie
    /// beyond a hole, and counts only once the ledger's `received` has passed it.
    fn write(
        &mut self,
        seq: Seq,
        len: u32,
        fill: impl FnMut(usize, &mut [u8]),
    ) -> Result<(), NoMemory>;

    /// All before `seq` is delivered.
    fn consume(&mut self, seq: Seq) {
        let ledger = self.ledger_mut();
        ledger.delivered = seq;
        ledger.urgent &= u8::from(ledger.urgent_end > seq);
    }

    /// A FIN follows what it holds.
    fn finish(&mut self) {
        self.ledger_mut().fin = 1;
    }

    /// A reset follows what it holds.
    fn abort(&mut self) {
        self.ledger_mut().reset = 1;
    }
}
