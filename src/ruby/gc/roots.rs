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
    /// While the anchor reads the [lent](loan) containers: what has been unrooted since it began.
    unrooted: Option<Vec<VALUE>>,
}

static REGISTRY: Lock<Registry> = Lock::new(Registry {
    roots: BTreeMap::new(),
    issued: 0,
    unrooted: None,
});

/// Makes the object that marks the registry, and the containers that are lent to native threads.
pub(super) fn install() -> Result<(), Error> {
    struct Anchor;
    impl Contents for Anchor {
        fn mark(&self) {
            Marker::run(report);
        }
    }
    // SAFETY: `init` has the GVL, and registering keeps the object for good.
    raw::protect(|| unsafe { rb_sys::rb_gc_register_mark_object(Hidden::new(|| Anchor).object()) })
}

fn report(marker: &mut Marker) {
    loan::with_all(|lent| {
        REGISTRY.with(|all| all.unrooted = Some(Vec::new()));
        lent.for_each(|container| container.mark(marker));
        REGISTRY.with(|all| {
            let unrooted = all.unrooted.take();
            let objects = all.roots.values().chain(&unrooted).flatten();
            objects.for_each(|&object| marker.add(object));
        });
    });
}

/// Marks and pins some shareable objects until dropped.
#[derive(Default)]
pub(super) struct Roots(Option<u64>);

impl Roots {
    /// Reaches no safepoint, so the objects need only be alive now.
    ///
    /// # Safety
    ///
    /// The objects are live and shareable. The caller has the GVL, or has taken them from a
    /// [lent](loan) container and is still inside its guard.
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
            unroot(key);
        }
    }
}

fn unroot(key: u64) {
    REGISTRY.with(|all| {
        let objects = all.roots.remove(&key);
        if let Some(unrooted) = &mut all.unrooted {
            unrooted.extend(objects.iter().flatten());
        }
        // Freed outside the lock.
        objects
    });
}
