//! Where a thread must neither help the collector nor wait for it, and what it then owes.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{ptr, thread};

#[cfg(feature = "ruby")]
use super::strays;
use super::{cascade, pacing, postponed, turn};
use crate::cc::object::Unreferenced;
use crate::cc::support::per_thread;

/// A thread's locks, and what waits for their release. Other threads see it only in `strays`.
pub(super) struct Held {
    /// The sum of its [`NoAssist`]s: one for each, and `EXCLUSIVE` more for an exclusive lock's. Relaxed:
    /// only this thread writes it, and another reads it under the lock of `postponed`.
    depth: AtomicU64,
    /// Oldest first. It has no destructor, so it can be used while the thread exits.
    postponed: ManuallyDrop<Mutex<Vec<Unreferenced>>>,
}

impl Held {
    #[inline]
    pub fn depth(&self) -> u64 {
        self.depth.load(Relaxed)
    }

    #[inline]
    pub fn take_off(&self, amount: u64) {
        (self.depth).store(self.depth().saturating_sub(amount), Relaxed);
    }

    pub fn postponed(&self) -> MutexGuard<'_, Vec<Unreferenced>> {
        (self.postponed.lock()).unwrap_or_else(PoisonError::into_inner)
    }
}

per_thread! {
    static HELD: Held = Held {
        depth: AtomicU64::new(0),
        postponed: ManuallyDrop::new(Mutex::new(Vec::new())),
    };
}

per_thread! {
    /// Zero if this thread owes nothing. `HELP`, `FINALIZERS`, and `LEFTOVER` for each leftover that it should free.
    static DEBT: Cell<usize> = Cell::new(0);
}

pub(super) const EXCLUSIVE: u64 = 1 << 32;

const HELP: usize = 1;
const FINALIZERS: usize = 2;
const LEFTOVER: usize = 4;

/// What a thread has put off.
pub(super) struct Debt {
    pub help: bool,
    pub leftovers: usize,
}

/// Keeps this thread from helping while it lasts. An exclusive lock's also postpones finalizers.
pub(crate) struct NoAssist<const IS_EXCLUSIVE: bool> {
    /// The `HELD` that counts it. Only ever compared.
    counted_in: *const Held,
}

// SAFETY: a shared reference to it can do nothing. It only has to be dropped where it was made.
unsafe impl<const IS_EXCLUSIVE: bool> Sync for NoAssist<IS_EXCLUSIVE> {}

impl<const IS_EXCLUSIVE: bool> NoAssist<IS_EXCLUSIVE> {
    const AMOUNT: u64 = if IS_EXCLUSIVE { EXCLUSIVE + 1 } else { 1 };

    #[inline]
    pub(crate) fn new() -> Self {
        HELD.with(|held| {
            held.depth.store(held.depth() + Self::AMOUNT, Relaxed);
            Self { counted_in: held }
        })
    }
}

impl<const IS_EXCLUSIVE: bool> Drop for NoAssist<IS_EXCLUSIVE> {
    #[inline]
    fn drop(&mut self) {
        HELD.with(|held| match ptr::eq(held, self.counted_in) {
            #[cfg(feature = "ruby")]
            false => postponed::add_all(strays::add(self.counted_in, Self::AMOUNT)),
            _ => held.take_off(Self::AMOUNT),
        });
    }
}

/// On its drop, does what this thread put off. A lock's guard ends with one, or a program
/// that only allocates inside locks would never pay.
pub(crate) struct Settle;

impl Drop for Settle {
    #[inline]
    fn drop(&mut self) {
        if owes() {
            settle();
        }
    }
}

#[cold]
fn settle() {
    if owes_finalizers() {
        postponed::finalize();
    }
    if !thread::panicking() {
        pacing::pay();
    }
}

fn owes_finalizers() -> bool {
    DEBT.with(Cell::get) & FINALIZERS != 0
}

/// Whether finalizers are waiting for no more than the one lock that this thread holds.
pub(crate) fn finalizers_await_release() -> bool {
    owes_finalizers() && exclusive_locks() == 1 && !crate::guard::is_inside()
}

/// Runs `body`, in which this thread neither helps the collector nor waits for it.
#[cfg(feature = "ruby")]
pub(crate) fn without_assist<R>(body: impl FnOnce() -> R) -> R {
    let _no_assist = NoAssist::<false>::new();
    body()
}

/// Whether this thread is inside a lock, a guard, a destructor or the collector itself.
pub(crate) fn applies() -> bool {
    depth() > 0 || crate::guard::is_inside() || is_destroying()
}

pub(super) fn exclusive_locks() -> u64 {
    depth() / EXCLUSIVE
}

fn depth() -> u64 {
    HELD.with(|held| {
        #[cfg(feature = "ruby")]
        if held.depth() > 0 {
            strays::deduct(held);
        }
        held.depth()
    })
}

/// Runs `body` on this thread's postponed objects.
pub(super) fn with_postponed<R>(body: impl FnOnce(&mut Vec<Unreferenced>) -> R) -> R {
    HELD.with(|held| {
        #[cfg(feature = "ruby")]
        strays::list(held);
        body(&mut held.postponed())
    })
}

/// Whether this thread is running a finalizer or a tracked object's `Drop`.
pub(crate) fn is_destroying() -> bool {
    cascade::is_running() || turn::has_turn()
}

#[inline]
pub(super) fn owes() -> bool {
    DEBT.with(Cell::get) != 0
}

pub(super) fn set_owes_finalizers(owes: bool) {
    DEBT.with(|debt| debt.set((debt.get() & !FINALIZERS) | if owes { FINALIZERS } else { 0 }));
}

pub(super) fn owe_help() {
    DEBT.with(|debt| debt.set(debt.get() | HELP));
}

#[cold]
pub(super) fn owe_leftovers(objects: usize) {
    DEBT.with(|debt| {
        let owed = (debt.get() / LEFTOVER).saturating_add(objects);
        debt.set(owed.min(usize::MAX / LEFTOVER) * LEFTOVER + debt.get() % LEFTOVER);
    });
}

pub(super) fn take_debt() -> Debt {
    let debt = DEBT.with(|debt| debt.replace(debt.get() & FINALIZERS));
    Debt {
        help: debt & HELP != 0,
        leftovers: debt / LEFTOVER,
    }
}
