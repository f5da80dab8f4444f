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
        Marker, hidden::Contents, owner::Owner, ractor_local::RactorLocal, turnstile::Turnstile,
    },
};

/// One Ractor's part of one pool.
pub(super) struct Shelf {
    pub(super) objects: Pool<Owner, VALUE>,
    pub(super) turnstile: Turnstile,
    /// Dead once the pool is. It also keeps the address that the shelf is filed under from reuse.
    key: Weak<usize>,
}

/// Finds a pool's shelves, and holds their size.
pub(super) struct Key(Arc<usize>);

/// All the shelves of one Ractor.
#[derive(Default)]
struct Shelves(Lock<FxHashMap<usize, Box<Shelf>>>);

impl Contents for Arc<Shelves> {
    fn mark(&self) {
        Marker::run(|marker| {
            self.0.with(|shelves| {
                shelves.retain(|_, shelf| shelf.key.strong_count() > 0);
                for shelf in shelves.values() {
                    shelf.objects.for_each(|object| marker.add(object));
                }
            });
        });
    }
}

static SHELVES: RactorLocal<Shelves> = RactorLocal::new();

/// Called once, at load.
pub(in crate::ruby) fn install(ruby: &Ruby) -> Result<(), Error> {
    SHELVES.install(ruby)
}

impl Key {
    pub(super) fn new(size: usize) -> Self {
        Self(Arc::new(size))
    }

    pub(super) fn size(&self) -> usize {
        *self.0
    }

    /// The running Ractor's shelf. It must not be handed to another Ractor.
    #[inline]
    pub(super) fn shelf(&self, ruby: &Ruby) -> Result<&Shelf, Error> {
        let shelf = SHELVES.get(ruby)?.0.with(|shelves| {
            let entry = shelves.entry(Arc::as_ptr(&self.0).addr());
            NonNull::from(&**entry.or_insert_with(|| self.new_shelf()))
        });
        // SAFETY: it is boxed, and is dropped only after this key or this Ractor.
        Ok(unsafe { shelf.as_ref() })
    }

    #[cold]
    fn new_shelf(&self) -> Box<Shelf> {
        Box::new(Shelf {
            objects: Pool::new(self.size()),
            turnstile: Turnstile::default(),
            key: Arc::downgrade(&self.0),
        })
    }
}
