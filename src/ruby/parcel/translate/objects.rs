//! Translates immediates and shareable objects, which nothing can change meanwhile.
//!
//! The unsafe functions need the GVL and live values, and let Ruby raise.

use std::ffi::{CStr, c_int};

use rb_sys::{VALUE, ruby_value_type::*};

use super::{Obstacle, Translator};
use crate::{
    portable::{MAX_DEPTH, Token},
    ruby::{
        object::children,
        vm::{
            call::{call, id},
            raw::{self, Header},
        },
    },
};

pub(super) const HAS_IVARS: Token<'_> = Token::Opaque(b"an object with instance variables");
const DISTANT_TIME: Token<'_> = Token::Opaque(b"a Time that far from 1970");
const BILLION: i64 = 1_000_000_000;

impl Translator<'_> {
    /// Writes `value`, which is inside `depth` collections.
    pub(super) unsafe fn reference(&mut self, value: VALUE, depth: usize) -> Result<(), Obstacle> {
        let (written, pinned) = (self.out.len(), self.children.len());
        // SAFETY: the caller's promise.
        match unsafe { self.value(value, depth) } {
            // Given up as a whole: going on after each cycle could take exponential time.
            Err(Obstacle::TooDeep) => {
                self.out.truncate(written);
                self.children.truncate(pinned);
                self.put(Token::Opaque(Obstacle::TooDeep.what().as_bytes()))
            }
            outcome => outcome,
        }
    }

    unsafe fn value(&mut self, value: VALUE, depth: usize) -> Result<(), Obstacle> {
        // SAFETY: the caller's promise, and each call is made for the type that it is for.
        unsafe {
            match rb_sys::RB_TYPE(value) {
                RUBY_T_NIL => self.put(Token::Nil),
                RUBY_T_TRUE | RUBY_T_FALSE => self.put(Token::Bool(value == raw::TRUE)),
                RUBY_T_FIXNUM => self.put(Token::Signed(value as i64 >> 1)),
                RUBY_T_BIGNUM => self.put(integer(value)),
                RUBY_T_FLOAT => self.put(Token::Float(rb_sys::rb_float_value(value))),
                RUBY_T_SYMBOL => self.put(match string(rb_sys::rb_sym2str(value)) {
                    Token::Text(name) => Token::Symbol(name),
                    Token::Binary(name) if str::from_utf8(name).is_ok() => Token::Symbol(name),
                    _ => Token::Opaque(b"a Symbol that isn't valid UTF-8"),
                }),
                RUBY_T_DATA => self.data(value),
                kind => self.object(value, kind, depth),
            }
        }
    }

    unsafe fn data(&mut self, object: VALUE) -> Result<(), Obstacle> {
        if let Some(link) = (self.lend)(object) {
            self.links.push(link);
            return self.put(Token::Handle(self.links.len() as u32 - 1));
        }
        // SAFETY: the caller's promise.
        unsafe {
            if !children::is_a(object, rb_sys::rb_cTime) {
                return self.instance_of(rb_sys::rb_obj_class(object));
            }
            // It raises only for a Time that is out of range, or was never initialized.
            let time = raw::protect(|| rb_sys::rb_time_timespec(object));
            self.put(time.map_or(DISTANT_TIME, |it| Token::Time(it.tv_sec, it.tv_nsec as u32)))
        }
    }

    unsafe fn object(
        &mut self,
        object: VALUE,
        kind: rb_sys::ruby_value_type,
        depth: usize,
    ) -> Result<(), Obstacle> {
        let first = self.children.len();
        // SAFETY: the caller's promise. The children are pinned while we go through them.
        unsafe {
            if ![rb_sys::rb_cString, rb_sys::rb_cArray, rb_sys::rb_cHash]
                .contains(&Header::of(object).class)
            {
                return self.instance_of(rb_sys::rb_obj_class(object));
            }
            children::ivars(object, &mut self.children);
            if self.children.len() > first {
                self.children.truncate(first);
                return self.put(HAS_IVARS);
            }
            match kind {
                RUBY_T_STRING => return self.put(string(object)),
                _ if depth == MAX_DEPTH => return Err(Obstacle::TooDeep),
                RUBY_T_ARRAY => {
                    children::elements(object, &mut self.children);
                    self.put(Token::Array(self.children.len() - first))?;
                }
                _ => {
                    children::pairs(object, &mut self.children);
                    self.put(Token::Hash((self.children.len() - first) / 2))?;
                }
            }
            for index in first..self.children.len() {
                match depth {
                    // Each of the item's own fields is given up by itself.
                    0 => self.reference(self.children[index], 1)?,
                    _ => self.value(self.children[index], depth + 1)?,
                }
            }
        }
        self.children.truncate(first);
        Ok(())
    }

    pub(super) unsafe fn instance_of(&mut self, class: VALUE) -> Result<(), Obstacle> {
        // SAFETY: the caller's promise, and the name is copied at once.
        let name = unsafe { CStr::from_ptr(rb_sys::rb_class2name(class)) };
        self.put(Token::Opaque(
            &[b"an instance of ", name.to_bytes()].concat(),
        ))
    }
}

/// The token is good until the next safepoint.
pub(super) unsafe fn string<'now>(string: VALUE) -> Token<'now> {
    // SAFETY: the caller's promise, and `string` is a String.
    unsafe { text(raw::string_bytes(string), rb_sys::rb_enc_get_index(string)) }
}

pub(super) fn text(bytes: &[u8], encoding: c_int) -> Token<'_> {
    // SAFETY: these return constants.
    let [binary, utf8, ascii] = unsafe {
        [
            rb_sys::rb_ascii8bit_encindex(),
            rb_sys::rb_utf8_encindex(),
            rb_sys::rb_usascii_encindex(),
        ]
    };
    match encoding {
        _ if encoding == binary => Token::Binary(bytes),
        _ if encoding != ascii && encoding != utf8 => Token::Opaque(b"text in another encoding"),
        // The first check is several times quicker on short text.
        _ if bytes.is_ascii() || encoding == utf8 && str::from_utf8(bytes).is_ok() => {
            Token::Text(bytes)
        }
        _ => Token::Opaque(b"text that isn't valid in its encoding"),
    }
}

/// The time that is `nanoseconds` after 1970, which is an Integer or a Rational.
pub(super) unsafe fn time(nanoseconds: VALUE) -> Token<'static> {
    // SAFETY: the caller's promise.
    let whole = unsafe {
        match rb_sys::RB_TYPE(nanoseconds) {
            RUBY_T_FIXNUM => Some(i128::from(nanoseconds as i64 >> 1)),
            RUBY_T_BIGNUM => wide_integer(nanoseconds),
            RUBY_T_RATIONAL => wide_integer(call(nanoseconds, id(c"floor"), &[])),
            _ => None,
        }
    };
    let token = whole.and_then(|whole| {
        let seconds = whole.div_euclid(BILLION.into()).try_into().ok()?;
        Some(Token::Time(
            seconds,
            whole.rem_euclid(BILLION.into()) as u32,
        ))
    });
    token.unwrap_or(DISTANT_TIME)
}

unsafe fn integer(bignum: VALUE) -> Token<'static> {
    // SAFETY: the caller's promise.
    let token = unsafe { wide_integer(bignum) }.and_then(|number| {
        let signed = || number.try_into().map(Token::Signed);
        number
            .try_into()
            .map(Token::Unsigned)
            .or_else(|_| signed())
            .ok()
    });
    token.unwrap_or(Token::Opaque(b"an Integer of more than 64 bits"))
}

unsafe fn wide_integer(integer: VALUE) -> Option<i128> {
    const NATIVE_ORDER: c_int = 0x02 | 0x40;
    let mut size = 0_u128;
    // SAFETY: the caller's promise, and there is room for the one word that we ask for.
    let sign =
        unsafe { rb_sys::rb_integer_pack(integer, (&raw mut size).cast(), 1, 16, 0, NATIVE_ORDER) };
    (sign.abs() <= 1).then_some(i128::try_from(size).ok()? * i128::from(sign))
}
