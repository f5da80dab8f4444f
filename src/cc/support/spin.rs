//! A lock for a few instructions' work, which a forked child can take over.
//!
//! Its users may be inside a `GcGuard`, so the thread that forks can't hold it while it waits for the
//! guards to empty. The child repairs it afterwards, which std's locks don't allow.

use std::cell::UnsafeCell;

use super::atomic::AtomicBool;
use super::atomic::Ordering::{Acquire, Relaxed, Release};
use super::constructor;
use crate::primitives::wait_while;

pub(crate) struct Spin<T> {
    locked: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: one thread at a time reaches the value.
unsafe impl<T: Send> Sync for Spin<T> {}

impl<T> Spin<T> {
    constructor! {
        pub fn new(value: T) -> Self {
            Self { locked: AtomicBool::new(false), value: UnsafeCell::new(value) }
        }
    }

    pub fn with<R>(&self, body: impl FnOnce(&mut T) -> R) -> R {
        struct Unlock<'lock>(&'lock AtomicBool);
        impl Drop for Unlock<'_> {
            fn drop(&mut self) {
                self.0.store(false, Release);
            }
        }

        wait_while(|| (self.locked.compare_exchange(false, true, Acquire, Relaxed)).is_err());
        let _unlock = Unlock(&self.locked);
        // SAFETY: we hold the lock.
        body(unsafe { &mut *self.value.get() })
    }

    /// If a thread held the lock at `fork`, leaks the value that it may have left half changed.
    ///
    /// # Safety
    ///
    /// This is the process's only thread, and it isn't inside `with`.
    pub unsafe fn repair(&self)
    where
        T: Default,
    {
        if self.locked.swap(false, Relaxed) {
            // SAFETY: the holder no longer exists.
            unsafe { self.value.get().write(T::default()) };
        }
    }
}
