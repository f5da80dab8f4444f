//! The portable form of a parcel: one MessagePack value, with a few extension types.
//!
//! These bytes come from other gems, so nothing here trusts them, and nothing here needs Ruby.

mod binary;
mod deserialize;
mod error;
mod handle_index;
mod read;
mod serialize;
#[cfg(test)]
mod tests;
mod write;

pub use binary::Binary;
pub(crate) use deserialize::deserialize;
pub use error::ParcelError;
pub(crate) use handle_index::HandleIndex;
pub(crate) use read::{Reader, validate, validate_with_handles};
pub(crate) use serialize::serialize;
pub(crate) use write::write;

/// How many Arrays and Hashes may lie one inside another. Readers recurse, on stacks of any size.
pub(crate) const MAX_DEPTH: usize = 128;

// The extension types. MessagePack itself defines the first.
const TIME: i8 = -1;
const SYMBOL: i8 = 0;
const HANDLE: i8 = 1;
const OPAQUE: i8 = 2;

/// What serde, which has no such type, calls a [`Token::Handle`].
const HANDLE_NAME: &str = "$holdfast::Handle";
/// The fields that serde gives a `SystemTime`.
const TIME_FIELDS: [&str; 2] = ["secs_since_epoch", "nanos_since_epoch"];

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
    /// Seconds since 1970, and nanoseconds below a billion.
    Time(i64, u32),
    /// A container, by its index among those that the parcel keeps beside its bytes.
    Handle(u32),
    /// Stands for an object that has no portable form, and says what it is, in UTF-8.
    Opaque(&'bytes [u8]),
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
    BadTime,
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
            Self::BadTime => c"the parcel has a timestamp that is malformed",
        }
    }
}
