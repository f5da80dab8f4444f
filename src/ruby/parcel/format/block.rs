//! A parcel's memory, which goes back from the threads that pop to those that push.
//!
//! Left to malloc, a block freed by another thread than made it has both contend for one lock, which
//! doubles the cost of a small item. So each thread collects the blocks that it frees, and hands
//! them over a batch at a time. Nothing here waits, so `fork` only leaks the blocks that other
//! threads had.

use std::{
    cell::RefCell,
    mem::ManuallyDrop,
    ops::Deref,
    ptr::null_mut,
    sync::atomic::{
        AtomicPtr,
        Ordering::{AcqRel, Relaxed},
    },
};

use smallvec::SmallVec;

use crate::Cc;

/// Sizes go up in glibc's own steps, so rounding up to one takes no memory there.
const STEP: usize = 16;
const SMALLEST: usize = 8;
/// How many sizes are recycled. Beside copying a larger parcel, malloc matters little.
const SIZES: usize = 32;
const BATCH: usize = 32;
/// How many full batches of one size wait at most. Any more are freed.
const WAITING: usize = 4;

/// Blocks of one size, to which there is no other pointer.
type Blocks = SmallVec<[Cc<[u8]>; BATCH]>;
type Batch = Box<Blocks>;

/// Owns a full batch, or is null.
struct Place(AtomicPtr<Blocks>);

impl Place {
    fn swap(&self, batch: Option<Batch>) -> Option<Batch> {
        // AcqRel: one batch's memory goes to another thread, and another's comes from one.
        let old = (self.0).swap(batch.map_or(null_mut(), Box::into_raw), AcqRel);
        // SAFETY: it is from `Box::into_raw`, and only this swap got it.
        (!old.is_null()).then(|| unsafe { Box::from_raw(old) })
    }

    /// Looks first, so that the producers of a growing backlog write to no shared line.
    fn take(&self) -> Option<Batch> {
        // Relaxed: a wrong answer costs one allocation or one swap.
        let is_empty = self.0.load(Relaxed).is_null();
        if is_empty { None } else { self.swap(None) }
    }
}

static DEPOT: [[Place; WAITING]; SIZES] =
    [const { [const { Place(AtomicPtr::new(null_mut())) }; WAITING] }; SIZES];

/// One thread's blocks of one size. With one batch for both jobs, a thread that alternates could
/// hand it over and fetch it back each time.
#[derive(Default)]
struct Stock {
    freed: Option<Batch>,
    fetched: Option<Batch>,
}

thread_local!(static STOCKS: RefCell<[Stock; SIZES]> = RefCell::default());

/// Never inlined, so that the thread-local's address isn't reused across a Ruby call.
#[inline(never)]
fn reuse(size: usize) -> Option<Cc<[u8]>> {
    let take = |stocks: &RefCell<[Stock; SIZES]>| {
        let Stock { freed, fetched } = &mut stocks.borrow_mut()[size];
        let pop = |batch: &mut Option<Batch>| batch.as_mut()?.pop();
        pop(freed).or_else(|| pop(fetched)).or_else(|| {
            *fetched = DEPOT[size].iter().find_map(Place::take);
            pop(fetched)
        })
    };
    STOCKS.try_with(take).ok()?
}

/// Never inlined, like [`reuse`]. A thread that is ending just frees the block.
#[inline(never)]
fn recycle(size: usize, block: Cc<[u8]>) {
    _ = STOCKS.try_with(|stocks| {
        let freed = &mut stocks.borrow_mut()[size].freed;
        freed.get_or_insert_default().push(block);
        if let Some(full) = freed.take_if(|batch| batch.len() == BATCH) {
            // Each full place gives us another batch to place. What is left over is freed.
            (DEPOT[size].iter()).try_fold(full, |batch, place| place.swap(Some(batch)));
        }
    });
}

/// Which size holds `len` bytes, if it is one that is recycled.
#[inline]
fn size_for(len: usize) -> Option<usize> {
    Some(len.saturating_sub(SMALLEST).div_ceil(STEP)).filter(|&size| size < SIZES)
}

#[inline]
fn capacity_for(len: usize) -> usize {
    size_for(len).map_or(len, |size| SMALLEST + STEP * size)
}

/// Immutable bytes that clones share.
#[derive(Clone)]
pub(super) struct Block {
    /// Its length is `capacity_for(len)`.
    bytes: ManuallyDrop<Cc<[u8]>>,
    len: usize,
}

impl Block {
    #[inline]
    pub(super) fn new(bytes: &[u8]) -> Self {
        let len = bytes.len();
        let bytes = match size_for(len) {
            None => Cc::from(bytes),
            Some(size) => {
                let fresh = || Cc::from(&[0; SMALLEST + STEP * SIZES][..capacity_for(len)]);
                let block = reuse(size).unwrap_or_else(fresh);
                let start = Cc::as_ptr(&block).cast::<u8>().cast_mut();
                // SAFETY: it has room, and this is the only pointer to it.
                unsafe { start.copy_from_nonoverlapping(bytes.as_ptr(), len) };
                block
            }
        };
        Self {
            bytes: ManuallyDrop::new(bytes),
            len,
        }
    }

    pub(super) fn into_raw(self) -> *const u8 {
        Cc::as_ptr(&ManuallyDrop::new(self).bytes).cast()
    }

    /// # Safety
    ///
    /// `start` is from [`into_raw`](Self::into_raw), of a block of `len` bytes not dropped since.
    #[inline]
    pub(super) unsafe fn from_raw(start: *const u8, len: usize) -> Self {
        let whole = std::ptr::slice_from_raw_parts(start, capacity_for(len));
        Self {
            // SAFETY: the caller's promise; that block had this capacity, and kept its count.
            bytes: ManuallyDrop::new(unsafe { Cc::from_raw(whole) }),
            len,
        }
    }

    /// The memory that it takes, with the pointer's header.
    pub(super) fn size(&self) -> usize {
        2 * size_of::<usize>() + self.bytes.len()
    }
}

impl Deref for Block {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        &self.bytes[..self.len]
    }
}

impl Drop for Block {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the field isn't used again.
        let bytes = unsafe { ManuallyDrop::take(&mut self.bytes) };
        // No weak pointer to a block is ever made, so a count of one stays one. Reading it acquires
        // the other owners' drops, so their reads precede the next writer.
        if let Some(size) = size_for(self.len).filter(|_| Cc::strong_count(&bytes) == 1) {
            recycle(size, bytes);
        }
    }
}
