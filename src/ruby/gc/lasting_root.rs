//! Keeps a fiber alive and in place, even after its Ractor has ended.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::{local_roots::LocalRoots, roots::Roots};
use crate::{
    guard::{Lock, unforked},
    ruby::vm::{
        raw, running,
        version::{COLLECTS_LOCALLY, FORK_CUTS_IN},
    },
};

/// Each root and its Ruby thread, by key. A thread is only compared, and its fiber pins it.
static ALL: Lock<BTreeMap<u64, (VALUE, Root)>> = Lock::new(BTreeMap::new());

/// A child keeps the roots of the thread that forked, and no others. Another thread's fiber leads to that
/// thread's first fiber, whose stack is gone, and Ruby would mark that stack all the same.
pub(super) fn install() {
    extern "C" fn child() {
        let survivor = running::thread_if_any();
        for (key, (thread, root)) in ALL.with(std::mem::take) {
            match Some(thread) == survivor {
                true => _ = ALL.with(|all| all.insert(key, (thread, root))),
                false => root.end_in_child(),
            }
        }
    }
    crate::fork::in_child(child);
}

/// If it is never dropped, the fiber stays for good. Only the GC reads it, so no other Ractor gets the fiber.
pub(crate) struct LastingRoot(u64);

impl LastingRoot {
    /// `fiber` is the running one. It raises as [`LocalRoots::current`] does.
    pub(crate) fn new(ruby: &Ruby, fiber: Value) -> Result<Self, Error> {
        // Relaxed: it only has to give each number once.
        static NEXT_KEY: AtomicU64 = AtomicU64::new(0);

        // There is no anchor before `init`.
        LocalRoots::current(ruby)?;
        // SAFETY: we have the GVL, and it only reads the thread's state.
        let thread = unsafe { rb_sys::rb_thread_current() };
        let key = NEXT_KEY.fetch_add(1, Relaxed);
        in_one_step(|| {
            let root = Root::new(fiber);
            ALL.with(|all| all.insert(key, (thread, root)));
        });
        Ok(Self(key))
    }
}

impl Drop for LastingRoot {
    fn drop(&mut self) {
        // Dropped outside the lock.
        in_one_step(|| drop(ALL.with(|all| all.remove(&self.0))));
    }
}

/// A child must not get a root that isn't in [`ALL`]. Later Rubies stop every Ractor for a fork.
fn in_one_step(change: impl FnOnce()) {
    match FORK_CUTS_IN {
        true => unforked(change),
        false => change(),
    }
}

enum Root {
    /// While all Ractors have one heap, any root will do. Ruby's list of addresses has no lock there.
    Anchored { _roots: Roots },
    /// From a box. Each Ractor's GC reads all such addresses, and marks what is in its own heap. That
    /// includes the GC at a Ractor's end, and the GC of whichever inherits its heap.
    Registered(*mut VALUE),
}

// SAFETY: it owns the box, and any thread may unregister an address.
unsafe impl Send for Root {}

impl Root {
    fn new(object: Value) -> Self {
        if !COLLECTS_LOCALLY {
            // SAFETY: a `Value` is live and proves that we have the GVL, and there is one heap.
            let _roots = unsafe { Roots::new(vec![object.as_raw()]) };
            return Self::Anchored { _roots };
        }
        let address = Box::into_raw(Box::new(object.as_raw()));
        // SAFETY: it stays valid until it is unregistered. On these Rubies the call takes a lock of
        // its own, and neither collects nor raises.
        unsafe { rb_sys::rb_gc_register_address(address) };
        Self::Registered(address)
    }

    /// Ends it without Ruby's lock, which a thread that the fork left behind may hold.
    fn end_in_child(self) {
        if let Self::Registered(address) = self {
            // SAFETY: it is our box, and there is no other thread to read it.
            unsafe { address.write(raw::NIL) };
            std::mem::forget(self);
        }
    }
}

impl Drop for Root {
    fn drop(&mut self) {
        if let Self::Registered(address) = *self {
            // SAFETY: it is our box. A GC reads it only under the lock that unregistering takes.
            unsafe {
                rb_sys::rb_gc_unregister_address(address);
                drop(Box::from_raw(address));
            }
        }
    }
}
