//! Popping, and waiting for an item.

use std::hash::{BuildHasher, RandomState};

use magnus::{Error, RArray, Ruby, Value};
use smallvec::SmallVec;

use super::Queue;
use crate::{
    containers::{self, PopError, queue::in_flight::Ticket},
    ruby::{
        containers::{future::Future, shared::SharedRef},
        parcel::format::item::Item,
        wait::{Gvl, check_interrupts, is_interrupted, timeout::Timeout, wait},
    },
    wait::Deadline,
};

impl SharedRef<'_, Queue> {
    /// Pops, waiting for an item. The inner error says why there is none.
    ///
    /// If the item can't be rebuilt, it is the `parcel` of the exception. If an interrupt ends the
    /// rebuilding, the item stays in the queue.
    #[inline]
    pub fn pop(self, ruby: &Ruby, timeout: Timeout) -> Result<Result<Value, PopError>, Error> {
        Ok(match self.take(ruby, timeout)? {
            // SAFETY: the queue was marking the item's references just now.
            Ok(item) => Ok(unsafe { self.deliver(ruby, item)? }),
            Err(reason) => Err(reason),
        })
    }

    /// Pops up to `max` items, waiting only for the first. The Array is empty after a timeout, or
    /// if the queue is closed and drained.
    ///
    /// If one can't be rebuilt, it is the `parcel` of the exception, and the others stay in the queue.
    pub fn pop_many(self, ruby: &Ruby, max: usize, timeout: Timeout) -> Result<RArray, Error> {
        let mut items = Vec::with_capacity(max.min(256));
        self.items.try_pop_many(&mut items, max);
        if items.is_empty()
            && max > 0
            && let Ok(first) = self.take(ruby, timeout)?
        {
            items.push(first);
            self.items.try_pop_many(&mut items, max);
        }
        // SAFETY: the queue was marking the items' references just now.
        unsafe { self.deliver_all(ruby, items) }
    }

    /// The item's references are safe until the next safepoint.
    #[inline]
    fn take(self, ruby: &Ruby, timeout: Timeout) -> Result<Result<Item, PopError>, Error> {
        match self.items.try_pop() {
            Err(PopError::Empty) => {
                Ok(wait_for_item(ruby, &[self], &[], timeout)?.map(|(_, item)| item))
            }
            settled => Ok(settled),
        }
    }
}

enum Popped {
    Item(Item),
    /// Ruby scans no stack that changes without the GVL, so the item is still the queue's to mark.
    InFlight(Ticket),
}

/// The item's references are safe until the next safepoint. The wait also ends, with no item, once
/// one of `futures` is resolved.
#[inline(never)]
pub(super) fn wait_for_item(
    ruby: &Ruby,
    queues: &[SharedRef<'_, Queue>],
    futures: &[SharedRef<'_, Future>],
    timeout: Timeout,
) -> Result<Result<(usize, Item), PopError>, Error> {
    let futures: SmallVec<[_; 4]> = futures.iter().map(|it| &it.cell).collect();
    let is_resolved = || futures.iter().any(|it| it.is_resolved());
    // A pending future is still worth waiting for when every queue is closed.
    let is_final = |reason: &PopError| *reason == PopError::Closed && futures.is_empty();
    let queues: SmallVec<[&containers::Queue<Item>; 4]> =
        queues.iter().map(|it| &it.items).collect();
    let poppers = queues.iter().map(|queue| &queue.poppers);
    let lists: SmallVec<[_; 4]> = poppers
        .chain(futures.iter().map(|it| &it.waiters))
        .collect();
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
            let popped = first(queues.len(), |index| match gvl {
                Gvl::Held => queues[index].try_pop().map(Popped::Item),
                Gvl::Released => queues[index].try_hold().map(Popped::InFlight),
            });
            match popped {
                Err(reason) if !is_final(&reason) && is_resolved() => Some(Some(Err(reason))),
                // `Some(None)`: an item that is due sooner has been pushed.
                Err(reason) if !is_final(&reason) => (next_due() < due).then_some(None),
                popped => Some(Some(popped)),
            }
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
        match first(queues.len(), |index| queues[index].try_pop()) {
            Err(reason) if !is_final(&reason) => {}
            popped => return Ok(popped),
        }
    }
}

/// The first success of `pop` over `0..count`, from a random start so that each gets its turn.
pub(super) fn first<R>(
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
