//! [`Held`]: a Ruby object in a `Cc` graph.

use std::{fmt, marker::PhantomData};

use magnus::{Error, Ruby, TryConvert, value::ReprValue};

use crate::{
    Cc, Trace, Tracer,
    ruby::{
        gc::local_roots::LocalRoot,
        vm::{globals::error_class, raw},
    },
};

/// A Ruby object in a [`Cc`] graph. It may refer to the graph's own [`Wrapper`](super::Wrapper).
///
/// Any thread can clone, move and drop it. Reading it takes the GVL and the Ractor that made it.
///
/// ```
/// use holdfast::ruby::Held;
/// use magnus::RString;
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let greeting: Held<RString> = Held::new(ruby, ruby.str_new("hello"))?;
/// let greeting = std::thread::spawn(move || greeting.clone()).join().unwrap();
///
/// ruby.gc_start();
/// assert_eq!(greeting.get(ruby)?.to_string()?, "hello");
/// # Ok(()) }).unwrap();
/// ```
pub struct Held<T> {
    slot: Cc<Slot>,
    kind: PhantomData<fn() -> T>,
}

/// A mirror may outlive it, which is harmless since its key is never used again.
struct Slot(LocalRoot);

impl<T: ReprValue + TryConvert> Held<T> {
    /// Holds `object` for the calling Ractor. It raises unless [`init`](crate::ruby::init) has run.
    pub fn new(ruby: &Ruby, object: T) -> Result<Self, Error> {
        Ok(Self {
            slot: Cc::new(Slot(LocalRoot::new(ruby, object.as_value())?)),
            kind: PhantomData,
        })
    }

    /// The object.
    ///
    /// # Errors
    ///
    /// `Holdfast::Error` in any other Ractor, and in a finalizer or a tracked object's `Drop`, which must
    /// not call Ruby. Also if this was resurrected from what a freed wrapper held, since Ruby may have
    /// collected the object with that wrapper. `RuntimeError` once Ruby is freeing all objects at exit.
    pub fn get(&self, ruby: &Ruby) -> Result<T, Error> {
        let root = &self.slot.0;
        if !root.is_ours(ruby)? {
            let message = "can't use a held object outside the Ractor that it belongs to";
            return Err(Error::new(error_class(ruby), message));
        }
        if crate::cc::is_destroying() {
            let message = "can't use a held object in a finalizer or destructor";
            return Err(Error::new(error_class(ruby), message));
        }
        let Some(object) = root.get() else {
            let message = "can't use a held object that was let go with its wrapper";
            return Err(Error::new(error_class(ruby), message));
        };
        // SAFETY: it is a pinned root of this Ractor, whose GVL we have, for as long as the slot is.
        T::try_convert(unsafe { raw::value(object) })
    }
}

// SAFETY: it visits nothing. It is tracked, so that a survey counts the pointers to it.
unsafe impl Trace for Slot {
    fn trace(&self, tracer: &mut Tracer<'_>) {
        tracer.label(self.0.key);
    }
}

// SAFETY: it visits the one pointer that it owns, and has no `Drop`.
unsafe impl<T: 'static> Trace for Held<T> {
    fn trace(&self, tracer: &mut Tracer<'_>) {
        tracer.visit(&self.slot);
    }
}

impl<T> Clone for Held<T> {
    fn clone(&self) -> Self {
        Self {
            slot: self.slot.clone(),
            kind: PhantomData,
        }
    }
}

impl<T> fmt::Debug for Held<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Held").finish_non_exhaustive()
    }
}
