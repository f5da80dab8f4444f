//! How an object lies in memory.
//!
//! ```text
//!  length (slices) | next, vtable | state, weak, slot | value
//!  '------ prefixed only -------'   ^ a Cc points here
//! ```

use std::alloc::{self, Layout};
use std::ptr::{self, NonNull};

use crate::cc::collector::pacing;
use crate::cc::object::{
    Header, Inner, Object, PREFIXED, Prefix, State, TRACKED, UNFINALIZED, VTable, release_weak,
};
use crate::cc::support::atomic::AtomicPtr;
use crate::cc::trace::Trace;

/// A type that an object can be made with. Its address and prefix are enough to find it again.
///
/// # Safety
///
/// `recall` returns the pointer that `allocate` did.
pub(super) unsafe trait Shape: Trace {
    /// The bytes in front of a prefixed object's header.
    const FRONT: usize;

    fn at(header: *mut u8, length: usize) -> *mut Inner<Self>;

    /// # Safety
    ///
    /// The object was allocated as a `Self`, and its memory is still there.
    unsafe fn recall(object: Object) -> *mut Inner<Self>;
}

// SAFETY: the address is all there is to the pointer.
unsafe impl<T: Trace> Shape for T {
    const FRONT: usize = size_of::<Prefix>();

    fn at(header: *mut u8, _: usize) -> *mut Inner<T> {
        header.cast()
    }

    unsafe fn recall(object: Object) -> *mut Inner<T> {
        object.address().cast()
    }
}

// SAFETY: `allocate` stores the length where `recall` reads it.
unsafe impl<T: Trace> Shape for [T] {
    const FRONT: usize = size_of::<Prefix>() + size_of::<usize>();

    fn at(header: *mut u8, length: usize) -> *mut Inner<[T]> {
        ptr::slice_from_raw_parts_mut(header, length) as *mut Inner<[T]>
    }

    unsafe fn recall(object: Object) -> *mut Inner<[T]> {
        let header = object.address().cast::<u8>();
        // SAFETY: the length is the first thing in front of a prefixed slice.
        Self::at(header, unsafe {
            header.sub(Self::FRONT).cast::<usize>().read()
        })
    }
}

/// The layout of a whole allocation, and the header's offset in it.
#[inline]
fn whole(front: usize, value: Layout) -> (Layout, usize) {
    let lay_out = || {
        let inner = Layout::new::<Header>().extend(value)?.0.pad_to_align();
        Layout::from_size_align(front, 1)?.extend(inner)
    };
    lay_out().expect("the value is too large for a Cc")
}

/// Allocates an object with `initial` added to its state. The caller writes the value, which has the
/// layout `value` and, if it is a slice, `length` items.
#[inline]
pub(super) fn allocate<T: Shape + ?Sized>(
    value: Layout,
    length: usize,
    initial: u64,
) -> NonNull<Inner<T>> {
    let tracked = if T::is_type_tracked() {
        PREFIXED | TRACKED
    } else {
        0
    };
    let finalizes = if T::__FINALIZES {
        PREFIXED | UNFINALIZED
    } else {
        0
    };
    let state = State(initial | tracked | finalizes);
    let prefixed = state.has(PREFIXED);
    let (layout, offset) = whole(if prefixed { T::FRONT } else { 0 }, value);
    if prefixed {
        pacing::allocating();
    }

    // SAFETY: the layout holds a header, so it isn't empty.
    let start = unsafe { alloc::alloc(layout) };
    if start.is_null() {
        alloc::handle_alloc_error(layout);
    }
    // SAFETY: the allocation has room for the header at `offset`, and if prefixed for `T::FRONT` bytes
    // before it. Those are whole words, so the header's alignment serves for them.
    unsafe {
        let header = start.add(offset);
        header.cast::<Header>().write(Header::new(state.0));
        if prefixed {
            let next = AtomicPtr::new(ptr::null_mut());
            let vtable = &const { vtable::<T>() };
            header
                .cast::<Prefix>()
                .sub(1)
                .write(Prefix { next, vtable });
            if T::FRONT > size_of::<Prefix>() {
                header.sub(T::FRONT).cast::<usize>().write(length);
            }
            pacing::allocated(Object::new(NonNull::new_unchecked(T::at(header, length))));
        }
        NonNull::new_unchecked(T::at(header, length))
    }
}

/// [`allocate`] for one `T`. Out of line, so that `Cc::new` is small enough to inline: copying a value
/// that the caller has just built, field by field, would stall the processor.
#[inline(never)]
pub(super) fn allocate_one<T: Trace>(initial: u64) -> NonNull<Inner<T>> {
    allocate(Layout::new::<T>(), 0, initial)
}

const fn vtable<T: Shape + ?Sized>() -> VTable {
    // SAFETY (all five): `VTable` requires an object of this type, with a value fit for the call.
    VTable {
        // SAFETY: see above.
        trace: |object, tracer| unsafe { (*T::recall(object)).value.trace(tracer) },
        // SAFETY: see above.
        finalize: |object| unsafe { (*T::recall(object)).value.__finalize() },
        // SAFETY: see above.
        type_id: |object| unsafe { T::__type_id(&(*T::recall(object)).value) },
        // SAFETY: see above.
        drop: |object| unsafe { ptr::drop_in_place(&raw mut (*T::recall(object)).value) },
        // SAFETY: see above.
        free: |object| unsafe { free(T::recall(object), T::FRONT) },
    }
}

/// # Safety
///
/// Nothing else refers to the object, which has `front` bytes in front of its header.
#[inline]
unsafe fn free<T: ?Sized>(inner: *mut Inner<T>, front: usize) {
    // SAFETY: this is the layout that `allocate` used. Finding it reads only the pointer's metadata.
    unsafe {
        let (layout, offset) = whole(front, Layout::for_value(&(*inner).value));
        alloc::dealloc(inner.cast::<u8>().sub(offset), layout);
    }
}

/// Gives up one weak count, and frees the memory with the last.
///
/// # Safety
///
/// The caller owns that count.
#[inline]
pub(super) unsafe fn release_memory<T: ?Sized>(inner: NonNull<Inner<T>>) {
    // SAFETY: the count keeps the memory, and after the last count nothing else refers to it.
    unsafe {
        let header = &(*inner.as_ptr()).header;
        if !release_weak(&header.weak) {
        } else if header.state().has(PREFIXED) {
            Object::new(inner).free();
        } else {
            free(inner.as_ptr(), 0);
        }
    }
}
