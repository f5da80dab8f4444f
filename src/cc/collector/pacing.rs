//! Decides when to collect, and holds back a program that outruns the collector.
//!
//! The atomics are Relaxed unless noted: they steer timing, and no memory is reached through them.

use std::hint::black_box;
use std::mem;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize};
use std::time::{Duration, Instant};

use crossbeam_utils::CachePadded;

use super::collection::Scope;
use super::turn::{self, STEP, Turn};
use super::{background, buffer, cascade, newborn, no_assist};
use crate::cc::object::Object;
use crate::primitives::{Backoff, wait_while};

/// A thread reports its growth in batches of this many objects.
const BATCH: isize = 128;
/// How far a program may run ahead of the collector before it is held back.
const SLACK: usize = 1 << 14;
/// Each time the collector does this much work, the program may make one more object. A dead object
/// earns at most 24 units, over two collections if it first looks alive, so at most half as much follows it.
const WORK_PER_OBJECT: usize = 48;
/// The units of work from which a collection may free enough to clog the allocator.
const BIG_COLLECTION: usize = 1 << 17;
/// How long a thread waits for a collector that gets nowhere, since a destructor may be waiting for a
/// lock that this thread holds. It then waits `BRIEFLY` for each batch until the collector moves again.
const PATIENCE: Duration = Duration::from_millis(50);
const BRIEFLY: Duration = Duration::from_millis(1);

/// The least growth that starts a collection. Small, so that the garbage is still in cache.
static MINIMUM: AtomicUsize = AtomicUsize::new(4096);
/// The growth that a thread reports: a batch, or the minimum if that is less.
static NEXT_REPORT: AtomicIsize = AtomicIsize::new(BATCH);
/// The work that the last collection spent on live objects. As much growth pays for it, which keeps
/// the total linear.
static KEPT: AtomicUsize = AtomicUsize::new(0);
/// The objects that a collection found alive, and that last drops have freed since the last one began.
static DEATHS: AtomicUsize = AtomicUsize::new(0);
/// Objects made less objects freed by last drops, since the last collection began, with their weights.
static GROWTH: CachePadded<AtomicUsize> = CachePadded::new(AtomicUsize::new(0));
static REQUESTED: AtomicBool = AtomicBool::new(false);
/// Whether the current collection was asked for, and so must end with no further prompting.
static ON_REQUEST: AtomicBool = AtomicBool::new(false);
static COLLECTING: AtomicBool = AtomicBool::new(false);
/// Whether the current collection follows up another, whose `KEPT` then still counts.
static FOLLOWING_UP: AtomicBool = AtomicBool::new(false);
/// Units of work in the current collection.
static WORK: AtomicUsize = AtomicUsize::new(0);
/// Changes with every step and every destructor. Only the collector writes it.
static PULSE: CachePadded<AtomicUsize> = CachePadded::new(AtomicUsize::new(0));
/// The pulse at which a thread last ran out of patience.
static STALLED_AT: AtomicUsize = AtomicUsize::new(usize::MAX);

/// Whether some thread is in [`tidy_allocator`].
static TIDYING: CachePadded<AtomicBool> = CachePadded::new(AtomicBool::new(false));

/// What a collection has spent on the objects that it found alive.
///
/// A *settled* object was alive in an earlier collection too. Any other may be garbage that a finalizer
/// or a skipped field keeps for one more. If that bought the program as much room as it takes, each
/// collection would leave more garbage than the last. Its allocation has paid for the one visit.
pub(super) struct Survivors {
    /// In quarters of an object.
    kept: usize,
    /// Units of work, still to be done, that earn the program nothing.
    unearned: usize,
}

impl Survivors {
    pub const NONE: Self = Self {
        kept: 0,
        unearned: 0,
    };

    #[inline]
    pub fn add(&mut self, is_settled: bool, edges: usize) {
        if is_settled {
            self.kept += 4 * (1 + edges / 8);
        } else {
            self.kept += 1;
            self.unearned += edges.saturating_sub(2);
        }
    }

    /// How many of the `units` just done let the program allocate.
    pub fn earned(&mut self, units: usize) -> usize {
        let unearned = self.unearned.min(units);
        self.unearned -= unearned;
        units - unearned
    }

    /// The growth that pays for this collection, in objects.
    pub fn take_kept(&mut self) -> usize {
        mem::replace(self, Self::NONE).kept / 4
    }
}

pub(super) fn minimum() -> usize {
    MINIMUM.load(Relaxed)
}

pub(super) fn set_minimum(objects: usize) {
    MINIMUM.store(objects, Relaxed);
    NEXT_REPORT.store(objects.clamp(1, BATCH as usize) as isize, Relaxed);
}

fn threshold() -> usize {
    minimum().max(still_kept()).max(1)
}

fn still_kept() -> usize {
    KEPT.load(Relaxed).saturating_sub(DEATHS.load(Relaxed))
}

/// Whether a collection should start.
pub(super) fn is_due() -> bool {
    REQUESTED.load(Relaxed) || (GROWTH.load(Relaxed) >= threshold() && buffer::any_candidates())
}

pub(super) fn has_work() -> bool {
    COLLECTING.load(Relaxed) || is_due()
}

fn is_outrun() -> bool {
    let allowed = if COLLECTING.load(Relaxed) {
        threshold() / 2 + WORK.load(Relaxed) / WORK_PER_OBJECT
    } else {
        threshold()
    };
    GROWTH.load(Relaxed) > allowed.saturating_add(SLACK) && has_work()
}

/// Called before each prefixed object is allocated.
#[inline]
pub(crate) fn allocating() {
    count(1, 1);
    if cascade::any_leftovers() {
        no_assist::owe_leftovers(cascade::limit().max(1));
    }
    if no_assist::owes() {
        pay();
    }
}

/// Called once each prefixed object has its header.
#[inline]
pub(crate) fn allocated(object: Object) {
    if turn::has_turn() {
        newborn::add(object);
    }
}

/// Called when objects come to own more or less memory, in units of weight.
pub(super) fn resized(units: isize) {
    // Freeing what was garbage already makes no room for more.
    if units > 0 || (units < 0 && !turn::has_turn()) {
        count(0, units);
    }
}

/// Called before `retired` for an object that a collection has found alive.
pub(super) fn survivor_died() {
    buffer::with_own(|buffer| {
        if buffer.deaths.add(1) == BATCH {
            buffer.deaths.take();
            DEATHS.fetch_add(BATCH.cast_unsigned(), Relaxed);
        }
    });
}

/// Called when a last drop is done. An object that `lingers` in a buffer needs a collection to free it.
#[inline]
pub(super) fn retired(lingers: bool) {
    if lingers { count(-1, 1) } else { count(-1, -1) }
}

/// Called after `retired` for an object that was garbage already. Freeing it makes no room for more,
/// or the garbage would never shrink.
#[inline]
pub(super) fn was_overdue() {
    count(0, 1);
}

#[inline]
fn count(live: isize, change: isize) {
    let is_full = buffer::with_own(move |buffer| {
        buffer.live.add(live);
        let growth = buffer.growth.add(change);
        match change < 0 {
            true => growth <= -BATCH,
            false => growth >= NEXT_REPORT.load(Relaxed),
        }
    });
    if is_full {
        report();
    }
}

#[cold]
fn report() {
    let growth = buffer::with_own(|buffer| buffer.growth.take());
    let _ = GROWTH.fetch_update(Relaxed, Relaxed, |it| {
        Some(it.saturating_add_signed(growth))
    });
    if growth > 0 && has_work() {
        tidy_allocator();
        alert();
    }
}

/// glibc puts off merging small free blocks until a request needs it, and after a big collection that
/// one `malloc` takes 100 ms. A large request makes it merge this thread's now, while they are few.
fn tidy_allocator() {
    if cfg!(target_env = "gnu") && WORK.load(Relaxed) > BIG_COLLECTION {
        TIDYING.store(true, Relaxed);
        drop(black_box(Vec::<u8>::with_capacity(2048)));
        TIDYING.store(false, Relaxed);
    }
}

/// Merging is slower than freeing, so if the collector went on meanwhile, each merge would be longer
/// than the last. The wait is limited, since that thread may have been preempted or lost to a fork.
fn await_tidying() {
    if TIDYING.load(Relaxed) {
        let began = Instant::now();
        wait_while(|| TIDYING.load(Relaxed) && began.elapsed() < PATIENCE);
        TIDYING.store(false, Relaxed);
    }
}

/// Asks for a collection without waiting for it.
pub(super) fn request() {
    // Release, with the Acquire in `starting`: that collection must find this thread's candidates.
    REQUESTED.swap(true, Release);
    alert();
}

fn alert() {
    if !background::wake() || is_outrun() {
        no_assist::owe_help();
    }
}

/// Frees the leftovers that this thread owes and, if the program is too far ahead, works or waits until it isn't.
#[cold]
pub(super) fn pay() {
    if no_assist::applies() {
        return;
    }
    let debt = no_assist::take_debt();
    cascade::free_leftovers(debt.leftovers);
    if debt.help && has_work() {
        keep_pace(background::wake());
    }
}

/// With the collector's thread running, destructors are left to it: here they could need a lock that
/// this thread holds and that we know nothing of.
fn keep_pace(has_thread: bool) {
    let mut backoff = Backoff::long();
    let mut last_change = (PULSE.load(Relaxed), Instant::now());
    // The one under way and a whole one. Finalizers could ask for more without end.
    let enough = turn::COLLECTIONS.load(Relaxed) + 2;
    let is_asked = || REQUESTED.load(Relaxed) || ON_REQUEST.load(Relaxed);
    while is_outrun() || (!has_thread && is_asked() && turn::COLLECTIONS.load(Relaxed) < enough) {
        if let Some(mut turn) = Turn::try_take() {
            if !turn.is_collecting() {
                turn.start();
            }
            if !(has_thread && turn.runs_destructors()) {
                turn.step(STEP);
                continue;
            }
        }
        let pulse = PULSE.load(Relaxed);
        if pulse != last_change.0 {
            last_change = (pulse, Instant::now());
        }
        let is_stalled = STALLED_AT.load(Relaxed) == pulse;
        if last_change.1.elapsed() > if is_stalled { BRIEFLY } else { PATIENCE } {
            STALLED_AT.store(pulse, Relaxed);
            break;
        }
        if has_thread {
            background::wake();
        }
        backoff.wait();
    }
    // The thread may have gone to sleep just as we began a collection.
    if has_thread {
        background::wake();
    }
}

pub(super) fn starting(scope: Scope) {
    COLLECTING.store(true, Relaxed);
    FOLLOWING_UP.store(scope == Scope::ThisThread, Relaxed);
    if scope == Scope::AllThreads {
        ON_REQUEST.store(REQUESTED.swap(false, Acquire), Relaxed);
        GROWTH.store(0, Relaxed);
        KEPT.store(still_kept(), Relaxed);
        DEATHS.store(0, Relaxed);
    }
}

pub(super) fn worked(units: usize) {
    WORK.fetch_add(units, Relaxed);
    await_tidying();
    tidy_allocator();
    note_progress();
}

#[inline]
pub(super) fn note_progress() {
    PULSE.store(PULSE.load(Relaxed).wrapping_add(1), Relaxed);
}

pub(super) fn finished(kept: usize) {
    let earlier = if FOLLOWING_UP.load(Relaxed) {
        KEPT.load(Relaxed)
    } else {
        0
    };
    KEPT.store(kept.max(earlier), Relaxed);
    WORK.store(0, Relaxed);
    ON_REQUEST.store(false, Relaxed);
    COLLECTING.store(false, Relaxed);
}
