//! [`QueueHandle`]: a `Holdfast::Queue`, for threads that Ruby doesn't know.

use std::{ffi::c_int, fmt, sync::Arc, time::Duration};

use magnus::{Error, Ruby, TryConvert, Value, rb_sys::AsRawValue};

use super::parcel::{Form, Parcel, Remote};
use crate::{
    containers::{PopError, PushError},
    ruby::{
        ffi::{self, RawQueue, Table, status},
        vm::raw,
    },
};

/// A `Holdfast::Queue`, `SizedQueue` or `PriorityQueue` that any thread can use without the GVL.
///
/// Take one as a method's argument: it converts from the Ruby object, and raises `TypeError` for
/// any other. The queue and its items last for as long as a clone does, whatever becomes of the
/// Ruby object.
///
/// A call that would have to wait panics if its thread has the GVL, which would stop Ruby.
///
/// ```
/// use holdfast::ruby::{Parcel, QueueHandle};
/// use magnus::{Ruby, function};
///
/// fn double(numbers: QueueHandle, doubled: QueueHandle) {
///     std::thread::spawn(move || {
///         while let Some(parcel) = numbers.pop() {
///             let number: i64 = parcel.read().unwrap();
///             doubled.push(Parcel::new(&(2 * number)).unwrap()).unwrap();
///         }
///     });
/// }
///
/// Ruby::init(|ruby| {
/// #   // Stands in for the gem.
/// #   use {holdfast::ruby::*, magnus::{Error, Module, Value, method}};
/// #   init(ruby)?;
/// #   publish_table(ruby)?;
/// #   let class = define_class(ruby, ruby.define_module("Holdfast")?, "Queue")?;
/// #   class.define_method("initialize", method!(|ruby: &Ruby, it: Value| {
/// #       Shared::initialize(ruby, it, Queue::unbounded())
/// #   }, 0))?;
/// #   class.define_method("<<", method!(|ruby: &Ruby, it: Shared<Queue>, item: Value| {
/// #       it.push(ruby, item, Transfer::Copy, Timeout::NONE)
/// #   }, 1))?;
/// #   class.define_method("pop", method!(|ruby: &Ruby, it: Shared<Queue>| {
/// #       Ok::<_, Error>(it.pop(ruby, Timeout::NONE)?.ok())
/// #   }, 0))?;
///     ruby.define_global_function("double", function!(double, 2));
///     let answer: i64 = ruby.eval(
///         "numbers, doubled = Holdfast::Queue.new, Holdfast::Queue.new
///          double(numbers, doubled)
///          numbers << 21
///          doubled.pop",
///     )?;
///     assert_eq!(answer, 42);
///     Ok(())
/// })
/// .unwrap();
/// ```
#[derive(Clone)]
pub struct QueueHandle(Arc<Open>);

struct Open {
    table: &'static Table,
    queue: *mut RawQueue,
}

// SAFETY: the table lets any threads use a handle at once, and any one release it.
unsafe impl Send for Open {}
// SAFETY: as above.
unsafe impl Sync for Open {}

impl Drop for Open {
    fn drop(&mut self) {
        // SAFETY: the handle is open, and this is its last use.
        unsafe { (self.table.queue_release)(self.queue) }
    }
}

impl TryConvert for QueueHandle {
    fn try_convert(queue: Value) -> Result<Self, Error> {
        let table = ffi::load(&Ruby::get_with(queue))?;
        // SAFETY: we have the GVL, and `protect` lets the entry raise.
        let queue = raw::protect(|| unsafe { (table.queue_open)(queue.as_raw()) })?;
        Ok(Self(Arc::new(Open { table, queue })))
    }
}

impl QueueHandle {
    /// Pushes, waiting for room. It fails only if the queue is closed.
    pub fn push(&self, parcel: Parcel) -> Result<(), PushError<Parcel>> {
        self.push_within(parcel, f64::INFINITY)
    }

    /// Pushes without waiting.
    pub fn try_push(&self, parcel: Parcel) -> Result<(), PushError<Parcel>> {
        self.push_within(parcel, 0.0)
    }

    /// Pushes, waiting up to `timeout` for room.
    pub fn push_timeout(&self, parcel: Parcel, timeout: Duration) -> Result<(), PushError<Parcel>> {
        self.push_within(parcel, timeout.as_secs_f64())
    }

    /// Pops, waiting for an item. Returns `None` once the queue is closed and drained.
    pub fn pop(&self) -> Option<Parcel> {
        self.pop_within(f64::INFINITY).ok()
    }

    /// Pops without waiting.
    pub fn try_pop(&self) -> Result<Parcel, PopError> {
        self.pop_within(0.0)
    }

    /// Pops, waiting up to `timeout` for an item.
    pub fn pop_timeout(&self, timeout: Duration) -> Result<Parcel, PopError> {
        self.pop_within(timeout.as_secs_f64())
    }

    /// Refuses all later pushes and wakes every waiter. The items already in can still be popped.
    pub fn close(&self) {
        // SAFETY: the handle is open.
        unsafe { (self.0.table.queue_close)(self.0.queue) }
    }

    #[inline]
    fn push_within(&self, parcel: Parcel, seconds: f64) -> Result<(), PushError<Parcel>> {
        let Open { table, queue } = *self.0;
        // SAFETY: the handle is open, the parcel is ours, and a process has one table.
        let status = unsafe {
            match &parcel.0 {
                Form::Local(bytes) => {
                    (table.queue_push)(queue, bytes.as_ptr(), bytes.len(), seconds)
                }
                Form::Remote(remote) => (table.queue_push_parcel)(queue, remote.parcel, seconds),
            }
        };
        match status {
            status::OK => {
                if let Form::Remote(remote) = parcel.0 {
                    // The queue has it now.
                    std::mem::forget(remote);
                }
                Ok(())
            }
            status::TIMEOUT => Err(PushError::Full(parcel)),
            status::CLOSED => Err(PushError::Closed(parcel)),
            other => misused(other),
        }
    }

    #[inline]
    fn pop_within(&self, seconds: f64) -> Result<Parcel, PopError> {
        let Open { table, queue } = *self.0;
        let mut parcel = std::ptr::null_mut();
        // SAFETY: the handle is open.
        match unsafe { (table.queue_pop)(queue, &mut parcel, seconds) } {
            status::OK => Ok(Parcel(Form::Remote(Remote { table, parcel }))),
            status::TIMEOUT => Err(PopError::Empty),
            status::CLOSED => Err(PopError::Closed),
            other => misused(other),
        }
    }
}

#[cold]
fn misused(status: c_int) -> ! {
    assert_eq!(status, status::HAS_GVL, "the queue gave an unknown status");
    panic!("a QueueHandle can't wait on a thread that has the GVL; use try_push or try_pop there")
}

impl fmt::Debug for QueueHandle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("QueueHandle").finish_non_exhaustive()
    }
}
