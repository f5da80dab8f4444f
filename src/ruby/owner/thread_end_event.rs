//! Learns that a thread has ended, from Ruby 4.0: `RUBY_EVENT_THREAD_END`.
//!
//! It fires however the thread ends, before `join` returns. Each Ractor has hooks of its own.

use std::{sync::OnceLock, time::Duration};

use rb_sys::{ID, VALUE};

use super::{registry, token};
use crate::ruby::raw;

/// How often a waiter has to look for itself.
pub(super) const POLL: Option<Duration> = None;

/// The address of the Ractor-local key under which a Ractor notes that it has the hook.
static HOOKED: OnceLock<usize> = OnceLock::new();

pub(super) fn install() {
    // SAFETY: `init` has the GVL.
    _ = HOOKED.set(unsafe { rb_sys::rb_ractor_local_storage_value_newkey() } as usize);
}

/// Sees to it that the end of the running thread is noticed.
///
/// # Safety
///
/// The caller has the GVL, and lets Ruby raise.
pub(super) unsafe fn expect(_thread: VALUE) {
    unsafe extern "C" fn ended(_: u32, _: VALUE, thread: VALUE, _: ID, _: VALUE) {
        if registry::end_thread(thread) {
            registry::departures().notify_all();
        }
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
    }
}

/// Whether `thread` has ended without the registry having been told.
pub(super) fn is_unannounced(_thread: VALUE) -> bool {
    false
}
