//! A socket's weight: equations 1 to 3 of the paper.

/// The common size to which equation 2 scales every send and receive buffer.
const REFERENCE_BUFFER: u64 = 1 << 20;
/// Smaller segments count as this size, so that a tiny MSS buys no weight.
const LEAST_SEGMENT: u32 = 536;

/// What a socket's application is waiting for, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Demand {
    /// Sent by the application and not yet acknowledged by the far end.
    pub pending_send: u32,
    /// The most that `pending_send` may be.
    pub max_send: u32,
    /// What the application has room for: MaxRcv − PendingRcv.
    pub receive_room: u32,
    /// The most that `receive_room` has been.
    pub max_receive: u32,
    /// The size of a segment.
    pub segment: u32,
}

impl Demand {
    /// A socket whose buffers cannot be seen. It counts as having read all that it was given.
    pub const RESPONSIVE: Self =
        Self { pending_send: 0, max_send: 0, receive_room: 1, max_receive: 1, segment: 1460 };

    /// Ŵs + Ŵr. The scheduler adds Ŵq, the queue's length: all queues have one size, so it needs
    /// no scaling.
    pub fn weight(&self) -> u32 {
        let segment = u64::from(self.segment.max(LEAST_SEGMENT));
        let scaled = |bytes: u32, max: u32| {
            u64::from(bytes.min(max)) * REFERENCE_BUFFER / (u64::from(max.max(1)) * segment)
        };
        (scaled(self.pending_send, self.max_send) + scaled(self.receive_room, self.max_receive))
            as u32
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn demand(pending_send: u32, receive_room: u32, max: u32) -> Demand {
        Demand { pending_send, max_send: max, receive_room, max_receive: max, segment: 1024 }
    }

    #[test]
    fn weight_counts_segments_of_the_reference_buffer() {
        assert_eq!(demand(0, 0, 65536).weight(), 0);
        assert_eq!(demand(0, 65536, 65536).weight(), 1024);
        assert_eq!(demand(16384, 32768, 65536).weight(), 256 + 512);
    }

    #[test]
    fn a_large_buffer_or_a_tiny_segment_buys_no_weight() {
        assert_eq!(demand(0, 1 << 30, 1 << 30).weight(), demand(0, 4096, 4096).weight());
        let with = |segment| Demand { segment, ..Demand::RESPONSIVE }.weight();
        assert_eq!(with(1), with(536));
    }
}
