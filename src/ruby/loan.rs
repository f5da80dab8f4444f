//! Containers that native threads use, while Ruby's GC runs beside them.
//!
//! Such a thread runs no write barrier, may outlast the container's Ruby object, and moves
//! references between containers and [`Roots`](super::roots::Roots) in the middle of a GC. So in
//! every GC the roots' anchor marks each lent container too, from one view of them all:
//!
//! - Going in, a reference is inserted and then unrooted. The anchor reads the roots and then the
//!   containers, so it finds the reference in one or the other.
//! - Coming out, it is removed and rooted inside [`take_out`], which the anchor excludes.

use std::{
    collections::BTreeMap,
    ops::Deref,
    ptr::NonNull,
    sync::{
        Arc, LazyLock, Weak,
        atomic::{Ordering::Acquire, fence},
    },
};

use super::{Container, Marker, container::Cell};
use crate::{GcGuard, guard::Lock};

/// By address. A container stays from its first loan until [`settle`], or until it is dropped.
static LENT: Lock<BTreeMap<usize, Weak<Cell>>> = Lock::new(BTreeMap::new());
static HANDOVER: LazyLock<GcGuard> = LazyLock::new(GcGuard::new);

/// Keeps a container alive and marked, for any thread.
pub(super) struct Loan<T> {
    _cell: Arc<Cell>,
    container: NonNull<T>,
}

// SAFETY: it is an `Arc<T>` in effect, and a `Container` is `Send` and `Sync`.
unsafe impl<T: Container> Send for Loan<T> {}
// SAFETY: as above.
unsafe impl<T: Container> Sync for Loan<T> {}

impl<T> Loan<T> {
    /// # Safety
    ///
    /// `container` is in `cell`, whose Ruby object is live, and the caller has the GVL.
    pub(super) unsafe fn new(cell: Arc<Cell>, container: NonNull<T>) -> Self {
        let weak = Arc::downgrade(&cell);
        LENT.with(|lent| lent.insert(Arc::as_ptr(&cell).addr(), weak));
        Self {
            _cell: cell,
            container,
        }
    }
}

impl<T> Deref for Loan<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: we keep the cell, which is set only once.
        unsafe { self.container.as_ref() }
    }
}

/// Call it before the first [`take_out`], so that no fork finds the guard half made.
pub(super) fn install() {
    LazyLock::force(&HANDOVER);
}

/// Runs `take`, which removes references from a lent container and roots them, as one step.
#[inline]
pub(super) fn take_out<R>(take: impl FnOnce() -> R + Send) -> R {
    HANDOVER.acquire_as_consumer(take)
}

/// Adds what `roots` adds, and then all that the lent containers hold.
pub(super) fn report(marker: &mut Marker, roots: impl FnOnce(&mut Marker) + Send) {
    // Outside the guard, since ours may turn out to be the last reference to a container.
    let mut cells = Vec::new();
    HANDOVER.acquire_as_gc(|| {
        roots(marker);
        LENT.with(|lent| lent.retain(|_, weak| weak.upgrade().map(|it| cells.push(it)).is_some()));
        let containers = cells.iter().filter_map(|cell| cell.get());
        containers.for_each(|(_, container)| container.mark(marker));
    });
}

/// Call it from the Ruby object's mark callback, before reading the container.
///
/// If every loan has ended, this marking stands in for the barriers that weren't run: Ruby notes
/// the young objects that an old one marks. Until then a minor GC would miss them.
#[inline]
pub(super) fn settle(cell: &Arc<Cell>) {
    // SAFETY: it only reads a flag. A heap walk calls mark callbacks too, and notes nothing.
    if Arc::weak_count(cell) == 0 || unsafe { rb_sys::rb_during_gc() } == 0 {
        return;
    }
    LENT.with(|lent| {
        if Arc::strong_count(cell) == 1 {
            // Pairs with the release that ended the last loan, so we see all that it inserted.
            fence(Acquire);
            lent.remove(&Arc::as_ptr(cell).addr());
        }
    });
}
