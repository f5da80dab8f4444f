//! A growing array for the collector, on which no operation takes long.
//!
//! A `Vec` would copy megabytes as it grew. Its large blocks would also make glibc's malloc merge every
//! small free block first, which after a big collection takes 100 ms. So this maps its own segments.

use std::alloc::{Layout, handle_alloc_error};
use std::ops::{Index, IndexMut};
use std::ptr::{self, NonNull};

/// The entries in a segment. Pages that are never written take no memory.
const SEGMENT: usize = 1 << 16;
/// The segments that are kept between collections.
const SPARE: usize = 2;

pub(crate) struct SegmentedVec<T: Copy> {
    /// Each is a mapping of `SEGMENT` entries.
    segments: Vec<NonNull<T>>,
    /// The entries before this have been written.
    len: usize,
}

impl<T: Copy> SegmentedVec<T> {
    const LAYOUT: Layout = Layout::new::<[T; SEGMENT]>();

    pub const fn new() -> Self {
        Self {
            segments: Vec::new(),
            len: 0,
        }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Panics unless a segment holds `index`.
    #[inline]
    fn place(&self, index: usize) -> NonNull<T> {
        // SAFETY: the offset is inside the segment.
        unsafe { self.segments[index / SEGMENT].add(index % SEGMENT) }
    }

    #[inline]
    pub fn get(&self, index: usize) -> Option<&T> {
        // SAFETY: the entry has been written, and is borrowed with the table.
        (index < self.len).then(|| unsafe { self.place(index).as_ref() })
    }

    #[inline]
    pub fn get_mut(&mut self, index: usize) -> Option<&mut T> {
        // SAFETY: as in `get`.
        (index < self.len).then(|| unsafe { self.place(index).as_mut() })
    }

    #[inline]
    pub fn push(&mut self, entry: T) {
        if self.len == self.segments.len() * SEGMENT {
            self.grow();
        }
        // SAFETY: the place is mapped, and a page is aligned enough for any entry of ours.
        unsafe { self.place(self.len).write(entry) };
        self.len += 1;
    }

    #[inline]
    pub fn pop(&mut self) -> Option<T> {
        let entry = self[self.len.checked_sub(1)?];
        self.len -= 1;
        Some(entry)
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    #[cold]
    fn grow(&mut self) {
        let (access, kind) = (
            libc::PROT_READ | libc::PROT_WRITE,
            libc::MAP_PRIVATE | libc::MAP_ANON,
        );
        // SAFETY: asks for new memory, wherever there is room.
        let start =
            unsafe { libc::mmap(ptr::null_mut(), Self::LAYOUT.size(), access, kind, -1, 0) };
        match NonNull::new(start.cast()) {
            Some(segment) if start != libc::MAP_FAILED => self.segments.push(segment),
            _ => handle_alloc_error(Self::LAYOUT),
        }
    }

    /// Empties the table and gives one segment back. False if only the spare ones were left.
    pub fn shrink(&mut self) -> bool {
        self.shrink_towards(SPARE)
    }

    fn shrink_towards(&mut self, segments: usize) -> bool {
        self.clear();
        let is_surplus = self.segments.len() > segments;
        let Some(segment) = self.segments.pop_if(|_| is_surplus) else {
            return false;
        };
        // SAFETY: `grow` made this mapping, and no entry is left in it.
        unsafe { libc::munmap(segment.as_ptr().cast(), Self::LAYOUT.size()) };
        true
    }
}

impl<T: Copy> Index<usize> for SegmentedVec<T> {
    type Output = T;

    #[inline]
    fn index(&self, index: usize) -> &T {
        self.get(index).expect("the entry exists")
    }
}

impl<T: Copy> IndexMut<usize> for SegmentedVec<T> {
    #[inline]
    fn index_mut(&mut self, index: usize) -> &mut T {
        self.get_mut(index).expect("the entry exists")
    }
}

impl<T: Copy> Drop for SegmentedVec<T> {
    fn drop(&mut self) {
        while self.shrink_towards(0) {}
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn holds_entries_across_segments_and_gives_the_surplus_back() {
        let (mut table, len) = (SegmentedVec::new(), (SPARE + 1) * SEGMENT + 1);
        for _ in 0..2 {
            (0..len).for_each(|index| table.push(index));
            assert!((0..len).all(|index| table[index] == index));
            assert_eq!((table.get(len), table.len()), (None, len));
            assert_eq!([table.pop(), table.pop()], [Some(len - 1), Some(len - 2)]);
            assert_eq!([(); 3].map(|()| table.shrink()), [true, true, false]);
            assert_eq!((table.pop(), table.segments.len()), (None, SPARE));
        }
    }
}
