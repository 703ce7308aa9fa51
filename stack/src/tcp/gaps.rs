//! The loss on the way from a peer, as the gaps in its sequence numbers show it.

/// Both sums are halved at this many bytes, so that recent ones count most.
const MEMORY: u32 = 16 << 20;

#[derive(Clone, Copy, Default)]
pub struct Gaps {
    missed: u32,
    total: u32,
}

impl Gaps {
    /// The peer has got `advance` bytes further than it was known to be, and a segment has brought
    /// the last `len` of them.
    #[inline]
    pub fn note(&mut self, advance: u32, len: u32) {
        self.total += advance;
        self.missed += advance.saturating_sub(len);
        while self.total > MEMORY {
            self.total /= 2;
            self.missed /= 2;
        }
    }

    /// The share of the bytes that were lost or overtaken when they were first sent.
    pub fn loss(self) -> f32 {
        self.missed as f32 / self.total.max(1) as f32
    }
}
