//! Many readers or one writer.

use std::sync::{self, PoisonError};

use super::{Holding, Writing, acquired, guard_traits, lock_traits, weighing};
use crate::cc::{Gauge, Watch};
use crate::{Trace, Tracer};

/// A reader-writer lock whose contents the collector can trace. The collector is one more reader.
///
/// ```
/// let names = holdfast::sync::RwLock::new(vec!["a"]);
/// names.write().push("b");
/// assert_eq!(*names.read(), ["a", "b"]);
/// ```
pub struct RwLock<T: ?Sized> {
    watch: Watch<Gauge>,
    inner: sync::RwLock<T>,
}

/// Holds a [`RwLock`] for reading until it is dropped.
///
/// ```
/// let limit = holdfast::sync::RwLock::new(8);
/// let guard = limit.read();
/// assert_eq!(limit.try_read().as_deref(), Some(&*guard));
/// assert!(limit.try_write().is_none());
/// ```
#[must_use = "the lock is released at once if the guard isn't kept"]
pub struct RwLockReadGuard<'lock, T: ?Sized> {
    inner: sync::RwLockReadGuard<'lock, T>,
    _holding: Holding<false>,
}

/// Holds a [`RwLock`] for writing until it is dropped.
///
/// ```
/// let limit = holdfast::sync::RwLock::new(8);
/// let mut guard = limit.write();
/// *guard *= 2;
/// assert!(limit.try_read().is_none());
/// drop(guard);
/// assert_eq!(*limit.read(), 16);
/// ```
#[must_use = "the lock is released at once if the guard isn't kept"]
pub struct RwLockWriteGuard<'lock, T: ?Sized> {
    inner: Writing<'lock, sync::RwLockWriteGuard<'lock, T>>,
    _holding: Holding,
}

impl<T> RwLock<T> {
    /// An unlocked lock.
    pub const fn new(value: T) -> Self {
        Self {
            watch: Watch::new(Gauge::new()),
            inner: sync::RwLock::new(value),
        }
    }

    /// Takes the value out.
    ///
    /// ```
    /// assert_eq!(holdfast::sync::RwLock::new(7).into_inner(), 7);
    /// ```
    pub fn into_inner(self) -> T {
        self.inner
            .into_inner()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T: ?Sized> RwLock<T> {
    /// Waits until there is no writer. It isn't reentrant.
    #[inline]
    pub fn read(&self) -> RwLockReadGuard<'_, T> {
        Self::reading(self.inner.read().unwrap_or_else(PoisonError::into_inner))
    }

    /// Takes the lock for reading unless a writer has it or waits for it.
    ///
    /// ```
    /// let limit = holdfast::sync::RwLock::new(8);
    /// assert_eq!(limit.try_read().as_deref(), Some(&8));
    /// let _writer = limit.write();
    /// assert!(limit.try_read().is_none());
    /// ```
    pub fn try_read(&self) -> Option<RwLockReadGuard<'_, T>> {
        acquired(self.inner.try_read()).map(Self::reading)
    }

    /// Waits until there is no other holder.
    #[inline]
    pub fn write(&self) -> RwLockWriteGuard<'_, T> {
        self.writing(self.inner.write().unwrap_or_else(PoisonError::into_inner))
    }

    /// Takes the lock for writing unless the program holds it. The collector never makes this fail.
    ///
    /// ```
    /// let limit = holdfast::sync::RwLock::new(8);
    /// assert!(limit.try_write().is_some());
    /// let _reader = limit.read();
    /// assert!(limit.try_write().is_none());
    /// ```
    pub fn try_write(&self) -> Option<RwLockWriteGuard<'_, T>> {
        let inner = self
            .watch
            .past_collector(|| acquired(self.inner.try_write()))?;
        Some(self.writing(inner))
    }

    /// The value, with no locking.
    ///
    /// ```
    /// let mut limit = holdfast::sync::RwLock::new(8);
    /// *limit.get_mut() *= 2;
    /// assert_eq!(*limit.read(), 16);
    /// ```
    pub fn get_mut(&mut self) -> &mut T {
        // If this lock is in an object, `&mut` came through an outer lock, which noted the write.
        self.inner.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    fn reading(inner: sync::RwLockReadGuard<'_, T>) -> RwLockReadGuard<'_, T> {
        RwLockReadGuard {
            inner,
            _holding: Holding::new(),
        }
    }

    #[inline]
    fn writing<'lock>(
        &'lock self,
        inner: sync::RwLockWriteGuard<'lock, T>,
    ) -> RwLockWriteGuard<'lock, T> {
        self.watch.note_write();
        // SAFETY: every caller has just taken this lock.
        let inner = unsafe { Writing::new(inner, &self.watch.spare) };
        RwLockWriteGuard {
            inner,
            _holding: Holding::new(),
        }
    }
}

// SAFETY: the contents are visited with writers kept out, and every writer notes a write. A reader
// can move a pointer only through an inner lock or container, which is watched in its turn.
unsafe impl<T: Trace + ?Sized> Trace for RwLock<T> {
    #[inline]
    fn trace(&self, tracer: &mut Tracer<'_>) {
        self.watch.trace(tracer, || acquired(self.inner.try_read()));
    }

    fn is_type_tracked() -> bool {
        T::is_type_tracked()
    }

    weighing!(try_write);
}

lock_traits!(RwLock, try_read);
guard_traits!(RwLockReadGuard);
guard_traits!(mut RwLockWriteGuard);
