//! Ruby's hash of a small Integer or a Symbol that needs no object, without the two calls into Ruby.
//!
//! It repeats arithmetic that Ruby doesn't promise, so it is used only if it proves right at load.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rb_sys::VALUE;

use crate::ruby::vm::raw;

/// What `rb_hash_start` adds, or 0 to ask Ruby each time. Relaxed: it is set at load, and both give one answer.
static SECRET: AtomicU64 = AtomicU64::new(0);

/// Called once, at load.
pub(super) fn install(ruby: &magnus::Ruby) {
    let names = ["a", "Holdfast", "holdfast?", "+", "@a"].map(|name| ruby.sym_new(name));
    let names = names.map(magnus::rb_sys::AsRawValue::as_raw);
    let numbers = (0..63).flat_map(|bit| [raw::fixnum(1 << bit), !raw::fixnum(1 << bit) | 1]);
    // SAFETY: we have the GVL, and Ruby calls no method to hash an immediate.
    unsafe {
        let secret = rb_sys::rb_hash_start(0);
        let agrees = |key| compute(key, secret).is_none_or(|hash| hash == rb_sys::rb_hash(key));
        if numbers.chain(names).all(agrees) {
            SECRET.store(secret, Relaxed);
        }
    }
}

/// What `rb_hash` returns for `key`, if that is quick to tell.
#[inline(always)]
pub(crate) fn quick(key: VALUE) -> Option<VALUE> {
    let secret = SECRET.load(Relaxed);
    compute(key, secret).filter(|_| secret != 0)
}

#[inline(always)]
fn compute(key: VALUE, secret: u64) -> Option<VALUE> {
    let hash = if key & 1 == 1 {
        let product =
            u128::from(key.wrapping_add(secret).wrapping_add(0x830f_cab9)) * 0x2e0b_b864_e9ea_7df5;
        product as u64 ^ (product >> 64) as u64
    } else if rb_sys::STATIC_SYM_P(key) {
        (key >> 12).wrapping_add(secret)
    } else {
        return None;
    };
    // An Integer with the hash's sign and its low 62 bits.
    const SIGN: u64 = 1 << 63;
    let sign = if hash as i64 > 0 { 0 } else { SIGN };
    Some(hash << 1 & !SIGN | sign | 1)
}
