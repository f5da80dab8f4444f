//! The functions with which a program steers the collector.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::collection::Scope;
use super::turn::{self, STEP, Turn};
use super::{background, buffer, cascade, fork, no_assist, pacing};
use crate::cc::support::panics;

/// Frees everything that is garbage at the call, running its finalizers and destructors on this
/// thread. Other threads keep running. New garbage that those destructors make may be left.
///
/// Inside a [`sync`](crate::sync) lock, a `GcGuard`, a finalizer or a tracked object's `Drop`, where
/// that could deadlock, it only asks for a collection.
///
/// ```
/// use holdfast::{Cc, Trace, sync::Mutex};
///
/// #[derive(Trace)]
/// struct Node(Mutex<Option<Cc<Node>>>);
///
/// let node = Cc::new(Node(Mutex::new(None)));
/// *node.0.lock() = Some(node.clone());
/// let weak = Cc::downgrade(&node);
///
/// drop(node);
/// holdfast::collect_cycles();
/// assert!(weak.upgrade().is_none());
/// ```
pub fn collect_cycles() {
    if no_assist::applies() {
        pacing::request();
    } else {
        Turn::wait().collect_all();
    }
}

/// Does up to `budget` units of collecting, and returns whether there is more to do. Starts a
/// collection if there are candidates and none is under way.
///
/// A unit is one visit to one object, and a dead object takes about six. A budget of zero counts as one.
/// It returns true at once if another thread is collecting. Where [`collect_cycles`] only asks for a
/// collection, so does this, and returns false.
pub fn collect_step(budget: usize) -> bool {
    if no_assist::applies() {
        pacing::request();
        return false;
    }
    let Some(mut turn) = Turn::try_take() else {
        return true;
    };
    let mut budget = budget.max(1);
    budget -= cascade::free_leftovers(budget);
    if !turn.is_collecting() {
        if !buffer::any_candidates() {
            return cascade::any_leftovers();
        }
        match turn.left_candidates() {
            true => turn.follow_up(Scope::AllThreads),
            false => turn.start(),
        }
    }
    while budget > 0 && turn.is_collecting() {
        budget -= turn.step(budget.min(STEP));
    }
    turn.is_collecting() || turn.left_candidates() || cascade::any_leftovers()
}

/// Who runs collections. See [`set_collector_mode`].
///
/// ```
/// use holdfast::{CollectorMode, collector_mode, set_collector_mode};
///
/// assert_eq!(collector_mode(), CollectorMode::Background);
/// set_collector_mode(CollectorMode::Cooperative);
/// assert_eq!(collector_mode(), CollectorMode::Cooperative);
/// while holdfast::collect_step(100) {}
/// ```
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
#[non_exhaustive]
pub enum CollectorMode {
    /// A thread of the collector's own, started when it is first needed.
    #[default]
    Background,
    /// The program, through [`collect_step`]. If it falls well behind, allocations take steps too.
    Cooperative,
}

/// Chooses who runs collections. Going to [`Cooperative`](CollectorMode::Cooperative) ends the thread.
pub fn set_collector_mode(mode: CollectorMode) {
    background::set_enabled(mode == CollectorMode::Background);
    if mode == CollectorMode::Cooperative {
        stop_thread();
    } else if pacing::has_work() {
        pacing::request();
    }
}

/// Who runs collections.
pub fn collector_mode() -> CollectorMode {
    if background::is_enabled() {
        CollectorMode::Background
    } else {
        CollectorMode::Cooperative
    }
}

fn stop_thread() {
    // Where we may not wait, the thread may be waiting for us, or be us. It then ends unwatched.
    if let Some(thread) = background::stop().filter(|_| !no_assist::applies())
        && thread.thread().id() != std::thread::current().id()
    {
        thread.join().unwrap_or_else(panics::discard);
    }
}

/// Sets the least growth, in tracked objects, that starts a collection. The default is 4,096, and
/// `usize::MAX` leaves all collecting to the program.
///
/// Each 512 bytes that objects own count as one more object. After a collection that traced more live
/// objects than this, the next waits for as much growth as there are left of them.
pub fn set_growth_threshold(objects: usize) {
    pacing::set_minimum(objects);
}

/// The least growth, in tracked objects, that starts a collection.
pub fn growth_threshold() -> usize {
    pacing::minimum()
}

/// Bounds how many tracked objects one drop frees. The default is `usize::MAX`.
///
/// The rest wait for [`cleanup`], the collector, or later tracked allocations, each of which frees up
/// to `objects` of them and at least one.
pub fn set_cascade_limit(objects: usize) {
    fork::watch();
    cascade::set_limit(objects);
}

/// How many tracked objects one drop frees at most.
pub fn cascade_limit() -> usize {
    cascade::limit()
}

/// Frees all that the cascade limit left waiting, and returns how many objects that was. Inside a
/// last drop it does nothing.
pub fn cleanup() -> usize {
    cascade::free_leftovers(usize::MAX)
}

/// Frees all garbage, ends the collector's thread, and reports what is still alive.
///
/// Pointers stay usable, and the thread starts again if it is needed. Where [`collect_cycles`] only
/// asks for a collection, this does the same and nothing more.
pub fn shutdown() -> Stats {
    if no_assist::applies() {
        pacing::request();
        return stats();
    }
    collect_cycles();
    stop_thread();
    stats()
}

/// What the collector has done in this process. See [`stats`].
///
/// ```
/// use holdfast::{Cc, Trace, sync::Mutex};
///
/// #[derive(Default, Trace)]
/// struct Node(Mutex<Option<Cc<Node>>>);
///
/// let node = Cc::new(Node::default());
/// *node.0.lock() = Some(node.clone());
/// assert_eq!(holdfast::stats().live_objects, 1);
///
/// drop(node);
/// let stats = holdfast::shutdown();
/// assert_eq!((stats.live_objects, stats.collected_objects), (0, 1));
/// ```
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// Objects not yet freed, counting those that are tracked or have a finalizer.
    pub live_objects: usize,
    /// Collections finished.
    pub collections: u64,
    /// Objects that those found dead and freed.
    pub collected_objects: u64,
    /// Time spent collecting, on all threads.
    pub time_spent: Duration,
    /// Panics in `trace`, a finalizer or `Drop` that had no caller to go to.
    pub panics: u64,
}

/// The current figures. They are exact when no other thread is making or freeing objects.
pub fn stats() -> Stats {
    Stats {
        live_objects: buffer::live(),
        collections: turn::COLLECTIONS.load(Relaxed),
        collected_objects: turn::FREED.load(Relaxed),
        time_spent: Duration::from_nanos(turn::NANOSECONDS.load(Relaxed)),
        panics: panics::discarded(),
    }
}
