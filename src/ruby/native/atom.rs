//! [`AtomHandle`]: a `Holdfast::Atom`, for threads that Ruby doesn't know.

use super::{
    handle::{Handle, conversions},
    parcel::Parcel,
};
use crate::{
    portable::ParcelError,
    ruby::ffi::{kind, status},
};

/// A `Holdfast::Atom` that any thread can read and replace without the GVL.
///
/// Take one as a method's argument, or read it from a [`Parcel`].
///
/// ```
/// # use {holdfast::ruby::*, magnus::prelude::*};
/// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
/// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
/// let limit: AtomHandle = ruby.eval("Holdfast::Atom.new(8)")?;
/// let theirs = limit.clone();
/// let doubling = std::thread::spawn(move || theirs.set(Parcel::new(&(2 * theirs.get().read::<u32>()?))?));
/// doubling.join().unwrap()?;
/// assert_eq!(limit.to_value(ruby)?.funcall::<_, _, u32>("value", ())?, 16);
/// # Ok(()) }).unwrap();
/// ```
#[derive(Clone)]
pub struct AtomHandle(Handle);

conversions!(AtomHandle, kind::ATOM, "a Holdfast::Atom");

impl AtomHandle {
    /// The value.
    pub fn get(&self) -> Parcel {
        // SAFETY: the handle is open, and the entry gives us a parcel.
        unsafe { Parcel::from_raw(self.0.table, (self.0.table.atom_get)(self.0.raw)) }
    }

    /// Replaces the value with what native code can read of `value`, which Ruby gets deeply frozen.
    /// It fails, and changes nothing, if any part of that is unreadable.
    pub fn set(&self, value: Parcel) -> Result<(), ParcelError> {
        let value = value.into_remote(self.0.table);
        // SAFETY: the handle is open, and the entry only borrows the parcel.
        match unsafe { (self.0.table.atom_set)(self.0.raw, value.parcel) } {
            status::OK => Ok(()),
            _ => Err(ParcelError::new(
                "an AtomHandle can store only what native code can read",
            )),
        }
    }
}
