//! Rust values to portable bytes. Names of fields and variants become Symbols, as Ruby would have them.

use serde::ser::{self, Serialize};

use super::{Flaw, HANDLE_NAME, MAX_DEPTH, ParcelError, Reader, TIME_FIELDS, Token, write};

type Done = Result<(), ParcelError>;

/// Whatever the `Serialize` does, the bytes are valid, given enough handles.
#[inline]
pub(crate) fn serialize(value: &(impl Serialize + ?Sized)) -> Result<Vec<u8>, ParcelError> {
    let mut out = Vec::with_capacity(128);
    value.serialize(Serializer {
        out: &mut out,
        depth: 0,
    })?;
    Ok(out)
}

/// Writes one value, inside `depth` collections.
struct Serializer<'out> {
    out: &'out mut Vec<u8>,
    depth: usize,
}

impl<'out> Serializer<'out> {
    #[inline]
    fn write(self, token: Token<'_>) -> Done {
        Ok(write(self.out, token)?)
    }

    fn open(
        self,
        token: fn(usize) -> Token<'static>,
        announced: usize,
    ) -> Result<Collection<'out>, ParcelError> {
        if self.depth == MAX_DEPTH {
            return Err(Flaw::TooDeep.into());
        }
        let start = self.out.len();
        write(self.out, token(announced))?;
        Ok(Collection {
            header: start..self.out.len(),
            out: self.out,
            depth: self.depth + 1,
            token,
            announced,
            count: 0,
            unfinished: 0,
            key: None,
            is_time: false,
        })
    }

    /// Writes `{variant: `, and returns what writes the rest.
    fn variant(self, name: &str) -> Result<Self, ParcelError> {
        let Collection { out, depth, .. } = self.open(Token::Hash, 1)?;
        write(out, Token::Symbol(name.as_bytes()))?;
        Ok(Self { out, depth })
    }
}

macro_rules! scalars {
    ($($method:ident($type:ty) => $token:ident,)*) => {$(
        #[inline]
        fn $method(self, value: $type) -> Done {
            self.write(Token::$token(value.into()))
        }
    )*};
}

impl<'out> ser::Serializer for Serializer<'out> {
    type Ok = ();
    type Error = ParcelError;
    type SerializeSeq = Collection<'out>;
    type SerializeTuple = Collection<'out>;
    type SerializeTupleStruct = Collection<'out>;
    type SerializeTupleVariant = Collection<'out>;
    type SerializeMap = Collection<'out>;
    type SerializeStruct = Collection<'out>;
    type SerializeStructVariant = Collection<'out>;

    scalars! {
        serialize_bool(bool) => Bool,
        serialize_i8(i8) => Signed,
        serialize_i16(i16) => Signed,
        serialize_i32(i32) => Signed,
        serialize_i64(i64) => Signed,
        serialize_u8(u8) => Unsigned,
        serialize_u16(u16) => Unsigned,
        serialize_u32(u32) => Unsigned,
        serialize_u64(u64) => Unsigned,
        serialize_f32(f32) => Float,
        serialize_f64(f64) => Float,
        serialize_bytes(&[u8]) => Binary,
    }

    fn serialize_i128(self, value: i128) -> Done {
        match (i64::try_from(value), u128::try_from(value)) {
            (Ok(small), _) => self.serialize_i64(small),
            (_, Ok(positive)) => self.serialize_u128(positive),
            _ => Err(too_wide(value)),
        }
    }

    fn serialize_u128(self, value: u128) -> Done {
        self.serialize_u64(value.try_into().map_err(|_| too_wide(value))?)
    }

    fn serialize_char(self, value: char) -> Done {
        self.serialize_str(value.encode_utf8(&mut [0; 4]))
    }

    #[inline]
    fn serialize_str(self, value: &str) -> Done {
        self.write(Token::Text(value.as_bytes()))
    }

    fn serialize_none(self) -> Done {
        self.write(Token::Nil)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Done {
        value.serialize(self)
    }

    fn serialize_unit(self) -> Done {
        self.write(Token::Nil)
    }

    fn serialize_unit_struct(self, _: &'static str) -> Done {
        self.write(Token::Nil)
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Done {
        self.write(Token::Symbol(variant.as_bytes()))
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(
        self,
        name: &'static str,
        value: &T,
    ) -> Done {
        if name != HANDLE_NAME {
            return value.serialize(self);
        }
        match Reader(&serialize(value)?).token()? {
            Token::Unsigned(index @ 0..=0xffff_ffff) => self.write(Token::Handle(index as u32)),
            _ => Err(Flaw::UnknownType.into()),
        }
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Done {
        value.serialize(self.variant(variant)?)
    }

    fn serialize_seq(self, len: Option<usize>) -> Result<Collection<'out>, ParcelError> {
        self.open(Token::Array, len.unwrap_or(0))
    }

    fn serialize_tuple(self, len: usize) -> Result<Collection<'out>, ParcelError> {
        self.open(Token::Array, len)
    }

    fn serialize_tuple_struct(
        self,
        _: &'static str,
        len: usize,
    ) -> Result<Collection<'out>, ParcelError> {
        self.open(Token::Array, len)
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        len: usize,
    ) -> Result<Collection<'out>, ParcelError> {
        self.variant(variant)?.open(Token::Array, len)
    }

    fn serialize_map(self, len: Option<usize>) -> Result<Collection<'out>, ParcelError> {
        self.open(Token::Hash, len.unwrap_or(0))
    }

    fn serialize_struct(
        self,
        name: &'static str,
        len: usize,
    ) -> Result<Collection<'out>, ParcelError> {
        let mut fields = self.open(Token::Hash, len)?;
        fields.is_time = name == "SystemTime";
        Ok(fields)
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        len: usize,
    ) -> Result<Collection<'out>, ParcelError> {
        self.variant(variant)?.open(Token::Hash, len)
    }
}

fn too_wide(number: impl std::fmt::Display) -> ParcelError {
    ser::Error::custom(format_args!("{number} doesn't fit a parcel's 64 bits"))
}

/// An Array or a Hash that is being written.
struct Collection<'out> {
    out: &'out mut Vec<u8>,
    depth: usize,
    /// Where its token is, to be written again if `count` turns out not to be what was `announced`.
    header: std::ops::Range<usize>,
    token: fn(usize) -> Token<'static>,
    announced: usize,
    count: usize,
    /// How many elements, keys or values went wrong. A `Serialize` can ignore an error.
    unfinished: usize,
    /// Where the key starts that awaits its value.
    key: Option<usize>,
    /// It has the name that serde gives to `std::time::SystemTime`.
    is_time: bool,
}

impl Collection<'_> {
    fn inner(&mut self) -> Serializer<'_> {
        Serializer {
            out: self.out,
            depth: self.depth,
        }
    }

    fn element(&mut self, name: Option<&str>, value: &(impl Serialize + ?Sized)) -> Done {
        self.unfinished += 1;
        let key = self.key.take().or(name.map(|_| self.out.len()));
        if let Some(name) = name {
            write(self.out, Token::Symbol(name.as_bytes()))?;
        }
        value.serialize(self.inner()).map_err(|error| match key {
            Some(key) => error.under(Reader(&self.out[key..])),
            None => error.inside(self.count),
        })?;
        self.unfinished -= 1;
        self.count += 1;
        Ok(())
    }

    fn close(self) -> Done {
        if self.unfinished > 0 || self.key.is_some() {
            return Err(ser::Error::custom(
                "a Serialize left an element or a pair unfinished",
            ));
        }
        if self.is_time
            && let Some(time) = as_time(Reader(&self.out[self.header.end..]))
        {
            self.out.truncate(self.header.start);
            return Ok(write(self.out, time)?);
        }
        if self.count != self.announced {
            let mut header = Vec::new();
            write(&mut header, (self.token)(self.count))?;
            self.out.splice(self.header, header);
        }
        Ok(())
    }
}

/// The time that `fields` stand for, if they are exactly those of a `SystemTime`.
fn as_time(mut fields: Reader<'_>) -> Option<Token<'static>> {
    let [seconds, nanoseconds] = TIME_FIELDS.map(|name| match (fields.token(), fields.token()) {
        (Ok(key), Ok(Token::Unsigned(number))) if key == Token::Symbol(name.as_bytes()) => {
            Some(number)
        }
        _ => None,
    });
    fields.finish().ok()?;
    Some(Token::Time(
        seconds?.try_into().ok()?,
        nanoseconds?.try_into().ok()?,
    ))
}

macro_rules! collections {
    ($($trait:ident::$method:ident($($name:ident)?),)*) => {$(
        impl ser::$trait for Collection<'_> {
            type Ok = ();
            type Error = ParcelError;

            fn $method<T: Serialize + ?Sized>(&mut self, $($name: &'static str,)? value: &T) -> Done {
                self.element(None$(.or(Some($name)))?, value)
            }

            fn end(self) -> Done {
                self.close()
            }
        }
    )*};
}

collections! {
    SerializeSeq::serialize_element(),
    SerializeTuple::serialize_element(),
    SerializeTupleStruct::serialize_field(),
    SerializeTupleVariant::serialize_field(),
    SerializeStruct::serialize_field(name),
    SerializeStructVariant::serialize_field(name),
}

impl ser::SerializeMap for Collection<'_> {
    type Ok = ();
    type Error = ParcelError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Done {
        self.unfinished += 1 + usize::from(self.key.replace(self.out.len()).is_some());
        key.serialize(self.inner())?;
        self.unfinished -= 1;
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Done {
        self.unfinished += usize::from(self.key.is_none());
        self.element(None, value)
    }

    fn end(self) -> Done {
        self.close()
    }
}
