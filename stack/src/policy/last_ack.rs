//! Whether the last ACK of a burst is worth holding for something to carry it.
//!
//! After an early ACK only a tail is left, which the next ACK or a reply can cover. But a sender whose
//! buffer is small sends nothing more until it has that very ACK. Its buffer cannot be seen, so the wait
//! is tried, and is left out for a long while when it has been in vain twice in a row.

const MOST_MISSES: u8 = 2;
const PROMPT_ACKS: u8 = 255;

pub struct LastAck {
    is_waiting: bool,
    misses: u8,
    /// So many more go at once.
    prompt: u8,
}

impl LastAck {
    pub const NEW: Self = Self { is_waiting: false, misses: 0, prompt: 0 };

    /// Whether this one may wait.
    #[inline]
    pub fn start_wait(&mut self) -> bool {
        self.is_waiting = self.prompt == 0;
        self.prompt = self.prompt.saturating_sub(1);
        self.is_waiting
    }

    /// Notes that an ACK is due or has gone, and whether anything had come that it could go with.
    #[inline]
    pub fn end_wait(&mut self, has_paid: bool) {
        if std::mem::take(&mut self.is_waiting) {
            self.misses = if has_paid { 0 } else { MOST_MISSES.min(self.misses + 1) };
            self.prompt = if self.misses == MOST_MISSES { PROMPT_ACKS } else { 0 };
        }
    }
}
