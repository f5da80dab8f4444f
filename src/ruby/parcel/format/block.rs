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

use super::buffer::{Buffer, Shared, out_of_memory};

/// Sizes go up in glibc's own steps, so rounding up to one takes no memory there.
const STEP: usize = 16;
const SMALLEST: usize = 8;
/// How many sizes are recycled in batches. Beside copying a larger parcel, malloc matters little.
const SIZES: usize = 32;
const BATCH: usize = 32;
/// How many full batches of one size wait at most. Any more are freed.
const WAITING: usize = 4;

/// Blocks of one size.
type Blocks = SmallVec<[Buffer; BATCH]>;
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
fn reuse(size: usize) -> Option<Buffer> {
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
fn recycle(size: usize, block: Buffer) {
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

/// Immutable bytes that clones share.
#[derive(Clone)]
pub(super) struct Block {
    /// Its first `len` bytes are set. If [`size_for`] has a size for them, so has the buffer.
    buffer: ManuallyDrop<Shared>,
    len: usize,
}

impl Block {
    #[inline]
    pub(super) fn new(bytes: &[u8]) -> Self {
        let (len, size) = (bytes.len(), size_for(bytes.len()));
        let capacity = size.map_or(len, |size| SMALLEST + STEP * size);
        let buffer = size.and_then(reuse).or_else(|| Buffer::try_new(capacity));
        let buffer = buffer.unwrap_or_else(|| out_of_memory(capacity));
        // SAFETY: it has room, and is ours alone.
        unsafe { buffer.start().copy_from_nonoverlapping(bytes.as_ptr(), len) };
        let buffer = ManuallyDrop::new(buffer.share());
        Self { buffer, len }
    }

    /// Takes over a large buffer, with no copy.
    ///
    /// # Safety
    ///
    /// Its first `len` bytes are set.
    pub(super) unsafe fn adopt(buffer: Buffer, len: usize) -> Self {
        assert!(size_for(len).is_none() && len <= buffer.capacity());
        let buffer = ManuallyDrop::new(buffer.share());
        Self { buffer, len }
    }

    pub(super) fn into_raw(self) -> *const u8 {
        ManuallyDrop::new(self).buffer.start()
    }

    /// # Safety
    ///
    /// `start` is from [`into_raw`](Self::into_raw), of a block of `len` bytes not dropped since.
    #[inline]
    pub(super) unsafe fn from_raw(start: *const u8, len: usize) -> Self {
        // SAFETY: the caller's promise.
        let buffer = ManuallyDrop::new(unsafe { Shared::from_start(start) });
        Self { buffer, len }
    }

    /// The memory that it takes.
    pub(super) fn size(&self) -> usize {
        self.buffer.size()
    }
}

impl Deref for Block {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        // SAFETY: they are set, and nobody writes to a shared buffer.
        unsafe { std::slice::from_raw_parts(self.buffer.start(), self.len) }
    }
}

impl Drop for Block {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: the field isn't used again.
        if let Some(buffer) = unsafe { ManuallyDrop::take(&mut self.buffer) }.release() {
            match size_for(self.len) {
                Some(size) => recycle(size, buffer),
                None => buffer.keep(),
            }
        }
    }
}
