//! What the drop of a strong pointer, or a mutable borrow through it, does to a prefixed object.

use super::{buffer, cascade, gate, pacing, weight};
use crate::cc::object::{
    BUFFERED, DEAD, DOOMED, ERA, GONE, HELD, LENT, ONE, Object, SURVIVOR, State, TRACKED,
    Unreferenced, WEIGHT,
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
            && (word.compare_exchange_weak(state.0, (state.0 - ONE) & !LENT, Release, Relaxed))
                .is_ok()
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
        // SAFETY: passed on from the caller.
        if let Some(object) = unsafe { self.give_up() } {
            cascade::destroy(object);
        }
    }

    /// Drops one strong pointer, and returns the object if that leaves its value to the caller.
    ///
    /// # Safety
    ///
    /// The caller owns that pointer, and the object isn't `DEAD`.
    #[inline]
    pub unsafe fn give_up(self) -> Option<Unreferenced> {
        let nominates = |state: State| state.count() > 1 && state.has(TRACKED);
        let old =
            self.update(|old| ((old.0 - ONE) & !LENT) | if nominates(old) { BUFFERED } else { 0 });
        if nominates(old) && !old.has(BUFFERED) {
            // SAFETY: we set the flag.
            unsafe { buffer::push(self) };
        }
        (old.count() == 1 && !old.has(DOOMED)).then(|| {
            self.withdraw(old);
            // SAFETY: the count is zero and the collector has left the value, so it is ours.
            unsafe { Unreferenced::new(self) }
        })
    }

    /// Keeps the collector from the value until its pointer, which is unique and not shared, is shared.
    pub fn lend(self) {
        // Otherwise the collector could only find it through that pointer.
        if !self.header().state().has(BUFFERED | HELD) {
            return;
        }
        // As a candidate it fails a validation under way, and the next collection can look again.
        let old = self.update(|old| old.0 | BUFFERED | LENT);
        if !old.has(BUFFERED) {
            // SAFETY: we set the flag.
            unsafe { buffer::push(self) };
        }
        if old.has(HELD) {
            self.wait_for_collector();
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
        let state = self.header().state();
        if state.has(SURVIVOR | WEIGHT | ERA) {
            self.settle_accounts(state);
        }
        let lingers = known(state) && known(self.update(|old| old.0 | GONE));
        if !lingers {
            // SAFETY: whoever cleared the flags didn't see `GONE`, and so left the memory to us.
            unsafe { self.release_memory() };
        }
        pacing::retired(lingers);
    }

    #[inline(never)]
    fn settle_accounts(self, state: State) {
        gate::forget(self.header(), state);
        if state.has(WEIGHT) {
            weight::discharge(state.weight());
        }
        if state.has(SURVIVOR) {
            pacing::survivor_died();
        }
    }
}
