//! A lock for a few instructions' work, which is never held in a forked child.

use std::{cell::UnsafeCell, sync::atomic::Ordering::*};

use super::{reader_slot, refuse_reentry};
use crate::primitives::{AtomicUsize, wait_while};

/// Waiters spin, so the rules are the guard's: don't sleep or call Ruby inside. Locking it again panics.
#[derive(Default)]
pub(crate) struct Lock<T> {
    /// Zero, or the number of the thread that holds it.
    holder: AtomicUsize,
    value: UnsafeCell<T>,
}

// SAFETY: as for `Mutex`: one thread at a time gets `&mut T`.
unsafe impl<T: Send> Sync for Lock<T> {}

impl<T> From<T> for Lock<T> {
    fn from(value: T) -> Self {
        Self {
            holder: AtomicUsize::new(0),
            value: UnsafeCell::new(value),
        }
    }
}

impl<T> Lock<T> {
    #[cfg(not(loom))]
    pub(crate) const fn new(value: T) -> Self {
        Self {
            holder: AtomicUsize::new(0),
            value: UnsafeCell::new(value),
        }
    }

    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        struct Unlock<'lock>(&'lock AtomicUsize);
        impl Drop for Unlock<'_> {
            fn drop(&mut self) {
                // Release: the next holder sees our writes.
                self.0.store(0, Release);
            }
        }

        reader_slot::unforked_as(|us| {
            // Acquire: see the last holder's writes. The inner load is only a hint.
            while let Err(holder) = self.holder.compare_exchange(0, us, Acquire, Relaxed) {
                if holder == us {
                    refuse_reentry();
                }
                wait_while(|| self.holder.load(Relaxed) != 0);
            }
            let _unlock = Unlock(&self.holder);
            // SAFETY: we hold the lock until `_unlock` drops, and the borrow can't leave `work`.
            work(unsafe { &mut *self.value.get() })
        })
    }

    pub(crate) fn get_mut(&mut self) -> &mut T {
        self.value.get_mut()
    }
}
