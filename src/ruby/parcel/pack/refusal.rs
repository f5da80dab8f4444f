//! Why an object couldn't be copied.

use magnus::{Error, Ruby};
use rb_sys::VALUE;

/// The objects are pinned by the packer.
pub(super) enum Refusal {
    Uncopyable(VALUE),
    SingletonMethods(VALUE),
    /// An IO, and what to do instead of sending it so.
    Io(VALUE, &'static str),
    /// Its hook gives back the object itself, as a Singleton's does.
    OneOfAKind(VALUE),
    EndlessHooks,
    TooLarge,
    /// One of the object's methods raised.
    Raised(VALUE, Error),
}

impl Refusal {
    /// False for a kill, a throw or a signal, which say nothing about the object.
    pub(super) fn is_the_objects(&self, ruby: &Ruby) -> bool {
        match self {
            Self::Raised(_, error) => error.is_kind_of(ruby.exception_standard_error()),
            _ => true,
        }
    }
}
