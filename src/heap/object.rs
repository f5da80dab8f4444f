//! One counted allocation: a header, then the bytes that C sees.

use std::{
    alloc::{self, Layout},
    ffi::c_void,
    ptr::NonNull,
    sync::atomic::{AtomicUsize, Ordering::*},
};

use super::Heap;

/// It gets the object's address. It returns: it neither unwinds nor jumps.
pub(crate) type Destructor = unsafe extern "C" fn(*mut c_void);

/// It is on a list of objects to free, whose holder alone may free it.
const LISTED: usize = 1;
/// Its destructor has begun. Its count no longer matters.
const DESTROYED: usize = 2;
/// One reference. The 62 bits above the flags take a century to overflow.
const ONE: usize = 4;

/// Aligned as `malloc` aligns, and so are the bytes after it.
#[repr(C, align(16))]
struct Header {
    /// The count and the flags, in one word so that one thread alone sees the last release.
    state: AtomicUsize,
    heap: &'static Heap,
    destructor: Option<Destructor>,
    bytes: usize,
}

/// An allocation that has not been freed. Whoever makes, copies or frees one keeps that true.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Object(NonNull<Header>);

// SAFETY: the header is an atomic and constants. Rust reads the rest only for the last owner.
unsafe impl Send for Object {}

impl Object {
    /// None if it is too large.
    pub(super) fn new(
        heap: &'static Heap,
        bytes: usize,
        destructor: Option<Destructor>,
    ) -> Option<Self> {
        // SAFETY: the layout has a header, so its size isn't zero.
        let header = NonNull::new(unsafe { alloc::alloc_zeroed(Self::layout(bytes)?) })?.cast();
        let state = AtomicUsize::new(0);
        // SAFETY: the memory is new, and large and aligned enough.
        unsafe {
            header.write(Header {
                state,
                heap,
                destructor,
                bytes,
            });
        }
        Some(Self(header))
    }

    /// None for null.
    ///
    /// # Safety
    ///
    /// `address` is null or an object's, and that isn't freed while the result is in use.
    pub(crate) unsafe fn at(address: *const c_void) -> Option<Self> {
        // SAFETY: its header is just before it, in the same allocation.
        NonNull::new(address.cast_mut()).map(|address| Self(unsafe { address.cast().sub(1) }))
    }

    /// What C knows the object by.
    pub(crate) fn address(self) -> *mut c_void {
        self.0.as_ptr().wrapping_add(1).cast()
    }

    pub(super) fn could_be_at(address: usize) -> bool {
        address != 0 && address.is_multiple_of(align_of::<Header>())
    }

    pub(super) fn heap(self) -> &'static Heap {
        self.header().heap
    }

    pub(super) fn destructor(self) -> Option<Destructor> {
        self.header().destructor
    }

    /// Its aligned words.
    ///
    /// # Safety
    ///
    /// Nothing writes to the object or frees it while they are in use.
    pub(super) unsafe fn words(&self) -> &[usize] {
        let len = self.header().bytes / size_of::<usize>();
        // SAFETY: they lie in the allocation, which began zeroed. The rest is the caller's promise.
        unsafe { std::slice::from_raw_parts(self.address().cast(), len) }
    }

    pub(crate) fn count(self) -> usize {
        // Acquire: a caller that finds itself the only owner sees what the others wrote.
        self.header().state.load(Acquire) / ONE
    }

    pub(crate) fn retain(self) {
        // Relaxed: whatever gave the caller the object has ordered its contents.
        self.header().state.fetch_add(ONE, Relaxed);
    }

    pub(super) fn is_destroyed(self) -> bool {
        // Relaxed: only a sweep asks, and nothing races one.
        self.header().state.load(Relaxed) & DESTROYED != 0
    }

    /// Takes one from the count, unless that is zero. True if the caller must now list the object.
    pub(super) fn count_down(self) -> bool {
        let update = |state: usize| match state {
            ONE => Some(LISTED),
            _ => state.checked_sub(ONE),
        };
        // AcqRel: the last owner sees what each earlier one wrote.
        self.header().state.fetch_update(AcqRel, Relaxed, update) == Ok(ONE)
    }

    /// True if nothing had retained or listed the object, which the caller must now list.
    pub(super) fn abandon(self) -> bool {
        let state = &self.header().state;
        // Relaxed: it has had no owner but the caller.
        state.compare_exchange(0, LISTED, Relaxed, Relaxed).is_ok()
    }

    /// For an object that was taken off a list. True if the caller must now run its destructor.
    /// One that has been retained meanwhile lives on, unless `even_if_retained`.
    pub(super) fn condemn(self, even_if_retained: bool) -> bool {
        let dies = |state| state & DESTROYED == 0 && (state < ONE || even_if_retained);
        let update = |state| match dies(state) {
            true => Some(state | DESTROYED),
            false => Some(state & !LISTED),
        };
        // AcqRel: as in `count_down`, for owners that came and went while it was listed.
        (self.header().state.fetch_update(AcqRel, Relaxed, update)).is_ok_and(dies)
    }

    /// # Safety
    ///
    /// No copy of `self` is used again.
    pub(super) unsafe fn free(self) {
        let layout = Self::layout(self.header().bytes).expect("it was allocated with this layout");
        // SAFETY: it is from `new`, with that layout, and the caller's to free.
        unsafe { alloc::dealloc(self.0.as_ptr().cast(), layout) };
    }

    fn layout(bytes: usize) -> Option<Layout> {
        let size = bytes.checked_add(size_of::<Header>())?;
        Layout::from_size_align(size, align_of::<Header>()).ok()
    }

    fn header(&self) -> &Header {
        // SAFETY: it has not been freed, and only its atomic changes.
        unsafe { self.0.as_ref() }
    }
}
