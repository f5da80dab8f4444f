//! [`Held`]: a Ruby object in a `Cc` graph.

use std::{
    fmt,
    marker::PhantomData,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use magnus::{Error, Ruby, TryConvert, rb_sys::AsRawValue, value::ReprValue};

use super::home::{self, Home};
use crate::{
    Cc, Trace, Tracer,
    ruby::{error_class, raw},
};

/// A Ruby object in a [`Cc`] graph. It may refer to the graph's own [`Wrapper`](super::Wrapper).
///
/// Any thread can clone, move and drop it. Reading it takes the GVL and the Ractor that made it.
///
/// ```
/// use holdfast::ruby::Held;
/// use magnus::RString;
///
/// # magnus::Ruby::init(|ruby| {
/// holdfast::ruby::init(ruby)?;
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

/// Owns an entry in its home's `slots`.
struct Slot {
    home: Arc<Home>,
    /// Never used again, since a mirror may outlive the slot.
    id: u64,
}

impl<T: ReprValue + TryConvert> Held<T> {
    /// Holds `object` for the calling Ractor. It raises unless [`init`](crate::ruby::init) has run.
    pub fn new(ruby: &Ruby, object: T) -> Result<Self, Error> {
        // Relaxed: it only has to give each number once.
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);

        let (home, id) = (home::current(ruby)?, NEXT_ID.fetch_add(1, Relaxed));
        home.with(|home| home.slots.insert(id, Some(object.as_value().as_raw())));
        Ok(Self {
            slot: Cc::new(Slot { home, id }),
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
        let Slot { home, id } = &*self.slot;
        home::check(ruby, home, || "a held object".into())?;
        if crate::cc::is_destroying() {
            let message = "can't use a held object in a finalizer or destructor";
            return Err(Error::new(error_class(ruby), message));
        }
        let Some(object) = home.with(|home| home.rooted(*id)) else {
            let message = "can't use a held object that was let go with its wrapper";
            return Err(Error::new(error_class(ruby), message));
        };
        // SAFETY: it is a pinned root of this Ractor, whose GVL we have, for as long as the slot is.
        T::try_convert(unsafe { raw::value(object) })
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.home.with(|home| home.slots.remove(&self.id));
    }
}

// SAFETY: it visits nothing. It is tracked, so that a survey counts the pointers to it.
unsafe impl Trace for Slot {
    fn trace(&self, tracer: &mut Tracer<'_>) {
        tracer.label(self.id);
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
