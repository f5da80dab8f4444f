//! Where a thread must neither help the collector nor wait for it.

use std::cell::Cell;
use std::marker::PhantomData;
use std::thread;

use super::primitives::per_thread;
use super::{cascade, pacing};

per_thread! {
    /// How many [`Restraint`]s this thread has.
    static DEPTH: Cell<usize> = Cell::new(0);
}

per_thread! {
    /// Zero if this thread owes nothing. `HELP`, plus `LEFTOVER` for each leftover that it should free.
    static DEBT: Cell<usize> = Cell::new(0);
}

const HELP: usize = 1;
const LEFTOVER: usize = 2;

/// What a thread has put off.
pub(super) struct Debt {
    pub help: bool,
    pub leftovers: usize,
}

/// Keeps this thread from helping while it lasts.
pub(crate) struct Restraint(PhantomData<*const ()>);

// SAFETY: a shared reference to it can do nothing. It only has to be dropped where it was made.
unsafe impl Sync for Restraint {}

impl Restraint {
    #[inline]
    pub(crate) fn new() -> Self {
        DEPTH.with(|depth| depth.set(depth.get() + 1));
        Self(PhantomData)
    }
}

impl Drop for Restraint {
    #[inline]
    fn drop(&mut self) {
        DEPTH.with(|depth| depth.set(depth.get() - 1));
    }
}

/// On its drop, gives the help that this thread put off. A lock's guard ends with one, or a program
/// that only allocates inside locks would never pay.
pub(crate) struct Settle;

impl Drop for Settle {
    #[inline]
    fn drop(&mut self) {
        if owes() && !thread::panicking() {
            pacing::pay();
        }
    }
}

/// Runs `body`, in which this thread neither helps the collector nor waits for it.
#[allow(dead_code, reason = "only the `ruby` feature calls it")]
pub(crate) fn no_helping<R>(body: impl FnOnce() -> R) -> R {
    let _restraint = Restraint::new();
    body()
}

/// Whether this thread is inside a lock, a guard, a destructor or the collector itself.
pub(crate) fn applies() -> bool {
    DEPTH.with(Cell::get) > 0 || cascade::is_running() || crate::guard::is_inside()
}

#[inline]
pub(super) fn owes() -> bool {
    DEBT.with(Cell::get) != 0
}

pub(super) fn owe_help() {
    DEBT.with(|debt| debt.set(debt.get() | HELP));
}

#[cold]
pub(super) fn owe_leftovers(objects: usize) {
    let more = objects.saturating_mul(LEFTOVER);
    DEBT.with(|debt| debt.set(debt.get().saturating_add(more)));
}

pub(super) fn take_debt() -> Debt {
    let debt = DEBT.with(Cell::take);
    Debt {
        help: debt & HELP != 0,
        leftovers: debt / LEFTOVER,
    }
}
