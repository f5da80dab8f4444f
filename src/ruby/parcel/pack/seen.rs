//! The objects that a packer has copied so far.

use std::ops::Deref;

use rb_sys::VALUE;
use rustc_hash::FxHashMap;

use crate::ruby::{gc::pins::Pins, vm::raw};

/// So few are searched one by one.
const FEW: usize = 16;
/// No object is smaller, so each has a bit of its own.
const GRAIN: VALUE = 32;

/// Numbers objects as the unpacker will, and pins them, which keeps their addresses valid keys.
///
/// Most objects appear once, and Ruby allocates neighbours together. So a small table of bits says
/// whether one is here, and the large table of numbers is built only if one comes again. It lives on
/// the stack. Its unsafe methods need the GVL and a live heap object, and let Ruby raise.
pub(super) struct Seen {
    objects: Pins,
    /// For each stretch of 64 grains, which of them start an object. It is empty while there are few.
    /// A bit may be left over from an object that has been cut off.
    bits: FxHashMap<VALUE, u64>,
    /// The numbers of the first `numbers.len()` objects.
    numbers: FxHashMap<VALUE, usize>,
}

#[inline(always)]
fn place(object: VALUE) -> (VALUE, u64) {
    (object / GRAIN / 64, 1 << (object / GRAIN % 64))
}

impl Seen {
    #[inline]
    pub(super) fn new() -> Self {
        Self {
            objects: Pins::new(),
            bits: FxHashMap::default(),
            numbers: FxHashMap::default(),
        }
    }

    #[inline]
    pub(super) unsafe fn find(&mut self, object: VALUE) -> Option<usize> {
        if self.bits.is_empty() {
            return self.objects.iter().position(|&known| known == object);
        }
        let (stretch, bit) = place(object);
        let is_likely = self.bits.get(&stretch).is_some_and(|bits| bits & bit != 0);
        // SAFETY: the caller's promise.
        is_likely.then(|| unsafe { self.number_of(object) })?
    }

    #[inline(never)]
    unsafe fn number_of(&mut self, object: VALUE) -> Option<usize> {
        let known = self.numbers.len();
        // SAFETY: the caller's promise.
        unsafe { raw::need_memory(self.numbers.try_reserve(self.objects.len() - known).is_ok()) };
        (self.numbers).extend(self.objects[known..].iter().copied().zip(known..));
        self.numbers.get(&object).copied()
    }

    /// Adds an object that isn't here yet.
    #[inline]
    pub(super) unsafe fn add(&mut self, object: VALUE) {
        // SAFETY: the caller's promise.
        unsafe {
            self.objects.push(object);
            if !self.bits.is_empty() {
                self.set_bit(object);
            } else if self.objects.len() > FEW {
                self.set_all_bits();
            }
        }
    }

    /// Adds `object` and returns true, unless it may be here already.
    #[inline(always)]
    pub(super) unsafe fn add_if_new(&mut self, object: VALUE) -> bool {
        // SAFETY: the caller's promise.
        unsafe {
            if self.bits.is_empty() {
                return self
                    .find(object)
                    .is_none()
                    .then(|| self.add(object))
                    .is_some();
            }
            self.set_bit(object)
                .then(|| self.objects.push(object))
                .is_some()
        }
    }

    /// Returns whether it was clear.
    #[inline(always)]
    unsafe fn set_bit(&mut self, object: VALUE) -> bool {
        let (stretch, bit) = place(object);
        if let Some(bits) = self.bits.get_mut(&stretch) {
            return std::mem::replace(bits, *bits | bit) & bit == 0;
        }
        // SAFETY: the caller's promise.
        unsafe { self.add_stretch(stretch, bit) };
        true
    }

    #[inline(never)]
    unsafe fn add_stretch(&mut self, stretch: VALUE, bit: u64) {
        let room = if self.bits.is_empty() { 3 * FEW } else { 1 };
        // SAFETY: the caller's promise.
        unsafe { raw::need_memory(self.bits.try_reserve(room).is_ok()) };
        self.bits.insert(stretch, bit);
    }

    #[inline(never)]
    unsafe fn set_all_bits(&mut self) {
        for number in 0..self.objects.len() {
            // SAFETY: the caller's promise.
            unsafe { self.set_bit(self.objects[number]) };
        }
    }

    #[inline]
    pub(super) fn truncate(&mut self, len: usize) {
        if !self.bits.is_empty() {
            self.forget(len);
        }
        self.objects.truncate(len);
    }

    #[inline(never)]
    fn forget(&mut self, first: usize) {
        if first == 0 {
            return (self.bits, self.numbers) = Default::default();
        }
        for object in (self.objects.iter()).take(self.numbers.len()).skip(first) {
            self.numbers.remove(object);
        }
    }
}

impl Deref for Seen {
    type Target = [VALUE];

    #[inline]
    fn deref(&self) -> &[VALUE] {
        &self.objects
    }
}
