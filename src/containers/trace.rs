//! How a container shows its items to the cycle collector.

use crate::guard::GuardCell;
use crate::{Trace, Tracer};

/// The body of `Trace::trace` for a container that keeps items of type `T` in `guarded`.
///
/// `visit` runs as the marker, and must visit each item at most once. The container must never let a
/// reference to an item out of the guard. Then whoever moves a pointer, even one behind an item's own
/// lock, has entered the guard, and the collector sees that.
pub(super) fn trace_guarded<T: Trace, S>(
    guarded: &GuardCell<S>,
    tracer: &mut Tracer<'_>,
    visit: impl FnOnce(&mut S, &mut Tracer<'_>),
) {
    if !T::is_type_tracked() {
        return;
    }
    let is_idle = if tracer.starts_watching() {
        // A container that is in use is alive, so there is no reason to wait for it.
        let traced = guarded.try_exclusive(|state| {
            visit(state, tracer);
            guarded.guard().watch();
        });
        traced.is_some()
    } else {
        guarded.guard().is_undisturbed()
    };
    if !is_idle {
        tracer.disturb();
    }
}
