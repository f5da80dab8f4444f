//! A value behind a [`GcGuard`].

use std::cell::UnsafeCell;

use super::GcGuard;

/// A value that consumers share and the marker has to itself.
#[derive(Default)]
pub(crate) struct GuardCell<T> {
    guard: GcGuard,
    value: UnsafeCell<T>,
}

// SAFETY: as for `RwLock`: threads get `&T` together, or `&mut T` one at a time.
unsafe impl<T: Send + Sync> Sync for GuardCell<T> {}

impl<T> GuardCell<T> {
    pub(crate) fn new(value: T) -> Self {
        Self {
            guard: GcGuard::new(),
            value: UnsafeCell::new(value),
        }
    }

    /// Runs `consume` as a consumer.
    #[inline(always)]
    pub(crate) fn shared<R>(&self, consume: impl FnOnce(&T) -> R) -> R {
        // SAFETY: the only `&mut` is the marker's, and no marker is inside with a consumer.
        self.guard
            .consume(|| consume(unsafe { &*self.value.get() }))
    }

    /// Runs `change` as the marker.
    pub(crate) fn exclusive<R>(&self, change: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: every other access is made inside the guard, where the marker is alone.
        self.guard
            .mark(|| change(unsafe { &mut *self.value.get() }))
    }

    /// Runs `change` as the marker if nobody is inside. It never waits.
    pub(crate) fn try_exclusive<R>(&self, change: impl FnOnce(&mut T) -> R) -> Option<R> {
        // SAFETY: as in `exclusive`.
        self.guard
            .try_mark(|| change(unsafe { &mut *self.value.get() }))
    }

    pub(crate) fn guard(&self) -> &GcGuard {
        &self.guard
    }
}
