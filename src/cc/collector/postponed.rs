//! Finalizers that wait for their thread to release its locks.
//!
//! A last drop under an exclusive `sync` lock or inside a guard can't run a finalizer, which may need
//! that very lock. The object waits until the thread has left them all. No other thread takes it: there
//! the finalizer could block on the lock, or still be running when the release returns.

use std::cell::RefCell;
use std::mem::ManuallyDrop;

use super::{cascade, no_assist};
use crate::cc::object::Unreferenced;
use crate::cc::support::per_thread;
use crate::guard;

per_thread! {
    /// Oldest first. It has no destructor, so it can be used while the thread exits.
    static POSTPONED: ManuallyDrop<RefCell<Vec<Unreferenced>>> = ManuallyDrop::new(RefCell::new(Vec::new()));
}

/// Whether a finalizer would have to wait now.
pub(super) fn applies() -> bool {
    no_assist::exclusive_locks() > 0 || guard::is_inside()
}

#[cold]
pub(super) fn add(object: Unreferenced) {
    POSTPONED.with(|all| all.borrow_mut().push(object));
    no_assist::set_owes_finalizers(true);
    if guard::is_inside() {
        guard::on_leaving(finalize);
    }
}

/// Finalizes this thread's objects, unless they must still wait.
pub(super) fn finalize() {
    if guard::is_inside() {
        guard::on_leaving(finalize);
    } else if !applies() {
        no_assist::set_owes_finalizers(false);
        cascade::destroy_all(POSTPONED.with(|all| RefCell::take(all)));
    }
}
