//! Keeps shareable objects alive without calling Ruby, and without relying on any thread's stack.

use std::collections::BTreeMap;

use magnus::Error;
use rb_sys::VALUE;

use super::{
    hidden::{Contents, Hidden},
    loan,
    mark::Marker,
    raw,
};
use crate::guard::Lock;

struct Registry {
    roots: BTreeMap<u64, Vec<VALUE>>,
    issued: u64,
}

static REGISTRY: Lock<Registry> = Lock::new(Registry {
    roots: BTreeMap::new(),
    issued: 0,
});

/// Makes the object that marks the registry, and the containers that are lent to native threads.
pub(super) fn install() -> Result<(), Error> {
    struct Anchor;
    impl Contents for Anchor {
        fn mark(&self) {
            Marker::run(|marker| {
                loan::report(marker, |marker| {
                    REGISTRY
                        .with(|all| all.roots.values().flatten().for_each(|&it| marker.add(it)));
                });
            });
        }
    }
    loan::install();
    // SAFETY: `init` has the GVL, and registering keeps the object for good.
    raw::protect(|| unsafe { rb_sys::rb_gc_register_mark_object(Hidden::new(|| Anchor).object()) })
}

/// Marks and pins some shareable objects until dropped.
#[derive(Default)]
pub(super) struct Roots(Option<u64>);

impl Roots {
    /// Reaches no safepoint, so the objects need only be alive now.
    ///
    /// # Safety
    ///
    /// The objects are live and shareable, and the caller has the GVL or is in [`loan::take_out`].
    pub(super) unsafe fn new(objects: Vec<VALUE>) -> Self {
        Self((!objects.is_empty()).then(|| {
            REGISTRY.with(|all| {
                all.issued += 1;
                all.roots.insert(all.issued, objects);
                all.issued
            })
        }))
    }
}

impl Drop for Roots {
    #[inline]
    fn drop(&mut self) {
        if let Some(key) = self.0 {
            REGISTRY.with(|all| all.roots.remove(&key));
        }
    }
}
