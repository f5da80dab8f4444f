//! Adds the portable form to an item, for threads that can't look into Ruby's heap.
//!
//! Not even a frozen String is safe to read without the GVL: compaction protects its page, and may
//! move the bytes that it shares with another. So the translation is made ahead, by Ruby's thread.

use std::ffi::{CStr, CString, c_int};

use magnus::{Error, Ruby};
use rb_sys::{VALUE, ruby_value_type::*};

use super::format::{
    CYCLIC, Op, Packed, Writer,
    item::{Item, Payload},
};
use crate::{
    portable::{self, Flaw, MAX_DEPTH, Token},
    ruby::{
        gc::pins::Pins,
        object::children,
        vm::raw::{self, Header},
    },
};

/// A part that is there twice is written twice, so a small object can stand for a vast one.
const MAX_BYTES: usize = 256 << 20;

/// An item that Ruby pops as it would `item`, and that has its portable form or the reason why
/// there is none. It runs no user code.
///
/// # Safety
///
/// The item's references are pinned, and it isn't [translated](Item::is_translated) yet.
pub(crate) unsafe fn translate(_: &Ruby, item: &Item) -> Result<Item, Error> {
    let payload = item.payload();
    let mut translator = Translator {
        out: Vec::new(),
        children: Pins::new(),
        starts: Vec::new(),
        objects: Vec::new(),
    };
    // SAFETY: we have the GVL, the references are pinned, and `protect` lets Ruby raise.
    let reason = raw::protect(|| unsafe {
        let written = match &*payload {
            Payload::Shared(value) => translator.value(*value, 0),
            Payload::Copied(parcel) => translator.steps(parcel),
            Payload::Moved(_) => unreachable!("it counts as translated"),
        };
        let checked = written.and_then(|()| Ok(portable::validate(&translator.out)?));
        checked.err().map(|obstacle| obstacle.reason())
    })?;
    Ok(with_translation(
        item,
        reason.as_deref().map_or(Ok(&translator.out), Err),
    ))
}

/// A copy of `item`, which has no translation yet, with this one. Ruby never builds from it.
pub(crate) fn with_translation(item: &Item, translation: Result<&[u8], &CStr>) -> Item {
    let mut out = Writer::new();
    out.translation(translation);
    let parcel = match *item.payload() {
        Payload::Copied(ref parcel) => out.finish_like(parcel),
        Payload::Shared(object) if raw::is_heap(object) => {
            out.step(Op::Reference, 0);
            out.finish(&[object])
        }
        Payload::Shared(immediate) => {
            out.step(Op::Immediate, immediate as _);
            out.finish(&[])
        }
        Payload::Moved(_) => unreachable!("it counts as translated"),
    };
    Payload::Copied(parcel).into()
}

/// What keeps an item from having a portable form.
#[derive(Clone, Copy)]
enum Obstacle {
    InstanceOf(VALUE),
    Other(&'static str),
}

const TOO_LARGE: Obstacle = Obstacle::Other("an item of more than 256 MiB");
const TOO_DEEP: Obstacle =
    Obstacle::Other("an item that contains itself or is nested more than 128 deep");
const HAS_IVARS: Obstacle = Obstacle::Other("an object with instance variables");
const NOT_PLAIN: Obstacle = Obstacle::Other("an object that isn't plain data");

impl From<Flaw> for Obstacle {
    fn from(flaw: Flaw) -> Self {
        match flaw {
            Flaw::NotUtf8 => Self::Other("text that isn't valid in its encoding"),
            Flaw::TooDeep => TOO_DEEP,
            _ => TOO_LARGE,
        }
    }
}

impl Obstacle {
    unsafe fn reason(self) -> CString {
        let what = match self {
            // SAFETY: the caller has the GVL and lets Ruby raise, and the name is copied at once.
            Self::InstanceOf(class) => unsafe {
                let name = CStr::from_ptr(rb_sys::rb_class2name(class));
                format!("an instance of {}", name.to_string_lossy())
            },
            Self::Other(what) => what.into(),
        };
        let reason = format!(
            "native code can't read {what}; send nil, booleans, 64-bit Integers, Floats, \
             UTF-8 or binary Strings, Symbols, Arrays and Hashes"
        );
        CString::new(reason).unwrap_or_default()
    }
}

/// Lives on the stack. Its unsafe methods need the GVL and live values, and let Ruby raise.
struct Translator {
    out: Vec<u8>,
    children: Pins,
    /// Where in `out` each value on the unpacker's stack would start.
    starts: Vec<usize>,
    /// Where each object that the unpacker would make starts, unless it was left out.
    objects: Vec<Option<usize>>,
}

impl Translator {
    /// The steps come in the portable form's own order: a collection's length, then its contents.
    unsafe fn steps(&mut self, parcel: &Packed) -> Result<(), Obstacle> {
        if parcel.has(CYCLIC) {
            return Err(TOO_DEEP);
        }
        let mut reader = parcel.reader();
        while let Some((op, number)) = reader.step() {
            let (count, start) = (number as usize, self.out.len());
            // SAFETY: the caller's promise, which covers the parcel's references.
            unsafe {
                match op {
                    Op::Immediate => self.value(number as VALUE, 0)?,
                    Op::Reference => self.value(reader.reference(count), 0)?,
                    Op::Seen => self.repeat(count)?,
                    Op::String => self.put(text(reader.text(), number as _)?)?,
                    Op::Array => self.put(Token::Array(count))?,
                    Op::Hash | Op::Keywords => self.put(Token::Hash(count))?,
                    Op::Elements | Op::Pairs => self.starts.truncate(self.starts.len() - count),
                    Op::Default => self.leave_out_last(),
                    Op::CompareByIdentity | Op::Freeze => {}
                    Op::Ivars => return Err(HAS_IVARS),
                    Op::Allocate => return Err(Obstacle::InstanceOf(reader.reference(count))),
                    _ => return Err(NOT_PLAIN),
                }
            }
            if matches!(op, Op::String | Op::Array | Op::Hash | Op::Keywords) {
                self.objects.push(Some(start));
            }
            if self.out.len() > start {
                self.starts.push(start);
            }
        }
        Ok(())
    }

    fn repeat(&mut self, object: usize) -> Result<(), Obstacle> {
        let start = self.objects[object].ok_or(Obstacle::Other("a Hash that holds its default"))?;
        let mut rest = portable::Reader(&self.out[start..]);
        rest.check_value()?;
        let end = self.out.len() - rest.0.len();
        self.make_room(end - start)?;
        self.out.extend_from_within(start..end);
        Ok(())
    }

    fn leave_out_last(&mut self) {
        let start = self.starts.pop().expect("the default was pushed");
        self.out.truncate(start);
        let newest = self.objects.iter_mut().rev();
        newest
            .take_while(|object| object.is_none_or(|at| at >= start))
            .for_each(|object| *object = None);
    }

    /// An immediate or a shareable object, which nothing can change meanwhile.
    unsafe fn value(&mut self, value: VALUE, depth: usize) -> Result<(), Obstacle> {
        // SAFETY: the caller's promise, and each call is made for the type that it is for.
        unsafe {
            match rb_sys::RB_TYPE(value) {
                RUBY_T_NIL => self.put(Token::Nil),
                RUBY_T_TRUE | RUBY_T_FALSE => self.put(Token::Bool(value == raw::TRUE)),
                RUBY_T_FIXNUM => self.put(Token::Signed(value as i64 >> 1)),
                RUBY_T_BIGNUM => self.put(integer(value)?),
                RUBY_T_FLOAT => self.put(Token::Float(rb_sys::rb_float_value(value))),
                RUBY_T_SYMBOL => self.put(Token::Symbol(string(rb_sys::rb_sym2str(value))?.0)),
                kind => self.object(value, kind, depth),
            }
        }
    }

    unsafe fn object(
        &mut self,
        object: VALUE,
        kind: rb_sys::ruby_value_type,
        depth: usize,
    ) -> Result<(), Obstacle> {
        let first = self.children.len();
        // SAFETY: as for `value`. The children are pinned while we go through them.
        unsafe {
            let class = Header::of(object).class;
            if ![rb_sys::rb_cString, rb_sys::rb_cArray, rb_sys::rb_cHash].contains(&class) {
                return Err(Obstacle::InstanceOf(class));
            }
            children::ivars(object, &mut self.children);
            match kind {
                _ if self.children.len() > first => return Err(HAS_IVARS),
                RUBY_T_STRING => return self.put(string(object)?.1),
                _ if depth == MAX_DEPTH => return Err(TOO_DEEP),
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
                self.value(self.children[index], depth + 1)?;
            }
        }
        self.children.truncate(first);
        Ok(())
    }

    fn put(&mut self, token: Token<'_>) -> Result<(), Obstacle> {
        self.make_room(match token {
            Token::Text(bytes) | Token::Binary(bytes) | Token::Symbol(bytes) => bytes.len(),
            _ => 1,
        })?;
        Ok(portable::write(&mut self.out, token)?)
    }

    fn make_room(&self, bytes: usize) -> Result<(), Obstacle> {
        (self.out.len() + bytes <= MAX_BYTES)
            .then_some(())
            .ok_or(TOO_LARGE)
    }
}

/// A String's bytes, and its token. Both are good until the next safepoint.
unsafe fn string<'now>(string: VALUE) -> Result<(&'now [u8], Token<'now>), Obstacle> {
    // SAFETY: the caller has the GVL, and `string` is a live String.
    unsafe {
        let bytes = raw::string_bytes(string);
        Ok((bytes, text(bytes, rb_sys::rb_enc_get_index(string))?))
    }
}

fn text(bytes: &[u8], encoding: c_int) -> Result<Token<'_>, Obstacle> {
    // SAFETY: these return constants.
    let [binary, utf8, ascii] = unsafe {
        [
            rb_sys::rb_ascii8bit_encindex(),
            rb_sys::rb_utf8_encindex(),
            rb_sys::rb_usascii_encindex(),
        ]
    };
    match encoding {
        _ if encoding == binary => Ok(Token::Binary(bytes)),
        _ if encoding == ascii && !bytes.is_ascii() => Err(Flaw::NotUtf8.into()),
        _ if encoding == ascii || encoding == utf8 => Ok(Token::Text(bytes)),
        _ => Err(Obstacle::Other("text in another encoding")),
    }
}

unsafe fn integer(bignum: VALUE) -> Result<Token<'static>, Obstacle> {
    const NATIVE_ORDER: c_int = 0x02 | 0x40;
    let mut size = 0_u64;
    // SAFETY: the caller has the GVL, and there is room for the one word that we ask for.
    let sign =
        unsafe { rb_sys::rb_integer_pack(bignum, (&raw mut size).cast(), 1, 8, 0, NATIVE_ORDER) };
    match (sign, 0_i64.checked_sub_unsigned(size)) {
        (0 | 1, _) => Ok(Token::Unsigned(size)),
        (-1, Some(negative)) => Ok(Token::Signed(negative)),
        _ => Err(Obstacle::Other("an Integer of more than 64 bits")),
    }
}
