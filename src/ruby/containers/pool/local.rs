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
        owner::{Owner, fairness::Fairness, holdings::Holdings},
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

static POOLS: Holdings<RactorLocal<LocalPools>> = Holdings::new(RactorLocal::new());

/// A Ractor that has used a pool.
struct User {
    /// The fork generation in which it began to.
    generation: u64,
    /// The hidden object that owns its pools. Its Ractor pins it, and then the [`Heir`] does.
    owner: VALUE,
    /// Dead once `owner` is swept.
    pools: Weak<LocalPools>,
}

static USERS: Lock<Vec<User>> = Lock::new(Vec::new());

/// A permanent object. In a forked child it marks the pools of the Ractors that the fork has ended.
struct Heir;

impl Contents for Heir {
    fn mark(&self) {
        // A heap walk must not be shown another Ractor's objects.
        if !raw::is_collecting() {
            return;
        }
        let is_inherited =
            |user: &&User| user.generation != fork::generation() && user.pools.strong_count() > 0;
        let owners: Vec<_> = USERS.with(|users| {
            users
                .iter()
                .filter(is_inherited)
                .map(|it| it.owner)
                .collect()
        });
        // SAFETY: this is a mark callback, and no owner has been swept. One that is dead and waits for a
        // sweep is in another Ractor's heap, on Ruby 4.1, where marking passes over it: a GC marks a heap
        // only when that heap's last sweep is over.
        (owners.into_iter()).for_each(|owner| unsafe { rb_sys::rb_gc_mark(owner) });
    }
}

/// Called once, at load.
pub(crate) fn install(ruby: &Ruby) -> Result<(), Error> {
    POOLS.get().install(ruby)?;
    // SAFETY: we have the GVL, and registering keeps the object for good.
    raw::protect(|| unsafe {
        rb_sys::rb_gc_register_mark_object(Hidden::new(|| Heir).object());
    })
}

#[cold]
fn remember(ruby: &Ruby, pools: &Arc<LocalPools>) -> Result<(), Error> {
    let user = User {
        generation: fork::generation(),
        owner: POOLS.get().owner(ruby)?,
        pools: Arc::downgrade(pools),
    };
    USERS.with(|users| {
        users.retain(|known| known.pools.strong_count() > 0);
        if !users.iter().any(|known| known.pools.ptr_eq(&user.pools)) {
            users.push(user);
        }
    });
    Ok(())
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
        Ok(POOLS.get().get(ruby)?.0.with(|pools| {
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
        let all = POOLS.get().get(ruby)?;
        let mut is_new = false;
        let local = all.0.with(|pools| {
            let entry = pools.entry(Arc::as_ptr(&self.0).addr());
            NonNull::from(&**entry.or_insert_with(|| {
                is_new = true;
                self.new_local()
            }))
        });
        if is_new {
            remember(ruby, &all)?;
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
