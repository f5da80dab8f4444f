//! Learns that a thread has ended, from Ruby 4.0: `RUBY_EVENT_THREAD_END`.
//!
//! It fires however the thread ends, before `join` returns. Each Ractor has hooks of its own.
//!
//! It doesn't fire for the process's main thread. That locks a Mutex, which Ruby unlocks at exit
//! before it waits for the other threads.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicUsize, Ordering::*},
    },
    time::Duration,
};

use magnus::Ruby;
use rb_sys::{ID, VALUE};

use super::{registry, token};
use crate::ruby::raw;

/// How often a waiter has to look for itself whether a holder's thread has ended.
pub(super) const POLL: Option<Duration> = None;

/// The address of the Ractor-local key under which a Ractor notes that it has the hook.
static HOOKED: OnceLock<usize> = OnceLock::new();

/// The process's main thread. Relaxed: it changes only at load and in a new child.
static MAIN: AtomicUsize = AtomicUsize::new(0);
/// The Mutex that it has locked, or 0. Release and Acquire publish the object.
static MAIN_MUTEX: AtomicUsize = AtomicUsize::new(0);

pub(super) fn install() {
    // SAFETY: `init` has the GVL, in the main Ractor.
    MAIN.store(unsafe { rb_sys::rb_thread_main() } as usize, Relaxed);
    // SAFETY: `init` has the GVL.
    _ = HOOKED.set(unsafe { rb_sys::rb_ractor_local_storage_value_newkey() } as usize);
}

/// Sees to it that the end of the running thread is noticed.
///
/// # Safety
///
/// The caller has the GVL, and lets Ruby raise.
pub(super) unsafe fn expect(thread: VALUE) {
    unsafe extern "C" fn ended(_: u32, _: VALUE, thread: VALUE, _: ID, _: VALUE) {
        registry::end_thread(thread).announce();
        // The report of the exception that ended the thread can still run Ruby code on it.
        // SAFETY: a hook has the GVL, and may raise.
        unsafe { token::retire() };
    }
    let key = *HOOKED.get().expect("`install` ran at load") as rb_sys::rb_ractor_local_key_t;
    // SAFETY: the caller's promise, and the key is never deleted.
    unsafe {
        if rb_sys::rb_ractor_local_storage_value(key) != raw::TRUE {
            rb_sys::rb_add_event_hook(Some(ended), rb_sys::RUBY_EVENT_THREAD_END, raw::NIL);
            rb_sys::rb_ractor_local_storage_value_set(key, raw::TRUE);
        }
        if thread as usize == MAIN.load(Relaxed) && MAIN_MUTEX.load(Relaxed) == 0 {
            let mutex = rb_sys::rb_obj_hide(rb_sys::rb_mutex_new());
            rb_sys::rb_gc_register_mark_object(mutex);
            rb_sys::rb_mutex_trylock(mutex);
            MAIN_MUTEX.store(mutex as usize, Release);
        }
    }
}

/// The thread that forked is the child's main thread.
pub(super) fn forked(survivor: Option<VALUE>) {
    let survivor = survivor.unwrap_or(0) as usize;
    if MAIN.swap(survivor, Relaxed) != survivor {
        MAIN_MUTEX.store(0, Relaxed);
    }
}

/// Tells the registry if the main thread has ended. It is no safepoint.
pub(super) fn notice_exit(_: &Ruby) {
    let mutex = MAIN_MUTEX.load(Acquire) as VALUE;
    if mutex != 0
        // SAFETY: the Mutex is kept for good and only read, and our GVL keeps a compaction away.
        && unsafe { rb_sys::rb_mutex_locked_p(mutex) } == raw::FALSE
        && MAIN_MUTEX.swap(0, Relaxed) != 0
    {
        registry::end_thread(MAIN.load(Relaxed) as VALUE).announce();
    }
}

/// Whether `thread` has ended without the registry having been told.
pub(super) fn is_unannounced(_thread: VALUE) -> bool {
    false
}
