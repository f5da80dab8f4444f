//! Locks that the collector can see through.
//!
//! Keep each [`Cc`](crate::Cc) that changes in one of these. They are std's locks without poisoning,
//! and they tell the collector of each write.
//!
//! ```
//! use holdfast::{Cc, Trace, sync::RwLock};
//!
//! #[derive(Default, Trace)]
//! struct Page {
//!     links: RwLock<Vec<Cc<Page>>>,
//! }
//!
//! let page = Cc::new(Page::default());
//! page.links.write().push(page.clone());
//! drop(page);
//! assert_eq!(holdfast::shutdown().collected_objects, 1);
//! ```
//!
//! The collector takes a lock only for as long as it needs to read the pointers inside, and never waits
//! for one. A finalizer may take these locks too: a thread that holds a lock is never made to help the
//! collector, and while a thread holds one other than for reading, its own finalizers are put off.
//!
//! A lock that another thread held at `fork` stays locked in the child.

mod monitor;
mod mutex;
mod rw_lock;

use std::mem::ManuallyDrop;
use std::ops::{Deref, DerefMut};
use std::sync::{TryLockError, TryLockResult};

pub use monitor::{Monitor, MonitorGuard};
pub use mutex::{Mutex, MutexGuard};
pub use rw_lock::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use crate::cc::{Gauge, NoAssist, Settle};

/// The last field of each guard, and so dropped after the lock is released.
struct Holding<const IS_EXCLUSIVE: bool = true> {
    _no_assist: NoAssist<IS_EXCLUSIVE>,
    _settle: Settle,
}

impl<const IS_EXCLUSIVE: bool> Holding<IS_EXCLUSIVE> {
    #[inline]
    fn new() -> Self {
        Self {
            _no_assist: NoAssist::new(),
            _settle: Settle,
        }
    }
}

/// One of std's guards for writing, which weighs the contents before it releases them.
struct Writing<'lock, G: Deref> {
    guard: G,
    gauge: &'lock Gauge,
}

impl<'lock, G: Deref> Writing<'lock, G> {
    /// # Safety
    ///
    /// The guard and the gauge are one lock's.
    #[inline]
    unsafe fn new(guard: G, gauge: &'lock Gauge) -> Self {
        Self { guard, gauge }
    }

    #[inline]
    fn weigh(&self) {
        // SAFETY: a lock attaches its gauge only to its own contents, and is invariant in their type.
        unsafe { self.gauge.reweigh::<G::Target>(&self.guard) };
    }

    fn into_guard(self) -> G {
        self.weigh();
        // SAFETY: the guard is read once, and never dropped in its old place.
        unsafe { std::ptr::read(&ManuallyDrop::new(self).guard) }
    }
}

impl<G: Deref> Drop for Writing<'_, G> {
    #[inline]
    fn drop(&mut self) {
        self.weigh();
    }
}

impl<G: Deref> Deref for Writing<'_, G> {
    type Target = G::Target;

    #[inline]
    fn deref(&self) -> &G::Target {
        &self.guard
    }
}

impl<G: DerefMut> DerefMut for Writing<'_, G> {
    #[inline]
    fn deref_mut(&mut self) -> &mut G::Target {
        &mut self.guard
    }
}

#[inline]
fn acquired<G>(attempt: TryLockResult<G>) -> Option<G> {
    match attempt {
        Ok(guard) => Some(guard),
        Err(TryLockError::Poisoned(poisoned)) => Some(poisoned.into_inner()),
        Err(TryLockError::WouldBlock) => None,
    }
}

/// Gives a guard `Deref`, `Debug` and `Display`, and with `mut` also `DerefMut`, through its `inner`.
macro_rules! guard_traits {
    (mut $guard:ident) => {
        guard_traits!($guard);

        impl<T: ?Sized> std::ops::DerefMut for $guard<'_, T> {
            #[inline]
            fn deref_mut(&mut self) -> &mut T {
                &mut self.inner
            }
        }
    };
    ($guard:ident) => {
        impl<T: ?Sized> std::ops::Deref for $guard<'_, T> {
            type Target = T;

            #[inline]
            fn deref(&self) -> &T {
                &self.inner
            }
        }

        impl<T: ?Sized + std::fmt::Debug> std::fmt::Debug for $guard<'_, T> {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                (**self).fmt(formatter)
            }
        }

        impl<T: ?Sized + std::fmt::Display> std::fmt::Display for $guard<'_, T> {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                (**self).fmt(formatter)
            }
        }
    };
}

/// Gives a lock `Default`, `From` and a `Debug` that never waits.
macro_rules! lock_traits {
    ($lock:ident, $try_read:ident) => {
        impl<T: Default> Default for $lock<T> {
            fn default() -> Self {
                Self::new(T::default())
            }
        }

        impl<T> From<T> for $lock<T> {
            fn from(value: T) -> Self {
                Self::new(value)
            }
        }

        impl<T: ?Sized + std::fmt::Debug> std::fmt::Debug for $lock<T> {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                let mut tuple = formatter.debug_tuple(stringify!($lock));
                match self.$try_read() {
                    Some(value) => tuple.field(&value).finish(),
                    None => tuple.field(&format_args!("<locked>")).finish(),
                }
            }
        }
    };
}

/// The methods of `Trace` through which a lock starts to weigh its contents. It counts them itself.
macro_rules! weighing {
    ($try_write:ident) => {
        fn __owned_bytes(&self, budget: &mut u32) -> usize {
            if self.watch.spare.is_wanting::<T>()
                && let Some(mut contents) = acquired(self.inner.$try_write())
            {
                self.watch.spare.attach::<T>(&mut contents, budget);
            }
            0
        }

        #[inline]
        fn __owned_bytes_mut(&mut self, budget: &mut u32) -> usize {
            let contents = self.inner.get_mut().unwrap_or_else(PoisonError::into_inner);
            self.watch.spare.attach(contents, budget);
            0
        }
    };
}

use {guard_traits, lock_traits, weighing};
