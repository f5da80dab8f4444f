//! Settles the race between `Weak::upgrade` and the collector's verdict.
//!
//! Validation freezes each object that has weak pointers. While the gate is open, upgrading a frozen
//! object rescues it and tells the collector. The collector shuts the gate only when it has dealt with
//! every rescue, and from then on whatever is frozen is dead. So the verdict is a single instant, though
//! validation may take many steps.
//!
//! A weak pointer also has an era, which ends if the object is found dead and then resurrected.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::{mem, ptr};

use crate::cc::object::{FROZEN, Header, LAST_ERA, ONE, State};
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

/// The eras of objects that have used up those in their header, by address. An object gets a number
/// when it needs one, and loses it when its weak pointers are cleared.
type LateEras = BTreeMap<usize, u64>;

global! {
    static LATE_ERAS: Spin<LateEras> = Spin::new(BTreeMap::new());
}

/// Relaxed: it only has to give each number once.
static NEXT_LATE_ERA: AtomicU64 = AtomicU64::new(LAST_ERA);

/// A fork waits for it, since a child can't do without the table.
#[cold]
fn with_late_eras<R>(body: impl FnOnce(&mut LateEras) -> R) -> R {
    crate::guard::unforked(|| LATE_ERAS.with(body))
}

fn key(header: &Header) -> usize {
    ptr::from_ref(header).addr()
}

/// The era for a new weak pointer to an object that is in `state`.
pub(crate) fn era(header: &Header, state: State) -> u64 {
    if state.era() < LAST_ERA {
        return state.era();
    }
    let next = || NEXT_LATE_ERA.fetch_add(1, Relaxed);
    with_late_eras(|eras| *eras.entry(key(header)).or_insert_with(next))
}

/// Ends the late era of an object that is in `state`, if it has one.
#[inline]
pub(super) fn forget(header: &Header, state: State) {
    if state.era() == LAST_ERA {
        with_late_eras(|eras| eras.remove(&key(header)));
    }
}

/// Runs `body` with the header's own number for `era`, unless that is a late one which has ended.
#[inline]
fn during<R: Default>(header: &Header, era: u64, body: impl FnOnce(u64) -> R) -> R {
    if era < LAST_ERA {
        return body(era);
    }
    with_late_eras(|eras| match eras.get(&key(header)) == Some(&era) {
        true => body(LAST_ERA),
        false => R::default(),
    })
}

/// The strong count, or zero if weak pointers from `era` have been cleared.
pub(crate) fn strong_count(header: &Header, era: u64) -> u64 {
    during(header, era, |era| {
        Some(header.state())
            .filter(|it| it.era() == era)
            .map_or(0, State::count)
    })
}

/// Adds a strong count for a weak pointer from `era`, if the object is still alive.
pub(crate) fn upgrade(header: &Header, era: u64) -> bool {
    during(header, era, |era| add_strong(header, era))
}

fn add_strong(header: &Header, era: u64) -> bool {
    let admits = |state: State| state.count() > 0 && state.era() == era;
    // Acquire: pairs with the Release that completes `new_cyclic`.
    let add = |refused: u64| {
        let update = header.state.fetch_update(AcqRel, Acquire, |state| {
            State(state).check_room();
            let allowed = admits(State(state)) && !State(state).has(refused);
            allowed.then_some((state + ONE) & !FROZEN)
        });
        update.map(State).map_err(State)
    };
    match add(FROZEN) {
        Ok(_) => true,
        Err(state) if !admits(state) => false,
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
