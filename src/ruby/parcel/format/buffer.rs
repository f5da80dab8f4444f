//! The memory that a parcel is written into, and then stays in.
//!
//! malloc gives large blocks back to the system, and touching a new page costs several times what copying
//! it does. So a few large buffers are kept for the next parcels.

use std::{
    alloc::{self, Layout},
    collections::VecDeque,
    ops::RangeInclusive,
    ptr::NonNull,
    sync::atomic::{
        AtomicUsize,
        Ordering::{Acquire, Relaxed, Release},
        fence,
    },
};

use crate::guard::Lock;

/// From this size a buffer is worth keeping, and not worth copying.
pub(super) const LARGE: usize = 4 << 10;
/// The most spare buffers, and the most bytes in them all.
const SPARE_COUNT: usize = 16;
const SPARE_BYTES: usize = 8 << 20;
/// The capacities that are kept.
const KEPT: RangeInclusive<usize> = LARGE..=SPARE_BYTES / 2;

/// Oldest first.
static SPARES: Lock<VecDeque<Buffer>> = Lock::new(VecDeque::new());

/// What comes before a buffer's bytes.
#[repr(C)]
struct Head {
    /// How many [`Shared`] it has, and else one.
    owners: AtomicUsize,
    capacity: usize,
}

/// Room for bytes, which may be uninitialized. It has one owner.
pub(super) struct Buffer(NonNull<Head>);

// SAFETY: it owns its memory, as a `Box` does.
unsafe impl Send for Buffer {}

fn layout(capacity: usize) -> Option<Layout> {
    let size = capacity.checked_add(size_of::<Head>())?;
    Layout::from_size_align(size, align_of::<Head>()).ok()
}

/// Fails as Rust's collections do.
#[cold]
pub(super) fn out_of_memory(capacity: usize) -> ! {
    alloc::handle_alloc_error(layout(capacity).expect("the capacity fits in memory"))
}

impl Buffer {
    #[inline]
    pub(super) fn try_new(capacity: usize) -> Option<Self> {
        // SAFETY: the layout has a head, so it isn't empty.
        let head = NonNull::new(unsafe { alloc::alloc(layout(capacity)?) })?.cast();
        let owners = AtomicUsize::new(1);
        // SAFETY: the memory is new, and has room for it.
        unsafe { head.write(Head { owners, capacity }) };
        Some(Self(head))
    }

    /// A spare buffer with one of these capacities.
    pub(super) fn spare(capacities: RangeInclusive<usize>) -> Option<Self> {
        if !KEPT.contains(capacities.start()) {
            return None;
        }
        let fits = |spare: &Self| capacities.contains(&spare.capacity());
        // The newest is the likeliest to be in a cache.
        SPARES.with(|spares| spares.remove(spares.iter().rposition(fits)?))
    }

    /// Keeps it as a spare in place of the oldest, if its size is worth that.
    pub(super) fn keep(self) {
        if !KEPT.contains(&self.capacity()) {
            return;
        }
        // Freed outside the lock.
        let _oldest: smallvec::SmallVec<[Self; 2]> = SPARES.with(|spares| {
            spares.push_back(self);
            let mut bytes = 0;
            let newest = spares.iter().rev().take(SPARE_COUNT);
            let kept = newest.take_while(|spare| {
                bytes += spare.capacity();
                bytes <= SPARE_BYTES
            });
            let excess = spares.len() - kept.count();
            spares.drain(..excess).collect()
        });
    }

    /// A buffer with the first `len` bytes of this one, and at most `slack` bytes of room after them.
    pub(super) fn fit(mut self, len: usize, slack: usize) -> Self {
        assert!(len <= self.capacity());
        if self.capacity() <= len + slack {
            return self;
        }
        // Cutting it down would leave malloc a gap that is too small for the next of its kind.
        let other = || Self::spare(len..=len + slack).or_else(|| Self::try_new(len + slack / 4));
        let Some(other) = KEPT.contains(&self.capacity()).then(other).flatten() else {
            self.try_resize(len);
            return self;
        };
        // SAFETY: both have room, and are ours alone.
        unsafe { other.start().copy_from_nonoverlapping(self.start(), len) };
        self.keep();
        other
    }

    /// Whether it now has that capacity. It keeps the bytes that still fit.
    pub(super) fn try_resize(&mut self, capacity: usize) -> bool {
        // SAFETY: we own the memory, which has this layout. A failure leaves it as it was.
        let moved = layout(capacity).and_then(|new| unsafe {
            NonNull::new(alloc::realloc(
                self.0.as_ptr().cast(),
                self.layout(),
                new.size(),
            ))
        });
        let Some(head) = moved else { return false };
        self.0 = head.cast();
        // SAFETY: we own the head, which has moved with the bytes.
        unsafe { self.0.as_mut().capacity = capacity };
        true
    }

    #[inline]
    pub(super) fn capacity(&self) -> usize {
        // SAFETY: we own the head.
        unsafe { self.0.as_ref() }.capacity
    }

    #[inline]
    pub(super) fn start(&self) -> *mut u8 {
        self.0.as_ptr().wrapping_add(1).cast()
    }

    #[inline]
    fn layout(&self) -> Layout {
        layout(self.capacity()).expect("it was allocated with this layout")
    }

    #[inline]
    pub(super) fn share(self) -> Shared {
        Shared(std::mem::ManuallyDrop::new(self).0)
    }
}

impl Drop for Buffer {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: we own the memory, which has this layout.
        unsafe { alloc::dealloc(self.0.as_ptr().cast(), self.layout()) }
    }
}

/// One of the owners of a buffer that nobody writes to. It leaks unless it is [released](Self::release).
pub(super) struct Shared(NonNull<Head>);

// SAFETY: as for an `Arc` of bytes.
unsafe impl Send for Shared {}
// SAFETY: likewise.
unsafe impl Sync for Shared {}

impl Shared {
    /// # Safety
    ///
    /// `start` is the [`start`](Self::start) of an owner that hasn't been released, and that this stands for.
    #[inline]
    pub(super) unsafe fn from_start(start: *const u8) -> Self {
        // SAFETY: the caller's promise; the head comes just before.
        Self(unsafe { NonNull::new_unchecked(start.cast::<Head>().cast_mut().sub(1)) })
    }

    #[inline]
    pub(super) fn start(&self) -> *const u8 {
        self.0.as_ptr().wrapping_add(1).cast()
    }

    /// The memory that it takes.
    pub(super) fn size(&self) -> usize {
        size_of::<Head>() + self.head().capacity
    }

    /// Returns the buffer to its last owner.
    #[inline]
    pub(super) fn release(self) -> Option<Buffer> {
        let owners = &self.head().owners;
        // Release and Acquire: the other owners' reads come before the last one writes or frees. Only an
        // owner adds another, so a count of one stays one.
        if owners.load(Acquire) != 1 {
            if owners.fetch_sub(1, Release) != 1 {
                return None;
            }
            fence(Acquire);
            // Relaxed: nobody else is left.
            owners.store(1, Relaxed);
        }
        Some(Buffer(self.0))
    }

    #[inline]
    fn head(&self) -> &Head {
        // SAFETY: an owner keeps the memory, and only the count changes while it is shared.
        unsafe { self.0.as_ref() }
    }
}

impl Clone for Shared {
    #[inline]
    fn clone(&self) -> Self {
        // Relaxed, as in `Arc`: `self` keeps it alive. 64 bits don't overflow.
        self.head().owners.fetch_add(1, Relaxed);
        Self(self.0)
    }
}
