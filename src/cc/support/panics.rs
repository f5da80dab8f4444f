//! Panics in user code that have no caller to go to.

use std::any::Any;
use std::mem;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) type Panic = Box<dyn Any + Send>;

/// Relaxed: a statistic.
static DISCARDED: AtomicU64 = AtomicU64::new(0);

/// Runs `body`, and discards its panic. The panic hook has reported it by then.
#[inline]
pub(crate) fn contain<R>(body: impl FnOnce() -> R) -> Option<R> {
    catch_unwind(AssertUnwindSafe(body)).map_err(discard).ok()
}

#[cold]
pub(crate) fn discard(panic: Panic) {
    DISCARDED.fetch_add(1, Relaxed);
    // The payload's own `Drop` may panic too.
    mem::forget(catch_unwind(AssertUnwindSafe(|| drop(panic))));
}

pub(crate) fn discarded() -> u64 {
    DISCARDED.load(Relaxed)
}
