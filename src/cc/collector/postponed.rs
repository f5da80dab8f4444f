//! Finalizers that wait for their thread to release its locks.
//!
//! A last drop under a `sync` lock or inside a guard can't run a finalizer, which may need that very
//! lock. The object waits in its thread's buffer, and is finalized when the thread has left them all.
//! The thread may instead keep its lock and wait for what the finalizer does, so after a while the
//! collector takes the object.

use std::mem;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::{background, buffer, cascade, fork, no_assist};
use crate::cc::object::Unreferenced;
use crate::cc::support::panics;
use crate::guard;

/// One thread's objects, oldest first.
#[derive(Default)]
pub(super) struct Postponed {
    objects: Vec<Unreferenced>,
    /// Whether the collector's thread has seen the oldest before.
    is_overdue: bool,
}

/// Whether there may be any. It is set under a list's lock, and cleared before the lists are read.
/// SeqCst: see `background::IS_POLLING`.
static ANY: AtomicBool = AtomicBool::new(false);

pub(super) fn any() -> bool {
    ANY.load(SeqCst)
}

#[cold]
pub(super) fn add(object: Unreferenced) {
    buffer::with_own(|buffer| {
        buffer.postponed.with(|postponed| {
            postponed.objects.push(object);
            if !any() {
                ANY.store(true, SeqCst);
            }
        });
    });
    no_assist::set_owes_finalizers(true);
    if guard::is_inside() {
        guard::on_leaving(finalize_own);
    }
    background::poll();
}

/// Finalizes this thread's objects, unless it still holds a lock or is inside a guard.
pub(super) fn finalize_own() {
    if guard::is_inside() {
        guard::on_leaving(finalize_own);
    } else if no_assist::locks_held() == 0 {
        no_assist::set_owes_finalizers(false);
        let own = buffer::with_own(|buffer| buffer.postponed.with(mem::take));
        cascade::destroy_all(own.objects);
    }
}

/// Finalizes every thread's objects. The caller is the collector, between two collections.
pub(super) fn finalize_all() {
    finalize_where(|_| true);
}

/// Finalizes those that were there at the last call too. The caller is as for [`finalize_all`].
pub(super) fn finalize_overdue() {
    finalize_where(|postponed| mem::replace(&mut postponed.is_overdue, true));
}

fn finalize_where(is_due: impl Fn(&mut Postponed) -> bool) {
    if !any() {
        return;
    }
    let _step = fork::Step::begin(true);
    ANY.store(false, SeqCst);
    for buffer in buffer::all() {
        let due = buffer.postponed.with(|postponed| {
            if postponed.objects.is_empty() || is_due(postponed) {
                return mem::take(postponed).objects;
            }
            ANY.store(true, SeqCst);
            Vec::new()
        });
        panics::contain(|| cascade::destroy_all(due));
    }
}
