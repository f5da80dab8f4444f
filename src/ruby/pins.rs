//! Lists of objects that stay alive and in place while a call works on them.

use std::{cell::UnsafeCell, mem::MaybeUninit, ops::Deref};

use rb_sys::VALUE;
use rustc_hash::FxHashMap;

use super::{
    hidden::{Batch, Contents, Hidden},
    raw,
};

const INLINE: usize = 24;

/// A stack of values that Ruby marks and pins. It must itself live on the machine stack, where
/// Ruby's scan finds a short list as it is, and a long one through a hidden object.
pub(super) struct Pins {
    len: usize,
    /// The first `len` are set, unless `spilled` is.
    inline: [MaybeUninit<VALUE>; INLINE],
    spilled: Option<Hidden<Spill>>,
}

/// In a cell, since its owner can run in the middle of a mark callback.
struct Spill(UnsafeCell<Vec<VALUE>>);

impl Spill {
    #[inline]
    fn values(&self) -> &Vec<VALUE> {
        // SAFETY: only the owner changes it, through `&mut`. Marking reads it between safepoints.
        unsafe { &*self.0.get() }
    }
}

impl Contents for Spill {
    fn mark(&self) {
        let fill = |batch: &mut Batch| {
            let rest = self.values().get(batch.next as usize..).unwrap_or_default();
            batch.fill((batch.next..).zip(rest.iter().copied()));
        };
        // SAFETY: this is a mark callback, and each value has been live since it was pushed.
        unsafe { Batch::mark_all(fill) }
    }
}

impl Pins {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            len: 0,
            inline: [MaybeUninit::uninit(); INLINE],
            spilled: None,
        }
    }

    /// After this, `extra` pushes reach no safepoint.
    ///
    /// # Safety
    ///
    /// The caller has the GVL and lets Ruby raise.
    #[inline]
    pub(super) unsafe fn reserve(&mut self, extra: usize) {
        let room = self
            .spilled
            .as_ref()
            .map_or(INLINE, |it| it.get().values().capacity());
        if self.len + extra > room {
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
            // SAFETY: as above.
            unsafe { raw::need_memory(spilled.get_mut().0.get_mut().try_reserve(extra).is_ok()) }
        }
    }

    /// # Safety
    ///
    /// `value` is live, and the caller has the GVL and lets Ruby raise.
    #[inline]
    pub(super) unsafe fn push(&mut self, value: VALUE) {
        // SAFETY: the caller's promise.
        unsafe { self.reserve(1) };
        match &mut self.spilled {
            Some(spilled) => spilled.get_mut().0.get_mut().push(value),
            None => self.inline[self.len] = MaybeUninit::new(value),
        }
        self.len += 1;
        // Only Ruby's scan may ever read the value, so the store must not be optimized away.
        std::hint::black_box(self);
    }

    /// # Safety
    ///
    /// `value` is live.
    #[inline]
    pub(super) unsafe fn set(&mut self, index: usize, value: VALUE) {
        match &mut self.spilled {
            Some(spilled) => spilled.get_mut().0.get_mut()[index] = value,
            None => self.inline[..self.len][index] = MaybeUninit::new(value),
        }
        std::hint::black_box(self);
    }

    #[inline]
    pub(super) fn truncate(&mut self, len: usize) {
        self.len = self.len.min(len);
        if let Some(spilled) = &mut self.spilled {
            spilled.get_mut().0.get_mut().truncate(len);
        }
    }
}

impl Deref for Pins {
    type Target = [VALUE];

    #[inline]
    fn deref(&self) -> &[VALUE] {
        match &self.spilled {
            Some(spilled) => spilled.get().values(),
            // SAFETY: the first `len` are set.
            None => unsafe { std::slice::from_raw_parts(self.inline.as_ptr().cast(), self.len) },
        }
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
pub(super) struct PinSet {
    values: Pins,
    /// Every value's index, once there are too many to search one by one.
    indexes: FxHashMap<VALUE, usize>,
}

impl PinSet {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            values: Pins::new(),
            indexes: FxHashMap::default(),
        }
    }

    #[inline]
    pub(super) fn find(&self, value: VALUE) -> Option<usize> {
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
    pub(super) unsafe fn add(&mut self, value: VALUE) -> usize {
        let index = self.values.len();
        // SAFETY: the caller's promise.
        unsafe { self.values.push(value) };
        if index >= INLINE || !self.indexes.is_empty() {
            let known = self.indexes.len();
            // SAFETY: the caller's promise.
            unsafe { raw::need_memory(self.indexes.try_reserve(index + 1 - known).is_ok()) };
            let unindexed = self.values[known..].iter().copied().zip(known..);
            self.indexes.extend(unindexed);
        }
        index
    }

    #[inline]
    pub(super) fn truncate(&mut self, len: usize) {
        if len == 0 && !self.indexes.is_empty() {
            self.indexes = FxHashMap::default();
        } else if !self.indexes.is_empty() {
            self.values
                .iter()
                .skip(len)
                .for_each(|value| _ = self.indexes.remove(value));
        }
        self.values.truncate(len);
    }
}

impl Deref for PinSet {
    type Target = [VALUE];

    #[inline]
    fn deref(&self) -> &[VALUE] {
        &self.values
    }
}
