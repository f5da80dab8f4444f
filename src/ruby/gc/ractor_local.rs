//! A Rust value for each Ractor, which that Ractor marks.
//!
//! From Ruby 4.1 a Ractor collects alone and sees only its own roots, so unshareable objects can't
//! hang from a global one. When the Ractor ends they are marked no more, and nobody can ask for them.

use std::{
    marker::PhantomData,
    mem::ManuallyDrop,
    ptr::{from_ref, with_exposed_provenance},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use magnus::{Error, Ruby};
use rb_sys::VALUE;

use super::hidden::{Contents, Hidden};
use crate::ruby::vm::{raw, running::RactorVariable};

/// A permanent object, which shows that Ruby is exiting. Ruby then frees every data object, alive or not,
/// and the destructors of other gems' objects still run with the GVL.
struct Canary;

static CANARY: OnceLock<VALUE> = OnceLock::new();
/// Relaxed: one thread is left by then.
static IS_CANARY_FREED: AtomicBool = AtomicBool::new(false);

impl Contents for Canary {}

impl Drop for Canary {
    fn drop(&mut self) {
        IS_CANARY_FREED.store(true, Relaxed);
    }
}

impl Canary {
    fn install(_: &Ruby) -> Result<(), Error> {
        if CANARY.get().is_some() {
            return Ok(());
        }
        // SAFETY: we have the GVL, and `protect` lets Ruby raise.
        raw::protect(|| unsafe {
            let canary = Hidden::new(|| Self);
            rb_sys::rb_gc_register_mark_object(canary.object());
            _ = CANARY.set(canary.object());
        })
    }

    fn is_dead(_: &Ruby) -> bool {
        // Older Rubies make zombies of all the objects first, and then call their destructors in any order.
        // SAFETY: the object is pinned, and its page lasts as long as Ruby.
        let is_data =
            |&it: &VALUE| unsafe { rb_sys::RB_TYPE(it) } == rb_sys::ruby_value_type::RUBY_T_DATA;
        IS_CANARY_FREED.load(Relaxed) || !CANARY.get().is_none_or(is_data)
    }
}

pub(crate) struct RactorLocal<T> {
    /// The hidden object that owns the value.
    object: RactorVariable,
    /// The value's address, as an Integer.
    address: RactorVariable,
    value: PhantomData<Arc<T>>,
}

impl<T: Default> RactorLocal<T>
where
    Arc<T>: Contents,
{
    pub(crate) const fn new() -> Self {
        Self {
            object: RactorVariable::new(),
            address: RactorVariable::new(),
            value: PhantomData,
        }
    }

    /// Call it at load, in the main Ractor.
    pub(crate) fn install(&self, ruby: &Ruby) -> Result<(), Error> {
        Canary::install(ruby)?;
        self.object.install(ruby);
        self.address.install(ruby);
        let owner = self.owner(ruby)?;
        // Kept for good: Ruby caches the main Ractor's values, and a fork hands them to the forking one.
        // SAFETY: we have the GVL, and the Ractor keeps the object.
        raw::protect(|| unsafe { rb_sys::rb_gc_register_mark_object(owner) })
    }

    /// The hidden object that owns the calling Ractor's value. That Ractor keeps it in place.
    pub(crate) fn owner(&self, ruby: &Ruby) -> Result<VALUE, Error> {
        self.get(ruby).map(|_| self.object.get(ruby))
    }

    /// The calling Ractor's value.
    pub(crate) fn get(&self, ruby: &Ruby) -> Result<Arc<T>, Error> {
        if !self.address.is_installed() {
            let message = "call holdfast::ruby::init when the extension is loaded";
            return Err(Error::new(ruby.exception_runtime_error(), message));
        }
        if Canary::is_dead(ruby) {
            let message = "can't use Ruby objects any more: Ruby is exiting";
            return Err(Error::new(ruby.exception_runtime_error(), message));
        }
        let read = || self.address.get(ruby);
        if read() == raw::NIL {
            // SAFETY: `protect` lets Ruby raise, and no other thread of this Ractor runs in between.
            raw::protect(|| unsafe {
                let hidden = ManuallyDrop::new(Hidden::new(Arc::<T>::default));
                self.object.set(ruby, hidden.object());
                let at = from_ref(hidden.get()).expose_provenance();
                self.address.set(ruby, raw::fixnum(at));
            })?;
        }
        // SAFETY: this Ractor keeps the hidden object, which owns what the address points at.
        Ok(Arc::clone(unsafe {
            &*with_exposed_provenance::<Arc<T>>(raw::from_fixnum(read()))
        }))
    }
}
