//! The threads that have each locked a hidden Mutex, which Ruby unlocks when the thread ends.
//!
//! A `P` keeps one such Mutex alive. How to read it depends on the Ruby, so callers bring that.

use std::{collections::BTreeMap, ops::RangeBounds};

use rb_sys::VALUE;

use super::registry;
use crate::guard::Lock;

/// Locked before the registry, never after.
pub(super) struct ExitSentinels<P>(Lock<State<P>>);

struct State<P> {
    by_thread: BTreeMap<VALUE, P>,
    /// The length at which to look for stopped ones, which nothing may have announced.
    sweep_at: usize,
}

impl<P> ExitSentinels<P> {
    pub(super) const fn new() -> Self {
        Self(Lock::new(State {
            by_thread: BTreeMap::new(),
            sweep_at: 0,
        }))
    }

    /// Whether `thread` has a sentinel, and it hasn't stopped.
    pub(super) fn is_running(&self, thread: VALUE, has_stopped: impl Fn(&P) -> bool) -> bool {
        (self.0).with(|all| (all.by_thread.get(&thread)).is_some_and(|it| !has_stopped(it)))
    }

    pub(super) fn add(&self, thread: VALUE, sentinel: P, has_stopped: impl Fn(&P) -> bool) {
        let is_due = self.0.with(|all| {
            all.by_thread.insert(thread, sentinel);
            all.by_thread.len() >= all.sweep_at
        });
        if is_due {
            self.reap(.., has_stopped);
            self.0.with(|all| all.sweep_at = 2 * all.by_thread.len());
        }
    }

    /// Tells the registry of those among `threads` that have ended.
    pub(super) fn reap(&self, threads: impl RangeBounds<VALUE>, has_stopped: impl Fn(&P) -> bool) {
        let ended: Vec<_> = self.0.with(|State { by_thread, .. }| {
            let stopped = by_thread.range(threads).filter(|(_, it)| has_stopped(it));
            let stopped: Vec<_> = stopped.map(|(&thread, _)| thread).collect();
            // Inside the lock, or a new thread at this address could lose its owners.
            let end = |thread| (by_thread.remove(&thread), registry::end_thread(thread));
            stopped.into_iter().map(end).collect()
        });
        (ended.into_iter()).for_each(|(_sentinel, departure)| departure.announce());
    }
}
