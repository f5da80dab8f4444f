//! How a handle passes through serde, which has no such type.

use std::fmt;

use serde::de::{self, Visitor};

use super::HANDLE_NAME;

/// A [`Token::Handle`](super::Token::Handle), as serde reads and writes it.
#[derive(Debug, PartialEq)]
pub(crate) struct HandleIndex(pub(crate) u32);

impl HandleIndex {
    /// `expected` names the handle's class, for the error.
    pub(crate) fn read<'de, D: de::Deserializer<'de>>(
        from: D,
        expected: &'static str,
    ) -> Result<Self, D::Error> {
        struct Marked(&'static str);

        impl<'de> Visitor<'de> for Marked {
            type Value = HandleIndex;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str(self.0)
            }

            fn visit_newtype_struct<D: de::Deserializer<'de>>(
                self,
                from: D,
            ) -> Result<HandleIndex, D::Error> {
                from.deserialize_any(self)
            }

            fn visit_map<A: de::MapAccess<'de>>(self, mut map: A) -> Result<HandleIndex, A::Error> {
                match map.next_key::<String>()? {
                    Some(key) if key == HANDLE_NAME => map.next_value().map(HandleIndex),
                    _ => Err(de::Error::invalid_type(de::Unexpected::Map, &self)),
                }
            }
        }
        from.deserialize_any(Marked(expected))
    }
}

impl serde::Serialize for HandleIndex {
    fn serialize<S: serde::Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
        to.serialize_newtype_struct(HANDLE_NAME, &self.0)
    }
}
