//! Learns that a thread has ended, before Ruby 4.0: it locks a hidden Mutex, which Ruby unlocks.
//!
//! `RUBY_EVENT_THREAD_END` won't do there. Before 3.3 it misses a thread that is killed or raises,
//! and adding a hook in one Ractor switches off the TracePoints and coverage of the others.
//!
//! From 3.3, `RUBY_INTERNAL_THREAD_EVENT_EXITED` says when to look at the Mutex. It is no proof by
//! itself: it fires once the Thread may be freed and its address reused. Before 3.3, waiters poll.

use std::{
    sync::atomic::{AtomicUsize, Ordering::*},
    time::Duration,
};

use rb_sys::VALUE;

use super::exit_sentinels::ExitSentinels;
use crate::ruby::{gc::roots::Roots, vm::raw};

/// How often a waiter has to look for itself whether a holder's thread has ended. A Ractor's main
/// thread has its event only after the Ractor's other threads have ended, which may be waiters.
pub(super) const POLL: Option<Duration> = Some(match cfg!(ruby_gte_3_3) {
    true => Duration::from_secs(1),
    false => super::POLL,
});

struct Sentinel {
    /// The address of the first word of the Mutex's C struct: the fiber that has it locked. Unlike
    /// the object, whose page a compaction may protect, it can be read without the GVL.
    locker: usize,
    _roots: Roots,
}

impl Sentinel {
    fn has_stopped(&self) -> bool {
        // SAFETY: the Mutex is rooted, and its struct is in aligned memory from `malloc`.
        // Acquire: as well as can be done against C's plain store, see the thread's last writes.
        unsafe { AtomicUsize::from_ptr(self.locker as *mut usize) }.load(Acquire) == 0
    }
}

static SENTINELS: ExitSentinels<Sentinel> = ExitSentinels::new();

pub(super) fn install(_: &magnus::Ruby) {}

/// Ruby unlocks the mutexes of the threads that a fork leaves behind.
pub(super) fn forked(_survivor: Option<VALUE>) {}

/// Ruby unlocks the main thread's mutexes before it ends the other threads.
pub(super) fn notice_exit(_: &magnus::Ruby) {}

/// Sees to it that the end of the running thread is noticed.
///
/// # Safety
///
/// The caller has the GVL, and lets Ruby raise.
pub(super) unsafe fn expect(thread: VALUE) {
    // An earlier thread may have had this address.
    reap(thread);
    if SENTINELS.is_running(thread, Sentinel::has_stopped) {
        return;
    }
    // SAFETY: the caller's promise. These Rubies have one heap, so any object may be rooted, and
    // they don't embed a Mutex's struct.
    let sentinel = unsafe {
        #[cfg(ruby_gte_3_3)]
        listen();
        let mutex = rb_sys::rb_mutex_new();
        rb_sys::rb_mutex_trylock(mutex);
        rb_sys::rb_obj_hide(mutex);
        // The event names the thread by an address that must not have changed.
        let pinned = cfg!(ruby_gte_3_3).then_some(thread);
        Sentinel {
            locker: *raw::data_pointer(mutex) as usize,
            _roots: Roots::new(pinned.into_iter().chain([mutex]).collect()),
        }
    };
    assert!(
        !sentinel.has_stopped(),
        "this Ruby's Mutex has a new layout"
    );
    SENTINELS.add(thread, sentinel, Sentinel::has_stopped);
}

/// Whether `thread` has ended without the registry having been told.
pub(super) fn is_unannounced(thread: VALUE) -> bool {
    !SENTINELS.is_running(thread, Sentinel::has_stopped)
}

/// Tells the registry if `thread` has ended.
fn reap(thread: VALUE) {
    SENTINELS.reap(thread..=thread, Sentinel::has_stopped);
}

/// Not done at load, since any hook slows every release of the GVL a little.
///
/// # Safety
///
/// The caller has the GVL, and lets Ruby raise.
#[cfg(ruby_gte_3_3)]
unsafe fn listen() {
    use std::{ffi::c_void, sync::atomic::AtomicBool};

    static LISTENING: AtomicBool = AtomicBool::new(false);

    unsafe extern "C" fn exited(
        _: rb_sys::rb_event_flag_t,
        event: *const rb_sys::rb_internal_thread_event_data_t,
        _: *mut c_void,
    ) {
        // SAFETY: Ruby passes a valid event. The thread is used only as a number.
        reap(unsafe { (*event).thread });
    }
    // Two Ractors may both add the hook, which is harmless. Waiting for the other could deadlock
    // with a GC. Acquire and Release: whoever skips this sees the hook.
    if !LISTENING.load(Acquire) {
        let event = rb_sys::RUBY_INTERNAL_THREAD_EVENT_EXITED;
        // SAFETY: the caller's promise, and the hook calls nothing of Ruby's.
        unsafe {
            rb_sys::rb_internal_thread_add_event_hook(Some(exited), event, std::ptr::null_mut())
        };
        LISTENING.store(true, Release);
    }
}
