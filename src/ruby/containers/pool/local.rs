//! Each Ractor's part of each pool.
//!
//! The objects are unshareable, so the pool must not lead to them. They hang from the Ractor that
//! built them, and go when it or the pool is collected. Only those that a forked child inherited
//! stay for good: their finalizers would end connections that the parent still uses.

use std::{
    ptr::NonNull,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use magnus::{Error, Ruby};
use rb_sys::VALUE;
use rustc_hash::FxHashMap;

use crate::{
    containers::pool::Pool,
    fork,
    guard::Lock,
    ruby::{
        gc::{
            hidden::{Contents, Hidden},
            mark::Batch,
            ractor_local::RactorLocal,
        },
        owner::{Owner, fairness::Fairness},
        vm::raw,
    },
};

/// One Ractor's part of one pool.
pub(super) struct LocalPool {
    pub(super) objects: Pool<Owner, VALUE>,
    pub(super) fairness: Fairness,
    /// Dead once the pool is. It also keeps the address that the local pool is filed under from reuse.
    key: Weak<Settings>,
}

/// Finds a pool's local pools, and holds their settings.
pub(super) struct Key(Arc<Settings>);

struct Settings {
    size: usize,
    /// Relaxed: it is set before the pool is shared, and guards nothing.
    lends_inherited: AtomicBool,
}

/// All the local pools of one Ractor.
#[derive(Default)]
struct LocalPools(Lock<FxHashMap<usize, Box<LocalPool>>>);

impl Contents for Arc<LocalPools> {
    fn mark(&self) {
        let list = || {
            let mut objects = Vec::new();
            self.0.with(|pools| {
                pools.retain(|_, local| {
                    local.key.strong_count() > 0 || local.objects.has_inherited()
                });
                (pools.values()).for_each(|local| local.objects.for_each(|it| objects.push(it)));
            });
            objects
        };
        // SAFETY: this is a mark callback, and each object has been marked since it was put in.
        unsafe { Batch::mark_unordered(list) }
    }
}

static POOLS: RactorLocal<LocalPools> = RactorLocal::new();

/// The pools of every Ractor that has used one, with the fork generation in which it began to.
static EVERY_RACTOR: Lock<Vec<(u64, Weak<LocalPools>)>> = Lock::new(Vec::new());

/// A permanent object. In a forked child it marks the pools of the Ractors that the fork has ended.
#[derive(Default)]
struct Heir(Lock<Vec<Arc<LocalPools>>>);

impl Contents for Heir {
    fn mark(&self) {
        // A heap walk must not be shown another Ractor's objects.
        if !raw::is_collecting() {
            return;
        }
        // Marking begins only when the last sweep is over. So pools that are still there were marked by
        // the last collection, and their objects are live.
        let inherited: Vec<_> = EVERY_RACTOR.with(|all| {
            let earlier = all.extract_if(.., |(generation, _)| *generation != fork::generation());
            earlier.filter_map(|(_, pools)| pools.upgrade()).collect()
        });
        let kept = self.0.with(|kept| {
            kept.extend(inherited);
            // The Ractor that forked may be remembered again.
            kept.sort_by_key(Arc::as_ptr);
            kept.dedup_by_key(|pools| Arc::as_ptr(pools));
            kept.clone()
        });
        kept.iter().for_each(Contents::mark);
    }
}

/// Called once, at load.
pub(crate) fn install(ruby: &Ruby) -> Result<(), Error> {
    POOLS.install(ruby)?;
    // SAFETY: we have the GVL, and registering keeps the object for good.
    raw::protect(|| unsafe {
        rb_sys::rb_gc_register_mark_object(Hidden::new(Heir::default).object());
    })
}

#[cold]
fn remember(pools: &Arc<LocalPools>) {
    EVERY_RACTOR.with(|all| {
        all.retain(|(_, known)| known.strong_count() > 0);
        if !(all.iter()).any(|(_, known)| known.as_ptr() == Arc::as_ptr(pools)) {
            all.push((fork::generation(), Arc::downgrade(pools)));
        }
    });
}

impl Key {
    pub(super) fn new(size: usize) -> Self {
        Self(Arc::new(Settings {
            size,
            lends_inherited: AtomicBool::new(false),
        }))
    }

    /// The keys of the pools that the running Ractor has used.
    pub(super) fn all_in_use(ruby: &Ruby) -> Result<Vec<Self>, Error> {
        Ok(POOLS.get(ruby)?.0.with(|pools| {
            let keys = pools.values().filter_map(|local| local.key.upgrade());
            keys.map(Self).collect()
        }))
    }

    pub(super) fn size(&self) -> usize {
        self.0.size
    }

    pub(super) fn lends_inherited(&self) -> bool {
        self.0.lends_inherited.load(Relaxed)
    }

    pub(super) fn lend_inherited(&self) {
        self.0.lends_inherited.store(true, Relaxed);
    }

    /// The running Ractor's local pool. It must not be handed to another Ractor.
    #[inline]
    pub(super) fn local(&self, ruby: &Ruby) -> Result<&LocalPool, Error> {
        Owner::notice_exit();
        let all = POOLS.get(ruby)?;
        let mut is_new = false;
        let local = all.0.with(|pools| {
            let entry = pools.entry(Arc::as_ptr(&self.0).addr());
            NonNull::from(&**entry.or_insert_with(|| {
                is_new = true;
                self.new_local()
            }))
        });
        if is_new {
            remember(&all);
        }
        // SAFETY: it is boxed, and is dropped only after this key or this Ractor.
        Ok(unsafe { local.as_ref() })
    }

    #[cold]
    fn new_local(&self) -> Box<LocalPool> {
        Box::new(LocalPool {
            objects: Pool::new(self.size()).lending_inherited(self.lends_inherited()),
            fairness: Fairness::default(),
            key: Arc::downgrade(&self.0),
        })
    }
}
