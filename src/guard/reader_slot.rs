//! The consumer counter of every guard, striped so that each running thread has a cache line.
//!
//! A thread inside a guard occupies a slot labelled with that guard, and the guard's count is the
//! number of such slots. Entering costs one compare-and-swap and leaving a plain store. The table
//! is shared by all guards, which is also how `fork` finds everyone who is inside one.

use std::{cell::Cell, sync::atomic::Ordering::*};

use crossbeam_utils::CachePadded;

use crate::primitives::{AtomicUsize, fence_after_rmw, thread, wait_while};

/// How many threads can be inside guards at one instant. More wait their turn.
const CAPACITY: usize = if cfg!(loom) { 3 } else { 1024 };
const FREE: usize = 0;
/// The label of a thread that is no consumer, but that `fork` must wait for.
pub(super) const BUSY: usize = 1;

struct ReaderSlots {
    slots: [CachePadded<AtomicUsize>; CAPACITY],
    /// No slot from this index up has ever been taken. It only grows.
    used: AtomicUsize,
    /// How many threads are forking. While there is one, nobody takes a first slot.
    forking: AtomicUsize,
}

/// What a native thread remembers. No Ruby call is made from a slot, so Ruby can't move the
/// caller to another native thread while it has one.
struct Local {
    /// The slot that was free last time; always below `used` once set.
    favourite: Cell<usize>,
    /// How many slots the thread has now.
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
static SLOTS: ReaderSlots = ReaderSlots {
    slots: [const { CachePadded::new(AtomicUsize::new(FREE)) }; CAPACITY],
    used: AtomicUsize::new(0),
    forking: AtomicUsize::new(0),
};
#[cfg(not(loom))]
thread_local!(static LOCAL: Local = const { Local::new() });

#[cfg(loom)]
loom::lazy_static! {
    static ref SLOTS: ReaderSlots =
        ReaderSlots { slots: Default::default(), used: AtomicUsize::new(0), forking: AtomicUsize::new(0) };
}
#[cfg(loom)]
loom::thread_local!(static LOCAL: Local = Local::new());

/// Never inlined, and opaque, so that the address isn't reused across a Ruby call.
#[inline(never)]
fn local() -> *const Local {
    std::hint::black_box(LOCAL.with(std::ptr::from_ref))
}

/// An occupied slot, given up on drop.
pub(super) struct ReaderSlot {
    label: &'static AtomicUsize,
    /// Also keeps the slot on its thread.
    local: *const Local,
}

impl ReaderSlot {
    /// Takes a slot. The caller's later loads are ordered after it, as by a `SeqCst` fence.
    #[inline]
    pub(super) fn take(label: usize) -> Self {
        // SAFETY: the thread-local has no destructor, so it lasts as long as this thread.
        let local = unsafe { &*local() };
        let slot = Self::try_take(local.favourite.get(), label, local);
        slot.unwrap_or_else(|| Self::find(label, local))
    }

    #[inline]
    fn try_take(index: usize, label: usize, local: &Local) -> Option<Self> {
        let slot = SLOTS.slots.get(index)?;
        // SeqCst and the fence: a marker or a fork sees this slot, or we see its flag.
        slot.compare_exchange(FREE, label, SeqCst, Relaxed).ok()?;
        fence_after_rmw();
        let depth = local.depth.replace(local.depth.get() + 1);
        let slot = Self { label: slot, local };
        // A fork waits for our first slot, so we must not wait for the fork to get a second.
        // Relaxed: the fence orders it, and the flag publishes no data.
        (SLOTS.forking.load(Relaxed) == 0 || depth > 0).then_some(slot)
    }

    #[cold]
    fn find(label: usize, local: &Local) -> Self {
        crate::fork::watch();
        let mut misses = 0;
        loop {
            // Relaxed: a hint, checked by `try_take`.
            wait_while(|| local.depth.get() == 0 && SLOTS.forking.load(Relaxed) != 0);
            // SeqCst, here and below: a marker that misses the growth also locked before we took ours.
            let used = SLOTS.used.load(SeqCst);
            // Markers read every slot in use, so add one only to keep running threads apart.
            let index = if used < CAPACITY && (misses >= used || used < spread()) {
                _ = SLOTS.used.compare_exchange(used, used + 1, SeqCst, SeqCst);
                used
            } else {
                local.favourite.get().wrapping_add(1 + misses) % used
            };
            if let Some(slot) = Self::try_take(index, label, local) {
                local.favourite.set(index);
                return slot;
            }
            misses += 1;
            if misses >= CAPACITY {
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

impl Drop for ReaderSlot {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: a slot stays on the thread that took it, whose thread-local is still there.
        let local = unsafe { &*self.local };
        local.depth.set(local.depth.get() - 1);
        // Release: a marker that finds the slot changed sees all that we did from it.
        self.label.store(FREE, Release);
    }
}

/// How many slots it takes for running threads to rarely meet: two for each core.
fn spread() -> usize {
    static SPREAD: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
    if cfg!(loom) {
        return CAPACITY;
    }
    // Relaxed: every thread computes the same number.
    if SPREAD.load(Relaxed) == 0 {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        SPREAD.store(2 * cores, Relaxed);
    }
    SPREAD.load(Relaxed)
}

fn used_slots() -> &'static [CachePadded<AtomicUsize>] {
    // SeqCst: see `ReaderSlot::find`.
    &SLOTS.slots[..SLOTS.used.load(SeqCst)]
}

/// Waits until each slot has been seen without `label`.
pub(super) fn wait_until_none(label: usize) {
    for slot in used_slots() {
        // Acquire: pairs with the release in `drop`, which later occupants' swaps carry on.
        wait_while(|| slot.load(Acquire) == label);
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
    // Any slot makes `fork` wait.
    let _slot = (!is_inside()).then(|| ReaderSlot::take(BUSY));
    work()
}

/// Keeps threads out of all guards, and waits for those inside.
pub(crate) fn close_all() {
    // SeqCst and the fence: pairs with `ReaderSlot::try_take`.
    SLOTS.forking.fetch_add(1, SeqCst);
    fence_after_rmw();
    // A fork from inside a guard would wait for itself.
    if !is_inside() {
        for slot in used_slots() {
            // Acquire: the child inherits all that was done from the slot.
            wait_while(|| slot.load(Acquire) != FREE);
        }
    }
}

/// Undoes [`close_all`].
pub(crate) fn reopen() {
    // Relaxed: the flag publishes no data.
    SLOTS.forking.fetch_sub(1, Relaxed);
}

/// Undoes [`close_all`] in the child, and frees the slots of threads that were backing out.
pub(crate) fn reopen_in_child() {
    // Relaxed: there is one thread.
    if !is_inside() {
        used_slots()
            .iter()
            .for_each(|slot| slot.store(FREE, Relaxed));
    }
    SLOTS.forking.store(0, Relaxed);
}
