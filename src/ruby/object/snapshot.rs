//! Copies an object that keeps its state in C, such as a Regexp, a File::Stat or a Digest.
//!
//! Only its class's `initialize_copy` can read that state. `Ractor#send` runs it once, and hands
//! over the copy if that refers only to shareable objects. A parcel may be rebuilt many times, so it
//! refers to such a copy, the *snapshot*, and each reader runs `initialize_copy` again on that.
//! A snapshot is frozen, and nothing else is ever called on it. Only known classes get one: StringIO's
//! `initialize_copy` shares state with its source, and Zlib's damages it.
//!
//! Every function needs the GVL and pinned objects, and lets Ruby raise.

use std::{ffi::c_void, mem::ManuallyDrop, ptr::null_mut};

use rb_sys::{VALUE, rbimpl_typeddata_flags::*, ruby_value_type::*};

use super::shareable::{Judge, marked_by};
use crate::ruby::{
    gc::{hidden::DataType, pins::Pins},
    vm::{
        call::{call, call_core, defines, id},
        globals, layout,
        raw::{self, Header},
    },
};

/// The ancestor of `class` whose `initialize_copy` is written in C. Kernel's copies nothing, and one
/// that is written in Ruby must not be shown a snapshot.
pub(crate) unsafe fn copier(class: VALUE) -> Option<VALUE> {
    let ids = &globals::get().ids;
    // SAFETY: the caller's promise.
    unsafe {
        if rb_sys::rb_get_alloc_func(class).is_none() || !defines(class, id(c"initialize_copy")) {
            return None;
        }
        let name = rb_sys::rb_id2sym(id(c"initialize_copy"));
        let mut method = call(class, ids.instance_method, &[name]);
        while method != raw::NIL && call(method, id(c"source_location"), &[]) != raw::NIL {
            method = call(method, id(c"super_method"), &[]);
        }
        let owner = (method != raw::NIL).then(|| call(method, id(c"owner"), &[]));
        owner.filter(|&owner| owner != rb_sys::rb_mKernel)
    }
}

/// Gives the blank `object` the state of `source`: an object of its class, or what [`take`] returned for one.
pub(crate) unsafe fn restore(object: VALUE, copier: VALUE, source: VALUE) {
    // SAFETY: the caller's promise, and an enclosure pins its snapshot.
    unsafe {
        let source = match raw::has_data_type(source, ENCLOSURE.get()) {
            true => *raw::data_pointer(source) as VALUE,
            false => source,
        };
        call_core(object, copier, id(c"initialize_copy"), &[source]);
    }
}

/// A shareable object that is or encloses a snapshot. None if the state holds something unshareable.
pub(crate) unsafe fn take(object: VALUE, copier: VALUE, judge: &mut Judge) -> Option<VALUE> {
    // SAFETY: the caller's promise, and the snapshot is on our stack.
    unsafe {
        let kind = Header::of(object).kind();
        let snapshot = rb_sys::rb_obj_alloc(rb_sys::rb_obj_class(object));
        restore(snapshot, copier, object);
        if kind == RUBY_T_MATCH {
            make_parts_shareable(snapshot, judge)?;
        }
        rb_sys::rb_obj_freeze(snapshot);
        match judge.is_shareable(snapshot) {
            true => Some(snapshot),
            false => refers_to_shareable_only(snapshot, judge).then(|| enclose(snapshot)),
        }
    }
}

/// Most C types can't be made shareable, so a parcel refers to an object of this type, which is. Its
/// data pointer is the snapshot.
static ENCLOSURE: DataType = {
    unsafe extern "C" fn mark(snapshot: *mut c_void) {
        // SAFETY: this is a mark callback, and the snapshot has been marked since it was enclosed.
        unsafe { rb_sys::rb_gc_mark(snapshot as VALUE) }
    }
    unsafe extern "C" fn free(_: *mut c_void) {}
    let flags = RUBY_TYPED_FREE_IMMEDIATELY as VALUE
        | RUBY_TYPED_WB_PROTECTED as VALUE
        | RUBY_TYPED_FROZEN_SHAREABLE as VALUE;
    DataType::new(c"holdfast/snapshot", flags).with(mark, free, None)
};

unsafe fn enclose(snapshot: VALUE) -> VALUE {
    // SAFETY: the caller's promise. No other Ractor has seen the enclosure yet.
    unsafe {
        let enclosure =
            rb_sys::rb_data_typed_object_wrap(rb_sys::rb_cObject, null_mut(), ENCLOSURE.get());
        rb_sys::rb_ractor_make_shareable(rb_sys::rb_obj_freeze(enclosure));
        layout::flag_for_consistency_check(snapshot);
        *raw::data_pointer(enclosure) = snapshot as *mut c_void;
        // From Ruby 4.1 this also keeps the snapshot from its own Ractor's collections.
        rb_sys::rb_gc_writebarrier(enclosure, snapshot);
        enclosure
    }
}

/// A MatchData's String and Regexp. Either may be false or nil.
pub(crate) unsafe fn match_parts(matched: VALUE) -> [VALUE; 2] {
    // SAFETY: the caller's promise.
    layout::MATCH_PARTS.map(|word| unsafe { (matched as *const VALUE).add(word).read() })
}

unsafe fn set_match_part(matched: VALUE, index: usize, part: VALUE) {
    // SAFETY: the caller's promise; it is a MatchData that no other Ractor sees.
    unsafe {
        let slot = (matched as *mut VALUE).add(layout::MATCH_PARTS[index]);
        slot.write(part);
        rb_sys::rb_gc_writebarrier(matched, part);
    }
}

/// `Ractor.make_shareable` overlooks the Regexp, which would leave it in sight of two Ractors.
unsafe fn make_parts_shareable(matched: VALUE, judge: &mut Judge) -> Option<()> {
    // SAFETY: the caller's promise, and each part is on our stack.
    unsafe {
        let [text, regexp] = match_parts(matched);
        if raw::is_heap(text) && !judge.is_shareable(text) {
            set_match_part(
                matched,
                0,
                rb_sys::rb_obj_freeze(rb_sys::rb_str_resurrect(text)),
            );
        }
        if raw::is_heap(regexp) && !judge.is_shareable(regexp) {
            set_match_part(matched, 1, take(regexp, rb_sys::rb_cRegexp, judge)?);
        }
    }
    Some(())
}

/// Puts copies of a MatchData's own parts in place of its snapshot's. Its offsets must stay good
/// for them, so a part that a `Marshal` hook has changed is left out.
pub(crate) unsafe fn adopt_match_parts(matched: VALUE, parts: &[VALUE]) {
    // SAFETY: the caller's promise, and the core classes are set once Ruby has started.
    unsafe {
        rb_sys::rb_check_frozen(matched);
        let cores = [rb_sys::rb_cString, rb_sys::rb_cRegexp];
        for (index, (&part, core)) in parts.iter().zip(cores).enumerate() {
            let present = match_parts(matched)[index];
            let fits = part != present
                && raw::is_heap(part)
                && raw::is_heap(present)
                && (core == rb_sys::rb_cRegexp || Header::of(part).is_frozen())
                && raw::is_truthy(call_core(present, core, id(c"eql?"), &[part]));
            if fits {
                set_match_part(matched, index, part);
            }
        }
    }
}

unsafe fn refers_to_shareable_only(object: VALUE, judge: &mut Judge) -> bool {
    // It is never dropped, so Ruby may jump over it. The GC frees what a long list takes.
    let mut parts = ManuallyDrop::new(Pins::new());
    // SAFETY: the caller's promise; the parts are pinned.
    unsafe {
        marked_by(object, &mut parts, true);
        (parts.iter()).all(|&part| !raw::is_heap(part) || judge.is_shareable(part))
    }
}
