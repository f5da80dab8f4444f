//! Where Ruby's versions keep what has no call to read or write it.

use rb_sys::{VALUE, rb_data_type_t};

/// Which words of a MatchData are its String and its Regexp, by the `struct RMatch` of Ruby's header.
pub(crate) const MATCH_PARTS: [usize; 2] = if cfg!(ruby_gte_3_3) { [2, 3] } else { [2, 4] };

/// # Safety
///
/// `object` is live typed data.
#[allow(deprecated, reason = "the struct is from Ruby's header")]
pub(crate) unsafe fn data_type(object: VALUE) -> *const rb_data_type_t {
    let field = object as usize + std::mem::offset_of!(rb_sys::RTypedData, type_);
    // SAFETY: the caller's promise. Some Rubies keep flags in the low bits.
    unsafe { *(field as *const *const rb_data_type_t) }.map_addr(|address| address & !7)
}
