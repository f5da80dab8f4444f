//! Containers that native threads use, while Ruby's GC runs beside them.
//!
//! Such a thread runs no write barrier, may outlast the container's Ruby object, and moves
//! references between containers and [`Roots`] in the middle of a GC. So a lent
//! container is marked in every GC by the roots' anchor, and not by its own object.
//!
//! Going in, a reference is inserted and then unrooted. Coming out, it is rooted before the
//! container's guard is left. The anchor reads the containers, and then all that has been rooted at
//! any time since it began. A reference that it missed in a container was rooted meanwhile.

use std::{
    cell::RefCell,
    collections::BTreeMap,
    ffi::CStr,
    mem::ManuallyDrop,
    ptr::NonNull,
    sync::{
        Arc, Weak,
        atomic::{Ordering::Acquire, fence},
    },
};

use rb_sys::VALUE;

use super::{
    container::{Cell, Container},
    roots::Roots,
};
use crate::{guard::Lock, ruby::vm::raw};

/// By address. A container stays from its first `NativeRef` until [`settle`], or until it is dropped.
static LENT: Lock<BTreeMap<usize, Weak<Cell>>> = Lock::new(BTreeMap::new());

/// Keeps a container alive and marked, for any thread.
pub(crate) struct NativeRef {
    cell: ManuallyDrop<Arc<Cell>>,
    origin: Origin,
    /// Pins what `origin` names.
    _roots: Roots,
    wrap: Wrap,
}

/// What Ruby gets for a container that comes back to it.
#[derive(Clone, Copy)]
pub(crate) enum Origin {
    Object(VALUE),
    /// A new object of this class. While a container has two, it stays lent.
    Class(VALUE),
    /// Likewise, for a container that a native thread made.
    ClassNamed(&'static CStr),
}

/// Makes a shareable object of a class for a cell. It needs the GVL, and may raise.
pub(crate) type Wrap = unsafe fn(VALUE, &Arc<Cell>) -> VALUE;

impl NativeRef {
    /// # Safety
    ///
    /// Either the caller has the GVL, and the object of `cell` and what `origin` names are live and
    /// shareable. Or `cell` is new and refers to no object, and so does `origin`.
    pub(crate) unsafe fn new(cell: Arc<Cell>, origin: Origin, wrap: Wrap) -> Self {
        let weak = Arc::downgrade(&cell);
        LENT.with(|lent| lent.insert(Arc::as_ptr(&cell).addr(), weak));
        let _roots = match origin {
            // SAFETY: the caller's promise.
            Origin::Object(object) | Origin::Class(object) => unsafe { Roots::new(vec![object]) },
            Origin::ClassNamed(_) => Roots::default(),
        };
        Self {
            cell: ManuallyDrop::new(cell),
            origin,
            _roots,
            wrap,
        }
    }

    /// The container, if it is a `T`.
    #[inline]
    pub(crate) fn get<T: Container>(&self) -> Option<&T> {
        // SAFETY: we keep the cell alive.
        unsafe { Cell::downcast(NonNull::<Cell>::from(&**self.cell).cast()) }
    }

    /// # Safety
    ///
    /// The caller has the GVL and lets Ruby raise.
    pub(crate) unsafe fn to_object(&self) -> VALUE {
        // SAFETY: the caller's promise, and we pin what `origin` names.
        unsafe {
            match self.origin {
                Origin::Object(object) => object,
                Origin::Class(class) => (self.wrap)(class, &self.cell),
                Origin::ClassNamed(name) => {
                    (self.wrap)(rb_sys::rb_path2class(name.as_ptr()), &self.cell)
                }
            }
        }
    }
}

impl Drop for NativeRef {
    fn drop(&mut self) {
        // SAFETY: this is the field's last use.
        drop_without_nesting(unsafe { ManuallyDrop::take(&mut self.cell) });
    }
}

fn let_go(cell: Arc<Cell>) {
    // A GC would remove it too, but native threads may make any number of futures between two.
    if Arc::strong_count(&cell) == 1 {
        LENT.with(|lent| lent.remove(&Arc::as_ptr(&cell).addr()));
    }
}

/// A container's items may keep other containers, in a chain of any length. So one that is let go of
/// during the drop of another waits for that to end.
fn drop_without_nesting(cell: Arc<Cell>) {
    thread_local! {
        /// It is there while this thread drops a container, which calls no Ruby and so stays on the
        /// thread. It has no destructor, so it can be used while the thread exits.
        static WAITING: ManuallyDrop<RefCell<Option<Vec<Arc<Cell>>>>> = const { ManuallyDrop::new(RefCell::new(None)) };
    }
    WAITING.with(|waiting| {
        if let Some(others) = &mut *waiting.borrow_mut() {
            return others.push(cell);
        }
        waiting.replace(Some(Vec::new()));
        let_go(cell);
        let next = || waiting.borrow_mut().as_mut()?.pop();
        std::iter::from_fn(next).for_each(let_go);
        waiting.replace(None);
    });
}

/// Shows `read` the lent containers. One caller runs at a time, and no fork comes in between.
pub(crate) fn with_all(read: impl FnOnce(&mut dyn Iterator<Item = &dyn Container>)) {
    // Dropped outside the lock, since ours may turn out to be the last reference to a container.
    let mut cells = Vec::new();
    LENT.with(|lent| {
        lent.retain(|_, weak| weak.upgrade().map(|it| cells.push(it)).is_some());
        read(&mut cells.iter().map(|cell| &cell.container));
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
