//! The strong pointer.

use std::alloc::{self, Layout};
use std::ops::Deref;
use std::ptr::{self, NonNull};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicUsize, fence};

use super::{Trace, Tracer, tracking};

#[repr(C)]
struct Inner<T: ?Sized> {
    counts: [AtomicUsize; 2],
    value: T,
}

/// A thread-safe counted pointer.
pub struct Cc<T: ?Sized>(NonNull<Inner<T>>);

// SAFETY: as for `Arc`, any thread may read or drop the value.
unsafe impl<T: ?Sized + Send + Sync> Send for Cc<T> {}
// SAFETY: as above.
unsafe impl<T: ?Sized + Send + Sync> Sync for Cc<T> {}

impl<T: Trace + Send + Sync> Cc<T> {
    /// Moves `value` to the heap.
    pub fn new(value: T) -> Self {
        let counts = [1.into(), 1.into()];
        Self(Box::leak(Box::new(Inner { counts, value })).into())
    }
}

impl<T: Trace + Send + Sync + Copy> From<&[T]> for Cc<[T]> {
    fn from(items: &[T]) -> Self {
        let header = Layout::new::<Inner<()>>();
        let (layout, offset) = header.extend(Layout::for_value(items)).unwrap();
        // SAFETY: the layout is that of `Inner<[T]>`, and both fields are written before use.
        unsafe {
            let start = alloc::alloc(layout.pad_to_align());
            if start.is_null() {
                alloc::handle_alloc_error(layout);
            }
            start.cast::<[usize; 2]>().write([1, 1]);
            ptr::copy_nonoverlapping(items.as_ptr(), start.add(offset).cast(), items.len());
            let inner = ptr::slice_from_raw_parts_mut(start, items.len()) as *mut Inner<[T]>;
            Self(NonNull::new_unchecked(inner))
        }
    }
}

impl<T: ?Sized> Cc<T> {
    fn inner(&self) -> &Inner<T> {
        // SAFETY: this pointer is counted.
        unsafe { self.0.as_ref() }
    }
}

impl<T: ?Sized> Deref for Cc<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.inner().value
    }
}

impl<T: ?Sized> Clone for Cc<T> {
    fn clone(&self) -> Self {
        if self.inner().counts[0].fetch_add(1, Relaxed) > isize::MAX as usize {
            std::process::abort();
        }
        Self(self.0)
    }
}

impl<T: ?Sized> Drop for Cc<T> {
    fn drop(&mut self) {
        if self.inner().counts[0].fetch_sub(1, Release) == 1 {
            fence(Acquire);
            // SAFETY: that was the last pointer, and the allocation has a box's layout.
            drop(unsafe { Box::from_raw(self.0.as_ptr()) });
        }
    }
}

// SAFETY: visits nothing.
unsafe impl<T: Trace + ?Sized> Trace for Cc<T> {
    fn trace(&self, _: &mut Tracer<'_>) {}

    fn is_type_tracked() -> bool {
        tracking::through_pointer::<T>(T::is_type_tracked)
    }
}
