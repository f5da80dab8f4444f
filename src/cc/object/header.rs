//! The sixteen bytes in front of every value.

use std::process::abort;

use crate::cc::support::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use crate::cc::support::atomic::{AtomicU32, AtomicU64};

/// A [`Prefix`](super::Prefix) sits in front of the header. Never changes.
pub(crate) const PREFIXED: u64 = 1;
/// The object can be in a cycle. Implies `PREFIXED`, and never changes.
pub(crate) const TRACKED: u64 = 1 << 1;
/// The object is a candidate. Set by every drop that leaves a count above zero, and while the count
/// is above zero only the collector clears it, before it traces. Keeps the memory.
pub(crate) const BUFFERED: u64 = 1 << 2;
/// The object has a slot in the collector's graph. Only the collector changes it. Keeps the memory.
pub(crate) const HELD: u64 = 1 << 3;
/// The object passed validation and has weak pointers, whose upgrades must now go through the gate.
pub(crate) const FROZEN: u64 = 1 << 4;
/// Its dead cycle's finalizers are running, so a last drop leaves the value to the collector.
pub(crate) const DOOMED: u64 = 1 << 5;
/// The collector is dropping its dead cycle. The pointers that remain are no longer counted.
pub(crate) const DEAD: u64 = 1 << 6;
/// The value has been dropped. Whoever clears the last of `BUFFERED` and `HELD` lets the memory go.
pub(crate) const GONE: u64 = 1 << 7;
/// The value has a finalizer that hasn't run.
pub(crate) const UNFINALIZED: u64 = 1 << 8;
/// A collection has found the object alive. It only steers when the next one starts.
pub(crate) const SURVIVOR: u64 = 1 << 9;
/// A weak pointer to the object has been made. Only `Header::is_unique` clears it.
pub(crate) const DOWNGRADED: u64 = 1 << 10;

/// `Cc::get_mut` has lent the value out, so the collector must not read it. Implies `BUFFERED`. Whoever
/// sees the pointer shared clears it, since the borrow has ended by then. So does a drop.
pub(crate) const LENT: u64 = 1 << 11;

/// The [`Weight`] that the object was made with.
pub(crate) const WEIGHT: u64 = NEXT_ERA - LIGHTEST;
const LIGHTEST: u64 = 1 << 12;
/// The era counts how often the object's weak pointers were cleared. Older ones don't upgrade.
pub(crate) const ERA: u64 = ONE - NEXT_ERA;
const NEXT_ERA: u64 = LIGHTEST << Weight::BITS;
/// The count stops here, and the gate keeps the later eras.
pub(crate) const LAST_ERA: u64 = ERA / NEXT_ERA;
/// One strong pointer.
pub(crate) const ONE: u64 = 1 << 24;

/// The strong count, the era and the flags, in one word so that they change together.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct State(pub u64);

impl State {
    #[inline]
    pub fn count(self) -> u64 {
        self.0 / ONE
    }

    /// Whether any of `flags` is set.
    #[inline]
    pub fn has(self, flags: u64) -> bool {
        self.0 & flags != 0
    }

    pub fn era(self) -> u64 {
        (self.0 & ERA) / NEXT_ERA
    }

    #[inline]
    pub fn weight(self) -> Weight {
        Weight(((self.0 & WEIGHT) / LIGHTEST) as u8)
    }

    /// This state with its weak pointers cleared.
    pub fn thawed_in_next_era(self) -> Self {
        let advance = self.has(FROZEN) && self.0 & ERA != ERA;
        Self((self.0 & !FROZEN) + if advance { NEXT_ERA } else { 0 })
    }

    /// Aborts once half the count's range is used, long before racing threads could wrap it.
    #[inline]
    pub fn check_room(self) {
        if self.0 > i64::MAX as u64 {
            abort();
        }
    }
}

/// An amount of memory in five bits: none, or a power of two times [`Weight::UNIT`].
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) struct Weight(pub u8);

impl Weight {
    /// The bytes that count as much as one object toward the next collection.
    pub const UNIT: usize = 512;
    pub const BITS: u32 = 5;

    /// Rounds down.
    #[inline]
    pub fn of(bytes: usize) -> Self {
        let digits = usize::BITS - (bytes / Self::UNIT).leading_zeros();
        Self(digits.min((1 << Self::BITS) - 1) as u8)
    }

    pub fn units(self) -> isize {
        ((1_usize << self.0) / 2).cast_signed()
    }

    /// Its part of a [`State`].
    pub fn flags(self) -> u64 {
        u64::from(self.0) * LIGHTEST
    }
}

#[repr(C)]
pub(crate) struct Header {
    pub state: AtomicU64,
    /// The weak pointers, plus one that stands for the value, its buffer and the collector together.
    pub weak: AtomicU32,
    /// While `HELD`, the object's place in the collector's graph, where its tracing counter is.
    pub slot: AtomicU32,
}

impl Header {
    #[inline]
    pub fn new(state: u64) -> Self {
        Self {
            state: AtomicU64::new(state),
            weak: AtomicU32::new(1),
            slot: AtomicU32::new(0),
        }
    }

    /// Acquire: the reader sees all that was done before the drops which this state reflects.
    #[inline]
    pub fn state(&self) -> State {
        State(self.state.load(Acquire))
    }

    #[inline]
    pub fn add_strong(&self) {
        // Relaxed: as in `Arc`, the pointer being cloned keeps the object alive meanwhile.
        State(self.state.fetch_add(ONE, Relaxed)).check_room();
    }

    /// Takes the count to zero with no exchange, if the caller's strong pointer is the only way to the
    /// object. `state` was read while the caller had that pointer.
    #[inline]
    pub fn release_if_alone(&self, state: State) -> bool {
        // Another pointer, a buffer or the collector would show in `state`, and can't come about without one.
        let is_alone = state.count() == 1 && !state.has(BUFFERED | HELD | DOWNGRADED);
        if is_alone {
            // Pairs with the Release of earlier drops, and of the collector when it let go.
            // A load does here what a fence would, and ThreadSanitizer understands it.
            self.state.load(Acquire);
            self.state.store(state.0 - ONE, Relaxed);
        }
        is_alone
    }

    /// Whether the caller's strong pointer, which it has not shared, is the only pointer of either kind.
    pub fn is_unique(&self) -> bool {
        self.is_unique_by(|| self.weak.load(Acquire))
    }

    fn is_unique_by(&self, read_weak: impl FnOnce() -> u32) -> bool {
        let is_only = |state: State| state.count() == 1 && !state.has(DOOMED);
        let state = self.state();
        if !is_only(state) || !state.has(DOWNGRADED) {
            return is_only(state);
        }
        // The counts are in two words, and another thread could keep changing its pointer's kind between
        // our readings. But to make a weak one again it must set the flag that we clear first.
        // AcqRel and Acquire keep the three steps in order, and show us all that it did with the value.
        let clear = |word| is_only(State(word)).then_some(word & !DOWNGRADED);
        if self.state.fetch_update(AcqRel, Acquire, clear).is_err() {
            return false;
        }
        let is_unique = read_weak() == 1 && {
            let state = self.state();
            is_only(state) && !state.has(DOWNGRADED)
        };
        if !is_unique {
            // Relaxed: our own pointer keeps any other from seeming alone until we drop it.
            self.state.fetch_or(DOWNGRADED, Relaxed);
        }
        is_unique
    }

    pub fn add_weak(&self) {
        // Relaxed: as above.
        if self.weak.fetch_add(1, Relaxed) > i32::MAX as u32 {
            abort();
        }
    }
}

/// Gives up one weak count. True if it was the last, and the caller must free the memory.
///
/// It borrows only the counter, since another thread may free the header before this returns.
#[inline]
pub(crate) fn release_weak(weak: &AtomicU32) -> bool {
    // The holder of the only count can't be raced. Acquire and Release order all uses before the free.
    if weak.load(Acquire) == 1 {
        return true;
    }
    let last = weak.fetch_sub(1, Release) == 1;
    if last {
        weak.load(Acquire);
    }
    last
}

#[cfg(all(test, not(cc_loom)))]
mod tests {
    use super::*;

    /// loom doesn't find this schedule.
    #[test]
    fn a_pointer_that_is_strong_only_while_the_weak_count_is_read_is_noticed() {
        let header = Header::new(ONE | DOWNGRADED);
        header.add_weak();
        let read_between_upgrade_and_downgrade = || {
            header.add_strong();
            release_weak(&header.weak);
            let weak = header.weak.load(Acquire);
            header.state.fetch_or(DOWNGRADED, Relaxed);
            header.add_weak();
            header.state.fetch_sub(ONE, Release);
            weak
        };
        assert!(!header.is_unique_by(read_between_upgrade_and_downgrade));
        release_weak(&header.weak);
        assert!(header.is_unique());
    }
}
