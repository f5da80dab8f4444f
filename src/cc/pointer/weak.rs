//! The weak pointer.

use std::fmt;
use std::ptr::NonNull;

use super::{Cc, layout};
use crate::cc::collector::{Strength, gate};
use crate::cc::object::{Header, Inner};
use crate::cc::trace::{Trace, Tracer};

/// A pointer that doesn't keep its object alive. See [`Cc::downgrade`].
///
/// A weak pointer is cleared when the object's count reaches zero or the collector finds the object
/// dead, before any finalizer runs. If a finalizer resurrects the object, old weak pointers stay
/// cleared, and new ones work.
///
/// ```
/// use holdfast::Cc;
///
/// let number = Cc::new(7);
/// let weak = Cc::downgrade(&number);
/// assert_eq!(weak.upgrade().as_deref(), Some(&7));
/// drop(number);
/// assert!(weak.upgrade().is_none());
/// ```
pub struct Weak<T: ?Sized> {
    /// Owns one weak count.
    inner: Option<NonNull<Inner<T>>>,
    /// The object's era when the first of these was made.
    era: u64,
}

// SAFETY: it gives nothing but a `Cc`, which has the same bounds.
unsafe impl<T: ?Sized + Send + Sync> Send for Weak<T> {}
// SAFETY: as above.
unsafe impl<T: ?Sized + Send + Sync> Sync for Weak<T> {}

impl<T: ?Sized> Weak<T> {
    /// A weak pointer to nothing.
    ///
    /// ```
    /// assert!(holdfast::Weak::<u8>::new().upgrade().is_none());
    /// ```
    pub const fn new() -> Self {
        Self {
            inner: None,
            era: 0,
        }
    }

    /// # Safety
    ///
    /// The caller hands over one weak count.
    pub(super) unsafe fn from_parts(inner: NonNull<Inner<T>>, era: u64) -> Self {
        Self {
            inner: Some(inner),
            era,
        }
    }

    fn header(&self) -> Option<&Header> {
        // SAFETY: a weak count keeps the memory.
        self.inner.map(|inner| unsafe { &(*inner.as_ptr()).header })
    }

    /// A strong pointer, unless this one has been cleared. The object, and all it reaches, is whole.
    pub fn upgrade(&self) -> Option<Cc<T>> {
        let inner = self.inner?;
        // SAFETY: the gate added a count to a live object.
        gate::upgrade(self.header()?, self.era).then(|| unsafe { Cc::from_inner(inner) })
    }

    /// How many strong pointers there are, or zero if this pointer has been cleared.
    ///
    /// ```
    /// let number = holdfast::Cc::new(7);
    /// let weak = holdfast::Cc::downgrade(&number);
    /// assert_eq!(weak.strong_count(), 1);
    /// drop(number);
    /// assert_eq!(weak.strong_count(), 0);
    /// ```
    pub fn strong_count(&self) -> usize {
        self.header()
            .map_or(0, |header| gate::strong_count(header, self.era) as usize)
    }

    /// Whether both were made for the same object, or both by [`Weak::new`].
    ///
    /// ```
    /// # use holdfast::{Cc, Weak};
    /// let number = Cc::new(7);
    /// assert!(Cc::downgrade(&number).ptr_eq(&Cc::downgrade(&number)));
    /// assert!(!Cc::downgrade(&number).ptr_eq(&Weak::new()));
    /// ```
    pub fn ptr_eq(&self, other: &Self) -> bool {
        self.inner.map(NonNull::cast::<u8>) == other.inner.map(NonNull::cast)
    }
}

impl<T: ?Sized> Clone for Weak<T> {
    fn clone(&self) -> Self {
        self.header().into_iter().for_each(Header::add_weak);
        Self { ..*self }
    }
}

impl<T: ?Sized> Drop for Weak<T> {
    fn drop(&mut self) {
        if let Some(inner) = self.inner {
            // SAFETY: we own a weak count.
            unsafe { layout::release_memory(inner) };
        }
    }
}

impl<T: ?Sized> Default for Weak<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T: ?Sized> fmt::Debug for Weak<T> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("(Weak)")
    }
}

// SAFETY: reports the one pointer that it is, which only a survey counts.
unsafe impl<T: ?Sized + 'static> Trace for Weak<T> {
    #[inline]
    fn trace(&self, tracer: &mut Tracer<'_>) {
        if let Some(inner) = self.inner {
            // SAFETY: by `Trace`'s contract, the value being traced owns this pointer.
            unsafe { tracer.pointer(inner, Strength::Weak) };
        }
    }

    #[inline]
    fn is_type_tracked() -> bool {
        false
    }
}
