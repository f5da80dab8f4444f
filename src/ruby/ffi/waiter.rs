//! The table's entries through which an async runtime waits. `holdfast.h` has their contract.

use std::{
    ffi::{c_int, c_void},
    sync::Arc,
    task::{Wake, Waker},
    time::Duration,
};

use super::{
    handle::{self, RawHandle},
    status,
};
use crate::{
    ruby::{
        containers::{future::Future, queue::Queue},
        gc::native_ref::NativeRef,
        wait::alarm::Alarm,
    },
    wait::{Deadline, Waiter, spin},
};

/// It holds up the runtime's other tasks, so it is short. It is long enough for Ruby to answer.
const SPIN: Duration = Duration::from_micros(5);

pub(crate) type Callback = unsafe extern "C" fn(*mut c_void);
pub(crate) type Attempt = unsafe extern "C" fn(*mut c_void) -> c_int;

/// `holdfast_waiter`, which is a `Task` to the copy of the crate that made it.
#[repr(C)]
pub(crate) struct RawWaiter([u8; 0]);

struct Task {
    /// First, so that it leaves its list while the container is still there.
    waiter: Waiter,
    waker: Arc<Callbacks>,
    /// The queue whose items it waits for. They may be delayed, and become ready with no notification.
    items_of: Option<Arc<NativeRef>>,
    alarm: Option<Alarm>,
    has_slept: bool,
}

/// Another library's waker.
struct Callbacks {
    wake: Callback,
    free: Callback,
    data: *mut c_void,
}

// SAFETY: the table asks that any thread may call either.
unsafe impl Send for Callbacks {}
// SAFETY: as above.
unsafe impl Sync for Callbacks {}

impl Wake for Callbacks {
    fn wake(self: Arc<Self>) {
        // SAFETY: `data` hasn't been freed.
        unsafe { (self.wake)(self.data) }
    }
}

impl Drop for Callbacks {
    fn drop(&mut self) {
        // SAFETY: this is the last use of `data`.
        unsafe { (self.free)(self.data) }
    }
}

pub(super) unsafe extern "C" fn new(
    handle: *mut RawHandle,
    is_for_room: c_int,
    wake: Callback,
    free: Callback,
    data: *mut c_void,
) -> *mut RawWaiter {
    // SAFETY: it is an open handle.
    let lent = unsafe { handle::borrow(handle) };
    let (list, items_of) = match (lent.get::<Queue>(), lent.get::<Future>()) {
        (Some(queue), _) if is_for_room != 0 => (&queue.items.pushers, None),
        (Some(queue), _) => (&queue.items.poppers, Some(Arc::clone(&lent))),
        (_, Some(future)) => (&future.cell.waiters, None),
        _ => return std::ptr::null_mut(),
    };
    let task = Task {
        waiter: Waiter::new(&[list]),
        waker: Arc::new(Callbacks { wake, free, data }),
        items_of,
        alarm: None,
        has_slept: false,
    };
    Box::into_raw(Box::new(task)).cast()
}

pub(super) unsafe extern "C" fn poll(
    waiter: *mut RawWaiter,
    attempt: Attempt,
    data: *mut c_void,
) -> c_int {
    // SAFETY: it is from `new`, and one thread at a time uses it.
    let task = unsafe { &mut *waiter.cast::<Task>() };
    let waker = Waker::from(task.waker.clone());
    // SAFETY: the caller passes the two together.
    let attempt = || Some(unsafe { attempt(data) }).filter(|&it| it != status::TIMEOUT);
    // A runtime's thread sleeps once its tasks do, which costs both sides a system call.
    if !std::mem::replace(&mut task.has_slept, true) && spin::is_promising() {
        let done = spin::repeat(SPIN, Deadline::Never, attempt);
        spin::note(done.is_some());
        if let Some(status) = done {
            return status;
        }
    }
    task.alarm = None;
    task.waiter.poll(&waker, attempt).unwrap_or_else(|| {
        // Read once we are on the list, since the push of an item that is due sooner notifies that.
        let queue = task.items_of.as_ref().and_then(|it| it.get::<Queue>());
        if let Some(time) = queue.and_then(|it| it.items.next_due().remaining()) {
            task.alarm = (!time.is_zero())
                .then(|| Alarm::set(&task.waker, time).ok())
                .flatten();
            if task.alarm.is_none() {
                waker.wake();
            }
        }
        status::TIMEOUT
    })
}

pub(super) unsafe extern "C" fn free(waiter: *mut RawWaiter) {
    if !waiter.is_null() {
        // SAFETY: it is from `new`, and nobody uses it again.
        drop(unsafe { Box::from_raw(waiter.cast::<Task>()) });
    }
}
