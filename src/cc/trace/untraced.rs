//! A wrapper for types that don't implement `Trace`.

use std::ops::{Deref, DerefMut};

use super::{Trace, Tracer};

/// Lets a type from another crate, which holds no [`Cc`](crate::Cc), go wherever [`Trace`] is required.
///
/// It does for a type what `#[trace(skip)]` does for a field. A `Cc` inside it is a reference from
/// outside, so a cycle through one leaks, and nothing worse.
///
/// ```
/// use holdfast::{Cc, Untraced};
///
/// let (sender, receiver) = std::sync::mpsc::channel();
/// let listeners = Cc::new(vec![Untraced(sender)]);
/// listeners[0].send("ready").unwrap();
/// assert_eq!(receiver.recv(), Ok("ready"));
/// ```
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
#[repr(transparent)]
pub struct Untraced<T: ?Sized>(pub T);

// SAFETY: visits nothing.
unsafe impl<T: ?Sized + 'static> Trace for Untraced<T> {
    #[inline]
    fn trace(&self, _: &mut Tracer<'_>) {}

    #[inline]
    fn is_type_tracked() -> bool {
        false
    }
}

impl<T: ?Sized> Deref for Untraced<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: ?Sized> DerefMut for Untraced<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl<T> From<T> for Untraced<T> {
    fn from(value: T) -> Self {
        Self(value)
    }
}
