//! Calls Ruby methods.
//!
//! The unsafe functions need the GVL and pinned objects, and let Ruby raise.

use std::ffi::{CStr, c_int};

use magnus::{Error, Value, rb_sys::AsRawValue};
use rb_sys::{ID, VALUE};

use super::{
    globals,
    raw::{self, Callback, call_back, protect, value},
};

/// A method's name, for a path that is too rare to have it [resolved at load](globals).
pub(crate) unsafe fn id(name: &CStr) -> ID {
    // SAFETY: the caller's promise.
    unsafe { rb_sys::rb_intern(name.as_ptr()) }
}

/// Private methods count. Unlike `respond_to?`, it runs no user code.
pub(crate) unsafe fn defines(class: VALUE, method: ID) -> bool {
    // SAFETY: the caller's promise.
    unsafe { rb_sys::rb_method_boundp(class, method, 0) != 0 }
}

#[inline]
pub(crate) unsafe fn call(receiver: VALUE, method: ID, arguments: &[VALUE]) -> VALUE {
    // SAFETY: the caller's promise.
    unsafe { rb_sys::rb_funcallv(receiver, method, arguments.len() as _, arguments.as_ptr()) }
}

/// Calls `core`'s method on `receiver`, even if its class or a module that extends it overrides that.
#[inline]
pub(crate) unsafe fn call_core(
    receiver: VALUE,
    core: VALUE,
    method: ID,
    arguments: &[VALUE],
) -> VALUE {
    // SAFETY: the caller's promise.
    unsafe {
        if raw::Header::of(receiver).class == core {
            return call(receiver, method, arguments);
        }
        rb_sys::rb_method_call(
            arguments.len() as _,
            arguments.as_ptr(),
            bind(core, method, receiver),
        )
    }
}

pub(crate) unsafe fn bind(core: VALUE, method: ID, receiver: VALUE) -> VALUE {
    let ids = &globals::get().ids;
    // SAFETY: the caller's promise.
    unsafe {
        call(
            call(core, ids.instance_method, &[rb_sys::rb_id2sym(method)]),
            ids.bind,
            &[receiver],
        )
    }
}

/// Runs `work`, which may raise, with `Thread#raise` and `#kill` held back until it is done.
pub(crate) fn uninterrupted(work: Callback<'_>) -> Result<(), Error> {
    let ids = &globals::get().ids;
    // SAFETY: we have the GVL, and `protect` lets Ruby raise.
    let (threads, mask) = protect(|| unsafe {
        let mask = rb_sys::rb_hash_new();
        rb_sys::rb_hash_aset(mask, rb_sys::rb_cObject, rb_sys::rb_id2sym(ids.never));
        (value(rb_sys::rb_cThread), value(mask))
    })?;
    with_block(threads, ids.handle_interrupt, &[mask], work)
}

/// Calls a method that yields to `work`, which may raise, and that doesn't keep its block.
pub(crate) fn with_block(
    receiver: Value,
    method: rb_sys::ID,
    arguments: &[Value],
    mut work: Callback<'_>,
) -> Result<(), Error> {
    unsafe extern "C" fn block(
        _: VALUE,
        work: VALUE,
        _: c_int,
        _: *const VALUE,
        _: VALUE,
    ) -> VALUE {
        // SAFETY: it is the callback below.
        unsafe { call_back(work) }
    }
    let (count, arguments) = (arguments.len() as _, arguments.as_ptr().cast());
    let work = &raw mut work as VALUE;
    // SAFETY: we have the GVL, `Value` is a transparent `VALUE`, and the callback outlives the call.
    protect(|| unsafe {
        rb_sys::rb_block_call(
            receiver.as_raw(),
            method,
            count,
            arguments,
            Some(block),
            work,
        );
    })
}
