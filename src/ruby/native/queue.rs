//! [`QueueHandle`]: a `Holdfast::Queue`, for threads that Ruby doesn't know.

use std::{error, ffi::c_int, fmt, iter, time::Duration};

use super::{
    handle::{Handle, conversions, misused},
    parcel::{Form, Parcel},
    task::{Awaited, until},
};
use crate::{
    containers::{PopError, Priority, PushError, queue::settled},
    ruby::ffi::{kind, status},
};

const HAS_GVL: &str =
    "a QueueHandle can't wait on a thread that has the GVL; use try_push or try_pop there";

/// A `Holdfast::Queue`, `SizedQueue` or `PriorityQueue` that any thread can use without the GVL.
///
/// Take one as a method's argument: it converts from the Ruby object, and raises `TypeError` for
/// any other. The queue and its items last for as long as a clone does, whatever becomes of the
/// Ruby object.
///
/// A call that would have to wait panics if its thread has the GVL, which would stop Ruby. The `async`
/// ones work under any runtime, and under [`block_on`](crate::ruby::block_on).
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
/// #   use {holdfast::ruby::*, magnus::{Error, Module, Value}};
/// #   init(ruby)?;
/// #   publish_table(ruby)?;
/// #   let class = define_class(ruby, ruby.define_module("Holdfast")?, "Queue")?;
/// #   class.define_method("initialize", method!(|ruby: &Ruby, it: Value| {
/// #       SharedRef::initialize(ruby, &it, Queue::unbounded()).map(drop)
/// #   }, 0))?;
/// #   class.define_method("<<", method!(|ruby: &Ruby, it: SharedRef<'_, Queue>, item: Value| {
/// #       it.push(ruby, item, Transfer::Copy, Timeout::NONE)
/// #   }, 1))?;
/// #   class.define_method("pop", method!(|ruby: &Ruby, it: SharedRef<'_, Queue>| {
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
pub struct QueueHandle(Handle);

conversions!(QueueHandle, kind::QUEUE, "a Holdfast::Queue");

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

    /// Pushes, awaiting room. It fails only if the queue is closed.
    ///
    /// It is cancel-safe: a future that is dropped has pushed nothing, and drops its parcel.
    pub async fn push_async(&self, parcel: Parcel) -> Result<(), PushError<Parcel>> {
        let mut pending = Some(parcel);
        let attempt = || match self.try_push(pending.take()?) {
            Err(PushError::Full(parcel)) => pending.replace(parcel).and(None),
            done => Some(done),
        };
        until(&self.0, Awaited::Room, attempt).await
    }

    /// Pops, awaiting an item. Returns `None` once the queue is closed and drained.
    ///
    /// It is cancel-safe: a future that is dropped has popped nothing, and passes its wake-up on.
    pub async fn pop_async(&self) -> Option<Parcel> {
        until(&self.0, Awaited::Contents, || settled(self.try_pop()))
            .await
            .ok()
    }

    /// Pushes `parcels` in order, waiting for room as it goes. If the queue is closed, it hands back
    /// those that didn't go in.
    pub fn push_all(
        &self,
        parcels: impl IntoIterator<Item = Parcel>,
    ) -> Result<(), PushError<Vec<Parcel>>> {
        let mut parcels = parcels.into_iter();
        let pushed = parcels.try_for_each(|parcel| self.push(parcel));
        pushed.map_err(|error| error.map(|first| iter::once(first).chain(parcels).collect()))
    }

    /// Pops up to `max` items, waiting only for the first. There are none once the queue is closed and drained.
    pub fn pop_many(&self, max: usize) -> Vec<Parcel> {
        self.batch((max > 0).then(|| self.pop()).flatten(), max)
    }

    /// The same, awaiting the first. It is cancel-safe, as [`pop_async`](Self::pop_async) is.
    pub async fn pop_many_async(&self, max: usize) -> Vec<Parcel> {
        let first = if max > 0 {
            self.pop_async().await
        } else {
            None
        };
        self.batch(first, max)
    }

    /// Pushes to a `PriorityQueue`, where the item can be popped once `delay` has passed. It never waits.
    pub fn push_with_priority(
        &self,
        parcel: Parcel,
        priority: impl Into<Priority>,
        delay: Duration,
    ) -> Result<(), PriorityPushError> {
        let (Handle { table, raw, .. }, (nearest, remainder)) = (&self.0, priority.into().parts());
        // SAFETY: the handle is open, and the entry takes the parcel over if it succeeds.
        let pushed = unsafe {
            parcel.offer(table, |it| {
                (table.queue_push_ranked)(*raw, it, nearest, remainder, delay.as_secs_f64())
            })
        };
        pushed.map_err(|(status, parcel)| match status {
            status::CLOSED => PriorityPushError::Closed(parcel),
            _ => PriorityPushError::NoPriorities(parcel),
        })
    }

    /// Refuses all later pushes and wakes every waiter. The items already in can still be popped.
    pub fn close(&self) {
        // SAFETY: the handle is open.
        unsafe { (self.0.table.queue_close)(self.0.raw) }
    }

    /// Whether the queue has been closed.
    pub fn is_closed(&self) -> bool {
        // SAFETY: the handle is open.
        unsafe { (self.0.table.queue_is_closed)(self.0.raw) != 0 }
    }

    /// How many items there are.
    pub fn len(&self) -> usize {
        // SAFETY: the handle is open.
        unsafe { (self.0.table.queue_length)(self.0.raw) }
    }

    /// Whether there are no items.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn batch(&self, first: Option<Parcel>, max: usize) -> Vec<Parcel> {
        let rest = iter::from_fn(|| self.try_pop().ok());
        first.map_or_else(Vec::new, |first| {
            iter::once(first).chain(rest).take(max).collect()
        })
    }

    #[inline]
    fn push_within(&self, parcel: Parcel, seconds: f64) -> Result<(), PushError<Parcel>> {
        let Handle { table, raw, .. } = self.0;
        // SAFETY: the handle is open. One entry copies the bytes, and the other takes the parcel over if
        // it succeeds.
        let pushed: Result<(), (c_int, Parcel)> = unsafe {
            match &parcel.0 {
                Form::Local(bytes) => {
                    match (table.queue_push)(raw, bytes.as_ptr(), bytes.len(), seconds) {
                        status::OK => Ok(()),
                        status => Err((status, parcel)),
                    }
                }
                Form::Remote(_) => {
                    parcel.offer(table, |it| (table.queue_push_parcel)(raw, it, seconds))
                }
            }
        };
        pushed.map_err(|(status, parcel)| match status {
            status::TIMEOUT => PushError::Full(parcel),
            status::CLOSED => PushError::Closed(parcel),
            other => misused(other, HAS_GVL),
        })
    }

    #[inline]
    fn pop_within(&self, seconds: f64) -> Result<Parcel, PopError> {
        let Handle { table, raw, .. } = self.0;
        let mut parcel = std::ptr::null_mut();
        // SAFETY: the handle is open, and on success the entry gives us a parcel.
        unsafe {
            match (table.queue_pop)(raw, &mut parcel, seconds) {
                status::OK => Ok(Parcel::from_raw(table, parcel)),
                status::TIMEOUT => Err(PopError::Empty),
                status::CLOSED => Err(PopError::Closed),
                other => misused(other, HAS_GVL),
            }
        }
    }
}

/// Why [`QueueHandle::push_with_priority`] failed, with its parcel.
#[derive(Debug)]
#[non_exhaustive]
pub enum PriorityPushError {
    /// The queue is closed.
    Closed(Parcel),
    /// It is no `PriorityQueue`.
    NoPriorities(Parcel),
}

impl fmt::Display for PriorityPushError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Closed(_) => "queue closed",
            Self::NoPriorities(_) => "the queue has no priorities",
        })
    }
}

impl error::Error for PriorityPushError {}
