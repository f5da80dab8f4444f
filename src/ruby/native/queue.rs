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
/// A call that would have to wait panics if its thread has the GVL, because waiting would stop Ruby. The
/// `async` methods work under any runtime, and under [`block_on`](crate::ruby::block_on).
///
/// ```
/// use holdfast::ruby::{Parcel, QueueHandle};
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
/// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
/// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
/// ruby.define_global_function("double", magnus::function!(double, 2));
/// let answer: i64 = ruby.eval(
///     "numbers, doubled = Holdfast::Queue.new, Holdfast::Queue.new
///      double(numbers, doubled)
///      numbers << 21
///      doubled.pop",
/// )?;
/// assert_eq!(answer, 42);
/// # Ok(()) }).unwrap();
/// ```
///
/// # Not waiting, or not for long
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
/// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
/// use holdfast::containers::{PopError, PushError};
///
/// let jobs: QueueHandle = ruby.eval("Holdfast::SizedQueue.new(1)")?;
/// let moment = std::time::Duration::from_millis(1);
/// without_gvl(ruby, |_| {
///     assert!(jobs.try_push(Parcel::new("first")?).is_ok());
///     assert!(matches!(jobs.push_timeout(Parcel::new("second")?, moment), Err(PushError::Full(_))));
///     assert_eq!(jobs.try_pop().unwrap().read::<&str>()?, "first");
///     assert_eq!(jobs.pop_timeout(moment).err(), Some(PopError::Empty));
///     Ok::<(), ParcelError>(())
/// })??;
/// # Ok(()) }).unwrap();
/// ```
///
/// # Batches, and closing
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
/// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
/// let jobs: QueueHandle = ruby.eval("Holdfast::Queue.new")?;
/// jobs.push_all([Parcel::new(&1)?, Parcel::new(&2)?, Parcel::new(&3)?]).unwrap();
/// jobs.close();
/// assert_eq!((jobs.is_closed(), jobs.len()), (true, 3));
/// assert_eq!(jobs.pop_many(2).len(), 2);
/// assert_eq!(jobs.to_value(ruby)?.funcall::<_, _, u8>("pop", ())?, 3);
/// assert!(jobs.is_empty());
/// # Ok(()) }).unwrap();
/// ```
///
/// # In async code
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
/// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
/// let jobs: QueueHandle = ruby.eval("Holdfast::SizedQueue.new(2)")?;
/// let (first, second) = (Parcel::new("first")?, Parcel::new("second")?);
/// let (one, rest) = block_on(ruby, Timeout::NONE, async {
///     jobs.push_async(first).await.unwrap();
///     jobs.push_async(second).await.unwrap();
///     (jobs.pop_async().await.unwrap(), jobs.pop_many_async(10).await)
/// })?;
/// assert_eq!((one.read()?, rest.len()), ("first", 1));
/// # Ok(()) }).unwrap();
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
    /// It is cancel-safe: a future that is dropped has popped nothing, and costs no other waiter its wake-up.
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

    /// Pops up to `max` items, awaiting only the first.
    ///
    /// It is cancel-safe, as [`pop_async`](Self::pop_async) is.
    pub async fn pop_many_async(&self, max: usize) -> Vec<Parcel> {
        let first = if max > 0 {
            self.pop_async().await
        } else {
            None
        };
        self.batch(first, max)
    }

    /// Pushes to a `PriorityQueue`, where the item can be popped once `delay` has passed. It never waits.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
    /// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
    /// let jobs: QueueHandle = ruby.eval("Holdfast::PriorityQueue.new")?;
    /// jobs.push_with_priority(Parcel::new("later")?, 9, std::time::Duration::ZERO).unwrap();
    /// jobs.push_with_priority(Parcel::new("urgent")?, 1, std::time::Duration::ZERO).unwrap();
    /// assert_eq!(jobs.try_pop().unwrap().read::<&str>()?, "urgent");
    /// # Ok(()) }).unwrap();
    /// ```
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
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
/// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
/// let plain: QueueHandle = ruby.eval("Holdfast::Queue.new")?;
/// let outcome = plain.push_with_priority(Parcel::new("job")?, 1, std::time::Duration::ZERO);
/// assert!(matches!(outcome, Err(PriorityPushError::NoPriorities(_))));
/// # Ok(()) }).unwrap();
/// ```
#[derive(Debug)]
#[non_exhaustive]
pub enum PriorityPushError {
    /// The queue is closed.
    Closed(Parcel),
    /// The queue isn't a `PriorityQueue`.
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
