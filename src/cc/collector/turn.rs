//! The right to collect, which one thread has at a time.

use std::cell::{Cell, UnsafeCell};
use std::marker::PhantomData;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::{Duration, Instant};

use super::buffer::{self, Buffer};
use super::collection::{Collection, Phase, Scope};
use super::{cascade, fork, gate, newborn, pacing};
use crate::cc::support::per_thread;
use crate::primitives::Backoff;

/// The units of work in one of the collector's own steps: some tens of microseconds.
pub(super) const STEP: usize = 2048;

/// Acquire and Release on it hand `COLLECTION` from thread to thread.
static TAKEN: AtomicBool = AtomicBool::new(false);
/// The threads in `Turn::wait`. Relaxed: it only makes others stand back.
static WAITING: AtomicUsize = AtomicUsize::new(0);

struct Shared(UnsafeCell<Collection>);
// SAFETY: only the thread with the turn reaches it, and a collection may move between threads.
unsafe impl Sync for Shared {}
// SAFETY: it is the only collection.
static COLLECTION: Shared = Shared(UnsafeCell::new(unsafe { Collection::new() }));

// Relaxed: statistics.
pub(super) static COLLECTIONS: AtomicU64 = AtomicU64::new(0);
pub(super) static FREED: AtomicU64 = AtomicU64::new(0);
pub(super) static NANOSECONDS: AtomicU64 = AtomicU64::new(0);

per_thread! {
    static HAS_TURN: Cell<bool> = Cell::new(false);
}

/// Proof that this thread is the collector.
pub(super) struct Turn(PhantomData<*const ()>);

impl Turn {
    fn take() -> Option<Self> {
        fork::watch();
        if TAKEN.load(Relaxed) || TAKEN.swap(true, Acquire) {
            return None;
        }
        HAS_TURN.with(|it| it.set(true));
        Some(Self(PhantomData))
    }

    /// Takes the turn if nobody has it or waits for it.
    pub fn try_take() -> Option<Self> {
        (WAITING.load(Relaxed) == 0).then(Self::take)?
    }

    pub fn wait() -> Self {
        Self::wait_for(Duration::MAX).expect("the wait has no end")
    }

    pub fn wait_for(patience: Duration) -> Option<Self> {
        fork::watch();
        WAITING.fetch_add(1, Relaxed);
        let (began, mut backoff) = (Instant::now(), Backoff::long());
        loop {
            let turn = Self::take();
            if turn.is_some() || began.elapsed() > patience {
                WAITING.fetch_sub(1, Relaxed);
                return turn;
            }
            backoff.wait();
        }
    }

    fn collection(&mut self) -> &mut Collection {
        // SAFETY: there is one turn at a time, and we have borrowed it.
        unsafe { &mut *COLLECTION.0.get() }
    }

    pub fn is_collecting(&mut self) -> bool {
        self.collection().phase() != Phase::Idle
    }

    pub fn runs_destructors(&mut self) -> bool {
        self.collection().runs_destructors()
    }

    /// Starts a collection from every thread's candidates.
    pub fn start(&mut self) {
        newborn::clear();
        self.follow_up(Scope::AllThreads);
    }

    /// Starts a collection of what the last one exposed.
    pub fn follow_up(&mut self, scope: Scope) {
        let _step = fork::Step::begin(false);
        pacing::starting(scope);
        self.collection().start(scope);
    }

    /// Does up to `budget` units of the current phase, and returns how many.
    pub fn step(&mut self, budget: usize) -> usize {
        let collection = self.collection();
        if collection.phase() == Phase::Idle {
            return 0;
        }
        let _step = fork::Step::begin(collection.runs_destructors());
        let began = Instant::now();
        let done = collection.step(budget);
        NANOSECONDS.fetch_add(began.elapsed().as_nanos() as u64, Relaxed);
        pacing::worked(collection.earned(done));
        if collection.phase() == Phase::Idle {
            let outcome = collection.outcome();
            COLLECTIONS.fetch_add(1, Relaxed);
            FREED.fetch_add(outcome.freed as u64, Relaxed);
            pacing::finished(outcome.kept);
        }
        done
    }

    /// Whether the last collection's destructors left candidates on this thread.
    pub fn left_candidates(&mut self) -> bool {
        self.collection().outcome().destroyed && buffer::with_own(Buffer::has_candidates)
    }

    /// Frees all that is garbage now.
    pub fn collect_all(&mut self) {
        // A collection under way began too early to know of all of it.
        while self.step(STEP) > 0 {}
        cascade::free_leftovers(usize::MAX);
        self.start();
        loop {
            while self.step(STEP) > 0 {}
            cascade::free_leftovers(usize::MAX);
            if !self.left_candidates() {
                return newborn::clear();
            }
            // What our own drops exposed. Taking the other threads' new garbage too might never end.
            self.follow_up(Scope::ThisThread);
        }
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        HAS_TURN.with(|it| it.set(false));
        TAKEN.store(false, Release);
    }
}

#[inline]
pub(super) fn has_turn() -> bool {
    HAS_TURN.with(Cell::get)
}

/// Takes over from a collector that the child doesn't have. If that was `mid_step`, in the destructors
/// of a dead cycle, the rest of that garbage is leaked.
///
/// # Safety
///
/// This is a forked child's only thread, and unless `mid_step` no other thread was in a step.
pub(super) unsafe fn after_fork(mid_step: bool) {
    WAITING.store(0, Relaxed);
    // SAFETY: passed on from the caller.
    unsafe { gate::after_fork() };
    if has_turn() && mid_step {
        // A dead cycle's destructor has forked, so no validation is under way.
        return;
    }
    // A leftover's destructor may fork with the turn, between two steps of any phase.
    TAKEN.store(has_turn(), Relaxed);
    // SAFETY: whoever had the turn is gone or between steps, where a collection is consistent.
    unsafe {
        if mid_step {
            COLLECTION.0.get().write(Collection::new());
            pacing::finished(0);
        }
        (*COLLECTION.0.get()).restart_validation();
    }
}
