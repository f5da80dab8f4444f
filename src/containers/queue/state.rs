//! What a queue keeps inside its guard.

use std::sync::atomic::Ordering::Relaxed;

use super::{Rejection, bound::Bound, in_flight::Slots, store::Store};
use crate::{guard::Lock, primitives::AtomicBool};

/// The plain fields change only under the marker, so each is constant for as long as a consumer
/// is inside. That is what makes a push and `close` one before the other, never both.
pub(super) struct State<T> {
    pub(super) store: Store<T>,
    pub(super) bound: Option<Box<Bound>>,
    pub(super) closed: bool,
    /// Only the items that it says yes to get in.
    pub(super) filter: Option<fn(&T) -> bool>,
    slots: Lock<Slots<T>>,
    /// Whether `slots` has items, so that a pop can skip its lock.
    has_slots: AtomicBool,
}

impl<T> State<T> {
    pub(super) fn new(store: Store<T>, max: Option<usize>) -> Self {
        Self {
            store,
            bound: max.map(|max| Bound::new(max, 0)),
            closed: false,
            filter: None,
            slots: Lock::default(),
            has_slots: AtomicBool::new(false),
        }
    }

    /// `Ok(Some(item))` means that there is room, but not in the last ring.
    #[inline(always)]
    pub(super) fn push(&self, item: T) -> Result<Option<T>, Rejection<T>> {
        let item = self.admit(item)?;
        // Giving the room back wakes nobody: the caller is about to ask for it again.
        Ok(self.store.push(item).err().inspect(|_| self.release(1)))
    }

    /// Takes room for `item`, which the caller must then store.
    #[inline]
    pub(super) fn admit(&self, item: T) -> Result<T, Rejection<T>> {
        if self.closed {
            return Err(Rejection::Closed(item));
        }
        if self.filter.is_some_and(|admits| !admits(&item)) {
            return Err(Rejection::Filtered(item));
        }
        if self.reserve(1) == 0 {
            return Err(Rejection::Full(item));
        }
        Ok(item)
    }

    #[inline]
    pub(super) fn reserve(&self, wanted: usize) -> usize {
        self.bound
            .as_ref()
            .map_or(wanted, |bound| bound.reserve(wanted))
    }

    #[inline]
    pub(super) fn release(&self, count: usize) {
        if let Some(bound) = &self.bound {
            bound.release(count);
        }
    }

    /// Takes the oldest item that a consumer can reach. The caller releases its room.
    #[inline]
    pub(super) fn pop(&self) -> Option<T> {
        // Relaxed: an item given back before this pop began, or before the wait list's fence, is
        // seen. The lock publishes the item itself.
        if self.has_slots.load(Relaxed) {
            return self.pop_slots_first();
        }
        self.store.pop()
    }

    #[cold]
    fn pop_slots_first(&self) -> Option<T> {
        self.with_slots(Slots::pop).or_else(|| self.store.pop())
    }

    pub(super) fn with_slots<R>(&self, work: impl FnOnce(&mut Slots<T>) -> R) -> R {
        self.slots.with(|slots| {
            let result = work(slots);
            // Relaxed: see `pop`.
            self.has_slots.store(slots.len() > 0, Relaxed);
            result
        })
    }

    pub(super) fn len(&self) -> usize {
        // Under the lock, or an item on its way into a slot would be missed or counted twice.
        self.slots.with(|slots| slots.len() + self.store.len())
    }

    /// Sets the maximum, and counts the items against it afresh.
    pub(super) fn set_max(&mut self, max: Option<usize>) {
        self.bound = max.map(|max| Bound::new(max, self.len()));
    }

    pub(super) fn max(&self) -> Option<usize> {
        self.bound.as_ref().map(|bound| bound.max())
    }

    pub(super) fn parts(&mut self) -> (&Slots<T>, &mut Store<T>) {
        (self.slots.get_mut(), &mut self.store)
    }
}
