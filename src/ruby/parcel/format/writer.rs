//! Writes a parcel's bytes.

use std::{ffi::CStr, mem::MaybeUninit};

use rb_sys::VALUE;
use smallvec::SmallVec;

use super::{
    CYCLIC, FOREIGN, HEADER, Op, PORTABLE, Packed, REFERS, REPEATS, UNREADABLE, WORD,
    block::Block,
    buffer::{Buffer, LARGE, out_of_memory},
    immediates::Width,
};

/// The most bytes that a step takes.
const STEP: usize = 1 + WORD;

const INLINE: usize = 256;

pub(crate) struct Writer {
    /// How many bytes are set. The first are the header's.
    len: usize,
    /// That of `spilled`, if there is one.
    capacity: usize,
    inline: [MaybeUninit<u8>; INLINE],
    spilled: Option<Buffer>,
    /// Whether the parcel's size may depend on nothing but its contents. A large one otherwise keeps a little
    /// spare room, so that its buffer fits the next of its kind.
    pub(crate) is_exact: bool,
}

impl Writer {
    #[inline]
    pub(crate) fn new() -> Self {
        let mut inline = [MaybeUninit::uninit(); INLINE];
        inline[..HEADER].fill(MaybeUninit::new(0));
        Self {
            len: HEADER,
            capacity: INLINE,
            inline,
            spilled: None,
            is_exact: false,
        }
    }

    #[inline(always)]
    fn start(&mut self) -> *mut u8 {
        (self.spilled.as_ref()).map_or(self.inline.as_mut_ptr().cast(), Buffer::start)
    }

    #[inline]
    fn bytes(&mut self) -> &mut [u8] {
        // SAFETY: they are set, and ours alone.
        unsafe { std::slice::from_raw_parts_mut(self.start(), self.len) }
    }

    pub(crate) fn set(&mut self, flag: u8) {
        self.bytes()[0] |= flag;
    }

    #[inline]
    pub(crate) fn step(&mut self, op: Op, number: u64) {
        self.append(STEP, |end| end.step(op, number));
    }

    /// Lets `write` fill the room that there is already, up to `limit` bytes in all.
    #[inline(always)]
    pub(crate) fn fill(&mut self, limit: usize, write: impl FnOnce(&mut End<'_>)) {
        self.append(self.capacity().min(limit).saturating_sub(self.len()), write);
    }

    /// A step with `text` after it.
    #[inline]
    pub(crate) fn step_with_text(&mut self, op: Op, number: u64, text: &[u8]) {
        self.append(2 * STEP + text.len(), |end| {
            end.step(op, number);
            end.text(text);
        });
    }

    /// Makes room for `most` bytes, and adds those that `write` fills.
    #[inline(always)]
    fn append(&mut self, most: usize, write: impl FnOnce(&mut End<'_>)) {
        if !self.try_reserve(most) {
            out_of_memory(most);
        }
        let len = self.len;
        // SAFETY: there is room, and the length covers only the bytes that `End` has filled.
        unsafe {
            let room = std::slice::from_raw_parts_mut(self.start().add(len).cast(), most);
            let mut end = End { room, filled: 0 };
            write(&mut end);
            self.len = len + end.filled;
        }
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(crate) fn capacity(&self) -> usize {
        self.capacity
    }

    /// Whether there is now room for `extra` bytes.
    #[inline(always)]
    pub(crate) fn try_reserve(&mut self, extra: usize) -> bool {
        extra <= self.capacity - self.len || self.try_grow(extra)
    }

    #[inline(never)]
    fn try_grow(&mut self, extra: usize) -> bool {
        let Some(needed) = self.len.checked_add(extra) else {
            return false;
        };
        // The slack is for what follows a long String.
        let ample = (needed.saturating_add(needed / 32)).max(2 * self.capacity);
        // A long String is likely to be most of its parcel. Anything else is likely to go on growing.
        let slack = match needed > 2 * self.capacity {
            true => needed / 16,
            false => 3 * needed,
        };
        if let Some(spare) = Buffer::spare(needed..=needed.saturating_add(slack)) {
            self.move_to(spare);
            return true;
        }
        // The second is for when doubling is too much. With no slack, each step would grow it again.
        self.try_resize(ample) || self.try_resize(needed.max(self.len + self.len / 8))
    }

    fn try_resize(&mut self, capacity: usize) -> bool {
        let Some(buffer) = &mut self.spilled else {
            return Buffer::try_new(capacity)
                .map(|it| self.move_to(it))
                .is_some();
        };
        let is_resized = buffer.try_resize(capacity);
        self.capacity = buffer.capacity();
        is_resized
    }

    fn move_to(&mut self, buffer: Buffer) {
        assert!(self.len <= buffer.capacity());
        // SAFETY: it has room, and is ours alone.
        unsafe {
            buffer
                .start()
                .copy_from_nonoverlapping(self.start(), self.len)
        };
        self.capacity = buffer.capacity();
        self.spilled = Some(buffer);
    }

    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = len.clamp(HEADER, self.len);
    }

    /// Makes the whole parcel `bytes`, which have been validated.
    #[inline]
    pub(super) fn foreign(&mut self, bytes: &[u8]) {
        self.set(FOREIGN);
        self.append(bytes.len(), |end| end.bytes(bytes));
    }

    /// Comes before any step.
    #[inline]
    pub(crate) fn translation(&mut self, translation: Result<&[u8], &CStr>) {
        self.set(translation.map_or(UNREADABLE, |_| PORTABLE));
        let text = translation.unwrap_or_else(CStr::to_bytes_with_nul);
        self.append(STEP + text.len(), |end| end.text(text));
    }

    /// Finishes with the steps and the references of `parcel`.
    pub(crate) fn finish_like(&mut self, parcel: &Packed) -> Packed {
        self.set(parcel.0[0] & (REPEATS | CYCLIC));
        let steps = parcel.reader().steps;
        self.append(steps.len(), |end| end.bytes(steps));
        self.finish(&parcel.references().collect::<SmallVec<[_; 8]>>())
    }

    /// Makes the parcel, and starts afresh.
    pub(crate) fn finish(&mut self, references: &[VALUE]) -> Packed {
        if !references.is_empty() {
            self.set(REFERS);
            let count = u32::try_from(references.len()).expect("fewer than 2^32 references");
            self.append(size_of_val(references) + size_of_val(&count), |end| {
                (references.iter()).for_each(|word| end.bytes(&word.to_ne_bytes()));
                end.bytes(&count.to_ne_bytes());
            });
        }
        let len = self.len;
        let bytes = self.bytes();
        let header = (len as u64) << 8 | u64::from(bytes[0]);
        bytes[..HEADER].copy_from_slice(&header.to_le_bytes());
        if let Some(buffer) = self.spilled.take_if(|_| len >= LARGE) {
            let slack = if self.is_exact { 0 } else { len / 8 };
            *self = Self::new();
            // SAFETY: that many bytes are set.
            return Packed(unsafe { Block::adopt(buffer.fit(len, slack), len) });
        }
        let parcel = Packed(Block::new(self.bytes()));
        self.len = HEADER;
        self.bytes()[0] = 0;
        parcel
    }
}

/// The room at the end of a [`Writer`].
pub(crate) struct End<'writer> {
    room: &'writer mut [MaybeUninit<u8>],
    filled: usize,
}

impl End<'_> {
    #[inline(always)]
    pub(crate) fn room(&self) -> usize {
        self.room.len() - self.filled
    }

    #[inline(always)]
    pub(crate) fn step(&mut self, op: Op, number: u64) {
        // The op's two spare bits say how many bytes the number takes.
        let width = Width::holding(number);
        let room = self.room[self.filled..][..STEP].as_mut_ptr().cast::<u8>();
        // SAFETY: there is room for both.
        unsafe {
            room.write(op as u8 | width.0 << 6);
            room.add(1).cast::<u64>().write_unaligned(number.to_le());
        }
        self.filled += 1 + width.bytes();
    }

    #[inline(always)]
    pub(crate) fn text(&mut self, text: &[u8]) {
        self.step(Op::Immediate, text.len() as u64);
        self.bytes(text);
    }

    /// An Array of `values`, which `width` holds.
    #[inline(always)]
    pub(crate) fn immediates(&mut self, values: &[VALUE], width: Width) {
        self.step(
            Op::Immediates,
            (values.len() as u64) << 2 | u64::from(width.0),
        );
        let bytes = values.len() * width.bytes();
        width.narrow(values, &mut self.room[self.filled..][..bytes]);
        self.filled += bytes;
    }

    #[inline(always)]
    fn bytes(&mut self, bytes: &[u8]) {
        let room = self.room[self.filled..][..bytes.len()].as_mut_ptr();
        // SAFETY: the two have the same length.
        unsafe {
            room.cast::<u8>()
                .copy_from_nonoverlapping(bytes.as_ptr(), bytes.len())
        };
        self.filled += bytes.len();
    }
}
