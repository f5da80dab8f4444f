//! Keeps unshareable objects alive and in place, in a table that their own Ractor marks.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::{hidden::Contents, mark::Batch, ractor_local::RactorLocal};
use crate::guard::Lock;

/// One Ractor's roots, by key. A key has no object while something else keeps that alive.
#[derive(Default)]
pub(crate) struct LocalRoots(Lock<BTreeMap<u64, Option<VALUE>>>);

static ROOTS: RactorLocal<LocalRoots> = RactorLocal::new();

pub(super) fn install(ruby: &Ruby) -> Result<(), Error> {
    ROOTS.install(ruby)
}

impl LocalRoots {
    /// The calling Ractor's. It raises before `init`, and once Ruby is freeing all objects at exit.
    pub(crate) fn current(ruby: &Ruby) -> Result<Arc<Self>, Error> {
        ROOTS.get(ruby)
    }

    /// The key's object, if it is a root here.
    pub(crate) fn get(&self, key: u64) -> Option<VALUE> {
        self.0.with(|all| *all.get(&key)?)
    }

    /// Does nothing if the key's [`LocalRoot`] has been dropped.
    pub(crate) fn set(&self, key: u64, object: Option<VALUE>) {
        (self.0).with(|all| _ = all.entry(key).and_modify(|it| *it = object));
    }
}

impl Contents for Arc<LocalRoots> {
    fn mark(&self) {
        let fill = |batch: &mut Batch| {
            self.0.with(|all| {
                let rest = all.range(batch.next..);
                batch.fill(rest.filter_map(|(&key, &object)| Some((key, object?))));
            })
        };
        // SAFETY: this is a mark callback, and the objects are rooted.
        unsafe { Batch::mark_all(fill) }
    }
}

/// Owns an entry in a Ractor's table. Any thread may drop it.
pub(crate) struct LocalRoot {
    table: Arc<LocalRoots>,
    /// No other root in the process ever has the same.
    pub(crate) key: u64,
}

impl LocalRoot {
    pub(crate) fn new(ruby: &Ruby, object: Value) -> Result<Self, Error> {
        // Relaxed: it only has to give each number once.
        static NEXT_KEY: AtomicU64 = AtomicU64::new(0);

        let (table, key) = (LocalRoots::current(ruby)?, NEXT_KEY.fetch_add(1, Relaxed));
        table.0.with(|all| all.insert(key, Some(object.as_raw())));
        Ok(Self { table, key })
    }

    /// Whether the calling Ractor made it. It raises as [`LocalRoots::current`] does.
    pub(crate) fn is_ours(&self, ruby: &Ruby) -> Result<bool, Error> {
        Ok(Arc::ptr_eq(&self.table, &LocalRoots::current(ruby)?))
    }

    /// The object, unless it has [stopped being a root](LocalRoots::set).
    pub(crate) fn get(&self) -> Option<VALUE> {
        self.table.get(self.key)
    }
}

impl Drop for LocalRoot {
    fn drop(&mut self) {
        self.table.0.with(|all| all.remove(&self.key));
    }
}
