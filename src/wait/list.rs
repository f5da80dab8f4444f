//! The waiters for one condition.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::*},
    task::Waker,
};

use crate::{
    fork,
    guard::Lock,
    primitives::{AtomicPtr, AtomicUsize, fence, fence_after_rmw},
};

/// What kind of caller sleeps. A notification goes to each kind that has a waiter.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sleeper {
    /// Acts on a notification promptly.
    Thread,
    /// Runs when its scheduler, named by this number, gets to it. That may be never, which must
    /// not hold up threads or the fibers of other schedulers.
    Fiber(usize),
    /// A future. Its owner may keep it and never poll it again, so a notification goes to them all.
    Task,
}

/// A waiter's place on a list: its kind, then its order of arrival.
pub(super) type Place = (Sleeper, u64);

/// A handle to a list. Waiters keep one, since an abandoned fiber can outlive the container.
///
/// It is null, or owns a count of an `Arc`. That is made for the first waiter or clone, so a container
/// that nobody waits on pays one word, and from then on the pointer never changes.
#[derive(Default)]
pub(crate) struct WaitList(AtomicPtr<Shared>);

impl Clone for WaitList {
    fn clone(&self) -> Self {
        let shared = self.get_or_make();
        // SAFETY: it is from `Arc::into_raw`, and `self` has a count.
        unsafe { Arc::increment_strong_count(shared) };
        Self(AtomicPtr::new(shared))
    }
}

impl Drop for WaitList {
    #[inline]
    fn drop(&mut self) {
        // Relaxed: whoever may drop the handle is ordered after every use of it.
        let shared = self.0.load(Relaxed);
        if !shared.is_null() {
            // SAFETY: it is from `Arc::into_raw`, and this is our count.
            drop(unsafe { Arc::from_raw(shared) });
        }
    }
}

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
    pub(crate) fn id(&self) -> usize {
        self.get_or_make().addr()
    }

    /// How many callers are waiting.
    pub(crate) fn waiting(&self) -> usize {
        self.get().map_or(0, |_| self.with(|state| state.waiting))
    }

    #[inline]
    fn notify_fenced(&self, count: usize) {
        // Relaxed: the caller's fence orders both loads, and the lock publishes the wakers.
        if self
            .get()
            .is_some_and(|shared| shared.enlisted.load(Relaxed) != 0)
        {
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
                let is_same_kind = place.0 == from.0 && place.0 != Sleeper::Task;
                taken = if is_same_kind { taken } else { 0 };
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

    #[inline]
    fn get(&self) -> Option<&Shared> {
        // SAFETY: `self` has a count. Acquire: see it as its maker left it.
        unsafe { self.0.load(Acquire).as_ref() }
    }

    fn get_or_make(&self) -> *mut Shared {
        // Acquire and Release, here and below: as in `get`.
        let known = self.0.load(Acquire);
        if !known.is_null() {
            return known;
        }
        let made = Arc::into_raw(Arc::<Shared>::default()).cast_mut();
        let race = self.0.compare_exchange(known, made, AcqRel, Acquire);
        race.map(|_| made).unwrap_or_else(|winner| {
            drop(Self(AtomicPtr::new(made)));
            winner
        })
    }

    fn with<R>(&self, work: impl FnOnce(&mut State) -> R) -> R {
        // SAFETY: `self` has a count.
        let shared = unsafe { &*self.get_or_make() };
        shared.state.with(|state| {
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
            shared.enlisted.store(state.wakers.len(), Relaxed);
            result
        })
    }
}
