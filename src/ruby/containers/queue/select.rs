//! Waiting for an item from one queue or several.

use std::hash::{BuildHasher, RandomState};

use magnus::{Error, Ruby, TryConvert, Value, rb_sys::AsRawValue};
use smallvec::SmallVec;

use super::Queue;
use crate::{
    containers::{
        self, PopError,
        queue::{in_flight::Ticket, settled},
    },
    ruby::{
        Shared, Timeout,
        item::Item,
        pins::Pins,
        raw,
        wait::{Gvl, check_interrupts, is_interrupted, wait},
    },
    wait::Deadline,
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

enum Popped {
    Item(Item),
    /// Ruby scans no stack that changes without the GVL, so the item is still the queue's to mark.
    InFlight(Ticket),
}

/// The item's references are safe until the next safepoint.
#[inline(never)]
pub(super) fn wait_for_item(
    ruby: &Ruby,
    queues: &[Shared<Queue>],
    timeout: Timeout,
) -> Result<Result<(usize, Item), PopError>, Error> {
    let _alive = raw::KeepAlive(queues);
    let queues: SmallVec<[&containers::Queue<Item>; 4]> =
        queues.iter().map(|it| &it.items).collect();
    let lists: SmallVec<[_; 4]> = queues.iter().map(|queue| &queue.poppers).collect();
    let next_due = || {
        queues
            .iter()
            .map(|queue| queue.next_due())
            .min()
            .unwrap_or(Deadline::Never)
    };
    loop {
        let due = next_due();
        let attempt = |(): &mut (), gvl| {
            let popped = settled(first(queues.len(), |index| match gvl {
                Gvl::Held => queues[index].try_pop().map(Popped::Item),
                Gvl::Released => queues[index].try_hold().map(Popped::InFlight),
            }));
            // `Some(None)`: an item that is due sooner has been pushed.
            popped
                .map(Some)
                .or_else(|| (next_due() < due).then_some(None))
        };
        match wait(ruby, &lists, timeout.0.min(due), &mut (), attempt)?.flatten() {
            None if timeout.0.has_passed() => return Ok(Err(PopError::Empty)),
            None => {}
            Some(Err(reason)) => return Ok(Err(reason)),
            Some(Ok((index, Popped::Item(item)))) => return Ok(Ok((index, item))),
            Some(Ok((index, Popped::InFlight(ticket)))) if is_interrupted(ruby) => {
                // Given back first: the interrupt may end this thread, or its handler may want the item.
                queues[index].give_back(ticket);
                check_interrupts()?;
            }
            Some(Ok((index, Popped::InFlight(ticket)))) => {
                if let Some(item) = queues[index].claim(ticket) {
                    return Ok(Ok((index, item)));
                }
            }
        }
        // The deadline may have passed, and still the item may be there.
        if let Some(popped) = settled(first(queues.len(), |index| queues[index].try_pop())) {
            return Ok(popped);
        }
    }
}

/// The first success of `pop` over `0..count`, from a random start so that each gets its turn.
fn first<R>(
    count: usize,
    pop: impl Fn(usize) -> Result<R, PopError>,
) -> Result<(usize, R), PopError> {
    let start = if count > 1 { random() % count } else { 0 };
    let mut reason = PopError::Closed;
    for index in (start..count).chain(0..start) {
        match pop(index) {
            Ok(popped) => return Ok((index, popped)),
            Err(PopError::Empty) => reason = PopError::Empty,
            Err(PopError::Closed) => {}
        }
    }
    Err(reason)
}

/// Never inlined, so that std's thread-local isn't reused across a Ruby call.
#[inline(never)]
fn random() -> usize {
    RandomState::new().hash_one(()) as usize
}
