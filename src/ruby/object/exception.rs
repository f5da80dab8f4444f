//! The receiver of a NameError or a FrozenError, which Ruby keeps in a variable with no name.
//!
//! Every function needs the GVL and pinned objects, and lets Ruby raise.

use rb_sys::{ID, VALUE};

use super::children;
use crate::ruby::vm::{call::bind, globals, raw};

pub(crate) unsafe fn class_with_receiver(exception: VALUE) -> Option<VALUE> {
    // SAFETY: the caller's promise, and the core classes are set once Ruby has started.
    unsafe {
        [rb_sys::rb_eNameError, rb_sys::rb_eFrozenError]
            .into_iter()
            .find(|&it| children::is_a(exception, it))
    }
}

/// Only `initialize` can set it, so this comes before the message and the other fields.
pub(crate) unsafe fn set_receiver(exception: VALUE, receiver: VALUE) {
    let ids = &globals::get().ids;
    // SAFETY: the caller's promise.
    unsafe {
        if let Some(core) = class_with_receiver(exception).filter(|_| receiver != raw::UNDEF) {
            let keywords = rb_sys::rb_hash_new();
            rb_sys::rb_hash_aset(keywords, rb_sys::rb_id2sym(ids.receiver), receiver);
            rb_sys::rb_method_call_kw(1, &keywords, bind(core, ids.initialize, exception), 1);
            forget_caller(exception, receiver);
        }
    }
}

/// `NameError#initialize` notes its caller's code, which is unrelated and can't be shared. The variable
/// has no name, so it is known as the only opaque object beside the receiver.
unsafe fn forget_caller(exception: VALUE, receiver: VALUE) {
    unsafe extern "C" fn each(id: ID, value: VALUE, search: rb_sys::st_data_t) -> std::ffi::c_int {
        // SAFETY: `search` is the pair below, and Ruby passes live values.
        unsafe {
            let (receiver, found) = &mut *(search as *mut (VALUE, Option<ID>));
            if value != *receiver
                && raw::is_heap(value)
                && raw::Header::of(value).kind() == rb_sys::RUBY_T_DATA
            {
                *found = Some(id);
            }
        }
        children::CONTINUE
    }
    let mut search: (VALUE, Option<ID>) = (receiver, None);
    // SAFETY: the caller's promise.
    unsafe {
        rb_sys::rb_ivar_foreach(exception, Some(each), &raw mut search as _);
        if let Some(id) = search.1 {
            rb_sys::rb_ivar_set(exception, id, raw::NIL);
        }
    }
}
