//! The consumer counter of every guard, striped so that each running thread has a cache line.
//!
//! A thread inside a guard occupies a seat labelled with that guard, and the guard's count is the
//! number of such seats. Entering costs one compare-and-swap and leaving a plain store. The table
//! is shared by all guards, which is also how `fork` finds everyone who is inside one.

use std::{cell::Cell, sync::atomic::Ordering::*};

use crossbeam_utils::CachePadded;

use crate::primitives::{AtomicUsize, fence_after_rmw, thread, wait_while};

/// How many threads can be inside guards at one instant. More wait their turn.
const SEATS: usize = if cfg!(loom) { 3 } else { 1024 };
const FREE: usize = 0;
/// The label of a thread that is no consumer, but that `fork` must wait for.
pub(super) const BUSY: usize = 1;

struct Table {
    seats: [CachePadded<AtomicUsize>; SEATS],
    /// No seat from this index up has ever been taken. It only grows.
    used: AtomicUsize,
    /// How many threads are forking. While there is one, nobody takes a first seat.
    forking: AtomicUsize,
}

/// What a native thread remembers. No Ruby call is made from a seat, so Ruby can't move the
/// caller to another native thread while it has one.
struct Local {
    /// The seat that was free last time; always below `used` once set.
    favourite: Cell<usize>,
    /// How many seats the thread has now.
    depth: Cell<usize>,
}

impl Local {
    const fn new() -> Self {
        Self {
            favourite: Cell::new(usize::MAX),
            depth: Cell::new(0),
        }
    }
}

#[cfg(not(loom))]
static TABLE: Table = Table {
    seats: [const { CachePadded::new(AtomicUsize::new(FREE)) }; SEATS],
    used: AtomicUsize::new(0),
    forking: AtomicUsize::new(0),
};
#[cfg(not(loom))]
thread_local!(static LOCAL: Local = const { Local::new() });

#[cfg(loom)]
loom::lazy_static! {
    static ref TABLE: Table =
        Table { seats: Default::default(), used: AtomicUsize::new(0), forking: AtomicUsize::new(0) };
}
#[cfg(loom)]
loom::thread_local!(static LOCAL: Local = Local::new());

/// Never inlined, and opaque, so that the address isn't reused across a Ruby call.
#[inline(never)]
fn local() -> *const Local {
    std::hint::black_box(LOCAL.with(std::ptr::from_ref))
}

/// An occupied seat, given up on drop.
pub(super) struct Seat {
    label: &'static AtomicUsize,
    /// Also keeps the seat on its thread.
    local: *const Local,
}

impl Seat {
    /// Takes a seat. The caller's later loads are ordered after it, as by a `SeqCst` fence.
    #[inline]
    pub(super) fn take(label: usize) -> Self {
        // SAFETY: the thread-local has no destructor, so it lasts as long as this thread.
        let local = unsafe { &*local() };
        let seat = Self::try_take(local.favourite.get(), label, local);
        seat.unwrap_or_else(|| Self::find(label, local))
    }

    #[inline]
    fn try_take(index: usize, label: usize, local: &Local) -> Option<Self> {
        let seat = TABLE.seats.get(index)?;
        // SeqCst and the fence: a marker or a fork sees this seat, or we see its flag.
        seat.compare_exchange(FREE, label, SeqCst, Relaxed).ok()?;
        fence_after_rmw();
        let depth = local.depth.replace(local.depth.get() + 1);
        let seat = Self { label: seat, local };
        // A fork waits for our first seat, so we must not wait for the fork to get a second.
        // Relaxed: the fence orders it, and the flag publishes no data.
        (TABLE.forking.load(Relaxed) == 0 || depth > 0).then_some(seat)
    }

    #[cold]
    fn find(label: usize, local: &Local) -> Self {
        crate::fork::watch();
        let mut misses = 0;
        loop {
            // Relaxed: a hint, checked by `try_take`.
            wait_while(|| local.depth.get() == 0 && TABLE.forking.load(Relaxed) != 0);
            // SeqCst, here and below: a marker that misses the growth also locked before we sat.
            let used = TABLE.used.load(SeqCst);
            // Markers read every seat in use, so add one only to keep running threads apart.
            let index = if used < SEATS && (misses >= used || used < spread()) {
                _ = TABLE.used.compare_exchange(used, used + 1, SeqCst, SeqCst);
                used
            } else {
                local.favourite.get().wrapping_add(1 + misses) % used
            };
            if let Some(seat) = Self::try_take(index, label, local) {
                local.favourite.set(index);
                return seat;
            }
            misses += 1;
            if misses >= SEATS {
                thread::yield_now();
            }
        }
    }

    /// Changes the label, with the ordering of [`take`](Self::take).
    pub(super) fn relabel(&self, label: usize) {
        self.label.swap(label, SeqCst);
        fence_after_rmw();
    }
}

impl Drop for Seat {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: a seat stays on the thread that took it, whose thread-local is still there.
        let local = unsafe { &*self.local };
        local.depth.set(local.depth.get() - 1);
        // Release: a marker that finds the seat changed sees all that we did from it.
        self.label.store(FREE, Release);
    }
}

/// How many seats it takes for running threads to rarely meet: two for each core.
fn spread() -> usize {
    static SPREAD: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
    if cfg!(loom) {
        return SEATS;
    }
    // Relaxed: every thread computes the same number.
    if SPREAD.load(Relaxed) == 0 {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        SPREAD.store(2 * cores, Relaxed);
    }
    SPREAD.load(Relaxed)
}

fn used_seats() -> &'static [CachePadded<AtomicUsize>] {
    // SeqCst: see `Seat::find`.
    &TABLE.seats[..TABLE.used.load(SeqCst)]
}

/// Waits until each seat has been seen without `label`.
pub(super) fn wait_until_none(label: usize) {
    for seat in used_seats() {
        // Acquire: pairs with the release in `drop`, which later occupants' swaps carry on.
        wait_while(|| seat.load(Acquire) == label);
    }
}

/// Whether this thread is inside any guard or native lock.
pub(crate) fn is_inside() -> bool {
    // SAFETY: the thread-local has no destructor, so it lasts as long as this thread.
    unsafe { &*local() }.depth.get() > 0
}

/// Runs `work`, under a guard's rules, with no `fork` meanwhile.
#[inline]
pub(crate) fn unforked<R>(work: impl FnOnce() -> R) -> R {
    // Any seat makes `fork` wait.
    let _seat = (!is_inside()).then(|| Seat::take(BUSY));
    work()
}

/// Keeps threads out of all guards, and waits for those inside.
pub(crate) fn close_all() {
    // SeqCst and the fence: pairs with `Seat::try_take`.
    TABLE.forking.fetch_add(1, SeqCst);
    fence_after_rmw();
    // A fork from inside a guard would wait for itself.
    if !is_inside() {
        for seat in used_seats() {
            // Acquire: the child inherits all that was done from the seat.
            wait_while(|| seat.load(Acquire) != FREE);
        }
    }
}

/// Undoes [`close_all`].
pub(crate) fn reopen() {
    // Relaxed: the flag publishes no data.
    TABLE.forking.fetch_sub(1, Relaxed);
}

/// Undoes [`close_all`] in the child, and frees the seats of threads that were backing out.
pub(crate) fn reopen_in_child() {
    // Relaxed: there is one thread.
    if !is_inside() {
        used_seats()
            .iter()
            .for_each(|seat| seat.store(FREE, Relaxed));
    }
    TABLE.forking.store(0, Relaxed);
}
