//! [`Binary`]: bytes that cross as one String.

use std::{fmt, marker::PhantomData};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Bytes that cross as a binary String. By itself, a `Vec<u8>` crosses as an Array of Integers.
///
/// It reads from a binary String and from a UTF-8 one alike.
///
/// ```
/// use holdfast::ruby::{Binary, Parcel};
///
/// let parcel = Parcel::new(&Binary(b"\x89PNG"))?; // "\x89PNG".b in Ruby
/// assert_eq!(parcel.read::<Binary>()?.0, b"\x89PNG");
/// # Ok::<(), holdfast::ruby::ParcelError>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Binary<B = Vec<u8>>(pub B);

impl<B: AsRef<[u8]>> Serialize for Binary<B> {
    fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_bytes(self.0.as_ref())
    }
}

impl<'de, B: From<Vec<u8>>> Deserialize<'de> for Binary<B> {
    fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
        from.deserialize_bytes(Visitor(PhantomData))
    }
}

struct Visitor<B>(PhantomData<B>);

impl<B: From<Vec<u8>>> de::Visitor<'_> for Visitor<B> {
    type Value = Binary<B>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a String")
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<Binary<B>, E> {
        Ok(Binary(bytes.to_vec().into()))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Binary<B>, E> {
        self.visit_bytes(text.as_bytes())
    }
}
