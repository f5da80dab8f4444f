//! Builds Ruby objects from a parcel's portable form.

use magnus::{Error, Value};
use rb_sys::VALUE;

use crate::{
    portable::{Reader, Token},
    ruby::{parcel::format::translation::Link, vm::raw},
};

/// # Safety
///
/// The caller has the GVL, and `bytes` are valid, given enough `links`.
#[inline]
pub(crate) unsafe fn build(bytes: &[u8], links: &[Link]) -> Result<Value, Error> {
    // SAFETY: the caller's promise, and `protect` lets Ruby raise.
    raw::protect(|| unsafe { raw::value(next(&mut Reader(bytes), links)) })
}

/// An unfinished object is a local variable, where Ruby finds it. Validation bounds the recursion.
unsafe fn next(reader: &mut Reader<'_>, links: &[Link]) -> VALUE {
    // SAFETY: the caller has the GVL and lets Ruby raise.
    unsafe {
        match reader.token().expect("the bytes are valid") {
            Token::Nil => raw::NIL,
            Token::Bool(true) => raw::TRUE,
            Token::Bool(false) => raw::FALSE,
            Token::Unsigned(number) => rb_sys::rb_ull2inum(number),
            Token::Signed(number) => rb_sys::rb_ll2inum(number),
            Token::Float(number) => rb_sys::rb_float_new(number),
            Token::Text(text) => rb_sys::rb_utf8_str_new(text.as_ptr().cast(), text.len() as _),
            Token::Binary(bytes) => rb_sys::rb_str_new(bytes.as_ptr().cast(), bytes.len() as _),
            Token::Symbol(name) => symbol(name),
            Token::Time(seconds, nanoseconds) => {
                rb_sys::rb_time_nano_new(seconds, nanoseconds.into())
            }
            Token::Handle(index) => match links.get(index as usize) {
                Some(Link::Lent(lent)) => lent.to_object(),
                _ => rb_sys::rb_raise(
                    rb_sys::rb_eTypeError,
                    c"the parcel has a handle to nothing".as_ptr(),
                ),
            },
            Token::Opaque(_) => unreachable!("the bytes are valid"),
            Token::Array(len) => {
                let array = rb_sys::rb_ary_new_capa(len as _);
                (0..len).for_each(|_| _ = rb_sys::rb_ary_push(array, next(reader, links)));
                array
            }
            Token::Hash(len) => {
                let hash = rb_sys::rb_hash_new();
                for _ in 0..len {
                    let key = next(reader, links);
                    rb_sys::rb_hash_aset(hash, key, next(reader, links));
                }
                hash
            }
        }
    }
}

/// Not `rb_intern`, whose Symbols are never collected: the names may come from a network.
unsafe fn symbol(name: &[u8]) -> VALUE {
    let (name, len) = (name.as_ptr().cast(), name.len() as _);
    // SAFETY: as for `next`; the name is valid UTF-8.
    unsafe {
        match rb_sys::rb_check_symbol_cstr(name, len, rb_sys::rb_utf8_encoding()) {
            raw::NIL => rb_sys::rb_str_intern(rb_sys::rb_utf8_str_new(name, len)),
            known => known,
        }
    }
}
