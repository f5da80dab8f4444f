//! Lists of objects that stay alive and in place while a call works on them.

use std::{cell::UnsafeCell, mem::MaybeUninit, ops::Deref};

use rb_sys::VALUE;
use rustc_hash::FxHashMap;

use super::{
    hidden::{Contents, Hidden},
    mark::Batch,
};
use crate::ruby::vm::raw;

const INLINE: usize = 24;
/// The least that a long list grows by. Its memory doubles, but what isn't room yet is never touched.
const GROWTH: usize = 256;

/// A stack of values that Ruby marks and pins. It must itself live on the machine stack, where
/// Ruby's scan finds a short list as it is, and a long one through a hidden object.
pub(crate) struct Pins {
    len: usize,
    /// How many slots there are, of which the first `len` are the list.
    room: usize,
    /// The slots of `spilled`, or null while they are `inline`.
    elsewhere: *mut VALUE,
    inline: [MaybeUninit<VALUE>; INLINE],
    spilled: Option<Hidden<Spill>>,
}

/// Every slot is marked, so one past the list's end is nil or still live. In a cell, since its owner
/// can run in the middle of a mark callback.
struct Spill(UnsafeCell<Vec<VALUE>>);

impl Contents for Spill {
    fn mark(&self) {
        let fill = |batch: &mut Batch| {
            // SAFETY: only the owner changes it, and not between two safepoints of ours.
            let slots = unsafe { &*self.0.get() };
            let rest = slots.get(batch.next as usize..).unwrap_or_default();
            batch.fill((batch.next..).zip(rest.iter().copied()));
        };
        // SAFETY: this is a mark callback, and each value has been live since it was pushed.
        unsafe { Batch::mark_all(fill) }
    }
}

impl Pins {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            len: 0,
            room: INLINE,
            elsewhere: std::ptr::null_mut(),
            inline: [MaybeUninit::uninit(); INLINE],
            spilled: None,
        }
    }

    /// After this, `extra` pushes reach no safepoint.
    ///
    /// # Safety
    ///
    /// The caller has the GVL and lets Ruby raise.
    #[inline(always)]
    pub(crate) unsafe fn reserve(&mut self, extra: usize) {
        if extra > self.room - self.len {
            // SAFETY: the caller's promise.
            unsafe { self.grow(extra) }
        }
    }

    #[cold]
    #[inline(never)]
    unsafe fn grow(&mut self, extra: usize) {
        if self.spilled.is_none() {
            // SAFETY: the promise made to `reserve`; `self` is on the stack.
            self.spilled = Some(unsafe { Hidden::new(|| Spill(self.to_vec().into())) });
        }
        if let Some(spilled) = &mut self.spilled {
            let slots = spilled.get_mut().0.get_mut();
            let room = self.len + extra.max(GROWTH);
            // SAFETY: as above. A failure leaves the slots where they were.
            unsafe { raw::need_memory(slots.try_reserve(room - slots.len()).is_ok()) };
            slots.resize(room, raw::NIL);
            (self.room, self.elsewhere) = (room, slots.as_mut_ptr());
        }
    }

    #[inline(always)]
    fn slots(&mut self) -> *mut VALUE {
        match self.elsewhere.is_null() {
            true => self.inline.as_mut_ptr().cast(),
            false => self.elsewhere,
        }
    }

    /// # Safety
    ///
    /// `value` is live, and the caller has the GVL and lets Ruby raise.
    #[inline(always)]
    pub(crate) unsafe fn push(&mut self, value: VALUE) {
        // SAFETY: the caller's promise.
        unsafe { self.extend([value]) }
    }

    /// # Safety
    ///
    /// As for [`push`](Self::push), for each value.
    #[inline(always)]
    pub(crate) unsafe fn extend<const N: usize>(&mut self, values: [VALUE; N]) {
        if N > self.room - self.len {
            // SAFETY: the caller's promise. Growing is a safepoint, so the values are on the stack.
            unsafe {
                let values = raw::KeepAlive(values);
                std::hint::black_box(&values);
                self.grow(N);
            }
        }
        // SAFETY: there is room, and the caller promises the rest.
        unsafe { self.extend_reserved(&values) }
    }

    /// # Safety
    ///
    /// The values are live, and there is [room](Self::reserve) for them.
    #[inline(always)]
    pub(crate) unsafe fn extend_reserved(&mut self, values: &[VALUE]) {
        let len = self.len;
        // SAFETY: the caller's promise.
        unsafe { (self.slots().add(len)).copy_from_nonoverlapping(values.as_ptr(), values.len()) };
        self.len = len + values.len();
        // Only Ruby's scan may ever read the values, so the stores must not be optimized away.
        std::hint::black_box(self);
    }

    /// # Safety
    ///
    /// `value` is live.
    #[inline]
    pub(crate) unsafe fn set(&mut self, index: usize, value: VALUE) {
        assert!(index < self.len);
        // SAFETY: it is one of the slots.
        unsafe { self.slots().add(index).write(value) };
        std::hint::black_box(self);
    }

    #[inline]
    pub(crate) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
    }
}

impl Deref for Pins {
    type Target = [VALUE];

    #[inline(always)]
    fn deref(&self) -> &[VALUE] {
        let slots = match self.elsewhere.is_null() {
            true => self.inline.as_ptr().cast(),
            false => self.elsewhere.cast_const(),
        };
        // SAFETY: the first `len` are set, and `spilled` keeps its slots.
        unsafe { std::slice::from_raw_parts(slots, self.len) }
    }
}

impl Drop for Pins {
    #[inline]
    fn drop(&mut self) {
        if let Some(spilled) = &mut self.spilled {
            *spilled.get_mut().0.get_mut() = Vec::new();
        }
        std::hint::black_box(self);
    }
}

/// [`Pins`] without duplicates, searchable by identity. Pinning is what keeps addresses valid keys.
pub(crate) struct PinSet {
    values: Pins,
    /// Every value's index, once there are too many to search one by one.
    indexes: FxHashMap<VALUE, usize>,
}

impl PinSet {
    #[inline]
    pub(crate) fn new() -> Self {
        Self {
            values: Pins::new(),
            indexes: FxHashMap::default(),
        }
    }

    #[inline]
    pub(crate) fn find(&self, value: VALUE) -> Option<usize> {
        if self.indexes.is_empty() {
            return self.values.iter().position(|&known| known == value);
        }
        self.indexes.get(&value).copied()
    }

    /// Adds a value that isn't there yet, and returns its index.
    ///
    /// # Safety
    ///
    /// As for [`Pins::push`].
    #[inline]
    pub(crate) unsafe fn add(&mut self, value: VALUE) -> usize {
        let index = self.values.len();
        // SAFETY: the caller's promise.
        unsafe { self.values.push(value) };
        if index >= INLINE || !self.indexes.is_empty() {
            // SAFETY: the caller's promise.
            unsafe { self.index() };
        }
        index
    }

    /// # Safety
    ///
    /// The caller has the GVL and lets Ruby raise.
    #[inline(never)]
    unsafe fn index(&mut self) {
        let known = self.indexes.len();
        let unindexed = self.values[known..].iter().copied().zip(known..);
        // The first table has room to spare, which saves growing it twice over.
        let room = (self.values.len() - known).max(if known == 0 { 4 * INLINE } else { 0 });
        // SAFETY: the caller's promise.
        unsafe { raw::need_memory(self.indexes.try_reserve(room).is_ok()) };
        self.indexes.extend(unindexed);
    }

    #[inline]
    pub(crate) fn truncate(&mut self, len: usize) {
        if !self.indexes.is_empty() {
            self.unindex(len);
        }
        self.values.truncate(len);
    }

    #[inline(never)]
    fn unindex(&mut self, first: usize) {
        match first {
            0 => self.indexes = FxHashMap::default(),
            _ => (self.values.iter().skip(first)).for_each(|value| _ = self.indexes.remove(value)),
        }
    }
}

impl Deref for PinSet {
    type Target = [VALUE];

    #[inline]
    fn deref(&self) -> &[VALUE] {
        &self.values
    }
}
