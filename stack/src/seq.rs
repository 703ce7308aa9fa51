//! Sequence numbers.

use std::cmp::Ordering;
use std::ops::{Add, Sub};

use bytemuck::{Pod, Zeroable};

/// Compares modulo 2³² (RFC 9293, section 3.4).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Seq(pub u32);

impl Seq {
    /// How far this lies past `other`, or zero if it does not.
    #[inline]
    pub fn beyond(self, other: Self) -> u32 {
        ((self - other) as i32).max(0) as u32
    }

    #[inline]
    pub fn back(self, count: u32) -> Self {
        Self(self.0.wrapping_sub(count))
    }

    /// Both ends included. Unlike two comparisons, it holds for no number half the space away.
    #[inline]
    pub fn is_within(self, first: Self, last: Self) -> bool {
        self - first <= last - first
    }

    #[inline]
    pub fn max(self, other: Self) -> Self {
        if other > self { other } else { self }
    }

    #[inline]
    pub fn min(self, other: Self) -> Self {
        if other < self { other } else { self }
    }
}

impl PartialOrd for Seq {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(((*self - *other) as i32).cmp(&0))
    }
}

impl Add<u32> for Seq {
    type Output = Self;

    #[inline]
    fn add(self, count: u32) -> Self {
        Self(self.0.wrapping_add(count))
    }
}

impl Sub for Seq {
    type Output = u32;

    #[inline]
    fn sub(self, other: Self) -> u32 {
        self.0.wrapping_sub(other.0)
    }
}
