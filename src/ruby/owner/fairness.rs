//! Waiting one's turn at a Monitor, a Semaphore, a Pool or a map's key.
//!
//! A waiter takes its turn only with the GVL. Taken without, it would be held while the waiter
//! queues for the GVL, and from then on the threads would pass it round with a switch each time.
//!
//! So whoever is running goes first, which is fast, and would let a loop starve a sleeper. A waiter
//! that has been passed over for long says so, and newcomers then pause for it.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use magnus::{Error, Ruby};

use super::Owner;
use crate::{
    containers::holder::Holder,
    ruby::wait::{Gvl, check_interrupts, is_interrupted, wait},
    wait::{Deadline, WaitList},
};

/// How long a waiter lets others go first.
pub(crate) const PATIENCE: Duration = Duration::from_millis(10);
/// Time for a sleeper to wake. It is all that one who never comes can cost.
const PAUSE: Duration = Duration::from_millis(1);

const NOTHING: u64 = 0;
/// What a waiter wants where there is only one thing to wait for.
const ONLY_THING: u64 = 1;

#[derive(Default)]
pub(crate) struct Fairness {
    /// What a starving waiter wants, as an odd number. Relaxed: only fairness depends on it.
    wanted: AtomicU64,
}

/// One caller's request.
pub(crate) struct Request<'request, Ready, Take> {
    pub(crate) waiters: &'request WaitList,
    /// The caller, if what it wants is held by owners.
    pub(crate) owner: Option<Owner>,
    /// Whether `take` would succeed now. It runs without the GVL.
    pub(crate) is_ready: Ready,
    /// Runs with the GVL, and passes no safepoint.
    pub(crate) take: Take,
}

impl Fairness {
    /// Whether a newcomer may help itself without calling [`wait`](Self::wait).
    #[inline]
    pub(crate) fn is_open(&self) -> bool {
        !self.is_reserved(ONLY_THING)
    }

    /// Has the next newcomer who wants `thing`, such as a key's hash, pause for a starving waiter.
    pub(crate) fn reserve(&self, thing: u64) {
        self.wanted.store(thing | 1, Relaxed);
    }

    /// Whether a newcomer who wants `thing` must [`give_way`](Self::give_way) first.
    #[inline]
    pub(crate) fn is_reserved(&self, thing: u64) -> bool {
        self.wanted.load(Relaxed) == thing | 1
    }

    /// Pauses, unless the caller has no time to, and ends the reservation.
    #[cold]
    pub(crate) fn give_way(&self, ruby: &Ruby, deadline: Deadline) -> Result<(), Error> {
        if !deadline.has_passed() {
            let until = deadline.min(Deadline::after(PAUSE));
            wait(ruby, &[], until, &mut (), |(), _| None::<()>)?;
            self.wanted.store(NOTHING, Relaxed);
        }
        Ok(())
    }

    /// Waits until `request.take` succeeds, after which nothing is raised, or the deadline passes.
    pub(crate) fn wait<R: Send>(
        &self,
        ruby: &Ruby,
        deadline: Deadline,
        request: Request<'_, impl Fn() -> bool + Sync, impl Fn() -> Option<R> + Sync>,
    ) -> Result<Option<R>, Error> {
        if !self.is_open() {
            self.give_way(ruby, deadline)?;
        }
        let patience = Deadline::after(PATIENCE);
        let attempt = |(): &mut (), gvl| {
            let outcome = match gvl {
                Gvl::Held => (request.take)().map(Some),
                Gvl::Released => (request.is_ready)().then_some(None),
            };
            if outcome.is_none() && patience.has_passed() {
                self.reserve(ONLY_THING);
            }
            outcome
        };
        let taken = loop {
            if let Some(taken) = (request.take)() {
                break Some(taken);
            }
            let outcome = match request.owner {
                Some(_) => Owner::wait(ruby, request.waiters, deadline, &mut (), attempt)?,
                None => wait(ruby, &[request.waiters], deadline, &mut (), attempt)?,
            };
            match outcome {
                None => break None,
                Some(Some(taken)) => break Some(taken),
                Some(None) if is_interrupted(ruby) => {
                    // The interrupt may end this thread, so the wake-up goes to another as well.
                    request.waiters.notify(1);
                    check_interrupts()?;
                }
                Some(None) => {}
            }
        };
        if patience.has_passed() {
            self.wanted.store(NOTHING, Relaxed);
        }
        if let (Some(owner), Some(_)) = (request.owner, &taken) {
            // Other waiters may sleep on, never having seen us in their way.
            owner.watch(request.waiters);
        }
        Ok(taken)
    }
}
