//! What a handshake has agreed on.

#[derive(Clone, Copy)]
pub struct Options {
    /// The largest payload of a segment.
    pub mss: u16,
    /// The scale of the windows that this end offers, and of its peer's.
    pub window_shift: u8,
    pub peer_window_shift: u8,
    pub timestamps: bool,
    pub sack: bool,
    pub ecn: bool,
}
