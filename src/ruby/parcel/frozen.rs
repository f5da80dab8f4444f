//! The deeply frozen copy that a Map, a Cache or an Atom stores.
//!
//! Only objects that the unpacker made are frozen. Whatever else a `Marshal` hook puts into the copy
//! may be the program's own, so such a copy is copied again, this time around the hooks.

use magnus::{Error, Ruby, Value, rb_sys::AsRawValue};
use rb_sys::VALUE;

use super::{
    format::item::Payload,
    pack::{Packer, Purpose, Transfer},
    unpack::unpack_with,
};
use crate::ruby::{
    gc::memory,
    object::{
        children,
        shareable::{is_shareable, share_if_frozen},
    },
    vm::{
        call::{call, defines},
        globals,
        raw::{self, Header, class_name},
        version::{DATA_HIDES_IVARS, GC_READS_SHAREABLE_FLAG},
    },
};

/// `value` itself if it is shareable, or else a copy that is. `value` is left untouched.
#[inline]
pub(crate) fn frozen_copy(ruby: &Ruby, value: Value) -> Result<Value, Error> {
    if raw::is_known_shareable(value) {
        return Ok(value);
    }
    memory::report(ruby)?;
    copy(ruby, value)
}

/// As [`frozen_copy`], for a key that has been hashed already. No other thread runs while a String is copied.
pub(crate) fn frozen_key(ruby: &Ruby, key: Value) -> Result<Value, Error> {
    match raw::is_known_shareable(key) {
        true => Ok(key),
        false => copy(ruby, key),
    }
}

#[inline(never)]
fn copy(ruby: &Ruby, value: Value) -> Result<Value, Error> {
    // SAFETY: the value is a live heap object, and `protect` lets Ruby raise.
    unsafe {
        let (object, header) = (value.as_raw(), Header::of(value.as_raw()));
        if header.is_plain_string() && !children::has_ivars(object) {
            if !header.is_frozen() {
                return raw::protect(|| raw::value(copy_string(object)));
            }
            if !GC_READS_SHAREABLE_FLAG || is_shareable(value)? {
                return Ok(value);
            }
        }
    }
    let mut copy = value;
    for purpose in [Purpose::Store, Purpose::StoreAsItIs] {
        copy = round_trip(ruby, copy, purpose)?;
        if is_shareable(copy)? {
            return Ok(copy);
        }
    }
    // `make_shareable` must find nothing left to freeze, since that could be the program's own.
    if DATA_HIDES_IVARS {
        match share_if_frozen(copy) {
            Ok(true) => return Ok(copy),
            Err(error) if !error.is_kind_of(ruby.exception_standard_error()) => return Err(error),
            _ => {}
        }
    }
    let message = format!(
        "can't store {}: Ruby can't share it, or a part of it, even when frozen",
        class_name(value)
    );
    Err(Error::new(ruby.exception_type_error(), message))
}

/// # Safety
///
/// `string` is a live String on the caller's stack. The caller has the GVL and lets Ruby raise.
unsafe fn copy_string(string: VALUE) -> VALUE {
    // SAFETY: the caller's promise. No Ruby code runs here, so the length stays the same.
    unsafe {
        let encoding = rb_sys::rb_enc_from_index(rb_sys::rb_enc_get_index(string));
        // Allocated first: a compaction can move the bytes even of a pinned String.
        let copy = rb_sys::rb_enc_str_new(std::ptr::null(), rb_sys::RSTRING_LEN(string), encoding);
        let bytes = raw::string_bytes(string);
        let room = rb_sys::RSTRING_PTR(copy).cast::<u8>().cast_mut();
        room.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len());
        rb_sys::rb_obj_freeze(copy);
        if GC_READS_SHAREABLE_FLAG {
            rb_sys::rb_ractor_make_shareable(copy);
            memory::made_shareable(&[copy]);
        }
        copy
    }
}

fn round_trip(ruby: &Ruby, value: Value, purpose: Purpose) -> Result<Value, Error> {
    let mut packer = Packer::new(Transfer::Copy);
    packer.purpose = purpose;
    let item = packer.pack(ruby, value)?;
    match &*item.payload() {
        // SAFETY: the packer pins the references, and the unpacker pins what it made.
        Payload::Copied(parcel) => unsafe { unpack_with(parcel, Vec::new(), Some(freeze_all)) },
        _ => Ok(value),
    }
}

/// Parents first, as `Ractor.make_shareable` does it: a class's own `freeze` may still use its parts.
///
/// # Safety
///
/// The objects are pinned. The caller has the GVL and lets Ruby raise.
unsafe fn freeze_all(made: &[VALUE]) {
    // SAFETY: the caller's promise, and the core classes are set once Ruby has started.
    unsafe {
        let core = [rb_sys::rb_cString, rb_sys::rb_cArray, rb_sys::rb_cHash];
        let freeze = globals::get().ids.freeze;
        for &object in made.iter().filter(|&&object| raw::is_heap(object)) {
            let header = Header::of(object);
            if header.is_frozen() || header.is_known_shareable() {
                continue;
            }
            if !core.contains(&header.class) && defines(header.class, freeze) {
                call(object, freeze, &[]);
            }
            rb_sys::rb_obj_freeze(object);
        }
    }
}
