//! An object in memory: its [`Header`], with the count and the flags, and [`Object`], a pointer to a
//! prefixed object with its type erased.
//!
//! It may import `trace` and `support`.

mod header;

use std::any::TypeId;
use std::ptr::{self, NonNull};

pub(super) use header::*;

use crate::cc::support::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::cc::support::atomic::{AtomicPtr, fence};
use crate::cc::support::global;
use crate::cc::trace::Tracer;
use crate::primitives::wait_while;

/// What a pointer points to.
#[repr(C)]
pub(crate) struct Inner<T: ?Sized> {
    pub header: Header,
    pub value: T,
}

/// What the collector needs beyond the header.
#[repr(C)]
pub(crate) struct Prefix {
    /// The next candidate in this one's buffer. Written by the thread that set `BUFFERED`.
    pub next: AtomicPtr<Header>,
    pub vtable: &'static VTable,
}

/// Each function takes an object of the type that the table was made for.
pub(crate) struct VTable {
    /// The value is alive.
    pub trace: unsafe fn(Object, &mut Tracer<'_>),
    /// The value is alive.
    pub finalize: unsafe fn(Object),
    /// The value is alive.
    pub type_id: unsafe fn(Object) -> TypeId,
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
pub(crate) struct Object(NonNull<Header>);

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

    /// Waits until the collector has left the value, whose count the caller has taken to zero, or
    /// which it has marked `LENT`.
    #[inline]
    pub fn wait_for_collector(self) {
        // Pairs with the fence in `trace`: the collector sees that change, or we see its pin.
        fence(SeqCst);
        wait_while(|| PINNED.load(Acquire) == self.address());
    }

    /// Traces the value, unless its count has reached zero or it is `LENT`. Returns whether it did.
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
        // Pairs with the fence in `wait_for_collector`.
        fence(SeqCst);
        let state = self.header().state();
        let is_readable = state.count() > 0 && !state.has(LENT);
        if is_readable {
            // SAFETY: a last drop or a loan from now on sees `HELD` and waits for the pin.
            unsafe { (self.prefix().vtable.trace)(self, tracer) };
        }
        is_readable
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

    /// Ends the collector's hold, makes `change` in the same exchange, and returns the old state.
    ///
    /// # Safety
    ///
    /// The caller is the collector, has set `HELD`, and uses the object no more unless it set `BUFFERED`.
    #[inline]
    pub unsafe fn let_go(self, change: impl Fn(State) -> u64) -> State {
        let old = self.update(|old| change(old) & !HELD);
        if old.has(GONE) && !old.has(BUFFERED) {
            // SAFETY: the value is gone, and we were the last to know of the object.
            unsafe { self.release_memory() };
        }
        old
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

/// An object whose count is zero, and whose value is alive and belongs to the holder of this.
pub(crate) struct Unreferenced(Object);

impl Unreferenced {
    /// # Safety
    ///
    /// The count is zero, the collector has left the value, and the value is the caller's to hand over.
    #[inline]
    pub unsafe fn new(object: Object) -> Self {
        Self(object)
    }

    #[inline]
    pub fn has_finalizer(&self) -> bool {
        self.0.header().state().has(UNFINALIZED)
    }

    #[inline]
    pub fn into_object(self) -> Object {
        self.0
    }
}
