//! The objects that destructors have made while the collector ran them.
//!
//! Freeing garbage can expose more, so collections follow each other until none is left. A finalizer
//! that leaves a dead cycle of its own type would keep that going for ever. So a collection gets a
//! follow-up only if it destroyed something that is not listed here.

use std::collections::BTreeSet;

use crate::cc::object::Object;
use crate::cc::support::{Spin, global};

global! {
    /// Addresses, which may be stale. Only the thread with the turn uses it.
    static NEWBORN: Spin<BTreeSet<usize>> = Spin::new(BTreeSet::new());
}

#[cold]
pub(super) fn add(object: Object) {
    NEWBORN.with(|all| all.insert(object.address().addr()));
}

pub(super) fn contains(object: Object) -> bool {
    NEWBORN.with(|all| all.contains(&object.address().addr()))
}

pub(super) fn clear() {
    NEWBORN.with(BTreeSet::clear);
}

/// # Safety
///
/// This is a forked child's only thread.
pub(super) unsafe fn after_fork() {
    // SAFETY: no user code, and so no fork, runs under this lock.
    unsafe { NEWBORN.repair() };
}
