//! [`Rooted`]: a Ruby object that a native thread keeps.

use std::{fmt, sync::Arc};

use magnus::{
    Error, Ruby,
    rb_sys::AsRawValue,
    value::{Opaque, ReprValue},
};

use super::shareable::is_shareable;
use crate::ruby::{
    gc::{
        local_roots::{LocalRoot, LocalRoots},
        roots::Roots,
    },
    vm::globals::error_class,
};

/// Keeps a Ruby object alive and in place, until the last clone is dropped on any thread.
///
/// Reading it takes the GVL, and for an unshareable object the Ractor that rooted it. It is a root,
/// so an object that leads back to its own `Rooted` is never freed.
///
/// ```
/// use holdfast::ruby::Rooted;
/// use magnus::block::Proc;
///
/// # magnus::Ruby::init(|ruby| { holdfast::ruby::init(ruby)?;
/// let callback = Rooted::new(ruby, ruby.eval::<Proc>("proc { |name| name.upcase }")?)?;
/// let client = std::thread::spawn(move || callback);
/// ruby.gc_start();
/// let callback = client.join().unwrap();
/// assert_eq!(callback.get(ruby)?.call::<_, String>(("done",))?, "DONE");
/// # Ok(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct Rooted<T> {
    value: Opaque<T>,
    root: Arc<Root>,
}

enum Root {
    Shareable(#[allow(dead_code, reason = "it works by being kept")] Roots),
    Owned(LocalRoot),
}

impl<T: ReprValue> Rooted<T> {
    /// Roots `value`. It raises unless the extension has called [`init`](crate::ruby::init).
    pub fn new(ruby: &Ruby, value: T) -> Result<Self, Error> {
        LocalRoots::current(ruby)?;
        let root = if is_shareable(value.as_value())? {
            // SAFETY: it is live and shareable, and we have the GVL.
            Root::Shareable(unsafe { Roots::new(vec![value.as_value().as_raw()]) })
        } else {
            Root::Owned(LocalRoot::new(ruby, value.as_value())?)
        };
        Ok(Self {
            value: value.into(),
            root: Arc::new(root),
        })
    }

    /// The object. It raises `Holdfast::Error` if that is another Ractor's, and `RuntimeError` once Ruby is
    /// freeing all objects at exit.
    pub fn get(&self, ruby: &Ruby) -> Result<T, Error> {
        let is_ours = match &*self.root {
            Root::Owned(root) => root.is_ours(ruby)?,
            Root::Shareable(_) => LocalRoots::current(ruby).map(|_| true)?,
        };
        let message = "can't use an unshareable object outside the Ractor that rooted it";
        match is_ours {
            true => Ok(ruby.get_inner(self.value)),
            false => Err(Error::new(error_class(ruby), message)),
        }
    }
}

impl<T> fmt::Debug for Rooted<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Rooted").finish_non_exhaustive()
    }
}
