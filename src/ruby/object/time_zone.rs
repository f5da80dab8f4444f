//! Keeps a TZInfo zone's rules out of each parcel that has a time in that zone.
//!
//! They are hundreds of objects that never change, but that TZInfo doesn't freeze. So they get one
//! shareable copy, which hangs from the original in a variable that Ruby code can't see.

use rb_sys::VALUE;

use crate::ruby::vm::{
    call::id,
    raw::{self, Header},
};

/// The shareable copy of `value` if it is a zone's rules, and else `value`.
///
/// # Safety
///
/// `value` is pinned. The caller has the GVL and lets Ruby raise.
pub(crate) unsafe fn shareable_rules(value: VALUE) -> VALUE {
    // SAFETY: the caller's promise, and the copy is on our stack.
    unsafe {
        if !raw::is_heap(value) || Header::of(value).is_frozen() || !is_rules(value) {
            return value;
        }
        let variable = id(c"holdfast_shareable_copy");
        let mut copy = rb_sys::rb_attr_get(value, variable);
        if copy == raw::NIL {
            copy = rb_sys::rb_ractor_make_shareable_copy(value);
            rb_sys::rb_ivar_set(value, variable, copy);
        }
        copy
    }
}

/// Those of TZInfo 1, which are in another namespace, change as they are used.
unsafe fn is_rules(object: VALUE) -> bool {
    // SAFETY: the caller's promise. The name is compared before any safepoint.
    unsafe {
        let name = rb_sys::rb_mod_name(rb_sys::rb_obj_class(object));
        raw::is_heap(name) && {
            let name = raw::string_bytes(name);
            name.starts_with(b"TZInfo::DataSources::") && name.ends_with(b"TimezoneInfo")
        }
    }
}
