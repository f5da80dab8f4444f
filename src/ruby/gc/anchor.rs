//! The permanent object that marks the [roots], and the containers that native threads use.

use magnus::Error;

use super::{
    hidden::{Contents, Hidden},
    mark::Marker,
    native_ref, roots,
};
use crate::ruby::vm::raw;

struct Anchor;

impl Contents for Anchor {
    fn mark(&self) {
        Marker::run(|marker| {
            native_ref::with_all(|lent| {
                let roots = roots::during(|| lent.for_each(|container| container.mark(marker)));
                roots.into_iter().for_each(|object| marker.add(object));
            });
        });
    }
}

pub(super) fn install() -> Result<(), Error> {
    // SAFETY: `init` has the GVL, and registering keeps the object for good.
    raw::protect(|| unsafe { rb_sys::rb_gc_register_mark_object(Hidden::new(|| Anchor).object()) })
}
