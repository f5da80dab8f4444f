//! Lists what an object holds. Each list is a snapshot: no user code runs while it is taken.
//!
//! Every function needs the GVL and a live object of the right kind, and lets Ruby raise.

use std::ffi::c_int;

use rb_sys::{ID, VALUE, ruby_value_type::*};

use super::{bare, plain_hash};
use crate::ruby::{
    gc::pins::Pins,
    vm::{globals, raw, version},
};

pub(crate) const CONTINUE: c_int = 0;

/// Pushes each instance variable's ID, as an Integer, and its value.
#[inline]
pub(crate) unsafe fn ivars(object: VALUE, out: &mut Pins) {
    unsafe extern "C" fn each(id: ID, value: VALUE, out: rb_sys::st_data_t) -> c_int {
        // SAFETY: `out` is the list below, and Ruby passes live values.
        unsafe {
            // Exceptions and Time's `_dump` use names without an @. An ID with no name is the VM's.
            if rb_sys::rb_is_instance_id(id) != 0 || rb_sys::rb_id2str(id) != 0 {
                let out = &mut *(out as *mut Pins);
                out.push(raw::fixnum(id as usize));
                out.push(value);
            }
        }
        CONTINUE
    }
    // No shortcut through `rb_ivar_count`, which in Ruby 4.0.0 says 0 for some objects that have any.
    // SAFETY: the caller's promise.
    unsafe {
        if !bare::has_no_ivars(raw::Header::of(object)) {
            rb_sys::rb_ivar_foreach(object, Some(each), std::ptr::from_mut(out) as _);
        }
    }
}

/// Whether there are any, of the VM's own too. It raises nothing.
#[inline]
pub(crate) unsafe fn has_ivars(object: VALUE) -> bool {
    unsafe extern "C" fn each(_: ID, _: VALUE, found: rb_sys::st_data_t) -> c_int {
        // SAFETY: `found` is the flag below.
        unsafe { *(found as *mut bool) = true };
        CONTINUE
    }
    let mut found = false;
    // Not `rb_ivar_count`: see `ivars`.
    // SAFETY: the caller's promise.
    unsafe { rb_sys::rb_ivar_foreach(object, Some(each), &raw mut found as _) };
    found
}

#[inline]
pub(crate) unsafe fn elements(array: VALUE, out: &mut Pins) {
    // SAFETY: the caller's promise. With room reserved, no GC can move the elements meanwhile.
    unsafe {
        out.reserve(rb_sys::RARRAY_LEN(array) as usize);
        if let len @ 1.. = rb_sys::RARRAY_LEN(array) as usize {
            out.extend_reserved(std::slice::from_raw_parts(
                rb_sys::RARRAY_CONST_PTR(array),
                len,
            ));
        }
    }
}

/// Pushes each key and its value.
#[inline]
pub(crate) unsafe fn pairs(hash: VALUE, out: &mut Pins) {
    type Visit = unsafe extern "C" fn(VALUE, VALUE, VALUE) -> c_int;
    unsafe extern "C" {
        /// `rb_hash_foreach` without its guard against changes, which costs more than a small Hash's pairs.
        fn rb_hash_stlike_foreach(hash: VALUE, visit: Visit, data: VALUE) -> c_int;
    }
    unsafe extern "C" fn each(key: VALUE, value: VALUE, out: VALUE) -> c_int {
        // SAFETY: `out` is the list below, which has room, and Ruby passes live values.
        unsafe { (*(out as *mut Pins)).extend_reserved(&[key, value]) };
        CONTINUE
    }
    // SAFETY: the caller's promise. No Ruby code runs from the count to the last pair.
    unsafe {
        out.reserve(2 * rb_sys::rb_hash_size_num(hash) as usize);
        match plain_hash::pairs(hash) {
            Some(pairs) => pairs.for_each(|pair| out.extend_reserved(&*pair)),
            None => _ = rb_hash_stlike_foreach(hash, each, std::ptr::from_mut(out) as VALUE),
        }
    }
}

/// A Struct's or a Data's.
#[inline]
pub(crate) unsafe fn fields(object: VALUE, out: &mut Pins) {
    // SAFETY: the caller's promise. An Integer index makes Ruby read the slot directly.
    unsafe {
        for index in 0..raw::from_fixnum(rb_sys::rb_struct_size(object)) {
            out.push(rb_sys::rb_struct_aref(object, raw::fixnum(index)));
        }
    }
}

/// Pushes a Range's begin, end and whether it excludes the end.
pub(crate) unsafe fn bounds(range: VALUE, out: &mut Pins) {
    let (mut begin, mut end, mut exclusive) = (raw::NIL, raw::NIL, 0);
    // SAFETY: the caller's promise.
    unsafe {
        out.reserve(3);
        rb_sys::rb_range_values(range, &mut begin, &mut end, &mut exclusive);
        out.push(begin);
        out.push(end);
        out.push(if exclusive == 0 {
            raw::FALSE
        } else {
            raw::TRUE
        });
    }
}

/// A core Set's.
pub(crate) unsafe fn members(set: VALUE, out: &mut Pins) {
    unsafe extern "C" fn each(member: VALUE, out: VALUE) -> c_int {
        // SAFETY: `out` is the list below, and Ruby passes live values.
        unsafe { (*(out as *mut Pins)).push(member) };
        CONTINUE
    }
    // SAFETY: the caller's promise.
    unsafe { version::each_in_set(set, each, std::ptr::from_mut(out) as VALUE) }
}

#[inline]
pub(crate) unsafe fn is_a(object: VALUE, class: VALUE) -> bool {
    // SAFETY: the caller's promise.
    raw::is_truthy(unsafe { rb_sys::rb_obj_is_kind_of(object, class) })
}

/// Whether the lists here show all that an object of this kind holds.
pub(crate) fn is_transparent(kind: rb_sys::ruby_value_type) -> bool {
    matches!(
        kind,
        RUBY_T_OBJECT | RUBY_T_STRING | RUBY_T_ARRAY | RUBY_T_HASH | RUBY_T_STRUCT
    )
}

/// Whether it is a Set that only [`members`] can read.
#[inline]
pub(crate) unsafe fn is_set(object: VALUE) -> bool {
    // SAFETY: the caller's promise.
    version::HAS_CORE_SET && unsafe { is_a(object, globals::get().set) }
}
