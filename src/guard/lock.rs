//! A lock for a few instructions' work, which is never held in a forked child.

use std::{cell::UnsafeCell, sync::atomic::Ordering::*};

use super::reader_slot;
use crate::primitives::{AtomicBool, wait_while};

/// Waiters spin, so the rules are the guard's: don't sleep, call Ruby or lock it again inside.
#[derive(Default)]
pub(crate) struct Lock<T> {
    locked: AtomicBool,
    value: UnsafeCell<T>,
}

// SAFETY: as for `Mutex`: one thread at a time gets `&mut T`.
unsafe impl<T: Send> Sync for Lock<T> {}

impl<T> From<T> for Lock<T> {
    fn from(value: T) -> Self {
        Self {
            locked: AtomicBool::new(false),
            value: UnsafeCell::new(value),
        }
    }
}

impl<T> Lock<T> {
    #[cfg(not(loom))]
    #[cfg_attr(not(feature = "ruby"), allow(dead_code))]
    pub(crate) const fn new(value: T) -> Self {
        Self {
            locked: AtomicBool::new(false),
            value: UnsafeCell::new(value),
        }
    }

    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        struct Unlock<'lock>(&'lock AtomicBool);
        impl Drop for Unlock<'_> {
            fn drop(&mut self) {
                // Release: the next holder sees our writes.
                self.0.store(false, Release);
            }
        }

        reader_slot::unforked(|| {
            // Acquire: see the last holder's writes. The inner load is only a hint.
            while (self.locked.compare_exchange(false, true, Acquire, Relaxed)).is_err() {
                wait_while(|| self.locked.load(Relaxed));
            }
            let _unlock = Unlock(&self.locked);
            // SAFETY: we hold the lock until `_unlock` drops, and the borrow can't leave `work`.
            work(unsafe { &mut *self.value.get() })
        })
    }

    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }
}
