//! [`GcGuard`]: many consumers at once, or one marker alone.

mod cell;
mod lock;
#[cfg(all(test, loom))]
mod models;
pub(crate) mod reader_slot;

use std::sync::atomic::Ordering::*;

pub(crate) use cell::GuardCell;
pub(crate) use lock::Lock;
use reader_slot::ReaderSlot;
pub(crate) use reader_slot::{is_inside, on_leaving, unforked};

use crate::primitives::{AtomicUsize, fence_after_rmw, wait_while};

/// A marker is inside, or is waiting for the consumers to leave.
const LOCKED: usize = 1;
/// Nobody has entered since [`GcGuard::watch`].
const WATCHED: usize = 2;
/// The marker has waited long, and lets consumers in for a while. Implies `LOCKED`.
const YIELDING: usize = 4;

/// Lets a garbage collector's mark callback read a structure that other threads are changing.
///
/// Every operation on the structure runs as a *consumer*, and any number run at once. The mark
/// callback runs as the *marker*: it keeps new consumers out and waits for those inside to leave.
///
/// Others spin while they wait, so keep both closures short. They must not sleep, fork or call Ruby.
/// A panic releases the guard. They run on the calling thread, and are `Send` only so that magnus's
/// `Ruby` and its values can't get in.
///
/// A consumer may enter any guard as a consumer, this one included. A marker that is still waiting
/// delays other consumers but never stops them for good. A signal handler must not enter a guard.
///
/// ```
/// use crossbeam_queue::ArrayQueue;
/// use holdfast::GcGuard;
///
/// let (guard, ring) = (GcGuard::new(), ArrayQueue::new(8));
/// std::thread::scope(|scope| {
///     scope.spawn(|| guard.acquire_as_consumer(|| [ring.push(1), ring.push(2)]));
///     let seen = guard.acquire_as_gc(|| ring.len());
///     assert!(seen == 0 || seen == 2, "never half of a consumer's work");
/// });
/// ```
#[derive(Debug, Default)]
pub struct GcGuard {
    /// `LOCKED`, `WATCHED` and `YIELDING`. The consumer counter is striped over the [`reader_slot`]s, so consumers
    /// only read this word.
    state: AtomicUsize,
}

impl GcGuard {
    /// Makes a guard with nobody inside.
    pub fn new() -> Self {
        Self::default()
    }

    /// Runs `consume` while no marker is inside.
    ///
    /// # Panics
    ///
    /// If this thread is the guard's marker.
    #[inline]
    pub fn acquire_as_consumer<R>(&self, consume: impl FnOnce() -> R + Send) -> R {
        self.consume(consume)
    }

    /// Runs `mark` alone: no consumer and no other marker is inside.
    ///
    /// # Panics
    ///
    /// If this thread is inside the guard already.
    pub fn acquire_as_gc<R>(&self, mark: impl FnOnce() -> R + Send) -> R {
        self.mark(mark)
    }

    #[inline(always)]
    pub(crate) fn consume<R>(&self, consume: impl FnOnce() -> R) -> R {
        // Count first: a marker that locks after this line waits for us, and we see one that
        // locked before it.
        let slot = ReaderSlot::take(self.inside());
        // Acquire: see what the last marker wrote.
        if self.state.load(Acquire) != 0 {
            self.wait_for_marker(&slot);
        }
        consume()
    }

    pub(crate) fn mark<R>(&self, mark: impl FnOnce() -> R) -> R {
        let slot = ReaderSlot::take(self.marking());
        if (slot.outer_labels()).any(|it| it == self.inside() || it == self.marking()) {
            refuse_reentry();
        }
        // Those whom the last marker held back go first, or a busy marker would starve them.
        reader_slot::wait_until_none(self.held_back());
        wait_while(|| !self.try_lock());
        let _unlock = Unlock(&self.state);
        if !reader_slot::none_has(self.inside()) {
            self.wait_for_consumers();
        }
        mark()
    }

    /// Runs `mark` as the marker if nobody is inside. It never waits.
    pub(crate) fn try_mark<R>(&self, mark: impl FnOnce() -> R) -> Option<R> {
        let _slot = ReaderSlot::take(self.marking());
        let _unlock = self.try_lock().then(|| Unlock(&self.state))?;
        reader_slot::none_has(self.inside()).then(mark)
    }

    #[inline]
    fn try_lock(&self) -> bool {
        // Acquire on success: see what the last marker wrote. The first load is only a hint.
        let state = self.state.load(Relaxed);
        let is_ours = state & LOCKED == 0
            && (self.state.compare_exchange(state, LOCKED, SeqCst, Relaxed)).is_ok();
        if is_ours {
            // Lock first, then count: pairs with the fence that follows taking a slot.
            fence_after_rmw();
        }
        is_ours
    }

    #[cold]
    fn wait_for_consumers(&self) {
        let let_in = |is_open: bool| {
            if !is_open {
                reader_slot::wait_until_none(self.held_back());
            }
            // SeqCst and the fence: as in `try_lock`. It also passes on what the last marker wrote.
            (self.state).swap(if is_open { LOCKED | YIELDING } else { LOCKED }, SeqCst);
            fence_after_rmw();
        };
        reader_slot::drain(|label| label == self.inside(), let_in);
    }

    /// Starts watching for entries. Only the marker may call it.
    pub(crate) fn watch(&self) {
        // Relaxed: the marker's unlock publishes it.
        self.state.fetch_or(WATCHED, Relaxed);
    }

    /// Whether nobody has entered since the marker that called [`watch`](Self::watch) left.
    pub(crate) fn is_undisturbed(&self) -> bool {
        // SeqCst: whoever enters clears the bit, also with SeqCst, before touching anything.
        self.state.load(SeqCst) == WATCHED
    }

    #[cold]
    fn wait_for_marker(&self, slot: &ReaderSlot) {
        for label in slot.outer_labels() {
            if label == self.marking() {
                refuse_reentry();
            } else if label == self.inside() {
                // No marker gets in until that slot is given up.
                return;
            }
        }
        let keeps_out = |state| state & (LOCKED | YIELDING) == LOCKED;
        loop {
            // Acquire: as on the fast path.
            match self.state.load(Acquire) {
                // SeqCst: see `is_undisturbed`. Either outcome is read again above.
                WATCHED => _ = self.state.compare_exchange(WATCHED, 0, SeqCst, Relaxed),
                state if keeps_out(state) => {
                    slot.relabel(self.held_back());
                    // Relaxed: a hint, confirmed above once we count again.
                    wait_while(|| keeps_out(self.state.load(Relaxed)));
                    slot.relabel(self.inside());
                }
                _ => return,
            }
        }
    }

    /// The label on a consumer's slot. The guard can't move while a consumer borrows it.
    #[inline]
    fn inside(&self) -> usize {
        std::ptr::from_ref(self).addr()
    }

    /// The label on the slot of a consumer that has backed out. No guard's address has its low bits set.
    fn held_back(&self) -> usize {
        self.inside() | 1
    }

    /// The label on a marker's slot.
    fn marking(&self) -> usize {
        self.inside() | 2
    }
}

struct Unlock<'guard>(&'guard AtomicUsize);

impl Drop for Unlock<'_> {
    #[inline]
    fn drop(&mut self) {
        // Nobody else changes a locked word, so Relaxed and a plain store will do.
        // Release: whoever enters next sees what the marker wrote.
        self.0.store(self.0.load(Relaxed) & !LOCKED, Release);
    }
}

#[cold]
fn refuse_reentry() -> ! {
    panic!(
        "this thread would wait for itself: it used a container or GcGuard from inside a call on the \
         same one, and one of the two calls needs it alone; make the inner call after the outer returns"
    );
}
