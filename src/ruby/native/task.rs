//! Waits for a container as a future, under any runtime.

use std::{
    ffi::{c_int, c_void},
    future::poll_fn,
    panic::{AssertUnwindSafe, catch_unwind},
    task::{Poll, Waker},
};

use super::handle::Handle;
use crate::ruby::ffi::{RawWaiter, Table, status};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Awaited {
    /// A queue's item, or a future's outcome.
    Contents,
    Room,
}

/// Repeats `attempt` after each change until it returns something. `attempt` calls the table alone,
/// and doesn't panic.
///
/// Only an attempt moves an item, and the poll that makes it returns its result. So dropping the
/// future loses nothing, and holds up nobody, since a change wakes the other waiters too.
pub(super) async fn until<R>(
    handle: &Handle,
    awaited: Awaited,
    mut attempt: impl FnMut() -> Option<R>,
) -> R {
    if let Some(done) = attempt() {
        return done;
    }
    let mut current: Option<Waiter> = None;
    poll_fn(|context| {
        current.take_if(|it| !it.waker.will_wake(context.waker()));
        let waiter = current.get_or_insert_with(|| Waiter::new(handle, awaited, context.waker()));
        let mut done = None;
        waiter.poll(&mut || {
            done = attempt();
            done.is_some()
        });
        done.map_or(Poll::Pending, Poll::Ready)
    })
    .await
}

struct Waiter {
    table: &'static Table,
    raw: *mut RawWaiter,
    waker: Waker,
}

// SAFETY: the table lets any one thread at a time use a waiter.
unsafe impl Send for Waiter {}

impl Waiter {
    fn new(handle: &Handle, awaited: Awaited, waker: &Waker) -> Self {
        // A waker's panic is reported, and must not unwind into the gem.
        unsafe extern "C" fn wake(waker: *mut c_void) {
            // SAFETY: it is the box below, which hasn't been freed.
            let waker = unsafe { &*waker.cast::<Waker>() };
            _ = catch_unwind(AssertUnwindSafe(|| waker.wake_by_ref()));
        }
        unsafe extern "C" fn free(waker: *mut c_void) {
            // SAFETY: it is the box below, and this is its last use.
            let waker = unsafe { Box::from_raw(waker.cast::<Waker>()) };
            _ = catch_unwind(AssertUnwindSafe(|| drop(waker)));
        }
        let (is_for_room, data) = (
            awaited == Awaited::Room,
            Box::into_raw(Box::new(waker.clone())),
        );
        Self {
            table: handle.table,
            waker: waker.clone(),
            // SAFETY: the handle is an open queue's or future's, and a `Waker` is `Send` and `Sync`.
            raw: unsafe {
                (handle.table.waiter_new)(handle.raw, is_for_room.into(), wake, free, data.cast())
            },
        }
    }

    fn poll(&mut self, mut attempt: &mut dyn FnMut() -> bool) {
        unsafe extern "C" fn run(attempt: *mut c_void) -> c_int {
            // SAFETY: it is the closure above, which outlives the call.
            match unsafe { (*attempt.cast::<&mut dyn FnMut() -> bool>())() } {
                true => status::OK,
                false => status::TIMEOUT,
            }
        }
        // SAFETY: the waiter is ours alone.
        unsafe { (self.table.waiter_poll)(self.raw, run, (&raw mut attempt).cast()) };
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        // SAFETY: this is its last use.
        unsafe { (self.table.waiter_free)(self.raw) }
    }
}
