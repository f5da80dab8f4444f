//! Finalizers that wait for their thread to release its locks.
//!
//! A last drop under an exclusive `sync` lock or inside a guard can't run a finalizer, which may need
//! that very lock. The object waits until the thread has left them all. No other thread takes it: there
//! the finalizer could block on the lock, or still be running when the release returns. The exception is
//! a thread that makes the release itself, which `strays` describes.

use super::{cascade, no_assist};
use crate::cc::object::Unreferenced;
use crate::guard;

/// Whether a finalizer would have to wait now.
pub(super) fn applies() -> bool {
    no_assist::exclusive_locks() > 0 || guard::is_inside()
}

#[cold]
pub(super) fn add(object: Unreferenced) {
    push(object);
    // Another thread may have made the last release since `applies`, and found nothing to take over.
    #[cfg(feature = "ruby")]
    if !guard::is_inside() {
        finalize();
    }
}

fn push(object: Unreferenced) {
    no_assist::with_postponed(|all| all.push(object));
    no_assist::set_owes_finalizers(true);
    if guard::is_inside() {
        guard::on_leaving(finalize);
    }
}

/// Takes over another thread's objects.
#[cfg(feature = "ruby")]
#[cold]
pub(super) fn add_all(objects: Vec<Unreferenced>) {
    objects.into_iter().for_each(push);
}

/// Finalizes this thread's objects, unless they must still wait.
pub(super) fn finalize() {
    // Pairs with the fence in `strays::add`, for a release on another thread at the same time as ours.
    #[cfg(feature = "ruby")]
    std::sync::atomic::fence(std::sync::atomic::Ordering::SeqCst);
    if guard::is_inside() {
        guard::on_leaving(finalize);
    } else if !applies() {
        no_assist::set_owes_finalizers(false);
        cascade::destroy_all(no_assist::with_postponed(std::mem::take));
    }
}
