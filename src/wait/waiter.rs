//! One caller's wait: enlist, attempt, sleep, and pass on a notification that it didn't use.

use std::{sync::atomic::Ordering::SeqCst, task::Waker};

use smallvec::SmallVec;

use super::{
    Deadline, WaitList,
    list::{Place, Sleeper},
};
use crate::{fork, primitives::fence};

/// A caller that waits on one or more lists. It is counted on them until dropped.
pub(crate) struct Waiter {
    entries: SmallVec<[Entry; 1]>,
    generation: u64,
}

struct Entry {
    list: WaitList,
    place: Option<Place>,
    /// This list notified us, and no attempt since has shown that the cause is gone.
    owed: bool,
}

impl Waiter {
    pub(crate) fn new(lists: &[&WaitList]) -> Self {
        let entries = lists.iter().map(|&list| {
            list.count_in();
            Entry {
                list: list.clone(),
                place: None,
                owed: false,
            }
        });
        Self {
            entries: entries.collect(),
            generation: fork::generation(),
        }
    }

    /// Alternates `attempt` and `sleep` until an attempt succeeds, the deadline passes or `sleep`
    /// returns false. `sleep` must return once `waker` has been woken, even before it began.
    pub(crate) fn run<R>(
        &mut self,
        sleeper: Sleeper,
        waker: &Waker,
        deadline: Deadline,
        mut attempt: impl FnMut() -> Option<R>,
        mut sleep: impl FnMut() -> bool,
    ) -> Option<R> {
        let done = loop {
            self.enlist(sleeper, waker);
            if let Some(done) = attempt() {
                break Some(done);
            }
            if !sleep() {
                break None;
            }
            let done = self.attempt_after_sleep(&mut attempt);
            if done.is_some() || deadline.has_passed() {
                break done;
            }
        };
        self.leave();
        done
    }

    /// One turn of [`run`](Self::run), for a future. After `None`, the next change wakes `waker`.
    ///
    /// Only an attempt moves anything, so dropping the waiter between two polls loses nothing.
    pub(crate) fn poll<R>(
        &mut self,
        waker: &Waker,
        mut attempt: impl FnMut() -> Option<R>,
    ) -> Option<R> {
        let done = self.attempt_after_sleep(&mut attempt).or_else(|| {
            self.enlist(Sleeper::Task, waker);
            attempt()
        });
        done.inspect(|_| self.leave())
    }

    fn enlist(&mut self, sleeper: Sleeper, waker: &Waker) {
        for entry in &mut self.entries {
            entry.place = Some(entry.list.enlist(sleeper, waker));
        }
        // Pairs with the fence in `WaitList::notify`.
        fence(SeqCst);
    }

    /// The attempt that uses up a notification.
    fn attempt_after_sleep<R>(&mut self, attempt: impl FnOnce() -> Option<R>) -> Option<R> {
        self.delist();
        let done = attempt();
        // With several lists, success may have used up another list's change.
        if done.is_none() || self.entries.len() == 1 {
            self.entries.iter_mut().for_each(|entry| entry.owed = false);
        }
        done
    }

    fn delist(&mut self) {
        for entry in &mut self.entries {
            if let Some(place) = entry.place.take() {
                // What woke a task woke every other, and a waiter of each other kind: it has nothing to pass on.
                entry.owed |= !entry.list.delist(place) && place.0 != Sleeper::Task;
            }
        }
    }

    /// Gives each unused notification to the next waiter, who would otherwise sleep through it.
    fn leave(&mut self) {
        self.delist();
        for entry in &mut self.entries {
            if std::mem::take(&mut entry.owed) {
                entry.list.notify(1);
            }
        }
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.leave();
        // A child's lists start from zero.
        if self.generation == fork::generation() {
            self.entries.iter().for_each(|entry| entry.list.count_out());
        }
    }
}
