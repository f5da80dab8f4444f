//! [`Parcel`]: an item on its way into or out of a queue.

use std::{ffi::CStr, fmt, mem::ManuallyDrop};

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use serde::{Deserialize, Serialize};

use crate::{
    portable::{self, ParcelError},
    ruby::{
        ffi::{self, RawParcel, Table},
        parcel::unpack::build::build,
        vm::raw,
    },
};

/// A queue's item, outside Ruby's heap, which any thread can make, keep, read and push.
///
/// Plain data can be [`read`](Self::read) without the GVL. A parcel of anything else is still
/// whole: push it to another queue, or turn it [into a value](Self::into_value) in Ruby. The
/// shareable objects that it refers to stay alive and in place for as long as it does.
///
/// ```
/// use holdfast::ruby::Parcel;
///
/// let parcel = Parcel::new(&("temperature", 21.5))?; // ["temperature", 21.5] in Ruby
/// assert_eq!(parcel.read::<(&str, f64)>()?, ("temperature", 21.5));
/// assert!(parcel.read::<u32>().is_err());
/// # Ok::<(), holdfast::ruby::ParcelError>(())
/// ```
pub struct Parcel(pub(super) Form);

pub(super) enum Form {
    /// Valid portable bytes.
    Local(Vec<u8>),
    Remote(Remote),
}

/// A parcel that the table has given us.
pub(super) struct Remote {
    pub(super) table: &'static Table,
    pub(super) parcel: *mut RawParcel,
}

// SAFETY: the table lets any threads read a parcel at once, and any one push or free it.
unsafe impl Send for Remote {}
// SAFETY: as above.
unsafe impl Sync for Remote {}

impl Drop for Remote {
    fn drop(&mut self) {
        // SAFETY: the parcel is ours, and this is its last use.
        unsafe { (self.table.parcel_free)(self.parcel) }
    }
}

impl Parcel {
    /// Packs a Rust value. A struct becomes a Hash with Symbol keys, and a unit variant a Symbol.
    pub fn new(value: &(impl Serialize + ?Sized)) -> Result<Self, ParcelError> {
        Ok(Self(Form::Local(portable::serialize(value)?)))
    }

    /// Takes one MessagePack value, in which extension type 0 is a Symbol, and checks it.
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self, ParcelError> {
        portable::validate(&bytes)?;
        Ok(Self(Form::Local(bytes)))
    }

    /// Packs a Ruby object as a push would: by reference if it is shareable, else as a copy.
    pub fn from_value(ruby: &Ruby, value: Value) -> Result<Self, Error> {
        let table = ffi::load(ruby)?;
        // SAFETY: we have the GVL, and `protect` lets the entry raise.
        let parcel = raw::protect(|| unsafe { (table.parcel_from_value)(value.as_raw()) })?;
        Ok(Self(Form::Remote(Remote { table, parcel })))
    }

    /// Reads it as a `T`, which may borrow its strings. A Symbol reads as a string does.
    pub fn read<'parcel, T: Deserialize<'parcel>>(&'parcel self) -> Result<T, ParcelError> {
        portable::deserialize(self.as_bytes()?)
    }

    /// The MessagePack that [`from_bytes`](Self::from_bytes) takes. It fails unless it is plain data.
    pub fn as_bytes(&self) -> Result<&[u8], ParcelError> {
        let Remote { table, parcel } = match &self.0 {
            Form::Local(bytes) => return Ok(bytes),
            Form::Remote(remote) => remote,
        };
        let (mut bytes, mut len) = (std::ptr::null(), 0);
        // SAFETY: the parcel is ours, and the bytes or the reason last for as long as it does.
        unsafe {
            let reason = (table.parcel_read)(*parcel, &mut bytes, &mut len);
            if reason.is_null() {
                return Ok(std::slice::from_raw_parts(bytes, len));
            }
            let reason = CStr::from_ptr(reason).to_string_lossy();
            Err(ParcelError(reason.into_owned().into()))
        }
    }

    /// The object that a pop in Ruby would return.
    pub fn into_value(self, _: &Ruby) -> Result<Value, Error> {
        // SAFETY: we have the GVL, local bytes are validated, and the entry takes the parcel over.
        unsafe {
            match self.0 {
                Form::Local(bytes) => build(&bytes),
                Form::Remote(remote) => {
                    let Remote { table, parcel } = *ManuallyDrop::new(remote);
                    raw::protect(|| raw::value((table.parcel_into_value)(parcel)))
                }
            }
        }
    }
}

impl fmt::Debug for Parcel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let len = self.as_bytes().map(<[u8]>::len);
        f.debug_struct("Parcel").field("len", &len).finish()
    }
}
