//! The portable form of a parcel: one MessagePack value, in which extension type 0 is a Symbol.
//!
//! These bytes come from other gems, so nothing here trusts them, and nothing here needs Ruby.

mod deserialize;
mod read;
mod serialize;
#[cfg(test)]
mod tests;
mod write;

use std::{borrow::Cow, fmt};

pub(crate) use deserialize::deserialize;
pub(crate) use read::{Reader, validate};
pub(crate) use serialize::serialize;
pub(crate) use write::write;

/// How many Arrays and Hashes may lie one inside another. Readers recurse, on stacks of any size.
pub(crate) const MAX_DEPTH: usize = 128;
const SYMBOL: i8 = 0;

/// A scalar, or the start of a collection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Token<'bytes> {
    Nil,
    Bool(bool),
    Unsigned(u64),
    Signed(i64),
    Float(f64),
    /// UTF-8, once [`validate`] has passed it.
    Text(&'bytes [u8]),
    Binary(&'bytes [u8]),
    /// Its name, like `Text`.
    Symbol(&'bytes [u8]),
    /// So many values follow.
    Array(usize),
    /// So many keys follow, each before its value.
    Hash(usize),
}

/// What is wrong with some bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Flaw {
    Truncated,
    Trailing,
    UnknownType,
    NotUtf8,
    TooDeep,
    TooLong,
}

impl Flaw {
    pub(crate) const fn message(self) -> &'static std::ffi::CStr {
        match self {
            Self::Truncated => c"the parcel ends in the middle of a value",
            Self::Trailing => c"the parcel has bytes after its value",
            Self::UnknownType => {
                c"the parcel has a MessagePack type that stands for nothing in Ruby"
            }
            Self::NotUtf8 => c"the parcel has text that isn't UTF-8; send it as binary",
            Self::TooDeep => c"the parcel is nested more than 128 deep",
            Self::TooLong => c"the parcel has a string or a collection of 2^32 or more",
        }
    }
}

/// Why a value can't become a parcel, or a parcel can't be read as the type that was asked for.
///
/// ```
/// use holdfast::ruby::Parcel;
///
/// let error = Parcel::from_bytes(vec![0x92, 0x01]).unwrap_err(); // an array of two, cut short
/// assert_eq!(error.to_string(), "the parcel ends in the middle of a value");
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParcelError(pub(crate) Cow<'static, str>);

impl From<Flaw> for ParcelError {
    fn from(flaw: Flaw) -> Self {
        Self(flaw.message().to_string_lossy())
    }
}

impl fmt::Display for ParcelError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for ParcelError {}

impl serde::ser::Error for ParcelError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self(message.to_string().into())
    }
}

impl serde::de::Error for ParcelError {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self(message.to_string().into())
    }
}
