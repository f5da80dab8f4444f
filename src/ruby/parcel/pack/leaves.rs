//! Packs the parts that need no frame, which are most of most items.
//!
//! A *leaf* is an immediate, a shareable object, a String or an Array of immediates. The last two
//! must be of their core class, unfrozen, and without instance variables. Nothing here can be refused
//! or runs user code. Every function needs the GVL and pinned objects, and lets Ruby raise.

use rb_sys::{VALUE, ruby_value_type::*};

use super::{
    Packer, Purpose,
    limits::{MAX_BYTES, STEPS},
};
use crate::ruby::{
    object::bare,
    parcel::format::{End, Op, immediates},
    vm::raw::{self, Header},
};

impl Packer {
    /// Packs the leaves that `children[range]` starts with, and returns how many that was. It stops
    /// early rather than grow the parcel.
    #[inline]
    pub(super) unsafe fn leaves(&mut self, range: std::ops::Range<usize>) -> usize {
        let Self {
            out,
            seen,
            references,
            children,
            purpose,
            ..
        } = self;
        let (children, refers) = (&children[range], *purpose == Purpose::Send);
        let mut count = 0;
        // SAFETY: the caller's promise. Pinning an object is a safepoint, so its contents are read after it.
        let mut pack = |end: &mut End<'_>, child: VALUE| unsafe {
            let Some(room) = end.room().checked_sub(STEPS) else {
                return false;
            };
            if !raw::is_heap(child) {
                end.step(Op::Immediate, child as _);
                return true;
            }
            let header = Header::of(child);
            if header.is_known_shareable() && refers {
                let index = references
                    .find(child)
                    .unwrap_or_else(|| references.add(child));
                end.step(Op::Reference, index as _);
                return true;
            }
            if header.is_frozen() || !bare::has_no_ivars(header) {
                return false;
            }
            if header.is_plain_string() {
                let len = rb_sys::RSTRING_LEN(child) as usize;
                let fits = len <= room;
                let Some(encoding) = header.encoding().filter(|_| fits && seen.add_if_new(child))
                else {
                    return false;
                };
                end.step(Op::String, encoding as _);
                end.text(raw::string_bytes(child));
                return true;
            }
            if header.kind() == RUBY_T_ARRAY && header.class == rb_sys::rb_cArray {
                let fits = size_of_val(elements(child)) <= room;
                let width = fits
                    .then(|| immediates::Width::of(elements(child)))
                    .flatten();
                let Some(width) = width.filter(|_| seen.add_if_new(child)) else {
                    return false;
                };
                end.immediates(elements(child), width);
                return true;
            }
            false
        };
        out.fill(MAX_BYTES, |end| {
            while children.get(count).is_some_and(|&child| pack(end, child)) {
                count += 1;
            }
        });
        count
    }
}

/// An Array's elements, which are good until the next safepoint.
#[inline(always)]
pub(super) unsafe fn elements<'now>(array: VALUE) -> &'now [VALUE] {
    // SAFETY: the caller's promise.
    unsafe {
        match rb_sys::RARRAY_LEN(array) as usize {
            0 => &[],
            len => std::slice::from_raw_parts(rb_sys::RARRAY_CONST_PTR(array), len),
        }
    }
}
