//! The Ruby object that gives a fiber its [`Owner`], and that is collected with the fiber.
//!
//! It hangs from the Fiber by an instance variable that Ruby code can't name. Reading that takes
//! the VM's lock, so a fiber-local variable caches it. Programs can clear fiber-local variables or
//! copy them to other fibers, so the cache is checked and never trusted.

use std::{cell::Cell, ffi::c_void, sync::OnceLock};

use magnus::{Ruby, rb_sys::AsRawId};
use rb_sys::{ID, VALUE, rbimpl_typeddata_flags::RUBY_TYPED_FREE_IMMEDIATELY};

use super::{Owner, registry, thread_end};
use crate::ruby::{gc::hidden::DataType, vm::raw};

struct Token {
    fiber: VALUE,
    thread: VALUE,
    /// Used by that fiber alone, and by the free callback.
    owner: Cell<Option<Owner>>,
}

static TYPE: DataType = {
    unsafe extern "C" fn mark(data: *mut c_void) {
        // SAFETY: Ruby passes the pointer that `find_or_issue` set. This pins both addresses.
        unsafe {
            let token = &*data.cast::<Token>();
            rb_sys::rb_gc_mark(token.fiber);
            rb_sys::rb_gc_mark(token.thread);
        }
    }
    unsafe extern "C" fn free(data: *mut c_void) {
        // SAFETY: Ruby passes the pointer that `find_or_issue` set, once.
        if let Some(owner) = unsafe { Box::from_raw(data.cast::<Token>()) }.owner.get() {
            registry::end_fiber(owner);
        }
    }
    DataType::new(c"holdfast/owner", RUBY_TYPED_FREE_IMMEDIATELY as _).with(mark, free, None)
};

/// Names both variables. Each copy of this crate in a process has its own.
static NAME: OnceLock<ID> = OnceLock::new();

pub(super) fn install(ruby: &Ruby) {
    let name = format!("__holdfast_owner_{:x}__", TYPE.get().addr());
    _ = NAME.set(ruby.intern(&name).as_raw());
}

#[inline]
fn name() -> ID {
    *NAME
        .get()
        .expect("holdfast::ruby::init has not been called")
}

/// # Safety
///
/// The caller has the GVL.
#[inline]
pub(super) unsafe fn cached() -> Option<Owner> {
    // SAFETY: the caller's promise. `rb_fiber_current` allocates only for a thread that has never
    // asked, which is ruled out first.
    unsafe {
        let thread = rb_sys::rb_thread_current();
        let token = token(rb_sys::rb_thread_local_aref(thread, name()))?;
        let ours = token.thread == thread && token.fiber == rb_sys::rb_fiber_current();
        if ours { token.owner.get() } else { None }
    }
}

/// # Safety
///
/// The caller has the GVL, and lets Ruby raise.
#[cold]
pub(super) unsafe fn find_or_issue() -> Owner {
    // SAFETY: the caller's promise. Ruby skips the callbacks while the pointer is null.
    unsafe {
        let (fiber, thread) = (rb_sys::rb_fiber_current(), rb_sys::rb_thread_current());
        let mut object = match cached() {
            Some(_) => rb_sys::rb_thread_local_aref(thread, name()),
            None => rb_sys::rb_attr_get(fiber, name()),
        };
        if token(object).is_none() {
            object = rb_sys::rb_data_typed_object_wrap(
                rb_sys::rb_cObject,
                std::ptr::null_mut(),
                TYPE.get(),
            );
            let token = Box::new(Token {
                fiber,
                thread,
                owner: Cell::new(None),
            });
            *raw::data_pointer(object) = Box::into_raw(token).cast();
            // A frozen fiber makes do with the cache. If that is frozen too, this raises.
            if !raw::Header::of(fiber).is_frozen() || raw::Header::of(thread).is_frozen() {
                rb_sys::rb_ivar_set(fiber, name(), object);
            }
        }
        if !raw::Header::of(thread).is_frozen() {
            rb_sys::rb_thread_local_aset(thread, name(), object);
        }
        let token = token(object).expect("it was found or made above");
        // First, since it also notices that this thread has ended once already.
        thread_end::expect(thread);
        let known = token.owner.get().filter(|owner| !owner.is_gone());
        known.unwrap_or_else(|| {
            let owner = registry::issue(thread);
            token.owner.set(Some(owner));
            owner
        })
    }
}

/// Has the running fiber take a new identity if it ever needs one again.
///
/// # Safety
///
/// The caller has the GVL, and lets Ruby raise.
#[cfg(ruby_gte_4_0)]
pub(super) unsafe fn retire() {
    // SAFETY: the caller's promise, and the fiber keeps its token.
    if let Some(token) = unsafe { token(rb_sys::rb_attr_get(rb_sys::rb_fiber_current(), name())) } {
        token.owner.set(None);
    }
}

/// # Safety
///
/// `object` is live, and stays so for as long as the token is used.
#[inline]
unsafe fn token<'object>(object: VALUE) -> Option<&'object Token> {
    // SAFETY: the caller's promise. An object of our type is never embedded.
    unsafe {
        if !raw::has_data_type(object, TYPE.get()) {
            return None;
        }
        (*raw::data_pointer(object)).cast::<Token>().as_ref()
    }
}
