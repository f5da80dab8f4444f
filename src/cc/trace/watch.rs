//! A lock's written-since-traced bit. Rust moves a `Cc` without touching its count, so this is the
//! only way for the collector to learn of a move.

use std::mem::needs_drop;
use std::ops::Deref;

use super::{Trace, Tracer};
use crate::cc::support::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::cc::support::atomic::{AtomicU8, AtomicU32, fence};
use crate::cc::support::constructor;
use crate::primitives::Backoff;

const WRITTEN: u8 = 0;
/// Not written since it was traced.
const QUIET: u8 = 1;
/// The same, but it holds other locks or containers, which have bits of their own.
const QUIET_WITH_INNER: u8 = 2;

pub(crate) struct Watch<Spare = ()> {
    /// Changed only under the lock. Relaxed is enough: a writer hides a reference from the collector
    /// only by a later drop or unlock, which carries this store with it.
    state: AtomicU8,
    /// Odd while the collector has the lock or is trying for it. Wide, so that it doesn't come round to
    /// the same number while a reader is descheduled.
    visits: AtomicU32,
    /// For the lock's own use. Up to two bytes here take no room.
    pub(crate) spare: Spare,
}

impl<Spare> Watch<Spare> {
    constructor! {
        pub(crate) fn new(spare: Spare) -> Self {
            Self { state: AtomicU8::new(WRITTEN), visits: AtomicU32::new(0), spare }
        }
    }

    /// Call after each acquisition of the lock that allows writing, before any write.
    #[inline]
    pub(crate) fn note_write(&self) {
        self.state.store(WRITTEN, Relaxed);
    }

    /// Traces what the lock holds. `try_lock` keeps writers out, and doesn't call `note_write`.
    #[inline]
    pub(crate) fn trace<G>(&self, tracer: &mut Tracer<'_>, try_lock: impl FnOnce() -> Option<G>)
    where
        G: Deref<Target: Trace>,
    {
        // With nothing to drop it owns no `Cc`.
        if !needs_drop::<G::Target>() {
            return;
        }
        let is_first = tracer.starts_watching();
        if !is_first {
            match self.state.load(Relaxed) {
                QUIET => return,
                QUIET_WITH_INNER => {}
                _ => return tracer.disturb(),
            }
        }

        let _visit = Visit::new(&self.visits);
        match try_lock() {
            Some(contents) if is_first => {
                let before = tracer.watches();
                tracer.visit::<G::Target>(&contents);
                let has_inner = tracer.watches() != before;
                (self.state).store(if has_inner { QUIET_WITH_INNER } else { QUIET }, Relaxed);
            }
            Some(contents) if self.state.load(Relaxed) != WRITTEN => {
                tracer.visit::<G::Target>(&contents);
            }
            _ => tracer.disturb(),
        }
    }

    /// Repeats `try_lock` until it succeeds, or fails for a reason other than the collector.
    pub(crate) fn past_collector<G>(&self, try_lock: impl Fn() -> Option<G>) -> Option<G> {
        let mut backoff = Backoff::short();
        loop {
            // A sequence lock's read: Acquire here, and the fence below, keep the attempt between the two.
            let before = self.visits.load(Acquire);
            if let Some(guard) = try_lock() {
                return Some(guard);
            }
            fence(Acquire);
            if before & 1 == 0 && self.visits.load(Relaxed) == before {
                return None;
            }
            backoff.wait();
        }
    }
}

/// Keeps `visits` odd while it lasts. Only the collector writes it, so no exchange is needed.
struct Visit<'watch>(&'watch AtomicU32);

impl<'watch> Visit<'watch> {
    #[inline]
    fn new(visits: &'watch AtomicU32) -> Self {
        visits.store(visits.load(Relaxed).wrapping_add(1), Relaxed);
        // Whoever finds the lock taken by us must also find the odd number.
        fence(Release);
        Self(visits)
    }
}

impl Drop for Visit<'_> {
    #[inline]
    fn drop(&mut self) {
        self.0.store(self.0.load(Relaxed).wrapping_add(1), Release);
    }
}

#[cfg(all(test, not(cc_loom)))]
mod tests {
    use std::cell::Cell;

    use super::*;

    #[test]
    fn an_attempt_is_repeated_however_many_visits_it_slept_through() {
        for visits in [1, 1 << 7, 1 << 15] {
            let (watch, is_free) = (Watch::new(()), Cell::new(false));
            let attempt = || {
                (0..visits).for_each(|_| drop(Visit::new(&watch.visits)));
                is_free.replace(true).then_some(())
            };
            assert!(watch.past_collector(attempt).is_some(), "{visits}");
        }
    }
}
