//! The consumer counter of every guard, striped so that each running thread has a cache line.
//!
//! A thread inside a guard occupies a slot labelled with that guard, and the guard's count is the
//! number of such slots. Entering costs one compare-and-swap and leaving a plain store. The table
//! is shared by all guards, which is also how `fork` finds everyone who is inside one.

use std::{
    cell::Cell,
    iter, ptr,
    sync::atomic::{AtomicPtr, Ordering::*},
    time::{Duration, Instant},
};

use crossbeam_utils::CachePadded;

use crate::primitives::{AtomicUsize, fence_after_rmw, wait_while};

/// The slots in one block of the table. More blocks are added when threads need them.
const BLOCK: usize = if cfg!(loom) { 3 } else { 1024 };
const FREE: usize = 0;
/// The label of a thread that is in no guard, but that `fork` must wait for.
const BUSY: usize = 1;
/// How long [`drain`] first keeps threads out.
const PATIENCE: Duration = Duration::from_millis(2);

#[derive(Default)]
struct Slot {
    label: AtomicUsize,
    /// The slot that its thread took before this one and still has, or null. Relaxed: only that
    /// thread uses it.
    outer: AtomicPtr<Slot>,
}

struct ReaderSlots {
    first: [CachePadded<Slot>; BLOCK],
    more: AtomicPtr<Block>,
    /// No slot from this index up has ever been taken. It only grows.
    used: AtomicUsize,
    /// How many threads are forking. While there is one, nobody takes a first slot.
    forking: AtomicUsize,
}

/// A later part of the table. It is never freed.
struct Block {
    slots: Vec<CachePadded<Slot>>,
    more: AtomicPtr<Block>,
}

/// What a native thread remembers. No Ruby call is made from a slot, so Ruby can't move the
/// caller to another native thread while it has one.
struct Local {
    /// The slot that was free last time; always below `used` once set.
    favourite: Cell<usize>,
    /// The last of the slots that the thread has now.
    innermost: Cell<Option<&'static Slot>>,
    /// What to call once it has none.
    on_leaving: Cell<Option<fn()>>,
}

impl Local {
    const fn new() -> Self {
        Self {
            favourite: Cell::new(usize::MAX),
            innermost: Cell::new(None),
            on_leaving: Cell::new(None),
        }
    }

    fn is_inside(&self) -> bool {
        self.innermost.get().is_some()
    }

    #[cold]
    fn call_if_outside(&self) {
        if !self.is_inside()
            && let Some(call) = self.on_leaving.take()
        {
            call();
        }
    }
}

#[cfg(not(loom))]
static SLOTS: ReaderSlots = ReaderSlots {
    first: [const {
        CachePadded::new(Slot {
            label: AtomicUsize::new(FREE),
            outer: AtomicPtr::new(ptr::null_mut()),
        })
    }; BLOCK],
    more: AtomicPtr::new(ptr::null_mut()),
    used: AtomicUsize::new(0),
    forking: AtomicUsize::new(0),
};
#[cfg(not(loom))]
thread_local!(static LOCAL: Local = const { Local::new() });

#[cfg(loom)]
loom::lazy_static! {
    static ref SLOTS: ReaderSlots = ReaderSlots {
        first: Default::default(),
        more: AtomicPtr::default(),
        used: AtomicUsize::new(0),
        forking: AtomicUsize::new(0),
    };
}
#[cfg(loom)]
loom::thread_local!(static LOCAL: Local = Local::new());

#[inline]
fn slot(index: usize) -> &'static Slot {
    (SLOTS.first.get(index)).unwrap_or_else(|| later_slot(&SLOTS.more, index - BLOCK))
}

/// Whoever first needs a block makes it. That takes no lock, which a fork could leave held.
#[cold]
fn later_slot(link: &AtomicPtr<Block>, index: usize) -> &'static CachePadded<Slot> {
    // Acquire and Release publish the block.
    if link.load(Acquire).is_null() {
        let slots = iter::repeat_with(CachePadded::default)
            .take(BLOCK)
            .collect();
        let more = AtomicPtr::default();
        let new = Box::into_raw(Box::new(Block { slots, more }));
        if (link.compare_exchange(ptr::null_mut(), new, Release, Relaxed)).is_err() {
            // SAFETY: nobody else has seen the box.
            drop(unsafe { Box::from_raw(new) });
        }
    }
    // SAFETY: the link is set by now, and blocks are never freed.
    let block = unsafe { &*link.load(Acquire) };
    (block.slots.get(index)).unwrap_or_else(|| later_slot(&block.more, index - BLOCK))
}

/// Never inlined, and opaque, so that the address isn't reused across a Ruby call.
#[inline(never)]
fn local<'call>() -> &'call Local {
    // SAFETY: the thread-local has no destructor, so it lasts as long as this thread, and a reference
    // to its cells can't leave the thread.
    unsafe { &*std::hint::black_box(LOCAL.with(ptr::from_ref)) }
}

/// An occupied slot, given up on drop. A thread gives its slots up last first.
pub(super) struct ReaderSlot {
    slot: &'static Slot,
    outer: Option<&'static Slot>,
    /// Also keeps the slot on its thread.
    local: &'static Local,
}

impl ReaderSlot {
    /// Takes a slot. The caller's later loads are ordered after it, as by a `SeqCst` fence.
    #[inline]
    pub(super) fn take(label: usize) -> Self {
        let local = local();
        let favourite = SLOTS.first.get(local.favourite.get());
        let slot = match favourite {
            Some(slot) if Self::occupy(slot, label, local) => slot,
            _ => Self::find(label, local),
        };
        let outer = local.innermost.replace(Some(slot));
        let link = outer.map_or(ptr::null(), ptr::from_ref);
        slot.outer.store(link.cast_mut(), Relaxed);
        Self { slot, outer, local }
    }

    #[inline]
    fn occupy(slot: &Slot, label: usize, local: &Local) -> bool {
        // SeqCst and the fence: a marker or a fork sees this slot, or we see its flag.
        if (slot.label.compare_exchange(FREE, label, SeqCst, Relaxed)).is_err() {
            return false;
        }
        fence_after_rmw();
        // A fork waits for our first slot, so we must not wait for the fork to get a second.
        // Relaxed: the fence orders it, and the flag publishes no data.
        let may_stay = SLOTS.forking.load(Relaxed) == 0 || local.is_inside();
        if !may_stay {
            // Release: carries on that of the slot's last drop.
            slot.label.store(FREE, Release);
        }
        may_stay
    }

    #[cold]
    fn find(label: usize, local: &Local) -> &'static Slot {
        crate::fork::watch();
        let mut misses = 0;
        loop {
            // Relaxed: a hint, checked by `occupy`.
            wait_while(|| !local.is_inside() && SLOTS.forking.load(Relaxed) != 0);
            // SeqCst, here and below: a marker that misses the growth also locked before we took ours.
            let used = SLOTS.used.load(SeqCst);
            // Markers read every slot in use, so add one only if all are taken, or to keep running
            // threads apart.
            let index = if misses >= used || used < spread() {
                _ = SLOTS.used.compare_exchange(used, used + 1, SeqCst, SeqCst);
                used
            } else {
                local.favourite.get().wrapping_add(1 + misses) % used
            };
            if Self::occupy(slot(index), label, local) {
                local.favourite.set(index);
                return slot(index);
            }
            misses += 1;
        }
    }

    /// Changes the label, with the ordering of [`take`](Self::take).
    pub(super) fn relabel(&self, label: usize) {
        self.slot.label.swap(label, SeqCst);
        fence_after_rmw();
    }

    /// The labels of this thread's earlier slots.
    #[inline]
    pub(super) fn outer_labels(&self) -> impl Iterator<Item = usize> {
        // SAFETY: a link is null or leads to a slot, and slots are never freed.
        let next = |slot: &&Slot| unsafe { slot.outer.load(Relaxed).as_ref() };
        // Relaxed: this thread wrote them.
        iter::successors(self.outer, next).map(|slot| slot.label.load(Relaxed))
    }
}

impl Drop for ReaderSlot {
    #[inline]
    fn drop(&mut self) {
        self.local.innermost.set(self.outer);
        // Release: a marker that finds the slot changed sees all that we did from it.
        self.slot.label.store(FREE, Release);
        if self.local.on_leaving.get().is_some() {
            self.local.call_if_outside();
        }
    }
}

/// How many slots it takes for running threads to rarely meet: two for each core.
fn spread() -> usize {
    static SPREAD: std::sync::atomic::AtomicUsize = std::sync::atomic::AtomicUsize::new(0);
    if cfg!(loom) {
        return BLOCK;
    }
    // Relaxed: every thread computes the same number.
    if SPREAD.load(Relaxed) == 0 {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        SPREAD.store(2 * cores, Relaxed);
    }
    SPREAD.load(Relaxed)
}

#[inline]
fn used_slots() -> impl Iterator<Item = &'static Slot> {
    // SeqCst: see `ReaderSlot::find`.
    (0..SLOTS.used.load(SeqCst)).map(slot)
}

/// Whether each slot is seen without `label`.
#[inline]
pub(super) fn none_has(label: usize) -> bool {
    // Acquire: pairs with the release in `drop`, which later occupants' swaps carry on.
    used_slots().all(|slot| slot.label.load(Acquire) != label)
}

/// Waits until each slot has been seen without `label`.
#[inline]
pub(super) fn wait_until_none(label: usize) {
    // Acquire: as in `none_has`.
    used_slots().for_each(|slot| wait_while(|| slot.label.load(Acquire) == label));
}

/// Waits until each slot has been seen without a label that `is_awaited`, while the caller keeps new
/// threads out. `let_in` lets them in or keeps them out again, and ends in a `SeqCst` fence.
///
/// A thread that is inside may be waiting for one that is kept out, such as the holder of a lock. So
/// when the wait is long, others are let in for as long again. The time doubles with each round, and
/// soon outlasts any thread's stay.
#[cold]
pub(super) fn drain(is_awaited: impl Fn(usize) -> bool, let_in: impl Fn(bool)) {
    let all_leave = |patience: Duration| {
        let began = Instant::now();
        used_slots().all(|slot| {
            let mut stays = false;
            wait_while(|| {
                // Acquire: as in `none_has`.
                stays = is_awaited(slot.label.load(Acquire));
                stays && began.elapsed() < patience
            });
            !stays
        })
    };
    // loom has no clock. Its models let others in at once, and until the slots have been left.
    let (mut shut, mut open) = match cfg!(loom) {
        true => (Duration::ZERO, Duration::MAX),
        false => (PATIENCE, PATIENCE),
    };
    while !all_leave(shut) {
        let_in(true);
        all_leave(open);
        let_in(false);
        (shut, open) = (shut.saturating_mul(2), open.saturating_mul(2));
    }
}

/// Whether this thread is inside any guard or native lock.
pub(crate) fn is_inside() -> bool {
    local().is_inside()
}

/// Has this thread, which is inside a guard or a native lock, run `call` when it has left them all.
pub(crate) fn on_leaving(call: fn()) {
    local().on_leaving.set(Some(call));
}

/// Runs `work`, under a guard's rules, with no `fork` meanwhile.
pub(crate) fn unforked<R>(work: impl FnOnce() -> R) -> R {
    unforked_as(|_| work())
}

/// As `unforked`, and gives `work` a number that no other running thread has, and that isn't zero.
#[inline]
pub(super) fn unforked_as<R>(work: impl FnOnce(usize) -> R) -> R {
    let local = local();
    // Any slot makes `fork` wait.
    let _slot = (!local.is_inside()).then(|| ReaderSlot::take(BUSY));
    work(ptr::from_ref(local).addr())
}

/// Keeps threads out of all guards, and waits for those inside.
pub(crate) fn close_all() {
    let let_in = |is_open| {
        // SeqCst and the fence: pairs with `ReaderSlot::occupy`.
        match is_open {
            true => SLOTS.forking.fetch_sub(1, SeqCst),
            false => SLOTS.forking.fetch_add(1, SeqCst),
        };
        fence_after_rmw();
    };
    let_in(false);
    // A fork from inside a guard would wait for itself.
    if !is_inside() {
        drain(|label| label != FREE, let_in);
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
        used_slots().for_each(|slot| slot.label.store(FREE, Relaxed));
    }
    SLOTS.forking.store(0, Relaxed);
}
