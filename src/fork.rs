//! Keeps guards and wait lists usable in a forked child, where one thread alone survives.
//!
//! `fork` waits until no thread is inside a guard or a lock, so the child inherits none that is
//! held and no half-finished operation. What a thread owns for longer, a place on a wait list or
//! an in-flight item, is stamped with the [`generation`] and is void in the next one.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};

use crate::guard::seat;

static GENERATION: AtomicU64 = AtomicU64::new(0);

/// How many forks lie between the first process and this one.
#[inline]
pub(crate) fn generation() -> u64 {
    // Relaxed: it changes only while the process has one thread.
    GENERATION.load(Relaxed)
}

/// Installs the fork handlers, once.
pub(crate) fn watch() {
    static CLAIMED: AtomicBool = AtomicBool::new(false);

    extern "C" fn prepare() {
        seat::close_all();
    }
    extern "C" fn parent() {
        seat::reopen();
    }
    extern "C" fn child() {
        GENERATION.fetch_add(1, Relaxed);
        seat::reopen_in_child();
    }

    // Not a `Once`, which would stay locked in a child forked meanwhile.
    // Relaxed: the flag publishes no data.
    if cfg!(not(any(loom, miri))) && !CLAIMED.load(Relaxed) && !CLAIMED.swap(true, Relaxed) {
        // SAFETY: the handlers are plain functions that touch only atomics.
        let status = unsafe { libc::pthread_atfork(Some(prepare), Some(parent), Some(child)) };
        assert_eq!(status, 0, "no memory for fork handlers");
    }
}
