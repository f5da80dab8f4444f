//! What a queue offers a host language with its own collector: in-flight pops, batches, a census.

use std::collections::VecDeque;

use super::{PopError, PushError, Queue, in_flight::Ticket, rings::LARGEST, state::State};
use crate::containers::census::Census;

impl<T> Queue<T> {
    /// Pops into an in-flight slot, where the item still counts as queued and is still marked.
    /// The caller must [`claim`](Self::claim) it or [`give it back`](Self::give_back).
    pub(crate) fn try_hold(&self) -> Result<Ticket, PopError> {
        self.take(|state| state.with_slots(|slots| slots.hold(|| state.rings.pop())))
    }

    /// Takes an in-flight item, unless the queue was cleared meanwhile.
    pub(crate) fn claim(&self, ticket: Ticket) -> Option<T> {
        let (item, closed) = self.state.shared(|state| {
            let item = state.with_slots(|slots| slots.claim(ticket))?;
            state.release(1);
            Some((item, state.closed))
        })?;
        self.pushers.notify(1);
        if closed {
            // The others have been waiting to see whether this item came back.
            self.poppers.notify_all();
        }
        Some(item)
    }

    /// Returns an in-flight item to the front.
    pub(crate) fn give_back(&self, ticket: Ticket) {
        let closed = self.state.shared(|state| {
            state.with_slots(|slots| slots.give_back(ticket));
            state.closed
        });
        // On a closed queue, whoever takes the item drains it for all the rest.
        self.poppers.notify(if closed { usize::MAX } else { 1 });
    }

    /// Returns popped items to the front, in their order, even if the queue is full or closed.
    pub(crate) fn put_back(&self, items: Vec<T>) {
        self.state.exclusive(|state| {
            state.with_slots(|slots| items.into_iter().rev().for_each(|it| slots.push_front(it)));
            state.set_max(state.max());
        });
        self.poppers.notify_all();
    }

    /// Pushes from the front of `items` for as long as there is room, and says how many went in.
    /// It fails if none did.
    pub(crate) fn try_push_many(&self, items: &mut VecDeque<T>) -> Result<usize, PushError<()>> {
        let mut pushed = self.state.shared(|state| fill(state, items))?;
        if pushed == 0 && !items.is_empty() {
            pushed = self.state.exclusive(|state| {
                state.rings.grow();
                fill(state, items)
            })?;
        }
        self.poppers.notify(pushed);
        Ok(pushed)
    }

    /// Pops until `items` has `max` or the queue has none.
    pub(crate) fn try_pop_many(&self, items: &mut Vec<T>, max: usize) {
        let before = items.len();
        while items.len() < max {
            // A ring's worth at a time, so that a marker never waits for long.
            let wanted = LARGEST.min(max - items.len());
            let more = self.take(|state| {
                let had = items.len();
                items.extend(std::iter::from_fn(|| state.pop()).take(wanted));
                let popped = items.len() - had;
                (popped > 0).then(|| {
                    state.release(popped);
                    popped == wanted || state.rings.is_chained()
                })
            });
            if more != Ok(true) {
                break;
            }
        }
        if items.len() > before {
            self.pushers.notify(items.len() - before);
        }
    }

    /// Looks at the oldest item.
    pub(crate) fn peek<R>(&self, look: impl FnOnce(&T) -> R) -> Option<R> {
        self.state.exclusive(|state| {
            state.rings.advance();
            state.with_slots(|slots| {
                // A ring shows no item without giving it up, so the item waits in a slot.
                if slots.len() == 0 {
                    slots.push_front(state.rings.pop()?);
                }
                slots.items().next().map(look)
            })
        })
    }

    /// Adds all items to `census`, at a cost that follows their distinct references.
    pub(crate) fn report(&self, census: &mut Census) {
        self.state.exclusive(|state| {
            let (slots, rings) = state.parts();
            rings.report(slots.items(), census);
        });
    }
}

/// Pushes what fits into the last ring.
fn fill<T>(state: &State<T>, items: &mut VecDeque<T>) -> Result<usize, PushError<()>> {
    if state.closed {
        return Err(PushError::Closed(()));
    }
    let granted = state.reserve(LARGEST.min(items.len()));
    if granted == 0 && !items.is_empty() {
        return Err(PushError::Full(()));
    }
    for pushed in 0..granted {
        if let Some(Err(item)) = items.pop_front().map(|item| state.rings.push(item)) {
            items.push_front(item);
            // This wakes nobody: the caller is about to ask for the room again.
            state.release(granted - pushed);
            return Ok(pushed);
        }
    }
    Ok(granted)
}
