//! How Ruby's versions lay out their objects: where the parts are, and how much room they take.

use rb_sys::{VALUE, rb_data_type_t};

/// Which words of a MatchData are its String and its Regexp, by the `struct RMatch` of Ruby's header.
pub(crate) const MATCH_PARTS: [usize; 2] = if cfg!(ruby_gte_3_3) { [2, 3] } else { [2, 4] };

/// Whether a Hash's slot holds its header, its default, and then its table.
pub(crate) const HASH_EMBEDS_TABLE: bool = cfg!(ruby_gte_3_3);

/// Which words of a core Set's table are its type, its number of members, its number of used entries, and the
/// address of those.
pub(crate) const SET_TABLE_WORDS: [usize; 4] = if cfg!(ruby_gte_4_1) {
    [1, 2, 3, 4]
} else {
    [1, 2, 4, 5]
};

/// What `ObjectSpace.memsize_of` gives. It reaches no safepoint.
///
/// # Safety
///
/// `object` is a live heap object, and the caller has the GVL.
#[inline]
pub(crate) unsafe fn memory_size(object: VALUE) -> usize {
    unsafe extern "C" {
        fn rb_obj_memsize_of(object: VALUE) -> usize;
    }
    // SAFETY: the caller's promise.
    unsafe { rb_obj_memsize_of(object) }
}

/// # Safety
///
/// `object` is live typed data.
#[allow(deprecated, reason = "the struct is from Ruby's header")]
pub(crate) unsafe fn data_type(object: VALUE) -> *const rb_data_type_t {
    let field = object as usize + std::mem::offset_of!(rb_sys::RTypedData, type_);
    // SAFETY: the caller's promise. Some Rubies keep flags in the low bits.
    unsafe { *(field as *const *const rb_data_type_t) }.map_addr(|address| address & !7)
}

/// The flags among which is the sign of instance variables: from Ruby 4.0 the shape, and before it `FL_EXIVAR`.
pub(crate) const IVAR_FLAGS: VALUE = if cfg!(ruby_gte_4_0) {
    0xffff_ffff << 32
} else {
    1 << 10
};

/// Ruby 4.0's consistency check wants the shareable flag on all that a shareable object marks, and has
/// no public call to set it. Earlier Rubies don't look, and later ones track such a reference.
///
/// # Safety
///
/// `object` is live, frozen and this Ractor's, and refers only to shareable objects.
pub(crate) unsafe fn flag_for_consistency_check(object: VALUE) {
    if super::version::GC_READS_SHAREABLE_FLAG && !super::version::COLLECTS_LOCALLY {
        let flag = rb_sys::ruby_fl_type::RUBY_FL_SHAREABLE as VALUE;
        // SAFETY: the caller's promise.
        unsafe { (*(object as *mut rb_sys::RBasic)).flags |= flag };
    }
}
