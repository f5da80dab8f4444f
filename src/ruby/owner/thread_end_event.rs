//! Learns that a thread has ended, from Ruby 4.0: `RUBY_EVENT_THREAD_END`.
//!
//! It fires before `join` returns, unless a program's own hook ahead of it raises or is killed. Each
//! Ractor has hooks of its own.
//!
//! It doesn't fire for the process's main thread, nor for the main Ractor's others once the process
//! is exiting. So each of those locks a Mutex, which Ruby unlocks when the thread ends.

use std::{
    collections::BTreeMap,
    ops::RangeBounds,
    sync::{
        OnceLock,
        atomic::{AtomicUsize, Ordering::*},
    },
    time::Duration,
};

use magnus::{Ruby, Value, rb_sys::resume_error};
use rb_sys::{ID, VALUE};

use super::{registry, token};
use crate::{
    guard::Lock,
    ruby::{Rooted, raw},
};

/// How often a waiter has to look for itself whether a holder's thread has ended.
pub(super) const POLL: Option<Duration> = None;

/// The address of the Ractor-local key under which a Ractor notes that it has the hook.
static HOOKED: OnceLock<usize> = OnceLock::new();

/// The process's main thread. Relaxed: it changes only at load and in a new child.
static MAIN: AtomicUsize = AtomicUsize::new(0);

/// The main Ractor's threads that have had an owner, and the Mutex that each has locked. Locked
/// before the registry, never after.
static PULSES: Lock<BTreeMap<VALUE, Pulse>> = Lock::new(BTreeMap::new());
/// The number of them at which to look for stopped ones. Relaxed: it is only a hint.
static SWEEP_AT: AtomicUsize = AtomicUsize::new(0);

/// Kept until it is unlocked: another Ractor's sweep would unlock it behind its thread's back.
struct Pulse {
    mutex: VALUE,
    _root: Rooted<Value>,
}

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
        // An earlier thread may have had this address.
        reap(thread..=thread);
        let is_known = PULSES.with(|all| all.contains_key(&thread));
        if !is_known && rb_sys::rb_thread_main() as usize == MAIN.load(Relaxed) {
            let mutex = rb_sys::rb_mutex_new();
            rb_sys::rb_mutex_trylock(mutex);
            let root = Rooted::new(&Ruby::get_unchecked(), raw::value(mutex));
            let _root = root.unwrap_or_else(|error| resume_error(error));
            rb_sys::rb_obj_hide(mutex);
            PULSES.with(|all| all.insert(thread, Pulse { mutex, _root }));
            if PULSES.with(|all| all.len()) >= SWEEP_AT.load(Relaxed) {
                reap(..);
                SWEEP_AT.store(2 * PULSES.with(|all| all.len()), Relaxed);
            }
        }
    }
}

/// The thread that forked is the child's main thread.
pub(super) fn forked(survivor: Option<VALUE>) {
    MAIN.store(survivor.unwrap_or(0) as usize, Relaxed);
}

/// Tells the registry of the threads that the exit has ended. It is no safepoint.
pub(super) fn notice_exit(_: &Ruby) {
    if super::is_exiting() {
        // SAFETY: we have the GVL.
        unsafe { reap(..) };
    }
}

/// Tells the registry of those among `threads` whose Mutex has been unlocked.
///
/// # Safety
///
/// The caller has the GVL, which keeps a compaction away.
unsafe fn reap(threads: impl RangeBounds<VALUE>) {
    // SAFETY: the Mutex is rooted, and this only reads it, with no safepoint.
    let has_stopped = |it: &Pulse| unsafe { rb_sys::rb_mutex_locked_p(it.mutex) } == raw::FALSE;
    let ended: Vec<_> = PULSES.with(|all| {
        let stopped = all.range(threads).filter(|(_, it)| has_stopped(it));
        let stopped: Vec<_> = stopped.map(|(&thread, _)| thread).collect();
        // Inside the lock, or a new thread at this address could lose its owners.
        let end = |thread| (all.remove(&thread), registry::end_thread(thread));
        stopped.into_iter().map(end).collect()
    });
    (ended.into_iter()).for_each(|(_pulse, departure)| departure.announce());
}

/// Whether `thread` has ended without the registry having been told.
pub(super) fn is_unannounced(_thread: VALUE) -> bool {
    false
}
