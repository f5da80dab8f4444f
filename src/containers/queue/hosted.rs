//! What a queue offers a host language with its own collector: in-flight pops, batches, a list of references.

use std::collections::VecDeque;

use super::{PopError, Queue, Rejection, in_flight::Ticket, rings::LARGEST, store::Store};
use crate::containers::refs::{ListRefs, RefList};

impl<T> Queue<T> {
    /// Pops into an in-flight slot, where the item still counts as queued and is still marked.
    /// The caller must [`claim`](Self::claim) it or [`give it back`](Self::give_back).
    pub(crate) fn try_hold(&self) -> Result<Ticket, PopError> {
        self.take(|state| state.with_slots(|slots| slots.hold(|| state.store.pop())))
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
    /// It hands them all back if the [filter](Self::admit_only) says no to one.
    pub(crate) fn put_back(&self, items: Vec<T>) -> Result<(), Vec<T>> {
        self.state.exclusive(|state| {
            if state.filter.is_some_and(|admits| !items.iter().all(admits)) {
                return Err(items);
            }
            state.with_slots(|slots| items.into_iter().rev().for_each(|it| slots.push_front(it)));
            state.set_max(state.max());
            Ok(())
        })?;
        self.poppers.notify_all();
        Ok(())
    }

    /// Pushes some of `items`, from the front, and says how many. It fails if there is no room.
    ///
    /// A batch runs as the marker, since alone it needs no atomic operation for each item. It is
    /// a ring's worth at most, so that nobody waits for long.
    pub(crate) fn try_push_many(&self, items: &mut VecDeque<T>) -> Result<usize, Rejection<()>> {
        if items.len() == 1
            && let Some(item) = items.pop_front()
        {
            return self
                .offer(item)
                .map(|()| 1)
                .map_err(|error| error.map(|item| items.push_front(item)));
        }
        let pushed = self.state.exclusive(|state| {
            if state.closed {
                return Err(Rejection::Closed(()));
            }
            let offered = items.iter().take(LARGEST);
            let admitted = match state.filter {
                Some(admits) => offered.take_while(|item| admits(item)).count(),
                None => offered.len(),
            };
            if admitted == 0 && !items.is_empty() {
                return Err(Rejection::Filtered(()));
            }
            let granted = state.reserve(admitted);
            if granted == 0 && !items.is_empty() {
                return Err(Rejection::Full(()));
            }
            state.store.extend(items, granted);
            Ok(granted)
        })?;
        self.poppers.notify(pushed);
        Ok(pushed)
    }

    /// Pops until `items` has `max` or the queue has none, in batches like those of a push.
    pub(crate) fn try_pop_many(&self, items: &mut Vec<T>, max: usize) {
        let before = items.len();
        while items.len() < max {
            let (had, wanted) = (items.len(), max.min(items.len() + LARGEST));
            self.state.exclusive(|state| {
                state.with_slots(|slots| {
                    items.extend(std::iter::from_fn(|| slots.pop()).take(wanted - had))
                });
                state.store.drain_into(items, wanted);
                state.release(items.len() - had);
            });
            if items.len() < wanted {
                break;
            }
        }
        if items.len() > before {
            self.pushers.notify(items.len() - before);
        }
    }

    /// From now on a report lists the items. Those already in must have nothing to report.
    pub(crate) fn start_listing(&self, list_refs: ListRefs<T>) {
        self.state
            .exclusive(|state| *state.store.list_refs() = Some(list_refs));
    }

    /// From now on an item that `admits` says no to is [`Rejection::Filtered`].
    pub(crate) fn admit_only(&self, admits: fn(&T) -> bool) {
        self.state.exclusive(|state| state.filter = Some(admits));
    }

    /// Swaps each item that `replacement` has one for, which must have the same references.
    /// The old one is dropped inside the guard.
    pub(crate) fn replace_each(&self, replacement: impl Fn(&T) -> Option<T>) {
        let replace = |item: &mut T| _ = replacement(item).map(|new| *item = new);
        self.state.exclusive(|state| {
            state.with_slots(|slots| slots.items_mut().for_each(replace));
            state.store.change_each(replace);
        });
    }

    /// Looks at the item that is next.
    pub(crate) fn peek<R>(&self, look: impl FnOnce(&T) -> R) -> Option<R> {
        self.state.exclusive(|state| {
            state.store.advance();
            if let (slots, Store::Ranked(ranked)) = state.parts() {
                return slots
                    .items()
                    .next()
                    .or_else(|| ranked.get_mut().first())
                    .map(look);
            }
            state.with_slots(|slots| {
                // A ring shows no item without giving it up, so the item waits in a slot.
                if slots.len() == 0 {
                    slots.push_front(state.store.pop()?);
                }
                slots.items().next().map(look)
            })
        })
    }

    /// Adds all items to `refs`, at a cost that follows their distinct references.
    pub(crate) fn report(&self, refs: &mut RefList) {
        self.state.exclusive(|state| {
            let (slots, store) = state.parts();
            if let Some(list_refs) = *store.list_refs() {
                slots.items().for_each(|item| list_refs(item, refs));
            }
            store.report(refs);
        });
    }
}
