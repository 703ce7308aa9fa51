//! Memory that another party may change at any time: a guest's buffers, or a ring shared with the
//! kernel.
//!
//! Such memory is only ever copied from or to, never borrowed as a slice, so a race yields wrong bytes
//! in that party's own frame and nothing worse. A span borrows whatever keeps its memory mapped, so
//! safe code cannot use it after the mapping is gone. Headers are read with volatile loads: the
//! compiler then cannot read them a second time, after they have been checked.

use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::ptr;
use std::sync::atomic::AtomicU8;

use tcps_stack::Payload;

/// Sixteen bytes at any address, which move as one.
#[derive(Clone, Copy)]
#[repr(C, packed)]
struct Block(
    #[cfg(target_arch = "x86_64")] std::arch::x86_64::__m128i,
    #[cfg(not(target_arch = "x86_64"))] u128,
);

const BLOCK: usize = size_of::<Block>();

/// Bytes to be read.
#[derive(Clone, Copy)]
pub struct Span<'a> {
    start: *const u8,
    len: usize,
    memory: PhantomData<&'a [u8]>,
}

// SAFETY: a span only stands for the right to copy from memory, which any thread may do.
unsafe impl Send for Span<'_> {}

impl<'a> From<&'a [u8]> for Span<'a> {
    #[inline]
    fn from(bytes: &'a [u8]) -> Self {
        Self { start: bytes.as_ptr(), len: bytes.len(), memory: PhantomData }
    }
}

impl<'a> From<&'a [AtomicU8]> for Span<'a> {
    #[inline]
    fn from(bytes: &'a [AtomicU8]) -> Self {
        Self { start: bytes.as_ptr().cast(), len: bytes.len(), memory: PhantomData }
    }
}

impl Span<'_> {
    pub const EMPTY: Self = Self { start: ptr::dangling(), len: 0, memory: PhantomData };

    /// # Safety
    /// The bytes must stay mapped for the span's lifetime.
    #[inline]
    pub unsafe fn new(start: *const u8, len: usize) -> Self {
        Self { start, len, memory: PhantomData }
    }

    #[inline]
    pub fn len(self) -> usize {
        self.len
    }

    #[inline]
    pub fn start(self) -> *const u8 {
        self.start
    }

    /// What follows the first `count` bytes, if anything.
    #[inline]
    pub fn skip(self, count: usize) -> Self {
        let count = count.min(self.len);
        Self { start: self.start.wrapping_add(count), len: self.len - count, ..self }
    }

    /// Copies as much as both have room for, by volatile loads, and returns how much.
    #[inline(always)]
    pub fn read_once(self, to: &mut [u8]) -> usize {
        let (count, to) = (self.len.min(to.len()), to.as_mut_ptr());
        // SAFETY: both sides have `count` bytes, and each access lies within those. Neither bytes
        // nor blocks need any alignment.
        unsafe {
            let block = |at: usize| {
                to.add(at)
                    .cast::<Block>()
                    .write(self.start.add(at).cast::<Block>().read_volatile());
            };
            if count < BLOCK {
                for at in 0..count {
                    to.add(at).write(self.start.add(at).read_volatile());
                }
            } else {
                for index in 0..count / BLOCK {
                    block(index * BLOCK);
                }
                if !count.is_multiple_of(BLOCK) {
                    block(count - BLOCK);
                }
            }
        }
        count
    }
}

/// Room to be written, which shrinks as it is filled.
pub struct SpanMut<'a> {
    start: *mut u8,
    len: usize,
    memory: PhantomData<&'a mut [u8]>,
}

impl<'a> From<&'a mut [u8]> for SpanMut<'a> {
    #[inline]
    fn from(bytes: &'a mut [u8]) -> Self {
        Self { start: bytes.as_mut_ptr(), len: bytes.len(), memory: PhantomData }
    }
}

impl<'a> From<&'a mut [MaybeUninit<u8>]> for SpanMut<'a> {
    fn from(bytes: &'a mut [MaybeUninit<u8>]) -> Self {
        Self { start: bytes.as_mut_ptr().cast(), len: bytes.len(), memory: PhantomData }
    }
}

impl SpanMut<'_> {
    /// # Safety
    /// The bytes must stay mapped and writable for the span's lifetime, and no reference may lead to them.
    #[inline]
    pub unsafe fn new(start: *mut u8, len: usize) -> Self {
        Self { start, len, memory: PhantomData }
    }

    /// Leaves the next bytes as they are.
    #[inline]
    pub fn skip(&mut self, count: usize) {
        let count = count.min(self.len);
        (self.start, self.len) = (self.start.wrapping_add(count), self.len - count);
    }

    /// Copies as much as there is room for, and returns the rest.
    #[inline(always)]
    pub fn put<'s>(&mut self, from: Span<'s>) -> Span<'s> {
        let count = self.len.min(from.len);
        // SAFETY: both sides have `count` bytes, and each access lies within those. A guest can
        // make them overlap, which both ways of copying allow.
        unsafe {
            // A call to `memmove` would cost a small frame more than its copy does.
            if (BLOCK..=4 * BLOCK).contains(&count) {
                let last = count - BLOCK;
                for at in [0, last.min(BLOCK), last.min(2 * BLOCK), last] {
                    self.start
                        .add(at)
                        .cast::<Block>()
                        .write(from.start.add(at).cast::<Block>().read());
                }
            } else if count > 0 {
                ptr::copy(from.start, self.start, count);
            }
        }
        self.skip(count);
        from.skip(count)
    }
}

/// Copies `pieces` into `rooms`, each in order. Returns whether all of it has fitted.
pub fn scatter<'a, 'b>(
    pieces: impl IntoIterator<Item = Span<'a>>,
    rooms: impl IntoIterator<Item = SpanMut<'b>>,
) -> bool {
    let (mut rooms, mut room) = (rooms.into_iter(), SpanMut::from(&mut [0; 0][..]));
    for piece in pieces {
        let mut rest = room.put(piece);
        while rest.len() > 0 {
            let Some(next) = rooms.next() else { return false };
            room = next;
            rest = room.put(rest);
        }
    }
    true
}

/// The pieces of one frame, in order.
#[derive(Clone, Copy)]
pub struct Spans<'a> {
    pub first: Span<'a>,
    pub rest: &'a [Span<'a>],
}

impl<'a> From<Span<'a>> for Spans<'a> {
    #[inline]
    fn from(first: Span<'a>) -> Self {
        Self { first, rest: &[] }
    }
}

impl<'a> Spans<'a> {
    pub const EMPTY: Self = Self { first: Span::EMPTY, rest: &[] };

    #[inline]
    pub fn new(spans: &'a [Span<'a>]) -> Self {
        spans.split_first().map_or(Self::EMPTY, |(&first, rest)| Self { first, rest })
    }

    #[inline]
    pub fn len(self) -> usize {
        self.rest.iter().fold(self.first.len, |len, span| len + span.len)
    }

    #[inline]
    pub fn iter(self) -> impl Iterator<Item = Span<'a>> {
        std::iter::once(self.first).chain(self.rest.iter().copied())
    }

    /// What follows the first `count` bytes, if anything.
    #[inline]
    pub fn skip(mut self, mut count: usize) -> Self {
        while count >= self.first.len && !self.rest.is_empty() {
            count -= self.first.len;
            self = Self::new(self.rest);
        }
        Self { first: self.first.skip(count), ..self }
    }

    /// Fills `to` from the start, as far as there are bytes, by volatile loads.
    #[inline(always)]
    pub fn read_once(self, to: &mut [u8]) {
        if self.first.len >= to.len() {
            self.first.read_once(to);
        } else {
            self.read_pieces_once(to);
        }
    }

    #[inline(never)]
    fn read_pieces_once(self, to: &mut [u8]) {
        self.iter().fold(0, |done, span| done + span.read_once(&mut to[done..]));
    }
}

impl Payload for Spans<'_> {
    #[inline]
    fn read(&self, offset: usize, to: &mut [u8]) {
        scatter(self.skip(offset).iter(), [to.into()]);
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
