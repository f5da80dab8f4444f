//! Where a thread must neither help the collector nor wait for it, and what it then owes.

use std::cell::Cell;
use std::{ptr, thread};

use super::{cascade, pacing, postponed, turn};
use crate::cc::support::per_thread;

per_thread! {
    /// The sum of this thread's [`NoAssist`]s: one for each, and `EXCLUSIVE` more for an exclusive lock's.
    static DEPTH: Cell<u64> = Cell::new(0);
}

per_thread! {
    /// Zero if this thread owes nothing. `HELP`, `FINALIZERS`, and `LEFTOVER` for each leftover that it should free.
    static DEBT: Cell<usize> = Cell::new(0);
}

const EXCLUSIVE: u64 = 1 << 32;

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
    /// The `DEPTH` that counts it. Only ever compared.
    counted_in: *const Cell<u64>,
}

// SAFETY: a shared reference to it can do nothing. It only has to be dropped where it was made.
unsafe impl<const IS_EXCLUSIVE: bool> Sync for NoAssist<IS_EXCLUSIVE> {}

impl<const IS_EXCLUSIVE: bool> NoAssist<IS_EXCLUSIVE> {
    const AMOUNT: u64 = if IS_EXCLUSIVE { EXCLUSIVE + 1 } else { 1 };

    #[inline]
    pub(crate) fn new() -> Self {
        DEPTH.with(|depth| {
            depth.set(depth.get() + Self::AMOUNT);
            Self { counted_in: depth }
        })
    }
}

impl<const IS_EXCLUSIVE: bool> Drop for NoAssist<IS_EXCLUSIVE> {
    #[inline]
    fn drop(&mut self) {
        DEPTH.with(|depth| match ptr::eq(depth, self.counted_in) {
            #[cfg(feature = "ruby")]
            false => strays::add(self.counted_in, Self::AMOUNT),
            _ => depth.set(depth.get().saturating_sub(Self::AMOUNT)),
        });
    }
}

/// The [`NoAssist`]s that ended on another native thread, because Ruby was called under a lock and moved the
/// caller. Only the first thread may change its count, and with that left high it would never collect.
#[cfg(feature = "ruby")]
mod strays {
    use std::cell::Cell;
    use std::ptr;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use crate::guard::Lock;

    /// The address of each one's count, and its amount. If its thread ends and the next has that address, this takes
    /// too much off, which is why counts saturate.
    static ALL: Lock<Vec<(usize, u64)>> = Lock::new(Vec::new());
    /// Written under that lock. Relaxed, since it only says when to take it.
    static ANY: AtomicBool = AtomicBool::new(false);

    #[cold]
    pub fn add(depth: *const Cell<u64>, amount: u64) {
        ALL.with(|all| {
            all.push((depth.addr(), amount));
            ANY.store(true, Relaxed);
        });
    }

    /// Takes this thread's strays off its count.
    pub fn deduct(depth: &Cell<u64>) {
        if ANY.load(Relaxed) {
            ALL.with(|all| {
                let own = all.extract_if(.., |it| it.0 == ptr::from_ref(depth).addr());
                depth.set(depth.get().saturating_sub(own.map(|it| it.1).sum()));
                ANY.store(!all.is_empty(), Relaxed);
            });
        }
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
    DEPTH.with(|depth| {
        #[cfg(feature = "ruby")]
        if depth.get() > 0 {
            strays::deduct(depth);
        }
        depth.get()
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
