//! Reads tokens, and checks that bytes are one whole value.

use rmp::Marker;
use smallvec::SmallVec;

use super::{Flaw, HANDLE, MAX_DEPTH, OPAQUE, SYMBOL, TIME, Token};

/// Passes exactly the bytes that every reader can turn into a value.
pub(crate) fn validate(bytes: &[u8]) -> Result<(), Flaw> {
    validate_with_handles(bytes, 0)
}

/// The same for bytes that come with so many handles.
pub(crate) fn validate_with_handles(bytes: &[u8], handles: usize) -> Result<(), Flaw> {
    let mut reader = Reader(bytes);
    reader.check_value(0, Some(handles))?;
    reader.finish()
}

/// The bytes that are still to be read.
#[derive(Clone, Copy)]
pub(crate) struct Reader<'bytes>(pub(crate) &'bytes [u8]);

impl<'bytes> Reader<'bytes> {
    /// A collection's length is never more than the bytes left, so it is safe to reserve room for.
    // A call would return the token through memory, and each caller matches on it at once.
    #[inline(always)]
    pub(crate) fn token(&mut self) -> Result<Token<'bytes>, Flaw> {
        let [marker] = self.fixed()?;
        Ok(match Marker::from_u8(marker) {
            Marker::Null => Token::Nil,
            Marker::True => Token::Bool(true),
            Marker::False => Token::Bool(false),
            Marker::FixPos(number) => Token::Unsigned(number.into()),
            Marker::U8 => Token::Unsigned(u8::from_be_bytes(self.fixed()?).into()),
            Marker::U16 => Token::Unsigned(u16::from_be_bytes(self.fixed()?).into()),
            Marker::U32 => Token::Unsigned(u32::from_be_bytes(self.fixed()?).into()),
            Marker::U64 => Token::Unsigned(u64::from_be_bytes(self.fixed()?)),
            Marker::FixNeg(number) => Token::Signed(number.into()),
            Marker::I8 => Token::Signed(i8::from_be_bytes(self.fixed()?).into()),
            Marker::I16 => Token::Signed(i16::from_be_bytes(self.fixed()?).into()),
            Marker::I32 => Token::Signed(i32::from_be_bytes(self.fixed()?).into()),
            Marker::I64 => Token::Signed(i64::from_be_bytes(self.fixed()?)),
            Marker::F32 => Token::Float(f32::from_be_bytes(self.fixed()?).into()),
            Marker::F64 => Token::Float(f64::from_be_bytes(self.fixed()?)),
            Marker::FixStr(len) => Token::Text(self.take(len.into())?),
            Marker::Str8 => Token::Text(self.counted(1)?),
            Marker::Str16 => Token::Text(self.counted(2)?),
            Marker::Str32 => Token::Text(self.counted(4)?),
            Marker::Bin8 => Token::Binary(self.counted(1)?),
            Marker::Bin16 => Token::Binary(self.counted(2)?),
            Marker::Bin32 => Token::Binary(self.counted(4)?),
            Marker::FixArray(len) => Token::Array(self.bounded(len.into())?),
            Marker::Array16 => Token::Array(self.length(2)?),
            Marker::Array32 => Token::Array(self.length(4)?),
            Marker::FixMap(len) => Token::Hash(self.bounded(len.into())?),
            Marker::Map16 => Token::Hash(self.length(2)?),
            Marker::Map32 => Token::Hash(self.length(4)?),
            Marker::FixExt1 => self.extension(1)?,
            Marker::FixExt2 => self.extension(2)?,
            Marker::FixExt4 => self.extension(4)?,
            Marker::FixExt8 => self.extension(8)?,
            Marker::FixExt16 => self.extension(16)?,
            Marker::Ext8 => self.length(1).and_then(|len| self.extension(len))?,
            Marker::Ext16 => self.length(2).and_then(|len| self.extension(len))?,
            Marker::Ext32 => self.length(4).and_then(|len| self.extension(len))?,
            Marker::Reserved => return Err(Flaw::UnknownType),
        })
    }

    /// Moves past one value, with all that is inside it. The value is itself inside `depth` collections.
    pub(crate) fn skip_value(&mut self, depth: usize) -> Result<(), Flaw> {
        self.check_value(depth, None)
    }

    /// Given a number of `handles`, it refuses any beyond those, and whatever is opaque.
    fn check_value(&mut self, depth: usize, handles: Option<usize>) -> Result<(), Flaw> {
        // How many values are still due in the innermost collection, and in each around it.
        let (mut due, mut outer) = (1, SmallVec::<[usize; 16]>::new());
        loop {
            due -= 1;
            let inside = match self.token()? {
                // The first check is several times quicker on short text.
                Token::Text(text) | Token::Symbol(text) if !text.is_ascii() => {
                    str::from_utf8(text).map_err(|_| Flaw::NotUtf8)?;
                    None
                }
                Token::Handle(index) if handles.is_some_and(|count| index as usize >= count) => {
                    return Err(Flaw::UnknownType);
                }
                Token::Opaque(_) if handles.is_some() => return Err(Flaw::UnknownType),
                Token::Array(len) => Some(len),
                Token::Hash(len) => Some(2 * len),
                _ => None,
            };
            if let Some(inside) = inside {
                if depth + outer.len() >= MAX_DEPTH {
                    return Err(Flaw::TooDeep);
                }
                outer.push(std::mem::replace(&mut due, inside));
            }
            while due == 0 {
                let Some(next) = outer.pop() else {
                    return Ok(());
                };
                due = next;
            }
        }
    }

    pub(super) fn finish(self) -> Result<(), Flaw> {
        self.0.is_empty().then_some(()).ok_or(Flaw::Trailing)
    }

    #[inline]
    fn take(&mut self, len: usize) -> Result<&'bytes [u8], Flaw> {
        self.0.split_off(..len).ok_or(Flaw::Truncated)
    }

    #[inline]
    fn fixed<const LEN: usize>(&mut self) -> Result<[u8; LEN], Flaw> {
        let (bytes, rest) = self.0.split_first_chunk().ok_or(Flaw::Truncated)?;
        self.0 = rest;
        Ok(*bytes)
    }

    #[inline]
    fn bounded(&self, len: usize) -> Result<usize, Flaw> {
        (len <= self.0.len()).then_some(len).ok_or(Flaw::Truncated)
    }

    #[inline]
    fn length(&mut self, width: usize) -> Result<usize, Flaw> {
        let digits = self.take(width)?.iter();
        self.bounded(digits.fold(0, |high, &low| high << 8 | usize::from(low)))
    }

    #[inline]
    fn counted(&mut self, width: usize) -> Result<&'bytes [u8], Flaw> {
        self.length(width).and_then(|len| self.take(len))
    }

    fn extension(&mut self, len: usize) -> Result<Token<'bytes>, Flaw> {
        match i8::from_be_bytes(self.fixed()?) {
            SYMBOL => self.take(len).map(Token::Symbol),
            TIME => self.time(len),
            HANDLE if len == 4 => Ok(Token::Handle(u32::from_be_bytes(self.fixed()?))),
            OPAQUE => self.take(len).map(Token::Opaque),
            _ => Err(Flaw::UnknownType),
        }
    }

    #[inline(never)]
    fn time(&mut self, len: usize) -> Result<Token<'bytes>, Flaw> {
        let (nanoseconds, seconds) = match len {
            4 => (0, u32::from_be_bytes(self.fixed()?).into()),
            8 => {
                let both = u64::from_be_bytes(self.fixed()?);
                ((both >> 34) as u32, (both & ((1 << 34) - 1)) as i64)
            }
            12 => (
                u32::from_be_bytes(self.fixed()?),
                i64::from_be_bytes(self.fixed()?),
            ),
            _ => return Err(Flaw::BadTime),
        };
        match nanoseconds {
            0..1_000_000_000 => Ok(Token::Time(seconds, nanoseconds)),
            _ => Err(Flaw::BadTime),
        }
    }
}
