//! The limit on an item's size, and asking for memory in a way that can fail.
//!
//! Rust aborts when an allocation fails. So all that grows with the item is reserved here first,
//! where a failure is Ruby's `NoMemoryError`.

use super::{Packer, refusal::Refusal};
use crate::ruby::vm::raw;

/// The most bytes in a parcel. Strings and Arrays share their memory when duplicated, so an item
/// that is small in Ruby can have a copy of any size.
pub(super) const MAX_BYTES: usize = 2 << 30;
/// More than the steps of one object take, its text aside.
pub(super) const STEPS: usize = 64;
/// More than one object opens.
const FRAMES: usize = 8;
/// A failure to get less than this isn't the item's doing.
const LARGE: usize = 1 << 20;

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

    /// Makes room for the references, and sees that the parcel itself can be had.
    ///
    /// # Safety
    ///
    /// The caller has the GVL and lets Ruby raise.
    #[inline]
    pub(super) unsafe fn make_room_to_finish(&mut self) -> Result<(), Refusal> {
        let references = size_of_val(self.references());
        let whole = self.out.len() + references + STEPS;
        if whole >= LARGE {
            // SAFETY: the caller's promise, and the trial is freed before anything is raised.
            unsafe {
                self.grow(references + STEPS)?;
                let mut trial = Vec::<u8>::new();
                let available = trial.try_reserve_exact(whole).is_ok();
                drop(std::hint::black_box(trial));
                raw::need_memory(available);
            }
        }
        Ok(())
    }
}
