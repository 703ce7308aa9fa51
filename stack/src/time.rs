//! Time, which the caller passes in.

use std::ops::Add;

/// A span of time. The longest is about 71 minutes.
pub type Micros = u32;
pub const MILLI: Micros = 1_000;
pub const SECOND: Micros = 1_000_000;

/// Microseconds since a start of the caller's choosing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Instant(pub u64);

impl Instant {
    /// Later than any time that will come.
    pub const NEVER: Self = Self(u64::MAX);

    /// Microseconds from `earlier` to this, or the nearest that fits.
    pub fn since(self, earlier: Self) -> Micros {
        self.0.saturating_sub(earlier.0).try_into().unwrap_or(Micros::MAX)
    }

    pub(crate) fn plus_seconds(self, seconds: u32) -> Self {
        Self(self.0.saturating_add(u64::from(seconds) * u64::from(SECOND)))
    }
}

impl Add<Micros> for Instant {
    type Output = Self;

    fn add(self, span: Micros) -> Self {
        Self(self.0.saturating_add(span.into()))
    }
}
