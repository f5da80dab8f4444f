//! Each Ractor's part of each pool.
//!
//! The objects are unshareable, so the pool must not lead to them. They hang from the Ractor that
//! built them, and go when it or the pool is collected.

use std::{
    ptr::NonNull,
    sync::{Arc, OnceLock, Weak},
};

use magnus::{Error, Ruby};
use rb_sys::{VALUE, rb_ractor_local_key_t};
use rustc_hash::FxHashMap;

use crate::{
    containers::pool::Pool,
    guard::Lock,
    ruby::{
        Marker,
        hidden::{Contents, Hidden},
        owner::Owner,
        raw,
        turnstile::Turnstile,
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

impl Contents for Shelves {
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

/// The addresses of two Ractor-local keys: for the hidden object, and for its `Shelves`.
static LOCALS: OnceLock<[usize; 2]> = OnceLock::new();

/// Called once, at load.
pub(in crate::ruby) fn install() {
    // SAFETY: `init` has the GVL, and a null type means a pointer that Ruby leaves alone.
    _ = LOCALS.set(unsafe {
        [
            rb_sys::rb_ractor_local_storage_value_newkey() as usize,
            rb_sys::rb_ractor_local_storage_ptr_newkey(std::ptr::null()) as usize,
        ]
    });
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
    pub(super) fn shelf(&self, _: &Ruby) -> Result<&Shelf, Error> {
        let locals = LOCALS.get().expect("`install` ran at load");
        let [object, pointer] = locals.map(|key| key as rb_ractor_local_key_t);
        // SAFETY: we have the GVL, and the keys are never deleted.
        let mut shelves = unsafe { rb_sys::rb_ractor_local_storage_ptr(pointer) };
        if shelves.is_null() {
            // SAFETY: as above, and the Ractor keeps the hidden object from here on.
            shelves = raw::protect(|| unsafe {
                let hidden = Hidden::new(Shelves::default);
                let shelves = std::ptr::from_ref(hidden.get()).cast_mut().cast();
                rb_sys::rb_ractor_local_storage_value_set(object, hidden.object());
                rb_sys::rb_ractor_local_storage_ptr_set(pointer, shelves);
                shelves
            })?;
        }
        // SAFETY: they last as long as the Ractor, which is running.
        let shelf = unsafe { &*shelves.cast::<Shelves>() }.0.with(|shelves| {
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
