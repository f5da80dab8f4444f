//! Translates a copy by following its steps, as the unpacker would.
//!
//! They come in the portable form's own order: a collection's length, then its contents. What turns
//! out to be a part of something opaque is taken out again, and kept aside in case it is repeated.

use rb_sys::VALUE;

use super::{
    Obstacle, Translator,
    objects::{self, HAS_IVARS},
};
use crate::{
    portable::{MAX_DEPTH, Reader, Token},
    ruby::{
        parcel::format::{Op, Packed, REPEATS},
        vm::{globals, raw},
    },
};

const TOO_DEEP: Token<'_> = Token::Opaque(Obstacle::TooDeep.what().as_bytes());

/// A value on the unpacker's stack.
struct Entry {
    /// Where it starts in the translation.
    start: usize,
    /// It is an Array or a Hash whose contents are still to come, and are to stay.
    is_open: bool,
    /// What it is, if that is an immediate or a reference.
    value: VALUE,
}

/// Where the translation of an object starts.
#[derive(Clone, Copy)]
enum Place {
    Out(usize),
    Aside(usize),
}

#[derive(Default)]
pub(super) struct Stack {
    entries: Vec<Entry>,
    /// How many entries are open.
    depth: usize,
    /// Each object that the unpacker would make, if the parcel repeats any.
    objects: Vec<Place>,
    /// Which of those are still in the translation, in order, and where.
    written: Vec<(usize, usize)>,
    aside: Vec<u8>,
}

impl Stack {
    /// # Safety
    ///
    /// The parcel's references are pinned. The caller has the GVL and lets Ruby raise.
    pub(super) unsafe fn run(
        &mut self,
        to: &mut Translator<'_>,
        parcel: &Packed,
    ) -> Result<(), Obstacle> {
        let (mut reader, repeats) = (parcel.reader(), parcel.has(REPEATS));
        while let Some((op, number)) = reader.step() {
            let (count, start) = (number as usize, to.out.len());
            let (mut is_open, mut value) = (false, raw::UNDEF);
            // SAFETY: the caller's promise.
            unsafe {
                match op {
                    // It stands for a field that an exception has left out.
                    Op::Immediate if number as VALUE == raw::UNDEF => to.put(Token::Nil)?,
                    Op::Immediate | Op::Reference => {
                        value = if op == Op::Reference {
                            reader.reference(count)
                        } else {
                            number as VALUE
                        };
                        to.reference(value, self.depth)?;
                    }
                    Op::Seen => self.repeat(to, count)?,
                    Op::String => to.put(objects::text(reader.text(), number as _))?,
                    Op::Immediates => {
                        let mut elements = reader.immediates(number);
                        if self.depth == MAX_DEPTH {
                            to.put(TOO_DEEP)?;
                        } else {
                            to.put(Token::Array(elements.len()))?;
                            elements.try_for_each(|it| to.reference(it, self.depth + 1))?;
                        }
                    }
                    Op::SetTable => {
                        _ = [reader.text(), reader.text()];
                        to.instance_of(globals::get().set)?
                    }
                    Op::Set => to.instance_of(globals::get().set)?,
                    Op::Array | Op::Hash | Op::Record if self.depth == MAX_DEPTH => {
                        to.put(TOO_DEEP)?
                    }
                    Op::Array | Op::Hash | Op::Record => {
                        to.put(if op == Op::Array {
                            Token::Array(count)
                        } else {
                            Token::Hash(count)
                        })?;
                        is_open = count > 0;
                    }
                    Op::Allocate => to.instance_of(reader.reference(count))?,
                    Op::Placeholder => to.put(Token::Opaque(b"an object that isn't plain data"))?,
                    Op::Text => _ = reader.text(),
                    Op::CompareByIdentity | Op::Keywords => {}
                    _ => self.give(to, op, count)?,
                }
            }
            if (op as u8) < Op::Text as u8 {
                self.entries.push(Entry {
                    start,
                    is_open,
                    value,
                });
                self.depth += usize::from(is_open);
                if repeats && op as u8 > Op::Seen as u8 {
                    self.written.push((self.objects.len(), start));
                    self.objects.push(Place::Out(start));
                }
            }
        }
        Ok(())
    }

    /// Gives the last `count` entries to the one beneath.
    unsafe fn give(
        &mut self,
        to: &mut Translator<'_>,
        op: Op,
        count: usize,
    ) -> Result<(), Obstacle> {
        if count == 0 {
            return Ok(());
        }
        let first = self.entries.len() - count;
        let Entry { start, value, .. } = self.entries[first];
        self.entries.truncate(first);
        let object = &mut self.entries[first - 1];
        let (object_start, is_contents) = (object.start, matches!(op, Op::Elements | Op::Pairs));
        let was_open = (is_contents || op == Op::Ivars) && std::mem::take(&mut object.is_open);
        self.depth -= usize::from(was_open);
        if was_open && is_contents {
            return Ok(());
        }
        self.leave_out(to, start)?;
        let replacement = match (op, Reader(&to.out[object_start..]).token()) {
            // SAFETY: the caller's promise; a Time's first value is its nanoseconds.
            (Op::Time, _) => unsafe { objects::time(value) },
            (Op::Ivars, Ok(Token::Opaque(_) | Token::Time(..))) => return Ok(()),
            (Op::Ivars, _) => HAS_IVARS,
            _ => return Ok(()),
        };
        to.out.truncate(object_start);
        to.put(replacement)
    }

    /// Takes out all from `start` on.
    fn leave_out(&mut self, to: &mut Translator<'_>, start: usize) -> Result<(), Obstacle> {
        let mut has_objects = false;
        while let Some((object, at)) = self.written.pop_if(|(_, at)| *at >= start) {
            self.objects[object] = Place::Aside(self.aside.len() + at - start);
            has_objects = true;
        }
        if has_objects {
            to.make_room(self.aside.len())?;
            self.aside.extend_from_slice(&to.out[start..]);
        }
        to.out.truncate(start);
        Ok(())
    }

    fn repeat(&mut self, to: &mut Translator<'_>, object: usize) -> Result<(), Obstacle> {
        let bytes = match self.objects[object] {
            Place::Out(start) if self.is_open_at(start) => return to.put(TOO_DEEP),
            Place::Out(start) => &to.out[start..],
            Place::Aside(start) => &self.aside[start..],
        };
        let mut rest = Reader(bytes);
        if rest.skip_value(self.depth).is_err() {
            return to.put(TOO_DEEP);
        }
        let len = bytes.len() - rest.0.len();
        to.make_room(len)?;
        match self.objects[object] {
            Place::Out(start) => to.out.extend_from_within(start..start + len),
            Place::Aside(start) => to.out.extend_from_slice(&self.aside[start..start + len]),
        }
        Ok(())
    }

    fn is_open_at(&self, start: usize) -> bool {
        let found = self
            .entries
            .binary_search_by_key(&start, |entry| entry.start);
        found.is_ok_and(|index| self.entries[index].is_open)
    }
}
