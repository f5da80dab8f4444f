//! Counts Rust's allocations, for [`memory`](super::memory) to report to Ruby.

use std::alloc::{GlobalAlloc, Layout, System};

use super::memory;

/// A block of this size or more always counts. A smaller one counts as this size or as nothing.
const SAMPLE: usize = 1 << 14;

/// The system's allocator, which also counts what it hands out toward Ruby's next GC.
///
/// Ruby collects when its own allocations have grown, and sees none of Rust's. Without this allocator,
/// containers that nobody refers to can hold any amount of memory until something else starts a GC.
/// It never calls Ruby, so any thread may allocate. Ruby is told at the next write to a container.
///
/// ```
/// #[global_allocator]
/// static ALLOCATOR: holdfast::ruby::CountingAllocator = holdfast::ruby::CountingAllocator::new();
///
/// assert_eq!(vec![1; 100_000].len(), 100_000);
/// ```
#[derive(Debug, Default)]
pub struct CountingAllocator(());

impl CountingAllocator {
    /// Makes the allocator, for a `static`.
    pub const fn new() -> Self {
        Self(())
    }
}

/// What a block counts as, which on average is its size.
///
/// Its address picks a small block, so freeing takes back exactly what allocating added, on any thread,
/// and most small blocks cost one multiplication and no shared or thread-local memory.
#[inline]
fn weight(address: usize, size: usize) -> isize {
    let lot = (address as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - SAMPLE.ilog2());
    match (lot as usize) < size && address != 0 {
        true => size.max(SAMPLE) as isize,
        false => 0,
    }
}

#[inline]
fn count(change: isize) {
    if change != 0 {
        memory::changed_by(change);
    }
}

// SAFETY: each call goes to `System` unchanged, and counting neither allocates nor panics.
unsafe impl GlobalAlloc for CountingAllocator {
    #[inline]
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        let block = unsafe { System.alloc(layout) };
        count(weight(block.addr(), layout.size()));
        block
    }

    #[inline]
    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller's promise.
        let block = unsafe { System.alloc_zeroed(layout) };
        count(weight(block.addr(), layout.size()));
        block
    }

    #[inline]
    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        count(-weight(block.addr(), layout.size()));
        // SAFETY: the caller's promise.
        unsafe { System.dealloc(block, layout) }
    }

    #[inline]
    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        // SAFETY: the caller's promise.
        let moved = unsafe { System.realloc(block, layout, size) };
        if !moved.is_null() {
            count(weight(moved.addr(), size) - weight(block.addr(), layout.size()));
        }
        moved
    }
}
