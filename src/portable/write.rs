//! Writes tokens.

use rmp::encode;

use super::{Flaw, HANDLE, OPAQUE, SYMBOL, TIME, Token};

/// Appends `token` in its shortest spelling, except that a float always takes 64 bits.
#[inline]
pub(crate) fn write(out: &mut Vec<u8>, token: Token<'_>) -> Result<(), Flaw> {
    let length = |len: usize| u32::try_from(len).map_err(|_| Flaw::TooLong);
    if let Token::Text(bytes) | Token::Binary(bytes) | Token::Symbol(bytes) = token {
        out.reserve(6 + bytes.len());
    }
    // Writing to a Vec can't fail.
    match token {
        Token::Nil => _ = encode::write_nil(out),
        Token::Bool(truth) => _ = encode::write_bool(out, truth),
        Token::Unsigned(number) => _ = encode::write_uint(out, number),
        Token::Signed(number) => _ = encode::write_sint(out, number),
        Token::Float(number) => _ = encode::write_f64(out, number),
        Token::Text(text) => _ = encode::write_str_len(out, length(text.len())?),
        Token::Binary(bytes) => _ = encode::write_bin_len(out, length(bytes.len())?),
        Token::Symbol(name) => _ = encode::write_ext_meta(out, length(name.len())?, SYMBOL),
        Token::Time(seconds, nanoseconds) => time(out, seconds, nanoseconds)?,
        Token::Handle(index) => extension(out, HANDLE, &index.to_be_bytes())?,
        Token::Opaque(what) => extension(out, OPAQUE, what)?,
        Token::Array(len) => _ = encode::write_array_len(out, length(len)?),
        Token::Hash(len) => _ = encode::write_map_len(out, length(len)?),
    }
    if let Token::Text(bytes) | Token::Binary(bytes) | Token::Symbol(bytes) = token {
        out.extend_from_slice(bytes);
    }
    Ok(())
}

fn time(out: &mut Vec<u8>, seconds: i64, nanoseconds: u32) -> Result<(), Flaw> {
    match (seconds, nanoseconds) {
        (_, 1_000_000_000..) => Err(Flaw::BadTime),
        (0..0x1_0000_0000, 0) => extension(out, TIME, &(seconds as u32).to_be_bytes()),
        (0..0x4_0000_0000, _) => {
            let both = u64::from(nanoseconds) << 34 | seconds as u64;
            extension(out, TIME, &both.to_be_bytes())
        }
        _ => {
            let both = [&nanoseconds.to_be_bytes()[..], &seconds.to_be_bytes()].concat();
            extension(out, TIME, &both)
        }
    }
}

fn extension(out: &mut Vec<u8>, kind: i8, bytes: &[u8]) -> Result<(), Flaw> {
    let len = u32::try_from(bytes.len()).map_err(|_| Flaw::TooLong)?;
    _ = encode::write_ext_meta(out, len, kind);
    out.extend_from_slice(bytes);
    Ok(())
}
