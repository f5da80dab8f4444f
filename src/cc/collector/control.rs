//! The functions with which a program steers the collector.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::collection::Scope;
use super::turn::{self, STEP, Turn};
use super::{background, buffer, cascade, fork, no_assist, pacing};
use crate::cc::support::panics;

/// Frees everything that is garbage at the time of the call.
///
/// The finalizers and destructors run on this thread, and other threads keep running. New garbage that
/// the destructors make may be left for the next collection.
///
/// Collecting could deadlock inside a [`sync`](crate::sync) lock, a `GcGuard`, a finalizer or a tracked
/// object's `Drop`. In those places this function only requests a collection.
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

/// Does up to `budget` units of collecting, and returns whether there is more to do.
///
/// It starts a collection if none is under way and some object may have become garbage. A unit is one
/// visit to one object, and a dead object takes about six. A budget of zero counts as one.
///
/// It returns true at once if another thread is collecting. Where [`collect_cycles`] only requests a
/// collection, this function does the same, and returns false.
///
/// ```
/// # use holdfast::{Cc, Trace, sync::Mutex};
/// # #[derive(Default, Trace)]
/// # struct Node(Mutex<Option<Cc<Node>>>);
/// let node = Cc::new(Node::default());
/// *node.0.lock() = Some(node.clone());
/// drop(node);
///
/// while holdfast::collect_step(100) {
///     // Draw a frame, or serve a request.
/// }
/// assert_eq!(holdfast::stats().collected_objects, 1);
/// ```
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

/// Chooses who runs collections. [`Cooperative`](CollectorMode::Cooperative) ends the collector's thread.
///
/// ```
/// use holdfast::CollectorMode;
///
/// holdfast::set_collector_mode(CollectorMode::Cooperative);
/// assert_eq!(holdfast::collector_mode(), CollectorMode::Cooperative);
/// ```
pub fn set_collector_mode(mode: CollectorMode) {
    background::set_enabled(mode == CollectorMode::Background);
    if mode == CollectorMode::Cooperative {
        stop_thread();
    } else if pacing::has_work() {
        pacing::request();
    }
}

/// Who runs collections.
///
/// ```
/// assert_eq!(holdfast::collector_mode(), holdfast::CollectorMode::Background);
/// ```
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

/// Sets the least growth, in tracked objects, that starts a collection.
///
/// The default is 4,096, and `usize::MAX` leaves all collecting to the program. Each 512 bytes that
/// objects own count as one more object. If a collection traces more live objects than the threshold,
/// the next one waits until the heap has grown by as many objects as are left of those.
///
/// ```
/// holdfast::set_growth_threshold(100_000); // Collect less often, and keep more garbage meanwhile.
/// assert_eq!(holdfast::growth_threshold(), 100_000);
/// ```
pub fn set_growth_threshold(objects: usize) {
    pacing::set_minimum(objects);
}

/// The least growth, in tracked objects, that starts a collection.
///
/// ```
/// assert_eq!(holdfast::growth_threshold(), 4096);
/// ```
pub fn growth_threshold() -> usize {
    pacing::minimum()
}

/// Bounds how many tracked objects one drop frees, which keeps drops short. The default is `usize::MAX`.
///
/// The other objects wait for [`cleanup`], for the collector or for later tracked allocations. Each such
/// allocation frees at least one waiting object, and at most `objects`.
///
/// ```
/// # use holdfast::{Cc, Trace};
/// #[derive(Trace)]
/// struct Link(Option<Cc<Link>>);
///
/// # holdfast::set_collector_mode(holdfast::CollectorMode::Cooperative);
/// let list = (0..100).fold(None, |next, _| Some(Cc::new(Link(next))));
/// holdfast::set_cascade_limit(10);
/// drop(list);
/// assert_eq!(holdfast::stats().live_objects, 90);
/// ```
pub fn set_cascade_limit(objects: usize) {
    fork::watch();
    cascade::set_limit(objects);
}

/// How many tracked objects one drop frees at most.
///
/// ```
/// assert_eq!(holdfast::cascade_limit(), usize::MAX);
/// ```
pub fn cascade_limit() -> usize {
    cascade::limit()
}

/// Frees the objects that the [cascade limit](set_cascade_limit) left waiting, and returns their number.
///
/// It does nothing if it is called from a destructor that an object's last drop is running.
///
/// ```
/// # use holdfast::{Cc, Trace};
/// # #[derive(Trace)]
/// # struct Link(Option<Cc<Link>>);
/// # holdfast::set_collector_mode(holdfast::CollectorMode::Cooperative);
/// let list = (0..100).fold(None, |next, _| Some(Cc::new(Link(next))));
/// holdfast::set_cascade_limit(10);
/// drop(list);
/// assert_eq!(holdfast::cleanup(), 90);
/// ```
pub fn cleanup() -> usize {
    cascade::free_leftovers(usize::MAX)
}

/// Frees all garbage, ends the collector's thread, and reports what is still alive.
///
/// Pointers stay usable, and the thread starts again if it is needed. Where [`collect_cycles`] only
/// requests a collection, this function does the same and nothing more.
///
/// ```
/// # use holdfast::{Cc, Trace};
/// # #[derive(Trace)]
/// # struct Link(Option<Cc<Link>>);
/// std::mem::forget(Cc::new(Link(None)));
/// assert_eq!(holdfast::shutdown().live_objects, 1, "one object has leaked");
/// ```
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
    /// Objects that collections have found dead and freed.
    pub collected_objects: u64,
    /// Time spent collecting, on all threads.
    pub time_spent: Duration,
    /// Panics in `trace`, a finalizer or `Drop` that had no caller to go to.
    pub panics: u64,
}

/// The collector's current figures. They are exact when no other thread is making or freeing objects.
///
/// ```
/// # use holdfast::{Cc, Trace};
/// # #[derive(Trace)]
/// # struct Link(Option<Cc<Link>>);
/// let link = Cc::new(Link(None));
/// assert_eq!(holdfast::stats().live_objects, 1);
/// drop(link);
/// assert_eq!(holdfast::stats().live_objects, 0);
/// ```
pub fn stats() -> Stats {
    Stats {
        live_objects: buffer::live(),
        collections: turn::COLLECTIONS.load(Relaxed),
        collected_objects: turn::FREED.load(Relaxed),
        time_spent: Duration::from_nanos(turn::NANOSECONDS.load(Relaxed)),
        panics: panics::discarded(),
    }
}
