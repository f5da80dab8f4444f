//! Keeps an unshareable object alive and in place, even after its Ractor has ended.

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::{local_roots::LocalRoots, roots::Roots};
use crate::ruby::vm::version::COLLECTS_LOCALLY;

/// If it is never dropped, the object stays for good. Only the GC reads it, so no other Ractor gets the object.
pub(crate) enum LastingRoot {
    /// While all Ractors have one heap, any root will do. Ruby's list of addresses has no lock there.
    Anchored { _roots: Roots },
    /// From a box. Each Ractor's GC reads all such addresses, and marks what is in its own heap. That
    /// includes the GC at a Ractor's end, and the GC of whichever inherits its heap.
    Registered(*mut VALUE),
}

impl LastingRoot {
    /// It raises as [`LocalRoots::current`] does.
    pub(crate) fn new(ruby: &Ruby, object: Value) -> Result<Self, Error> {
        // There is no anchor before `init`.
        LocalRoots::current(ruby)?;
        let object = object.as_raw();
        if !COLLECTS_LOCALLY {
            // SAFETY: it is live, we have the GVL, and there is one heap.
            let _roots = unsafe { Roots::new(vec![object]) };
            return Ok(Self::Anchored { _roots });
        }
        let address = Box::into_raw(Box::new(object));
        // SAFETY: it stays valid and unchanged until it is unregistered. On these Rubies the call
        // takes a lock of its own, and neither collects nor raises.
        unsafe { rb_sys::rb_gc_register_address(address) };
        Ok(Self::Registered(address))
    }
}

impl Drop for LastingRoot {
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
