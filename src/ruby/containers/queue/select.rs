//! Popping from whichever of several queues has an item.

use magnus::{Error, Ruby, TryConvert, Value, rb_sys::AsRawValue};
use smallvec::SmallVec;

use super::{
    Queue,
    pop::{first, wait_for_item},
};
use crate::{
    containers::{PopError, queue::settled},
    ruby::{containers::shared::Shared, gc::pins::Pins, vm::raw, wait::timeout::Timeout},
};

/// Pops from whichever of `queues` has an item, and returns that queue with the item. It fails with
/// [`PopError::Closed`] once all are closed and drained. No queue is starved.
pub fn select(
    ruby: &Ruby,
    queues: &[Value],
    timeout: Timeout,
) -> Result<Result<(Shared<Queue>, Value), PopError>, Error> {
    // Ruby keeps a long argument list in an Array, whose elements compaction moves.
    let mut pins = Pins::new();
    // SAFETY: we have the GVL, and each value is read after the one safepoint.
    raw::protect(|| unsafe {
        pins.reserve(queues.len());
        queues.iter().for_each(|queue| pins.push(queue.as_raw()));
    })?;
    let queues = queues
        .iter()
        .map(|&queue| Shared::<Queue>::try_convert(queue));
    let queues = queues.collect::<Result<SmallVec<[_; 4]>, _>>()?;
    let popped = match settled(first(queues.len(), |index| queues[index].items.try_pop())) {
        Some(popped) => popped,
        None => wait_for_item(ruby, &queues, timeout)?,
    };
    Ok(match popped {
        // SAFETY: a queue was marking the item's references just now.
        Ok((index, item)) => Ok((queues[index], unsafe { item.into_value(ruby)? })),
        Err(reason) => Err(reason),
    })
}
