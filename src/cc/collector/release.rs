//! What the drop of a strong pointer does to a prefixed object.

use super::{buffer, cascade, pacing};
use crate::cc::object::{
    BUFFERED, DEAD, DOOMED, GONE, HELD, ONE, Object, State, TRACKED, Unreferenced,
};
use crate::cc::support::atomic::Ordering::{Relaxed, Release};

impl Object {
    /// Drops one strong pointer. `state` is a recent reading.
    ///
    /// # Safety
    ///
    /// The caller owns that pointer.
    #[inline]
    pub unsafe fn release(self, state: State) {
        // The usual case: already a candidate, with other pointers left. A dead object's count is zero.
        // Release: whoever drops the value, or finds it dead, must see our use of it.
        let word = &self.header().state;
        if state.has(BUFFERED)
            && state.count() > 1
            && (word.compare_exchange_weak(state.0, state.0 - ONE, Release, Relaxed)).is_ok()
        {
            return;
        }
        // SAFETY: passed on from the caller.
        unsafe { self.release_slowly(state) }
    }

    unsafe fn release_slowly(self, state: State) {
        if self.header().release_if_alone(state) {
            // SAFETY: the count is zero, and the collector doesn't know the object.
            cascade::destroy(unsafe { Unreferenced::new(self) });
        } else if !state.has(DEAD) {
            // SAFETY: passed on from the caller.
            unsafe { self.release_shared() };
        }
    }

    /// Out of line, so that the other cases need no stack frame.
    #[inline(never)]
    unsafe fn release_shared(self) {
        let nominates = |state: State| state.count() > 1 && state.has(TRACKED);
        let old = self.update(|old| (old.0 - ONE) | if nominates(old) { BUFFERED } else { 0 });
        if nominates(old) && !old.has(BUFFERED) {
            // SAFETY: we set the flag.
            unsafe { buffer::push(self) };
        } else if old.count() == 1 && !old.has(DOOMED) {
            self.withdraw(old);
            // SAFETY: the count is zero and the collector has left the value, so it is ours.
            cascade::destroy(unsafe { Unreferenced::new(self) });
        }
    }

    /// Takes the value from the collector's reach, once the count has gone from `old` to zero.
    #[inline]
    pub fn withdraw(self, old: State) {
        if old.has(HELD) {
            self.wait_for_collector();
        }
        if old.has(BUFFERED) && buffer::pop_if_newest(self) {
            // Relaxed: we still own the value, so this hands nothing over.
            self.header().state.fetch_and(!BUFFERED, Relaxed);
        }
    }

    /// Lets the memory go, or leaves that to the collector if it still knows the object.
    ///
    /// # Safety
    ///
    /// The caller took the count to zero, and has dropped or moved the value.
    #[inline]
    pub unsafe fn retire(self) {
        // Neither flag can be set anew at a count of zero.
        let known = |state: State| state.has(BUFFERED | HELD);
        let lingers = known(self.header().state()) && known(self.update(|old| old.0 | GONE));
        if !lingers {
            // SAFETY: whoever cleared the flags didn't see `GONE`, and so left the memory to us.
            unsafe { self.release_memory() };
        }
        pacing::retired(lingers);
    }
}
