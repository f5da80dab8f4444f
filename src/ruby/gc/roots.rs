//! Keeps shareable objects alive without calling Ruby, and without relying on any thread's stack.

use std::collections::BTreeMap;

use rb_sys::VALUE;

use crate::guard::Lock;

struct Registry {
    roots: BTreeMap<u64, Vec<VALUE>>,
    issued: u64,
    /// While the anchor reads the [lent](super::native_ref) containers: what has been unrooted since it began.
    unrooted: Option<Vec<VALUE>>,
}

static REGISTRY: Lock<Registry> = Lock::new(Registry {
    roots: BTreeMap::new(),
    issued: 0,
    unrooted: None,
});

/// Runs `work`, and returns all that was rooted at any time meanwhile. One caller runs at a time.
pub(super) fn during(work: impl FnOnce()) -> Vec<VALUE> {
    REGISTRY.with(|all| all.unrooted = Some(Vec::new()));
    work();
    REGISTRY.with(|all| {
        let mut objects = all.unrooted.take().unwrap_or_default();
        objects.extend(all.roots.values().flatten());
        objects
    })
}

/// Marks and pins some shareable objects until dropped.
#[derive(Default)]
pub(crate) struct Roots(Option<u64>);

impl Roots {
    /// Reaches no safepoint, so the objects need only be alive now.
    ///
    /// # Safety
    ///
    /// The objects are live and shareable. The caller has the GVL, or has taken them from a
    /// [lent](super::native_ref) container and is still inside its guard. Where Ruby doesn't
    /// [collect locally](crate::ruby::vm::version::COLLECTS_LOCALLY), they may be unshareable.
    pub(crate) unsafe fn new(objects: Vec<VALUE>) -> Self {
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
