//! [`Queue`]: first in, first out, for any number of producers and consumers.

mod bound;
mod error;
mod hosted;
pub(crate) mod in_flight;
mod priority;
mod ranked;
mod rings;
mod starter;
mod state;
mod store;
#[cfg(all(test, not(loom)))]
mod tests;
mod trace;

use std::{fmt, time::Duration};

pub(crate) use error::Rejection;
pub use error::{PopError, PushError};
pub use priority::{Priority, PriorityQueue};
use state::State;
use store::Store;

use crate::{
    cc::ItemGauge,
    guard::GuardCell,
    wait::{self, Deadline, WaitList},
};

/// The bytes from which an item counts toward the cycle collector's next run as soon as it is pushed.
const LARGE_ITEM: usize = 512;

/// A first-in, first-out queue for many producers and consumers, bounded or not.
///
/// Pushes and pops run as consumers of a [`GcGuard`](crate::GcGuard), and
/// [`for_each`](Self::for_each) as its marker. Memory follows the items, not the bound. A forked
/// child's copy works, and has no waiters.
///
/// ```
/// use holdfast::containers::Queue;
///
/// let queue = Queue::bounded(2);
/// std::thread::scope(|scope| {
///     scope.spawn(|| {
///         (1..=100).for_each(|n| queue.push(n).unwrap());
///         queue.close();
///     });
///     assert_eq!(std::iter::from_fn(|| queue.pop()).sum::<u32>(), 5050);
/// });
/// ```
///
/// # Not waiting, or not for long
///
/// ```
/// use holdfast::containers::{PopError, PushError, Queue};
///
/// let (queue, moment) = (Queue::bounded(1), std::time::Duration::from_millis(1));
/// assert_eq!(queue.try_push("first"), Ok(()));
/// assert_eq!(queue.push_timeout("second", moment), Err(PushError::Full("second")));
/// assert_eq!(queue.try_pop(), Ok("first"));
/// assert_eq!(queue.pop_timeout(moment), Err(PopError::Empty));
/// ```
///
/// # Looking at a queue, and changing it
///
/// ```
/// let queue = holdfast::containers::Queue::bounded(1);
/// queue.set_max(2);
/// queue.push('a').and(queue.push('b')).unwrap();
/// assert_eq!((queue.len(), queue.max(), queue.is_closed()), (2, Some(2), false));
///
/// let mut letters = String::new();
/// queue.for_each(|letter| letters.push(*letter));
/// assert_eq!(letters, "ab");
/// queue.clear();
/// assert!(queue.is_empty());
/// ```
pub struct Queue<T> {
    state: GuardCell<State<T>>,
    /// Whether items have priorities and delays.
    pub(crate) is_ranked: bool,
    /// Those who wait for an item, or for the queue to be closed and drained.
    pub(crate) poppers: WaitList,
    /// Those who wait for room.
    pub(crate) pushers: WaitList,
    gauge: ItemGauge<T>,
}

impl<T> Queue<T> {
    /// Makes a queue that always has room.
    ///
    /// ```
    /// let queue = holdfast::containers::Queue::unbounded();
    /// (0..1000).for_each(|number| queue.push(number).unwrap());
    /// assert_eq!((queue.len(), queue.max()), (1000, None));
    /// ```
    pub fn unbounded() -> Self {
        Self::new(Store::in_order(), None)
    }

    /// Makes a queue that holds at most `max` items.
    ///
    /// # Panics
    ///
    /// If `max` is zero.
    pub fn bounded(max: usize) -> Self {
        Self::new(Store::in_order(), Some(max))
    }

    fn new(store: Store<T>, max: Option<usize>) -> Self {
        Self {
            is_ranked: matches!(store, Store::Ranked(_)),
            state: GuardCell::new(State::new(store, max)),
            poppers: WaitList::default(),
            pushers: WaitList::default(),
            gauge: ItemGauge::new(),
        }
    }

    /// Pushes without waiting.
    #[inline]
    pub fn try_push(&self, item: T) -> Result<(), PushError<T>> {
        // Asking for the length costs as much as a push, so small items count only when a ring is added.
        if let Some(bytes) = self.gauge.weigh(&item)
            && (bytes >= LARGE_ITEM || self.is_ranked)
        {
            self.gauge.raise(bytes, self.len() + 1);
        }
        self.offer(item).map_err(Rejection::unfiltered)
    }

    /// As [`try_push`](Self::try_push), for an item that a filter may say no to.
    #[inline]
    pub(crate) fn offer(&self, item: T) -> Result<(), Rejection<T>> {
        match self.state.shared(|state| state.push(item))? {
            // The ring's compare-and-swap is what a popper's attempt would see. The other stores
            // have a lock instead, which orders our push and that attempt by itself.
            None => self.poppers.notify_after_rmw(1),
            Some(item) => self.grow_and_push(item)?,
        }
        Ok(())
    }

    #[cold]
    fn grow_and_push(&self, item: T) -> Result<(), Rejection<T>> {
        self.gauge.add(&item, || self.len());
        let left_over = self.state.exclusive(|state| {
            state.store.grow();
            state.push(item)
        })?;
        assert!(left_over.is_none(), "the last ring has room");
        self.poppers.notify(1);
        Ok(())
    }

    /// Pushes, waiting for room. It fails only if the queue is closed.
    pub fn push(&self, item: T) -> Result<(), PushError<T>> {
        self.push_until(item, Deadline::Never)
    }

    /// Pushes, waiting up to `timeout` for room.
    pub fn push_timeout(&self, item: T, timeout: Duration) -> Result<(), PushError<T>> {
        self.push_until(item, Deadline::after(timeout))
    }

    pub(crate) fn push_until(&self, item: T, deadline: Deadline) -> Result<(), PushError<T>> {
        let mut pending = Some(item);
        let done = wait::block(&[&self.pushers], deadline, || {
            match self.try_push(pending.take()?) {
                Err(PushError::Full(item)) => pending = Some(item),
                done => return Some(done),
            }
            None
        });
        done.unwrap_or_else(|| {
            Err(PushError::Full(
                pending.expect("kept while there is no room"),
            ))
        })
    }

    /// Pops without waiting.
    #[inline]
    pub fn try_pop(&self) -> Result<T, PopError> {
        self.try_pop_as(|item| item)
    }

    /// Pops without waiting, and gives the item to `convert` while still inside the guard.
    #[inline]
    pub(crate) fn try_pop_as<R>(&self, convert: impl Fn(T) -> R) -> Result<R, PopError> {
        let (item, bounded) = self.take(|state| {
            let item = state.pop()?;
            state.release(1);
            Some((convert(item), state.bound.is_some()))
        })?;
        if bounded {
            self.pushers.notify_after_rmw(1);
        }
        Ok(item)
    }

    /// Runs `take` as a consumer, and again as the marker if the first ring wasn't the whole story.
    #[inline]
    fn take<R>(&self, mut take: impl FnMut(&State<T>) -> Option<R>) -> Result<R, PopError> {
        let taken = self
            .state
            .shared(|state| take(state).ok_or_else(|| state.closed || state.store.may_have_more()));
        match taken {
            Ok(taken) => Ok(taken),
            Err(false) => Err(PopError::Empty),
            Err(true) => self.advance_and_take(take),
        }
    }

    #[cold]
    fn advance_and_take<R>(
        &self,
        take: impl FnOnce(&State<T>) -> Option<R>,
    ) -> Result<R, PopError> {
        self.state.exclusive(|state| {
            state.store.advance();
            // An in-flight item may yet come back, so until it is claimed the queue isn't drained.
            take(state).ok_or_else(|| match state.closed && state.len() == 0 {
                true => PopError::Closed,
                false => PopError::Empty,
            })
        })
    }

    /// Pops, waiting for an item. Returns `None` once the queue is closed and drained.
    pub fn pop(&self) -> Option<T> {
        self.pop_until(Deadline::Never).ok()
    }

    /// Pops, waiting up to `timeout` for an item.
    pub fn pop_timeout(&self, timeout: Duration) -> Result<T, PopError> {
        self.pop_until(Deadline::after(timeout))
    }

    fn pop_until(&self, deadline: Deadline) -> Result<T, PopError> {
        self.pop_with(deadline, || self.try_pop())
    }

    /// Waits until `try_pop`, which wraps this queue's own, has an answer other than `Empty`.
    #[inline]
    pub(crate) fn pop_with<R>(
        &self,
        deadline: Deadline,
        try_pop: impl Fn() -> Result<R, PopError>,
    ) -> Result<R, PopError> {
        if deadline == Deadline::Now {
            return try_pop();
        }
        loop {
            let due = self.next_due();
            // `Some(None)`: something sooner has been pushed.
            let attempt = || {
                settled(try_pop())
                    .map(Some)
                    .or_else(|| (self.next_due() < due).then_some(None))
            };
            match wait::block(&[&self.poppers], deadline.min(due), attempt).flatten() {
                Some(done) => return done,
                None if deadline.has_passed() => return Err(PopError::Empty),
                None => {}
            }
        }
    }

    /// Refuses all later pushes and wakes every waiter. The items already in can still be popped.
    pub fn close(&self) {
        self.state.exclusive(|state| state.closed = true);
        self.notify_all();
    }

    /// Whether [`close`](Self::close) has been called.
    pub fn is_closed(&self) -> bool {
        self.state.shared(|state| state.closed)
    }

    /// How many items there are.
    pub fn len(&self) -> usize {
        self.state.shared(State::len)
    }

    /// Whether there are no items.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The bound, if there is one.
    pub fn max(&self) -> Option<usize> {
        self.state.shared(State::max)
    }

    /// Sets the bound. Items beyond a lower bound stay.
    ///
    /// # Panics
    ///
    /// If `max` is zero.
    pub fn set_max(&self, max: usize) {
        self.state.exclusive(|state| state.set_max(Some(max)));
        self.pushers.notify_all();
    }

    /// Drops every item.
    pub fn clear(&self) {
        // Dropped last, outside the guard: an item's destructor may use the queue.
        let _items = self.state.exclusive(|state| {
            let items = (state.store.take(), state.with_slots(|slots| slots.take()));
            state.set_max(state.max());
            items
        });
        self.notify_all();
    }

    /// How many callers are waiting to push or to pop.
    ///
    /// ```
    /// let queue = holdfast::containers::Queue::unbounded();
    /// std::thread::scope(|scope| {
    ///     let popper = scope.spawn(|| queue.pop());
    ///     while queue.num_waiting() == 0 {
    ///         std::thread::yield_now();
    ///     }
    ///     queue.push("job").unwrap();
    ///     assert_eq!(popper.join().unwrap(), Some("job"));
    /// });
    /// ```
    pub fn num_waiting(&self) -> usize {
        self.poppers.waiting() + self.pushers.waiting()
    }

    /// Visits every item, in order, as the guard's marker: no push or pop runs meanwhile.
    ///
    /// `visit` must be quick, and must not use this queue.
    pub fn for_each(&self, mut visit: impl FnMut(&T)) {
        self.state.exclusive(|state| {
            let (slots, store) = state.parts();
            slots.items().for_each(&mut visit);
            store.for_each(visit);
        });
    }

    fn notify_all(&self) {
        self.poppers.notify_all();
        self.pushers.notify_all();
    }
}

/// `None` if it is worth waiting for a better result.
pub(crate) fn settled<R>(popped: Result<R, PopError>) -> Option<Result<R, PopError>> {
    (!matches!(popped, Err(PopError::Empty))).then_some(popped)
}

impl<T> Default for Queue<T> {
    fn default() -> Self {
        Self::unbounded()
    }
}

impl<T> fmt::Debug for Queue<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Queue")
            .field("len", &self.len())
            .field("max", &self.max())
            .field("closed", &self.is_closed())
            .finish()
    }
}
