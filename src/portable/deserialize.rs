//! Portable bytes to Rust values. A Symbol serves wherever a String does.

use serde::de::{self, Deserialize, DeserializeSeed, Error as _, Visitor, value::MapDeserializer};

use super::{Flaw, HANDLE_NAME, MAX_DEPTH, ParcelError, Reader, TIME_FIELDS, Token};

type Outcome<T> = Result<T, ParcelError>;

pub(crate) fn deserialize<'de, T: Deserialize<'de>>(bytes: &'de [u8]) -> Outcome<T> {
    let mut from = Deserializer {
        reader: Reader(bytes),
        // Options and newtypes count too: a type that is made of them alone reads no byte.
        calls_left: 4 * MAX_DEPTH,
    };
    let value = T::deserialize(&mut from)?;
    from.reader.finish()?;
    Ok(value)
}

/// Out of line, since its callers are compiled again for each type that is read.
#[inline(never)]
fn token<'de>(reader: &mut Reader<'de>) -> Result<Token<'de>, Flaw> {
    reader.token()
}

struct Deserializer<'de> {
    reader: Reader<'de>,
    calls_left: usize,
}

impl<'de> Deserializer<'de> {
    fn nested<T>(&mut self, read: impl FnOnce(&mut Self) -> Outcome<T>) -> Outcome<T> {
        self.calls_left = self.calls_left.checked_sub(1).ok_or(Flaw::TooDeep)?;
        let outcome = read(self);
        self.calls_left += 1;
        outcome
    }

    fn collection<T>(
        &mut self,
        len: usize,
        read: impl FnOnce(&mut Collection<'_, 'de>) -> Outcome<T>,
    ) -> Outcome<T> {
        self.nested(|from| {
            let mut collection = Collection {
                key: from.reader,
                from,
                len,
                left: len,
            };
            let value = read(&mut collection)?;
            match collection.left {
                0 => Ok(value),
                left => Err(ParcelError::invalid_length(
                    len,
                    &format!("{} elements", len - left).as_str(),
                )),
            }
        })
    }
}

impl<'de> de::Deserializer<'de> for &mut Deserializer<'de> {
    type Error = ParcelError;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        match token(&mut self.reader)? {
            Token::Nil => visitor.visit_unit(),
            Token::Bool(truth) => visitor.visit_bool(truth),
            Token::Unsigned(number) => visitor.visit_u64(number),
            Token::Signed(number) => visitor.visit_i64(number),
            Token::Float(number) => visitor.visit_f64(number),
            Token::Text(text) | Token::Symbol(text) => {
                visitor.visit_borrowed_str(str::from_utf8(text).map_err(|_| Flaw::NotUtf8)?)
            }
            Token::Binary(bytes) => visitor.visit_borrowed_bytes(bytes),
            Token::Time(seconds, nanoseconds) => {
                let seconds = u64::try_from(seconds)
                    .map_err(|_| ParcelError::new("serde has no SystemTime before 1970"))?;
                let fields = TIME_FIELDS.into_iter().zip([seconds, nanoseconds.into()]);
                visitor.visit_map(MapDeserializer::new(fields))
            }
            Token::Handle(index) => {
                let expected = (&visitor as &dyn de::Expected).to_string();
                (visitor.visit_newtype_struct(marked(HANDLE_NAME, index))).map_err(|_| {
                    ParcelError::invalid_type(de::Unexpected::Other("a container"), &&*expected)
                })
            }
            Token::Opaque(what) => visitor
                .visit_newtype_struct(marked("$holdfast::Opaque", 0))
                .map_err(|_| unreadable(what)),
            Token::Array(len) => self.collection(len, |it| visitor.visit_seq(it)),
            Token::Hash(len) => self.collection(len, |it| visitor.visit_map(it)),
        }
    }

    /// A `Vec<u8>` asks for this, and is the natural type for a binary String.
    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        let mut ahead = self.reader;
        let Token::Binary(bytes) = token(&mut ahead)? else {
            return self.deserialize_any(visitor);
        };
        self.reader = ahead;
        de::value::SeqDeserializer::new(bytes.iter().copied()).deserialize_any(visitor)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        let mut ahead = self.reader;
        if token(&mut ahead)? != Token::Nil {
            return self.nested(|from| visitor.visit_some(from));
        }
        self.reader = ahead;
        visitor.visit_none()
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Outcome<V::Value> {
        self.nested(|from| visitor.visit_newtype_struct(from))
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Outcome<V::Value> {
        let mut ahead = self.reader;
        match token(&mut ahead)? {
            Token::Text(_) | Token::Symbol(_) => {
                let name = <&str>::deserialize(self)?;
                visitor.visit_enum(de::value::BorrowedStrDeserializer::new(name))
            }
            Token::Hash(1) => {
                self.reader = ahead;
                self.collection(1, |it| {
                    visitor.visit_enum(de::value::MapAccessDeserializer::new(it))
                })
            }
            // The visitor says what it expected.
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Outcome<V::Value> {
        self.reader.skip_value(0)?;
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf
        unit unit_struct tuple tuple_struct map struct identifier
    }
}

/// What is inside the newtype that stands for a handle or for something opaque.
///
/// Few visitors take a newtype, so neither passes for data. But the buffer does that serde fills for
/// a tagged enum or a flattened struct, so both work there too.
fn marked<'de>(name: &'static str, index: u32) -> impl de::Deserializer<'de, Error = ParcelError> {
    MapDeserializer::new(std::iter::once((name, index)))
}

#[cold]
fn unreadable(what: &[u8]) -> ParcelError {
    let what = String::from_utf8_lossy(what);
    ParcelError::new(format_args!("native code can't read {what}"))
}

/// The elements of an Array, or the pairs of a Hash.
struct Collection<'from, 'de> {
    from: &'from mut Deserializer<'de>,
    len: usize,
    left: usize,
    /// Where the latest key starts.
    key: Reader<'de>,
}

impl<'de> Collection<'_, 'de> {
    fn next<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        let Some(left) = self.left.checked_sub(1) else {
            return Ok(None);
        };
        self.left = left;
        seed.deserialize(&mut *self.from).map(Some)
    }
}

impl<'de> de::SeqAccess<'de> for Collection<'_, 'de> {
    type Error = ParcelError;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        let index = self.len - self.left;
        self.next(seed).map_err(|error| error.inside(index))
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}

impl<'de> de::MapAccess<'de> for Collection<'_, 'de> {
    type Error = ParcelError;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<Option<S::Value>> {
        self.key = self.from.reader;
        self.next(seed)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Outcome<S::Value> {
        (seed.deserialize(&mut *self.from)).map_err(|error| error.under(self.key))
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.left)
    }
}
