//! One outcome, set once, that any number of callers read and wait for.

use std::sync::atomic::Ordering::{Acquire, Release};

use crate::{fork, guard::Lock, primitives::AtomicBool, wait::WaitList};

pub(crate) struct Future<T> {
    /// Set once. It is behind a lock so that a marker may look, and a reader take a part of it.
    outcome: Lock<Option<T>>,
    /// Stored with Release inside the lock and loaded with Acquire: true shows what the resolver
    /// did before. It spares a waiter's attempts the lock.
    is_set: AtomicBool,
    /// Whether native code has had a handle, so that the outcome must be translated. Relaxed: it is set
    /// before the outcome's lock is taken to translate what is there, and read under that lock.
    /// It is here, where it takes no room of its own.
    pub(crate) is_lent: AtomicBool,
    /// The fork generation in which alone it can be resolved, or [`ANY_PROCESS`].
    generation: u32,
    pub(crate) waiters: WaitList,
}

const ANY_PROCESS: u32 = u32::MAX;

impl<T> Future<T> {
    pub(crate) fn new() -> Self {
        Self::within(ANY_PROCESS)
    }

    /// Makes one that a forked child finds [orphaned](Self::is_orphaned) if it was still pending.
    pub(crate) fn for_this_process() -> Self {
        Self::within(fork::generation() as u32)
    }

    fn within(generation: u32) -> Self {
        Self {
            outcome: Lock::from(None),
            is_set: AtomicBool::new(false),
            is_lent: AtomicBool::new(false),
            generation,
            waiters: WaitList::default(),
        }
    }

    /// Sets the outcome and wakes every waiter, or hands it back if it comes too late.
    pub(crate) fn resolve(&self, outcome: T) -> Result<(), T> {
        self.resolve_if(outcome, |_| true)
    }

    /// The same, and it hands the outcome back too unless it `fits`, which runs under the [`Lock`].
    #[inline]
    pub(crate) fn resolve_if(&self, outcome: T, fits: impl FnOnce(&T) -> bool) -> Result<(), T> {
        self.outcome.with(|slot| {
            if slot.is_some() || self.is_orphaned() || !fits(&outcome) {
                return Err(outcome);
            }
            *slot = Some(outcome);
            self.is_set.store(true, Release);
            Ok(())
        })?;
        self.waiters.notify_all();
        Ok(())
    }

    /// Whether it has an outcome, or never will.
    #[inline]
    pub(crate) fn is_resolved(&self) -> bool {
        self.is_set.load(Acquire) || self.is_orphaned()
    }

    /// Whether a fork has left behind whoever was to resolve it. It may have an outcome from before.
    #[inline]
    fn is_orphaned(&self) -> bool {
        self.generation != ANY_PROCESS && self.generation != fork::generation() as u32
    }

    /// Shows `look` the outcome, if there is one, under the rules of a [`Lock`].
    #[inline]
    pub(crate) fn with_outcome<R>(&self, look: impl FnOnce(&mut T) -> R) -> Option<R> {
        self.outcome.with(|slot| slot.as_mut().map(look))
    }
}

#[cfg(all(test, loom))]
mod models {
    use std::sync::Arc;

    use loom::cell::UnsafeCell;

    use super::*;
    use crate::{
        models::{model, spawn},
        wait::{Deadline, block},
    };

    fn wait<T>(future: &Future<T>) {
        let is_resolved = || future.is_resolved().then_some(());
        block(&[&future.waiters], Deadline::Never, is_resolved);
    }

    #[test]
    fn loom_one_resolver_wins_and_the_waiter_gets_its_outcome() {
        model(2, || {
            let future = Arc::new(Future::new());
            let resolvers = [0, 1].map(|n| spawn(&future, move |it| it.resolve(n).is_ok()));
            wait(&future);
            let winner = future.with_outcome(|n| *n).unwrap();
            let won = resolvers.map(|it| it.join().unwrap());
            assert_eq!(won, [winner == 0, winner == 1]);
        });
    }

    #[test]
    fn loom_every_waiter_wakes_and_sees_what_the_resolver_did() {
        model(2, || {
            let shared = Arc::new((Future::new(), UnsafeCell::new(())));
            let waiters = [(); 2].map(|()| {
                spawn(&shared, |(future, cell)| {
                    wait(future);
                    cell.with(|_| ());
                })
            });
            shared.1.with_mut(|_| ());
            shared.0.resolve(()).unwrap();
            waiters.into_iter().for_each(|it| it.join().unwrap());
        });
    }
}
