//! Settles the race between `Weak::upgrade` and the collector's verdict.
//!
//! Validation freezes each object that has weak pointers. While the gate is open, upgrading a frozen
//! object rescues it and tells the collector. The collector shuts the gate only when it has dealt with
//! every rescue, and from then on whatever is frozen is dead. So the verdict is a single instant, though
//! validation may take many steps.

use std::mem;

use crate::cc::object::{FROZEN, Header, ONE, State};
use crate::cc::support::atomic::AtomicBool;
use crate::cc::support::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use crate::cc::support::{Spin, global};

global! {
    /// The slots of rescued objects.
    static RESCUED: Spin<Vec<u32>> = Spin::new(Vec::new());
}

global! {
    /// Read and written only under `RESCUED`'s lock, so Relaxed. It is outside it to survive a repair.
    static SHUT: AtomicBool = AtomicBool::new(false);
}

/// Adds a strong count for a weak pointer from `era`, if the object is still alive.
pub(crate) fn upgrade(header: &Header, era: u16) -> bool {
    // Acquire: pairs with the Release that completes `new_cyclic`.
    let add = |refused: u64| {
        let update = header.state.fetch_update(AcqRel, Acquire, |state| {
            State(state).check_room();
            let allowed = State(state).admits(era) && !State(state).has(refused);
            allowed.then_some((state + ONE) & !FROZEN)
        });
        update.map(State).map_err(State)
    };
    match add(FROZEN) {
        Ok(_) => true,
        Err(state) if !state.admits(era) => false,
        Err(_) => RESCUED.with(|rescued| {
            let old = add(if SHUT.load(Relaxed) { FROZEN } else { 0 });
            if old.is_ok_and(|old| old.has(FROZEN)) {
                rescued.push(header.slot.load(Relaxed));
            }
            old.is_ok()
        }),
    }
}

/// Starts a validation. No object is frozen.
pub(crate) fn open() {
    RESCUED.with(|_| SHUT.store(false, Relaxed));
}

/// Shuts the gate, unless there are rescues to deal with first.
pub(super) fn shut() -> Result<(), Vec<u32>> {
    RESCUED.with(|rescued| {
        if !rescued.is_empty() {
            return Err(mem::take(rescued));
        }
        SHUT.store(true, Relaxed);
        Ok(())
    })
}

/// Rescues may be lost here, so a validation under way must start again.
///
/// # Safety
///
/// This is a forked child's only thread.
pub(super) unsafe fn after_fork() {
    // SAFETY: no user code, and so no fork, runs under this lock.
    unsafe { RESCUED.repair() };
}
