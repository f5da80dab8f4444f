//! [`Parcel`]: an item on its way into or out of a queue.

use std::{
    ffi::{CStr, c_char, c_int},
    fmt,
    mem::ManuallyDrop,
    ptr::null,
};

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use serde::{Deserialize, Serialize};

use super::handle::{self, Handle};
use crate::{
    portable::{self, ParcelError},
    ruby::{
        ffi::{self, RawParcel, Table, status},
        parcel::unpack::build::build,
        vm::raw,
    },
};

/// A queue's item, outside Ruby's heap, which any thread can make, keep, read and push.
///
/// Plain data, times and handles can be [`read`](Self::read) without the GVL. A parcel of anything else
/// is still whole: push it to another queue, or turn it [into a value](Self::into_value) in Ruby. The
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
    /// A `SystemTime` becomes a Time, a [`Binary`](portable::Binary) a String, and a handle its container.
    pub fn new(value: &(impl Serialize + ?Sized)) -> Result<Self, ParcelError> {
        let (bytes, handles) = handle::beside(Vec::new(), || portable::serialize(value));
        match handles.first() {
            Some(Some(Handle { table, .. })) => {
                let remote = Remote::new(table, &bytes?, &handles);
                Ok(Self(Form::Remote(
                    remote.ok_or(portable::Flaw::UnknownType)?,
                )))
            }
            _ => Ok(Self(Form::Local(bytes?))),
        }
    }

    /// Takes one MessagePack value, in which extension type 0 is a Symbol, and checks it.
    ///
    /// ```
    /// use holdfast::ruby::Parcel;
    ///
    /// assert_eq!(Parcel::from_bytes(vec![0x92, 1, 2])?.read::<[u8; 2]>()?, [1, 2]);
    /// assert!(Parcel::from_bytes(vec![0x92, 1]).is_err(), "the Array is cut short");
    /// # Ok::<(), holdfast::ruby::ParcelError>(())
    /// ```
    pub fn from_bytes(bytes: Vec<u8>) -> Result<Self, ParcelError> {
        portable::validate(&bytes)?;
        Ok(Self(Form::Local(bytes)))
    }

    /// Packs a Ruby object as a push would: by reference if it is shareable, else as a copy.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
    /// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
    /// let parcel = Parcel::from_value(ruby, ruby.eval("[:width, 200]")?)?;
    /// assert_eq!(parcel.read::<(&str, u32)>()?, ("width", 200));
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn from_value(ruby: &Ruby, value: Value) -> Result<Self, Error> {
        let table = ffi::load(ruby)?;
        // SAFETY: we have the GVL, and `protect` lets the entry raise.
        let parcel = raw::protect(|| unsafe { (table.parcel_from_value)(value.as_raw()) })?;
        Ok(Self(Form::Remote(Remote { table, parcel })))
    }

    /// Reads it as a `T`, which may borrow its strings. A Symbol reads as a string does.
    /// A field that `T` doesn't name may hold anything.
    pub fn read<'parcel, T: Deserialize<'parcel>>(&'parcel self) -> Result<T, ParcelError> {
        let Remote { table, parcel } = match &self.0 {
            Form::Local(bytes) => return portable::deserialize(bytes),
            Form::Remote(remote) => remote,
        };
        let mut count = 0;
        // SAFETY: the parcel is ours, and the bytes or the reason last for as long as it does.
        let bytes = unsafe {
            answer(|bytes, len| (table.parcel_read_partly)(*parcel, bytes, len, &mut count))
        }?;
        if count == 0 {
            return portable::deserialize(bytes);
        }
        let handles = (0..count).map(|index| {
            let mut kind = 0;
            // SAFETY: the parcel is ours, and the entry gives us a count of the handle or null.
            let raw = unsafe { (table.parcel_handle)(*parcel, index, &mut kind) };
            (!raw.is_null()).then(|| Handle { table, raw, kind })
        });
        handle::beside(handles.collect(), || portable::deserialize(bytes)).0
    }

    /// The parcel as MessagePack, which [`from_bytes`](Self::from_bytes) takes. It fails unless the parcel
    /// holds only plain data.
    ///
    /// ```
    /// assert_eq!(holdfast::ruby::Parcel::new(&[1, 2])?.as_bytes()?, [0x92, 1, 2]);
    /// # Ok::<(), holdfast::ruby::ParcelError>(())
    /// ```
    pub fn as_bytes(&self) -> Result<&[u8], ParcelError> {
        let Remote { table, parcel } = match &self.0 {
            Form::Local(bytes) => return Ok(bytes),
            Form::Remote(remote) => remote,
        };
        // SAFETY: the parcel is ours, and the bytes or the reason last for as long as it does.
        unsafe { answer(|bytes, len| (table.parcel_read)(*parcel, bytes, len)) }
    }

    /// The object that a pop in Ruby would return.
    ///
    /// ```
    /// # use {holdfast::ruby::*, magnus::prelude::*};
    /// # mod gem { include!(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/doc_support/gem.rs")); }
    /// # magnus::Ruby::init(|ruby| { gem::load(ruby)?;
    /// let value = Parcel::new(&("width", 200))?.into_value(ruby)?;
    /// assert_eq!(value.inspect(), r#"["width", 200]"#);
    /// # Ok(()) }).unwrap();
    /// ```
    pub fn into_value(self, _: &Ruby) -> Result<Value, Error> {
        // SAFETY: we have the GVL, local bytes are validated, and the entry takes the parcel over.
        unsafe {
            match self.0 {
                Form::Local(bytes) => build(&bytes, &[]),
                Form::Remote(remote) => {
                    let Remote { table, parcel } = *ManuallyDrop::new(remote);
                    raw::protect(|| raw::value((table.parcel_into_value)(parcel)))
                }
            }
        }
    }
}

impl Parcel {
    /// # Safety
    ///
    /// `table` has just given us `parcel`.
    #[inline]
    pub(super) unsafe fn from_raw(table: &'static Table, parcel: *mut RawParcel) -> Self {
        Self(Form::Remote(Remote { table, parcel }))
    }

    pub(super) fn into_remote(self, table: &'static Table) -> Remote {
        match self.0 {
            Form::Local(bytes) => {
                Remote::new(table, &bytes, &[]).expect("a Serialize has forged a handle")
            }
            Form::Remote(remote) => remote,
        }
    }

    /// Offers the parcel to an entry of the table. It comes back with any status but `OK`.
    ///
    /// # Safety
    ///
    /// `take` has taken the parcel over exactly if it returns `OK`.
    #[inline]
    pub(super) unsafe fn offer(
        self,
        table: &'static Table,
        take: impl FnOnce(*mut RawParcel) -> c_int,
    ) -> Result<(), (c_int, Self)> {
        let remote = ManuallyDrop::new(self.into_remote(table));
        match take(remote.parcel) {
            status::OK => Ok(()),
            status => Err((status, Self(Form::Remote(ManuallyDrop::into_inner(remote))))),
        }
    }
}

impl Remote {
    fn new(table: &'static Table, bytes: &[u8], handles: &[Option<Handle>]) -> Option<Self> {
        let handles: Vec<_> = handles.iter().flatten().map(|handle| handle.raw).collect();
        // SAFETY: the handles are open, and the entry checks the bytes.
        let parcel = unsafe {
            (table.parcel_new)(bytes.as_ptr(), bytes.len(), handles.as_ptr(), handles.len())
        };
        (!parcel.is_null()).then(|| Self { table, parcel })
    }
}

/// The bytes that an entry gives, or the reason that it returns.
///
/// # Safety
///
/// Either lasts for `'parcel`.
#[inline]
unsafe fn answer<'parcel>(
    read: impl FnOnce(&mut *const u8, &mut usize) -> *const c_char,
) -> Result<&'parcel [u8], ParcelError> {
    let (mut bytes, mut len) = (null(), 0);
    let reason = read(&mut bytes, &mut len);
    // SAFETY: the caller's promise.
    unsafe {
        match reason.is_null() {
            true => Ok(std::slice::from_raw_parts(bytes, len)),
            false => Err(ParcelError::new(CStr::from_ptr(reason).to_string_lossy())),
        }
    }
}

/// A `TypeError`.
///
/// # Panics
///
/// On a thread that isn't Ruby's, where a [`magnus::Error`] is of no use.
impl From<ParcelError> for Error {
    fn from(error: ParcelError) -> Self {
        let ruby = Ruby::get().expect("a magnus::Error needs a thread of Ruby's");
        Self::new(ruby.exception_type_error(), error.to_string())
    }
}

impl fmt::Debug for Parcel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let len = self.as_bytes().map(<[u8]>::len);
        f.debug_struct("Parcel").field("len", &len).finish()
    }
}
