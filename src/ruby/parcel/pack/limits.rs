//! The limit on an item's size, and asking for memory in a way that can fail.
//!
//! Rust aborts when an allocation fails. So all that grows with the item is reserved here first,
//! where a failure is Ruby's `NoMemoryError`.

use super::{Packer, Purpose, refusal::Refusal};
use crate::ruby::vm::raw;

/// The most bytes in a parcel. Strings and Arrays share their memory when duplicated, so an item
/// that is small in Ruby can have a copy of any size.
pub(super) const MAX_BYTES: usize = 2 << 30;
/// More than the steps of one object take, its text aside.
pub(super) const STEPS: usize = 64;
/// More than one object opens.
const FRAMES: usize = 8;

impl Packer {
    /// Makes room for one more object, with `text` bytes of text.
    ///
    /// # Safety
    ///
    /// The caller has the GVL and lets Ruby raise.
    #[inline]
    pub(super) unsafe fn make_room(&mut self, text: usize) -> Result<(), Refusal> {
        let fits = self.out.len() + text + STEPS <= self.out.capacity().min(MAX_BYTES);
        if fits && !self.frames.spilled() {
            return Ok(());
        }
        // SAFETY: the caller's promise.
        unsafe { self.grow(text + STEPS) }
    }

    #[inline(never)]
    unsafe fn grow(&mut self, bytes: usize) -> Result<(), Refusal> {
        if self.out.len() + bytes > MAX_BYTES {
            return Err(Refusal::TooLarge);
        }
        let frames = if self.frames.spilled() { FRAMES } else { 0 };
        let reserved = self.out.try_reserve(bytes) && self.frames.try_reserve(frames).is_ok();
        // SAFETY: the caller's promise.
        unsafe { raw::need_memory(reserved) };
        Ok(())
    }

    /// Makes room for the references.
    ///
    /// # Safety
    ///
    /// The caller has the GVL and lets Ruby raise.
    #[inline]
    pub(super) unsafe fn make_room_to_finish(&mut self) -> Result<(), Refusal> {
        // A cache counts these parcels against its `max_bytes`.
        self.out.is_exact = self.purpose == Purpose::Unfreeze;
        let references = size_of_val(self.references());
        // SAFETY: the caller's promise.
        unsafe { self.make_room(references) }
    }
}
