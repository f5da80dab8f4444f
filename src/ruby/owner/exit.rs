//! How far the process's exit has come.
//!
//! Some time after the `at_exit` blocks the main thread ends, unannounced, and waits for the others.
//! One of those may need what it holds, in an `ensure` or with interrupts masked. Our own block can't
//! stand for that moment: they run last first, and minitest or Sinatra runs a whole program in one.

use std::sync::atomic::{
    AtomicU64,
    Ordering::{Acquire, Release},
};

use magnus::Ruby;
use rb_sys::VALUE;

use super::registry;
use crate::ruby::vm::raw;

/// A Mutex that the main thread locks in our `at_exit` block, and that Ruby unlocks when it ends. Zero
/// before that. Release and Acquire: whoever sees it sees it locked. A waiter doesn't miss the store,
/// since that precedes the registry's lock, which each attempt takes.
static SENTINEL: AtomicU64 = AtomicU64::new(0);

pub(super) fn install(_: &Ruby) {
    unsafe extern "C" fn at_exit(_: VALUE) {
        // SAFETY: the block has the GVL and may raise. The Mutex is pinned for good.
        unsafe {
            let mutex = rb_sys::rb_mutex_new();
            rb_sys::rb_mutex_trylock(mutex);
            rb_sys::rb_gc_register_mark_object(mutex);
            SENTINEL.store(rb_sys::rb_obj_hide(mutex), Release);
        }
        registry::wake_every_watcher();
    }
    // SAFETY: we have the GVL.
    unsafe { rb_sys::rb_set_end_proc(Some(at_exit), raw::NIL) };
}

/// Whether `at_exit` blocks have begun to run. It needs no GVL.
#[inline]
pub(super) fn has_begun() -> bool {
    SENTINEL.load(Acquire) != 0
}

/// It is no safepoint.
#[inline]
pub(super) fn has_ended_main_thread(_: &Ruby) -> bool {
    let mutex = SENTINEL.load(Acquire);
    // SAFETY: the Mutex is pinned, and we have the GVL.
    mutex != 0 && unsafe { rb_sys::rb_mutex_locked_p(mutex) } == raw::FALSE
}
