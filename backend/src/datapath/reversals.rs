//! Notices requests and answers, in traffic of any kind: a guest sends after it has received, or
//! receives after it has sent. Bare ACKs do not count, so a stream has none.

use tcps_stack::{Frame, MAX_PORTS, PortId, Route, Target, Uplinks};

pub struct Reversals {
    /// By guest: whether it has sent last.
    has_spoken: [bool; MAX_PORTS],
    has_any: bool,
}

impl Reversals {
    pub const NONE: Self = Self { has_spoken: [false; MAX_PORTS], has_any: false };

    #[inline]
    pub fn observe(&mut self, route: &Route, frame: &Frame, uplinks: &Uplinks) {
        let Target::Port(to) = route.target else { return };
        if frame.is_bare_segment() {
            return;
        }
        for (port, speaks) in [(route.ingress, true), (to, false)] {
            if !uplinks.contains(port) {
                self.note(port, speaks);
            }
        }
    }

    /// A guest `speaks`, or is spoken to.
    #[inline]
    pub fn note(&mut self, port: PortId, speaks: bool) {
        let had_spoken = std::mem::replace(&mut self.has_spoken[port.index()], speaks);
        self.has_any |= had_spoken != speaks;
    }

    /// Whether there has been one since the last call.
    #[inline]
    pub fn take(&mut self) -> bool {
        std::mem::take(&mut self.has_any)
    }
}
