//! Pointers to slices, strings and trait objects, on stable Rust.

use std::alloc::Layout;
use std::mem::{self, ManuallyDrop, MaybeUninit};
use std::ptr::{self, NonNull};
use std::slice;

use super::{Cc, Vacate, layout};
use crate::cc::collector::weight;
use crate::cc::object::{Inner, ONE};
use crate::cc::trace::Trace;

impl<T: Trace + Send + Sync> Cc<[T]> {
    #[inline]
    fn allocate_for(items: &[T]) -> NonNull<Inner<[T]>> {
        let inner = layout::allocate::<[T]>(Layout::for_value(items), items.len(), ONE);
        if weight::may_count::<T>(size_of_val(items)) {
            // SAFETY: the header has been written.
            let header = unsafe { &(*inner.as_ptr()).header };
            weight::charge(header, size_of_val(items), |budget| {
                <[T]>::__owned_bytes(items, budget)
            });
        }
        inner
    }

    /// # Safety
    ///
    /// The caller gives up the items.
    #[inline]
    unsafe fn from_bits_of(items: &[T]) -> Self {
        let inner = Self::allocate_for(items);
        // SAFETY: the allocation is ours, has room for the items, and starts with one count.
        unsafe {
            let value = &raw mut (*inner.as_ptr()).value;
            ptr::copy_nonoverlapping(items.as_ptr(), value.cast(), items.len());
            Self::from_inner(inner)
        }
    }
}

impl<T: Trace + Send + Sync> From<Vec<T>> for Cc<[T]> {
    fn from(mut items: Vec<T>) -> Self {
        // SAFETY: the vector forgets the items once they have been moved, and nothing panics between.
        unsafe {
            let this = Self::from_bits_of(&items);
            items.set_len(0);
            this
        }
    }
}

impl<T: Trace + Send + Sync + Clone> From<&[T]> for Cc<[T]> {
    #[inline]
    fn from(items: &[T]) -> Self {
        // A clone that panics must find nothing to clean up, so types with destructors go by a vector.
        if mem::needs_drop::<T>() {
            return items.to_vec().into();
        }
        let inner = Self::allocate_for(items);
        // SAFETY: the allocation is ours, has room for the items, and starts with one count. The guard
        // frees it if a clone panics, when the items written so far need no drop.
        unsafe {
            let unbuilt = Vacate::new(inner);
            let first = (&raw mut (*inner.as_ptr()).value).cast::<MaybeUninit<T>>();
            fill(slice::from_raw_parts_mut(first, items.len()), items);
            mem::forget(unbuilt);
            Self::from_inner(inner)
        }
    }
}

/// The two slices can't overlap, which lets the compiler turn this into `memcpy` for plain data.
#[inline]
fn fill<T: Clone>(places: &mut [MaybeUninit<T>], items: &[T]) {
    for (place, item) in places.iter_mut().zip(items) {
        place.write(item.clone());
    }
}

impl<T: Trace + Send + Sync, const N: usize> From<[T; N]> for Cc<[T]> {
    fn from(items: [T; N]) -> Self {
        // SAFETY: the array is never dropped.
        unsafe { Self::from_bits_of(&*ManuallyDrop::new(items)) }
    }
}

impl<T: Trace + Send + Sync> From<Box<[T]>> for Cc<[T]> {
    fn from(items: Box<[T]>) -> Self {
        items.into_vec().into()
    }
}

impl<T: Trace + Send + Sync> FromIterator<T> for Cc<[T]> {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Vec::from_iter(items).into()
    }
}

impl<T: Trace + Send + Sync> Default for Cc<[T]> {
    fn default() -> Self {
        [].into()
    }
}

impl From<&str> for Cc<str> {
    fn from(text: &str) -> Self {
        let bytes = Cc::into_raw(Cc::<[u8]>::from(text.as_bytes()));
        // SAFETY: the bytes are UTF-8, and `str` is laid out as `[u8]` is.
        unsafe { Self::from_raw(bytes as *const str) }
    }
}

impl From<String> for Cc<str> {
    fn from(text: String) -> Self {
        text.as_str().into()
    }
}

impl Default for Cc<str> {
    fn default() -> Self {
        "".into()
    }
}

/// Implements [`Trace`] for a trait object, so that a `Cc` or `Box` of it can be a traced field. The
/// trait must have [`DynTrace`](crate::DynTrace) as a supertrait.
///
/// ```
/// use holdfast::{Cc, DynTrace, Trace};
///
/// trait Shape: DynTrace {
///     fn area(&self) -> u32;
/// }
/// holdfast::trace_dyn!(dyn Shape);
///
/// #[derive(Trace)]
/// struct Square(u32);
///
/// impl Shape for Square {
///     fn area(&self) -> u32 {
///         self.0 * self.0
///     }
/// }
///
/// let shape = holdfast::unsize!(Cc::new(Square(3)) => dyn Shape);
/// assert_eq!(shape.area(), 9);
/// ```
///
/// A generic trait names its parameters first:
///
/// ```
/// trait Source<K: Ord + Clone, V>: holdfast::DynTrace {}
/// holdfast::trace_dyn!(<K: Ord + Clone, V> dyn Source<K, V>);
/// ```
#[macro_export]
macro_rules! trace_dyn {
    // Only names and a path are let into the `unsafe impl`, so a caller can't make it say more.
    ($(<$($parameter:ident $(: $first:ident $(+ $more:ident)*)?),+>)? dyn $object:path) => {
        // SAFETY: forwards to the `Trace` of the type behind the object.
        unsafe impl<$($($parameter: 'static $(+ $first $(+ $more)*)?),+)?> $crate::Trace for dyn $object {
            fn trace(&self, tracer: &mut $crate::Tracer<'_>) {
                <Self as $crate::DynTrace>::__trace(self, tracer);
            }

            fn __owned_bytes(&self, budget: &mut ::core::primitive::u32) -> ::core::primitive::usize {
                <Self as $crate::DynTrace>::__dyn_owned_bytes(self, budget)
            }

            fn __type_id(&self) -> ::core::any::TypeId {
                <Self as $crate::DynTrace>::__dyn_type_id(self)
            }
        }
    };
}

/// Turns a `Cc<T>` into a pointer to a trait object that `T` implements, or a `Cc<[T; N]>` into a `Cc<[T]>`.
///
/// [`trace_dyn!`] has an example with a trait object.
///
/// ```
/// use holdfast::{Cc, unsize};
///
/// let numbers: Cc<[u8]> = unsize!(Cc::new([1_u8, 2, 3]) => [u8]);
/// assert_eq!(*numbers, [1, 2, 3]);
/// ```
#[macro_export]
macro_rules! unsize {
    ($pointer:expr => $target:ty) => {{
        // Of all implicit conversions, only unsizing applies to a raw pointer.
        let raw = $crate::Cc::into_raw($pointer);
        let raw: *const $target = raw;
        // SAFETY: it came from `into_raw`, and has at most been unsized.
        unsafe { $crate::Cc::from_raw(raw) }
    }};
}
