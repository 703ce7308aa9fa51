//! Memory that another party may change at any time: a guest's buffers, or a ring shared with the
//! kernel. It is only ever copied from or to, never borrowed, so a race yields wrong bytes for that
//! party's own frame and nothing worse.

use std::marker::PhantomData;
use std::ptr;

use tcps_stack::Payload;

/// Bytes to be read.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    start: *const u8,
    len: usize,
    memory: PhantomData<&'a [u8]>,
}

// SAFETY: a span only stands for the right to copy from memory that no thread owns.
unsafe impl Send for Span<'_> {}

impl<'a> From<&'a [u8]> for Span<'a> {
    fn from(bytes: &'a [u8]) -> Self {
        Self { start: bytes.as_ptr(), len: bytes.len(), memory: PhantomData }
    }
}

impl Span<'_> {
    pub const EMPTY: Self = Self { start: ptr::dangling(), len: 0, memory: PhantomData };

    /// # Safety
    /// The bytes must stay mapped for as long as the span, or a copy of it, is used.
    pub unsafe fn new(start: *const u8, len: usize) -> Self {
        Self { start, len, memory: PhantomData }
    }

    pub fn len(self) -> usize {
        self.len
    }

    pub fn start(self) -> *const u8 {
        self.start
    }

    /// What follows the first `count` bytes, if anything.
    #[inline]
    pub fn skip(self, count: usize) -> Self {
        let count = count.min(self.len);
        Self { start: self.start.wrapping_add(count), len: self.len - count, ..self }
    }

    /// A copy of the first bytes, if there are that many. Its fixed size makes it a load or two.
    #[inline]
    pub fn first<const N: usize>(self) -> Option<[u8; N]> {
        // SAFETY: the span has these bytes, and bytes need no alignment.
        (self.len >= N).then(|| unsafe { self.start.cast::<[u8; N]>().read() })
    }

    /// Copies as much as both have room for, and returns how much.
    ///
    /// # Safety
    /// `to` must be writable for `room` bytes.
    #[inline]
    pub unsafe fn copy_to(self, to: *mut u8, room: usize) -> usize {
        let count = self.len.min(room);
        // SAFETY: both sides are valid for `count` bytes. A guest can make them overlap, which
        // `copy` allows.
        unsafe { ptr::copy(self.start, to, count) };
        count
    }
}

/// The pieces of one frame, in order.
#[derive(Clone, Copy)]
pub struct Spans<'a>(pub &'a [Span<'a>]);

impl Spans<'_> {
    #[inline]
    pub fn len(self) -> usize {
        self.0.iter().map(|span| span.len).sum()
    }
}

impl Payload for Spans<'_> {
    #[inline]
    fn read(&self, mut offset: usize, mut to: &mut [u8]) {
        for span in self.0 {
            // SAFETY: `to` is a slice of that length.
            let count = unsafe { span.skip(offset).copy_to(to.as_mut_ptr(), to.len()) };
            (to, offset) = (&mut to[count..], offset.saturating_sub(span.len));
            if to.is_empty() {
                return;
            }
        }
    }
}

/// Asks for a cache line that will soon be read or, if `write`, written. Any address will do.
#[inline]
pub fn prefetch(address: *const u8, write: bool) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch cannot fault, and a processor that lacks PREFETCHW ignores it.
    unsafe {
        if write {
            std::arch::asm!("prefetchw [{}]", in(reg) address, options(nostack, readonly, preserves_flags));
        } else {
            std::arch::x86_64::_mm_prefetch(address.cast(), std::arch::x86_64::_MM_HINT_T0);
        }
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (address, write);
}
