//! Adds the portable form to an item, for threads that can't look into Ruby's heap.
//!
//! Not even a frozen String is safe to read without the GVL: compaction protects its page, and may
//! move the bytes that it shares with another. So the translation is made ahead, by Ruby's thread.
//!
//! A part that has no portable form is written as [opaque](Token::Opaque), so that the rest can be read.
//! [`steps`] translates a copy, and [`objects`] what goes by reference. It may import `format`,
//! `unpack`, `object`, `gc` and `vm`.

mod objects;
mod steps;

use std::ffi::CStr;

use magnus::{Error, Ruby};
use rb_sys::VALUE;

use super::{
    format::{
        Op, Writer,
        item::{Item, Payload},
        translation::{Link, PARTIAL},
    },
    unpack::undelivered,
};
use crate::{
    portable::{self, Flaw, Reader, Token},
    ruby::{gc::pins::Pins, vm::raw},
};

/// A part that is there twice is written twice, so a small object can stand for a vast one.
const MAX_BYTES: usize = 256 << 20;

/// Gives the link for an object if it is a container that has handles. It may not call Ruby.
pub(crate) type Lend<'call> = &'call mut dyn FnMut(VALUE) -> Option<Link>;

/// An item that Ruby pops as it would `item`, and that has its portable form or the reason why
/// there is none. It runs no user code.
///
/// # Safety
///
/// The item's references are pinned, and it isn't [translated](Item::is_translated) yet.
pub(crate) unsafe fn translate(_: &Ruby, item: &Item, lend: Lend<'_>) -> Result<Item, Error> {
    // SAFETY: the caller's promise. A `Holdfast::Parcel` pins the references of its own item.
    let source = (item.as_reference()).and_then(|it| unsafe { undelivered::item_of(it) });
    let source = source.unwrap_or(item);
    if source.is_translated() {
        return Ok(with_translation(item, source.translation()).with_links(source.links().into()));
    }
    let mut translator = Translator {
        out: Vec::new(),
        children: Pins::new(),
        links: Vec::new(),
        lend,
        may_be_partial: false,
    };
    let mut stack = steps::Stack::default();
    // SAFETY: we have the GVL, the references are pinned, and `protect` lets Ruby raise.
    let written = raw::protect(|| unsafe {
        match &*source.payload() {
            Payload::Shared(value) => translator.reference(*value, 0),
            Payload::Copied(parcel) => stack.run(&mut translator, parcel),
            _ => unreachable!("it counts as translated"),
        }
    })?;
    Ok(match written {
        Ok(()) => translator.finish(item),
        Err(obstacle) => with_translation(item, Err(&reason(obstacle.what().as_bytes()))),
    })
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
        _ => unreachable!("it counts as translated"),
    };
    Payload::Copied(parcel).into()
}

fn reason(what: &[u8]) -> std::ffi::CString {
    let reason = format!(
        "native code can't read {}; send nil, booleans, 64-bit Integers, Floats, UTF-8 or binary \
         Strings, Symbols, Times, Arrays and Hashes",
        String::from_utf8_lossy(what)
    );
    std::ffi::CString::new(reason).unwrap_or_default()
}

/// What keeps more than one leaf from having a portable form.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Obstacle {
    TooLarge,
    TooDeep,
}

impl Obstacle {
    const fn what(self) -> &'static str {
        match self {
            Self::TooLarge => "an item of more than 256 MiB",
            Self::TooDeep => "an item that contains itself or is nested more than 128 deep",
        }
    }
}

impl From<Flaw> for Obstacle {
    fn from(flaw: Flaw) -> Self {
        match flaw {
            Flaw::TooDeep => Self::TooDeep,
            _ => Self::TooLarge,
        }
    }
}

/// Lives on the stack. Its unsafe methods need the GVL and live values, and let Ruby raise.
struct Translator<'call> {
    out: Vec<u8>,
    children: Pins,
    links: Vec<Link>,
    lend: Lend<'call>,
    /// Something opaque or a handle has been written, though it may have been taken out again.
    may_be_partial: bool,
}

impl Translator<'_> {
    fn put(&mut self, token: Token<'_>) -> Result<(), Obstacle> {
        self.may_be_partial |= matches!(token, Token::Opaque(_) | Token::Handle(_));
        self.make_room(match token {
            Token::Text(bytes) | Token::Binary(bytes) | Token::Symbol(bytes) => bytes.len(),
            _ => 1,
        })?;
        Ok(portable::write(&mut self.out, token)?)
    }

    fn make_room(&self, bytes: usize) -> Result<(), Obstacle> {
        (self.out.len() + bytes <= MAX_BYTES)
            .then_some(())
            .ok_or(Obstacle::TooLarge)
    }

    fn finish(&mut self, item: &Item) -> Item {
        let (mut opaque, mut has_handles) = (None, false);
        let mut tokens = Reader(if self.may_be_partial { &self.out } else { &[] });
        while let Ok(token) = tokens.token() {
            match token {
                Token::Opaque(what) => _ = opaque.get_or_insert(what),
                Token::Handle(_) => has_handles = true,
                _ => {}
            }
        }
        let partial =
            opaque.map(|what| [&[PARTIAL], reason(what).as_bytes_with_nul(), &self.out].concat());
        let translated = with_translation(item, Ok(partial.as_ref().unwrap_or(&self.out)));
        translated.with_links(if has_handles {
            std::mem::take(&mut self.links)
        } else {
            Vec::new()
        })
    }
}
