//! Keeps guards and wait lists usable in a forked child, where one thread alone survives.
//!
//! `fork` waits until no thread is inside a guard or a lock, so the child inherits none that is
//! held and no half-finished operation. What a thread owns for longer, a place on a wait list or
//! an in-flight item, is stamped with the [`generation`] and is void in the next one.

use std::cell::UnsafeCell;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::*};

use crate::guard::reader_slot;

static GENERATION: AtomicU64 = AtomicU64::new(0);

/// Grows in the child of each fork.
#[inline]
pub(crate) fn generation() -> u64 {
    // Relaxed: it changes only while the process has one thread.
    GENERATION.load(Relaxed)
}

/// Installs the fork handlers, once.
pub(crate) fn watch() {
    static HANDLERS: Handlers = Handlers::new();

    if cfg!(not(any(loom, miri))) {
        HANDLERS.ensure(register);
    }
}

/// Installs the handlers ahead of all others. Running them twice in one fork does no harm.
pub(crate) extern "C" fn register() {
    extern "C" fn prepare() {
        reader_slot::close_all();
    }
    extern "C" fn parent() {
        reader_slot::reopen();
    }
    extern "C" fn child() {
        GENERATION.fetch_add(1, Relaxed);
        reader_slot::reopen_in_child();
    }
    Handlers::register(prepare, parent, child);
}

/// Has each child run `handler`. Call it after [`watch`], whose own handler reopens the locks first.
#[cfg(feature = "ruby")]
pub(crate) fn in_child(handler: Handler) {
    extern "C" fn nothing() {}
    Handlers::register(nothing, nothing, handler);
}

/// Whether one set of fork handlers has been registered.
pub(crate) struct Handlers {
    /// Acquire and Release: a thread that skips `pthread_once` is ordered after the registration.
    registered: AtomicBool,
    /// Unlike std's `Once`, this recovers from a fork in the middle of the call.
    once: UnsafeCell<libc::pthread_once_t>,
}

// SAFETY: only `pthread_once` touches the cell.
unsafe impl Sync for Handlers {}

impl Handlers {
    pub(crate) const fn new() -> Self {
        Self {
            registered: AtomicBool::new(false),
            once: UnsafeCell::new(libc::PTHREAD_ONCE_INIT),
        }
    }

    pub(crate) fn are_registered(&self) -> bool {
        self.registered.load(Acquire)
    }

    /// Returns once `register` has run, on any thread, so that handlers registered next come after.
    pub(crate) fn ensure(&'static self, register: extern "C" fn()) {
        if !self.are_registered() {
            // The libc crate declares it differently there.
            #[cfg(target_vendor = "apple")]
            let register = Some(register as unsafe extern "C" fn());
            // SAFETY: the cell was initialised for this, and never moves.
            unsafe { libc::pthread_once(self.once.get(), register) };
            self.registered.store(true, Release);
        }
    }

    pub(crate) fn register(prepare: Handler, parent: Handler, child: Handler) {
        // SAFETY: the handlers are safe functions, which can't unwind.
        let status = unsafe { libc::pthread_atfork(Some(prepare), Some(parent), Some(child)) };
        assert_eq!(status, 0, "no memory for fork handlers");
    }
}

type Handler = extern "C" fn();
