//! A parcel's bytes, and the [`Item`](item::Item) that a container stores. It may import `gc` and `vm`.
//!
//! A [`Writer`] makes a [`Packed`], and a [`Reader`] reads it. The bytes never leave the process, and
//! only the packer writes them.
//!
//! ```text
//! header: flags and length   [translation]   steps...   [references: a word each]   [their count: u32]
//! ```
//!
//! The steps are a program for a stack machine, which is why depth is no limit. Each is an [`Op`]
//! and a number. The translation is for native threads, and a parcel that one pushed has no steps.

mod block;
mod buffer;
pub(crate) mod immediates;
pub(crate) mod item;
pub(crate) mod translation;
mod writer;

use std::ffi::CStr;

use rb_sys::VALUE;
pub(crate) use writer::{End, Writer};

use self::block::Block;

/// The parcel ends with references.
const REFERS: u8 = 1;
/// It has [`Op::Seen`], so the unpacker must number its objects.
pub(crate) const REPEATS: u8 = 2;
/// An object contains itself, so some Hash key may be unfinished when its Hash is filled.
pub(crate) const CYCLIC: u8 = 4;
/// It starts with its [portable](crate::portable) form, which has been validated.
const PORTABLE: u8 = 8;
/// It starts with the reason why it has no portable form.
const UNREADABLE: u8 = 16;
/// After the header it has nothing but its portable form, which has been validated.
const FOREIGN: u8 = 32;

/// A byte of flags, then seven for the length of the whole parcel.
const HEADER: usize = 8;
const WORD: usize = size_of::<VALUE>();

/// What the unpacker does with a step's number, `n`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum Op {
    // These push a value.
    /// The immediate whose bits are `n`.
    Immediate,
    /// Reference `n`.
    Reference,
    /// The object that was made `n`th.
    Seen,

    // These make and push the next object.
    /// A String in encoding `n`; its length and bytes follow.
    String,
    /// An Array of [immediates](Reader::immediates), which follow.
    Immediates,
    /// An Array with room for `n`.
    Array,
    /// A Hash with room for `n`.
    Hash,
    /// A Hash with no default or instance variable, whose next step is its `n` pairs. It may be made then.
    Record,
    /// A core Set with room for `n`.
    Set,
    /// A core Set whose [table](crate::ruby::object::set_table) has room for `n`; its entries and bins follow.
    SetTable,
    /// A blank instance of the class that is reference `n`.
    Allocate,
    /// A stand-in, for `Load` or `Io` to replace.
    Placeholder,

    // These change the object on top.
    /// Gives it text, like `String`.
    Text,
    CompareByIdentity,
    /// Flags a Hash as `ruby2_keywords` does.
    Keywords,

    // These pop `n` values and give them to the object beneath. The last two have none.
    Elements,
    /// Keys and values.
    Pairs,
    /// A Set's.
    Members,
    /// A Struct's or a Data's.
    Fields,
    /// A Range's begin, end and whether it excludes the end.
    Bounds,
    /// A Time's [state](crate::ruby::object::time::State).
    Time,
    /// The module whose `initialize_copy` is to be run, and a [snapshot](crate::ruby::object::snapshot).
    Restore,
    /// A MatchData's String and Regexp.
    MatchParts,
    Default,
    DefaultProc,
    /// Names, as IDs in Integers, and values.
    Ivars,
    /// An exception's, of which a value that can't be copied is left out.
    SoftIvars,
    /// A NameError's or a FrozenError's, also left out if it can't be copied.
    Receiver,
    /// What an exception's `to_s` and `message` gave, for its copy to [keep](crate::ruby::object::kept_message).
    Message,
    /// Modules to extend it with.
    Modules,
    /// The argument of `marshal_load`.
    MarshalLoad,
    /// A class and the String for its `_load`, or nil and a String for `Marshal.load`.
    Load,
    /// A class, the index of a descriptor and the IO's state.
    Io,
    /// Calls its `freeze` method.
    OwnFreeze,
    Freeze,
}

/// A copy of an unshareable object, outside Ruby's heap.
#[derive(Clone)]
pub(crate) struct Packed(Block);

impl Packed {
    /// A thin pointer, since the header has the length.
    pub(crate) fn into_raw(self) -> *const u8 {
        self.0.into_raw()
    }

    /// # Safety
    ///
    /// `bytes` is from [`into_raw`](Self::into_raw), and that parcel has not been dropped since.
    #[inline]
    pub(crate) unsafe fn from_raw(bytes: *const u8) -> Self {
        // SAFETY: the caller's promise; `finish` wrote the header.
        unsafe {
            let len = u64::from_le_bytes(*bytes.cast()) >> 8;
            Self(Block::from_raw(bytes, len as usize))
        }
    }

    /// The shareable objects that it refers to, each once.
    #[inline]
    pub(crate) fn references(&self) -> impl ExactSizeIterator<Item = VALUE> {
        let words = self.split().1.as_chunks::<WORD>().0;
        words.iter().map(|word| VALUE::from_ne_bytes(*word))
    }

    /// The memory that it takes.
    pub(crate) fn size(&self) -> usize {
        self.0.size()
    }

    pub(crate) fn has(&self, flag: u8) -> bool {
        self.0[0] & flag != 0
    }

    /// A parcel of bytes from outside.
    ///
    /// # Safety
    ///
    /// They have passed [`validate`](crate::portable::validate).
    #[inline]
    pub(crate) unsafe fn foreign(bytes: &[u8]) -> Self {
        let mut out = Writer::new();
        out.foreign(bytes);
        out.finish(&[])
    }

    /// The bytes that [`foreign`](Self::foreign) was given.
    #[inline]
    pub(crate) fn as_foreign(&self) -> Option<&[u8]> {
        self.has(FOREIGN).then(|| &self.0[HEADER..])
    }

    /// Its portable form or why there is none, once it has been translated.
    #[inline]
    pub(crate) fn translation(&self) -> Option<Result<&[u8], &CStr>> {
        if let Some(bytes) = self.as_foreign() {
            return Some(Ok(bytes));
        }
        let text = self
            .has(PORTABLE | UNREADABLE)
            .then(|| self.body().text())?;
        Some(match self.has(PORTABLE) {
            true => Ok(text),
            false => Err(CStr::from_bytes_with_nul(text).unwrap_or_default()),
        })
    }

    #[inline]
    pub(crate) fn reader(&self) -> Reader<'_> {
        let mut reader = self.body();
        if self.has(PORTABLE | UNREADABLE) {
            reader.text();
        }
        reader
    }

    #[inline]
    fn body(&self) -> Reader<'_> {
        let (steps, references) = self.split();
        Reader {
            steps,
            references: references.as_chunks().0,
        }
    }

    #[inline]
    fn split(&self) -> (&[u8], &[u8]) {
        let body = &self.0[HEADER..];
        match body.split_last_chunk() {
            Some((body, count)) if self.has(REFERS) => {
                body.split_at(body.len() - WORD * u32::from_ne_bytes(*count) as usize)
            }
            _ => (body, &[]),
        }
    }
}

pub(crate) struct Reader<'parcel> {
    steps: &'parcel [u8],
    references: &'parcel [[u8; WORD]],
}

impl<'parcel> Reader<'parcel> {
    #[inline(always)]
    pub(crate) fn step(&mut self) -> Option<(Op, u64)> {
        let (&first, rest) = self.steps.split_first()?;
        let (op, width) = (first & 63, 1 << (first >> 6));
        let bits = u64::MAX >> (64 - 8 * width);
        assert!(op <= Op::Freeze as u8, "the packer writes only ops");
        // SAFETY: `Op` is a `u8` with no gaps up to `Freeze`.
        let op = unsafe { std::mem::transmute::<u8, Op>(op) };
        let number = match rest.first_chunk() {
            Some(word) => u64::from_le_bytes(*word) & bits,
            None => (rest[..width].iter().rev()).fold(0, |high, &low| high << 8 | u64::from(low)),
        };
        self.steps = &rest[width..];
        Some((op, number))
    }

    #[inline(always)]
    pub(crate) fn text(&mut self) -> &'parcel [u8] {
        let (_, len) = self.step().expect("a length comes before text");
        let (text, rest) = self.steps.split_at(len as usize);
        self.steps = rest;
        text
    }

    /// The elements that follow an [`Op::Immediates`], whose number has their count and their width.
    #[inline(always)]
    pub(crate) fn immediates(&mut self, number: u64) -> immediates::Immediates<'parcel> {
        let width = immediates::Width(number as u8 & 3);
        let bytes;
        (bytes, self.steps) = self.steps.split_at((number >> 2) as usize * width.bytes());
        immediates::Immediates { bytes, width }
    }

    #[inline]
    pub(crate) fn reference(&self, index: usize) -> VALUE {
        VALUE::from_ne_bytes(self.references[index])
    }
}
