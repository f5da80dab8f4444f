//! Learns that a thread has ended, from Ruby 4.0: `RUBY_EVENT_THREAD_END`.
//!
//! It fires before `join` returns, unless a program's own hook ahead of it raises or is killed. Each
//! Ractor has hooks of its own.
//!
//! It doesn't fire for the process's main thread, nor for the main Ractor's others once the process
//! is exiting. So each of those locks a Mutex, which Ruby unlocks when the thread ends.

use std::{
    sync::atomic::{AtomicUsize, Ordering::*},
    time::Duration,
};

use magnus::{Ruby, Value};
use rb_sys::{ID, VALUE};

use super::{exit_sentinels::ExitSentinels, registry, token};
use crate::ruby::{
    object::rooted::Rooted,
    vm::{
        raw,
        running::{self, RactorVariable},
    },
};

/// How often a waiter has to look for itself whether a holder's thread has ended.
pub(super) const POLL: Option<Duration> = None;

/// True in a Ractor that has the hook.
static HOOKED: RactorVariable = RactorVariable::new();

/// The process's main thread. Relaxed: it changes only at load and in a new child.
static MAIN: AtomicUsize = AtomicUsize::new(0);

/// The main Ractor's threads that have had an owner.
static SENTINELS: ExitSentinels<Sentinel> = ExitSentinels::new();

/// Kept until it is unlocked: another Ractor's sweep would unlock it behind its thread's back.
struct Sentinel {
    mutex: VALUE,
    _root: Rooted<Value>,
}

impl Sentinel {
    fn has_stopped(&self, _: &Ruby) -> bool {
        // SAFETY: the Mutex is rooted, our GVL keeps a compaction away, and this is no safepoint.
        unsafe { rb_sys::rb_mutex_locked_p(self.mutex) == raw::FALSE }
    }
}

pub(super) fn install(ruby: &Ruby) {
    MAIN.store(running::main_thread(ruby) as usize, Relaxed);
    HOOKED.install(ruby);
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
    // SAFETY: the caller's promise.
    unsafe {
        let ruby = Ruby::get_unchecked();
        if HOOKED.get(&ruby) != raw::TRUE {
            rb_sys::rb_add_event_hook(Some(ended), rb_sys::RUBY_EVENT_THREAD_END, raw::NIL);
            HOOKED.set(&ruby, raw::TRUE);
        }
        let has_stopped = |it: &Sentinel| it.has_stopped(&ruby);
        // An earlier thread may have had this address.
        SENTINELS.reap(thread..=thread, has_stopped);
        let is_known = SENTINELS.is_running(thread, has_stopped);
        if !is_known && running::main_thread(&ruby) as usize == MAIN.load(Relaxed) {
            let mutex = rb_sys::rb_mutex_new();
            rb_sys::rb_mutex_trylock(mutex);
            let root = Rooted::new(&ruby, raw::value(mutex));
            let _root = root.unwrap_or_else(|error| raw::propagate(error));
            rb_sys::rb_obj_hide(mutex);
            SENTINELS.add(thread, Sentinel { mutex, _root }, has_stopped);
        }
    }
}

/// The thread that forked is the child's main thread.
pub(super) fn forked(survivor: Option<VALUE>) {
    MAIN.store(survivor.unwrap_or(0) as usize, Relaxed);
}

/// Tells the registry of the threads that the exit has ended. It is no safepoint.
pub(super) fn notice_exit(ruby: &Ruby) {
    SENTINELS.reap(.., |it| it.has_stopped(ruby));
}

/// Whether `thread` has ended without the registry having been told.
pub(super) fn is_unannounced(_thread: VALUE) -> bool {
    false
}
