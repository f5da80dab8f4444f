//! Mutual exclusion.

use std::sync::{self, Condvar, PoisonError};
use std::time::Duration;

use super::{Holding, Writing, acquired, guard_traits, lock_traits, weighing};
use crate::cc::{Gauge, Watch};
use crate::{Trace, Tracer};

/// A mutex whose contents the collector can trace.
///
/// ```
/// let total = holdfast::sync::Mutex::new(1);
/// *total.lock() += 1;
/// assert_eq!(total.into_inner(), 2);
/// ```
pub struct Mutex<T: ?Sized> {
    watch: Watch<Gauge>,
    inner: sync::Mutex<T>,
}

/// Holds a [`Mutex`] until it is dropped.
///
/// ```
/// let total = holdfast::sync::Mutex::new(1);
/// let guard = total.lock();
/// assert!(total.try_lock().is_none());
/// drop(guard);
/// assert!(total.try_lock().is_some());
/// ```
#[must_use = "the lock is released at once if the guard isn't kept"]
pub struct MutexGuard<'lock, T: ?Sized> {
    inner: Writing<'lock, sync::MutexGuard<'lock, T>>,
    holding: Holding,
}

impl<T> Mutex<T> {
    /// An unlocked mutex.
    pub const fn new(value: T) -> Self {
        Self {
            watch: Watch::new(Gauge::new()),
            inner: sync::Mutex::new(value),
        }
    }

    /// Takes the value out.
    pub fn into_inner(self) -> T {
        self.inner
            .into_inner()
            .unwrap_or_else(PoisonError::into_inner)
    }
}

impl<T: ?Sized> Mutex<T> {
    /// Waits for the lock. It isn't reentrant.
    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        let inner = self.inner.lock().unwrap_or_else(PoisonError::into_inner);
        self.guard(inner, Holding::new())
    }

    /// Takes the lock unless the program holds it. The collector never makes this fail.
    ///
    /// ```
    /// let total = holdfast::sync::Mutex::new(7);
    /// let guard = total.try_lock();
    /// assert!(guard.is_some() && total.try_lock().is_none());
    /// ```
    pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
        let inner = self
            .watch
            .past_collector(|| acquired(self.inner.try_lock()))?;
        Some(self.guard(inner, Holding::new()))
    }

    /// The value, with no locking.
    ///
    /// ```
    /// let mut total = holdfast::sync::Mutex::new(7);
    /// *total.get_mut() += 1;
    /// assert_eq!(*total.lock(), 8);
    /// ```
    pub fn get_mut(&mut self) -> &mut T {
        // If this mutex is in an object, `&mut` came through an outer lock, which noted the write.
        self.inner.get_mut().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    fn guard<'lock>(
        &'lock self,
        inner: sync::MutexGuard<'lock, T>,
        holding: Holding,
    ) -> MutexGuard<'lock, T> {
        self.watch.note_write();
        // SAFETY: every caller has just taken this lock.
        let inner = unsafe { Writing::new(inner, &self.watch.spare) };
        MutexGuard { inner, holding }
    }
}

impl<T> Mutex<T> {
    /// Releases `guard`, which is this mutex's, sleeps on `condition`, and takes the lock again.
    pub(super) fn sleep<'lock>(
        &'lock self,
        MutexGuard { inner, holding }: MutexGuard<'lock, T>,
        condition: &Condvar,
        timeout: Option<Duration>,
    ) -> MutexGuard<'lock, T> {
        let inner = inner.into_guard();
        let inner = match timeout {
            None => condition
                .wait(inner)
                .unwrap_or_else(PoisonError::into_inner),
            Some(timeout) => {
                let woken =
                    crate::primitives::keeping_errno(|| condition.wait_timeout(inner, timeout));
                woken.unwrap_or_else(PoisonError::into_inner).0
            }
        };
        // The collector may have traced the contents meanwhile, so this is a new write.
        self.guard(inner, holding)
    }
}

// SAFETY: the contents are visited under the lock, and every other holder of it notes a write.
unsafe impl<T: Trace + ?Sized> Trace for Mutex<T> {
    #[inline]
    fn trace(&self, tracer: &mut Tracer<'_>) {
        self.watch.trace(tracer, || acquired(self.inner.try_lock()));
    }

    fn is_type_tracked() -> bool {
        T::is_type_tracked()
    }

    weighing!(try_lock);
}

lock_traits!(Mutex, try_lock);
guard_traits!(mut MutexGuard);
