//! Containers that native threads use, while Ruby's GC runs beside them.
//!
//! Such a thread runs no write barrier, may outlast the container's Ruby object, and moves
//! references between containers and [`Roots`](super::roots::Roots) in the middle of a GC. So a lent
//! container is marked in every GC by the roots' anchor, and not by its own object.
//!
//! Going in, a reference is inserted and then unrooted. Coming out, it is rooted before the
//! container's guard is left. The anchor reads the containers, and then all that has been rooted at
//! any time since it began. A reference that it missed in a container was rooted meanwhile.

use std::{
    collections::BTreeMap,
    ops::Deref,
    ptr::NonNull,
    sync::{
        Arc, Weak,
        atomic::{Ordering::Acquire, fence},
    },
};

use super::container::{Cell, Container};
use crate::{guard::Lock, ruby::vm::raw};

/// By address. A container stays from its first `NativeRef` until [`settle`], or until it is dropped.
static LENT: Lock<BTreeMap<usize, Weak<Cell>>> = Lock::new(BTreeMap::new());

/// Keeps a container alive and marked, for any thread.
pub(crate) struct NativeRef<T> {
    _cell: Arc<Cell>,
    container: NonNull<T>,
}

// SAFETY: it is an `Arc<T>` in effect, and a `Container` is `Send` and `Sync`.
unsafe impl<T: Container> Send for NativeRef<T> {}
// SAFETY: as above.
unsafe impl<T: Container> Sync for NativeRef<T> {}

impl<T> NativeRef<T> {
    /// # Safety
    ///
    /// `container` is in `cell`, whose Ruby object is live, and the caller has the GVL.
    pub(crate) unsafe fn new(cell: Arc<Cell>, container: NonNull<T>) -> Self {
        let weak = Arc::downgrade(&cell);
        LENT.with(|lent| lent.insert(Arc::as_ptr(&cell).addr(), weak));
        Self {
            _cell: cell,
            container,
        }
    }
}

impl<T> Deref for NativeRef<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        // SAFETY: we keep the cell, which is set only once.
        unsafe { self.container.as_ref() }
    }
}

/// Shows `read` the lent containers. One caller runs at a time, and no fork comes in between.
pub(crate) fn with_all(read: impl FnOnce(&mut dyn Iterator<Item = &dyn Container>)) {
    // Dropped outside the lock, since ours may turn out to be the last reference to a container.
    let mut cells = Vec::new();
    LENT.with(|lent| {
        lent.retain(|_, weak| weak.upgrade().map(|it| cells.push(it)).is_some());
        read(&mut cells.iter().filter_map(|cell| Some(&*cell.get()?.1)));
    });
}

/// Whether the container is for its own object to mark. Call it from that object's mark callback.
///
/// Once every `NativeRef` is dropped, one such marking stands in for the barriers that weren't run: Ruby
/// notes the young objects that an old one marks. Until then the object must show Ruby none of
/// them, or `GC.verify_internal_consistency` would abort over the missing barrier.
#[inline]
pub(crate) fn settle(cell: &Arc<Cell>) -> bool {
    if Arc::weak_count(cell) == 0 {
        return true;
    }
    let address = Arc::as_ptr(cell).addr();
    // A heap walk calls mark callbacks too, and notes nothing.
    let collecting = raw::is_collecting();
    LENT.with(|lent| {
        if collecting && Arc::strong_count(cell) == 1 {
            // Pairs with the release that ended the last `NativeRef`, so we see all that it inserted.
            fence(Acquire);
            lent.remove(&address);
        }
        !lent.contains_key(&address)
    })
}
