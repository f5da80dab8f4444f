//! A prefixed object with its type erased, and the changes of state in its life.

use std::ptr::{self, NonNull};

use super::header::{
    BUFFERED, DEAD, DOOMED, GONE, HELD, Header, ONE, State, TRACKED, UNFINALIZED, release_weak,
};
use super::layout::Inner;
use super::primitives::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use super::primitives::atomic::{AtomicPtr, fence};
use super::primitives::{global, yield_now};
use super::{Tracer, buffer, cascade, pacing};

/// What the collector needs beyond the header.
#[repr(C)]
pub(super) struct Prefix {
    /// The next candidate in this one's buffer. Written by the thread that set `BUFFERED`.
    pub next: AtomicPtr<Header>,
    pub vtable: &'static VTable,
}

/// Each function takes an object of the type that the table was made for.
pub(super) struct VTable {
    /// The value is alive.
    pub trace: unsafe fn(Object, &mut Tracer<'_>),
    /// The value is alive.
    pub finalize: unsafe fn(Object),
    /// The value is alive, and nothing else will use it.
    pub drop: unsafe fn(Object),
    /// Nothing else refers to the object.
    pub free: unsafe fn(Object),
}

global! {
    /// The object whose value the collector is reading. Its last drop waits until this changes.
    static PINNED: AtomicPtr<Header> = AtomicPtr::new(ptr::null_mut());
}

/// A prefixed object. It is used only while a count, `BUFFERED` or `HELD` keeps its memory for the
/// user: the functions that make one, or give up such a claim, are unsafe.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Object(NonNull<Header>);

// SAFETY: objects are only made with `Send + Sync` values.
unsafe impl Send for Object {}

impl Object {
    /// # Safety
    ///
    /// The object is prefixed, and the result is used only while its memory is kept.
    #[inline]
    pub unsafe fn new<T: ?Sized>(inner: NonNull<Inner<T>>) -> Self {
        Self(inner.cast())
    }

    /// # Safety
    ///
    /// As for `new`, unless `address` is null.
    #[inline]
    pub unsafe fn at(address: *mut Header) -> Option<Self> {
        NonNull::new(address).map(Self)
    }

    #[inline]
    pub fn address(self) -> *mut Header {
        self.0.as_ptr()
    }

    #[inline]
    pub fn header(&self) -> &Header {
        // SAFETY: the memory is kept.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    pub fn prefix(&self) -> &Prefix {
        // SAFETY: the memory is kept, and the prefix ends where the header starts.
        unsafe { self.0.cast::<Prefix>().sub(1).as_ref() }
    }

    /// Starts to load the prefix, the header and the value's first words.
    #[inline]
    pub fn prefetch(self) {
        for offset in [-16, 48] {
            crate::primitives::prefetch(self.address().wrapping_byte_offset(offset));
        }
    }

    /// Changes the state, and returns the old one.
    #[inline]
    pub fn update(self, change: impl Fn(State) -> u64) -> State {
        // AcqRel: flags hand the value and the memory from thread to thread.
        let word = &self.header().state;
        let (Ok(old) | Err(old)) = word.fetch_update(AcqRel, Acquire, |it| Some(change(State(it))));
        State(old)
    }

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
            unsafe { cascade::destroy(self) };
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
            unsafe { cascade::destroy(self) };
        }
    }

    /// Takes the value from the collector's reach, once the count has gone from `old` to zero.
    #[inline]
    pub fn withdraw(self, old: State) {
        if old.has(HELD) {
            // Pairs with the fence in `trace`: the collector sees the zero, or we see its pin.
            fence(SeqCst);
            while PINNED.load(Acquire) == self.address() {
                yield_now();
            }
        }
        if old.has(BUFFERED) && buffer::pop_if_newest(self) {
            // Relaxed: we still own the value, so this hands nothing over.
            self.header().state.fetch_and(!BUFFERED, Relaxed);
        }
    }

    /// Traces the value, unless its count has reached zero. Returns whether it did.
    ///
    /// # Safety
    ///
    /// The caller is the collector, and has set `HELD`.
    #[inline]
    pub unsafe fn trace(self, tracer: &mut Tracer<'_>) -> bool {
        struct Unpin;
        impl Drop for Unpin {
            #[inline]
            fn drop(&mut self) {
                // Release: our reads of the value come before its drop.
                PINNED.store(ptr::null_mut(), Release);
            }
        }

        PINNED.store(self.address(), Release);
        let _unpin = Unpin;
        // Pairs with the fence in `withdraw`.
        fence(SeqCst);
        let alive = self.header().state().count() > 0;
        if alive {
            // SAFETY: a last drop from now on sees `HELD` and waits for the pin.
            unsafe { (self.prefix().vtable.trace)(self, tracer) };
        }
        alive
    }

    /// Runs the finalizer, if there is one that hasn't run.
    ///
    /// # Safety
    ///
    /// The value stays alive meanwhile, and no other thread may finalize it.
    #[inline]
    pub unsafe fn finalize(self) {
        if self.header().state().has(UNFINALIZED) {
            // Relaxed: the next reader gets the value from us through a later change of this word.
            self.header().state.fetch_and(!UNFINALIZED, Relaxed);
            // SAFETY: passed on from the caller.
            unsafe { (self.prefix().vtable.finalize)(self) };
        }
    }

    /// # Safety
    ///
    /// The value is alive, and nothing else will use it.
    #[inline]
    pub unsafe fn drop_value(self) {
        // SAFETY: passed on from the caller.
        unsafe { (self.prefix().vtable.drop)(self) }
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

    /// Gives up the weak count that stands for the value, its buffer and the collector.
    ///
    /// # Safety
    ///
    /// All three are done with the object, and this happens once.
    #[inline]
    pub unsafe fn release_memory(self) {
        if release_weak(&self.header().weak) {
            // SAFETY: that was the last count.
            unsafe { self.free() };
        }
    }

    /// # Safety
    ///
    /// Nothing else refers to the object.
    #[inline]
    pub unsafe fn free(self) {
        let free = self.prefix().vtable.free;
        // SAFETY: passed on from the caller.
        unsafe { free(self) }
    }
}
