//! Where a thread must neither help the collector nor wait for it, and what it then owes.

use std::cell::Cell;
use std::{ptr, thread};

use super::{cascade, pacing, postponed, turn};
use crate::cc::support::per_thread;

per_thread! {
    /// How many [`NoAssist`]s this thread has.
    static DEPTH: Cell<usize> = Cell::new(0);
}

per_thread! {
    /// Zero if this thread owes nothing. `HELP`, `FINALIZERS`, and `LEFTOVER` for each leftover that it should free.
    static DEBT: Cell<usize> = Cell::new(0);
}

const HELP: usize = 1;
const FINALIZERS: usize = 2;
const LEFTOVER: usize = 4;

/// What a thread has put off.
pub(super) struct Debt {
    pub help: bool,
    pub leftovers: usize,
}

/// Keeps this thread from helping, and from running finalizers, while it lasts. Each held lock has one.
pub(crate) struct NoAssist {
    /// The `DEPTH` that counts it. Only ever compared.
    counted_in: *const Cell<usize>,
}

// SAFETY: a shared reference to it can do nothing. It only has to be dropped where it was made.
unsafe impl Sync for NoAssist {}

impl NoAssist {
    #[inline]
    pub(crate) fn new() -> Self {
        DEPTH.with(|depth| {
            depth.set(depth.get() + 1);
            Self { counted_in: depth }
        })
    }
}

impl Drop for NoAssist {
    #[inline]
    fn drop(&mut self) {
        DEPTH.with(|depth| match ptr::eq(depth, self.counted_in) {
            #[cfg(feature = "ruby")]
            false => strays::add(self.counted_in),
            _ => depth.set(depth.get().saturating_sub(1)),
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

    /// The address of each one's count. If its thread ends and the next has that address, this takes
    /// too much off, which is why counts saturate.
    static ALL: Lock<Vec<usize>> = Lock::new(Vec::new());
    /// Written under that lock. Relaxed, since it only says when to take it.
    static ANY: AtomicBool = AtomicBool::new(false);

    #[cold]
    pub fn add(depth: *const Cell<usize>) {
        ALL.with(|all| {
            all.push(depth.addr());
            ANY.store(true, Relaxed);
        });
    }

    /// Takes this thread's strays off its count.
    pub fn deduct(depth: &Cell<usize>) {
        if ANY.load(Relaxed) {
            ALL.with(|all| {
                let before = all.len();
                all.retain(|&it| it != ptr::from_ref(depth).addr());
                depth.set(depth.get().saturating_sub(before - all.len()));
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
    run_finalizers();
    if !thread::panicking() {
        pacing::pay();
    }
}

fn run_finalizers() {
    if DEBT.with(Cell::get) & FINALIZERS != 0 {
        postponed::finalize_own();
    }
}

/// Whether finalizers are waiting for no more than the one lock that this thread holds.
pub(crate) fn finalizers_await_release() -> bool {
    DEBT.with(Cell::get) & FINALIZERS != 0 && locks_held() == 1 && !crate::guard::is_inside()
}

/// Runs `body`, in which this thread neither helps the collector nor waits for it.
#[cfg(feature = "ruby")]
pub(crate) fn without_assist<R>(body: impl FnOnce() -> R) -> R {
    let result = {
        let _no_assist = NoAssist::new();
        body()
    };
    run_finalizers();
    result
}

/// Whether this thread is inside a lock, a guard, a destructor or the collector itself.
pub(crate) fn applies() -> bool {
    is_locked_in() || is_destroying()
}

/// Whether this thread holds a lock or is inside a guard.
pub(super) fn is_locked_in() -> bool {
    locks_held() > 0 || crate::guard::is_inside()
}

pub(super) fn locks_held() -> usize {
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
