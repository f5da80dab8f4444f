//! What the pointer asks of the allocator.

mod cc_support;

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use cc_support::{Collector, Node, size};
use holdfast::{Cc, CollectorMode};

struct Counting;

static IN_USE: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// This thread's allocations, and their bytes.
    static MADE: Cell<(usize, usize)> = const { Cell::new((0, 0)) };
}

// SAFETY: passes every call on to the system's allocator.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        IN_USE.fetch_add(layout.size(), Relaxed);
        MADE.set((MADE.get().0 + 1, MADE.get().1 + layout.size()));
        // SAFETY: passed on from the caller.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        IN_USE.fetch_sub(layout.size(), Relaxed);
        // SAFETY: passed on from the caller.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// The allocations and bytes that `make` takes, once first uses are out of the way.
fn cost<T>(make: impl Fn() -> T) -> (usize, usize) {
    drop(make());
    MADE.set((0, 0));
    drop(make());
    MADE.get()
}

#[test]
fn headers_take_16_bytes_untracked_and_at_most_40_tracked() {
    let _collector = Collector::manual();
    assert_eq!(cost(|| Cc::new(0u64)), (1, 16 + 8));
    assert_eq!(cost(|| Cc::<[u8]>::from(&[0; 64][..])), (1, 16 + 64));
    assert_eq!(cost(|| Cc::new(None::<Cc<Node>>)), (1, 32 + 8));
    assert_eq!(
        cost(|| Cc::<[Option<Cc<Node>>]>::from([None, None])),
        (1, 40 + 16)
    );
}

#[test]
fn memory_stays_level_when_objects_are_made_cloned_and_dropped_twice() {
    for (mode, full) in [
        (CollectorMode::Background, 100_000_000),
        (CollectorMode::Cooperative, 5_000_000),
    ] {
        let collector = Collector::with(mode, 4096);
        let before = IN_USE.load(Relaxed);
        for _ in 0..size(500_000, full) / 2 {
            // Two at a time, so that the first dies below the top of its buffer.
            let pair = [Cc::new(None::<Cc<Node>>), Cc::new(None)];
            drop(pair.clone());
            drop(pair);
            assert!(IN_USE.load(Relaxed) < before + (8 << 20));
        }
        assert_eq!(collector.live(), 0);
    }
}
