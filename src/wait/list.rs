//! The waiters for one condition.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::*},
    task::Waker,
};

use crate::{
    fork,
    guard::Lock,
    primitives::{AtomicUsize, fence, fence_after_rmw},
};

/// What kind of caller sleeps. A notification goes to each kind that has a waiter.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sleeper {
    /// Acts on a notification promptly.
    Thread,
    /// Runs when its scheduler, named by this number, gets to it. That may be never, which must
    /// not hold up threads or the fibers of other schedulers.
    #[cfg_attr(not(feature = "ruby"), allow(dead_code))]
    Fiber(usize),
    /// A future, which its owner may keep without ever polling it again.
    #[cfg_attr(not(feature = "ruby"), allow(dead_code))]
    Task,
}

/// A waiter's place on a list: its kind, then its order of arrival.
pub(super) type Place = (Sleeper, u64);

/// A handle to a list. Waiters keep one, since an abandoned fiber can outlive the container.
#[derive(Clone, Default)]
pub(crate) struct WaitList(Arc<Shared>);

#[derive(Default)]
struct Shared {
    /// How many wakers `state` has, so that a notifier can skip the lock.
    enlisted: AtomicUsize,
    state: Lock<State>,
}

#[derive(Default)]
struct State {
    wakers: BTreeMap<Place, Waker>,
    next_place: u64,
    /// Waiters, whether enlisted or between two sleeps.
    waiting: usize,
    /// The fork generation that `wakers` and `waiting` belong to.
    generation: u64,
}

impl WaitList {
    /// Wakes up to `count` waiters, longest waiting first. Call it after making the change.
    pub(crate) fn notify(&self, count: usize) {
        // Pairs with the fence after enlisting: we see the waiter, or its attempt sees the change.
        fence(SeqCst);
        self.notify_fenced(count);
    }

    /// A cheaper [`notify`](Self::notify), for a change made by a read-modify-write.
    #[inline]
    pub(crate) fn notify_after_rmw(&self, count: usize) {
        fence_after_rmw();
        self.notify_fenced(count);
    }

    pub(crate) fn notify_all(&self) {
        self.notify(usize::MAX);
    }

    /// The same for every handle to this list, and for no other list while one is kept.
    #[cfg_attr(not(feature = "ruby"), allow(dead_code))]
    pub(crate) fn id(&self) -> usize {
        Arc::as_ptr(&self.0).addr()
    }

    /// How many callers are waiting.
    pub(crate) fn waiting(&self) -> usize {
        self.with(|state| state.waiting)
    }

    #[inline]
    fn notify_fenced(&self, count: usize) {
        // Relaxed: the caller's fence orders it, and the lock publishes the wakers.
        if self.0.enlisted.load(Relaxed) != 0 {
            self.wake(count);
        }
    }

    #[cold]
    fn wake(&self, count: usize) {
        let mut woken = smallvec::SmallVec::<[Waker; 2]>::new();
        self.with(|state| {
            let mut from = (Sleeper::Thread, 0);
            let mut taken = 0;
            while let Some((&place, _)) = state.wakers.range(from..).next() {
                taken = if place.0 == from.0 { taken } else { 0 };
                from = (place.0, if taken < count { place.1 } else { u64::MAX });
                if taken < count {
                    woken.extend(state.wakers.remove(&place));
                    taken += 1;
                }
            }
        });
        // Outside the lock: each is a system call.
        woken.into_iter().for_each(Waker::wake);
    }

    pub(super) fn count_in(&self) {
        self.with(|state| state.waiting += 1);
    }

    pub(super) fn count_out(&self) {
        self.with(|state| state.waiting -= 1);
    }

    pub(super) fn enlist(&self, sleeper: Sleeper, waker: &Waker) -> Place {
        self.with(|state| {
            state.next_place += 1;
            let place = (sleeper, state.next_place);
            state.wakers.insert(place, waker.clone());
            place
        })
    }

    /// Returns false if a notification took the waiter off the list first.
    pub(super) fn delist(&self, place: Place) -> bool {
        self.with(|state| state.wakers.remove(&place)).is_some()
    }

    fn with<R>(&self, work: impl FnOnce(&mut State) -> R) -> R {
        self.0.state.with(|state| {
            if state.generation != fork::generation() {
                // Those waiters are in the parent process.
                let next_place = state.next_place;
                *state = State {
                    next_place,
                    generation: fork::generation(),
                    ..State::default()
                };
            }
            let result = work(state);
            // Relaxed: see `notify_fenced`.
            self.0.enlisted.store(state.wakers.len(), Relaxed);
            result
        })
    }
}
