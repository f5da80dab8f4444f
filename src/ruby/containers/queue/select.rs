//! Waiting for whichever of several queues and futures is ready first.

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use smallvec::SmallVec;

use super::{
    Queue,
    pop::{first, wait_for_item},
};
use crate::{
    containers::PopError,
    ruby::{
        containers::{future::Future, shared::SharedRef},
        gc::pins::Pins,
        parcel::format::item::Item,
        vm::raw,
        wait::timeout::Timeout,
    },
};

/// Pops from whichever of `sources` is ready, and returns that source with its item.
///
/// No source is starved. The call fails with [`PopError::Closed`] once all are closed and drained.
///
/// A source is a [`Queue`] or a [`Future`]. A resolved future gives its value, or raises as
/// [`value`](SharedRef::value) does. While a future is pending, closed queues don't end the wait.
///
/// ```
/// use holdfast::ruby::{Future, Queue, SharedRef, Timeout, Transfer, define_class, select_any};
/// use magnus::{Class, value::ReprValue};
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let class = define_class(ruby, ruby.class_object(), "Source")?;
/// let (first, second) = (class.obj_alloc()?, class.obj_alloc()?);
/// let jobs = SharedRef::initialize(ruby, &first, Queue::unbounded())?;
/// let stop = SharedRef::initialize(ruby, &second, Future::new())?;
/// stop.fulfill(ruby, ruby.into_value(true), Transfer::Copy)?;
/// let sources = [jobs.as_value(), stop.as_value()];
/// let (source, value) = select_any(ruby, &sources, Timeout::NONE)?.unwrap();
/// assert!(source.equal(second)? && value.to_bool());
/// # Ok(()) }).unwrap();
/// ```
pub fn select_any(
    ruby: &Ruby,
    sources: &[Value],
    timeout: Timeout,
) -> Result<Result<(Value, Value), PopError>, Error> {
    // Ruby keeps a long argument list in an Array, whose elements compaction moves.
    let mut pins = Pins::new();
    // SAFETY: we have the GVL, and each value is read after the one safepoint.
    raw::protect(|| unsafe {
        pins.reserve(sources.len());
        sources.iter().for_each(|source| pins.push(source.as_raw()));
    })?;
    let mut queues = SmallVec::<[SharedRef<'_, Queue>; 4]>::new();
    let mut futures = SmallVec::<[SharedRef<'_, Future>; 4]>::new();
    for source in sources {
        match SharedRef::if_pinned(source) {
            Some(future) => futures.push(future),
            None => queues.push(SharedRef::of_pinned(source)?),
        }
    }
    let try_take = |index: usize| match index.checked_sub(queues.len()) {
        None => queues[index].items.try_pop().map(Some),
        Some(index) if futures[index].cell.is_resolved() => Ok(None),
        Some(_) => Err(PopError::Empty),
    };
    let (index, item): (usize, Option<Item>) = loop {
        match first(sources.len(), try_take) {
            Err(PopError::Empty) if !timeout.0.has_passed() => {}
            Err(reason) => return Ok(Err(reason)),
            Ok(taken) => break taken,
        }
        if let Ok((index, item)) = wait_for_item(ruby, &queues, &futures, timeout)? {
            break (index, Some(item));
        }
    };
    Ok(Ok(match item {
        // SAFETY: a queue was marking the item's references just now.
        Some(item) => (queues[index].as_value(), unsafe {
            queues[index].deliver(ruby, item)?
        }),
        None => {
            let future = futures[index - queues.len()];
            (future.as_value(), future.value(ruby, Timeout::ZERO)?)
        }
    }))
}
