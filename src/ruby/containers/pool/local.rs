//! Each Ractor's part of each pool.
//!
//! The objects are unshareable, so the pool must not lead to them. They hang from the Ractor that
//! built them, and go when it or the pool is collected.

use std::{
    ptr::NonNull,
    sync::{Arc, Weak},
};

use magnus::{Error, Ruby};
use rb_sys::VALUE;
use rustc_hash::FxHashMap;

use crate::{
    containers::pool::Pool,
    guard::Lock,
    ruby::{
        gc::{hidden::Contents, mark::Batch, ractor_local::RactorLocal},
        owner::{Owner, fairness::Fairness},
    },
};

/// One Ractor's part of one pool.
pub(super) struct LocalPool {
    pub(super) objects: Pool<Owner, VALUE>,
    pub(super) fairness: Fairness,
    /// Dead once the pool is. It also keeps the address that the local pool is filed under from reuse.
    key: Weak<usize>,
}

/// Finds a pool's local pools, and holds their size.
pub(super) struct Key(Arc<usize>);

/// All the local pools of one Ractor.
#[derive(Default)]
struct LocalPools(Lock<FxHashMap<usize, Box<LocalPool>>>);

impl Contents for Arc<LocalPools> {
    fn mark(&self) {
        let list = || {
            let mut objects = Vec::new();
            self.0.with(|pools| {
                pools.retain(|_, local| local.key.strong_count() > 0);
                (pools.values()).for_each(|local| local.objects.for_each(|it| objects.push(it)));
            });
            objects
        };
        // SAFETY: this is a mark callback, and each object has been marked since it was put in.
        unsafe { Batch::mark_unordered(list) }
    }
}

static POOLS: RactorLocal<LocalPools> = RactorLocal::new();

/// Called once, at load.
pub(crate) fn install(ruby: &Ruby) -> Result<(), Error> {
    POOLS.install(ruby)
}

impl Key {
    pub(super) fn new(size: usize) -> Self {
        Self(Arc::new(size))
    }

    pub(super) fn size(&self) -> usize {
        *self.0
    }

    /// The running Ractor's local pool. It must not be handed to another Ractor.
    #[inline]
    pub(super) fn local(&self, ruby: &Ruby) -> Result<&LocalPool, Error> {
        Owner::notice_exit();
        let local = POOLS.get(ruby)?.0.with(|pools| {
            let entry = pools.entry(Arc::as_ptr(&self.0).addr());
            NonNull::from(&**entry.or_insert_with(|| self.new_local()))
        });
        // SAFETY: it is boxed, and is dropped only after this key or this Ractor.
        Ok(unsafe { local.as_ref() })
    }

    #[cold]
    fn new_local(&self) -> Box<LocalPool> {
        Box::new(LocalPool {
            objects: Pool::new(self.size()),
            fairness: Fairness::default(),
            key: Arc::downgrade(&self.0),
        })
    }
}
